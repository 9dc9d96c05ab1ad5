//! Waits, shared resources, quotas, sizes and limits, against formulas.

use approx::assert_relative_eq;
use itertools::Itertools;

use super::*;
use crate::telemetry::{Kind, Mark};

fn quirky(world: &World, quirks: &str) -> Mesh {
    under(world, conditions(quirks, "[]"))
}

/// A service of one core that only waits for `database`, for an exponential time.
fn waiting(mean: f64, arrivals: Arrivals) -> World {
    let mut world = world([service("api", 1.0, [Step::call("database")]).pods(THERE, 1)], arrivals);
    let latency = Time { mean, variation: None };
    world.dependencies.push(Dependency { name: "database".into(), latency });
    world
}

fn failed_share(truth: &Truth) -> f64 {
    let api = &truth.endpoints[0];
    api.failures as f64 / (api.failures as f64 + api.latencies.len() as f64)
}

#[test]
fn an_unseen_wait_takes_time_and_neither_a_core_nor_a_span() {
    let world = waiting(0.04, Arrivals::Poisson(200.0));
    let (window, truth) = quirky(&world, "[unseen: {dependency: database}]").window(100.0);
    assert!(window.records.iter().all(|record| record.kind == Kind::Server));
    assert_relative_eq!(mean(&truth, "api"), 0.04, max_relative = 0.02);
    assert_eq!(truth.pools[0].busy_cores, 0.0);
}

#[test]
fn a_shared_dependency_is_one_erlang_c_queue_for_all_pods() {
    let world = waiting(0.1, Arrivals::Poisson(28.0)).untraced();
    let truth = quirky(&world, "[shared: {dependency: database, servers: 4}]").window(4000.0).1;
    assert_relative_eq!(mean(&truth, "api"), 0.1 * (1.0 + 0.4287 / 1.2), max_relative = 0.03);
}

#[test]
fn streams_stay_open_and_are_no_latency() {
    let world = waiting(50.0, Arrivals::Closed { users: 100, think: 0.001 });
    let quirks = "[unseen: {dependency: database}, stream: {service: api, path: /}]";
    let (window, truth) = quirky(&world, quirks).window(1000.0);
    assert_relative_eq!(window.records.len() as f64, 2000.0, max_relative = 0.07);
    assert!(window.records.iter().all(|record| record.is(Mark::Stream)));
    assert!(truth.latency("api", None).is_empty());
}

#[test]
fn a_quota_runs_at_full_speed_and_then_stalls_until_the_period_ends() {
    let latency = |work| {
        let lone_user = Arrivals::Closed { users: 1, think: 10.0 };
        let world = world([service("api", 0.25, [Step::work(work, 0.0)])], lone_user);
        let truth = quirky(&world, "[quota: {service: api, threads: 4}]").window(1e5).1;
        mean(&truth, "api")
    };
    assert_relative_eq!(latency(0.010), 0.010, max_relative = 0.01);
    // 60 ms that start u before a period ends. With u over 25 ms they end 110 ms after it. With u
    // from 10 to 25 ms, 135 ms - u after it; and with less, 210 ms - u after it.
    let expected = 0.75 * (0.0625 + 0.110) + 0.15 * 0.135 + 0.10 * 0.210;
    assert_relative_eq!(latency(0.060), expected, max_relative = 0.01);
}

#[test]
fn a_saturated_quota_gives_exactly_its_cores() {
    let crowd = Arrivals::Closed { users: 20, think: 0.001 };
    let world = world([service("api", 1.5, [Step::exponential(0.01)])], crowd);
    let mut mesh = quirky(&world.untraced(), "[quota: {service: api, threads: 8}]");
    let truth = mesh.window(200.0).1;
    assert_relative_eq!(truth.pools[0].busy_cores, 1.5, max_relative = 1e-3);
    assert_relative_eq!(mesh.pod_states()[0].cpu_seconds, 300.0, max_relative = 1e-3);
    assert_relative_eq!(truth.pools[0].requests as f64, 30_000.0, max_relative = 0.02);
}

