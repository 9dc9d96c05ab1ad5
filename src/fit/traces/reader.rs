//! Turns each trace's tree of spans into visits and calls.
//!
//! A call's delay is a difference of durations, so the clocks of two hosts need not agree.

use std::cmp::Reverse;
use std::ops::Range;

use foldhash::HashSet;
use smallvec::SmallVec;

use super::roster::Roster;
use super::traffic::{Leg, Origin, Traffic, Visit, is_outgoing, rounding_ns};
use crate::telemetry::{Kind, Mark, Record, Window};

/// Calls nested deeper than this are taken as delays.
const MAX_DEPTH: u8 = 32;
/// A call outlives its caller if this share of it comes after the caller's end. Spans are often
/// closed a moment after the reply is sent.
const OUTLIVING_SHARE: f64 = 0.2;
/// A lost span's parent is sought among this many visits of its trace.
const MAX_ADOPTERS: usize = 256;

impl<'w> Traffic<'w> {
    /// Reads an assembled window, naming services as seen from `namespace`.
    pub fn new(window: &'w Window, namespace: &str) -> Self {
        let roster = Roster::new(window, namespace);
        let mut reader = Reader::new(Self { window, roster, visits: Vec::new(), legs: Vec::new() });
        window.traces().for_each(|trace| reader.read(trace));
        reader.traffic.collapse_streams();
        reader.traffic
    }
}

/// Where a span stands: inside a visit, and perhaps inside one of that visit's outgoing spans.
#[derive(Clone, Copy)]
struct Place {
    visit: usize,
    call: Option<usize>,
}

/// An outgoing span, and the visits that answered it: more than one if the sidecar retried.
struct Call<'w> {
    caller: usize,
    record: &'w Record,
    answers: SmallVec<[usize; 1]>,
}

/// Reads one trace after another, with buffers that are kept between them.
struct Reader<'w> {
    traffic: Traffic<'w>,
    /// Which services have been seen to call which.
    edges: HashSet<(usize, usize)>,
    calls: Vec<Call<'w>>,
    /// Each span's parent id and position, sorted.
    children: Vec<(u64, usize)>,
    ids: Vec<u64>,
    stack: Vec<(usize, Place)>,
    /// The mirrored copies that were met, and are still to be read.
    copies: Vec<usize>,
    /// For each pod, whether it is there only to get copies.
    is_shadow: Vec<bool>,
}

impl<'w> Reader<'w> {
    fn new(traffic: Traffic<'w>) -> Self {
        let is_shadow = shadows(&traffic);
        let (edges, calls, children, ids, stack, copies) = Default::default();
        Self { traffic, edges, calls, children, ids, stack, copies, is_shadow }
    }

    fn read(&mut self, trace: &'w [Record]) {
        let (first_visit, first_leg) = (self.traffic.visits.len(), self.traffic.legs.len());
        let mut roots = self.index(trace);
        roots.retain(|&mut root| {
            let is_users = trace[root].is_users()
                && !self.is_shadow[self.traffic.roster.pod_of(trace[root].reporter)];
            self.copies.extend(Some(root).filter(|_| !is_users && !trace[root].is(Mark::Probe)));
            is_users
        });
        roots.sort_by_key(|&root| Reverse(trace[root].duration_ns));
        let mut main_tree = first_visit..first_visit;
        for root in roots {
            let visit = self.descend(trace, root);
            if main_tree.is_empty() {
                main_tree.end = self.traffic.visits.len();
            } else if contains(self.traffic.visits[first_visit].record, &trace[root]) {
                self.adopt(visit, main_tree.clone());
            }
        }
        self.read_copies(trace);
        for call in self.calls.drain(..) {
            self.traffic.add_attempts(call);
        }
        self.traffic.legs[first_leg..].sort_by_key(|leg| (leg.caller, leg.period.start));
        let mut start = first_leg;
        for legs in self.traffic.legs[first_leg..].chunk_by(|a, b| a.caller == b.caller) {
            self.traffic.visits[legs[0].caller].legs = start..start + legs.len();
            start += legs.len();
        }
    }

