//! What real meshes do, one thing at a time: each is fitted at one point and asked about another.

use fluidlb::api::{ModelVariant, ServiceSpec};
use fluidlb::control::{OtherReplicas, Prediction, Question, predict};
use fluidlb::sim::{
    Arrivals, Call, Change, Client, Dependency, LocalityChoice, Mesh, PodChoice, Service, Split,
    Step, Time, World,
};

use crate::support::{View, asked, truth};

const SECONDS: f64 = 200.0;

/// A frontend in `eu/a` that takes these steps, before a backend in two zones at 30% utilisation.
fn world(steps: impl IntoIterator<Item = Step>) -> World {
    let frontend = Service::new("frontend", 4.0).pods("eu/a", 1).endpoint("/", steps);
    let backend = Service::new("backend", 2.0)
        .pods("eu/a", 1)
        .pods("eu/b", 1)
        .endpoint("/", [Step::work(0.03, 0.6)]);
    let mut world = World::new(
        ["eu/a", "eu/b"],
        [frontend, backend],
        [Client::new("frontend", Arrivals::Poisson(40.0))],
    );
    world.network.across = 0.02;
    world
}

fn plain() -> World {
    world([Step::work(0.004, 0.3), Step::call("backend"), Step::work(0.002, 0.3)])
}

fn split(near: u32) -> [Split; 1] {
    let to = [("eu/a".into(), near), ("eu/b".into(), 100 - near)].into();
    [Split { service: "backend".into(), caller: None, from: "eu/a".into(), to }]
}

fn mesh(world: &World, near: u32, changes: &[Change], seed: u64) -> Mesh {
    let mut mesh = Mesh::new(world, seed).unwrap();
    mesh.set_weights(&split(near)).unwrap();
    changes.iter().for_each(|change| mesh.apply(change).unwrap());
    mesh
}

fn view(world: &World) -> View {
    View::of(world, &split(50), mesh(world, 50, &[], 1), SECONDS)
}

/// Half as much load again, and 75% of it in one zone, which is then two thirds busy.
fn hotter() -> Question {
    Question { load: Some(1.5), weights: asked(&split(75)), ..Question::default() }
}

fn hotter_truth(world: &World, changes: &[Change]) -> (f64, f64) {
    truth(mesh(&world.untraced(), 75, &[changes, &[Change::Load(1.5)]].concat(), 2), 20.0 * SECONDS)
}

/// The tolerances are those that real Envoy's recordings are held to.
#[track_caller]
fn assert_close(prediction: &Prediction, (p95, mean): (f64, f64)) {
    let objective = &prediction.objectives[0];
    let errors = (objective.predicted_seconds / p95 - 1.0, objective.mean_seconds / mean - 1.0);
    assert!(errors.0.abs() < 0.12 && errors.1.abs() < 0.06, "p95 and mean are off by {errors:?}");
}

#[track_caller]
fn assert_predicts(world: &World) {
    assert_close(&predict(&view(world).snapshot(), &hotter()).unwrap(), hotter_truth(world, &[]));
}

#[test]
fn random_and_round_robin_dispatch_are_told_apart() {
    let predicted = [LocalityChoice::Random, LocalityChoice::RoundRobin].map(|locality| {
        let mut world = plain();
        world.dispatch.locality = locality;
        let question = Question { load: Some(2.5), ..Question::default() };
        let prediction = predict(&view(&world).snapshot(), &question).unwrap();
        assert_close(
            &prediction,
            truth(mesh(&world.untraced(), 50, &[Change::Load(2.5)], 2), 20.0 * SECONDS),
        );
        prediction.objectives[0].predicted_seconds
    });
    assert!(predicted[1] < 0.85 * predicted[0], "{predicted:?}");
}

#[test]
fn least_request_among_a_zones_pods() {
    let mut world = plain();
    world.services[1].cores = 1.0;
    world.services[1].pods.values_mut().for_each(|pods| *pods = 2);
    world.dispatch.pod = PodChoice::LeastRequest;
    assert_predicts(&world);
}

