use approx::{assert_abs_diff_eq, assert_relative_eq};
use nalgebra::{DMatrix, DVector};
use statrs::distribution::{ContinuousCDF, Gamma};

use super::*;

/// 3.48 as printed, with a dense matrix exponential, for the open chain of a random network.
fn survival_by_matrix_exponential(point: &Stationary<f64>, time: f64) -> f64 {
    let classes = &point.network.classes[..CHAIN];
    let first = |class: usize| classes[..class].iter().map(|c| c.demand.phases().len()).sum();
    let size: usize = first(CHAIN);
    let mut generator = DMatrix::zeros(size, size);
    for (id, class) in classes.iter().enumerate() {
        for (phase, row) in class.demand.phases().iter().zip(first(id)..) {
            let rate = phase.rate / point.queues[class.queue].slowdown;
            generator[(row, row)] -= rate;
            generator[(row, (row + 1) % size)] += rate * phase.onward;
            for &(to, share) in &class.routes {
                generator[(row, first(to))] += rate * (1.0 - phase.onward) * share;
            }
        }
    }
    ((generator * time).exp() * DVector::repeat(size, 1.0))[0]
}

/// Delays in a row, each with the given demand.
fn series(demands: impl IntoIterator<Item = PhaseType>) -> (Network<f64>, Vec<ClassId>) {
    let mut network = Network::default();
    let queue = network.add_queue(Queue::Delay);
    let classes: Vec<_> = demands.into_iter().map(|d| network.add_class(queue, d)).collect();
    network.add_arrivals(0, 1.0);
    classes.windows(2).for_each(|pair| network.add_route(pair[0], pair[1], 1.0));
    (network, classes)
}

#[test]
fn the_m_m_1_queue_gets_an_exponential_response() {
    let network = single(shared(1.0, Smoothing::Constant(1.0)), 0.6);
    let response = network.stationary(Overload::Report).unwrap().response_time(&[0]).unwrap();
    for quantile in [0.001, 0.5, 0.95, 0.9999] {
        let exact = -2.5 * f64::ln(1.0 - quantile);
        assert_relative_eq!(response.percentile(quantile), exact, max_relative = 2e-5);
    }
}

#[test]
fn inverting_the_transform_agrees_with_the_matrix_exponential() {
    for seed in 0..8 {
        let network = random_network(seed, [1.0; 3]);
        let point = network.stationary(Overload::Report).unwrap();
        let response = point.response_time(&[0, 1, 2, 3, 4]).unwrap();
        for time in [0.1, 1.0, 4.0].map(|means| means * response.mean()) {
            let exact = survival_by_matrix_exponential(&point, time);
            assert_abs_diff_eq!(response.survival(time), exact, epsilon = 2e-8);
        }
    }
}

#[test]
fn the_mean_over_part_of_a_closed_chain_obeys_littles_law() {
    let network = closed_cycle(50.0, [Smoothing::FollowsLoad; 2]);
    let point = network.stationary(Overload::Report).unwrap();
    let [_, second, third] = point.queues[..] else { panic!() };
    let little = (second.population + third.population) / second.throughput;
    assert_relative_eq!(point.response_time(&[1, 2]).unwrap().mean(), little, max_relative = 1e-12);
    assert_eq!(point.response_time(&[0, 1, 2]).unwrap_err(), Error::NeverEntered);
}

#[test]
fn requests_can_be_told_apart_by_where_they_enter() {
    let (mut network, classes) = series([demand(1.0, 1.0), demand(2.0, 1.0)]);
    network.add_arrivals(1, 3.0);
    let point = network.stationary(Overload::Report).unwrap();
    assert_relative_eq!(point.response_time(&classes).unwrap().mean(), 2.25);
    assert_relative_eq!(point.response_time_from(&[0], &classes).unwrap().mean(), 3.0);
}

#[test]
fn two_thousand_phases_in_a_row_give_the_erlang_percentile() {
    let (network, classes) = series(vec![demand(1.0, 0.05); 100]);
    let response = network.stationary(Overload::Report).unwrap().response_time(&classes).unwrap();
    let erlang = Gamma::new(2000.0, 20.0).unwrap();
    assert_abs_diff_eq!(erlang.cdf(response.percentile(0.95)), 0.95, epsilon = 1e-8);
}

#[test]
fn rates_a_million_times_apart_cost_no_accuracy() {
    let (network, classes) = series([demand(1e-6, 1.0), demand(1.0, 1.0)]);
    let response = network.stationary(Overload::Report).unwrap().response_time(&classes).unwrap();
    let exact = -f64::ln(0.01 * (1.0 - 1e-6));
    assert_relative_eq!(response.percentile(0.99), exact, max_relative = 1e-9);
}