    /// Nobody waits for a copy, so it is load of its own. A pod that gets nothing else is no replica
    /// of those that serve users, and only the calls that it makes count.
    fn read_copies(&mut self, trace: &'w [Record]) {
        while let Some(position) = self.copies.pop() {
            let record = &trace[position];
            let is_shadow = self.is_shadow[self.traffic.roster.pod_of(record.reporter)];
            // What any other pod sends is the copy itself, which is no share of a route.
            if is_shadow == is_outgoing(record) {
                self.descend(trace, position);
                continue;
            }
            let first = self.children.partition_point(|&(parent, _)| parent < record.id);
            let below = self.children[first..].iter_mut().take_while(|(id, _)| *id == record.id);
            let below = below.map(|(_, child)| std::mem::replace(child, usize::MAX));
            self.copies.extend(below.filter(|&child| child < trace.len()));
        }
    }

    /// Indexes the spans by parent, and returns those whose parent is not in the trace.
    fn index(&mut self, trace: &[Record]) -> SmallVec<[usize; 2]> {
        self.ids.clear();
        self.ids.extend(trace.iter().map(|record| record.id));
        self.ids.sort_unstable();
        self.children.clear();
        let mut roots = SmallVec::new();
        for (position, record) in trace.iter().enumerate() {
            if record.parent != 0 && self.ids.binary_search(&record.parent).is_ok() {
                self.children.push((record.parent, position));
            } else {
                roots.push(position);
            }
        }
        self.children.sort_unstable();
        roots
    }

    /// Reads the tree under `root`, and returns the root's visit.
    fn descend(&mut self, trace: &'w [Record], root: usize) -> usize {
        let visit = self.traffic.add_visit(&trace[root], Origin::Entry, 0);
        let call = is_outgoing(&trace[root]).then(|| self.add_call(visit, &trace[root]));
        self.stack.push((root, Place { visit, call }));
        while let Some((position, place)) = self.stack.pop() {
            let id = trace[position].id;
            let first = self.children.partition_point(|&(parent, _)| parent < id);
            for at in first..self.children.len() {
                let (parent, child) = self.children[at];
                if parent != id {
                    break;
                }
                // Taken once, so that a repeated id cannot lead in a circle.
                self.children[at].1 = usize::MAX;
                let Some(record) = trace.get(child) else { continue };
                if record.is(Mark::Mirror) && !trace[position].is(Mark::Mirror) {
                    self.copies.push(child);
                } else if let Some(inner) = self.place(record, place) {
                    self.stack.push((child, inner));
                }
            }
        }
        visit
    }

    fn place(&mut self, record: &'w Record, outer: Place) -> Option<Place> {
        if is_outgoing(record) {
            let call = outer.call.unwrap_or_else(|| self.add_call(outer.visit, record));
            return Some(Place { call: Some(call), ..outer });
        }
        if !self.starts_visit(record, outer) {
            return Some(outer);
        }
        let depth = self.traffic.visits[outer.visit].depth;
        if depth == MAX_DEPTH {
            return None;
        }
        let visit = self.traffic.add_visit(record, Origin::Called, depth + 1);
        self.edges.insert((self.traffic.service_of(outer.visit), self.traffic.service_of(visit)));
        match outer.call {
            Some(call) => self.calls[call].answers.push(visit),
            None => self.traffic.add_unreported_call(outer.visit, visit),
        }
        Some(Place { visit, call: None })
    }

    fn starts_visit(&self, record: &Record, outer: Place) -> bool {
        let Traffic { roster, visits, .. } = &self.traffic;
        let around = &visits[outer.visit];
        let (pod, outer_pod) =
            (&roster.pods[roster.pod_of(record.reporter)], &roster.pods[around.pod]);
        let both_named = !pod.name.is_empty() && !outer_pod.name.is_empty();
        match record.kind {
            Kind::Consumer => true,
            Kind::Server if outer.call.is_some() => true,
            // An application's own span inside its sidecar's is the same visit.
            Kind::Server if both_named && around.record.kind == Kind::Server => {
                pod.name != outer_pod.name
            }
            _ => pod.service != outer_pod.service,
        }
    }

    fn add_call(&mut self, caller: usize, record: &'w Record) -> usize {
        self.calls.push(Call { caller, record, answers: SmallVec::new() });
        self.calls.len() - 1
    }

