//! Replica advice, tried out in the simulator.

use fluidlb::advice::replicas::{Advice, Options, advise};
use fluidlb::demo::search::{Staffing, Stage};
use fluidlb::demo::{self, Measured, Phase, Scenario};
use fluidlb::mesh::Row;
use fluidlb::sim::{Change, Split};

use crate::support::View;

/// The scenario's first phase, with a long window of it under its starting weights.
fn observed(name: &str) -> (Scenario, View) {
    let scenario = Scenario::built_in(name).unwrap();
    let mut mesh = scenario.mesh(1).unwrap();
    mesh.window(20.0);
    let (window, _) = mesh.window(300.0);
    let (policy, prices, targets) =
        (scenario.policy.clone(), scenario.prices.clone(), scenario.targets.clone());
    (scenario, View { policy, prices, targets, pods: demo::pods(&mesh), window })
}

fn staffing(advice: &Advice, pods: impl Fn(&str, u32) -> u32) -> Vec<Staffing> {
    let pools = advice.pools.iter();
    pools
        .map(|pool| Staffing {
            service: pool.service.clone(),
            locality: pool.locality.clone(),
            pods: pods(&pool.locality, pool.advised),
        })
        .collect()
}

/// How the advice does in a long run. The scenarios name a rule `<service>-from-<caller>`.
fn tried(scenario: &Scenario, advice: &Advice) -> Measured {
    let split = |row: &Row| {
        let (service, caller) = row
            .target
            .split_once("-from-")
            .map_or((&*row.target, None), |(service, caller)| (service, Some(caller.into())));
        let place = |key: &str| key.trim_end_matches("/*").to_owned();
        Split {
            service: service.into(),
            caller,
            from: place(&row.from),
            to: row.to.iter().map(|(to, &weight)| (place(to), weight)).collect(),
        }
    };
    let splits: Vec<Split> = advice.weights.iter().map(split).collect();
    Stage::new(scenario, 0)
        .staffed(&staffing(advice, |_, pods| pods))
        .measure(&splits, 5e5, 7)
        .unwrap()
}

fn total(measured: &Measured) -> f64 {
    measured.cost_per_hour + measured.replica_cost_per_hour
}

#[test]
fn advised_pods_and_weights_meet_the_objectives_at_the_cost_foretold() {
    for name in ["hot-zone", "full-app"] {
        let (scenario, view) = observed(name);
        let advice = advise(&view.snapshot(), &Options::default()).unwrap();
        let measured = tried(&scenario, &advice);
        assert!(advice.meets_objectives && !measured.missed, "{name}: {measured:?}");
        assert!(
            (advice.cost_per_hour / total(&measured) - 1.0).abs() < 0.04,
            "{name}: {measured:?} {advice:?}"
        );
        assert!(advice.cost_per_hour < 0.8 * advice.current_cost_per_hour);
    }
}

#[test]
fn advice_for_three_times_the_load_holds_under_it() {
    let (mut scenario, view) = observed("hot-zone");
    let advice = advise(&view.snapshot(), &Options { load: 3.0, ..Options::default() }).unwrap();
    scenario.phases = vec![Phase::new(1, [Change::Load(3.0)])];
    assert!(!tried(&scenario, &advice).missed);
}

#[test]
fn surviving_a_lost_zone_leaves_enough_cores_without_any_one() {
    let (_, view) = observed("hot-zone");
    let advice =
        advise(&view.snapshot(), &Options { survive_locality_loss: true, ..Options::default() })
            .unwrap();
    assert!(advice.meets_objectives, "{}", advice.summary);
    for lost in ["eu/a", "eu/b", "eu/c"] {
        let left = staffing(&advice, |zone, pods| if zone == lost { 0 } else { pods });
        let cores: u32 =
            left.iter().filter(|pool| pool.service == "backend").map(|pool| 2 * pool.pods).sum();
        // 180 requests a second of 30 ms keep 5.4 cores busy.
        assert!(cores >= 8, "without {lost}: {left:?}");
    }
}

#[test]
fn dear_pods_are_traded_for_a_larger_number_of_cheap_ones() {
    let (_, mut view) = observed("three-sites");
    for price in &mut view.prices.compute {
        price.per_replica_hour = std::mem::take(&mut price.per_in_flight_hour);
    }
    let advice = advise(&view.snapshot(), &Options { load: 10.0, ..Options::default() }).unwrap();
    let backends = advice.pools.iter().filter(|pool| pool.service == "backend");
    let pods: Vec<u32> = backends.map(|pool| pool.advised).collect();
    // A pod in the cloud costs 1, and its 100 ms leave the objective within reach.
    assert!(advice.meets_objectives && pods[1..] == [1, 1], "{}", advice.summary);
}

#[test]
fn a_limit_under_the_work_itself_is_not_chased_with_pods() {
    let (_, mut view) = observed("hot-zone");
    view.policy.objectives[0].latency = "20ms".parse().unwrap();
    let advice = advise(&view.snapshot(), &Options::default()).unwrap();
    assert!(!advice.meets_objectives && advice.summary.contains("No number of pods meets"));
    assert!(advice.pools.iter().all(|pool| pool.advised < 12), "{:?}", advice.pools);
}

#[test]
#[ignore = "takes minutes"]
fn long_advice_costs_within_a_twentieth_of_a_search_by_simulation() {
    for name in ["hot-zone", "full-app"] {
        let (scenario, view) = observed(name);
        let advice = advise(&view.snapshot(), &Options::default()).unwrap();
        let priced = |pool: &Staffing| name == "full-app" || pool.service == "backend";
        let today = advice
            .pools
            .iter()
            .zip(staffing(&advice, |_, pods| pods))
            .map(|(pool, staffing)| Staffing { pods: pool.current, ..staffing });
        let start: Vec<Staffing> = today.filter(priced).collect();
        let (pods, best) = Stage::new(&scenario, 0).best_pods(&start, 1, 3e7).unwrap();
        let advised = tried(&scenario, &advice);
        println!(
            "{name}: {} {:.3} against {:.3} with {pods:?}",
            advice.summary,
            total(&advised),
            total(&best.measured)
        );
        assert!(!advised.missed && total(&advised) <= 1.05 * total(&best.measured));
    }
}
