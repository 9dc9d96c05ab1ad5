//! `plan`, `predict` and `advise replicas` on a window of real Envoy's spans.

use serde_json::{Value, json};

use crate::support::{failure, json, number, shared, stdout};

const POLICY: &str = "examples/recording/policy.yaml";
const SPANS: &str = "examples/recording/spans.jsonl.gz";

fn predict(flags: &[&str]) -> Value {
    json(&[&["predict", "-f", POLICY, SPANS], flags].concat())
}

#[test]
fn plan_steps_towards_the_cheap_site_within_the_limit() {
    let plan = json(&["plan", "-f", POLICY, SPANS]);
    assert_eq!((&plan["decision"], &plan["code"]), (&json!("Shift"), &json!("Cheaper")));
    let row = &plan["weights"][0];
    assert_eq!((&row["target"], &row["from"]), (&json!("backend"), &json!("edge/a/*")));
    let [edge, metro, cloud] =
        ["edge/a/*", "metro/a/*", "cloud/a/*"].map(|to| row["to"][to].as_i64().unwrap());
    assert!(edge + metro + cloud == 100 && edge < 28 && cloud > 39);
    assert!((edge - 34).pow(2) + (metro - 33).pow(2) + (cloud - 33).pow(2) <= 15 * 15);
    // The p95 that was noted when this window was recorded.
    assert!((number(&plan, "/objectives/0/observedSeconds") - 0.1134).abs() < 2e-4);
    assert!(plan["reason"].as_str().unwrap().contains("to save"));
}

#[test]
fn plan_prints_the_rule_for_git_and_that_rule_reads_back() {
    let (rule, planned) = (
        stdout(&["plan", "-f", POLICY, SPANS, "-o", "yaml"]),
        json(&["plan", "-f", POLICY, SPANS]),
    );
    assert!(
        rule.contains("kind: DestinationRule")
            && rule.contains("host: backend.demo.svc.cluster.local")
    );
    let ours = std::fs::read_to_string(POLICY).unwrap().rsplit_once("---").unwrap().0.to_owned();
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, format!("{ours}---\n{rule}")).unwrap();
    // The window was recorded under the old weights.
    let next = json(&["plan", "-f", file.path().to_str().unwrap(), SPANS]);
    assert_eq!((&next["code"], &next["weights"]), (&json!("SplitMismatch"), &planned["weights"]));
}

