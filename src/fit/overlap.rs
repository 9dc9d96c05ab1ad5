//! Demands from the way requests overlap in a pod, for windows that hold every request.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use foldhash::HashMap;
use itertools::Itertools;

use super::estimate::Moments;
use super::observed::{Observed, seconds};

/// The numbers of cores that are tried for a service that declares none.
const CANDIDATE_CORES: [f64; 18] =
    [1., 2., 3., 4., 5., 6., 8., 10., 12., 16., 20., 24., 32., 48., 64., 128., 256., 1024.];
/// Standard errors from which work is taken to slow down with concurrency.
const CLEAR_QUEUEING: f64 = 4.0;
/// Standard errors from which a number of cores is taken to be too small.
const TOO_FEW: f64 = -2.0;

/// Where nothing slows down, a pod has room for the company that this share of requests meet.
const USUAL_SHARE: f64 = 0.9;

/// A stretch of one visit's own time.
struct Stretch {
    visit: usize,
    /// Which of the visit's stretches it is.
    order: usize,
}

/// The starts and ends of the stretches in one pod, in order of time.
pub(super) struct Timeline {
    stretches: Vec<Stretch>,
    /// The time, whether it is a start, and the stretch.
    events: Vec<(u64, bool, u32)>,
}

/// How many cores the telemetry speaks for.
#[derive(Debug, Clone, Copy)]
pub(super) enum Cores {
    About(f64),
    AtLeast(f64),
}

impl Timeline {
    /// The timeline of each of a pool's pods.
    pub fn of_pool(observed: &Observed, pool: usize) -> Vec<Self> {
        let members = &observed.pools.facts[pool].members;
        let mut pods: Vec<Self> =
            members.iter().map(|_| Self { stretches: Vec::new(), events: Vec::new() }).collect();
        // Requests that had ended before the window began are not in it. Those that they held up
        // would seem to have had the pod to themselves, so a backlog's past is not counted.
        let earliest = observed.coverage.whole_from;
        for &visit in &observed.visits_at[pool] {
            let member = members.partition_point(|&pod| pod < observed.traffic.visits[visit].pod);
            let pod = &mut pods[member];
            for (order, own) in
                observed.own_periods(visit).enumerate().filter(|(_, own)| own.end > earliest)
            {
                let stretch = pod.stretches.len() as u32;
                pod.events
                    .extend([(own.start.max(earliest), true, stretch), (own.end, false, stretch)]);
                pod.stretches.push(Stretch { visit, order });
            }
        }
        pods.iter_mut().for_each(|pod| pod.events.sort_unstable());
        pods
    }

    /// Each stretch's demand on `cores`: its time, weighted by its share of a core (thesis, 4.15).
    fn demands(&self, cores: f64) -> Vec<f64> {
        let mut demands = vec![0.0; self.stretches.len()];
        let (mut served, mut present, mut previous) = (0.0, 0.0f64, 0);
        for &(time, starts, stretch) in &self.events {
            if present > 0.0 {
                served += seconds(time - previous) * cores / present.max(cores);
            }
            let sign = if starts { 1.0 } else { -1.0 };
            demands[stretch as usize] -= sign * served;
            present += sign;
            previous = time;
        }
        demands
    }

    /// Adds to each visit's demand what it got of `cores` here.
    pub fn add_demands(&self, cores: f64, of_visit: &mut [f64]) {
        for (stretch, demand) in self.stretches.iter().zip(self.demands(cores)) {
            of_visit[stretch.visit] += demand.max(0.0);
        }
    }

    /// How many other stretches each one met at its start.
    fn company(&self) -> Vec<f64> {
        let mut company = vec![0.0; self.stretches.len()];
        let mut present = 0.0;
        for &(_, starts, stretch) in &self.events {
            if starts {
                company[stretch as usize] = present;
            }
            present += if starts { 1.0 } else { -1.0 };
        }
        company
    }
}

/// The cores at which demands stop being correlated with the company that requests meet.
pub(super) fn estimate_cores(observed: &Observed, pods: &[&Timeline]) -> Cores {
    let company: Vec<Vec<f64>> = pods.iter().map(|pod| pod.company()).collect();
    let score = |cores: f64| {
        let mut products = Moments::default();
        for (pod, company) in pods.iter().zip(&company) {
            add_products(observed, pod, company, cores, &mut products);
        }
        products.sum / (products.count * products.variance()).sqrt().max(f64::MIN_POSITIVE)
    };
    let last = CANDIDATE_CORES.len() - 1;
    if score(CANDIDATE_CORES[last]) < CLEAR_QUEUEING {
        let first_possible = CANDIDATE_CORES.partition_point(|&cores| score(cores) < TOO_FEW);
        let met = company.concat().into_iter().sorted_by(f64::total_cmp).collect_vec();
        let usual =
            met.get((USUAL_SHARE * met.len() as f64) as usize).map_or(1.0, |others| others + 1.0);
        return Cores::AtLeast(CANDIDATE_CORES[first_possible.min(last)].max(usual));
    }
    let above = CANDIDATE_CORES.partition_point(|&cores| score(cores) < 0.0).min(last);
    let (fewer, more) = (CANDIDATE_CORES[above.saturating_sub(1)], CANDIDATE_CORES[above]);
    Cores::About(if score(fewer).abs() < score(more).abs() { fewer } else { more })
}

/// Adds the products of demand and company, each taken from the mean of like stretches.
fn add_products(
    observed: &Observed,
    pod: &Timeline,
    company: &[f64],
    cores: f64,
    products: &mut Moments,
) {
    /// So that one stalled request cannot decide.
    const LONGEST: f64 = 5.0;
    let demands = pod.demands(cores);
    let kind = |stretch: &Stretch| (observed.graph.of_visit[stretch.visit], stretch.order.min(8));
    let samples = || {
        let all = pod.stretches.iter().zip(demands.iter().zip(company));
        all.filter(|(stretch, _)| observed.typical[stretch.visit])
    };
    let mut means = HashMap::<_, (Moments, Moments)>::default();
    for (stretch, (&demand, &company)) in samples() {
        let (demands, companies) = means.entry(kind(stretch)).or_default();
        demands.add(demand);
        companies.add(company);
    }
    for (stretch, (&demand, &company)) in samples() {
        let (demands, companies) = &means[&kind(stretch)];
        products.add(
            (demand.min(LONGEST * demands.mean()) - demands.mean()) * (company - companies.mean()),
        );
    }
}

/// Sets each visit's demand to its own time less its wait for one of its pod's `workers`.
pub(super) fn demands_in_turn(
    observed: &Observed,
    pool: usize,
    workers: usize,
    of_visit: &mut [f64],
) {
    let mut held = HashMap::<usize, BinaryHeap<Reverse<u64>>>::default();
    for &position in &observed.visits_at[pool] {
        let visit = &observed.traffic.visits[position];
        let releases = held.entry(visit.pod).or_default();
        let free = if releases.len() < workers { None } else { releases.pop() };
        let waited = free.map_or(0, |Reverse(free)| free.saturating_sub(visit.start_ns));
        releases.push(Reverse(visit.end_ns));
        of_visit[position] = (observed.own[position] - seconds(waited)).max(0.0);
    }
}
