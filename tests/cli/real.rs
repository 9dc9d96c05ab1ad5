//! Predictions for applications that nobody built to the model, beside the answer "no change".

use itertools::Itertools;
use serde_json::Value;

use crate::support::{json, number, shared};

const POLICY: &str = "tests/real/policy.yaml";

/// One window of an application, and how to ask another for its conditions.
struct Recording {
    file: String,
    policy: String,
    rate: f64,
    weights: Option<String>,
}

/// The median errors of the prediction and of "no change", and the share of intervals that hold.
fn score(recordings: &[Recording]) -> (f64, f64, f64) {
    let ask = |from: &Recording, to: &Recording| {
        let load = (to.rate / from.rate).to_string();
        let mut args = vec!["predict", "-f", &from.policy, &from.file, "--load", &load];
        args.extend(to.weights.iter().flat_map(|weights| ["--weights", weights]));
        json(&args)["objectives"][0].take()
    };
    let measured =
        recordings.iter().map(|it| number(&ask(it, it), "/observedSeconds")).collect_vec();
    let pairs = (0..recordings.len()).permutations(2).map(|pair| {
        let (from, to, truth) = (&recordings[pair[0]], &recordings[pair[1]], measured[pair[1]]);
        let answer = ask(from, to);
        let [low, ours, high, unchanged] = ["low", "predicted", "high", "observed"]
            .map(|key| number(&answer, &format!("/{key}Seconds")) / truth);
        println!(
            "{} for {}: {ours:.2} ({low:.2} to {high:.2}), no change {unchanged:.2}",
            from.file, to.file
        );
        ((ours - 1.0).abs(), (unchanged - 1.0).abs(), f64::from((low..=high).contains(&1.0)))
    });
    let (ours, unchanged, held): (Vec<_>, Vec<_>, Vec<_>) = pairs.multiunzip();
    let median = |errors: Vec<f64>| {
        let errors = errors.into_iter().sorted_by(f64::total_cmp).collect_vec();
        errors[errors.len() / 2].midpoint(errors[(errors.len() - 1) / 2])
    };
    let score = (median(ours), median(unchanged), held.iter().sum::<f64>() / held.len() as f64);
    println!("{score:.3?}");
    score
}

/// The score of the recorded shop, whose policy may state the work that its cgroups measured.
fn shop(states_work: bool) -> (f64, f64, f64) {
    let windows: Value = serde_json::from_str(include_str!("../real/windows.json")).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let recording = |(name, window): (&String, &Value)| {
        let [a, b, c] = [0, 1, 2].map(|zone| &window["weights"][zone]);
        let weights = Some(format!("backend=eu/a:{a},eu/b:{b},eu/c:{c}"));
        let (rate, policy) = (number(window, "/rate"), folder.path().join(name));
        let cores: f64 =
            ["a", "b", "c"].iter().map(|it| number(window, &format!("/cores/{it}"))).sum();
        let work = format!("cores: 0.25, work: {:.0}us", 1e6 * cores / rate);
        let text = std::fs::read_to_string(POLICY).unwrap();
        std::fs::write(&policy, text.replacen("cores: 0.25", &work, states_work.into())).unwrap();
        let (file, policy) = (format!("tests/real/{name}.log.gz"), policy.display().to_string());
        Recording { file, policy, rate, weights }
    };
    score(&windows.as_object().unwrap().iter().map(recording).collect_vec())
}

#[test]
fn services_under_a_real_quota_before_a_real_database() {
    let [(from_logs, unchanged, held), (with_cpu_use, ..)] = [false, true].map(shop);
    assert!(from_logs < 0.35 && held >= 0.75 && with_cpu_use < 0.19 && unchanged > 0.6);
}

#[test]
#[ignore = "reads the corpus"]
fn shared_intervals_hold_the_media_services_other_loads() {
    let policy = tempfile::NamedTempFile::new().unwrap();
    let ours =
        std::fs::read_to_string(POLICY).unwrap().replace("service: frontend", "service: nginx");
    std::fs::write(&policy, ours).unwrap();
    let recordings = [(25, 23.7), (100, 100.0), (150, 147.8)].map(|(name, rate)| Recording {
        file: shared(&format!("corpus/jaeger/dsb-media-load{name}.tar.gz")),
        policy: policy.path().display().to_string(),
        rate,
        weights: None,
    });
    assert!(score(&recordings).2 >= 0.8);
}

#[test]
fn an_earlier_window_in_the_state_narrows_the_interval_at_its_load() {
    let folder = tempfile::tempdir().unwrap();
    let state = folder.path().join("state.json").display().to_string();
    let width = |more: &[&str]| {
        let answer = json(
            &[&["predict", "-f", POLICY, "tests/real/calm.log.gz", "--load=2.17"], more].concat(),
        );
        number(&answer, "/objectives/0/highSeconds") / number(&answer, "/objectives/0/lowSeconds")
    };
    json(&["advise", "replicas", "-f", POLICY, "tests/real/full.log.gz", "--state", &state]);
    assert!(width(&["--state", &state]) < width(&[]));
}
