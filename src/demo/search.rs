//! The best attainable cost, found by simulation alone, so that it can judge the model.
//!
//! The search moves weight between two localities of one row at a time, in ever shorter steps, and
//! compares moves on the same random traffic. A logarithmic barrier stands in for the objectives:
//! a hard limit would stop it wherever progress needs one row to make room for another. Only weights
//! that met every objective in a long run are returned as meeting them.

use itertools::Itertools;
use rayon::prelude::*;
use serde::Serialize;

use super::baseline::level;
use super::{Measured, Scenario, ScenarioError, wiring};
use crate::sim::{Change, Mesh, Split};

/// About how many requests, to all services, one search simulates by default.
pub const DEFAULT_EFFORT: f64 = 6e7;
/// The part of each run that is not measured, since the mesh starts idle.
const WARM_UP: f64 = 0.02;
/// The seed of every long run.
const LONG_SEED: u64 = 0;
/// What a missed objective costs, per unit of log latency and as a multiple of the even split's
/// cost. The barrier's slope stops growing here.
const MISS_PENALTY: f64 = 50.0;

/// One pass over all rows.
#[derive(Debug, Clone, Copy)]
struct Sweep {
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
const FINE: [Sweep; 7] = [
    sweep(4, 0.006),
    sweep(4, 0.004),
    sweep(2, 0.003),
    sweep(2, 0.002),
    sweep(1, 0.001),
    sweep(1, 0.0005),
    sweep(1, 0.0002),
];

/// One phase of a scenario, held still.
#[derive(Debug, Clone)]
pub struct Stage<'a> {
    scenario: &'a Scenario,
    phase: usize,
    changes: Vec<Change>,
}

/// Weights, and how they did in a long run.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Trial {
    /// The weights.
    pub weights: Vec<Split>,
    /// The long run.
    pub measured: Measured,
}

/// The number of pods of one service in one locality.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Staffing {
    /// The service.
    pub service: String,
    /// The locality.
    pub locality: String,
    /// How many pods.
    pub pods: u32,
}

impl<'a> Stage<'a> {
    /// The world and prices of the phase at this position, with all its changes made.
    pub fn new(scenario: &'a Scenario, phase: usize) -> Self {
        let so_far = scenario.phases.iter().take(phase + 1).flat_map(|phase| &phase.changes);
        Self { scenario, phase, changes: so_far.cloned().collect() }
    }

    /// This stage with other numbers of pods.
    pub fn staffed(&self, staffing: &[Staffing]) -> Self {
        let mut stage = self.clone();
        stage.changes.extend(staffing.iter().cloned().map(
            |Staffing { service, locality, pods }| Change::Pods { service, locality, count: pods },
        ));
        stage
    }

    /// Simulates `weights` for about `requests` requests, counted at all services.
    pub fn measure(
        &self,
        weights: &[Split],
        requests: f64,
        seed: u64,
    ) -> Result<Measured, ScenarioError> {
        let mut mesh = self.mesh(seed)?;
        // Before the weights are set, so that all weights get a run of the same length.
        let rate: f64 = mesh.offered().iter().map(|pool| pool.rate).sum();
        let seconds = if rate > 0.0 { requests / rate } else { 1.0 };
        mesh.set_weights(weights)?;
        mesh.window(WARM_UP * seconds);
        Ok(self.scenario.judge(self.phase).measure(&mesh.window(seconds).1))
    }

    /// An even split, in a run as long as a search with this `effort` judges its answer by.
    pub fn even_split(&self, effort: f64) -> Result<Trial, ScenarioError> {
        let mut weights = wiring::by_pod_count(&self.mesh(0)?, &self.scenario.targets)?;
        weights.iter_mut().for_each(level);
        self.try_at_length(weights, effort)
    }

    /// The cheapest weights found, in percent and none under the policy's `minWeight`, that meet
    /// every objective; or, if none did, the nearest miss.
    pub fn best_weights(&self, effort: f64) -> Result<Trial, ScenarioError> {
        let mut climb = Climb::new(self, self.scale(effort)?, false)?;
        climb.coarsely(0.1 * effort)?;
        let mut trials = vec![self.try_at_length(climb.weights.clone(), effort)?];
        for (seed, sweep) in (100..).zip(FINE) {
            let known = trials.last().map(|trial| &trial.measured);
            climb.sweep(sweep, 0.5 * effort / FINE.len() as f64, seed, known)?;
            if trials.iter().all(|trial| trial.weights != climb.weights) {
                trials.push(self.try_at_length(climb.weights.clone(), effort)?);
            } else {
                trials.sort_by_key(|trial| trial.weights == climb.weights);
            }
        }
        let rank =
            |Trial { measured, .. }: &Trial| (measured.missed, climb.merit(measured, &[], 0.0));
        Ok(trials.into_iter().reduce(|a, b| if rank(&b) < rank(&a) { b } else { a }).expect("one"))
    }

