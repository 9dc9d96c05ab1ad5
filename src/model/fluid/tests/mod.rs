mod fitting;
mod gradients;
mod response;
mod simulated;
mod simulator;
mod stationary;

use rand::{RngExt, SeedableRng};
use rand_distr::Exp1;
use rand_pcg::Pcg64;

use super::*;
use crate::model::Real;

fn shared(servers: f64, smoothing: Smoothing) -> Queue {
    Queue::Shared { servers, smoothing }
}

fn demand(mean: f64, scv: f64) -> PhaseType {
    PhaseType::from_moments(mean, scv, 20).unwrap()
}

fn draw(demand: &PhaseType, rng: &mut Pcg64) -> f64 {
    let mut total = 0.0;
    for phase in demand.phases() {
        total += rng.sample::<f64, _>(Exp1) / phase.rate;
        if !rng.random_bool(phase.onward) {
            break;
        }
    }
    total
}

/// One queue with one class of unit exponential demand.
fn single(queue: Queue, arrival_rate: f64) -> Network<f64> {
    let mut network = Network::default();
    let queue = network.add_queue(queue);
    let class = network.add_class(queue, demand(1.0, 1.0));
    network.add_arrivals(class, arrival_rate);
    network
}

/// The thesis's example 2.
fn closed_cycle(clients: f64, smoothing: [Smoothing; 2]) -> Network<f64> {
    let mut network = Network::default();
    let stops = [
        (Queue::Delay, demand(5.0, 1.0)),
        (shared(4.0, smoothing[0]), demand(0.5, 0.5)),
        (shared(8.0, smoothing[1]), demand(1.0, 10.0)),
    ];
    for (queue, demand) in stops {
        let queue = network.add_queue(queue);
        let class = network.add_class(queue, demand);
        network.add_route(class, (class + 1) % 3, 1.0);
    }
    network.add_clients(0, clients);
    network
}

/// Classes in each chain of a random network.
const CHAIN: usize = 5;

/// An open chain and up to three closed ones, with loops, over four shared queues and a delay. The
/// knobs scale the arrivals and tilt the routes. The first class of each chain is in the delay.
fn random_network<R: Real>(seed: u64, knobs: [R; 3]) -> Network<R> {
    let mut rng = Pcg64::seed_from_u64(seed);
    let mut network = Network::default();
    network.add_queue(Queue::Delay);
    for _ in 0..4 {
        let constant = Smoothing::Constant(rng.random_range(0.8..8.0));
        let smoothing = if rng.random() { constant } else { Smoothing::FollowsLoad };
        network.add_queue(shared(f64::from(rng.random_range(2..12)) / 2.0, smoothing));
    }
    for chain in 0..=seed as usize % 4 {
        let first = chain * CHAIN;
        for step in 0..CHAIN {
            let queue = if step == 0 { 0 } else { rng.random_range(0..5) };
            let demand = demand(rng.random_range(0.2..1.0), rng.random_range(0.2..3.0));
            let class = network.add_class(queue, demand);
            let detour = (knobs[1 + step % 2] * rng.random_range(0.1..0.4)).tanh();
            network.add_route(class, first + rng.random_range(0..CHAIN), detour);
            if chain > 0 || step + 1 < CHAIN {
                network.add_route(class, first + (step + 1) % CHAIN, R::one() - detour);
            }
        }
        match chain {
            0 => network.add_arrivals(first, knobs[0] * rng.random_range(0.05..0.15)),
            _ => network.add_clients(first, rng.random_range(1.0..8.0)),
        }
    }
    network
}
