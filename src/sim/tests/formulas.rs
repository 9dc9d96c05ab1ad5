//! Each run has about 100,000 requests, which puts the standard error of a mean near 1%.

use approx::assert_relative_eq;

use super::*;

#[test]
fn shared_cores_give_erlang_cs_mean_whatever_the_distribution_of_work() {
    // Four cores offered 2.8: Erlang's C is 0.4287, and the mean wait C / (4 - 2.8) demands.
    for work in [Step::exponential(0.1), Step::work(0.1, 0.5), Step::work(0.1, 0.0)] {
        let truth = truth(&world([service("api", 4.0, [work])], Arrivals::Poisson(28.0)), 4000.0);
        let response = 0.1 * (1.0 + 0.4287 / 1.2);
        assert_relative_eq!(mean(&truth, "api"), response, max_relative = 0.03);
        assert_relative_eq!(truth.pools[0].in_flight, 28.0 * response, max_relative = 0.03);
        assert_relative_eq!(truth.pools[0].busy_cores, 2.8, max_relative = 0.015);
    }
}

#[test]
fn one_worker_waits_as_pollaczek_and_khinchine_say_and_is_held_through_calls() {
    let steps = [Step::work(0.004, 0.0), Step::call("database")];
    let api = Service { workers: Some(1), ..service("api", 8.0, steps) };
    let mut world = world([api], Arrivals::Poisson(60.0));
    let latency = Time { mean: 0.006, variation: None };
    world.dependencies.push(Dependency { name: "database".into(), latency });
    let second_moment = 0.010 * 0.010 + 0.006 * 0.006;
    let wait = 60.0 * second_moment / (2.0 * (1.0 - 0.6));
    let truth = truth(&world, 2000.0);
    assert_relative_eq!(mean(&truth, "api"), 0.010 + wait, max_relative = 0.03);
    assert_relative_eq!(truth.pools[0].in_flight, 60.0 * (0.004 + wait), max_relative = 0.04);
}

#[test]
fn closed_clients_at_a_pool_of_workers_match_the_machine_repair_model() {
    let api = Service { workers: Some(10), ..service("api", 10.0, [Step::exponential(1.0)]) };
    let truth = truth(&world([api], Arrivals::Closed { users: 100, think: 10.0 }), 12_000.0);
    assert_relative_eq!(mean(&truth, "api"), 1.3125, max_relative = 0.03);
}

#[test]
fn bursty_arrivals_match_the_root_of_the_gi_m_1_equation() {
    let api = service("api", 1.0, [Step::exponential(0.01)]);
    let truth = truth(&world([api], Arrivals::Bursty { rate: 30.0, variation: 2.0 }), 4000.0);
    // The root of s = A*(mu (1 - s)), with A* the transform of the gamma gaps.
    let root = (0..200).fold(0.5, |s: f64, _| (1.0 + 4.0 * (1.0 - s) / 0.3).powf(-0.25));
    assert_relative_eq!(mean(&truth, "api"), 0.01 / (1.0 - root), max_relative = 0.04);
}

#[test]
fn round_robin_between_two_sites_gives_each_erlang_arrivals() {
    let mut world = two_sites().untraced();
    world.services[1].cores = 1.0;
    let mut response = |choice| {
        world.dispatch.locality = choice;
        mean(&started(&world, &[split(50, 50)]).window(1000.0).1, "backend")
    };
    assert_relative_eq!(response(LocalityChoice::Random), 0.01 / 0.5, max_relative = 0.03);
    // E2/M/1 at half load has the root (3 - sqrt 5) / 2.
    let root = (3.0 - 5.0_f64.sqrt()) / 2.0;
    assert_relative_eq!(
        response(LocalityChoice::RoundRobin),
        0.01 / (1.0 - root),
        max_relative = 0.03
    );
}

#[test]
fn least_request_among_many_pods_matches_the_supermarket_model() {
    let mut world = two_sites();
    world.services[1] = service("backend", 1.0, [Step::exponential(0.7)]).pods(HERE, 100);
    world.dispatch.pod = PodChoice::LeastRequest;
    // Mitzenmacher's limit for two choices.
    let demands: f64 = (1..8).map(|i| 0.7_f64.powi((1 << i) - 2)).sum();
    assert_relative_eq!(
        mean(&truth(&world, 1000.0), "backend"),
        0.7 * demands,
        max_relative = 0.03
    );
}

#[test]
fn calls_add_in_turn_take_the_slowest_in_parallel_and_cost_nothing_unawaited() {
    let thrice = Call { times: 3, ..Call::to("backend") };
    let cases = [
        (Step::Call(thrice.clone()), 3.0),
        (Step::Parallel(vec![thrice.clone()]), 1.0 + 1.0 / 2.0 + 1.0 / 3.0),
        (Step::Call(Call { probability: 0.5, ..thrice.clone() }), 1.5),
        (Step::Call(Call { wait: false, ..thrice }), 0.0),
    ];
    for (step, demands) in cases {
        let backend = service("backend", 1000.0, [Step::exponential(0.01)]);
        let world = world([service("frontend", 1.0, [step]), backend], Arrivals::Poisson(100.0));
        let truth = truth(&world, 200.0);
        assert_relative_eq!(mean(&truth, "frontend"), 0.01 * demands, max_relative = 0.02);
        let offered = started(&world, &[]).offered()[1].rate;
        assert_relative_eq!(truth.pools[1].requests as f64, offered * 200.0, max_relative = 0.02);
    }
}

#[test]
fn a_first_come_server_has_exponential_response_times() {
    let api = Service { workers: Some(1), ..service("api", 1.0, [Step::exponential(0.01)]) };
    let truth = truth(&world([api], Arrivals::Poisson(40.0)), 2500.0);
    let p95 = truth.latency("api", None).percentile(95.0).unwrap();
    assert_relative_eq!(p95, 20.0_f64.ln() / 60.0, max_relative = 0.03);
}