    /// The numbers of pods, at least `fewest` in each pool of `start`, and the weights with the lowest
    /// cost of traffic and pods together. Tries one pod more, fewer or elsewhere until none helps,
    /// each at a twentieth of `effort`.
    pub fn best_pods(
        &self,
        start: &[Staffing],
        fewest: u32,
        effort: f64,
    ) -> Result<(Vec<Staffing>, Trial), ScenarioError> {
        let even = self.staffed(start).even_split(0.1 * effort)?.measured;
        let scale = even.cost_per_hour + even.replica_cost_per_hour;
        let roughly = |staffing: &[Staffing]| {
            Climb::new(&self.staffed(staffing), scale, true)?.coarsely(0.05 * effort)
        };
        let (mut staffing, mut merit) = (start.to_vec(), roughly(start)?);
        let mut tried = vec![staffing.clone()];
        while let Some(next) = restaffings(&staffing, fewest).find(|next| !tried.contains(next)) {
            tried.push(next.clone());
            let found = roughly(&next)?;
            if found < merit {
                (staffing, merit) = (next, found);
            }
        }
        let trial = self.staffed(&staffing).best_weights(effort)?;
        Ok((staffing, trial))
    }

    fn mesh(&self, seed: u64) -> Result<Mesh, ScenarioError> {
        let mut mesh = Mesh::new(&self.scenario.world.untraced(), seed)?;
        self.changes.iter().try_for_each(|change| mesh.apply(change))?;
        Ok(mesh)
    }

    fn try_at_length(&self, weights: Vec<Split>, effort: f64) -> Result<Trial, ScenarioError> {
        Ok(Trial { measured: self.measure(&weights, 0.05 * effort, LONG_SEED)?, weights })
    }

    /// What costs are divided by.
    fn scale(&self, effort: f64) -> Result<f64, ScenarioError> {
        Ok(self.even_split(0.02 * effort)?.measured.cost_per_hour)
    }
}

/// A search in progress.
struct Climb<'a> {
    stage: &'a Stage<'a>,
    weights: Vec<Split>,
    scale: f64,
    counts_pods: bool,
}

impl<'a> Climb<'a> {
    /// Starts from a split by pod count.
    fn new(stage: &'a Stage, scale: f64, counts_pods: bool) -> Result<Self, ScenarioError> {
        let mut weights = wiring::by_pod_count(&stage.mesh(0)?, &stage.scenario.targets)?;
        for split in &mut weights {
            to_percent(split, stage.scenario.policy.step.min_weight);
        }
        Ok(Self { stage, weights, scale: if scale > 0.0 { scale } else { 1.0 }, counts_pods })
    }

    /// Returns the merit reached, on traffic that the search has not seen.
    fn coarsely(&mut self, requests: f64) -> Result<f64, ScenarioError> {
        let each = requests / (COARSE.len() + 1) as f64;
        for (seed, sweep) in (1..).zip(COARSE) {
            self.sweep(sweep, each, seed, None)?;
        }
        Ok(self.merit(&self.stage.measure(&self.weights, each, LONG_SEED)?, &[], 0.0))
    }

    /// Makes the best move in each row, for as long as it helps. A short run's percentiles are
    /// corrected by how far off they are for the present weights, if a long run of those is `known`.
    fn sweep(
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
    fn merit(&self, measured: &Measured, corrections: &[f64], barrier: f64) -> f64 {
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
        let extra = spare * *weight / left;
        (spare, left) = (spare - extra, left - *weight);
        *weight = floor + extra;
    }
}

/// One pod fewer, one more, or one moved within its service.
fn restaffings(now: &[Staffing], fewest: u32) -> impl Iterator<Item = Vec<Staffing>> + use<> {
    let givers = now.iter().positions(|pool| pool.pods > fewest);
    let fewer = givers.clone().map(|giver| (Some(giver), None));
    let more = (0..now.len()).map(|taker| (None, Some(taker)));
    let moved = (givers.cartesian_product(0..now.len()))
        .filter(|&(giver, taker)| giver != taker && now[giver].service == now[taker].service)
        .map(|(giver, taker)| (Some(giver), Some(taker)));
    let all = fewer.chain(more).chain(moved).map(|(giver, taker)| {
        let mut next = now.to_vec();
        giver.into_iter().for_each(|giver| next[giver].pods -= 1);
        taker.into_iter().for_each(|taker| next[taker].pods += 1);
        next
    });
    all.collect_vec().into_iter()
}
