//! Single windows that must not be steered by, and rules that start incomplete.

use fluidlb::api::{ShareBound, Strategy};
use fluidlb::control::{Code, Decision, Memory, Outcome, PoolReport, decide};
use fluidlb::demo::{self, Scenario};
use fluidlb::mesh::{Pod, Routing, Row};
use fluidlb::sim::{Change, Mesh, Split};

use crate::support::View;

fn split([edge, metro, cloud]: [u32; 3]) -> [Split; 1] {
    let to = [("edge/a".into(), edge), ("metro/a".into(), metro), ("cloud/a".into(), cloud)];
    [Split { service: "backend".into(), caller: None, from: "edge/a".into(), to: to.into() }]
}

/// A window of `three-sites` whose rule says `written`, and in which `happens`.
fn window(written: [u32; 3], happens: impl FnOnce(&mut Mesh)) -> View {
    let scenario = Scenario::built_in("three-sites").unwrap();
    let mut mesh = scenario.mesh(1).unwrap();
    mesh.set_weights(&split(written)).unwrap();
    happens(&mut mesh);
    let targets = demo::targets(&scenario.world, &split(written));
    let (window, _) = mesh.collect();
    View {
        policy: scenario.policy,
        prices: scenario.prices,
        targets,
        pods: demo::pods(&mesh),
        window,
    }
}

fn steady(written: [u32; 3]) -> View {
    window(written, |mesh| mesh.run(300.0))
}

fn first(view: &View) -> Outcome {
    decide(&view.snapshot(), &Memory::default()).0
}

fn rows(view: &mut View) -> &mut Vec<Row> {
    let Routing::Localities { rows, .. } = &mut view.targets[0].routing else { unreachable!() };
    rows
}

fn weights(row: &Row) -> [u32; 3] {
    ["edge/a/*", "metro/a/*", "cloud/a/*"].map(|key| row.to[key])
}

fn backend<'a>(outcome: &'a Outcome, locality: &str) -> &'a PoolReport {
    let is_it = |pool: &&PoolReport| pool.service == "backend" && pool.locality == locality;
    outcome.pools.iter().find(is_it).unwrap()
}

#[track_caller]
fn assert_holds(view: &View, code: Code, says: &str) {
    let (outcome, memory) = decide(&view.snapshot(), &Memory::default());
    assert_eq!((outcome.decision, outcome.code), (Decision::Hold, code), "{}", outcome.reason);
    assert!(outcome.reason.contains(says), "{}", outcome.reason);
    assert_eq!(outcome.weights, view.targets[0].rows());
    assert_eq!(memory, Memory::default());
}

#[test]
fn too_few_requests() {
    assert_holds(&window([34, 33, 33], |mesh| mesh.run(2.0)), Code::TooFewRequests, "needs 50");
}

#[test]
fn a_window_that_a_source_could_not_read_whole() {
    let mut view = steady([34, 33, 33]);
    view.window.gap = Some("a peer did not answer".into());
    assert_holds(&view, Code::IncompleteWindow, "a peer did not answer");
}

#[test]
fn telemetry_that_stops_just_before_the_end_is_not_taken_for_dead_sites() {
    let mut view = window([50, 25, 25], |mesh| {
        mesh.run(280.0);
        mesh.apply(&Change::Telemetry(false)).unwrap();
        mesh.run(20.0);
    });
    view.pods.clear();
    assert_holds(&view, Code::StaleTelemetry, "in the last");
}

#[test]
fn the_same_window_twice_is_stepped_on_once() {
    let view = steady([34, 33, 33]);
    let (outcome, memory) = decide(&view.snapshot(), &Memory::default());
    assert_eq!(outcome.decision, Decision::Shift);
    let restored = Memory::from_json(&memory.to_json()).unwrap();
    assert_eq!(restored, memory);
    assert_eq!(decide(&view.snapshot(), &restored).0.code, Code::StaleTelemetry);
}

#[test]
fn a_window_that_mixes_two_splits() {
    let view = window([34, 33, 33], |mesh| {
        mesh.run(150.0);
        mesh.set_weights(&split([55, 30, 15])).unwrap();
        mesh.run(150.0);
    });
    assert_holds(&view, Code::MixedWindow, "mixes two splits of backend from edge/a");
}

#[test]
fn a_split_that_is_not_the_written_one() {
    let view = window([34, 33, 33], |mesh| {
        mesh.set_weights(&split([60, 25, 15])).unwrap();
        mesh.run(300.0);
    });
    assert_holds(&view, Code::SplitMismatch, "gives cloud/a 33%, but it served 1");
}

