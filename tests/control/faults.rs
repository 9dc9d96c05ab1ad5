//! The closed loop on `three-sites`, when things go wrong.

use std::time::Duration;

use fluidlb::api::{Interval, Objective, ShareBound, Strategy};
use fluidlb::control::{Code, Decision, Outcome};
use fluidlb::demo::{Balancer, Phase, Round, Scenario};
use fluidlb::sim::{Arrivals, Change};

/// The windows in which the weights settle, with most of the traffic in `cloud/a`.
const SETTLING: usize = 10;

fn three_sites(later: impl IntoIterator<Item = Phase>) -> Scenario {
    let mut scenario = Scenario::built_in("three-sites").unwrap();
    scenario.phases = [Phase::new(SETTLING as u32, [])].into_iter().chain(later).collect();
    scenario
}

/// The windows after the settling ones.
fn run(scenario: &Scenario) -> Vec<Round> {
    scenario.run(Balancer::Controller(Strategy::TrustRegion), 1).unwrap().rounds.split_off(SETTLING)
}

fn cloud(round: &Round) -> u32 {
    round.weights[0].to.get("cloud/a/*").copied().unwrap_or(0)
}

fn outcome(round: &Round) -> &Outcome {
    round.outcome.as_ref().unwrap()
}

fn pods(count: u32) -> Change {
    Change::Pods { service: "backend".into(), locality: "cloud/a".into(), count }
}

fn errors(share: f64) -> Change {
    Change::Errors { service: "backend".into(), locality: "cloud/a".into(), share }
}

fn slowdown(factor: f64) -> Change {
    Change::Slowdown { service: "backend".into(), locality: "cloud/a".into(), factor }
}

/// Breaks the cloud for four windows, then mends it.
#[track_caller]
fn assert_leaves_and_returns(fault: Change, repair: Change, while_broken: u32, says: &str) {
    let rounds = run(&three_sites([Phase::new(4, [fault]), Phase::new(12, [repair])]));
    let first = outcome(&rounds[0]);
    assert!(cloud(&rounds[0]) > 60);
    assert_eq!(first.code, Code::UnhealthySite, "{}", first.reason);
    assert!(first.reason.contains(says), "{}", first.reason);
    let shares: Vec<u32> = rounds.iter().map(cloud).collect();
    assert!(
        shares[1] <= shares[0] / 3 && shares[2..5].iter().all(|&share| share <= while_broken),
        "{shares:?}"
    );
    assert!(!rounds[3].measured.missed);
    assert!(shares[15] > 60, "{shares:?}");
}

#[test]
fn a_site_that_dies_is_left_at_once_and_used_again_when_it_is_back() {
    assert_leaves_and_returns(pods(0), pods(1), 1, "backend in cloud/a has no pods");
}

#[test]
fn a_site_that_fails_fast_is_left_at_once_although_it_looks_cheap_and_quick() {
    assert_leaves_and_returns(errors(0.5), errors(0.0), 1, "backend in cloud/a fails");
}

#[test]
fn a_site_that_slows_threefold_is_left_at_once() {
    assert_leaves_and_returns(slowdown(3.0), slowdown(1.0), 8, "times slower");
}

#[test]
fn a_telemetry_gap_holds_the_weights_and_is_not_taken_for_low_load() {
    let gap = Phase {
        after: Some(Interval(Duration::from_secs(100))),
        ..Phase::new(3, [Change::Telemetry(false)])
    };
    let rounds = run(&three_sites([gap, Phase::new(2, [Change::Telemetry(true)])]));
    let codes: Vec<Code> = rounds.iter().map(|round| outcome(round).code).collect();
    assert_eq!(codes[..3], [Code::StaleTelemetry, Code::NoTelemetry, Code::NoTelemetry]);
    assert!(rounds[..4].iter().all(|round| round.weights == rounds[0].weights));
    assert!(outcome(&rounds[4]).predicted_cost_per_hour.is_some());
}

