//! Weights, faults and telemetry.

use approx::assert_relative_eq;
use itertools::Itertools;

use super::random::Case;
use super::*;
use crate::telemetry::{Kind, Record, Window};

fn requests(truth: &Truth, locality: &str) -> f64 {
    truth.pool("backend", locality).map_or(0.0, |pool| pool.requests as f64)
}

fn roots(window: &Window) -> impl Iterator<Item = &Record> {
    window.records.iter().filter(|record| record.parent == 0)
}

fn pods_there(count: u32) -> Change {
    Change::Pods { service: "backend".into(), locality: THERE.into(), count }
}

fn errors_there(share: f64) -> Change {
    Change::Errors { service: "backend".into(), locality: THERE.into(), share }
}

#[test]
fn a_call_is_a_client_span_around_a_server_span_a_round_trip_shorter() {
    let mut world = two_sites();
    world.network.across = 0.050;
    world.services[1].endpoints[0].response_bytes = 2000;
    let (window, truth) = started(&world, &[split(0, 100)]).window(5.0);
    assert_eq!(window.traces().count(), truth.latency("frontend", None).len());
    for trace in window.traces() {
        let child_of =
            |id| trace.iter().filter(|record| record.parent == id).exactly_one().unwrap();
        let root = child_of(0);
        let (call, served) = (child_of(root.id), child_of(child_of(root.id).id));
        assert_eq!([root.kind, call.kind, served.kind], [Kind::Server, Kind::Client, Kind::Server]);
        assert_eq!(&window.names[call.host], "backend.demo.svc.cluster.local");
        assert_eq!(served.peer, window.reporter(call.reporter).address);
        assert_eq!(&window.names[window.reporter(served.reporter).locality], THERE);
        assert_eq!(served.response_bytes, 2000);
        assert!((call.duration_ns - served.duration_ns).abs_diff(50_000_000) <= 2);
    }
    assert_eq!(truth.calls[0].bytes, 2000 * truth.calls[0].calls);
}

#[test]
fn a_seed_gives_the_same_arrivals_under_any_weights_and_the_same_truth_untraced() {
    let run = |world: &World, here| started(world, &[split(here, 100 - here)]).window(10.0);
    let starts =
        |window: &Window| roots(window).map(|r| r.start_ns).sorted().take(900).collect_vec();
    let (window, truth) = run(&two_sites(), 90);
    assert_eq!(starts(&window), starts(&run(&two_sites(), 20).0));
    let (silence, same) = run(&two_sites().untraced(), 90);
    assert_eq!(truth, same);
    assert!(silence.records.is_empty());
}

#[test]
fn sampling_keeps_whole_traces_and_loss_single_spans() {
    let mut world = two_sites();
    world.tracing.sampling = 0.1;
    let (window, _) = started(&world, &[]).window(100.0);
    assert!(window.traces().all(|trace| trace.len() == 3));
    assert_relative_eq!(window.traces().count() as f64, 1000.0, max_relative = 0.1);
    world.tracing.dropped = 0.5;
    let (window, _) = started(&world, &[]).window(100.0);
    assert_relative_eq!(window.records.len() as f64, 1500.0, max_relative = 0.1);
}

#[test]
fn skew_moves_starts_and_leaves_durations() {
    let mut world = two_sites();
    let (exact, _) = started(&world, &[]).window(2.0);
    world.tracing.skew = 1.0;
    let (skewed, _) = started(&world, &[]).window(2.0);
    let by_id = |window: &Window| window.records.iter().copied().sorted_by_key(|record| record.id);
    for (exact, skewed) in by_id(&exact).zip_eq(by_id(&skewed)) {
        assert!(exact.duration_ns.abs_diff(skewed.duration_ns) <= 2);
        assert!((1..=1_000_000_000).contains(&exact.start_ns.abs_diff(skewed.start_ns)));
    }
}

#[test]
fn a_split_that_names_the_caller_wins() {
    let own = Split { caller: Some("frontend".into()), ..split(25, 75) };
    let mut world = two_sites();
    world.dispatch.locality = LocalityChoice::RoundRobin;
    let (_, truth) = started(&world, &[split(100, 0), own]).window(10.0);
    assert!((3.0 * requests(&truth, HERE) - requests(&truth, THERE)).abs() <= 4.0);
}

#[test]
fn a_site_without_pods_is_passed_over_and_with_no_other_calls_fail() {
    let mut mesh = started(&two_sites(), &[split(1, 99)]);
    mesh.apply(&pods_there(0)).unwrap();
    let (_, truth) = mesh.window(5.0);
    assert_eq!((requests(&truth, THERE), truth.endpoints[0].failures), (0.0, 0));
    mesh.set_weights(&[split(0, 100)]).unwrap();
    mesh.window(1.0);
    let (window, _) = mesh.window(1.0);
    assert!(window.records.len() > 100 && window.records.iter().all(|record| record.failed));
    mesh.apply(&pods_there(2)).unwrap();
    assert_eq!(mesh.window(1.0).1.endpoints[0].failures, 0);
    assert_eq!(
        mesh.pods().iter().map(|pod| pod.ready).collect_vec(),
        [true, true, false, true, true]
    );
}

