//! Requests to one endpoint, told apart by the calls they make.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use itertools::Itertools;
use smallvec::SmallVec;

use super::graph::Callee;
use super::observed::{Observed, seconds};
use crate::fit::traces::traffic::rounding_ns;
use crate::stats::counter::Counter;
use crate::stats::moments::Moments;

/// An endpoint's sets of calls are gathered around this many, which are chosen among this many.
const MAX_CLASSES: usize = 8;
const MAX_CANDIDATES: usize = 64;
/// A class of fewer visits than this would say too little about its demand.
const MIN_VISITS: usize = 5;
/// The length of an endpoint's calls is taken from this many visits with each set of them.
const LENGTH_SAMPLE: usize = 16;
/// The usual order of a class's calls is taken from this many of its visits.
const ORDER_SAMPLE: usize = 64;
/// A request's calls past this many still load their callees, but are waited for as a constant.
const MAX_WAITED_CALLS: usize = 128;

type Calls = SmallVec<[Callee; 4]>;
/// The visits to one endpoint that made the same calls.
type Set = ((usize, Calls), Vec<usize>);
/// Stages of lanes of calls.
pub(crate) type Plan = Vec<Vec<Vec<Callee>>>;

/// The visits of one class.
pub(crate) struct RequestClass {
    pub endpoint: usize,
    pub visits: Vec<usize>,
    /// The mean number of calls to each callee.
    pub calls: BTreeMap<Callee, f64>,
    pub plan: Plan,
}

impl RequestClass {
    /// What memory calls it.
    pub fn name(&self, observed: &Observed) -> String {
        let service = |endpoint: usize| {
            observed.traffic.roster.services[observed.graph.endpoints[endpoint].family]
        };
        let callee = |callee: &Callee| match *callee {
            Callee::Endpoint(endpoint) => service(endpoint),
            Callee::Untraced(_) => "-",
        };
        let calls = self.plan.iter().flatten().flatten().map(callee).sorted().dedup_with_count();
        let calls = calls.take(4).map(|(count, callee)| format!("{count} {callee}")).join(", ");
        format!("{} {} [{calls}]", service(self.endpoint), observed.endpoint_name(self.endpoint))
    }
}

/// The classes of every endpoint, in order of endpoint.
pub(crate) fn request_classes(observed: &Observed) -> Vec<RequestClass> {
    let mut sets = Counter::<(usize, Calls)>::new();
    let mut members: Vec<Vec<usize>> = Vec::new();
    for (position, visit) in observed.traffic.visits.iter().enumerate() {
        if observed.typical[position] {
            let legs = visit.legs.clone().filter(|&leg| !observed.traffic.legs[leg].retried);
            let mut calls: Calls = legs.map(|leg| observed.graph.callees[leg]).collect();
            calls.sort_unstable();
            let set = sets.add((observed.graph.of_visit[position], calls));
            members.resize_with(sets.counted.len(), Vec::new);
            members[set].push(position);
        }
    }
    let mut sets: Vec<_> = sets.counted.into_iter().map(|(key, _)| key).zip(members).collect();
    sets.sort_by_key(|((endpoint, _), visits)| (*endpoint, Reverse(visits.len())));
    sets.chunk_by(|(a, _), (b, _)| a.0 == b.0)
        .flat_map(|sets| of_endpoint(observed, sets))
        .collect()
}

/// Some of `sets`, the most frequent first, that stand for all, and the place among them of the one
/// nearest to each set. Each next one is that which most reduces the error in the time of calls, so
/// a slow call that few requests make gets a class before a quick one that many do.
fn gather(observed: &Observed, sets: &[Set]) -> (Vec<usize>, Vec<usize>) {
    let mut lengths = BTreeMap::<Callee, Moments>::new();
    let sampled = sets.iter().flat_map(|(_, visits)| visits.iter().take(LENGTH_SAMPLE));
    for leg in sampled.flat_map(|&visit| observed.traffic.visits[visit].legs.clone()) {
        let period = &observed.traffic.legs[leg].period;
        // A call of no length still loads its callee.
        let length = seconds(period.end - period.start).max(1e-6);
        lengths.entry(observed.graph.callees[leg]).or_default().add(length);
    }
    let errors = |kept: usize| {
        let error = |((_, calls), visits): &Set| {
            let paired = sets[kept].0.1.iter().merge_join_by(calls, |a, b| a.cmp(b));
            let differing = paired.filter(|pair| !pair.is_both()).map(|pair| pair.into_left());
            let time: f64 =
                differing.filter_map(|callee| lengths.get(callee)).map(Moments::mean).sum();
            visits.len() as f64 * time * time
        };
        sets.iter().map(error).collect_vec()
    };
    let candidates = (0..sets.len().min(MAX_CANDIDATES)).map(errors).collect_vec();
    let (mut kept, mut nearest, mut least) = (vec![0], vec![0; sets.len()], candidates[0].clone());
    while kept.len() < MAX_CLASSES {
        let won = |candidate: usize| {
            (0..sets.len()).filter(|&set| candidates[candidate][set] < least[set]).collect_vec()
        };
        let gain = |(candidate, won): &(usize, Vec<usize>)| -> f64 {
            won.iter().map(|&set| least[set] - candidates[*candidate][set]).sum()
        };
        let best = (0..candidates.len())
            .map(|candidate| (candidate, won(candidate)))
            .filter(|(_, won)| {
                won.iter().map(|&set| sets[set].1.len()).sum::<usize>() >= MIN_VISITS
            })
            .max_by(|a, b| gain(a).total_cmp(&gain(b)));
        let Some((candidate, won)) = best else { break };
        for set in won {
            (nearest[set], least[set]) = (kept.len(), candidates[candidate][set]);
        }
        kept.push(candidate);
    }
    (kept, nearest)
}

