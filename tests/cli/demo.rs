//! `fluidlb demo`.

use std::path::Path;

use serde_json::Value;

use crate::support::{failure, json, stdout};

/// `two-sites`, cut to a few short windows.
fn short_scenario() -> String {
    include_str!("../../examples/scenarios/two-sites.yaml")
        .replace("windows: 20", "windows: 3")
        .replace("window: 5m", "window: 1m")
}

fn save(folder: &Path, name: &str, bytes: impl AsRef<[u8]>) -> String {
    let path = folder.join(name);
    std::fs::write(&path, bytes).unwrap();
    path.to_string_lossy().into_owned()
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is no number"))
}

#[test]
fn the_default_demo_prints_forty_windows_and_a_summary() {
    let text = stdout(&["demo"]);
    let windows: Vec<_> =
        text.lines().filter(|line| line.starts_with(|c: char| c.is_ascii_digit())).collect();
    assert_eq!(windows.len(), 40);
    assert!(windows[0].contains("78/11/11") && windows[0].contains("Shift"), "{}", windows[0]);
    assert!(windows[26].contains("new prices"));
    assert!(text.contains("SAVING") && text.lines().last().unwrap().starts_with("all "));
}

#[test]
fn each_window_runs_under_the_weights_decided_in_the_one_before() {
    let folder = tempfile::tempdir().unwrap();
    let answer = json(&["demo", &save(folder.path(), "short.yaml", short_scenario())]);
    let windows = answer["windows"].as_array().unwrap();
    assert_eq!(windows[0]["weights"][0]["to"]["edge/a/*"], 99);
    for pair in windows.windows(2) {
        assert_eq!(pair[0]["outcome"]["weights"], pair[1]["weights"]);
    }
    let cost = |window: &Value| number(&window["measured"]["costPerHour"]);
    assert!(cost(&windows[2]) < cost(&windows[0]));
}

