//! The shipped examples against simulation. `--nocapture` shows the figures in docs/networks.md.

use approx::assert_relative_eq;
use itertools::Itertools;

use super::simulator::{Visit, cores, simulate};
use super::*;

const SINGLE_QUEUE: &str = include_str!("../../../../examples/networks/single-queue.yaml");
const CLOSED_CYCLE: &str = include_str!("../../../../examples/networks/closed-cycle.yaml");
const TWO_TIER: &str = include_str!("../../../../examples/networks/two-tier.yaml");

fn network(file: &str, smoothing: Option<Smoothing>) -> Network<f64> {
    crate::yaml::from_str::<NetworkFile>(file).unwrap().build(smoothing).unwrap().network
}

/// The mean population of each queue at each of `times`, over repeated simulations.
fn mean_populations(network: &Network<f64>, times: &[f64], runs: u32) -> Vec<Vec<f64>> {
    let mut means = vec![vec![0.0; network.queues.len()]; times.len()];
    for seed in 0..runs {
        for Visit { class, start, end } in simulate(network, times[times.len() - 1], seed.into()) {
            let during = times.partition_point(|&t| t < start)..times.partition_point(|&t| t < end);
            for mean in &mut means[during] {
                mean[network.classes[class].queue] += f64::from(runs).recip();
            }
        }
    }
    means
}

#[test]
fn transients_follow_the_mean_of_repeated_simulations() {
    // The model is approximate, and of a population near 10 the mean of 400 runs is itself
    // uncertain by about 0.25.
    for (name, file, horizon, runs, allowed) in [
        ("single queue", SINGLE_QUEUE, 80.0, 2000, 0.3),
        ("closed cycle", CLOSED_CYCLE, 30.0, 400, 1.0),
        ("two tiers", TWO_TIER, 200.0, 400, 1.0),
    ] {
        let times = (0..=20).map(|step| horizon * f64::from(step) / 20.0).collect_vec();
        let simulated = mean_populations(&network(file, None), &times, runs).concat();
        let [smoothed, plain] = [None, Some(Smoothing::None)].map(|smoothing| {
            let network = network(file, smoothing);
            let moments = network.transient(&network.initial_state(), horizon, 20).unwrap();
            let modelled = moments.into_iter().flat_map(|moment| moment.populations);
            modelled.zip(&simulated).map(|(a, b)| (a - b).abs()).fold(0.0, f64::max)
        });
        println!("{name}: off by at most {smoothed:.2} requests, {plain:.2} unsmoothed");
        assert!(smoothed < allowed && smoothed < plain, "{name}");
    }
}

#[test]
fn the_simulator_has_the_closed_cycles_product_form_populations() {
    let visits = simulate(&network(CLOSED_CYCLE, None), 20_000.0, 1);
    for (class, exact) in [(1, 6.290), (2, 9.070)] {
        let population = stays(&visits, class).iter().sum::<f64>() / 20_000.0;
        assert_relative_eq!(population, exact, max_relative = 0.03);
    }
}

fn stays(visits: &[Visit], class: ClassId) -> Vec<f64> {
    visits.iter().filter(|visit| visit.class == class).map(|v| v.end - v.start).collect()
}

/// The mean of `min(population, servers)` over servers.
fn utilisation(visits: &[&Visit], servers: f64, duration: f64) -> f64 {
    let changes = visits.iter().flat_map(|visit| [(visit.start, 1.0), (visit.end, -1.0)]);
    let (mut present, mut busy) = (0.0, 0.0);
    for (change, next) in changes.sorted_by(|a, b| a.0.total_cmp(&b.0)).tuple_windows() {
        present += change.1;
        busy += f64::min(present, servers) * (next.0 - change.0);
    }
    busy / (servers * duration)
}

/// The network with each η fitted to these visits (3.35).
fn refitted(mut network: Network<f64>, visits: &[Visit], duration: f64) -> Network<f64> {
    for (id, queue) in network.queues.iter_mut().enumerate().filter(|(_, q)| **q != Queue::Delay) {
        let visits = visits.iter().filter(|v| network.classes[v.class].queue == id).collect_vec();
        let population = visits.iter().map(|visit| visit.end - visit.start).sum::<f64>() / duration;
        let servers = cores(*queue);
        let smoothing =
            Smoothing::fit(servers, population, utilisation(&visits, servers, duration));
        println!("queue {id}: {smoothing:.2?}");
        *queue = shared(servers, smoothing);
    }
    network
}

#[test]
fn smoothing_cuts_the_two_tier_errors_as_in_table_3_2() {
    const DURATION: f64 = 500_000.0;
    let plain = network(TWO_TIER, Some(Smoothing::None));
    let visits = simulate(&plain, DURATION, 1);
    let measure = |class| {
        let mut stays = stays(&visits, class);
        let (population, rank) = (stays.iter().sum::<f64>() / DURATION, stays.len() * 95 / 100);
        [population, *stays.select_nth_unstable_by(rank, f64::total_cmp).1]
    };
    let measured = (0..plain.classes.len()).map(measure).collect_vec();
    let mean_errors = |network: &Network<f64>| {
        let point = network.stationary(Overload::Report).unwrap();
        let p95 = |class| point.response_time(&[class]).unwrap().percentile(0.95);
        [0, 1].map(|kind| {
            let modelled = |class: usize| [point.classes[class].population, p95(class)][kind];
            let errors =
                measured.iter().enumerate().map(|(c, m)| (modelled(c) / m[kind] - 1.0).abs());
            errors.sum::<f64>() / measured.len() as f64
        })
    };
    let smoothed = mean_errors(&refitted(plain.clone(), &visits, DURATION));
    let following = mean_errors(&network(TWO_TIER, Some(Smoothing::FollowsLoad)));
    let unsmoothed = mean_errors(&plain);
    println!(
        "population, p95: {unsmoothed:.3?} plain, {smoothed:.3?} fitted, {following:.3?} load"
    );
    // The thesis does not print its random draw of the replicas' speeds, and ours is another.
    for (ours, printed) in unsmoothed.into_iter().zip([0.23, 0.25]) {
        assert_relative_eq!(ours, printed, max_relative = 0.3);
    }
    for (ours, printed) in smoothed.into_iter().zip([0.02, 0.07]) {
        assert!(ours < 1.3 * printed, "{ours}");
    }
}