#[test]
fn the_state_file_remembers_the_window_and_is_never_overwritten_unread() {
    let folder = tempfile::tempdir().unwrap();
    let state = folder.path().join("state.json");
    let args = ["plan", "-f", POLICY, SPANS, "--state", state.to_str().unwrap()];
    assert_eq!(json(&args)["decision"], "Shift");
    assert_eq!(json(&args)["code"], "StaleTelemetry");
    for (text, complaint) in
        [(r#"{"version": 99, "memory": 1}"#, "upgrade fluidlb"), ("notes", "not fluidlb's state")]
    {
        std::fs::write(&state, text).unwrap();
        let error = failure(&args, 1);
        assert!(error.contains("state.json") && error.contains(complaint), "{error}");
        assert_eq!(std::fs::read_to_string(&state).unwrap(), text);
    }
}

#[test]
fn state_of_version_one_opens_whole() {
    let stored = include_str!("state-v1.json");
    let reread = fluidlb::control::Memory::from_json(stored).unwrap().to_json();
    assert_eq!(
        serde_json::from_str::<Value>(&reread).unwrap(),
        serde_json::from_str::<Value>(stored).unwrap()
    );
}

#[test]
fn predict_foretells_two_other_recorded_windows() {
    // Their recorded means and p95s: 62.2 and 115.4 ms, then 71.4 and 124.0 ms.
    let others = [
        (
            ["--load", "0.961", "--weights", "backend=edge/a:60,metro/a:25,cloud/a:15"],
            0.0622,
            0.1154,
        ),
        (
            ["--load", "1.536", "--weights", "backend=edge/a:34,metro/a:33,cloud/a:33"],
            0.0714,
            0.1240,
        ),
    ];
    for (flags, mean, p95) in others {
        assert_near(&predict(&flags), mean, p95);
    }
}

#[track_caller]
fn assert_near(prediction: &Value, mean: f64, p95: f64) {
    let errors = (
        number(prediction, "/objectives/0/meanSeconds") / mean - 1.0,
        number(prediction, "/objectives/0/predictedSeconds") / p95 - 1.0,
    );
    println!("mean {:+.1}%, p95 {:+.1}%", errors.0 * 100.0, errors.1 * 100.0);
    // The recordings are fixed, so these are the published figures, rounded up.
    assert!(errors.0.abs() <= 0.025 && errors.1.abs() <= 0.04, "{errors:?}");
}

#[test]
fn predict_names_the_bottleneck_and_warns_of_overload() {
    let prediction = predict(&["--load", "2", "--weights", "backend=edge/a:60,cloud/a:40"]);
    assert_eq!(prediction["bottleneck"]["locality"], "edge/a");
    assert!(
        prediction["warnings"][0]
            .as_str()
            .unwrap()
            .contains("backend in edge/a would be overloaded")
    );
    let relieved = predict(&[
        "--load",
        "2",
        "--weights",
        "backend=edge/a:60,cloud/a:40",
        "--replicas",
        "backend=edge/a:3,cloud/a:2",
    ]);
    assert!(
        number(&relieved, "/objectives/0/predictedSeconds") < 0.15
            && relieved["warnings"] == json!([])
    );
}

#[test]
fn questions_that_make_no_sense_are_refused_with_the_cause() {
    for (flags, code, complaint) in [
        (["--load", "-1"], 2, "a factor above 0"),
        (["--load", "NaN"], 2, "a factor above 0"),
        (["--weights", "backend=edge/a:0"], 2, "one above"),
        (["--weights", "backend"], 2, "such as backend=edge/a:60"),
        (["--weights", "backend=mars/a:100"], 1, "no pods at mars/a"),
        (["--weights", "cart=edge/a:100"], 1, "backend from edge/a"),
        (["--replicas", "bakend=edge/a:2"], 1, "it has backend"),
        (["--replicas", "backend=*:0"], 1, "no pods left"),
    ] {
        let error = failure(&[&["predict", "-f", POLICY, SPANS], &flags[..]].concat(), code);
        assert!(error.contains(complaint), "{flags:?}: {error}");
    }
}

#[test]
fn advise_replicas_adds_the_cores_that_four_times_the_load_needs() {
    let advice = json(&["advise", "replicas", "-f", POLICY, SPANS, "--load", "4"]);
    let backends =
        advice["replicas"].as_array().unwrap().iter().filter(|pool| pool["service"] == "backend");
    let pods: u64 = backends.map(|pool| pool["advised"].as_u64().unwrap()).sum();
    // 287 requests a second of 30 ms keep 4.3 pods of two cores busy.
    assert!((5..=8).contains(&pods) && advice["meetsObjectives"] == true, "{advice}");
}

#[test]
#[ignore = "reads the recordings"]
fn shared_each_recorded_window_predicts_the_other_two() {
    let truth = |window: &str| {
        serde_json::from_str::<Value>(
            &std::fs::read_to_string(shared(&format!("recordings/{window}/truth.json"))).unwrap(),
        )
        .unwrap()
    };
    for (fitted, asked) in
        itertools::iproduct!(["A", "B", "D"], ["A", "B", "D"]).filter(|(a, b)| a != b)
    {
        let (from, to) = (truth(fitted), truth(asked));
        let load = (number(&to, "/measured_rate") / number(&from, "/measured_rate")).to_string();
        let [b1, b2, b3] = ["b1", "b2", "b3"].map(|pod| &to["weights"][pod]);
        let weights = format!("backend=edge/a:{b1},metro/a:{b2},cloud/a:{b3}");
        let spans = shared(&format!("recordings/{fitted}/spans.jsonl.gz"));
        let args = ["predict", "-f", POLICY, &spans, "--load", &load, "--weights", &weights];
        let (mean, p95) = (
            number(&to, "/frontend_inbound_ms/mean") / 1e3,
            number(&to, "/frontend_inbound_ms/p95") / 1e3,
        );
        print!("{fitted} to {asked}: ");
        assert_near(&json(&args), mean, p95);
        let thesis =
            number(&json(&[&args[..], &["--thesis"]].concat()), "/objectives/0/predictedSeconds");
        println!("  the thesis's p95 {:+.1}%", (thesis / p95 - 1.0) * 100.0);
    }
}

#[test]
#[ignore = "reads the corpus"]
fn shared_public_applications_are_given_back_as_they_were_measured() {
    for (name, service) in [
        ("bookinfo-istio", "productpage"),
        ("hotrod", "frontend"),
        ("dsb-hotel-load50", "frontend"),
        ("dsb-media-load25", "nginx"),
        ("dsb-media-load100", "nginx"),
        ("dsb-media-load150", "nginx"),
    ] {
        let policy = tempfile::NamedTempFile::new().unwrap();
        let ours = std::fs::read_to_string(POLICY)
            .unwrap()
            .replace("service: frontend", &format!("service: {service}"));
        std::fs::write(&policy, ours.replace("{name: frontend, cores: 4}", "{name: frontend}"))
            .unwrap();
        let traces = shared(&format!("corpus/jaeger/{name}.tar.gz"));
        let at = |load: &str| {
            json(&["predict", "-f", policy.path().to_str().unwrap(), &traces, "--load", load])["objectives"][0].take()
        };
        let own = at("1");
        let error = |predicted: &str, observed: &str| {
            number(&own, predicted) / number(&own, observed) - 1.0
        };
        let (mean, p95) = (
            error("/meanSeconds", "/observedMeanSeconds"),
            error("/predictedSeconds", "/observedSeconds"),
        );
        println!("{name}: mean {:+.1}%, p95 {:+.1}% of {own}", mean * 100.0, p95 * 100.0);
        assert!(mean.abs() <= 0.045 && p95.abs() <= 0.115, "{name}");
        if name == "dsb-media-load100" {
            println!(
                "  asked of 23.7 a second: {}\n  asked of 147.8: {}",
                at("0.237"),
                at("1.478")
            );
        }
    }
}

#[test]
fn a_pod_count_without_a_locality_is_set_in_each_of_them() {
    let pools = |replicas: &str| {
        let line = format!(
            "predict -f examples/recording/policy.yaml --replicas {replicas} examples/recording/spans.jsonl.gz"
        );
        crate::support::json(&line.split(' ').collect::<Vec<_>>())["pools"].clone()
    };
    assert_eq!(pools("backend=3")[0]["pods"], 3);
    assert_eq!(pools("backend=3"), pools("backend=edge/a:3,metro/a:3,cloud/a:3"));
}
