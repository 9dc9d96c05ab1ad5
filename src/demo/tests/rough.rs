//! Rough scenarios: their files, the way of a write, the waterfall and the scores.

use approx::assert_relative_eq;
use itertools::Itertools;

use crate::api::policy::Strategy;
use crate::demo::baseline::Baseline;
use crate::demo::plane::ControlPlane;
use crate::demo::rough::{RoughFigures, Yardstick};
use crate::demo::run::Balancer;
use crate::demo::scenario::{Phase, Scenario};
use crate::demo::wiring;
use crate::sim::conditions::{Resilience, RetryBudget, RetryOn, Weather};

const STORM: &str = include_str!("../../../examples/scenarios/storm-with-budget.yaml");

/// One window of a built-in scenario, scored from minute 1. Its spell takes minutes 2 and 3.
fn short(name: &str) -> Scenario {
    let mut scenario = Scenario::built_in(name).unwrap();
    for weather in &mut scenario.conditions.weather {
        if let Weather::Spell(spell) = weather {
            (spell.from, spell.lasts) = (120.0, 120.0);
        }
    }
    Scenario { phases: vec![Phase::new(1, [])], scored_from: Some(60.0), ..scenario }
}

fn figures(scenario: &Scenario, baseline: Baseline) -> RoughFigures {
    let balancer = Balancer::Baseline(baseline);
    let runs = scenario.runs(balancer, 1..2).unwrap();
    Yardstick::new(scenario, 1..2).unwrap().score(balancer, &runs).overall
}

#[test]
fn every_rough_scenario_loads_and_starts_without_weights() {
    for name in Scenario::built_in_names().skip(Scenario::calm_names().count()) {
        let scenario = Scenario::built_in(name).unwrap();
        assert_eq!((scenario.name.as_str(), scenario.scored_from), (name, Some(1800.0)));
        assert!(scenario.targets.iter().all(|target| target.rows().is_empty()));
    }
}

#[test]
fn sidecars_take_their_timeouts_retries_and_budget_from_the_manifests() {
    let text = STORM.replace("      retries:", "      timeout: 2.5s\n      retries:");
    let expected = Resilience {
        timeout: Some(2.5),
        per_try_timeout: Some(1.0),
        retries: 2,
        retry_on: RetryOn { errors: true, timeouts: true, shedding: false },
        budget: Some(RetryBudget { share: 0.2, least: 3 }),
    };
    let resilience = Scenario::parse("my.yaml", &text).unwrap().conditions.resilience;
    assert_eq!(resilience, [("backend".into(), expected)].into());
}

#[test]
fn a_faulty_rough_scenario_is_refused_with_the_fix() {
    let cases = [
        ("surge:", "surf:", "did you mean `surge`?"),
        ("factor: 2.3", "factor: 900", "over ten million requests"),
        ("  lasts: 70m\n", "", "either `phases` or `lasts`"),
        ("scoredFrom: 30m", "scoredFrom: 70m", "before the end"),
        ("least: 1s", "least: 4s", "`writeDelay.least`"),
        ("perTryTimeout: 1s", "perTryTimeout: soon", "the VirtualService of `backend`"),
        ("attempts: 2", "attempts: 200", "a number of retries is 200"),
    ];
    for (from, to, expected) in cases {
        let error = Scenario::parse("my.yaml", &STORM.replace(from, to)).unwrap_err().to_string();
        assert!(error.starts_with("my.yaml: ") && error.contains(expected), "{to}: {error}");
    }
}

#[test]
fn a_write_is_stored_at_once_and_in_force_one_to_three_seconds_later() {
    let scenario = Scenario::built_in("gusts").unwrap();
    let splits = wiring::by_pod_count(&scenario.mesh(0).unwrap(), &scenario.targets).unwrap();
    let rows = wiring::rows(&scenario.world, &scenario.targets, &splits).unwrap();
    let delay = |seed| {
        let mut plane = ControlPlane::new(&scenario.targets, scenario.write_delay, seed);
        plane.write(10.0, &rows);
        plane.write(10.5, &rows);
        plane.deliver(10.999);
        assert_eq!((plane.stored[0].rows(), plane.in_force[0].rows()), (rows.clone(), vec![]));
        let arrival = plane.next_arrival();
        plane.deliver(13.0);
        assert_eq!((&plane.in_force, plane.writes.len()), (&plane.stored, 1));
        arrival - 10.0
    };
    assert_relative_eq!((0..400).map(delay).sum::<f64>() / 400.0, 2.0, epsilon = 0.1);
}

#[test]
fn staying_local_in_a_sick_zone_scores_as_by_hand() {
    let figures = figures(&short("sick-zone"), Baseline::LocalFirst);
    assert_eq!((figures.saved, figures.writes_per_hour), (Some(1.0), 0.0));
    // A third of the requests, for half of the time.
    assert_relative_eq!(figures.failed, 1.0 / 6.0, max_relative = 0.03);
}

#[test]
fn an_alert_sees_the_time_that_failed_requests_took() {
    let figures = figures(&short("storm"), Baseline::LocalFirst);
    assert_eq!(figures.over, 6.0 / 8.0);
    // Three tries of 1 s, and two short waits between them.
    assert!((3.0..3.06).contains(&figures.worst_seconds), "{figures:?}");
}

#[test]
fn the_waterfall_keeps_what_fits_under_its_cap_and_leaves_a_sick_zone() {
    let kept = |name, at: f64| {
        let scenario = short(name);
        let writes = scenario.run(Balancer::Baseline(Baseline::Waterfall(0.6)), 1).unwrap().writes;
        writes.iter().rfind(|write| write.at_seconds <= at).unwrap().weights[0].to["eu/a/*"]
    };
    // 60% of two cores carries 40 of the 85 requests a second.
    assert_eq!([120.0, 250.0].map(|at| kept("sick-zone", at)), [98, 98]);
    assert_eq!(kept("sick-zone", 130.0), 1);
    assert!(kept("reclaim", 200.0).abs_diff(47) <= 4);
}

#[test]
fn the_controller_is_scored_by_whole_half_minutes_and_writes_when_its_window_ends() {
    let scenario = short("gusts");
    let run = scenario.run(Balancer::Controller(Strategy::TrustRegion), 1).unwrap();
    let starts = run.half_minutes.iter().map(|half| half.start_seconds).collect_vec();
    assert_eq!(starts, (0..10).map(|half| 30.0 * f64::from(half)).collect_vec());
    let bytes: u64 = run.half_minutes.iter().map(|half| half.cross_zone_bytes).sum();
    let cost_per_hour = 12.0 * 0.02 * bytes as f64 / 1e9;
    assert_relative_eq!(run.rounds[0].measured.cost_per_hour, cost_per_hour, epsilon = 1e-9);
    assert_eq!(run.writes.last().map(|write| write.at_seconds), Some(300.0));
}
