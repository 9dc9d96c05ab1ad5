//! Which requests are not users': probes, mirrored copies, and the calls that those make.

use foldhash::HashMap;

use super::links::{ROUNDING_NS, sends};
use crate::telemetry::istio::ServiceName;
use crate::telemetry::{Kind, Mark, Marks, Record, Signal, Window};

/// A copy leaves with its original, so the two arrive within this time, networks and clocks allowing.
const TOGETHER_NS: u64 = 25_000_000;

/// No pod is probed more often than this a second on one path.
const MAX_PROBE_RATE: f64 = 10.0;

/// Takes the mark off requests that only have a probe's path, where they are too many to be probes.
pub fn doubt_probes(records: &mut [Record]) {
    let mut seen = HashMap::<_, (u64, u64, f64)>::default();
    for record in records.iter().filter(|record| record.is(Mark::ProbePath)) {
        let key = (record.reporter, record.path, record.kind);
        let (first, last, count) = seen.entry(key).or_insert((u64::MAX, 0, 0.0));
        (*first, *last) = (record.start_ns.min(*first), record.start_ns.max(*last));
        *count += 1.0;
    }
    for record in records.iter_mut().filter(|record| record.is(Mark::ProbePath)) {
        let (first, last, count) = seen[&(record.reporter, record.path, record.kind)];
        if count > MAX_PROBE_RATE * ((last - first) as f64 * 1e-9).max(5.0) {
            record.set(Mark::Probe, false);
        }
    }
}

/// Marks one trace after another, with buffers that are kept between them.
#[derive(Default)]
pub struct Marker {
    /// Parents' ids, each with the position of a child, sorted.
    children: Vec<(u64, usize)>,
    stack: Vec<(usize, Marks)>,
}

impl Marker {
    /// Finds the copies in a linked trace, and passes both marks down to the calls that follow.
    pub fn mark(&mut self, trace: &mut [Record], window: &Window) {
        self.children.clear();
        let received = trace.iter().enumerate().filter(|(_, record)| record.kind == Kind::Server);
        self.children.extend(received.map(|(at, record)| (record.parent, at)));
        self.children.sort_unstable();
        let is_shared = |pair: &[(u64, usize)]| pair[0].0 == pair[1].0 && pair[0].0 != 0;
        let is_marked = |record: &Record| record.is(Mark::Mirror) || record.is(Mark::Probe);
        if !self.children.windows(2).any(is_shared) && !trace.iter().any(is_marked) {
            return;
        }
        self.children.clear();
        self.children.extend(trace.iter().enumerate().map(|(at, record)| (record.parent, at)));
        self.children.sort_unstable();
        for call in 0..trace.len() {
            if sends(&trace[call]) {
                mark_copies(trace, call, children_of(&self.children, trace[call].id), window);
            }
        }
        self.pass_down(trace);
    }

    /// What a user's request calls is no probe, whatever its path.
    fn pass_down(&mut self, trace: &mut [Record]) {
        let mut ids: Vec<u64> = trace.iter().map(|record| record.id).collect();
        ids.sort_unstable();
        let roots = (0..trace.len()).filter(|&at| ids.binary_search(&trace[at].parent).is_err());
        self.stack.extend(roots.map(|root| (root, trace[root].marks())));
        while let Some((at, above)) = self.stack.pop() {
            let record = &mut trace[at];
            record.set(Mark::Probe, above.has(Mark::Probe));
            record.set(Mark::Mirror, above.has(Mark::Mirror) || record.is(Mark::Mirror));
            let below = children_of(&self.children, record.id).iter();
            self.stack.extend(below.map(|&(_, child)| (child, record.marks())));
        }
    }
}

fn children_of(children: &[(u64, usize)], id: u64) -> &[(u64, usize)] {
    let first = children.partition_point(|&(parent, _)| parent < id);
    &children[first..children.partition_point(|&(parent, _)| parent <= id)]
}

/// Of the requests that one call led to, one answered it. The others are earlier attempts or copies.
fn mark_copies(trace: &mut [Record], call: usize, children: &[(u64, usize)], window: &Window) {
    let call = trace[call];
    let is_chosen = |record: &Record| {
        !call.upstream.is_none() && window.reporter(record.reporter).address == call.upstream
    };
    // Only a proxy makes copies, and only the calls that it passes on are its own children.
    let is_proxy =
        call.signal == Signal::Log || ServiceName::of_host(&window.names[call.host]).is_some();
    let is_received = |record: &Record| {
        record.kind == Kind::Server && (call.kind == Kind::Client || record.path == call.path)
    };
    let received = children.iter().map(|&(_, at)| at).filter(|&at| is_received(&trace[at]));
    let received: Vec<usize> = received.collect();
    let answer = received.iter().copied().min_by_key(|&at| {
        let record = &trace[at];
        let misfit = record.duration_ns.abs_diff(call.duration_ns);
        (!is_chosen(record), record.is(Mark::Mirror), record.failed != call.failed, misfit)
    });
    let Some(at) = answer.filter(|_| is_proxy) else { return };
    if window.names[call.host].split('.').next().is_some_and(|name| name.ends_with("-shadow")) {
        // That is the service's own name.
        trace[at].set(Mark::Mirror, false);
    }
    let answer = trace[at];
    if !call.upstream.is_none() && !is_chosen(&answer) {
        return;
    }
    for other in received.into_iter().filter(|&other| other != at) {
        if is_copy(&trace[other], &answer, &call) {
            trace[other].set(Mark::Mirror, true);
        }
    }
}

/// Attempts come one after another, go to one subset, and all but the last have failed.
fn is_copy(other: &Record, answer: &Record, call: &Record) -> bool {
    let succeeded = !other.failed && !other.is(Mark::Rejected) && !other.is(Mark::Refused);
    let overlaps = other.duration_ns + answer.duration_ns > call.duration_ns + ROUNDING_NS;
    let is_together = other.start_ns.abs_diff(answer.start_ns) <= TOGETHER_NS;
    if call.upstream.is_none() {
        // A span does not say which pod answered, and an application may report beside its sidecar.
        return succeeded
            && overlaps
            && is_together
            && other.reporter != answer.reporter
            && other.request != 0
            && other.request == call.request;
    }
    // Envoy adds its own address to a copy's X-Forwarded-For.
    let is_readdressed = other.is(Mark::Forwarded) && !answer.is(Mark::Forwarded);
    let is_elsewhere = other.is(Mark::FromMesh) && other.subset != call.subset;
    let is_during = (call.start_ns..=call.end_ns()).contains(&other.start_ns);
    is_readdressed
        || is_elsewhere
        || (succeeded || overlaps) && (is_together || is_during) && other.path == call.path
}