#[test]
fn pods_of_two_sizes_are_two_queues() {
    let api = service("api", 1.0, [Step::exponential(0.01)]).pods(HERE, 2);
    let world = world([api], Arrivals::Poisson(100.0)).untraced();
    let mut mesh = quirky(&world, "[sizes: {service: api, cores: [1, 2]}]");
    assert_eq!(mesh.pods().iter().map(|pod| pod.cores).collect_vec(), [1.0, 2.0]);
    let truth = mesh.window(1000.0).1;
    let (one_core, two_cores) = (0.01 / (1.0 - 0.5), 0.01 / (1.0 - 0.25 * 0.25));
    assert_relative_eq!(mean(&truth, "api"), (one_core + two_cores) / 2.0, max_relative = 0.03);
    assert_eq!(truth.pools[0].cores, 1.5);
}

#[test]
fn only_a_new_pod_is_cold_and_only_for_a_while() {
    let world = world([service("api", 8.0, [Step::work(0.01, 0.0)])], Arrivals::Poisson(10.0));
    let mut mesh = quirky(&world, "[cold: {service: api, factor: 3, lasts: 60s}]");
    assert_relative_eq!(mean(&mesh.window(10.0).1, "api"), 0.01, max_relative = 0.01);
    for count in [0, 1] {
        mesh.apply(&Change::Pods { service: "api".into(), locality: HERE.into(), count }).unwrap();
    }
    assert_relative_eq!(mean(&mesh.window(60.0).1, "api"), 0.03, max_relative = 0.01);
    assert_relative_eq!(mean(&mesh.window(60.0).1, "api"), 0.01, max_relative = 0.01);
    let since = mesh.pod_states().iter().map(|pod| pod.ready_since_ns).collect_vec();
    assert_eq!(since[1], tracer::clock_ns(10.0));
    assert!(since[0] < tracer::clock_ns(-3600.0));
}

#[test]
fn a_limit_on_concurrency_sheds_erlang_bs_share() {
    let api = service("api", 8.0, [Step::work(0.02, 0.5)]).pods(HERE, 2);
    let world = world([api], Arrivals::Poisson(100.0));
    let shed = |per| {
        let quirks = format!("[shedding: {{service: api, concurrency: 2, per: {per}}}]");
        let (window, truth) = quirky(&world, &quirks).window(400.0);
        assert!(window.records.iter().all(|record| !record.failed));
        let refused = window.records.iter().filter(|record| record.is(Mark::Refused));
        assert_eq!(refused.count() as u64, truth.endpoints[0].failures);
        failed_share(&truth)
    };
    // Two servers offered 1, and offered 2.
    assert_relative_eq!(shed("Pod"), 0.2, max_relative = 0.04);
    assert_relative_eq!(shed("Locality"), 0.4, max_relative = 0.03);
}

#[test]
fn a_limit_on_the_rate_lets_that_rate_through_where_it_applies() {
    let world = waiting(0.001, Arrivals::Poisson(200.0)).untraced();
    let quirks = "[shedding: {service: api, locality: eu/b, rate: 40}]";
    let truth = quirky(&world, quirks).window(200.0).1;
    let served = |at| truth.pool("api", at).map(|pool| pool.requests - pool.failures).unwrap();
    assert_relative_eq!(served(HERE) as f64, 100.0 * 200.0, max_relative = 0.03);
    assert_relative_eq!(served(THERE) as f64, 40.0 * 200.0, max_relative = 0.01);
}

#[test]
fn a_forbidden_caller_is_refused_and_no_other() {
    let mut world = waiting(0.001, Arrivals::Poisson(300.0));
    let scanner = Client::new("api", Arrivals::Poisson(100.0));
    world.clients.push(Client { name: "scanner".into(), ..scanner });
    let truth = quirky(&world, "[forbidden: {service: api, caller: scanner}]").window(100.0).1;
    assert_relative_eq!(failed_share(&truth), 0.25, max_relative = 0.04);
    let quirks = "[forbidden: {service: backend, caller: frontend}]";
    assert_eq!(failed_share(&quirky(&two_sites(), quirks).window(5.0).1), 1.0);
}
