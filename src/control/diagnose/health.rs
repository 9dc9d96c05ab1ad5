//! Which sites are unwell: erroring, or without pods.

use crate::api::target::TargetKind;
use crate::control::forecast::splits::{Choice, Splits, SteeredRow};
use crate::control::memory::Ailment;
use crate::control::problem::fitted::Problem;
use crate::fit::{PoolFacts, Site};
use crate::mesh::locality;
use crate::units;

/// A site has lost its pods if it served none of this many calls that its weights send it.
const MISSED_CALLS: f64 = 10.0;
/// A few requests at the window's start do not speak for it if it was then quiet for this share.
const QUIET_SHARE: f64 = 0.5;
/// A site errors if it fails this much more often than its best peer, and surely so.
const EXTRA_FAILURES: f64 = 0.02;
const SURE: f64 = 3.5;
const LEAST_FAILURES: usize = 3;
/// It is well again once this many failures were due, at its old rate, and did not come.
const FAILURES_AVERTED: f64 = 4.0;
/// A site has slowed down if its work takes this many times longer than it did.
const SLOWED: f64 = 1.5;

/// The state of every pool.
#[derive(Debug, Clone)]
pub struct Health {
    /// One for each pool.
    pub ailments: Vec<Option<Ailment>>,
    /// The pools whose work has just become much slower.
    pub slowed: Vec<usize>,
}

impl Health {
    /// Judges each pool by this window and by how it was `before`.
    pub fn new(problem: &Problem, before: &[(Site, Ailment)]) -> Self {
        let pools = &problem.fit.pools;
        let (due, unreported) = calls_due(problem);
        let judge = |position: usize| {
            let pool = &pools[position];
            let earlier =
                before.iter().find(|(site, _)| *site == pool.site).map(|&(_, ailment)| ailment);
            let is_silent = pool.fell_silent
                || (pool.quiet_share > QUIET_SHARE
                    && pool.quiet_share * due[position] >= MISSED_CALLS);
            // Callers that still get answers show that only the site's telemetry has stopped.
            let is_answering = unreported[position]
                >= MISSED_CALLS.max(0.5 * (due[position] - pool.requests as f64));
            let is_lost = match problem.ready[position] {
                Some(ready) => ready == 0,
                None => {
                    (is_silent && !is_answering)
                        || (pool.requests == 0 && earlier == Some(Ailment::Lost))
                }
            };
            if is_lost { Some(Ailment::Lost) } else { erroring(problem, position, earlier) }
        };
        let slowed = (0..pools.len()).filter(|&pool| pools[pool].slowed >= SLOWED).collect();
        Self { ailments: (0..pools.len()).map(judge).collect(), slowed }
    }

    /// The pools that have lost their pods.
    pub fn lost(&self) -> impl Iterator<Item = usize> + '_ {
        (0..self.ailments.len()).filter(|&pool| self.ailments[pool] == Some(Ailment::Lost))
    }

    /// Whether every pool behind a destination is unwell.
    pub fn is_unwell(&self, choice: &Choice) -> bool {
        !choice.pools.is_empty() && choice.pools.iter().all(|&pool| self.ailments[pool].is_some())
    }

    /// What to remember.
    pub fn unwell(&self, problem: &Problem) -> Vec<(Site, Ailment)> {
        let pools = problem.fit.pools.iter().zip(&self.ailments);
        pools.filter_map(|(pool, ailment)| Some((pool.site.clone(), (*ailment)?))).collect()
    }

    /// What is wrong with a pool, in words.
    pub fn describe(&self, problem: &Problem, pool: usize) -> String {
        let PoolFacts { site, slowed, .. } = &problem.fit.pools[pool];
        match self.ailments[pool] {
            Some(Ailment::Lost) => format!("{site} has no pods that serve"),
            Some(Ailment::Erroring { rate, .. }) => {
                format!("{site} fails {} of its requests", units::percent(rate))
            }
            None => format!("{site} has become {slowed:.1} times slower"),
        }
    }
}

