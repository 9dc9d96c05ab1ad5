//! The call graph: which endpoint each visit is to, and what each call goes to.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};
use itertools::Itertools;

use crate::fit::setup::{Scope, Setup};
use crate::fit::traces::traffic::{Leg, Origin, Traffic};
use crate::stats::counter::Counter;
use crate::telemetry::{Mark, Name};

/// A service's less frequent endpoints than this many are taken together, and so are the things
/// without spans that it calls.
const MAX_ENDPOINTS: usize = 16;
/// Endpoints further than this below an entry are told apart by depth, as those on a cycle are.
const MAX_LEVELS: usize = 32;
/// A kind of call is not waited for if at least this share of them outlive their caller.
const DETACHED_SHARE: f64 = 0.1;
/// A call without a callee's span has lost it if at least this share of like calls have one.
const ANSWERED_SHARE: f64 = 0.2;

/// One kind of request to a family of services.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Endpoint<'w> {
    pub family: usize,
    pub path: &'w str,
    pub operation: &'w str,
    /// The objectives whose path and operation it matches.
    pub scopes: Vec<usize>,
    pub is_relay: bool,
    pub is_stream: bool,
    /// Whether its requests are mirrored copies, or calls that those make.
    pub is_copy: bool,
    /// Its depth in the trace, where that is needed to break a cycle.
    pub depth: Option<u8>,
}

/// What a call goes to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Callee {
    Endpoint(usize),
    /// Something that emits no spans.
    Untraced(usize),
}

/// The call graph, which has no cycles.
pub(crate) struct Graph<'w> {
    /// Callers come before those they call.
    pub endpoints: Vec<Endpoint<'w>>,
    /// The endpoint of each visit.
    pub of_visit: Vec<usize>,
    /// The callee of each leg.
    pub callees: Vec<Callee>,
    /// Whether each leg's caller waits for it.
    pub waits: Vec<bool>,
    /// Whether each visit is load that no call accounts for.
    pub enters: Vec<bool>,
}

impl<'w> Graph<'w> {
    pub fn new(traffic: &Traffic<'w>, setup: &Setup) -> Self {
        let (endpoints, of_visit) = label(traffic, setup);
        let (endpoints, of_visit) = in_calling_order(traffic, endpoints, of_visit);
        let callees = callees(traffic, &of_visit);
        let waits = waits(traffic, &of_visit, &callees);
        let enters = enters(traffic, &callees);
        Self { endpoints, of_visit, callees, waits, enters }
    }
}

fn label<'w>(traffic: &Traffic<'w>, setup: &Setup) -> (Vec<Endpoint<'w>>, Vec<usize>) {
    let names = &traffic.window.names;
    let mut labels = Counter::new();
    let label_of_visit: Vec<usize> = (traffic.visits.iter().enumerate())
        .map(|(position, visit)| {
            let family = setup.families[traffic.service_of(position)];
            let manner = (visit.is_relay(), visit.is_stream(), visit.record.is(Mark::Mirror));
            labels.add((family, visit.record.path, visit.record.operation, manner))
        })
        .collect();

    let mut by_frequency: Vec<usize> = (0..labels.counted.len()).collect();
    by_frequency.sort_by_key(|&label| {
        let ((_, path, operation, _), count) = labels.counted[label];
        (Reverse(count), &names[path], &names[operation])
    });
    let mut endpoints = Counter::new();
    let mut taken = vec![0; setup.families.len()];
    let mut endpoint_of_label = vec![0; labels.counted.len()];
    for label in by_frequency {
        let (family, path, operation, (is_relay, is_stream, is_copy)) = labels.counted[label].0;
        let (path, operation) = (&names[path], &names[operation]);
        let covered = |scope: &Scope| {
            !is_stream
                && !is_copy
                && setup.families[scope.service] == family
                && scope.covers(path, operation)
        };
        let scopes = setup.scopes.iter().positions(covered).collect();
        // Envoy names a span after the host called, which says nothing about the request.
        let operation = if path.is_empty() || !operation.contains(':') { operation } else { "" };
        taken[family] += 1;
        let (path, operation) =
            if taken[family] > MAX_ENDPOINTS { ("", "") } else { (path, operation) };
        endpoint_of_label[label] = endpoints.add(Endpoint {
            family,
            path,
            operation,
            scopes,
            is_relay,
            is_stream,
            is_copy,
            depth: None,
        });
    }
    let of_visit = label_of_visit.into_iter().map(|label| endpoint_of_label[label]).collect();
    (endpoints.counted.into_iter().map(|(endpoint, _)| endpoint).collect(), of_visit)
}

