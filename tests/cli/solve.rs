//! `solve`.

use approx::assert_abs_diff_eq;
use tempfile::NamedTempFile;

use crate::support::{failure, json, number, stdout};

const SINGLE_QUEUE: &str = "examples/networks/single-queue.yaml";
const CLOSED_CYCLE: &str = "examples/networks/closed-cycle.yaml";

/// The single queue, with one piece of its text replaced.
fn edited(from: &str, to: &str) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    let text = include_str!("../../examples/networks/single-queue.yaml");
    std::fs::write(&file, text.replace(from, to)).unwrap();
    file
}

fn path(file: &NamedTempFile) -> &str {
    file.path().to_str().unwrap()
}

#[test]
fn the_closed_cycle_has_its_reference_values_in_the_files_order() {
    let answer = json(&["solve", CLOSED_CYCLE]);
    let expected = [("q1", 34.714, 0.0), ("q2", 6.207, 0.8679), ("q3", 9.079, 0.8679)];
    for (index, (name, population, utilisation)) in expected.into_iter().enumerate() {
        let queue = &answer["queues"][index];
        assert_eq!(queue["name"], name);
        assert_abs_diff_eq!(number(queue, "/population"), population, epsilon = 5e-4);
        assert_abs_diff_eq!(number(queue, "/utilisation"), utilisation, epsilon = 1e-4);
        assert_abs_diff_eq!(number(queue, "/throughput"), 6.9428, epsilon = 5e-5);
    }
}

#[test]
fn the_flag_replaces_the_files_smoothing() {
    for (how, population) in [("none", 0.7), ("load", 0.7 / 0.3), ("2", 0.7 / 0.51f64.sqrt())] {
        let answer = json(&["solve", SINGLE_QUEUE, "--smoothing", how]);
        assert_abs_diff_eq!(number(&answer, "/queues/0/population"), population, epsilon = 1e-9);
    }
}

#[test]
fn percentiles_are_those_asked_for() {
    let answer = json(&["solve", SINGLE_QUEUE, "--percentile", "90"]);
    let seconds = number(&answer, "/responses/0/percentiles/0/seconds");
    assert_abs_diff_eq!(seconds, 10f64.ln() / 0.3, epsilon = 1e-6);
    assert!(stdout(&["solve", "examples/networks/two-tier.yaml"]).contains("P95"));
}

#[test]
fn a_transient_is_csv_from_the_start_to_the_stationary_point() {
    let csv = stdout(&["solve", CLOSED_CYCLE, "--transient", "5m", "--intervals", "3"]);
    let rows: Vec<&str> = csv.lines().collect();
    assert_eq!(rows[..2], ["seconds,q1,q2,q3", "0,50.00000,0,0"]);
    assert!(rows.len() == 5 && rows[4].starts_with("300.0000,34.71"), "{csv}");
}

#[test]
fn a_name_stays_one_field_of_text_in_the_csv() {
    let file = edited(": server,", ": '=a,\"b\"',");
    let csv = stdout(&["solve", path(&file), "--transient", "1"]);
    assert_eq!(csv.lines().next(), Some("seconds,\"'=a,\"\"b\"\"\""));
}

#[test]
fn demands_can_be_given_as_samples() {
    let file = edited("mean: 1", "samples: [0.2, 0.4, 0.5, 0.9], phases: 3");
    let answer = json(&["solve", path(&file)]);
    assert_abs_diff_eq!(number(&answer, "/queues/0/utilisation"), 0.35, epsilon = 1e-9);
}

#[test]
fn an_overloaded_queue_has_a_transient_but_no_stationary_point() {
    let file = edited("0.7", "1.5");
    assert!(failure(&["solve", path(&file)], 1).contains("queue `server` is offered 150%"));
    let answer = json(&["solve", path(&file), "--transient", "100"]);
    assert!(number(&answer, "/queues/0/populations/100") > 50.0);
}

#[test]
fn a_mistake_in_the_file_is_named() {
    for (from, to, message) in [
        ("servers:", "severs:", "did you mean `servers`"),
        ("servers: 1", "servers: 0", "queue `server` needs between"),
        ("servers: 1, ", "", "an eta but no servers"),
        ("queue: server", "queue: sever", "`sever`, which is not among the queues"),
        ("mean: 1", "mean: -1", "needs a positive `mean`"),
        ("mean: 1", "mean: 1, samples: [1]", "needs one of"),
        ("0.7", "-3", "class `request` has an arrival rate"),
        ("0.7", "0.7, next: {request: 1}", "never leave"),
        ("arrivalRate: 0.7", "clients: 5", "not all of its requests come back"),
        ("version: 1", "version: 2", "version 2 is unknown"),
    ] {
        let file = edited(from, to);
        let error = failure(&["solve", path(&file)], 1);
        assert!(error.contains(message) && error.contains(path(&file)), "{error}");
    }
    for horizon in ["0", "1e-323", "1e12"] {
        assert!(failure(&["solve", SINGLE_QUEUE, "--transient", horizon], 1).contains("horizon"));
    }
    assert!(failure(&["solve", SINGLE_QUEUE, "--smoothing", "NaN"], 2).contains("an eta between"));
}