/// The destinations of routes that have never served, although calls were sent to them.
pub fn silent_destinations<'a>(problem: &'a Problem) -> impl Iterator<Item = usize> + 'a {
    let choices = &problem.seen.splits.choices;
    routes(problem).flat_map(move |row| {
        let served: f64 = choices[row.choices.clone()].iter().map(Choice::total_calls).sum();
        row.choices.clone().filter(move |&choice| {
            let Choice { pools, share, answers_unseen, .. } = &choices[choice];
            let due = served * share / (1.0 - share);
            pools.is_empty() && !answers_unseen && due >= MISSED_CALLS.max(2.0 * row.unreported)
        })
    })
}

/// Whether `choice` is a locality of `row` that has no pods. One with a real share may have pods in
/// another cluster that report nothing, unless it has Nodes here or the callers show that it has not.
pub fn is_vacant(problem: &Problem, row: &SteeredRow, choice: usize) -> bool {
    let Splits { choices, .. } = &problem.seen.splits;
    let Choice { key, share, has_no_pods, pools, .. } = &choices[choice];
    if problem.snapshot.targets[row.target].kind != TargetKind::DestinationRule {
        return false;
    }
    if !pools.is_empty() {
        return pools.iter().all(|&pool| problem.ready[pool] == Some(0));
    }
    let served: f64 = choices[row.choices.clone()].iter().map(Choice::total_calls).sum();
    let has_nodes =
        || problem.snapshot.registry.localities.iter().any(|at| locality::covers(key, at));
    let is_unanswered = row.unreported <= 0.5 * share * (served + row.unreported);
    *has_no_pods
        && (*share <= 0.01 || (is_unanswered && (is_witnessed(problem, row) || has_nodes())))
}

/// Whether a row's callers report their calls, and so would show those that no pod reports.
fn is_witnessed(problem: &Problem, row: &SteeredRow) -> bool {
    row.links.iter().any(|&link| !problem.fit.links[link].host.is_empty())
}

/// The rows that are routes. Envoy passes over a locality without pods, but such a destination of a
/// route fails its share.
pub fn routes<'a>(problem: &'a Problem) -> impl Iterator<Item = &'a SteeredRow> {
    let is_route = |row: &&SteeredRow| {
        problem.snapshot.targets[row.target].kind != TargetKind::DestinationRule
    };
    problem.seen.splits.rows.iter().filter(is_route)
}

/// For each pool, the calls that its weights should have brought it, and those of its rows that
/// were answered by a pod that reported nothing.
fn calls_due(problem: &Problem) -> (Vec<f64>, Vec<f64>) {
    let splits = &problem.seen.splits;
    let (mut due, mut unreported) =
        (vec![0.0; problem.fit.pools.len()], vec![0.0; problem.fit.pools.len()]);
    for row in splits.rows.iter().filter(|row| row.is_written) {
        let choices = &splits.choices[row.choices.clone()];
        let calls = row.unreported + choices.iter().map(|choice| choice.total_calls()).sum::<f64>();
        for choice in choices {
            for &pool in &choice.pools {
                due[pool] += calls * choice.share / choice.pools.len() as f64;
                unreported[pool] += row.unreported;
            }
        }
    }
    (due, unreported)
}

fn erroring(problem: &Problem, position: usize, earlier: Option<Ailment>) -> Option<Ailment> {
    let (pools, families) = (&problem.fit.pools, &problem.fit.application.pools);
    let (failures, requests) = (pools[position].failures as f64, pools[position].requests as f64);
    let is_worse_than = |peer: &PoolFacts| {
        let (theirs, of) = (peer.failures as f64, peer.requests as f64);
        let together = (failures + theirs) / (requests + of);
        let noise = (together * (1.0 - together) * (requests.recip() + of.recip())).sqrt();
        failures / requests - theirs / of > EXTRA_FAILURES.max(SURE * noise)
    };
    let mut peers = (0..pools.len()).filter(|&peer| {
        families[peer].family == families[position].family && pools[peer].requests > 0
    });
    if pools[position].failures >= LEAST_FAILURES && peers.any(|peer| is_worse_than(&pools[peer])) {
        return Some(Ailment::Erroring { rate: failures / requests, clean: 0.0 });
    }
    let Some(Ailment::Erroring { rate, clean }) = earlier else { return None };
    let clean = if failures > rate * requests / 3.0 { 0.0 } else { clean + requests };
    (clean * rate < FAILURES_AVERTED).then_some(Ailment::Erroring { rate, clean })
}
