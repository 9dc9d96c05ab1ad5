//! Moves weight between two localities of one row at a time, in ever shorter steps, and compares
//! moves on the same random traffic. A logarithmic barrier stands in for the objectives: a hard
//! limit would stop it wherever progress needs one row to make room for another.

use itertools::Itertools;
use rayon::prelude::*;

use super::stage::{LONG_SEED, Stage};
use crate::demo::error::ScenarioError;
use crate::demo::measure::Measured;
use crate::demo::wiring;
use crate::sim::Split;

/// What a missed objective costs, per unit of log latency and as a multiple of the even split's
/// cost. The barrier's slope stops growing here.
const MISS_PENALTY: f64 = 50.0;

/// One pass over all rows.
#[derive(Debug, Clone, Copy)]
pub struct Sweep {
    /// The percentage points that a move shifts.
    step: u32,
    /// The barrier's weight, and so about the share of the cost that it gives up.
    barrier: f64,
}

const fn sweep(step: u32, barrier: f64) -> Sweep {
    Sweep { step, barrier }
}

const COARSE: [Sweep; 5] =
    [sweep(16, 0.04), sweep(16, 0.02), sweep(8, 0.02), sweep(8, 0.01), sweep(4, 0.01)];
pub const FINE: [Sweep; 7] = [
    sweep(4, 0.006),
    sweep(4, 0.004),
    sweep(2, 0.003),
    sweep(2, 0.002),
    sweep(1, 0.001),
    sweep(1, 0.0005),
    sweep(1, 0.0002),
];

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Start {
    /// Weights by pod count.
    Spread,
    /// Calls stay in their own locality, where it has pods.
    Local,
}

/// A search in progress.
pub struct Climb<'a> {
    stage: &'a Stage<'a>,
    pub weights: Vec<Split>,
    scale: f64,
    counts_pods: bool,
}

impl<'a> Climb<'a> {
    pub fn new(
        stage: &'a Stage,
        start: Start,
        scale: f64,
        counts_pods: bool,
    ) -> Result<Self, ScenarioError> {
        let mut weights = wiring::by_pod_count(&stage.mesh(0)?, &stage.scenario.targets)?;
        for split in &mut weights {
            if start == Start::Local && split.to.contains_key(&split.from) {
                split.to.iter_mut().for_each(|(to, weight)| *weight = u32::from(*to == split.from));
            }
            to_percent(split, stage.scenario.policy.step.min_weight);
        }
        Ok(Self { stage, weights, scale: if scale > 0.0 { scale } else { 1.0 }, counts_pods })
    }

    /// Returns the merit reached, on traffic that the search has not seen.
    pub fn coarsely(&mut self, requests: f64) -> Result<f64, ScenarioError> {
        let each = requests / (COARSE.len() + 1) as f64;
        for (seed, sweep) in (1..).zip(COARSE) {
            self.sweep(sweep, each, seed, None)?;
        }
        Ok(self.merit(&self.stage.measure(&self.weights, each, LONG_SEED)?, &[], 0.0))
    }

    /// Makes the best move in each row, for as long as it helps. A short run's percentiles are
    /// corrected by how far off they are for the present weights, if a long run of those is `known`.
    pub fn sweep(
        &mut self,
        sweep: Sweep,
        requests: f64,
        seed: u64,
        known: Option<&Measured>,
    ) -> Result<(), ScenarioError> {
        let runs: usize = (0..self.weights.len()).map(|row| self.moves(row, sweep).len() + 1).sum();
        let (stage, requests) = (self.stage, requests / (runs + 1) as f64);
        let present = stage.measure(&self.weights, requests, seed)?;
        let corrections = known.map_or(Vec::new(), |known| {
            self.excesses(known)
                .zip(self.excesses(&present))
                .map(|(long, short)| long - short)
                .collect()
        });
        let mut merit = self.merit(&present, &corrections, sweep.barrier);
        for row in 0..self.weights.len() {
            let mut moves = self.moves(row, sweep);
            loop {
                let judged = moves.par_iter().map(|shift| {
                    let measured = stage.measure(&shift.applied(&self.weights), requests, seed)?;
                    Ok((self.merit(&measured, &corrections, sweep.barrier), shift.clone()))
                });
                let judged: Vec<_> = judged.collect::<Result<_, ScenarioError>>()?;
                let better = judged.into_iter().filter(|(found, _)| *found < merit);
                let Some((found, shift)) = better.min_by(|a, b| a.0.total_cmp(&b.0)) else { break };
                (self.weights, merit) = (shift.applied(&self.weights), found);
                moves = self.moves(row, sweep);
                moves.retain(|next| (&next.from, &next.to) == (&shift.from, &shift.to));
            }
        }
        Ok(())
    }

    fn moves(&self, row: usize, sweep: Sweep) -> Vec<Shift> {
        let (weights, floor) = (&self.weights[row].to, self.stage.scenario.policy.step.min_weight);
        let shifts =
            weights.iter().cartesian_product(weights.keys()).map(|((from, weight), to)| {
                let points = sweep.step.min(weight.saturating_sub(floor));
                Shift { row, from: from.clone(), to: to.clone(), points }
            });
        shifts.filter(|shift| shift.from != shift.to && shift.points > 0).collect()
    }

    /// The logarithm of each percentile over its limit.
    fn excesses(&self, measured: &Measured) -> impl Iterator<Item = f64> {
        let objectives = &self.stage.scenario.policy.objectives;
        objectives.iter().zip(&measured.percentile_seconds).map(|(objective, seconds)| {
            // Where nothing succeeded, a thousand times too slow.
            seconds.map_or(1e3, |seconds| seconds / objective.latency.seconds()).max(1e-9).ln()
        })
    }

    /// Lower is better. A site that fails is cheap, so errors weigh as much as misses.
    pub fn merit(&self, measured: &Measured, corrections: &[f64], barrier: f64) -> f64 {
        let edge = (barrier / MISS_PENALTY).max(f64::MIN_POSITIVE);
        let corrections = corrections.iter().copied().chain(std::iter::repeat(0.0));
        let penalties = self.excesses(measured).zip(corrections).map(|(excess, correction)| {
            let slack = -(excess + correction);
            MISS_PENALTY * (edge - slack).max(0.0) - barrier * slack.max(edge).ln()
        });
        let pods = if self.counts_pods { measured.replica_cost_per_hour } else { 0.0 };
        (measured.cost_per_hour + pods) / self.scale
            + penalties.sum::<f64>()
            + MISS_PENALTY * measured.error_share
    }
}

#[derive(Debug, Clone)]
struct Shift {
    row: usize,
    from: String,
    to: String,
    points: u32,
}

impl Shift {
    fn applied(&self, weights: &[Split]) -> Vec<Split> {
        let mut weights = weights.to_vec();
        let row = &mut weights[self.row].to;
        row.entry(self.from.clone()).and_modify(|weight| *weight -= self.points);
        row.entry(self.to.clone()).and_modify(|weight| *weight += self.points);
        weights
    }
}

/// Scales weights to a sum of 100, with none under `floor`.
fn to_percent(split: &mut Split, floor: u32) {
    let mut spare = 100_u32.saturating_sub(floor * split.to.len() as u32);
    let mut left: u32 = split.to.values().sum();
    for weight in split.to.values_mut() {
        let extra = spare * *weight / left.max(1);
        (spare, left) = (spare - extra, left - *weight);
        *weight = floor + extra;
    }
}
