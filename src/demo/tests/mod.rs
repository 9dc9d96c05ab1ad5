//! Scenarios, pricing, baselines, scores and the search.

mod refusals;
mod rough;

use std::borrow::Cow;

use approx::assert_relative_eq;
use itertools::Itertools;

use super::baseline::Baseline;
use super::measure::Measured;
use super::run::{Balancer, Round, Run};
use super::scenario::{Phase, Reference, Scenario};
use super::score::Score;
use super::search::{DEFAULT_EFFORT, Staffing, Stage};
use super::wiring::{self, targets};
use crate::api::cost_model::{ComputePrice, TransferPrice};
use crate::api::interval::Interval;
use crate::api::policy::Strategy;
use crate::sim::{Change, Split};

const THREE_SITES: &str = include_str!("../../../examples/scenarios/three-sites.yaml");

/// A built-in scenario with other phases.
fn scenario(name: &str, phases: impl IntoIterator<Item = Phase>) -> Scenario {
    Scenario { phases: phases.into_iter().collect(), ..Scenario::built_in(name).unwrap() }
}

fn rounds(scenario: &Scenario, baseline: Baseline) -> Vec<Round> {
    scenario.run(Balancer::Baseline(baseline), 1).unwrap().rounds
}

/// Each split's weights, in the order of their localities' names.
fn weights(splits: &[Split]) -> Vec<Vec<u32>> {
    splits.iter().map(|split| split.to.values().copied().collect()).collect()
}

#[test]
fn every_calm_scenario_loads_and_has_something_to_save_in_each_phase() {
    for name in Scenario::calm_names() {
        let scenario = Scenario::built_in(name).unwrap();
        assert_eq!(scenario.name, name);
        let mut costs = scenario.phases.iter().map(|phase| phase.reference.unwrap());
        assert!(costs.all(|costs| costs.best < costs.even_split));
    }
}

#[test]
fn a_faulty_scenario_is_refused_with_the_file_and_the_fix() {
    let cases = [
        ("cores: 4", "coers: 4", "unknown field `coers`; did you mean `cores`?"),
        ("demo.fluidlb.dev/v1alpha1", "demo.fluidlb.dev/v2", "must be demo.fluidlb.dev/v1alpha1"),
        ("kind: Scenario", "kind: Other", "needs one document of kind Scenario"),
        ("{service: backend}", "{service: db}", "no service called `db`"),
        ("load: 1.5", "load: -1", "phase `more load`: the load is -1"),
        ("poisson: 15", "poisson: 100000", "over ten million requests"),
        ("windows: 14", "windows: 0", "`windows` must be at least 1"),
        ("windows: 14", "windows: 4294967295", "1 to 1000 windows"),
        ("costModel: reversed", "costModel: other", "CostModel `other`"),
        ("host: backend.", "host: other.", "its host is no service of the world"),
        ("frontend, percentile", "frontend, path: /x, percentile", "no endpoint"),
    ];
    for (from, to, expected) in cases {
        let error =
            Scenario::parse("my.yaml", &THREE_SITES.replace(from, to)).unwrap_err().to_string();
        assert!(error.starts_with("my.yaml: ") && error.contains(expected), "{to}: {error}");
    }
}

#[test]
fn every_kind_of_price_adds_up_as_by_hand() {
    let mut scenario = scenario("hot-zone", [Phase::new(1, [])]);
    scenario.policy.window = Interval(std::time::Duration::from_secs(200));
    let price = |locality: &str| ComputePrice { locality: locality.into(), ..Default::default() };
    scenario.prices.compute = vec![
        ComputePrice { service: Some("backend.demo".into()), per_core_hour: 1.0, ..price("eu/a") },
        ComputePrice { per_million_requests: 2.0, per_replica_hour: 0.5, ..price("eu/*") },
    ];
    let inside = TransferPrice { from: "eu/b".into(), to: "eu/b/*".into(), per_gb: 0.1 };
    scenario.prices.transfer.push(inside);
    let measured = &rounds(&scenario, Baseline::Even)[0].measured;

    let cores = 60.0 * 0.030;
    let requests = 2.0 * (180.0 + 120.0) * 3600.0 / 1e6;
    let bytes = (0.02 * 120.0 + 0.1 * 35.0 / 3.0) * 3600.0 * 200e3 / 1e9;
    assert_relative_eq!(measured.cost_per_hour, cores + requests + bytes, max_relative = 0.015);
    assert_eq!(measured.replica_cost_per_hour, 10.0 * 0.5);
}

