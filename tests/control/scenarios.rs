//! The shipped scenarios over a few seeds. `fluidlb demo --seeds 20` gives the full scores.

use std::time::Duration;

use fluidlb::api::{Interval, ModelVariant, Strategy};
use fluidlb::control::{Memory, Snapshot, decide};
use fluidlb::demo::{self, Balancer, Phase, Scenario};
use fluidlb::mesh::Row;

const TRUST_REGION: Balancer = Balancer::Controller(Strategy::TrustRegion);
const GRADIENT: Balancer = Balancer::Controller(Strategy::Gradient);

#[test]
fn trust_region_saves_settles_and_recovers_on_three_sites() {
    let score = Scenario::built_in("three-sites").unwrap().score(TRUST_REGION, 1..7).unwrap();
    let overall = score.overall;
    assert!(
        overall.saving.unwrap() >= 0.9 && overall.misses <= 0.05 && overall.movement <= 2.0,
        "{overall:?}"
    );
    assert!(score.phases[1].worst_recovery_windows <= 3);
}

#[test]
fn trust_region_keeps_the_hot_zone_within_its_objective() {
    let overall =
        Scenario::built_in("hot-zone").unwrap().score(TRUST_REGION, 1..5).unwrap().overall;
    assert!(overall.saving.unwrap() >= 0.9 && overall.misses <= 0.05, "{overall:?}");
}

#[test]
fn the_papers_step_saves_three_quarters_after_each_disturbance() {
    let mut scenario = Scenario::built_in("three-sites").unwrap();
    for model in [ModelVariant::LoadFollowing, ModelVariant::Thesis] {
        scenario.policy.model = model;
        for phase in scenario.score(GRADIENT, 1..3).unwrap().phases {
            assert!(phase.figures.saving.unwrap() >= 0.75, "{model:?}: {phase:?}");
        }
    }
}

#[test]
fn a_long_horizon_prices_the_stationary_state_and_a_short_one_hardly_any_move() {
    let mut scenario = Scenario::built_in("three-sites").unwrap();
    scenario.policy.model = ModelVariant::Thesis;
    scenario.phases = vec![Phase::new(1, [])];
    let mut saving = |horizon: Option<u64>| {
        scenario.policy.step.gradient.horizon =
            horizon.map(|millis| Interval(Duration::from_millis(millis)));
        let outcome = scenario.run(GRADIENT, 1).unwrap().rounds.remove(0).outcome.unwrap();
        outcome.cost_per_hour.unwrap() - outcome.predicted_cost_per_hour.unwrap()
    };
    let (stationary, long, short) = (saving(None), saving(Some(5_000)), saving(Some(1)));
    assert!(
        (long / stationary - 1.0).abs() < 0.02 && short.abs() < 0.1 * stationary,
        "{stationary} {long} {short}"
    );
}

#[test]
fn no_step_is_longer_than_its_limit_and_every_row_is_one_that_istio_accepts() {
    let scenario = Scenario::built_in("three-sites").unwrap();
    for balancer in [TRUST_REGION, GRADIENT] {
        let rounds = scenario.run(balancer, 1).unwrap().rounds;
        for pair in rounds.windows(2) {
            let (before, after) = (&pair[0].weights[0].to, &pair[1].weights[0].to);
            assert!(
                after.values().sum::<u32>() == 100 && after.values().all(|&weight| weight >= 1)
            );
            let squares: u32 =
                before.values().zip(after.values()).map(|(a, b)| a.abs_diff(*b).pow(2)).sum();
            assert!(squares <= 15 * 15, "{before:?} to {after:?}");
        }
    }
}

/// The weights decided on over the same traffic, with prices and times multiplied.
fn decisions(price: f64, time: u32) -> Vec<Vec<Row>> {
    let mut scenario = Scenario::built_in("three-sites").unwrap();
    scenario.phases = vec![Phase::new(12, [])];
    let run = scenario.run(TRUST_REGION, 1).unwrap();
    let (mut policy, mut prices) = (scenario.policy.clone(), scenario.prices.clone());
    policy.objectives[0].latency.0 *= time;
    prices.compute.iter_mut().for_each(|compute| compute.per_in_flight_hour *= price);

    let (mut mesh, mut memory) = (scenario.mesh(1).unwrap(), Memory::default());
    let decide_round = |round: &demo::Round| {
        mesh.set_weights(&round.splits).unwrap();
        let (mut window, _) = mesh.window(300.0);
        let period = window.period.clone().unwrap();
        let scaled = |ns: u64| (ns % 10u64.pow(15)) * u64::from(time);
        window.period = Some(scaled(period.start)..scaled(period.end));
        for record in &mut window.records {
            (record.start_ns, record.duration_ns) =
                (scaled(record.start_ns), scaled(record.duration_ns));
        }
        let (targets, pods) = (demo::targets(&scenario.world, &round.splits), demo::pods(&mesh));
        let snapshot = Snapshot {
            namespace: "demo",
            policy: &policy,
            prices: &prices,
            targets: &targets,
            pods: &pods,
            window: &window,
        };
        let outcome;
        (outcome, memory) = decide(&snapshot, &memory);
        outcome.weights
    };
    run.rounds.iter().map(decide_round).collect()
}

#[test]
fn a_thousand_times_the_prices_or_the_times_leaves_the_decisions_as_they_were() {
    let plain = decisions(1.0, 1);
    assert_ne!(plain[0], plain[11]);
    assert_eq!(decisions(1e3, 1), plain);
    assert_eq!(decisions(1e-3, 1), plain);
    assert_eq!(decisions(1.0, 1_000), plain);
}
