//! Parents for access-log lines, which share a request id but do not name one another.
//!
//! The surest links are made first, and none may close a circle. So a request is never put under a
//! call that it caused, however often the id passes one pod.

use std::ops::Range;

use crate::telemetry::{Kind, Mark, Name, Record, Window};

/// A parent is sought among this many lines on either side in time, and as many at the top of the
/// trace. A client that sends one request id for ever then costs linear time.
const REACH: usize = 64;

/// How far outside its parent a line may start, as it does when two clocks disagree.
const SKEW_NS: u64 = 5_000_000_000;

/// Lines logged in whole milliseconds can seem to stick out of their parents by this much.
pub const ROUNDING_NS: u64 = 2_000_000;

/// What shows that one line caused another, strongest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Evidence {
    /// Each names the other's pod: it was sent to this one, and came from that one.
    BothEnds,
    /// The request was sent to this pod.
    SentHere,
    /// The call was made by the pod that was serving the parent.
    SamePod,
    /// It was sent to this service: an attempt that was retried, a copy, or through a gateway.
    SameService,
    /// The same request left its peer at that time for another service: a copy.
    SameRequest,
    /// It came from a pod that logs only what it receives, as behind a waypoint.
    FromPeer,
}

/// A link that could be made. The best sort first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    evidence: Evidence,
    /// Whether the child took longer than a parent that did not give up, on any clock.
    outlasts: bool,
    overhang_ns: u64,
    is_other_request: bool,
    /// Of two requests that a call fits in, one of which the pod sent itself, that is the inner one.
    is_outer: bool,
    misfit_ns: u64,
    child: usize,
    parent: usize,
}

/// Links one trace after another, with buffers that are kept between them.
#[derive(Default)]
pub struct Linker {
    candidates: Vec<Candidate>,
    parents: Vec<Option<usize>>,
    answered: Vec<bool>,
    /// For each line, an ancestor; itself if it has none so far.
    tops: Vec<usize>,
}

impl Linker {
    /// Gives each unlinked line of a trace its parent, or none. `trace` is sorted by start.
    pub fn link(&mut self, trace: &mut [Record], window: &Window) {
        self.reset(trace.len());
        // A call has one answer. Whatever else fits it is taken only when all have had their turn.
        self.join(trace, window, |child, parent| child.kind == Kind::Server && sends(parent), true);
        self.join(trace, window, |child, _| child.kind == Kind::Client, false);
        self.join(trace, window, |child, _| child.kind == Kind::Server, false);
        for at in 0..trace.len() {
            if trace[at].is_unlinked() {
                trace[at].parent = self.parents[at].map_or(0, |parent| trace[parent].id);
            }
        }
    }

    fn reset(&mut self, lines: usize) {
        self.parents.clear();
        self.parents.resize(lines, None);
        self.answered.clear();
        self.answered.resize(lines, false);
        self.tops.clear();
        self.tops.extend(0..lines);
    }

    fn join(
        &mut self,
        trace: &[Record],
        window: &Window,
        may_join: impl Fn(&Record, &Record) -> bool,
        is_answer: bool,
    ) {
        let mut candidates = std::mem::take(&mut self.candidates);
        for child in (0..trace.len()).filter(|&at| trace[at].is_unlinked()) {
            if self.parents[child].is_none() {
                let parents = near(child, trace.len()).into_iter().flatten();
                let fitting =
                    parents.filter(|&at| at != child && may_join(&trace[child], &trace[at]));
                candidates
                    .extend(fitting.filter_map(|at| self.candidate(trace, child, at, window)));
            }
        }
        if is_answer {
            candidates.retain(|candidate| match candidate.evidence {
                Evidence::BothEnds | Evidence::SentHere => true,
                Evidence::SameService => candidate.overhang_ns == 0,
                _ => false,
            });
        }
        candidates.sort_unstable();
        for Candidate { child, parent, .. } in candidates.drain(..) {
            let is_free = self.parents[child].is_none() && !(is_answer && self.answered[parent]);
            if is_free && self.top(parent) != child {
                self.parents[child] = Some(parent);
                self.answered[parent] |= is_answer;
                self.tops[child] = parent;
            }
        }
        self.candidates = candidates;
    }

