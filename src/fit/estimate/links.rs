//! Where each pool's calls went, and how long the way took.

use std::collections::BTreeMap;
use std::ops::Range;

use foldhash::HashMap;
use itertools::Itertools;

use crate::fit::history::History;
use crate::fit::topology::graph::Callee;
use crate::fit::topology::observed::Observed;
use crate::fit::topology::sightings::{Overall, Seen, SeenBranch, Sightings};
use crate::model::application::{Branch, Empirical};
use crate::stats::moments::Moments;

/// A branch with fewer calls than this takes its delay from all calls between its two localities.
const OWN_DELAY_CALLS: usize = 20;
const DELAY_DRIFT: f64 = 0.005;

/// What a window shows of one link.
#[derive(Debug, Clone)]
pub struct LinkFacts {
    /// The caller's pool.
    pub from: usize,
    /// The host that the callers named, if their spans say.
    pub host: String,
    /// The path called.
    pub path: String,
    /// Calls that succeeded although no pod reported serving them.
    pub unreported: f64,
}

/// What a window shows of one branch.
#[derive(Debug, Clone, Copy, Default)]
pub struct BranchFacts {
    /// The calls answered in each third of the window.
    pub calls: [f64; 3],
    /// Whether no call has shown the delay, so that the longest one seen stands in for it.
    pub delay_is_assumed: bool,
}

/// Builds links as classes ask for them.
pub(crate) struct Links<'a> {
    observed: &'a Observed<'a>,
    seen: BTreeMap<(usize, Callee), Seen>,
    overall: HashMap<Callee, Overall>,
    between: BTreeMap<(&'a str, &'a str), Empirical>,
    positions: HashMap<(usize, Callee), usize>,
    pub ranges: Vec<Range<usize>>,
    pub facts: Vec<LinkFacts>,
    pub branches: Vec<Branch>,
    pub branch_facts: Vec<BranchFacts>,
    /// The share of its link's calls that each branch took.
    pub shares: Vec<f64>,
}

impl<'a> Links<'a> {
    pub fn new(observed: &'a Observed<'a>, sightings: Sightings, history: &mut History) -> Self {
        let Sightings { seen, overall } = sightings;
        let between = between_localities(observed, &seen, history);
        let (positions, ranges, facts, branches, branch_facts, shares) = Default::default();
        Self {
            observed,
            seen,
            overall,
            between,
            positions,
            ranges,
            facts,
            branches,
            branch_facts,
            shares,
        }
    }

    /// How long each call from `pool` to `callee` took.
    pub fn durations(&self, pool: usize, callee: Callee) -> &[f64] {
        self.seen.get(&(pool, callee)).map_or(&[], |link| &link.durations)
    }

    /// The link from `pool` to `callee`, which need not have been used in the window.
    pub fn link(&mut self, pool: usize, callee: Callee) -> usize {
        if let Some(&link) = self.positions.get(&(pool, callee)) {
            return link;
        }
        let (observed, first) = (self.observed, self.branches.len());
        let overall = &self.overall[&callee];
        let seen = self.seen.get(&(pool, callee));
        let answered = |branches: &[SeenBranch]| {
            branches.iter().map(|b| b.calls.iter().sum()).collect::<Vec<f64>>()
        };
        let calls = seen
            .map(|link| answered(&link.branches))
            .filter(|calls| calls.iter().any(|&count| count > 0.0));
        let calls = calls.as_ref().unwrap_or(&overall.calls);
        let total: f64 = calls.iter().sum();

        for (seat, count) in calls.iter().enumerate() {
            let own = seen.map(|link| &link.branches[seat]);
            let delays = own.map_or(&[][..], |branch| &branch.delays);
            let (node, delay) = match callee {
                Callee::Endpoint(endpoint) => {
                    let to = observed.pools_of(endpoint)[seat];
                    (Some(observed.nodes_of(endpoint).start + seat), self.delay(pool, to, delays))
                }
                Callee::Untraced(_) => {
                    let delays =
                        if delays.len() >= OWN_DELAY_CALLS { delays } else { &overall.durations };
                    (None, Some(Empirical::from_samples(delays.to_vec())))
                }
            };
            let calls = own.map_or([0.0; 3], |branch| branch.calls);
            self.branch_facts.push(BranchFacts { calls, delay_is_assumed: delay.is_none() });
            let delay = delay.unwrap_or_else(|| self.longest_delay());
            self.branches.push(Branch { from: pool, node, delay, bytes: overall.bytes.mean() });
            self.shares.push(count / total);
        }
        let path = match callee {
            Callee::Endpoint(endpoint) => observed.graph.endpoints[endpoint].path,
            Callee::Untraced(_) => "",
        };
        let host = observed.traffic.window.names[overall.host].to_owned();
        let unreported = seen.map_or(0.0, |link| link.unreported);
        self.facts.push(LinkFacts { from: pool, host, path: path.to_owned(), unreported });
        self.ranges.push(first..self.branches.len());
        self.positions.insert((pool, callee), self.ranges.len() - 1);
        self.ranges.len() - 1
    }

