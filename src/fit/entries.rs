//! Requests from outside: open streams, and closed groups of clients told by their addresses.

use foldhash::HashMap;

use super::estimate::Moments;
use super::observed::Observed;
use crate::model::application::{Arrivals, Entry};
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
}

pub(super) fn entries(observed: &Observed) -> (Vec<Entry>, Vec<EntryFacts>) {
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
        facts.push(EntryFacts { name, service, requests, failures });
    }
    (entries, facts)
}

/// The clients and their time of thought, if none sends a request before its last is answered.
/// Little's law gives the mean of the thesis's 4.10, and holds for sampled traces too.
pub(super) fn closed_clients(observed: &Observed, visits: &[usize]) -> Option<Arrivals> {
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