/// Renumbers the endpoints so that every call goes to a later one.
fn in_calling_order<'w>(
    traffic: &Traffic,
    endpoints: Vec<Endpoint<'w>>,
    of_visit: Vec<usize>,
) -> (Vec<Endpoint<'w>>, Vec<usize>) {
    let edge = |leg: &Leg| Some((of_visit[leg.caller], of_visit[leg.callee?]));
    let edges: HashSet<(usize, usize)> = traffic.legs.iter().filter_map(edge).collect();
    let mut levels = vec![0; endpoints.len()];
    // A level above the limit is passed on to everything below it, so this ends on a cycle too.
    let mut raised = true;
    while std::mem::take(&mut raised) {
        for &(caller, callee) in &edges {
            let below = (levels[caller] + 1).min(MAX_LEVELS);
            raised |= levels[callee] < below;
            levels[callee] = levels[callee].max(below);
        }
    }
    let rank = |(visit, &endpoint): (usize, &usize)| {
        let depth = (levels[endpoint] == MAX_LEVELS).then_some(traffic.visits[visit].depth);
        (levels[endpoint], depth, endpoint)
    };
    let mut ranks = Counter::new();
    let rank_of_visit: Vec<usize> =
        of_visit.iter().enumerate().map(|visit| ranks.add(rank(visit))).collect();
    let mut position_of_rank = vec![0; ranks.counted.len()];
    let mut ordered = Vec::new();
    for (rank, ((_, depth, endpoint), _)) in
        ranks.counted.into_iter().enumerate().sorted_by_key(|(_, key)| *key)
    {
        position_of_rank[rank] = ordered.len();
        ordered.push(Endpoint { depth, ..endpoints[endpoint].clone() });
    }
    (ordered, rank_of_visit.into_iter().map(|rank| position_of_rank[rank]).collect())
}

fn callees(traffic: &Traffic, of_visit: &[usize]) -> Vec<Callee> {
    let kind =
        |leg: &Leg| (of_visit[leg.caller], leg.record.host, leg.record.path, leg.record.operation);
    let mut unanswered = Counter::<(usize, Name, Name, Name)>::new();
    let alone = || traffic.legs.iter().filter(|leg| leg.callee.is_none());
    let kinds: Vec<usize> = alone().map(|leg| unanswered.add(kind(leg))).collect();
    // A call that failed may never have arrived, so it does not show that its callee is untraced.
    let mut succeeded = vec![0; unanswered.counted.len()];
    alone().zip(&kinds).for_each(|(leg, &kind)| succeeded[kind] += usize::from(!leg.record.failed));
    let mut answers = vec![BTreeMap::<usize, usize>::new(); unanswered.counted.len()];
    for leg in traffic.legs.iter().filter(|_| !kinds.is_empty()) {
        if let Some((callee, &kind)) = leg.callee.zip(unanswered.positions.get(&kind(leg))) {
            *answers[kind].entry(of_visit[callee]).or_default() += 1;
        }
    }

    let mut untraced = HashMap::<usize, usize>::default();
    let mut guesses = vec![Callee::Untraced(0); answers.len()];
    for kind in (0..answers.len()).sorted_by_key(|&kind| Reverse(unanswered.counted[kind].1)) {
        let (((caller, ..), _), lost) = (unanswered.counted[kind], succeeded[kind]);
        guesses[kind] = match answers[kind].iter().max_by_key(|(_, count)| **count) {
            Some((&endpoint, &count)) if count as f64 >= ANSWERED_SHARE * (count + lost) as f64 => {
                Callee::Endpoint(endpoint)
            }
            _ => {
                let taken = untraced.entry(caller).or_default();
                *taken = (*taken + 1).min(MAX_ENDPOINTS);
                Callee::Untraced(caller * MAX_ENDPOINTS + *taken - 1)
            }
        };
    }
    let mut guessed = kinds.into_iter().map(|kind| guesses[kind]);
    let callee = |leg: &Leg| {
        leg.callee.map(|visit| Callee::Endpoint(of_visit[visit])).or_else(|| guessed.next())
    };
    traffic.legs.iter().filter_map(callee).collect()
}

/// A call that is not waited for may still happen to end first, so like calls are judged together.
fn waits(traffic: &Traffic, of_visit: &[usize], callees: &[Callee]) -> Vec<bool> {
    let mut kinds = Counter::new();
    let kind_of_leg: Vec<usize> = traffic
        .legs
        .iter()
        .zip(callees)
        .map(|(leg, &callee)| kinds.add((of_visit[leg.caller], callee)))
        .collect();
    let mut outliving = vec![0.0; kinds.counted.len()];
    for (leg, &kind) in traffic.legs.iter().zip(&kind_of_leg) {
        // A caller that gave up did wait.
        outliving[kind] += f64::from(leg.outlives && !traffic.visits[leg.caller].failed);
    }
    kind_of_leg
        .into_iter()
        .map(|kind| outliving[kind] < DETACHED_SHARE * kinds.counted[kind].1 as f64)
        .collect()
}

/// A stray below a call that lost its callee's span is already counted through that call.
fn enters(traffic: &Traffic, callees: &[Callee]) -> Vec<bool> {
    let explained: HashSet<u64> = (traffic.legs.iter().zip(callees))
        .filter(|(leg, callee)| leg.callee.is_none() && matches!(callee, Callee::Endpoint(_)))
        .map(|(leg, _)| leg.record.trace)
        .collect();
    (traffic.visits.iter())
        .map(|visit| match visit.origin {
            Origin::Entry => true,
            Origin::Called => false,
            Origin::Stray => !explained.contains(&visit.record.trace),
        })
        .collect()
}
