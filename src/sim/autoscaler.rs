//! Kubernetes's HorizontalPodAutoscaler, with its default period, tolerance and rate of growth.

use std::collections::VecDeque;

use itertools::Itertools;
use rand::RngExt;

use super::WorldError;
use super::conditions::{Autoscaler, Placement};
use super::draw::{Stream, pick};
use super::plan::{MOST_PODS, Plan, within};
use super::pod::Pod;
use super::pool::Pool;

const PERIOD_SECONDS: f64 = 15.0;
/// It leaves the pods alone while their utilisation is within this share of its aim.
const TOLERANCE: f64 = 0.1;
/// In one period it may double the pods, or add this many.
const LEAST_GROWTH: usize = 4;

#[derive(Debug, Clone)]
pub(super) struct Scaler {
    spec: Autoscaler,
    pools: Vec<usize>,
    next_review: f64,
    /// The CPU time that each pod had used at the last review.
    burned: Vec<f64>,
    /// When it wished for how many pods, oldest first.
    wishes: VecDeque<(f64, usize)>,
    /// When each pod that is starting will be ready, and in which of `pools`; soonest first.
    starting: VecDeque<(f64, usize)>,
    stream: Stream,
}

impl Scaler {
    pub fn new(plan: &Plan, spec: &Autoscaler, stream: Stream) -> Result<Self, WorldError> {
        let service = plan.service(&spec.service)?;
        let pods = &plan.world.services[service].pods;
        let (least, most) = (f64::from(spec.min_pods), f64::from(spec.max_pods));
        within("an autoscaler's utilisation", spec.utilisation, 0.01..=1.0)?;
        within("an autoscaler's minPods", least, 1.0..=MOST_PODS)?;
        within("an autoscaler's maxPods", most, least..=MOST_PODS)?;
        let count: u32 = pods.values().sum();
        within("the number of autoscaled pods", f64::from(count), 1.0..=MOST_PODS)?;
        let pools = pods.keys().map(|locality| plan.pool_named(&spec.service, locality));
        Ok(Self {
            spec: spec.clone(),
            pools: pools.collect::<Result<_, _>>()?,
            next_review: PERIOD_SECONDS,
            burned: Vec::new(),
            wishes: [(0.0, count as usize)].into(),
            starting: VecDeque::new(),
            stream,
        })
    }

    /// Does what is due. Returns the pools whose ready pods change, and their new numbers.
    pub fn turn(&mut self, now: f64, pods: &[Pod], pools: &[Pool]) -> Vec<(usize, usize)> {
        let mut sizes = self.pools.iter().map(|&pool| pools[pool].ready.len()).collect_vec();
        if self.next_review <= now {
            self.next_review += PERIOD_SECONDS;
            let needed = self.needed(now, pods, pools);
            self.review(now, needed, &mut sizes);
        }
        while let Some((_, place)) = self.starting.pop_front_if(|(ready, _)| *ready <= now) {
            sizes[place] += 1;
        }
        let sizes = self.pools.iter().copied().zip(sizes);
        sizes.filter(|&(pool, size)| pools[pool].ready.len() != size).collect()
    }

    pub fn next_turn(&self) -> f64 {
        self.starting.front().map_or(self.next_review, |&(ready, _)| ready.min(self.next_review))
    }

    /// The pods, not rounded, that the last period's CPU time calls for.
    fn needed(&mut self, now: f64, pods: &[Pod], pools: &[Pool]) -> f64 {
        let burned = pods.iter().map(|pod| pod.burned(now)).collect_vec();
        let busy = self.pools.iter().flat_map(|&pool| &pools[pool].ready).map(|&pod| {
            (burned[pod] - self.burned.get(pod).unwrap_or(&0.0)) / PERIOD_SECONDS / pods[pod].cores
        });
        let needed = busy.sum::<f64>() / self.spec.utilisation;
        self.burned = burned;
        needed
    }

    fn review(&mut self, now: f64, needed: f64, sizes: &mut [usize]) {
        let ready: usize = sizes.iter().sum();
        let present = ready + self.starting.len();
        // Pods that are starting count as idle, and so only against adding more.
        let tolerated = (1.0 - TOLERANCE) * ready as f64..=(1.0 + TOLERANCE) * present as f64;
        let wish = if tolerated.contains(&needed) { present } else { needed.ceil() as usize };
        self.wishes.retain(|&(time, _)| time > now - self.spec.stabilisation);
        self.wishes.push_back((now, wish));
        let lately = self.wishes.iter().map(|&(_, pods)| pods).fold(wish, usize::max);
        let wanted = present.clamp(wish, lately).min(present + present.max(LEAST_GROWTH));
        let wanted = wanted.clamp(self.spec.min_pods as usize, self.spec.max_pods as usize);
        (present..wanted).for_each(|_| self.add(now, sizes));
        (wanted..present).for_each(|_| self.remove(sizes));
    }

    fn add(&mut self, now: f64, sizes: &[usize]) {
        let starting = self.starting.iter().map(|&(_, place)| place).counts();
        let size = |place: &usize| sizes[*place] + starting.get(place).unwrap_or(&0);
        let place = match self.spec.placement {
            Placement::Spread => (0..sizes.len()).min_by_key(size),
            Placement::Random => Some(self.stream.random_range(0..sizes.len())),
        };
        self.starting.extend(place.map(|place| (now + self.spec.start_up, place)));
    }

    /// As in a ReplicaSet, a pod that is not ready yet goes first.
    fn remove(&mut self, sizes: &mut [usize]) {
        let spare = sizes.iter().positions(|&size| size > 1).collect_vec();
        if self.starting.pop_back().is_some() || spare.is_empty() {
            return;
        }
        let place = match self.spec.placement {
            Placement::Spread => spare.into_iter().max_by_key(|&place| sizes[place]),
            Placement::Random => Some(pick(&spare, self.stream.random())),
        };
        if let Some(place) = place {
            sizes[place] -= 1;
        }
    }
}