    /// Gives a visit whose caller's span is lost to the innermost visit that could have made it.
    fn adopt(&mut self, stray: usize, candidates: Range<usize>) {
        let traffic = &self.traffic;
        let (record, service) = (traffic.visits[stray].record, traffic.service_of(stray));
        let could_call = |&visit: &usize| {
            self.edges.contains(&(traffic.service_of(visit), service))
                && contains(traffic.visits[visit].record, record)
        };
        let parent = (candidates.take(MAX_ADOPTERS).filter(could_call))
            .min_by_key(|&visit| traffic.visits[visit].record.duration_ns)
            .filter(|_| !is_outgoing(record));
        self.traffic.visits[stray].origin = parent.map_or(Origin::Stray, |_| Origin::Called);
        if let Some(parent) = parent {
            let depth = self.traffic.visits[parent].depth + 1;
            for visit in &mut self.traffic.visits[stray..] {
                visit.depth += depth;
            }
            self.traffic.add_unreported_call(parent, stray);
        }
    }
}

/// For each pod, whether it gets copies and answers no call. At a window's edges a few copies come
/// without the call that would show what they are.
fn shadows(traffic: &Traffic) -> Vec<bool> {
    /// Each such request is outweighed by this many that are known to be copies.
    const COPIES: usize = 20;
    let mut pods = vec![(0, 0, false); traffic.roster.pods.len()];
    for record in traffic.window.records.iter().filter(|record| record.kind == Kind::Server) {
        let (copies, others, is_called) = &mut pods[traffic.roster.pod_of(record.reporter)];
        *copies += usize::from(record.is(Mark::Mirror));
        *others += usize::from(record.is_users());
        *is_called |= record.is_users() && record.parent != 0;
    }
    pods.into_iter()
        .map(|(copies, others, is_called)| !is_called && copies > COPIES * others)
        .collect()
}

fn contains(outer: &Record, inner: &Record) -> bool {
    let middle = inner.start_ns.saturating_add(inner.duration_ns / 2);
    inner.duration_ns <= outer.duration_ns && (outer.start_ns..=outer.end_ns()).contains(&middle)
}

impl<'w> Traffic<'w> {
    fn add_visit(&mut self, record: &'w Record, origin: Origin, depth: u8) -> usize {
        let pod = self.roster.pod_of(record.reporter);
        let (start_ns, end_ns) = (record.start_ns, record.end_ns());
        let failed = record.failed && !record.is(Mark::Mirror);
        self.visits.push(Visit {
            record,
            start_ns,
            end_ns,
            failed,
            pod,
            origin,
            depth,
            legs: 0..0,
        });
        self.visits.len() - 1
    }

    /// One leg for each answer, which share between them the time that no callee accounts for.
    fn add_attempts(&mut self, Call { caller, record, answers }: Call<'w>) {
        if answers.is_empty() {
            return self.add_leg(caller, None, record, record.start_ns..record.end_ns());
        }
        let durations = answers.iter().map(|&answer| self.visits[answer].record.duration_ns);
        let unaccounted = record.duration_ns.saturating_sub(durations.fold(0, u64::saturating_add));
        let (mut start, count) = (record.start_ns, answers.len() as u64);
        for (attempt, answer) in (1..).zip(answers) {
            let duration =
                self.visits[answer].record.duration_ns.saturating_add(unaccounted / count);
            let end = start.saturating_add(duration).min(record.end_ns());
            self.add_leg(caller, Some(answer), record, start..end);
            if let Some(leg) = self.legs.last_mut() {
                leg.retried = attempt < count && self.visits[answer].failed;
            }
            start = end;
        }
    }

    /// A call known only from the callee's span, whose clock may run behind the caller's.
    fn add_unreported_call(&mut self, caller: usize, callee: usize) {
        let record = self.visits[callee].record;
        let start = record.start_ns.max(self.visits[caller].start_ns);
        self.add_leg(caller, Some(callee), record, start..start.saturating_add(record.duration_ns));
    }

    fn add_leg(
        &mut self,
        caller: usize,
        callee: Option<usize>,
        record: &'w Record,
        period: Range<u64>,
    ) {
        let around = self.visits[caller].record;
        let answer = callee.map(|callee| self.visits[callee].record);
        let length = answer.map_or(0, |answer| answer.duration_ns).max(period.end - period.start);
        let rounding = rounding_ns(around);
        let after = period
            .start
            .saturating_add(length)
            .saturating_sub(around.end_ns().saturating_add(rounding));
        let is_message =
            record.kind == Kind::Producer || answer.is_some_and(|a| a.kind == Kind::Consumer);
        let outlives = is_message || after as f64 > OUTLIVING_SHARE * length as f64;
        self.legs.push(Leg { caller, callee, record, period, outlives, retried: false });
    }
}
