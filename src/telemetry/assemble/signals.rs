//! Requests that were reported both as spans and as access-log lines.
//!
//! Logs are complete and spans may be sampled, so a request that logs cover is always marked
//! [`Signal::Log`]. Its spans are used in place of its lines only if nearly every logged request
//! has them: otherwise the sampled few would show calls that the rest seem not to make.

use foldhash::{HashMap, HashSet};

use crate::telemetry::{Kind, Record, Signal, Skip, Window};

/// The share of logged requests that must have spans for the spans to count as complete.
const COMPLETE: f64 = 0.9;

/// Puts all lines of one request id in one trace: that of its spans, or else one that a line names.
pub fn join_requests(records: &mut [Record]) {
    let mut traces: HashMap<u64, (Signal, u64)> = HashMap::default();
    for record in records.iter().filter(|r| r.request != 0 && r.request != r.trace) {
        let trace = (record.signal, record.trace);
        traces.entry(record.request).and_modify(|best| *best = trace.min(*best)).or_insert(trace);
    }
    for line in records.iter_mut().filter(|record| record.is_unlinked()) {
        if let Some(&(_, trace)) = traces.get(&line.request) {
            line.trace = trace;
        }
    }
}

/// Leaves each request with one signal. The records of a trace must be adjacent.
pub fn choose(window: &mut Window) {
    let has = |signal| window.records.iter().any(|record| record.signal == signal);
    if !(has(Signal::Log) && has(Signal::Span)) {
        return;
    }
    let lines = || window.records.iter().filter(|record| record.signal == Signal::Log);
    let requests: HashSet<u64> = lines().map(|line| line.request).filter(|&id| id != 0).collect();
    let logged: HashSet<u64> = lines().map(|line| line.trace).collect();
    let mut spanned: HashSet<u64> = (window.traces())
        .filter(|trace| logged.contains(&trace[0].trace) && spans_show_as_much(trace))
        .map(|trace| trace[0].trace)
        .collect();
    if (spanned.len() as f64) < COMPLETE * logged.len() as f64 {
        spanned.clear();
    }
    // An application that forwards the request id, but not the trace context, starts a new trace
    // at each hop. The lines hold all of them.
    let covered: HashSet<u64> = (window.records.iter())
        .filter(|record| logged.contains(&record.trace) || requests.contains(&record.request))
        .map(|record| record.trace)
        .collect();

    let before = window.records.len();
    window.records.retain_mut(|record| {
        if spanned.contains(&record.trace) {
            std::mem::replace(&mut record.signal, Signal::Log) == Signal::Span
        } else {
            record.signal == Signal::Log || !covered.contains(&record.trace)
        }
    });
    window.tally.skip(Skip::ReportedTwice, before - window.records.len());
}

fn spans_show_as_much(trace: &[Record]) -> bool {
    let received = |signal| {
        trace.iter().filter(|record| record.signal == signal && record.kind == Kind::Server).count()
    };
    received(Signal::Span) >= received(Signal::Log).max(1)
}