fn of_endpoint(observed: &Observed, sets: &[Set]) -> Vec<RequestClass> {
    let (kept, nearest) = gather(observed, sets);
    let empty = |((endpoint, _), visits): &Set| RequestClass {
        endpoint: *endpoint,
        visits: Vec::new(),
        calls: BTreeMap::new(),
        plan: usual_plan(observed, visits),
    };
    let mut classes: Vec<RequestClass> = kept.into_iter().map(|set| empty(&sets[set])).collect();
    for (((_, calls), visits), nearest) in sets.iter().zip(nearest) {
        let class = &mut classes[nearest];
        class.visits.extend(visits);
        for &callee in calls {
            *class.calls.entry(callee).or_default() += visits.len() as f64;
        }
    }
    for class in &mut classes {
        add_retries(observed, class);
        class.calls.values_mut().for_each(|count| *count /= class.visits.len() as f64);
    }
    classes
}

/// A failed attempt loads its callee by the part of a request's time that it took.
fn add_retries(observed: &Observed, class: &mut RequestClass) {
    for &visit in &class.visits {
        let first = observed.traffic.visits[visit].legs.start;
        for (position, leg) in
            (first..).zip(observed.traffic.legs_of(visit)).filter(|(_, leg)| leg.retried)
        {
            let taken = leg.callee.map_or(0.0, |callee| {
                observed.own[callee] / observed.usual_own[observed.graph.of_visit[callee]]
            });
            *class.calls.entry(observed.graph.callees[position]).or_default() += taken.min(1.0);
        }
    }
}

fn usual_plan(observed: &Observed, visits: &[usize]) -> Plan {
    let mut plans = Counter::new();
    for &visit in visits.iter().step_by(visits.len().div_ceil(ORDER_SAMPLE)) {
        plans.add(plan(observed, visit));
    }
    plans
        .counted
        .into_iter()
        .rev()
        .max_by_key(|(_, count)| *count)
        .map(|(plan, _)| plan)
        .unwrap_or_default()
}

/// Calls that overlap form a stage. Within it, a call follows the lane that ended last before it.
fn plan(observed: &Observed, visit: usize) -> Plan {
    let mut stages: Vec<Vec<(u64, Vec<Callee>)>> = Vec::new();
    for (position, leg) in
        observed.waited(visit).filter(|(_, leg)| !leg.retried).take(MAX_WAITED_CALLS)
    {
        // Rounded or skewed times make calls that follow each other overlap a little.
        let slack = (leg.period.end - leg.period.start) / 10 + rounding_ns(leg.record) / 2;
        let is_over =
            |(end, _): &(u64, Vec<Callee>)| *end <= leg.period.start.saturating_add(slack);
        let call = observed.graph.callees[position];
        match stages.last_mut().filter(|lanes| !lanes.iter().all(is_over)) {
            None => stages.push(vec![(leg.period.end, vec![call])]),
            Some(lanes) => {
                match lanes.iter_mut().filter(|lane| is_over(lane)).max_by_key(|(end, _)| *end) {
                    None => lanes.push((leg.period.end, vec![call])),
                    Some((end, calls)) => {
                        *end = leg.period.end;
                        calls.push(call);
                    }
                }
            }
        }
    }
    // Neither sums nor maxima depend on order, so plans that differ only in it are the same.
    let in_order = |lanes: Vec<(u64, Vec<Callee>)>| {
        lanes.into_iter().map(|(_, calls)| calls.into_iter().sorted().collect()).sorted().collect()
    };
    stages.into_iter().map(in_order).sorted().collect()
}