#[test]
fn an_objective_out_of_reach_is_named_and_missed_by_as_little_as_can_be() {
    let mut scenario = three_sites([Phase::new(3, [])]);
    scenario.policy.objectives[0].latency = Interval(Duration::from_millis(300));
    for round in run(&scenario) {
        let outcome = outcome(&round);
        assert_eq!(outcome.code, Code::ObjectiveUnreachable);
        assert!(outcome.reason.contains("detect is out of reach"), "{}", outcome.reason);
        // The work alone, with no queue and no distance, has a p95 of 430 ms.
        assert!(round.measured.percentile_seconds[0].unwrap() < 0.49 && cloud(&round) < 15);
    }
}

#[test]
fn of_two_objectives_out_of_reach_the_one_missed_by_more_is_named() {
    let mut scenario = three_sites([Phase::new(1, [])]);
    let tail = &mut scenario.policy.objectives[0];
    tail.latency = Interval(Duration::from_millis(400));
    // The work alone has a median of 220 ms.
    let latency = Interval(Duration::from_millis(100));
    let median = Objective { name: "median".into(), percentile: 50.0, latency, ..tail.clone() };
    scenario.policy.objectives.push(median);
    let rounds = run(&scenario);
    let reason = &outcome(&rounds[0]).reason;
    assert!(reason.contains("median is out of reach"), "{reason}");
    assert!(rounds[0].measured.percentile_seconds[1].unwrap() < 0.26);
}

#[test]
fn a_failing_site_keeps_the_calls_that_the_others_have_no_room_for() {
    // 43.5 requests a second keep 8.7 cores busy, and two sites have eight.
    let cloud_after = |failing| {
        let mut scenario = three_sites([Phase::new(3, [errors(failing)])]);
        scenario.phases[0].changes.push(Change::Load(2.9));
        scenario.policy.objectives[0].latency = Interval(Duration::from_secs(2));
        cloud(&run(&scenario)[2])
    };
    assert!(cloud_after(0.1) > 15);
    // Those eight can take 87% of the calls before they are 95% busy.
    let kept = cloud_after(0.9);
    assert!((9..=17).contains(&kept), "{kept}");
}

#[test]
fn errors_that_follow_a_move_take_it_back_unless_the_load_rose_too() {
    let after_errors = |load| {
        let errors =
            Change::Errors { service: "frontend".into(), locality: "edge/a".into(), share: 0.05 };
        let mut scenario = three_sites([]);
        scenario.phases = vec![Phase::new(2, []), Phase::new(2, [errors, Change::Load(load)])];
        scenario.run(Balancer::Controller(Strategy::TrustRegion), 1).unwrap().rounds
    };
    let rounds = after_errors(1.0);
    let third = outcome(&rounds[2]);
    assert!(third.reason.contains("raised the error rate"), "{}", third.reason);
    assert_eq!((third.decision, &rounds[3].weights), (Decision::Revert, &rounds[1].weights));
    assert_eq!(outcome(&after_errors(1.3)[2]).decision, Decision::Shift);
}

#[test]
fn a_load_that_breaks_the_objective_is_not_blamed_on_the_last_move() {
    let mut scenario = three_sites([]);
    scenario.phases = vec![Phase::new(6, []), Phase::new(5, [Change::Load(1.7)])];
    let rounds = scenario.run(Balancer::Controller(Strategy::TrustRegion), 1).unwrap().rounds;
    assert_eq!(outcome(&rounds[5]).decision, Decision::Shift);
    assert!(rounds[6].measured.missed);
    assert_eq!(outcome(&rounds[6]).code, Code::ProtectingObjective);
    assert!(rounds.iter().all(|round| outcome(round).decision != Decision::Revert));
}

#[test]
fn load_that_moves_between_zones_is_not_blamed_on_the_last_move() {
    let client =
        |name: &str, rate| Change::Client { name: name.into(), arrivals: Arrivals::Poisson(rate) };
    let mut scenario = Scenario::built_in("hot-zone").unwrap();
    scenario.phases = vec![
        Phase::new(5, []),
        Phase::new(1, [client("a", 170.0), client("b", 5.0), client("c", 5.0)]),
    ];
    let rounds = scenario.run(Balancer::Controller(Strategy::TrustRegion), 1).unwrap().rounds;
    assert_eq!(outcome(&rounds[4]).decision, Decision::Shift);
    assert!(!rounds[4].measured.missed && rounds[5].measured.missed);
    assert_eq!(
        outcome(&rounds[5]).code,
        Code::ProtectingObjective,
        "{}",
        outcome(&rounds[5]).reason
    );
}

