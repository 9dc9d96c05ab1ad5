use approx::{assert_abs_diff_eq, assert_relative_eq};

use super::*;

fn populations(network: &Network<f64>, overload: Overload) -> Vec<f64> {
    network.stationary(overload).unwrap().queues.iter().map(|queue| queue.population).collect()
}

fn fault(network: &Network<f64>) -> ClassFault {
    match network.stationary(Overload::Report) {
        Err(Error::Class { fault, .. }) => fault,
        other => panic!("expected a faulty class, got {other:?}"),
    }
}

#[test]
fn one_server_with_eta_one_is_the_m_m_1_queue() {
    for rho in [0.0, 0.05, 0.5, 0.9, 0.999] {
        let network = single(shared(1.0, Smoothing::Constant(1.0)), rho);
        let population = populations(&network, Overload::Report)[0];
        assert_relative_eq!(population, rho / (1.0 - rho), max_relative = 1e-10);
    }
}

#[test]
fn smoothing_that_follows_load_is_the_birth_death_chain_for_any_servers() {
    for (servers, load) in [(0.5, 0.3), (1.0, 0.9), (2.5, 2.0), (4.0, 3.6), (64.0, 50.0)] {
        let (mut weight, mut total, mut requests) = (1.0, 1.0, 0.0);
        for n in (1..2000).map(f64::from) {
            weight *= load / n.min(servers);
            total += weight;
            requests += n * weight;
        }
        let network = single(shared(servers, Smoothing::FollowsLoad), load);
        let population = populations(&network, Overload::Report)[0];
        assert_relative_eq!(population, requests / total, max_relative = 1e-10);
    }
}

#[test]
fn the_closed_cycle_has_its_reference_values() {
    let network = closed_cycle(50.0, [2.24, 3.5].map(Smoothing::Constant));
    let point = network.stationary(Overload::Report).unwrap();
    for (queue, expected) in point.queues.iter().zip([34.714, 6.207, 9.079]) {
        assert_abs_diff_eq!(queue.population, expected, epsilon = 5e-4);
        assert_abs_diff_eq!(queue.throughput, 6.9428, epsilon = 5e-5);
    }
}

#[test]
fn many_clients_fill_the_bottleneck_and_no_more() {
    let sharp = Smoothing::Constant(60.0);
    for smoothing in [Smoothing::None, sharp, Smoothing::Constant(2.0), Smoothing::FollowsLoad] {
        let network = closed_cycle(1e6, [smoothing; 2]);
        let point = network.stationary(Overload::Report).unwrap();
        assert_relative_eq!(point.queues[0].throughput, 8.0, max_relative = 1e-5);
        let present: f64 = point.queues.iter().map(|queue| queue.population).sum();
        assert_relative_eq!(present, 1e6, max_relative = 1e-6);
    }
}

#[test]
fn chains_that_saturate_sharp_queues_keep_their_clients() {
    for seed in 0..200 {
        let mut network = random_network(seed, [1.0; 3]);
        for queue in &mut network.queues {
            if let Queue::Shared { smoothing, .. } = queue {
                *smoothing =
                    [Smoothing::None, Smoothing::Constant(30.0), *smoothing][seed as usize % 3];
            }
        }
        network.classes.iter_mut().for_each(|class| class.clients *= 100.0);
        let point = network.stationary(Overload::Report).unwrap();
        assert!(point.queues.iter().all(|queue| queue.utilisation < 1.0 + 1e-6), "seed {seed}");
        for (chain, classes) in point.classes.chunks(CHAIN).enumerate().skip(1) {
            let present: f64 = classes.iter().map(|class| class.population).sum();
            assert_relative_eq!(
                present,
                network.classes[chain * CHAIN].clients,
                max_relative = 1e-6
            );
        }
    }
}

#[test]
fn the_ode_ends_at_the_stationary_point() {
    let cycles = [Smoothing::None, Smoothing::Constant(3.0)].map(|s| closed_cycle(50.0, [s; 2]));
    let mut saturated = closed_cycle(80.0, [Smoothing::None; 2]);
    saturated.queues[1] = shared(3.0, Smoothing::None);
    let random = (0..8).map(|seed| random_network(seed, [1.0; 3]));
    for network in cycles.into_iter().chain([saturated]).chain(random) {
        let end = network.transient(&network.initial_state(), 600.0, 1).unwrap().pop().unwrap();
        let point = network.stationary(Overload::Report).unwrap();
        for (integrated, solved) in end.state.iter().zip(point.state()) {
            assert_abs_diff_eq!(*integrated, solved, epsilon = 1e-5);
        }
    }
}

#[test]
fn a_delay_fills_exponentially() {
    let network = single(Queue::Delay, 3.0);
    let moments = network.transient(&[0.0], 2.1, 7).unwrap();
    assert_eq!(moments.len(), 8);
    for Moment { time, populations, request_seconds, .. } in moments {
        let filled = 1.0 - (-time).exp();
        assert_abs_diff_eq!(populations[0], 3.0 * filled, epsilon = 1e-7);
        assert_abs_diff_eq!(request_seconds[0], 3.0 * (time - filled), epsilon = 1e-7);
    }
}

#[test]
fn overload_is_reported_with_its_size() {
    let network = single(shared(2.0, Smoothing::FollowsLoad), 3.0);
    let error = network.stationary(Overload::Report).unwrap_err();
    assert_eq!(error, Error::Queue { queue: 0, fault: QueueFault::Overloaded(1.5) });
}

#[test]
fn continued_populations_keep_rising_and_are_untouched_below_the_knee() {
    for smoothing in [Smoothing::None, Smoothing::Constant(2.0), Smoothing::FollowsLoad] {
        let at = |rho: f64, overload| {
            populations(&single(shared(4.0, smoothing), 4.0 * rho), overload)[0]
        };
        assert_eq!(at(0.97, Overload::Continue), at(0.97, Overload::Report));
        let rising = [0.97, 0.98, 0.99, 1.0, 1.5, 100.0].map(|rho| at(rho, Overload::Continue));
        assert!(rising.is_sorted() && rising[5].is_finite(), "{rising:?}");
        let [before, knee, after] = [-1e-8, 0.0, 1e-8].map(|h| at(0.98 + h, Overload::Continue));
        assert_relative_eq!(after - knee, knee - before, max_relative = 1e-3);
    }
}

#[test]
fn bisection_recovers_eta_from_population_and_utilisation() {
    for eta in [0.5, 1.0, 2.24, 10.0] {
        let population =
            populations(&single(shared(4.0, Smoothing::Constant(eta)), 3.0), Overload::Report)[0];
        let Smoothing::Constant(fitted) = Smoothing::fit(4.0, population, 0.75) else { panic!() };
        assert_relative_eq!(fitted, eta, max_relative = 1e-9);
    }
}

#[test]
fn chains_that_are_neither_open_nor_closed_are_refused() {
    let cycle = || closed_cycle(50.0, [Smoothing::None; 2]);
    let (mut leaking, mut fed, mut branching) = (cycle(), cycle(), cycle());
    leaking.classes[1].routes[0].1 = 0.9;
    fed.add_arrivals(1, 1.0);
    branching.add_route(0, 2, 0.5);
    assert_eq!(fault(&leaking), ClassFault::Leaks);
    assert_eq!(fault(&fed), ClassFault::Fed);
    assert_eq!(fault(&branching), ClassFault::Routes);
    assert_eq!(fault(&closed_cycle(0.0, [Smoothing::None; 2])), ClassFault::Trapped);
    assert_eq!(fault(&single(Queue::Delay, f64::NAN)), ClassFault::Amount);
}
