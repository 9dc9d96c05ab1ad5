//! How requests overlap in a pod, and what each would have taken alone.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

use foldhash::HashMap;

use super::pace::Pace;
use crate::fit::topology::observed::{Observed, seconds};

/// A stretch of one visit's own time.
pub(crate) struct Stretch {
    pub visit: usize,
    /// Which of the visit's stretches it is.
    pub order: usize,
    pub period: Range<u64>,
}

/// The starts and ends of the stretches in one pod, in order of time.
#[derive(Default)]
pub(crate) struct Timeline {
    /// The pod's position in the roster.
    pub pod: usize,
    pub stretches: Vec<Stretch>,
    /// The most that it held at once.
    pub peak: usize,
    /// The time, whether it is a start, and the stretch.
    events: Vec<(u64, bool, u32)>,
}

impl Timeline {
    /// The timeline of each of a pool's pods.
    pub fn of_pool(observed: &Observed, pool: usize) -> Vec<Self> {
        let members = &observed.pools.facts[pool].members;
        let mut pods: Vec<Self> =
            members.iter().map(|&pod| Self { pod, ..Self::default() }).collect();
        // Requests that had ended before the window began are not in it. Those that they held up
        // would seem to have had the pod to themselves, so a backlog's past is not counted.
        let earliest = observed.coverage.whole_from;
        for &visit in &observed.visits_at[pool] {
            let member = members.partition_point(|&pod| pod < observed.traffic.visits[visit].pod);
            let pod = &mut pods[member];
            for (order, own) in
                observed.own_periods(visit).enumerate().filter(|(_, own)| own.end > earliest)
            {
                let (stretch, period) =
                    (pod.stretches.len() as u32, own.start.max(earliest)..own.end);
                pod.events.extend([(period.start, true, stretch), (period.end, false, stretch)]);
                pod.stretches.push(Stretch { visit, order, period });
            }
        }
        for pod in &mut pods {
            pod.events.sort_unstable();
            pod.peak = pod.starts().map(|(_, met)| met + 1).max().unwrap_or(0);
        }
        pods
    }

    /// What each stretch would have taken alone: its time, weighted by its pace (thesis, 4.15).
    /// It needs a window that holds every request.
    pub fn alone(&self, pace: &Pace) -> Vec<f64> {
        let mut times = vec![0.0; self.stretches.len()];
        let (mut advanced, mut present, mut previous) = (0.0, 0, 0);
        for &(time, starts, stretch) in &self.events {
            if present > 0 {
                advanced += seconds(time - previous) * pace.among(present);
            }
            times[stretch as usize] += if starts { -advanced } else { advanced };
            present = if starts { present + 1 } else { present - 1 };
            previous = time;
        }
        times
    }

    /// Adds to each visit what its stretches here would have taken alone.
    pub fn add_alone(&self, pace: &Pace, of_visit: &mut [f64]) {
        for (stretch, time) in self.stretches.iter().zip(self.alone(pace)) {
            of_visit[stretch.visit] += time.max(0.0);
        }
    }

    /// The stretches in order of their start, each with how many others it met then.
    pub fn starts(&self) -> impl Iterator<Item = (usize, usize)> {
        let mut present = 0;
        self.events.iter().filter_map(move |&(_, starts, stretch)| {
            present = if starts { present + 1 } else { present - 1 };
            starts.then(|| (stretch as usize, present - 1))
        })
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