#[test]
fn retries_hide_errors_behind_one_client_span() {
    let mut world = two_sites();
    world.dispatch.retries = 2;
    let mut mesh = started(&world, &[split(50, 50)]);
    mesh.apply(&errors_there(1.0)).unwrap();
    let (window, _) = mesh.window(100.0);
    let requests = roots(&window).count() as f64;
    let each = |keep: fn(&Record) -> bool| {
        window.records.iter().filter(|r| keep(r)).count() as f64 / requests
    };
    assert_eq!(each(|record| record.kind == Kind::Client), 1.0);
    assert_relative_eq!(
        each(|r| r.kind == Kind::Server && r.parent != 0),
        1.75,
        max_relative = 0.02
    );
    assert_relative_eq!(each(|r| r.parent == 0 && r.failed), 0.125, max_relative = 0.08);
}

#[test]
fn load_and_slowdown_multiply_the_busy_cores() {
    let mut mesh = started(&two_sites().untraced(), &[split(0, 100)]);
    mesh.apply(&Change::Load(0.5)).unwrap();
    let slowdown =
        Change::Slowdown { service: "backend".into(), locality: THERE.into(), factor: 3.0 };
    mesh.apply(&slowdown).unwrap();
    let (_, truth) = mesh.window(400.0);
    assert_relative_eq!(truth.pool("backend", THERE).unwrap().busy_cores, 1.5, max_relative = 0.03);
}

#[test]
fn closed_clients_have_an_address_each_and_can_be_made_fewer() {
    let api = service("api", 1.0, [Step::exponential(0.001)]);
    let mut mesh = started(&world([api], Arrivals::Closed { users: 20, think: 0.1 }), &[]);
    let addresses = |mesh: &mut Mesh| roots(&mesh.window(2.0).0).map(|r| r.peer).unique().count();
    assert_eq!(addresses(&mut mesh), 20);
    let arrivals = Arrivals::Closed { users: 5, think: 0.2 };
    mesh.apply(&Change::Client { name: "api".into(), arrivals }).unwrap();
    mesh.window(1.0);
    assert_eq!(addresses(&mut mesh), 5);
}

#[test]
fn a_telemetry_gap_loses_spans_and_no_traffic() {
    let mut mesh = started(&two_sites(), &[]);
    mesh.apply(&Change::Telemetry(false)).unwrap();
    mesh.run(10.0);
    mesh.apply(&Change::Telemetry(true)).unwrap();
    let (window, truth) = mesh.window(10.0);
    let seen = roots(&window).count() as f64 / truth.latency("frontend", None).len() as f64;
    assert_relative_eq!(seen, 0.5, max_relative = 0.1);
}

#[test]
fn peak_ewma_prefers_the_near_site() {
    let mut world = two_sites();
    world.network.across = 0.100;
    world.dispatch.pod = PodChoice::PeakEwma;
    let truth = truth(&world, 60.0);
    assert!(requests(&truth, HERE) > 3.0 * requests(&truth, THERE));
    assert!(requests(&truth, THERE) > 0.0);
}

#[test]
fn a_bad_world_is_refused_with_its_cause() {
    let refusal = |spoil: fn(&mut World)| {
        let mut world = two_sites();
        spoil(&mut world);
        Mesh::new(&world, 0).unwrap_err().to_string()
    };
    let misspelt = refusal(|world| world.services[1].name = "back".into());
    assert_eq!(misspelt, "there is no service called `backend`; there are: frontend, back");
    assert!(
        refusal(|world| world.services[0].cores = f64::NAN).contains("cores of `frontend` is NaN")
    );
    assert!(
        refusal(|world| world.services[1].endpoints.clear()).contains("endpoints of `backend`")
    );
    let circular =
        refusal(|world| world.services[1].endpoints[0].steps.push(Step::call("frontend")));
    assert!(circular.contains("circle"));
}

#[test]
fn random_cases_stay_within_their_stated_bounds() {
    for seed in 0..50 {
        let case = Case::new(seed);
        let offered = [&case.fitted, &case.asked].map(|point| case.mesh(point, 0.0, 0).offered());
        let busiest = offered.iter().flatten().map(|pool| pool.utilisation).fold(0.0, f64::max);
        assert!((0.3..0.8501).contains(&busiest), "seed {seed}: {busiest}");
        for (before, after) in case.fitted.weights.iter().zip_eq(&case.asked.weights) {
            assert_eq!(after.to.values().sum::<u32>(), 100);
            let near = |(a, b): (&u32, &u32)| *b >= 1 && a.abs_diff(*b) <= 30;
            assert!(before.to.values().zip(after.to.values()).all(near));
        }
    }
}

#[test]
fn a_large_mesh_is_as_busy_as_its_offered_load() {
    let case = Case::large(20, 1);
    assert_eq!(case.fitted.weights.iter().map(|split| split.to.len()).sum::<usize>(), 180);
    let mut mesh = case.mesh(&case.fitted, 0.0, 1);
    let offered = mesh.offered();
    for (pool, offered) in mesh.window(60.0).1.pools.iter().zip_eq(offered) {
        let utilisation = pool.busy_cores / (pool.cores * f64::from(pool.pods));
        assert_relative_eq!(utilisation, offered.utilisation, max_relative = 0.12);
    }
}
