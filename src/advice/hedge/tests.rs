use approx::{assert_abs_diff_eq, assert_relative_eq};

use super::*;
use crate::sim::dispatch::cloning as sim;
use crate::sim::dispatch::cloning::{Cloning, Copies, Dispatch};

/// The thesis's task sizes have a mean of 1/4.7, and the Dolly slowdowns of 4.691.
const DOLLY_MEAN: f64 = 4.691 / 4.7;
const PARETO: sim::Demand = sim::Demand::Pareto { scale: 1.1 / 2.1, shape: 2.1 };

fn service(shape: Shape, servers: u32, rate_per_server: f64) -> Service {
    let mean = if shape == Shape::Dolly { DOLLY_MEAN } else { 1.0 };
    Service::new(Demand::named(shape, mean).unwrap(), servers, rate_per_server * mean).unwrap()
}

fn simulator(service: &Service, demand: sim::Demand, copies: Copies<'static>) -> Cloning<'static> {
    Cloning {
        servers: service.servers as usize,
        arrival_rate: service.utilisation * f64::from(service.servers) / service.demand.mean(),
        demand,
        dispatch: Dispatch::ShortestQueue,
        copies,
        arrival_delay: 0.0,
        cancellation_delay: 0.0,
    }
}

#[test]
fn cloning_to_all_has_its_reference_values() {
    for (load, copies, response) in
        [(0.1, 10, 0.301), (0.3, 6, 0.569), (0.5, 4, 1.351), (0.6, 1, 2.488)]
    {
        let factors = service(Shape::Dolly, 13, load).cloning(Delays::default());
        let stable = factors.iter().filter_map(|cloned| Some((cloned.to_all?, cloned.copies)));
        let best = stable.min_by(|a, b| a.0.total_cmp(&b.0)).unwrap();
        assert_eq!(best.1, copies);
        assert_abs_diff_eq!(best.0, response, epsilon = 5e-4);
    }
}

#[test]
fn a_late_copy_of_an_exponential_demand_saves_time_and_adds_no_work() {
    let copied = Demand::named(Shape::Exponential, 1.0).unwrap().copied(&[0.7]);
    let sent = f64::exp(-0.7);
    assert_relative_eq!(copied.service, 1.0 - sent / 2.0, max_relative = 1e-3);
    assert_relative_eq!(copied.work, 1.0, max_relative = 1e-3);
    assert_relative_eq!(copied.copies, sent, max_relative = 1e-2);
}

#[test]
fn measured_demands_give_the_least_of_two_draws() {
    let samples: Vec<f64> = (0..10_000).map(|i| if i % 10 == 0 { 11.0 } else { 1.0 }).collect();
    let copied = Demand::measured(&samples).unwrap().copied(&[0.0]);
    assert_relative_eq!(copied.service, 1.1, max_relative = 1e-3);
    assert!(Demand::measured(&[1.0; 5]).is_err() && Demand::measured(&[0.0; 500]).is_err());
}

#[test]
fn clusters_behave_as_simulated_under_both_dispatches() {
    let service = service(Shape::Dolly, 12, 0.3);
    let factors = service.cloning(Delays::default());
    for copies in [1, 3, 6] {
        let cloned = factors[copies - 1];
        let shortest = simulator(&service, sim::Demand::Dolly, Copies::Cluster(copies));
        let random = Cloning { dispatch: Dispatch::Random, ..shortest }.simulate(60_000, 1);
        assert_relative_eq!(cloned.to_all.unwrap(), random.response, max_relative = 0.03);
        assert_relative_eq!(cloned.utilisation, random.utilisation, max_relative = 0.02);
        let shortest = shortest.simulate(60_000, 1).response;
        assert_relative_eq!(cloned.shortest_queue.unwrap(), shortest, max_relative = 0.05);
    }
}

#[test]
fn shortest_queue_dispatch_is_within_its_stated_error_when_busy() {
    for (servers, utilisation) in [(2, 0.7), (10, 0.8), (30, 0.9)] {
        let service = service(Shape::Exponential, servers, utilisation);
        let simulated = simulator(&service, sim::Demand::Exponential, Copies::Cluster(1));
        let simulated = simulated.simulate(150_000, 1).response;
        assert_relative_eq!(
            service.speculation(&[]).response.unwrap(),
            simulated,
            max_relative = 0.05
        );
    }
}

#[test]
fn delays_cost_something_but_no_more_than_their_bound() {
    let service = service(Shape::Weibull(0.5), 3, 0.6);
    for (arrival, cancellation) in [(0.1, 0.0), (0.0, 0.05), (0.05, 0.05)] {
        let cloned = service.cloning(Delays { arrival, cancellation })[2];
        let prompt = simulator(&service, sim::Demand::Weibull, Copies::Cluster(3));
        let late = Cloning { arrival_delay: arrival, cancellation_delay: cancellation, ..prompt };
        let simulated = late.simulate(40_000, 1).response;
        assert!(
            (cloned.to_all.unwrap()..cloned.bound.unwrap()).contains(&simulated),
            "{simulated}"
        );
    }
}

#[test]
fn speculation_behaves_as_simulated() {
    let service = service(Shape::Pareto(2.1), 10, 0.4);
    for triggers in [&[1.5][..], &[0.7, 1.0]] {
        let modelled = service.speculation(triggers);
        let simulated =
            simulator(&service, PARETO, Copies::Speculative(triggers)).simulate(50_000, 1);
        assert_relative_eq!(modelled.load_factor * 0.4, simulated.utilisation, max_relative = 0.02);
        assert_relative_eq!(modelled.response.unwrap(), simulated.response, max_relative = 0.05);
    }
}

#[test]
fn an_early_copy_pays_below_its_break_even_load_and_not_above() {
    let break_even = service(Shape::Pareto(2.1), 10, 0.1).break_even(&[0.3]).unwrap();
    for (offset, pays) in [(-0.1, true), (0.1, false)] {
        let service = service(Shape::Pareto(2.1), 10, break_even + offset);
        let [hedged, plain] = [&[0.3][..], &[]].map(|triggers| {
            simulator(&service, PARETO, Copies::Speculative(triggers)).simulate(30_000, 1).response
        });
        assert_eq!(hedged < plain, pays, "{hedged} against {plain}");
    }
}

#[test]
fn constant_demands_are_never_worth_a_copy() {
    assert_eq!(service(Shape::Constant, 10, 0.1).best_trigger(), None);
}
