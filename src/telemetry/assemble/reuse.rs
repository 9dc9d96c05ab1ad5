//! Separate requests that came with one id, as from a client that always sends the same.

use foldhash::HashMap;

use crate::telemetry::{Kind, Mark, Record, Window, digest};

/// With this many requests to one service that nothing in the trace caused, it is not one request.
const ROOTS: usize = 8;

/// Gives each request of such a trace a trace of its own, and tells whether it was one.
pub fn split(trace: &mut [Record], window: &Window) -> bool {
    if trace.len() < ROOTS {
        return false;
    }
    let mut positions: Vec<(u64, usize)> = trace.iter().map(|record| record.id).zip(0..).collect();
    positions.sort_unstable();
    let find =
        |id| positions.binary_search_by_key(&id, |&(id, _)| id).ok().map(|at| positions[at].1);
    let parents: Vec<Option<usize>> = trace.iter().map(|record| find(record.parent)).collect();
    let roots: Vec<usize> = (0..trace.len()).filter(|&at| parents[at].is_none()).collect();
    let service = |at: usize| window.reporter(trace[at].reporter).service;
    let Some(&first) = roots.first() else { return false };
    let is_alike =
        |&&at: &&usize| service(at) == service(first) && trace[at].kind == trace[first].kind;
    let alike: Vec<usize> = roots.iter().filter(is_alike).copied().collect();
    if alike.len() < ROOTS {
        return false;
    }
    // Spans name their parents, but a line's is a guess once two requests are in one pod.
    if trace
        .iter()
        .any(|line| line.kind == Kind::Client && !line.upstream.is_none() && line.parent != 0)
    {
        let mut busy_until = HashMap::default();
        for &at in alike.iter().filter(|&&at| trace[at].parent == 0).collect::<Vec<_>>() {
            let until: &mut u64 = busy_until.entry(trace[at].reporter).or_default();
            trace[at].set(Mark::SharedId, trace[at].start_ns < *until);
            *until = trace[at].end_ns().max(*until);
        }
    }
    alike.into_iter().for_each(|at| trace[at].parent = 0);
    let mut tops: Vec<usize> =
        parents.iter().zip(0..).map(|(parent, at)| parent.unwrap_or(at)).collect();
    // Each round doubles the reach, and a circle of broken spans ends anywhere on itself.
    for _ in 0..=trace.len().ilog2() {
        tops = tops.iter().map(|&top| tops[top]).collect();
    }
    for (at, top) in tops.into_iter().enumerate() {
        trace[at].trace = digest::of_words([trace[at].trace, trace[top].id]);
    }
    true
}
