//! Time that is not work.

use super::*;
use crate::control::decide::decide;
use crate::sim::Call;
use crate::telemetry::Mark;

const UNSEEN: &str = "[unseen: {dependency: store}]";
const SHARED: &str = "[unseen: {dependency: store}, shared: {dependency: store, servers: 4}]";

/// 3 ms of work and 40 ms of waiting, on one core that is 15% busy.
fn io_bound() -> Shop {
    Shop::new(100.0, 1.0, [Step::work(0.003, 0.6), Step::call("store")], UNSEEN)
        .with("store", 0.04, 0.6)
}

/// 4 ms of work, and 20 ms in a store whose four servers are 60% busy.
fn database(quirks: &str) -> Shop {
    Shop::new(120.0, 4.0, [Step::work(0.004, 0.6), Step::call("store")], quirks)
        .with("store", 0.02, 0.8)
}

#[test]
fn a_wait_without_a_span_fills_no_core() {
    let shop = io_bound();
    let answer = shop.view(1.0, 50).ask(1.2, &split(90));
    shop.assert_true(&answer, 1.2, 90);
    assert_says(&answer.rests_on, "backend works for");
}

#[test]
fn steering_counts_more_work_than_there_is_but_far_less_than_all() {
    let (outcome, _) = decide(&io_bound().view(1.0, 50).snapshot(), &Memory::default());
    let backend = outcome.pools.iter().find(|pool| pool.service == "backend").unwrap();
    assert!((0.15..0.65).contains(&backend.utilisation), "{backend:?}");
}

#[test]
fn half_work_and_half_waiting_are_told_apart() {
    let steps = [Step::work(0.02, 0.6), Step::call("store")];
    let shop = Shop::new(100.0, 2.0, steps, UNSEEN).with("store", 0.02, 0.6);
    let answer = shop.view(1.0, 50).ask(1.0, &split(75));
    assert!((near(&answer).utilisation - 0.75).abs() < 0.1, "{answer:#?}");
    shop.assert_true(&answer, 1.0, 75);
}

#[test]
fn a_shared_wait_grows_with_the_load_and_not_with_the_split() {
    for quirks in [SHARED, "[shared: {dependency: store, servers: 4}]"] {
        let (shop, view) = (database(quirks), database(quirks).view(1.0, 50));
        shop.assert_true(&view.ask(1.0, &split(95)), 1.0, 95);
        let answer = view.ask(1.25, &[]);
        shop.assert_true(&answer, 1.25, 50);
        assert!(answer.bottleneck.unwrap().service.starts_with("backend (shared wait"));
    }
}

#[test]
fn no_pods_are_advised_for_a_shared_wait_and_it_is_named() {
    let mut view = database(SHARED).view(1.5, 50);
    view.policy.objectives[0].latency = "80ms".parse().unwrap();
    let advice = crate::advice::replicas::advice::advise(
        &view.snapshot(),
        &Default::default(),
        &mut Default::default(),
    )
    .unwrap();
    assert!(advice.pools.iter().all(|pool| pool.advised == pool.current), "{advice:#?}");
    assert_says(&[advice.summary], "shared wait");
    assert_says(&[decide(&view.snapshot(), &Memory::default()).0.reason], "shared wait");
}

#[test]
fn a_thin_sample_learns_of_a_wait_from_an_earlier_window() {
    let mut shop = io_bound();
    shop.world.tracing.sampling = 0.01;
    let window = |load: f64| View::of(&mut shop.mesh(load, 50, 1), &split(50), 5.0 * SECONDS);
    let (mut memory, view) = (Memory::default(), window(1.0));
    window(0.4).ask_with(1.0, &[], &mut memory);
    let (alone, informed) = (view.ask(1.5, &[]), view.ask_with(1.5, &[], &mut memory));
    assert!(informed.objectives[0].high_seconds < alone.objectives[0].high_seconds);
    assert!(near(&informed).utilisation < 0.8, "{informed:#?}");
}

#[test]
fn many_questions_about_a_window_count_it_once() {
    let (view, mut memory) = (io_bound().view(0.2, 50), Memory::default());
    view.ask_with(1.0, &[], &mut memory);
    let once = memory.clone();
    view.ask_with(2.0, &[], &mut memory);
    assert!(memory == once && once != Memory::default());
}

/// A backend that is 20% busy, and holds some 60 streams of a minute each in `eu/b`.
fn streaming() -> Shop {
    let quirks = "[unseen: {dependency: store}, stream: {service: backend, path: /live}, stream: {service: frontend, path: /live}]";
    let mut shop = Shop::new(40.0, 1.0, [Step::work(0.01, 0.6)], quirks).with("store", 60.0, 0.1);
    let onward = Step::Call(Call { path: Some("/live".into()), ..Call::to("backend") });
    for (service, step) in shop.world.services.iter_mut().zip([onward, Step::call("store")]) {
        *service = service.clone().endpoint("/live", [step]);
        service.endpoints[1].response_bytes = 1_000_000;
    }
    let client = Client::new("frontend", Arrivals::Poisson(3.0));
    shop.world.clients.push(Client { name: "live".into(), path: Some("/live".into()), ..client });
    shop
}

