//! `advise pool`, `advise chain` and `advise hedge`.

use approx::{assert_abs_diff_eq, assert_relative_eq};
use serde_json::Value;

use crate::support::{self, number};

const POOL: &str = "pool --clients 100 --workers 10 --service 1s --think 10s";
const BACKEND: &str = "--for backend examples/recording/spans.jsonl.gz";

fn words(line: &str) -> Vec<&str> {
    ["advise"].into_iter().chain(line.split(' ')).collect()
}

fn advice(line: &str) -> Value {
    support::json(&words(line))
}

fn last_line(line: &str) -> String {
    support::stdout(&words(line)).lines().last().unwrap().to_owned()
}

#[test]
fn a_pool_has_its_reference_response_times() {
    let pool = advice(POOL);
    assert_abs_diff_eq!(number(&pool, "/responseSeconds/exact"), 1.3125, epsilon = 5e-5);
    assert_abs_diff_eq!(number(&pool, "/responseSeconds/ab"), 1.2393, epsilon = 5e-5);
    for method in ["/responseSeconds/rf", "/responseSeconds/ss"] {
        assert_relative_eq!(number(&pool, method), 1.3125, max_relative = 0.2);
    }
}

#[test]
fn a_pool_is_sized_for_its_target_or_said_to_be_unable_to_meet_it() {
    assert!(last_line(&format!("{POOL} --target 1.32s")).starts_with("Run 10 workers"));
    assert!(last_line(&format!("{POOL} --target 1.31s")).starts_with("Grow to 11 workers"));
    assert!(last_line(&format!("{POOL} --target 1s")).starts_with("Grow to 100 workers"));
    assert!(last_line(&format!("{POOL} --target 900ms")).contains("service alone takes 1.00 s"));
}

#[test]
fn a_chain_has_its_reference_length_and_thresholds_around_the_target() {
    let chain = advice("chain --load 30 --idle 0.8");
    assert_eq!(chain["instances"], 44);
    assert_abs_diff_eq!(number(&chain, "/meanResponse"), 1.0152, epsilon = 5e-5);
    assert_abs_diff_eq!(number(&chain, "/random/meanResponse"), 44.0 / 14.0, epsilon = 1e-9);
    let band = number(&chain, "/scaleUpBelowIdle")..number(&chain, "/scaleDownAboveIdle");
    assert!(band.contains(&0.8) && band.contains(&number(&chain, "/lastIdle")));
    assert!(last_line("chain --load 0.1").starts_with("Run a chain of 1 instance."));
}

#[test]
fn cloning_is_advised_at_low_load_and_not_at_high() {
    for (load, copies) in [(0.1, 10), (0.3, 6), (0.5, 4), (0.7, 1)] {
        let hedge = advice(&format!("hedge --distribution dolly --load {load}"));
        assert_eq!(hedge["cloneToAll"]["copies"], copies);
    }
    assert!(last_line("hedge --distribution constant --load 0.5").starts_with("Do not hedge"));
}

#[test]
fn slow_cancellation_puts_the_gain_from_cloning_in_doubt() {
    let line = "hedge --distribution dolly --load 0.3 --cancellation-delay 2s";
    assert!(last_line(line).starts_with("Do not count on hedging"));
    let line = "hedge --distribution dolly --load 0.3 --cancellation-delay 10ms";
    let copies = &advice(line)["cloneToAllBound"]["copies"];
    assert!(last_line(line).starts_with(&format!("Clone each request to {copies} servers")));
}

#[test]
fn a_heavy_tail_on_busy_servers_gets_a_late_copy() {
    let hedge = advice("hedge --distribution pareto:2.1 --service 100ms --load 0.8");
    assert!(number(&hedge, "/speculation/delaySeconds") > 0.05);
    assert!(number(&hedge, "/speculation/shareCopied") < 0.5);
    assert!(hedge["recommendation"].as_str().unwrap().starts_with("Send one copy after"));
}

#[test]
fn the_three_commands_read_the_same_load_from_telemetry() {
    let load = number(&advice(&format!("chain {BACKEND}")), "/load");
    let hedge = advice(&format!("hedge --servers 12 {BACKEND}"));
    assert_relative_eq!(12.0 * number(&hedge, "/load"), load, max_relative = 1e-9);
    let pool = advice(&format!("pool --clients 1000 --workers 12 {BACKEND}"));
    assert_relative_eq!(12.0 * number(&pool, "/utilisation"), load, max_relative = 0.01);
}

#[test]
fn a_request_that_waits_for_a_call_holds_a_worker_but_no_core() {
    let frontend = "--for frontend examples/recording/spans.jsonl.gz";
    let held = number(&advice(&format!("pool --clients 1000 {frontend}")), "/serviceSeconds");
    let worked = number(&advice(&format!("hedge --servers 4 {frontend}")), "/serviceSeconds");
    // The recorded mean is 66 ms, of which the frontend works for about 8.
    assert!((0.06..0.067).contains(&held) && (0.007..0.01).contains(&worked), "{held} {worked}");
}

#[test]
fn numbers_out_of_range_are_wrong_usage_and_are_named() {
    for (line, message) in [
        ("pool --clients 0 --service 1s --think 1s", "number of clients"),
        ("pool --clients 9 --workers 0 --service 1s --think 1s", "number of workers"),
        ("pool --clients 9 --service 0s --think 1s", "service time"),
        ("pool --clients 9 --service soon --think 1s", "expected a duration"),
        ("chain --load -1", "the load must be"),
        ("chain --load NaN", "the load must be"),
        ("chain --load 1e300", "the load must be"),
        ("chain --load 3 --idle 1", "the idle share"),
        ("chain --for backend", "TELEMETRY"),
        ("hedge --distribution pareto:1 --load 0.5", "Pareto exponent"),
        ("hedge --distribution dolly --load 1.2", "utilisation"),
        ("hedge --distribution normal --load 0.5", "expected exponential"),
    ] {
        let error = support::failure(&words(line), 2);
        assert!(error.contains(message), "{line}: {error}");
    }
}