#[test]
fn a_site_that_serves_but_reports_nothing_is_not_drained() {
    // In the second, the calls of the cloud would swamp the sites that still report.
    for written in [[34, 33, 33], [1, 29, 70]] {
        let mut view = window(written, |mesh| {
            mesh.apply(&Change::Load(1.5)).unwrap();
            mesh.run(300.0);
        });
        view.pods.clear();
        let in_cloud: Vec<bool> = view
            .window
            .reporters()
            .iter()
            .map(|pod| &view.window.names[pod.locality] == "cloud/a")
            .collect();
        view.window.records.retain(|record| !in_cloud[record.reporter.0 as usize]);
        assert_holds(&view, Code::IncompleteWindow, "pods that report nothing");
    }
}

#[test]
fn a_site_that_dies_within_the_window_is_noticed_without_the_api_server() {
    let mut view = window([20, 20, 60], |mesh| {
        mesh.run(200.0);
        mesh.apply(&Change::Pods {
            service: "backend".into(),
            locality: "cloud/a".into(),
            count: 0,
        })
        .unwrap();
        mesh.run(100.0);
    });
    view.pods.clear();
    let outcome = first(&view);
    assert_eq!((outcome.code, weights(&outcome.weights[0])[2]), (Code::UnhealthySite, 1));
}

#[test]
fn a_site_that_died_as_the_window_began_is_not_saved_by_its_last_requests() {
    let mut view = window([20, 20, 60], |mesh| {
        mesh.run(0.5);
        let (service, locality) = ("backend".into(), "cloud/a".into());
        mesh.apply(&Change::Pods { service, locality, count: 0 }).unwrap();
        mesh.run(300.0);
    });
    view.pods.clear();
    let outcome = first(&view);
    assert!(backend(&outcome, "cloud/a").requests_per_second > 0.0);
    assert_eq!((outcome.code, weights(&outcome.weights[0])[2]), (Code::UnhealthySite, 1));
}

/// A window in which the cloud works off what it could not do in the one before.
fn backlogged() -> View {
    window([1, 1, 98], |mesh| {
        mesh.apply(&Change::Load(1.6)).unwrap();
        mesh.window(300.0);
        mesh.run(300.0);
    })
}

#[test]
fn a_backlog_reads_the_same_from_a_file_that_does_not_give_its_period() {
    let mut view = backlogged();
    let live = first(&view);
    view.window.period = None;
    let from_file = first(&view);
    let load = |outcome| {
        let cloud = backend(outcome, "cloud/a");
        [cloud.requests_per_second, cloud.utilisation]
    };
    approx::assert_relative_eq!(load(&from_file)[..], load(&live)[..], max_relative = 0.01);
}

#[test]
fn a_backlog_is_taken_neither_for_few_cores_nor_for_an_objective_out_of_reach() {
    let mut view = backlogged();
    view.pods.clear();
    let outcome = first(&view);
    assert!((3.0..=4.0).contains(&backend(&outcome, "cloud/a").cores), "{:?}", outcome.pools);
    assert_eq!(outcome.code, Code::ProtectingObjective, "{}", outcome.reason);
}

#[test]
fn callers_without_a_locality_hold_the_rule_only_if_they_make_much_of_its_traffic() {
    let without_locality = |zone: &str| {
        let scenario = Scenario::built_in("hot-zone").unwrap();
        let splits = [Split {
            from: "eu/a".into(),
            to: [("eu/a".into(), 1)].into(),
            ..split([0; 3])[0].clone()
        }];
        let mut view = View::of(&scenario.world, &splits, scenario.mesh(1).unwrap(), 20.0);
        rows(&mut view).clear();
        let is_there =
            |pod: &&mut Pod| pod.service == "frontend" && pod.locality.as_deref() == Some(zone);
        view.pods.iter_mut().filter(is_there).for_each(|pod| pod.locality = Some(String::new()));
        first(&view)
    };
    // Of 180 requests a second, 125 come from eu/a and 20 from eu/c.
    assert_eq!(without_locality("eu/a").code, Code::UnknownLocality);
    let outcome = without_locality("eu/c");
    assert_eq!(outcome.decision, Decision::Shift, "{}", outcome.reason);
    assert!(outcome.warnings.concat().contains("are taken to keep their split"));
}

