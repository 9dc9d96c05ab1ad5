//! Demands from the way requests overlap in a pod, for windows that hold every request.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use foldhash::HashMap;

use crate::fit::topology::observed::{Observed, seconds};

/// A stretch of one visit's own time.
pub(crate) struct Stretch {
    pub visit: usize,
    /// Which of the visit's stretches it is.
    pub order: usize,
}

/// The starts and ends of the stretches in one pod, in order of time.
pub(crate) struct Timeline {
    pub stretches: Vec<Stretch>,
    /// The time, whether it is a start, and the stretch.
    events: Vec<(u64, bool, u32)>,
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
    pub fn demands(&self, cores: f64) -> Vec<f64> {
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
    pub fn concurrency(&self) -> Vec<f64> {
        let mut concurrency = vec![0.0; self.stretches.len()];
        let mut present = 0.0;
        for &(_, starts, stretch) in &self.events {
            if starts {
                concurrency[stretch as usize] = present;
            }
            present += if starts { 1.0 } else { -1.0 };
        }
        concurrency
    }
}

/// Sets each visit's demand to its own time less its wait for one of its pod's `workers`.
pub(crate) fn demands_in_turn(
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