    /// The branches to each callee that leaves no spans, in order.
    pub fn untraced(&self) -> Vec<(Callee, usize)> {
        let links =
            self.positions.iter().filter(|((_, callee), _)| matches!(callee, Callee::Untraced(_)));
        links.map(|(&(_, callee), &link)| (callee, self.ranges[link].start)).sorted().collect()
    }

    /// Adds a link for a part of a request's own time, which no span shows.
    pub fn add_unseen(&mut self, branch: Branch) -> usize {
        let (host, path) = Default::default();
        self.facts.push(LinkFacts { from: branch.from, host, path, unreported: 0.0 });
        self.ranges.push(self.branches.len()..self.branches.len() + 1);
        self.branches.push(branch);
        self.branch_facts.push(BranchFacts::default());
        self.shares.push(1.0);
        self.ranges.len() - 1
    }

    fn delay(&self, from: usize, to: usize, own: &[f64]) -> Option<Empirical> {
        if own.len() >= OWN_DELAY_CALLS {
            return Some(Empirical::from_samples(own.to_vec()));
        }
        let (from, to) = (locality(self.observed, from), locality(self.observed, to));
        let inside_one =
            || self.between.iter().find(|((a, b), _)| a == b && from == to).map(|(_, delay)| delay);
        let told = || {
            let given = self
                .observed
                .setup
                .round_trips
                .iter()
                .find(|(place, _)| place == from || place == to);
            given.map(|&(_, round_trip)| Empirical::constant(round_trip))
        };
        let known = self
            .between
            .get(&(from, to))
            .or_else(|| self.between.get(&(to, from)))
            .or_else(inside_one);
        known.cloned().or_else(told)
    }

    fn longest_delay(&self) -> Empirical {
        let longest = self.between.values().max_by(|a, b| a.mean().total_cmp(&b.mean()));
        longest.cloned().unwrap_or_else(|| Empirical::constant(0.0))
    }
}

fn locality<'a>(observed: &'a Observed, pool: usize) -> &'a str {
    &observed.pools.facts[pool].site.locality
}

/// The delay between each two localities, from this window's calls or earlier ones.
fn between_localities<'a>(
    observed: &'a Observed,
    seen: &BTreeMap<(usize, Callee), Seen>,
    history: &mut History,
) -> BTreeMap<(&'a str, &'a str), Empirical> {
    /// Enough for the shape of a delay.
    const MAX_SAMPLES: usize = 2_000;
    let mut samples = BTreeMap::<_, Vec<f64>>::new();
    for (&(from, callee), link) in seen {
        let Callee::Endpoint(endpoint) = callee else { continue };
        for (&to, branch) in observed.pools_of(endpoint).iter().zip(&link.branches) {
            let delays =
                samples.entry((locality(observed, from), locality(observed, to))).or_default();
            delays.extend(branch.delays.iter().take(MAX_SAMPLES.saturating_sub(delays.len())));
        }
    }
    let pooled = |((from, to), delays): ((&'a str, &'a str), Vec<f64>)| {
        let fresh = delays.iter().copied().collect::<Moments>().ln_mean();
        let pooled = history.pool(format!("delay {from} to {to}"), fresh, DELAY_DRIFT);
        let mean = pooled
            .map(|pooled| pooled.estimate.value.exp())
            .or((!delays.is_empty()).then_some(0.0))?;
        Some(((from, to), Empirical::from_samples(delays).with_mean(mean)))
    };
    samples.into_iter().filter_map(pooled).collect()
}