#[test]
fn bursty_arrivals() {
    let mut world = plain();
    world.clients[0].arrivals = Arrivals::Bursty { rate: 40.0, variation: 1.5 };
    assert_predicts(&world);
}

#[test]
fn closed_clients_slow_down_with_the_service() {
    let mut world = plain();
    world.clients[0].arrivals = Arrivals::Closed { users: 20, think: 0.45 };
    let prediction =
        predict(&view(&world).snapshot(), &Question { load: Some(6.0), ..hotter() }).unwrap();
    // An open stream of six times the rate would overload it nearly threefold.
    assert!(prediction.bottleneck.unwrap().utilisation < 1.1);
    world.clients[0].arrivals = Arrivals::Closed { users: 30, think: 0.45 };
    let truth = truth(mesh(&world.untraced(), 75, &[], 2), 20.0 * SECONDS);
    world.clients[0].arrivals = Arrivals::Closed { users: 20, think: 0.45 };
    assert_close(&predict(&view(&world).snapshot(), &hotter()).unwrap(), truth);
}

#[test]
fn parallel_calls_beside_a_database_without_spans() {
    let mut world =
        world([Step::work(0.004, 0.3), Step::Parallel(vec![Call::to("backend"), Call::to("db")])]);
    world
        .dependencies
        .push(Dependency { name: "db".into(), latency: Time { mean: 0.05, variation: Some(0.5) } });
    assert_predicts(&world);
}

#[test]
fn a_call_that_does_not_wait_loads_its_callee_but_not_its_caller() {
    let world = world([
        Step::work(0.004, 0.3),
        Step::Call(Call { wait: false, ..Call::to("backend") }),
        Step::work(0.002, 0.3),
    ]);
    let prediction = predict(&view(&world).snapshot(), &hotter()).unwrap();
    assert_close(&prediction, hotter_truth(&world, &[]));
    let busiest = prediction.bottleneck.unwrap();
    assert!((busiest.utilisation - 60.0 * 0.75 * 0.03 / 2.0).abs() < 0.03, "{busiest:?}");
}

#[test]
fn calls_that_only_some_requests_make() {
    assert_predicts(&world([
        Step::work(0.004, 0.3),
        Step::Call(Call { times: 3, probability: 0.3, ..Call::to("backend") }),
    ]));
}

#[test]
fn lost_spans_and_skewed_clocks() {
    let mut world = plain();
    (world.tracing.dropped, world.tracing.skew) = (0.03, 0.05);
    assert_predicts(&world);
}

#[test]
fn failed_attempts_that_the_sidecar_retries() {
    let mut world = plain();
    world.dispatch.retries = 2;
    let errors = ["eu/a", "eu/b"].map(|zone| Change::Errors {
        service: "backend".into(),
        locality: zone.into(),
        share: 0.1,
    });
    let view = View::of(&world, &split(50), mesh(&world, 50, &errors, 1), SECONDS);
    assert_close(&predict(&view.snapshot(), &hotter()).unwrap(), hotter_truth(&world, &errors));
}

#[test]
fn a_first_come_pool_holds_its_workers_through_calls() {
    let mut world = plain();
    world.services[0].workers = Some(5);
    world.services[0].cores = 8.0;
    let mut view = view(&world);
    view.policy.services =
        vec![ServiceSpec { name: "frontend".into(), workers: Some(5), cores: None }];
    let question = Question { load: Some(1.5), ..Question::default() };
    let prediction = predict(&view.snapshot(), &question).unwrap();
    assert_close(
        &prediction,
        truth(mesh(&world.untraced(), 50, &[Change::Load(1.5)], 2), 20.0 * SECONDS),
    );
    assert_eq!(prediction.bottleneck.unwrap().service, "frontend");
}