#[test]
fn more_load_than_all_sites_can_serve_is_out_of_reach() {
    // 75 requests a second would keep 15 cores busy, and there are twelve.
    let mut scenario = three_sites([]);
    scenario.phases = vec![Phase::new(6, [Change::Load(5.0)])];
    let rounds = scenario.run(Balancer::Controller(Strategy::TrustRegion), 1).unwrap().rounds;
    let last = outcome(&rounds[5]);
    assert_eq!(last.code, Code::ObjectiveUnreachable, "{}", last.reason);
}

/// The policy overstates the cores, so the model sees room where there is none.
fn overstated() -> Scenario {
    let mut scenario = three_sites([]);
    scenario
        .world
        .services
        .iter_mut()
        .for_each(|service| service.cores = if service.name == "backend" { 3.0 } else { 4.0 });
    scenario.policy.services =
        serde_json::from_str(r#"[{"name": "backend", "cores": 64}]"#).unwrap();
    scenario.policy.step.max_change = 0.5;
    scenario.policy.objectives[0].latency = Interval(Duration::from_millis(900));
    scenario
}

#[test]
fn a_full_pool_elsewhere_does_not_keep_a_harmful_move_from_being_taken_back() {
    let mut scenario = overstated();
    let (mut batch, mut client) =
        (scenario.world.services[1].clone(), scenario.world.clients[0].clone());
    (batch.name, client.name, client.service) = ("batch".into(), "jobs".into(), "batch".into());
    // 45 requests a second keep its nine cores busy.
    client.arrivals = Arrivals::Poisson(45.0);
    scenario.world.services.push(batch);
    scenario.world.clients.push(client);
    scenario.phases = vec![Phase::new(5, [])];
    let rounds = scenario.run(Balancer::Controller(Strategy::TrustRegion), 1).unwrap().rounds;
    let at = rounds
        .iter()
        .position(|round| outcome(round).decision == Decision::Revert)
        .expect("a revert");
    assert!(
        outcome(&rounds[at - 1])
            .pools
            .iter()
            .any(|pool| pool.service == "batch" && pool.utilisation > 0.95)
    );
}

#[test]
fn a_move_that_breaks_the_objective_is_taken_back_and_lowers_confidence() {
    let scenario = overstated();
    let rounds = scenario.run(Balancer::Controller(Strategy::TrustRegion), 1).unwrap().rounds;
    let at = rounds
        .iter()
        .position(|round| outcome(round).decision == Decision::Revert)
        .expect("a revert");
    assert!(!rounds[at - 1].measured.missed && rounds[at].measured.missed);
    assert_eq!(rounds[at + 1].weights, rounds[at - 1].weights);
    assert!(
        outcome(&rounds[at]).low_confidence
            && outcome(&rounds[at]).reason.contains("LowConfidence")
    );
    let (bad, good) = (cloud(&rounds[at]), cloud(&rounds[at + 1]));
    assert!(cloud(&rounds[at + 2]) <= good.midpoint(bad) + 1);
    assert!(rounds[at + 2..].iter().filter(|round| round.measured.missed).count() <= 2);
}

#[test]
fn a_drain_and_a_commitment_are_reached_a_step_at_a_time_and_kept() {
    let mut scenario = three_sites([Phase::new(3, [])]);
    let bound =
        |to: &str, min, max| ShareBound { to: to.into(), min, max, ..ShareBound::default() };
    scenario.policy.shares = vec![bound("edge/a", None, Some(0)), bound("metro/*", Some(45), None)];
    let rounds = scenario.run(Balancer::Controller(Strategy::TrustRegion), 1).unwrap().rounds;
    let edge: Vec<u32> = rounds
        .iter()
        .map(|round| round.weights[0].to.get("edge/a/*").copied().unwrap_or(0))
        .collect();
    assert!(edge.windows(2).all(|pair| pair[0] >= pair[1] && pair[0] - pair[1] <= 13), "{edge:?}");
    let last = &rounds.last().unwrap().weights[0].to;
    assert_eq!(*last, [("cloud/a/*".into(), 55), ("metro/a/*".into(), 45)].into());
}
