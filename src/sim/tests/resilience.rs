//! Timeouts, retries and their budget.

use approx::assert_relative_eq;
use itertools::Itertools;

use super::*;
use crate::telemetry::{Kind, Mark};

const TWO_RETRIES: Resilience = Resilience {
    timeout: None,
    per_try_timeout: None,
    retries: 2,
    retry_on: RetryOn { errors: true, timeouts: true, shedding: false },
    budget: None,
};

fn resilient(world: &World, resilience: Resilience, weather: &str) -> Mesh {
    let resilience = [("backend".into(), resilience)].into();
    under(world, Conditions { resilience, ..conditions("[]", weather) })
}

fn spell(trouble: &str) -> String {
    format!("[spell: {{from: 0s, lasts: 1000s, localities: [eu/b], trouble: {{{trouble}}}}}]")
}

/// The share of the frontend's requests that failed, and the tries that reached a backend for each.
fn failures_and_tries(truth: &Truth) -> (f64, f64) {
    let requests = truth.pool("frontend", HERE).unwrap().requests as f64;
    let backends = truth.pools.iter().filter(|pool| pool.service == "backend");
    let tries: u64 = backends.map(|pool| pool.requests).sum();
    (truth.endpoints[0].failures as f64 / requests, tries as f64 / requests)
}

/// [`two_sites`], whose backend never queues.
fn roomy() -> World {
    let mut world = two_sites();
    world.services[1].cores = 1000.0;
    world
}

#[test]
fn a_retry_avoids_the_pods_already_tried() {
    let once = Resilience { retries: 1, ..TWO_RETRIES };
    let mut mesh = resilient(&roomy().untraced(), once, &spell("fail: {service: backend}"));
    // It fails only if all six of its choices fall on the pod that it has tried.
    let (failed, _) = failures_and_tries(&mesh.window(900.0).1);
    assert_relative_eq!(failed, 0.5 / 64.0, max_relative = 0.12);
}

#[test]
fn work_that_timed_out_still_runs_and_its_span_ends_with_the_try() {
    let rules = Resilience { per_try_timeout: Some(0.01), ..TWO_RETRIES };
    let (window, truth) = resilient(&roomy(), rules, "[]").window(400.0);
    let late = (-1.0_f64).exp();
    let (failed, tries) = failures_and_tries(&truth);
    assert_relative_eq!(failed, late.powi(3), max_relative = 0.07);
    assert_relative_eq!(tries, 1.0 + late + late * late, max_relative = 0.01);
    let busy: f64 = truth.pools.iter().map(|pool| pool.busy_cores).sum();
    assert_relative_eq!(busy, 100.0 * tries * 0.01, max_relative = 0.02);
    for trace in window.traces() {
        let calls = trace.iter().filter(|record| record.kind == Kind::Client);
        let call = calls.exactly_one().unwrap();
        assert_eq!(call.failed, call.is(Mark::TimedOut));
        assert!((3..=5).contains(&trace.len()));
        let tries = trace.iter().filter(|record| record.kind == Kind::Server && record.parent != 0);
        for served in tries {
            assert_eq!(served.failed, served.duration_ns.abs_diff(10_000_000) <= 2);
        }
    }
}

#[test]
fn a_timeout_on_the_whole_call_is_not_retried() {
    let rules = Resilience { timeout: Some(0.01), ..TWO_RETRIES };
    let (failed, tries) = failures_and_tries(&resilient(&roomy(), rules, "[]").window(200.0).1);
    assert_relative_eq!(failed, (-1.0_f64).exp(), max_relative = 0.03);
    assert_relative_eq!(tries, 1.0, max_relative = 0.001);
}

#[test]
fn a_budget_keeps_open_retries_to_its_share_of_open_tries() {
    let budget = Some(RetryBudget { share: 0.2, least: 3 });
    let rules = Resilience { per_try_timeout: Some(5.0), budget, ..TWO_RETRIES };
    let tries = |rules| {
        let mut mesh = resilient(&roomy().untraced(), rules, &spell("hang: {service: backend}"));
        mesh.set_weights(&[split(0, 100)]).unwrap();
        mesh.window(15.0);
        failures_and_tries(&mesh.window(15.0).1).1
    };
    assert_relative_eq!(tries(Resilience { budget: None, ..rules }), 3.0, max_relative = 0.05);
    assert_relative_eq!(tries(rules), 1.0 / (1.0 - 0.2), max_relative = 0.03);
}

#[test]
fn a_pod_that_hangs_answers_when_it_wakes() {
    let weather = "[spell: {from: 0s, lasts: 10s, trouble: {hang: {service: backend}}}]";
    let mut mesh = under(&roomy(), conditions("[]", weather));
    mesh.set_weights(&[split(100, 0)]).unwrap();
    assert!(mesh.window(9.9).0.records.is_empty());
    let truth = mesh.window(0.2).1;
    assert_eq!(truth.endpoints[0].failures, 0);
    assert_relative_eq!(mean(&truth, "frontend"), 5.0, max_relative = 0.06);
}

#[test]
fn a_retry_storm_outlives_its_cause_in_bounded_memory() {
    let rules = Resilience { per_try_timeout: Some(1.0), ..TWO_RETRIES };
    let weather =
        "[spell: {from: 10s, lasts: 20s, trouble: {surge: {client: frontend, factor: 3}}}]";
    let mut mesh = resilient(&two_sites().untraced(), rules, weather);
    mesh.set_weights(&[split(100, 0)]).unwrap();
    assert_eq!(failures_and_tries(&mesh.window(10.0).1).0, 0.0);
    mesh.window(300.0);
    assert!(failures_and_tries(&mesh.window(60.0).1).0 > 0.95);
    assert!(mesh.visits.iter().count() < 11_000);
}