#[test]
fn bounds_that_cannot_all_hold() {
    let mut view = steady([34, 33, 33]);
    view.policy.shares =
        vec![ShareBound { to: "*".into(), min: Some(40), ..ShareBound::default() }];
    assert_holds(&view, Code::ConflictingBounds, "backend from edge/a");
}

#[test]
fn an_objective_for_a_service_that_is_not_there_names_those_that_are() {
    let mut view = steady([34, 33, 33]);
    view.policy.objectives[0].service = "fronted".into();
    assert_holds(&view, Code::ObjectiveNotSeen, "it has frontend, backend");
}

#[test]
fn a_model_that_finds_an_overload_in_a_window_that_went_well() {
    let mut view = steady([34, 33, 33]);
    view.policy.services = serde_json::from_str(r#"[{"name": "frontend", "workers": 2}]"#).unwrap();
    assert_holds(&view, Code::ModelFailed, "frontend in edge/a overloaded");
}

#[test]
fn a_misspelt_locality_or_service_is_pointed_out() {
    let mut view = steady([34, 33, 33]);
    assert_eq!(first(&view).warnings, [""; 0]);
    view.prices.compute.retain(|price| !price.locality.starts_with("edge"));
    view.policy.services = serde_json::from_str(r#"[{"name": "bakend", "cores": 4}]"#).unwrap();
    let warnings = first(&view).warnings.join("\n");
    assert!(warnings.contains("no price matches backend in edge/a"), "{warnings}");
    assert!(warnings.contains("spec.services names bakend"), "{warnings}");
}

#[test]
fn a_rule_without_rows_starts_from_the_observed_split() {
    let mut view = steady([60, 25, 15]);
    rows(&mut view).clear();
    let outcome = first(&view);
    assert_eq!((outcome.decision, outcome.weights[0].from.as_str()), (Decision::Shift, "edge/a/*"));
    let [edge, _, cloud] = weights(&outcome.weights[0]);
    assert!((47..55).contains(&edge) && (21..29).contains(&cloud), "{:?}", outcome.weights);
}

#[test]
fn a_callers_own_row_goes_before_a_broad_one_which_is_kept() {
    let mut view = steady([34, 33, 33]);
    rows(&mut view)[0].from = "*".into();
    let outcome = first(&view);
    assert_eq!(outcome.weights[0].from, "edge/a/*");
    assert_eq!(outcome.weights[1..], view.targets[0].rows());
}

#[test]
fn a_cheap_site_never_seen_before_is_tried_at_the_floor() {
    let mut view = steady([50, 50, 0]);
    rows(&mut view)[0].to.remove("cloud/a/*");
    assert_eq!(weights(&first(&view).weights[0])[2], 1);
}

#[test]
fn where_nothing_has_a_price_nothing_moves() {
    let mut view = steady([34, 33, 33]);
    view.prices.compute.clear();
    assert_eq!((first(&view).decision, first(&view).code), (Decision::Hold, Code::Settled));
}

#[test]
fn an_overloaded_site_has_a_finite_cost_and_is_stepped_away_from() {
    let mut view = window([1, 1, 98], |mesh| {
        mesh.apply(&Change::Load(1.8)).unwrap();
        mesh.run(100.0);
    });
    for strategy in [Strategy::TrustRegion, Strategy::Gradient] {
        view.policy.step.strategy = strategy;
        let outcome = first(&view);
        assert!(outcome.predicted_cost_per_hour.unwrap() < outcome.cost_per_hour.unwrap());
        assert!((85..=88).contains(&weights(&outcome.weights[0])[2]), "{outcome:?}");
    }
}

#[test]
fn a_slow_site_is_kept_out_of_the_tail() {
    // At a second away, the percentile jumps once the cloud has a twentieth of the requests.
    let mut scenario = Scenario::built_in("three-sites").unwrap();
    scenario
        .world
        .network
        .links
        .iter_mut()
        .filter(|link| link.between.contains(&"cloud/a".into()))
        .for_each(|link| link.round_trip = 1.0);
    scenario.phases = vec![demo::Phase::new(14, [])];
    let run = scenario.run(demo::Balancer::Controller(Strategy::TrustRegion), 1).unwrap();
    for round in &run.rounds[4..] {
        assert!(
            weights(&round.weights[0])[2] < 5
                && round.outcome.as_ref().unwrap().code != Code::ObjectiveUnreachable
        );
        assert!(round.measured.percentile_seconds[0].unwrap() < 0.65);
    }
}
