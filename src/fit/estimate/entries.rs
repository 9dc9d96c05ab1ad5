//! Requests from outside: open streams, and closed groups of clients told by their addresses.

use foldhash::HashMap;

use crate::fit::topology::observed::Observed;
use crate::fit::traces::coverage::part_at;
use crate::model::application::{Arrivals, Entry};
use crate::stats::moments::Moments;
use crate::telemetry::Name;

/// Each closed group adds an unknown to the stationary point; further ones are taken as open.
const MAX_CLOSED: usize = 6;
/// Clients are closed if their own requests would overlap this often by chance…
const EXPECTED_OVERLAPS: f64 = 8.0;
/// …and do so at most this share of that.
const CLOSED_OVERLAP_SHARE: f64 = 0.1;
/// Clients that come back less often than this are passers-by, not a population.
const REQUESTS_A_CLIENT: f64 = 4.0;

/// What a window shows of one entry.
#[derive(Debug, Clone)]
pub struct EntryFacts {
    /// Its service and endpoint, as memory calls them.
    pub name: String,
    /// The service's position in the roster.
    pub service: usize,
    /// The requests reported.
    pub requests: f64,
    /// Those that failed.
    pub failures: f64,
    /// The variance of the window's count over its mean: 1 for Poisson arrivals.
    pub dispersion: f64,
}

pub(crate) fn entries(observed: &Observed) -> (Vec<Entry>, Vec<EntryFacts>) {
    let mut by_endpoint = vec![Vec::new(); observed.graph.endpoints.len()];
    for &visit in observed.visits_at.iter().flatten().filter(|&&visit| observed.graph.enters[visit])
    {
        by_endpoint[observed.graph.of_visit[visit]].push(visit);
    }
    let (mut entries, mut facts, mut closed) = (Vec::new(), Vec::new(), 0);
    for (endpoint, visits) in
        by_endpoint.iter().enumerate().filter(|(_, visits)| !visits.is_empty())
    {
        let requests = visits.len() as f64;
        let mut nodes: Vec<(usize, f64)> =
            observed.nodes_of(endpoint).map(|node| (node, 0.0)).collect();
        visits
            .iter()
            .for_each(|&visit| nodes[observed.seats[observed.pool_of(visit)]].1 += 1.0 / requests);
        nodes.retain(|&(_, share)| share > 0.0);
        let clients = (closed < MAX_CLOSED).then(|| closed_clients(observed, visits)).flatten();
        closed += usize::from(clients.is_some());
        let arrivals = clients.unwrap_or(Arrivals::Open { rate: observed.coverage.rate(requests) });
        entries.push(Entry { arrivals, nodes });

        let service = observed.graph.endpoints[endpoint].family;
        let name = format!(
            "{} {}",
            observed.traffic.roster.services[service],
            observed.endpoint_name(endpoint)
        );
        let failures =
            visits.iter().filter(|&&visit| observed.traffic.visits[visit].failed).count() as f64;
        let progress =
            |&visit: &usize| observed.coverage.progress(observed.traffic.visits[visit].start_ns);
        let dispersion = dispersion(visits.iter().map(progress));
        facts.push(EntryFacts { name, service, requests, failures, dispersion });
    }
    (entries, facts)
}

/// Taken from the differences between neighbouring stretches of the window, which a trend hardly
/// affects (von Neumann).
fn dispersion(progress: impl Iterator<Item = f64>) -> f64 {
    const STRETCHES: usize = 12;
    let mut counts = [0.0f64; STRETCHES];
    for progress in progress {
        counts[part_at(progress, STRETCHES)] += 1.0;
    }
    let steps: Moments = counts.windows(2).map(|pair| (pair[1] - pair[0]).powi(2) / 2.0).collect();
    steps.mean() / counts.into_iter().collect::<Moments>().mean()
}

/// The clients and their time of thought, if none sends a request before its last is answered.
/// Little's law gives the mean of the thesis's 4.10, and holds for sampled traces too.
pub(crate) fn closed_clients(observed: &Observed, visits: &[usize]) -> Option<Arrivals> {
    let mut by_client = HashMap::<Name, Vec<(u64, u64)>>::default();
    for &visit in visits {
        let record = observed.traffic.visits[visit].record;
        if record.peer.is_none() {
            return None;
        }
        by_client.entry(record.peer).or_default().push((record.start_ns, record.end_ns()));
    }
    let responses: Moments = visits.iter().map(|&visit| observed.duration(visit)).collect();
    let (mut overlaps, mut pairs) = (0, 0);
    for requests in by_client.values_mut() {
        requests.sort_unstable();
        overlaps += requests.windows(2).filter(|pair| pair[1].0 < pair[0].1).count();
        pairs += requests.len() * (requests.len() - 1);
    }
    let by_chance =
        (pairs as f64 * responses.mean() / observed.coverage.seconds).min(responses.count);
    let clients = by_client.len() as f64;
    let think = clients / observed.coverage.rate(responses.count) - responses.mean();
    let is_closed = by_chance >= EXPECTED_OVERLAPS
        && overlaps as f64 <= CLOSED_OVERLAP_SHARE * by_chance
        && responses.count >= REQUESTS_A_CLIENT * clients;
    is_closed.then_some(Arrivals::Closed { clients, think: think.max(0.0) })
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn batches_disperse_the_count_by_their_size_and_a_trend_does_not() {
        let mut random = rand_pcg::Pcg32::seed_from_u64(1);
        let mut mean = |batch: usize, warp: fn(f64) -> f64| {
            let window =
                |_| dispersion((0..1_000).flat_map(|_| vec![warp(random.random()); batch]));
            (0..400).map(window).collect::<Moments>().mean()
        };
        approx::assert_relative_eq!(mean(1, |at| at), 1.0, max_relative = 0.1);
        approx::assert_relative_eq!(mean(5, |at| at), 5.0, max_relative = 0.1);
        // The rate rises by half over the window.
        let rising = mean(1, |at| (4.0 + 5.0 * at).sqrt() - 2.0);
        approx::assert_relative_eq!(rising, 1.0, max_relative = 0.15);
    }
}