#[test]
fn full_app_has_five_vectors_and_its_backends_follow_their_own_rule() {
    let scenario = Scenario::built_in("full-app").unwrap();
    let mut mesh = scenario.mesh(1).unwrap();
    assert_eq!(wiring::by_pod_count(&mesh, &scenario.targets).unwrap().len(), 5);
    let (_, truth) = mesh.window(200.0);
    let kept_local = |caller: &str| {
        let own = truth.calls.iter().filter(|c| c.caller == caller && c.from == "edge/a");
        let own = own.filter(|calls| calls.service == "storage");
        let local = own.clone().find(|calls| calls.to == "edge/a").unwrap();
        local.calls as f64 / own.map(|calls| calls.calls as f64).sum::<f64>()
    };
    assert_relative_eq!(kept_local("frontend"), 0.78, epsilon = 0.03);
    assert_relative_eq!(kept_local("backend"), 0.34, epsilon = 0.03);
}

#[test]
fn splits_come_back_from_the_targets_made_of_them() {
    let scenario = Scenario::built_in("hot-zone").unwrap();
    let splits = wiring::splits(&scenario.mesh(0).unwrap(), &scenario.targets).unwrap();
    let made = targets(&scenario.world, &splits);
    assert_eq!(made.len(), 1);
    assert_eq!(made[0].routing, scenario.targets[0].routing);
}

#[test]
fn the_fixed_baselines_follow_the_pods_and_the_rest_set_no_weights() {
    let pods = |locality: &str, count| Change::Pods {
        service: "backend".into(),
        locality: locality.into(),
        count,
    };
    let scenario =
        scenario("three-sites", [Phase::new(1, [pods("edge/a", 0), pods("cloud/a", 3)])]);
    let split = |baseline| rounds(&scenario, baseline).remove(0).splits;
    assert_eq!(weights(&split(Baseline::Even)), [[1, 1]]);
    assert_eq!(weights(&split(Baseline::PodCount)), [[3, 1]]);
    assert_eq!(split(Baseline::LocalFirst)[0].to.keys().collect_vec(), ["metro/a"]);
    assert!(split(Baseline::LeastRequest).is_empty());
}

#[test]
fn the_waterfall_fills_the_cheapest_site_to_its_cap_and_then_the_next() {
    let scenario = scenario("three-sites", [Phase::new(2, [])]);
    // Half of four cores carries 10 of the 15 requests a second.
    let [cloud, edge, metro] =
        weights(&rounds(&scenario, Baseline::Waterfall(0.5))[1].splits)[0][..]
    else {
        panic!("three sites")
    };
    assert!(
        cloud.abs_diff(67) <= 3 && metro.abs_diff(33) <= 3 && edge == 0,
        "{cloud}/{metro}/{edge}"
    );
}

#[test]
fn a_ramp_raises_the_load_in_equal_steps_and_a_late_change_takes_part_of_a_window() {
    let ramp = Phase { ramp: 2, ..Phase::new(3, [Change::Load(0.5)]) };
    let after = Some(Interval(std::time::Duration::from_secs(30)));
    let scenario =
        scenario("hot-zone", [ramp, Phase { after, ..Phase::new(1, [Change::Load(0.0)]) }]);
    for (round, load) in rounds(&scenario, Baseline::Even).iter().zip_eq([0.75, 0.5, 0.5, 0.25]) {
        assert_relative_eq!(round.measured.cost_per_hour, 1.728 * load, max_relative = 0.06);
    }
}