#[test]
fn streams_count_for_their_bytes_alone_whether_marked_or_not() {
    let shop = streaming();
    let mut mesh = shop.mesh(1.0, 50, 1);
    mesh.window(SECONDS);
    let mut view = View::of(&mut mesh, &split(50), SECONDS);
    for _ in 0..2 {
        let answer = view.ask(1.0, &[]);
        shop.assert_true(&answer, 1.0, 50);
        assert!((near(&answer).utilisation - 0.2).abs() < 0.02, "{answer:#?}");
        // 1.5 streams a second cross a zone, with a megabyte each.
        assert!((answer.cost_per_hour / 5.4 - 1.0).abs() < 0.2, "{}", answer.cost_per_hour);
        assert_says(&answer.warnings, "streams");
        view.window.records.iter_mut().for_each(|record| record.set(Mark::Stream, false));
    }
}

#[test]
fn a_slow_call_that_few_requests_make_keeps_its_tail_among_quick_ones() {
    let sometimes = |name: &str, probability| Step::Call(Call { probability, ..Call::to(name) });
    let quick = ["a", "b", "c", "d", "e"];
    let steps =
        quick.map(|name| sometimes(name, 0.5)).into_iter().chain([sometimes("search", 0.15)]);
    let shop = Shop::new(40.0, 4.0, steps, "[]").with("search", 0.085, 0.4);
    let shop = quick.into_iter().fold(shop, |shop, name| shop.with(name, 0.004, 0.4));
    let answer = shop.view(1.0, 50).ask(1.0, &[]);
    shop.assert_true(&answer, 1.0, 50);
    assert!(!answer.warnings.concat().contains("cannot give back"), "{answer:#?}");
}

#[test]
fn a_model_that_cannot_give_back_its_window_says_so() {
    // A tenth of the requests make four slow calls, and the rest four quick ones to the same path.
    let mut shop = Shop::new(36.0, 16.0, [Step::work(0.002, 0.2)], "[]");
    let calls =
        |path: &str| Step::Call(Call { path: Some(path.into()), times: 4, ..Call::to("backend") });
    let [frontend, backend] = &mut shop.world.services[..] else { unreachable!() };
    frontend.endpoints[0].steps = vec![calls("/")];
    *frontend = frontend.clone().endpoint("/slow", [calls("/slow")]);
    *backend = backend.clone().endpoint("/slow", [Step::work(0.05, 0.2)]);
    let client = Client::new("frontend", Arrivals::Poisson(4.0));
    shop.world.clients.push(Client { name: "slow".into(), path: Some("/slow".into()), ..client });
    let mut view = shop.view(1.0, 50);
    let path = view.window.records[0].path;
    view.window.records.iter_mut().for_each(|record| record.path = path);
    assert_says(&view.ask(1.0, &[]).warnings, "cannot give back");
    assert_says(&decide(&view.snapshot(), &Memory::default()).0.warnings, "cannot give back");
}

#[test]
fn cpu_use_tells_the_work_that_a_thin_sample_cannot() {
    let mut shop = io_bound();
    shop.world.tracing.sampling = 0.05;
    let mut view = shop.view(1.0, 50);
    let backends = view.pods.iter().filter(|pod| pod.service == "backend");
    view.window.cpu_use = backends.map(|pod| (pod.name.clone(), 0.15)).collect();
    let answer = view.ask(2.0, &split(90));
    assert!((near(&answer).utilisation - 0.54).abs() < 0.05, "{answer:#?}");
    shop.assert_true(&answer, 2.0, 90);
    assert_says(&answer.rests_on, "by its CPU use");
}

#[test]
fn the_ends_of_a_short_window_are_not_taken_for_contention() {
    // Requests take a twelfth of the window, so those that it cuts off are many.
    let shop = Shop::new(400.0, 16.0, [Step::work(0.002, 0.6), Step::call("store")], UNSEEN)
        .with("store", 0.7, 0.6);
    for seed in 1..=4 {
        let answer = View::of(&mut shop.mesh(1.0, 50, seed), &split(50), 8.0).ask(0.5, &[]);
        let report = &answer.objectives[0].report;
        let change = report.predicted_seconds / report.observed_seconds;
        assert!((0.92..1.05).contains(&change), "{answer:#?}");
    }
}

#[test]
fn a_steady_crowd_of_many_times_the_cores_is_waiting() {
    let shop = Shop::new(800.0, 16.0, [Step::work(0.02, 0.6), Step::call("store")], UNSEEN)
        .with("store", 0.12, 0.9);
    let answer = View::of(&mut shop.mesh(1.0, 50, 1), &split(50), 6.0).ask(1.15, &[]);
    let report = &answer.objectives[0].report;
    assert!(report.predicted_seconds < 1.15 * report.observed_seconds, "{answer:#?}");
}