#[test]
fn a_seed_gives_one_answer_in_any_encoding_and_another_seed_another() {
    let folder = tempfile::tempdir().unwrap();
    let plain = save(folder.path(), "plain.yaml", short_scenario());
    let windows_text = format!("\u{feff}{}", short_scenario().replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows_text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let wide = save(folder.path(), "wide.yaml", utf16);
    let answer = json(&["demo", &plain, "--seed", "5"]);
    assert_eq!(answer, json(&["demo", &wide, "--seed", "5"]));
    assert_ne!(answer["scores"], json(&["demo", &plain, "--seed", "6"])["scores"]);
}

#[test]
fn several_seeds_score_as_the_mean_of_each() {
    let folder = tempfile::tempdir().unwrap();
    let file = save(folder.path(), "short.yaml", short_scenario());
    let cost = |args: &[&str]| {
        number(&json(&[&["demo", &file], args].concat())["scores"][0]["costPerHour"])
    };
    let mean = (cost(&["--seed", "3"]) + cost(&["--seed", "4"])) / 2.0;
    assert!((cost(&["--seed", "3", "--seeds", "2"]) - mean).abs() < 1e-9);
}

#[test]
fn compare_scores_both_strategies_and_six_baselines_on_the_same_traffic() {
    let folder = tempfile::tempdir().unwrap();
    let file = save(folder.path(), "short.yaml", short_scenario());
    let answer = json(&["demo", &file, "--compare", "--strategy", "gradient"]);
    let scores = answer["scores"].as_array().unwrap();
    let names: Vec<_> = scores.iter().map(|score| score["balancer"].as_str().unwrap()).collect();
    let baselines =
        ["even split", "local first", "pod count", "waterfall", "EWMA", "least request"];
    assert_eq!(names, [&["Gradient", "TrustRegion"][..], &baselines].concat());
    // With one pod in each site these two set the same weights.
    assert_eq!(scores[2]["costPerHour"], scores[4]["costPerHour"]);
    assert!(number(&scores[3]["costPerHour"]) > number(&scores[2]["costPerHour"]));
    assert!(stdout(&["demo", &file, "--compare"]).contains("Cheaper than TrustRegion"));
}

#[test]
fn a_report_is_one_page_that_refers_to_nothing_outside() {
    let folder = tempfile::tempdir().unwrap();
    let file = save(folder.path(), "short.yaml", short_scenario());
    let [page, figure] = ["run.html", "run.svg"].map(|name| {
        let path = save(folder.path(), name, "");
        stdout(&["demo", &file, "--report", &path]);
        std::fs::read_to_string(path).unwrap()
    });
    for chart in ["Weights to backend from edge/a", "Cost an hour", "detect p95"] {
        assert!(page.contains(chart) && figure.contains(chart), "{chart}");
    }
    assert!(figure.starts_with("<svg") && page.contains("frontend in edge/a → backend in metro/a"));
    assert!(["src=", "href=", "url(", "<script"].iter().all(|outside| !page.contains(outside)));
}

#[test]
fn mistakes_are_named() {
    assert!(failure(&["demo", "three-site"], 1).contains("three-sites, two-sites"));
    assert!(failure(&["demo", "--seeds", "0"], 2).contains("--seeds"));
    assert!(
        failure(&["demo", "two-sites", "hot-zone", "--report", "x.html"], 2)
            .contains("one scenario")
    );
    let folder = tempfile::tempdir().unwrap();
    let file = save(folder.path(), "typo.yaml", short_scenario().replace("poisson", "poison"));
    let message = failure(&["demo", &file], 1);
    assert!(message.contains("typo.yaml") && message.contains("poisson"), "{message}");
}

/// `reclaim`, cut to ten minutes, of which the seventh and eighth lack pods.
fn short_rough_scenario() -> String {
    include_str!("../../examples/scenarios/reclaim.yaml")
        .replace("from: 32m", "from: 6m")
        .replace("lasts: 4m", "lasts: 2m")
        .replace("lasts: 105m", "lasts: 10m")
        .replace("scoredFrom: 30m", "scoredFrom: 5m")
}

#[test]
fn rough_weather_is_scored_against_istios_default_beside_a_waterfall() {
    let folder = tempfile::tempdir().unwrap();
    let file = save(folder.path(), "short.yaml", short_rough_scenario());
    let answer = json(&["demo", &file, "--compare"]);
    let [_, default, waterfall, local] = &answer["scores"].as_array().unwrap()[..] else {
        panic!("{answer}")
    };
    assert_eq!(default["balancer"], "Istio's default");
    assert_eq!(["saved", "over", "failed"].map(|key| number(&default[key])), [0.0; 3]);
    assert!(number(&waterfall["saved"]) > 0.8 && number(&waterfall["writesPerHour"]) > 0.0);
    assert_eq!(number(&local["saved"]), 1.0);
    assert!(number(&local["worstSeconds"]) > 10.0 && number(&local["over"]) >= 0.4);
}

#[test]
fn lost_pods_wake_the_reflex_at_once_unless_it_polls() {
    let folder = tempfile::tempdir().unwrap();
    let text = short_rough_scenario().replace("from: 6m", "from: 6m 2500ms");
    let file = save(folder.path(), "short.yaml", text);
    let first_move = |args: &[&str]| {
        let answer = json(&[&["demo", &file], args].concat());
        let times = answer["reflex"].as_array().unwrap().iter().map(|it| number(&it["atSeconds"]));
        times.into_iter().find(|&time| time > 360.0)
    };
    assert_eq!(first_move(&[]), Some(362.5));
    assert_eq!(first_move(&["--poll", "10s"]), Some(370.0));
    assert!(failure(&["demo", &file, "--poll", "0s"], 2).contains("from 1s to 5m"));
    assert!(failure(&["demo", &file, "--search"], 1).contains("has weather"));
}