#[test]
fn a_score_counts_the_last_six_windows_of_a_phase() {
    let reference = Some(Reference { even_split: 10.0, best: 2.0 });
    let scenario = scenario("two-sites", [Phase { reference, ..Phase::new(10, []) }]);
    let round = |window: u32| {
        let to = [("a".into(), 3 * window), ("b".into(), 100 - 3 * window)].into();
        let split = Split { service: "backend".into(), caller: None, from: "a".into(), to };
        let measured = Measured {
            cost_per_hour: if window < 4 { 100.0 } else { 4.0 },
            replica_cost_per_hour: 0.0,
            percentile_seconds: Vec::new(),
            error_share: 0.0,
            missed: [0, 1, 3, 7].contains(&window),
        };
        Round { phase: 0, weights: Vec::new(), splits: vec![split], measured, outcome: None }
    };
    let run = Run::of(&scenario, (0..10).map(round).collect());
    let score = Score::of(&scenario, Balancer::Baseline(Baseline::Even), &[run]);
    assert_eq!((score.overall.saving, score.overall.misses), (Some(0.75), 1.0 / 6.0));
    assert_relative_eq!(score.overall.movement, 3.0, epsilon = 1e-9);
    assert_eq!(score.phases[0].worst_recovery_windows, 2);
}

#[test]
fn the_search_finds_the_minimum_that_erlang_c_gives() {
    let mut scenario = Scenario::built_in("two-sites").unwrap();
    scenario.policy.objectives[0].latency = Interval(std::time::Duration::from_secs(60));
    let in_flight = |load: f64| {
        let queued = load.powi(4) / 24.0 * 4.0 / (4.0 - load);
        let waits = queued / (1.0 + load + load.powi(2) / 2.0 + load.powi(3) / 6.0 + queued);
        load + waits * load / (4.0 - load)
    };
    let cost = |edge: u32| {
        let share = f64::from(edge) / 100.0;
        3.0 * in_flight(2.8 * share) + in_flight(2.8 * (1.0 - share))
    };
    let least = (1..100).map(cost).fold(f64::INFINITY, f64::min);
    let found = Stage::of(Cow::Borrowed(&scenario), 0).best_weights(1e6).unwrap();
    assert_relative_eq!(cost(found.weights[0].to["edge/a"]), least, max_relative = 0.02);
}

#[test]
fn the_search_buys_pods_where_they_are_cheap_and_drops_the_rest() {
    let mut scenario = Scenario::built_in("two-sites").unwrap();
    scenario.prices.compute.iter_mut().for_each(|price| price.per_replica_hour = 0.3);
    let pool = |locality: &str, pods| Staffing {
        service: "backend".into(),
        locality: locality.into(),
        pods,
    };
    let start = [pool("edge/a", 1), pool("metro/a", 1)];
    let (staffing, trial) =
        Stage::of(Cow::Borrowed(&scenario), 0).best_pods(&start, 0, 1e6).unwrap();
    // One pod alone misses the limit, and with two there is hardly any queue left to save.
    assert_eq!(staffing, [pool("edge/a", 0), pool("metro/a", 2)]);
    assert!(!trial.measured.missed);
}

#[test]
#[ignore = "simulates for some minutes"]
fn long_the_search_nears_the_stored_reference_costs_and_does_not_beat_them() {
    for scenario in Scenario::calm_names().filter_map(Scenario::built_in) {
        for (index, phase) in scenario.phases.iter().enumerate() {
            let (stage, stored) =
                (Stage::of(Cow::Borrowed(&scenario), index), phase.reference.unwrap());
            let even = stage.even_split(DEFAULT_EFFORT).unwrap().measured;
            let best = stage.best_weights(DEFAULT_EFFORT).unwrap().measured;
            assert!(!best.missed, "{} {}", scenario.name, phase.name);
            assert_relative_eq!(even.cost_per_hour, stored.even_split, max_relative = 0.001);
            // A file keeps the cheapest weights ever found, which one search may just miss.
            assert!((0.999..1.01).contains(&(best.cost_per_hour / stored.best)), "{best:?}");
        }
    }
}

#[test]
fn a_load_that_ramps_up_and_stays_is_planned_for_and_the_reflex_comes_to_rest() {
    let rising = Phase { ramp: 4, ..Phase::new(10, [Change::Load(1.0)]) };
    let scenario = scenario("fan-out", [Phase::new(4, [Change::Load(0.5)]), rising]);
    let run = scenario.run(Balancer::Controller(Strategy::TrustRegion), 1).unwrap();
    for round in &run.rounds[11..] {
        let reason = &round.outcome.as_ref().unwrap().reason;
        assert!(!reason.contains("the rate planned for"), "{reason}");
    }
}
