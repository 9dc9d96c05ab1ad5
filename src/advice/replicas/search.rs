//! A local search over pod counts: add pods until the objectives hold, then take any change in one
//! or two pools that is cheaper and keeps them.

use std::collections::HashSet;
use std::ops::Range;

use itertools::Itertools;

use crate::control::hold::HoldReason;
use crate::control::whatif::sizing::{Sizing, Trial};

/// Trials are counted, never timed, so that advice repeats.
const MAX_TRIALS: usize = 600;
/// Pools start no busier than this.
const STARTING_UTILISATION: f64 = 0.8;
/// Strain that the weights' own rounding leaves.
const NO_STRAIN: f64 = 0.004;
/// More pods must ease the strain by this much, and by this share of it, to be worth adding.
const LEAST_RELIEF: f64 = 0.003;
const LEAST_RELATIVE_RELIEF: f64 = 0.02;
/// A large pool changes by this share of its pods at a time, before it does by one.
const COARSE_STEP: u32 = 6;
/// A trade gives fewer than this many pods for one.
const MOST_FOR_ONE: f64 = 3.0;
const MAX_PODS: f64 = 100_000.0;

/// Some numbers of pods, in normal times and with each locality lost.
#[derive(Debug, Clone)]
pub struct Candidate {
    pub normal: Trial,
    losses: Vec<Trial>,
}

impl Candidate {
    fn trials(&self) -> impl Iterator<Item = &Trial> {
        [&self.normal].into_iter().chain(&self.losses)
    }

    fn strain(&self) -> f64 {
        self.trials().map(|trial| (trial.strain - NO_STRAIN).max(0.0)).sum()
    }

    pub fn meets(&self) -> bool {
        self.trials().all(|trial| trial.meets)
    }
}

pub struct Search<'a> {
    sizing: &'a Sizing<'a>,
    current: &'a Trial,
    /// The zones whose loss must be survived.
    zones: Vec<String>,
    is_quick: bool,
    tried: HashSet<Vec<u32>>,
}

impl<'a> Search<'a> {
    pub fn new(sizing: &'a Sizing<'a>, current: &'a Trial, survive_loss: bool) -> Self {
        let zones = (0..current.pods.len()).filter(|_| survive_loss).map(|pool| sizing.zone(pool));
        let zones = zones.filter(|zone| !zone.is_empty()).unique().collect();
        Self { sizing, current, zones, is_quick: sizing.is_quick(), tried: HashSet::new() }
    }

    fn pools(&self) -> Range<usize> {
        0..self.current.pods.len()
    }

    /// The pools that no loss of a locality is tried on, because their service has no other.
    pub fn alone(&self) -> impl Iterator<Item = usize> {
        let has_refuge = |pool: usize| {
            self.pools().any(|other| {
                self.sizing.are_peers(pool, other)
                    && self.sizing.zone(other) != self.sizing.zone(pool)
            })
        };
        self.pools().filter(move |&pool| !self.zones.is_empty() && !has_refuge(pool))
    }

    pub fn is_spent(&self) -> bool {
        self.tried.len() >= MAX_TRIALS
    }

    pub fn run(&mut self) -> Result<Candidate, HoldReason> {
        let start = Candidate {
            normal: self.current.clone(),
            losses: vec![self.current.clone(); self.zones.len()],
        };
        let mut best = self.judge(&self.current.pods, &start, true)?;
        best = self.judge(&self.roomy(&best), &best, true)?;
        let roomy = best.clone();
        while let Some(relieved) = self.relieve(&best)? {
            best = relieved;
        }
        // What all pods queue for is not relieved by more of them.
        if !best.meets() && self.sizing.shared_wait(&best.normal).is_some() {
            best = roomy;
        }
        while let Some(cheaper) = self.economise(&best)? {
            best = cheaper;
        }
        self.judge(&best.normal.pods, &best, true)
    }

    /// Enough pods that no pool is overloaded in any trial.
    fn roomy(&self, candidate: &Candidate) -> Vec<u32> {
        let mut pods = candidate.normal.pods.clone();
        for trial in candidate.trials() {
            for (pool, report) in self.sizing.pools(trial).iter().enumerate() {
                let needed =
                    f64::from(trial.pods[pool]) * report.utilisation / STARTING_UTILISATION;
                pods[pool] = pods[pool].max(needed.ceil().min(MAX_PODS) as u32);
            }
        }
        pods
    }

    /// Tries `pods`. A large model keeps the weights of `near` unless `thoroughly`.
    fn judge(
        &mut self,
        pods: &[u32],
        near: &Candidate,
        thoroughly: bool,
    ) -> Result<Candidate, HoldReason> {
        self.tried.insert(pods.to_vec());
        let trial = |pods: &[u32], near: &Trial| match thoroughly || self.is_quick {
            true => self.sizing.with_best_weights(pods, near),
            false => self.sizing.keeping_weights(pods, near),
        };
        let alone = self.alone().collect_vec();
        let without = |(zone, near): (&String, &Trial)| {
            let is_lost = |pool: usize| self.sizing.zone(pool) == *zone && !alone.contains(&pool);
            trial(
                &self.pools().map(|pool| if is_lost(pool) { 0 } else { pods[pool] }).collect_vec(),
                near,
            )
        };
        Ok(Candidate {
            normal: trial(pods, &near.normal)?,
            losses: self.zones.iter().zip(&near.losses).map(without).try_collect()?,
        })
    }