#[test]
fn cores_are_found_from_the_data_where_requests_queue() {
    for cores in [1.0, 2.0, 4.0, 8.0] {
        let mut world = plain();
        world.services[1].cores = cores;
        let mut view = View::of(
            &world,
            &split(50),
            mesh(&world, 50, &[Change::Load(cores)], 1),
            SECONDS / cores,
        );
        view.pods.clear();
        let prediction = predict(&view.snapshot(), &Question::default()).unwrap();
        let found =
            prediction.pools.iter().find(|pool| pool.predicted.service == "backend").unwrap();
        assert!((found.predicted.cores / cores - 1.0).abs() <= 0.25, "{cores}: {found:?}");
    }
}

#[test]
fn a_zone_with_larger_pods_is_given_its_own_cores() {
    // The simulator's pods of a service are alike, so each zone's calls come from a mesh of its own.
    let zone = |near, cores, seed| {
        let mut world = plain();
        world.services[1].cores = cores;
        let mesh = mesh(&world, near, &[Change::Load(cores / 2.0)], seed);
        View::of(&world, &split(20), mesh, SECONDS / 2.0)
    };
    let mut view = zone(100, 2.0, 1);
    view.window.absorb(&zone(0, 8.0, 2).window);
    view.window.assemble();
    view.pods.clear();
    let prediction = predict(&view.snapshot(), &Question::default()).unwrap();
    let backends = prediction.pools.iter().filter(|pool| pool.predicted.service == "backend");
    assert_eq!(backends.map(|pool| pool.predicted.cores).collect::<Vec<_>>(), [2.0, 8.0]);
}

#[test]
fn without_queueing_the_cores_are_only_a_bound_and_it_says_so() {
    let mut world = plain();
    world.services[1].cores = 32.0;
    let mut view = view(&world);
    view.pods.clear();
    let warnings = predict(&view.snapshot(), &Question { load: Some(4.0), ..hotter() })
        .unwrap()
        .warnings
        .join("\n");
    assert!(warnings.contains("only a lower bound on the cores of backend"), "{warnings}");
}

#[test]
fn pods_added_and_a_site_drained() {
    let world = plain();
    let replicas = vec![OtherReplicas {
        service: "backend".into(),
        pods: vec![("eu/a".into(), 2), ("eu/b".into(), 0)],
    }];
    let prediction = predict(&view(&world).snapshot(), &Question { replicas, ..hotter() }).unwrap();
    let pods = |zone: &str, count| Change::Pods {
        service: "backend".into(),
        locality: zone.into(),
        count,
    };
    assert_close(&prediction, hotter_truth(&world, &[pods("eu/a", 2), pods("eu/b", 0)]));
}

#[test]
fn a_site_that_the_window_does_not_show_is_like_the_others() {
    let world = plain();
    let absent = [Change::Pods { service: "backend".into(), locality: "eu/b".into(), count: 0 }];
    let view = View::of(&world, &split(50), mesh(&world, 50, &absent, 1), SECONDS);
    let replicas =
        vec![OtherReplicas { service: "backend".into(), pods: vec![("eu/b".into(), 1)] }];
    let question = Question { replicas, round_trips: vec![("eu/b".into(), 0.02)], ..hotter() };
    assert_close(&predict(&view.snapshot(), &question).unwrap(), hotter_truth(&world, &[]));
}

#[test]
fn the_thesis_gives_back_its_own_window_but_promises_too_much_under_more_load() {
    let world = plain();
    let mut view = view(&world);
    view.policy.model = ModelVariant::Thesis;
    let own = predict(&view.snapshot(), &Question::default()).unwrap();
    assert_close(
        &own,
        (own.objectives[0].observed_seconds, own.objectives[0].observed_mean_seconds),
    );
    let promised = predict(&view.snapshot(), &hotter()).unwrap().objectives[0].predicted_seconds;
    assert!(promised < 0.88 * hotter_truth(&world, &[]).0);
}
