use approx::assert_relative_eq;
use num_dual::DualSVec64;

use super::*;

fn knobs_with_derivatives(values: [f64; 3]) -> [DualSVec64<3>; 3] {
    [0, 1, 2].map(|lane| DualSVec64::from_re(values[lane]).derivative(lane))
}

/// Compares each output's gradient with central differences, to 1e-6 of its length.
fn assert_gradients(at: [f64; 3], duals: &[DualSVec64<3>], plain: impl Fn([f64; 3]) -> Vec<f64>) {
    const STEP: f64 = 1e-4;
    for knob in 0..3 {
        let moved = |by: f64| plain([0, 1, 2].map(|i| at[i] + if i == knob { by } else { 0.0 }));
        for ((dual, up), down) in duals.iter().zip(moved(STEP)).zip(moved(-STEP)) {
            let gradient = dual.eps.0.unwrap();
            let difference = (up - down) / (2.0 * STEP);
            assert_relative_eq!(gradient[knob], difference, epsilon = 1e-6 * gradient.norm());
        }
    }
}

fn stationary_outputs<R: Real>(seed: u64, knobs: [R; 3], overload: Overload) -> Vec<R> {
    let network = random_network(seed, knobs);
    let point = network.stationary(overload).unwrap();
    let cost = point.queues.iter().zip(1..).map(|(q, price)| q.population * f64::from(price)).sum();
    let served: Vec<_> = (0..network.classes.len()).filter(|class| class % CHAIN != 0).collect();
    let response = point.response_time(&served).unwrap();
    vec![cost, response.mean(), response.percentile(0.95), response.percentile(0.5)]
}

#[test]
fn stationary_costs_and_percentiles_have_the_gradients_of_central_differences() {
    for seed in 0..24 {
        let at = [1.0; 3];
        let duals = stationary_outputs(seed, knobs_with_derivatives(at), Overload::Report);
        assert_gradients(at, &duals, |knobs| stationary_outputs(seed, knobs, Overload::Report));
    }
}

#[test]
fn overloaded_networks_have_them_too() {
    for seed in 0..8 {
        let at = [100.0, 1.0, 1.0];
        assert!(random_network(seed, at).stationary(Overload::Report).is_err());
        let duals = stationary_outputs(seed, knobs_with_derivatives(at), Overload::Continue);
        assert_gradients(at, &duals, |knobs| stationary_outputs(seed, knobs, Overload::Continue));
    }
}

#[test]
fn a_finite_horizon_cost_has_them_too() {
    fn cost<R: Real>(seed: u64, knobs: [R; 3]) -> Vec<R> {
        let before = random_network(seed, [0.5; 3]);
        let start = before.stationary(Overload::Report).unwrap().state();
        let start: Vec<R> = start.into_iter().map(R::from).collect();
        let end = random_network(seed, knobs).transient(&start, 3.0, 1).unwrap().pop().unwrap();
        vec![end.request_seconds[1..].iter().copied().sum(), end.populations[0]]
    }
    for seed in 0..4 {
        let at = [1.0; 3];
        assert_gradients(at, &cost(seed, knobs_with_derivatives(at)), |knobs| cost(seed, knobs));
    }
}