    /// The addition to one of the busiest pools that eases the strain most, if there is any to ease.
    fn relieve(&mut self, from: &Candidate) -> Result<Option<Candidate>, HoldReason> {
        /// A pool that is nearly idle holds nobody up.
        const BUSIEST: usize = 12;
        if from.strain() == 0.0 || self.is_spent() {
            return Ok(None);
        }
        let reports = from.trials().map(|trial| self.sizing.pools(trial)).collect_vec();
        let busy =
            |pool: usize| reports.iter().map(|pools| pools[pool].utilisation).fold(0.0, f64::max);
        let mut additions = Vec::new();
        for pool in self.pools().sorted_by(|&a, &b| busy(b).total_cmp(&busy(a))).take(BUSIEST) {
            let mut pods = from.normal.pods.clone();
            pods[pool] += pods[pool].div_ceil(COARSE_STEP);
            additions.push(self.judge(&pods, from, false)?);
        }
        let rank = |candidate: &Candidate| (candidate.strain(), candidate.normal.total_cost());
        let best = additions.into_iter().reduce(|a, b| if rank(&b) < rank(&a) { b } else { a });
        Ok(best.filter(|best| {
            best.strain()
                <= (from.strain() - LEAST_RELIEF.max(LEAST_RELATIVE_RELIEF * from.strain()))
                    .max(0.0)
        }))
    }

    /// The first neighbour that is cheaper and no more strained.
    fn economise(&mut self, from: &Candidate) -> Result<Option<Candidate>, HoldReason> {
        for (fewer, more) in self.changes(from) {
            let mut pods = from.normal.pods.clone();
            fewer.into_iter().for_each(|(pool, count)| pods[pool] -= count);
            more.into_iter().for_each(|(pool, count)| pods[pool] += count);
            if self.is_spent() {
                break;
            }
            if !self.tried.contains(&pods) {
                let found = self.judge(&pods, from, false)?;
                // Pods without a price are added only as far as the objectives need them.
                let is_spare = fewer.is_some_and(|(pool, _)| self.sizing.pod_price(pool) == 0.0);
                if found.strain() <= from.strain()
                    && (is_spare || found.normal.total_cost() < from.normal.total_cost())
                {
                    return Ok(Some(found));
                }
            }
        }
        Ok(None)
    }

    /// Pods to take from one pool and to add to another: the idlest pools first, and large changes
    /// before small ones. Pools without a price keep what they have today.
    fn changes(&self, from: &Candidate) -> Vec<Change> {
        let (pods, reports) = (&from.normal.pods, self.sizing.pools(&from.normal));
        let priced = self.pools().filter(|&pool| self.sizing.pod_price(pool) > 0.0);
        let priced = priced
            .sorted_by(|&a, &b| reports[a].utilisation.total_cmp(&reports[b].utilisation))
            .collect_vec();
        // Every locality keeps a pod, as it keeps a weight.
        let givers = || priced.iter().copied().filter(|&pool| pods[pool] > 1);
        let added = self
            .pools()
            .filter(|&pool| !priced.contains(&pool) && pods[pool] > self.current.pods[pool]);
        let spare = added.map(|pool| {
            (Some((pool, (pods[pool] - self.current.pods[pool]).div_ceil(COARSE_STEP))), None)
        });
        let coarse =
            givers().map(|pool| (Some((pool, (pods[pool] - 1).div_ceil(COARSE_STEP))), None));
        let fewer = givers().map(|pool| (Some((pool, 1)), None));
        let more = priced.iter().rev().map(|&pool| (None, Some((pool, 1))));
        let pairs =
            givers().cartesian_product(priced.iter().copied()).filter(|(from, to)| from != to);
        let pairs = pairs.sorted_by_key(|&(from, to)| !self.sizing.are_peers(from, to));
        let pairs = pairs.take(MAX_TRIALS).collect_vec();
        let trades = |count: fn(u32) -> u32| {
            pairs.iter().filter_map(move |&(from, to)| self.trade(from, count(pods[from] - 1), to))
        };
        trades(|spare| spare.div_ceil(2))
            .chain(coarse)
            .chain(trades(|spare| spare.div_ceil(COARSE_STEP)))
            .chain(fewer)
            .chain(trades(|_| 1))
            .chain(more)
            .chain(spare)
            .chain(pairs.iter().map(|&(from, to)| (Some((from, 1)), Some((to, 1)))))
            .collect()
    }

    /// Gives up `count` pods for as many of a cheaper peer's as cost less. A cheap site is often a
    /// far one, which needs more pods for the same latency.
    fn trade(&self, from: usize, count: u32, to: usize) -> Option<Change> {
        let ratio = self.sizing.pod_price(from) / self.sizing.pod_price(to);
        let bought = (f64::from(count) * ratio.min(MOST_FOR_ONE)).ceil() as u32 - 1;
        (ratio > 1.0 && self.sizing.are_peers(from, to))
            .then_some((Some((from, count)), Some((to, bought.max(count)))))
    }
}

/// A pool with the pods that it loses, and one with those that it gains.
type Change = (Option<(usize, u32)>, Option<(usize, u32)>);
