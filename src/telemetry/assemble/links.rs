//! Parents for access-log lines, which share a request id but do not name one another.

use crate::telemetry::{Kind, Name, Record, Window};

/// A parent is sought among this many lines on either side in time, and as many at the top of the
/// trace. A client that sends one request id for ever then costs linear time.
const REACH: usize = 64;

/// How far outside its parent a line may start, as it does when two clocks disagree.
const SKEW_NS: u64 = 5_000_000_000;

/// Lines logged in whole milliseconds can seem to stick out of their parents by this much.
const ROUNDING_NS: u64 = 2_000_000;

/// What shows that one line caused another, strongest first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Evidence {
    /// The request was sent to this pod, or by the pod that was serving the parent.
    Direct,
    /// It was sent to this service: an attempt that was retried, or one through a gateway.
    SameService,
    /// It came from a pod that logs only what it receives, as behind a waypoint.
    FromPeer,
}

/// Gives each unlinked line of a trace its parent, or none. `trace` is sorted by start.
pub fn link(trace: &mut [Record], window: &Window) {
    if !trace.iter().any(Record::is_unlinked) {
        return;
    }
    let mut parents: Vec<Option<usize>> = vec![None; trace.len()];
    let mut answered = vec![false; trace.len()];
    let mut trees = Trees((0..trace.len()).collect());
    for (at, child) in trace.iter().enumerate().filter(|(_, record)| record.is_unlinked()) {
        let near = at.saturating_sub(REACH)..trace.len().min(at + REACH);
        let score = |candidate: usize| {
            let parent = &trace[candidate];
            let evidence = evidence(parent, child, window)?;
            let (overhang, gap) =
                (overhang(parent, child)?, parent.start_ns.abs_diff(child.start_ns));
            // A line cannot descend from itself.
            (trees.top(candidate) != at).then_some((
                evidence,
                overhang,
                answered[candidate],
                gap,
                candidate,
            ))
        };
        if let Some((.., parent)) = (0..near.start.min(REACH)).chain(near).filter_map(score).min() {
            parents[at] = Some(parent);
            answered[parent] = child.kind == Kind::Server;
            trees.0[at] = parent;
        }
    }
    for (at, parent) in parents.into_iter().enumerate() {
        if trace[at].is_unlinked() {
            trace[at].parent = parent.map_or(0, |parent| trace[parent].id);
            forget_clues(&mut trace[at]);
        }
    }
}

fn evidence(parent: &Record, child: &Record, window: &Window) -> Option<Evidence> {
    if child.kind == Kind::Client {
        let serving = parent.kind == Kind::Server && parent.reporter == child.reporter;
        return serving.then_some(Evidence::Direct);
    }
    let same = |a: Name, b: Name| a == b && !a.is_none();
    let first_label = |name: Name| window.names[name].split('.').next();
    let callee = window.reporter(child.reporter);
    let sends = parent.kind == Kind::Client || !parent.upstream.is_none();
    if same(parent.upstream, callee.address) {
        Some(Evidence::Direct)
    } else if sends && first_label(parent.host) == first_label(callee.service) {
        Some(Evidence::SameService)
    } else {
        let from_peer = same(window.reporter(parent.reporter).address, child.peer);
        (from_peer && parent.kind == Kind::Server).then_some(Evidence::FromPeer)
    }
}

/// How far `child` sticks out of `parent`, beyond rounding. `None` if too far to be its child.
fn overhang(parent: &Record, child: &Record) -> Option<u64> {
    let early = parent.start_ns.saturating_sub(child.start_ns);
    let after = child.start_ns.saturating_sub(parent.end_ns());
    let late = child.end_ns().saturating_sub(parent.end_ns());
    (early.max(after) <= SKEW_NS).then(|| early.saturating_add(late).saturating_sub(ROUNDING_NS))
}

/// Clears what a line held only until now: see [`Record::UNLINKED`].
fn forget_clues(line: &mut Record) {
    if line.kind == Kind::Client {
        line.peer = Name::NONE;
    } else if line.upstream.is_none() {
        line.host = Name::NONE;
    }
}

/// For each line, an ancestor; itself if it has none so far.
struct Trees(Vec<usize>);

impl Trees {
    fn top(&mut self, mut line: usize) -> usize {
        while self.0[line] != line {
            self.0[line] = self.0[self.0[line]];
            line = self.0[line];
        }
        line
    }
}
