//! Destinations that serve less than their weights send them, or nothing.

use itertools::Itertools;

use crate::api::target::TargetKind;
use crate::control::forecast::splits::{Choice, SteeredRow};
use crate::control::problem::fitted::Problem;
use crate::mesh::locality;

/// A destination is silent if it served none of this many calls that its weights send it.
pub const MISSED_CALLS: f64 = 10.0;
/// It serves too few if they are this many standard errors short.
const SURE: f64 = 4.0;

/// Whether `row` is a route. Envoy passes over a locality without pods, but such a destination of a
/// route fails its share.
pub fn is_route(problem: &Problem, row: &SteeredRow) -> bool {
    problem.snapshot.targets[row.target].kind != TargetKind::DestinationRule
}

/// The destinations that have never served, although calls were sent to them: those of routes, and
/// localities whose pods are ready but cannot be reached.
pub fn silent<'a>(problem: &'a Problem) -> impl Iterator<Item = usize> + 'a {
    let splits = &problem.seen.splits;
    splits.rows.iter().flat_map(move |row| {
        let (served, is_route) = (served(problem, row), is_route(problem, row));
        row.choices.clone().filter(move |&choice| {
            let Choice { pools, share, answers_unseen, has_no_pods, .. } = &splits.choices[choice];
            let due = served * share / (1.0 - share);
            let was_called =
                is_route || (row.is_written && !has_no_pods && is_witnessed(problem, row));
            pools.is_empty()
                && was_called
                && !answers_unseen
                && due >= MISSED_CALLS.max(2.0 * row.unreported)
        })
    })
}

/// Whether `choice` is a locality of `row` that has no pods. One with a real share may have pods in
/// another cluster that report nothing, unless it has Nodes here or the callers show that it has not.
pub fn is_vacant(problem: &Problem, row: &SteeredRow, choice: usize) -> bool {
    let Choice { key, share, has_no_pods, pools, .. } = &problem.seen.splits.choices[choice];
    let is_shown = || {
        let mut nodes = problem.snapshot.registry.localities.iter();
        row.unreported <= 0.5 * share * (served(problem, row) + row.unreported)
            && (is_witnessed(problem, row) || nodes.any(|place| locality::covers(key, place)))
    };
    !is_route(problem, row)
        && match pools[..] {
            [] => *has_no_pods && (*share <= 0.01 || is_shown()),
            _ => pools.iter().all(|&pool| problem.ready[pool] == Some(0)),
        }
}

/// What the weights should have brought one pool.
#[derive(Debug, Clone, Copy, Default)]
pub struct Due {
    pub calls: f64,
    /// The calls of its rows that were answered by a pod that reported nothing.
    pub unreported: f64,
    /// The calls that it lacks, where as many failed with no word of where they were sent.
    pub lost: f64,
    /// Whether its callers report their calls.
    pub is_witnessed: bool,
}

/// One for each pool.
pub fn due(problem: &Problem) -> Vec<Due> {
    let splits = &problem.seen.splits;
    let mut all = vec![Due::default(); problem.fit.pools.len()];
    for row in splits.rows.iter().filter(|row| row.is_written) {
        let (served, unanswered) = (served(problem, row), unanswered(problem, row));
        for choice in &splits.choices[row.choices.clone()] {
            let sent = choice.share * (served + row.unreported + unanswered);
            let lacking = sent - choice.total_calls();
            let is_lost = lacking > SURE * sent.sqrt() && unanswered > lacking / 2.0;
            for &pool in &choice.pools {
                let (due, pools) = (&mut all[pool], choice.pools.len() as f64);
                due.calls += sent / pools;
                due.unreported += row.unreported;
                due.lost += if is_lost { lacking / pools } else { 0.0 };
                due.is_witnessed |= is_witnessed(problem, row);
            }
        }
    }
    all
}

/// The calls of `row` that some pool served.
pub fn served(problem: &Problem, row: &SteeredRow) -> f64 {
    problem.seen.splits.choices[row.choices.clone()].iter().map(Choice::total_calls).sum()
}

/// The calls of `row` that failed, and that no pool is known to have been sent.
pub fn unanswered(problem: &Problem, row: &SteeredRow) -> f64 {
    let links = row.links.iter().map(|&link| &problem.fit.links[link]);
    let callers = links.map(|link| (link.from, &link.host)).unique();
    callers.map(|(caller, host)| problem.failures.unanswered(caller, host)).sum()
}

/// Whether a row's callers report their calls, and so would show those that no pod reports.
fn is_witnessed(problem: &Problem, row: &SteeredRow) -> bool {
    row.links.iter().any(|&link| !problem.fit.links[link].host.is_empty())
}
