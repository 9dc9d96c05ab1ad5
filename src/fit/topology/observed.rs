//! The traffic with its pools and call graph: what every estimate is taken from.

use std::ops::Range;

use super::graph::Graph;
use super::sidecar;
use super::sites::Pools;
use crate::fit::history::History;
use crate::fit::setup::Setup;
use crate::fit::traces::coverage::Coverage;
use crate::fit::traces::traffic::{Leg, Traffic, Visit};
use crate::stats::moments::Moments;

/// Seconds in `nanoseconds`.
pub(crate) fn seconds(nanoseconds: u64) -> f64 {
    nanoseconds as f64 * 1e-9
}

pub(crate) struct Observed<'a> {
    pub traffic: &'a Traffic<'a>,
    pub coverage: &'a Coverage,
    pub setup: &'a Setup,
    pub pools: Pools,
    pub graph: Graph<'a>,
    /// The pools of each family.
    pub families: Vec<Vec<usize>>,
    /// The visits to each pool, in order of their start.
    pub visits_at: Vec<Vec<usize>>,
    /// What a sidecar adds to a visit.
    overhead_ns: u64,
    /// Each visit's duration less that, and less the time in which it waited for any call, in seconds.
    pub own: Vec<f64>,
    /// Its mean over each endpoint's typical visits.
    pub usual_own: Vec<f64>,
    /// Whether each visit shows what serving a request takes. One that failed does not, or a site
    /// that fails fast would look fast.
    pub typical: Vec<bool>,
    /// The first node of each endpoint, and one past the last.
    first_nodes: Vec<usize>,
    /// Each pool's position in its family.
    pub seats: Vec<usize>,
}

impl<'a> Observed<'a> {
    pub fn new(
        traffic: &'a Traffic<'a>,
        coverage: &'a Coverage,
        setup: &'a Setup,
        history: &mut History,
    ) -> Self {
        let pools = Pools::new(traffic, coverage, setup, history);
        let graph = Graph::new(traffic, setup);
        let (mut families, mut seats) = (vec![Vec::new(); setup.families.len()], Vec::new());
        for (position, pool) in pools.facts.iter().enumerate() {
            let family = &mut families[setup.families[pool.service]];
            seats.push(family.len());
            family.push(position);
        }
        let mut first_nodes = vec![0];
        for (position, endpoint) in graph.endpoints.iter().enumerate() {
            first_nodes.push(first_nodes[position] + families[endpoint.family].len());
        }

        let mut starts = vec![Vec::new(); pools.facts.len()];
        let mut ever_succeeds = vec![false; graph.endpoints.len()];
        for (position, visit) in traffic.visits.iter().enumerate() {
            starts[pools.of_visit(traffic, position)].push((visit.start_ns, position));
            ever_succeeds[graph.of_visit[position]] |= !visit.failed;
        }
        let in_order = |mut starts: Vec<(u64, usize)>| {
            starts.sort_unstable();
            starts.into_iter().map(|(_, visit)| visit).collect()
        };
        let visits_at = starts.into_iter().map(in_order).collect();
        let typical = (traffic.visits.iter().zip(&graph.of_visit))
            .map(|(visit, &endpoint)| !visit.failed || !ever_succeeds[endpoint])
            .collect();

        let overhead_ns = sidecar::overhead_ns(traffic, &pools);
        let (own, usual_own) = Default::default();
        let mut observed = Self {
            traffic,
            coverage,
            setup,
            pools,
            graph,
            families,
            visits_at,
            overhead_ns,
            own,
            usual_own,
            typical,
            first_nodes,
            seats,
        };
        let own = |visit| {
            observed.own_periods(visit).map(|period| seconds(period.end - period.start)).sum()
        };
        observed.own = (0..traffic.visits.len()).map(own).collect();
        let mut usual = vec![Moments::default(); observed.graph.endpoints.len()];
        for visit in (0..traffic.visits.len()).filter(|&visit| observed.typical[visit]) {
            usual[observed.graph.of_visit[visit]].add(observed.own[visit]);
        }
        observed.usual_own = usual.iter().map(Moments::mean).collect();
        observed
    }

    pub fn pool_of(&self, visit: usize) -> usize {
        self.pools.of_visit(self.traffic, visit)
    }

    /// Every endpoint has a node at every pool of its family, whether or not it was seen there.
    pub fn nodes_of(&self, endpoint: usize) -> Range<usize> {
        self.first_nodes[endpoint]..self.first_nodes[endpoint + 1]
    }

    pub fn node_count(&self) -> usize {
        self.first_nodes[self.graph.endpoints.len()]
    }

    pub fn pools_of(&self, endpoint: usize) -> &[usize] {
        &self.families[self.graph.endpoints[endpoint].family]
    }

    pub fn duration(&self, visit: usize) -> f64 {
        let visit = &self.traffic.visits[visit];
        seconds(visit.end_ns - visit.start_ns)
    }

    /// The calls that a visit waited for, each with its position in the traffic.
    pub fn waited(&self, visit: usize) -> impl Iterator<Item = (usize, &Leg<'a>)> {
        let legs = self.traffic.visits[visit].legs.clone();
        legs.filter(|&leg| self.graph.waits[leg]).map(|leg| (leg, &self.traffic.legs[leg]))
    }

    /// The sidecar's part of a visit, which is never taken for more than a quarter of its first stretch.
    pub fn overhead_ns(&self, visit: usize) -> u64 {
        let Visit { start_ns, end_ns, .. } = self.traffic.visits[visit];
        let first_call = self.waited(visit).next().map_or(u64::MAX, |(_, leg)| leg.period.start);
        self.overhead_ns.min(first_call.min(end_ns).saturating_sub(start_ns) / 4)
    }

    /// The stretches of a visit in which it waited for no call.
    pub fn own_periods(&self, visit: usize) -> impl Iterator<Item = Range<u64>> {
        let Visit { start_ns, end_ns: end, .. } = self.traffic.visits[visit];
        let waits =
            self.waited(visit).map(|(_, leg)| leg.period.clone()).chain(std::iter::once(end..end));
        let free_before = move |busy_until: &mut u64, wait: Range<u64>| {
            let free = *busy_until..wait.start.min(end);
            *busy_until = (*busy_until).max(wait.end);
            Some(free)
        };
        waits
            .scan(start_ns + self.overhead_ns(visit), free_before)
            .filter(|period| !period.is_empty())
    }

    /// What memory calls an endpoint at a pool.
    pub fn node_name(&self, endpoint: usize, pool: usize) -> String {
        format!("{} {}", self.pools.facts[pool].site, self.endpoint_name(endpoint))
    }

    pub fn endpoint_name(&self, endpoint: usize) -> String {
        let endpoint = &self.graph.endpoints[endpoint];
        let relay = if endpoint.is_relay { ">" } else { "" };
        let copy = if endpoint.is_copy { "=" } else { "" };
        let depth = endpoint.depth.map_or(String::new(), |depth| format!("#{depth}"));
        let stream = if endpoint.is_stream { "~" } else { "" };
        format!("{copy}{relay}{stream}{} {}{depth}", endpoint.operation, endpoint.path)
            .trim()
            .to_owned()
    }
}
