//! Public trace and log files, and recordings of real Envoy, as they stand.

use serde_json::Value;

use crate::support::{failure, json, shared};

#[test]
#[ignore = "needs the shared data"]
fn shared_corpus_opens_with_the_published_counts() {
    let expected = std::fs::read_to_string(shared("corpus/expected.json")).unwrap();
    let expected: serde_json::Map<String, Value> = serde_json::from_str(&expected).unwrap();
    assert!(expected.len() >= 20);
    for (file, expected) in expected.iter().filter(|(_, file)| file["format"] != "ztunnel-text") {
        let seen = json(&["inspect", &shared(&format!("corpus/{file}"))]);
        for key in ["records", "traces", "services"] {
            if let Some(expected) = expected.get(key) {
                assert_eq!(&seen[key], expected, "{key} of {file}");
            }
        }
    }
}

#[test]
#[ignore = "needs the shared data"]
fn shared_ztunnel_log_is_refused_with_the_reason() {
    let message = failure(&["inspect", &shared("corpus/accesslog/istio-ztunnel.log")], 1);
    assert!(
        message.contains("istio-ztunnel.log: skipped 28: ztunnel logs connections"),
        "{message}"
    );
}

/// The files of each form of recording A.
fn forms() -> [Vec<String>; 4] {
    let file = |name: &str| shared(&format!("recordings/A/{name}"));
    let logs =
        |form| ["frontend", "b1", "b2", "b3"].map(|pod| file(&format!("{pod}.{form}.log.gz")));
    [
        vec![file("spans.jsonl.gz")],
        logs("json").into(),
        logs("text").into(),
        vec![file("otlp-logs.jsonl.gz")],
    ]
}

fn run(args: &[&str], files: &[String]) -> Value {
    json(&args.iter().copied().chain(files.iter().map(String::as_str)).collect::<Vec<_>>())
}

#[test]
#[ignore = "needs the shared data"]
fn shared_forms_of_one_recording_show_its_true_load_apart_and_together() {
    let forms = forms();
    for files in forms.iter().chain([&forms.concat()]) {
        let seen = run(&["inspect"], files);
        assert_eq!(seen["traces"], 4302, "{files:?}");
        assert_eq!(seen["services"], serde_json::json!(["backend.demo", "frontend.demo"]));
        assert_eq!(seen["load"][0]["pods"].as_array().unwrap().len(), 3, "{files:?}");
        assert_eq!(seen["calls"].as_array().unwrap().len(), 1, "{files:?}");
        assert_eq!(seen["calls"][0]["calls"], 4302, "{files:?}");
        let p95 = seen["load"][1]["p95Seconds"].as_f64().unwrap();
        assert!((p95 - 0.1134).abs() < 0.001, "{p95} from {files:?}");
    }
}

#[test]
#[ignore = "needs the shared data"]
fn shared_forms_of_one_recording_predict_the_same_p95_within_4_percent() {
    let policy = shared("recordings/policy.yaml");
    for question in ["--load=1", "--load=1.57", "--weights=backend=edge/a:60,metro/a:25,cloud/a:15"]
    {
        let p95 = forms().map(|files| {
            let answer = run(&["predict", "-f", &policy, question], &files);
            answer["objectives"][0]["predictedSeconds"].as_f64().unwrap()
        });
        let spread = p95.into_iter().fold(0.0, f64::max) / p95.into_iter().fold(1.0, f64::min);
        println!("{question}: {p95:.4?}");
        assert!(spread < 1.04, "{question}: {p95:?}");
    }
}