    fn candidate(
        &self,
        trace: &[Record],
        at: usize,
        from: usize,
        window: &Window,
    ) -> Option<Candidate> {
        let (child, parent) = (&trace[at], &trace[from]);
        let early = parent.start_ns.saturating_sub(child.start_ns);
        let after = child.start_ns.saturating_sub(parent.end_ns());
        let late = child.end_ns().saturating_sub(parent.end_ns());
        if early.max(after) > SKEW_NS {
            return None;
        }
        let overhang_ns = (early + late).saturating_sub(ROUNDING_NS);
        let evidence = evidence(parent, child, window)?;
        let is_call = matches!(evidence, Evidence::SamePod | Evidence::FromPeer);
        let gap = parent.start_ns.abs_diff(child.start_ns);
        Some(Candidate {
            evidence,
            outlasts: !is_call
                && !parent.failed
                && child.duration_ns > parent.duration_ns + ROUNDING_NS,
            overhang_ns,
            is_other_request: !is_call && child.path != parent.path,
            is_outer: self.parents[from].is_none_or(|sent| trace[sent].reporter != child.reporter),
            // A call belongs to the last request that began before it.
            misfit_ns: match is_call {
                true => gap + if early > 0 { SKEW_NS } else { 0 },
                false => gap + parent.duration_ns.abs_diff(child.duration_ns),
            },
            child: at,
            parent: from,
        })
    }

    fn top(&mut self, mut line: usize) -> usize {
        while self.tops[line] != line {
            self.tops[line] = self.tops[self.tops[line]];
            line = self.tops[line];
        }
        line
    }
}

fn near(line: usize, lines: usize) -> [Range<usize>; 2] {
    let around = line.saturating_sub(REACH)..lines.min(line + REACH);
    [0..around.start.min(REACH), around]
}

/// Whether a proxy passed the request on to another pod, as a sidecar or a gateway does.
pub fn sends(line: &Record) -> bool {
    line.kind == Kind::Client || !line.upstream.is_none()
}

fn evidence(parent: &Record, child: &Record, window: &Window) -> Option<Evidence> {
    if child.kind == Kind::Client {
        let serving = parent.kind == Kind::Server && parent.reporter == child.reporter;
        return serving.then_some(Evidence::SamePod);
    }
    let same = |a: Name, b: Name| a == b && !a.is_none();
    let first_label = |name: Name| window.names[name].bytes().take_while(|&byte| byte != b'.');
    let (caller, callee) = (window.reporter(parent.reporter), window.reporter(child.reporter));
    let is_from_caller = same(caller.address, child.peer);
    if same(parent.upstream, callee.address) {
        Some(if is_from_caller { Evidence::BothEnds } else { Evidence::SentHere })
    } else if sends(parent) && first_label(parent.host).eq(first_label(callee.service)) {
        Some(Evidence::SameService)
    } else if parent.kind == Kind::Client {
        let is_copy = child.is(Mark::Mirror) || is_from_caller && parent.path == child.path;
        (is_copy && !child.path.is_none() && child.start_ns <= parent.end_ns() + ROUNDING_NS)
            .then_some(Evidence::SameRequest)
    } else {
        let is_from_behind = same(parent.upstream, child.peer);
        (parent.kind == Kind::Server && (is_from_caller || is_from_behind))
            .then_some(Evidence::FromPeer)
    }
}

/// Clears what a line held only to be linked by: see [`Record::UNLINKED`].
pub fn forget_clues(line: &mut Record) {
    let extras = line.extras();
    if line.kind == Kind::Client {
        line.peer = Name::NONE;
    } else if line.upstream.is_none() {
        line.host = Name::NONE;
        line.subset = if line.is(Mark::Waypoint) { line.subset } else { Name::NONE };
    }
    *line = line.with_extras(extras);
}
