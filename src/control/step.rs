//! Chooses this window's move, and whether it is worth making.

use super::bounds;
use super::forecast::{Forecast, Forecaster};
use super::health::{Ailment, Health};
use super::memory::Setback;
use super::merit::{Aim, Merit};
use super::region::{self, ONE_POINT, Region};
use super::study::Study;
use super::trust_region::{self, Best};
use super::{Code, Decision, Unsure, gradient};
use crate::mesh::Row;

/// A move must save what this much of a step down the cost's slope would: a third of a point.
const LEAST_STEP: f64 = 0.005;
/// It must also save this share of what one row costs.
const LEAST_SAVING: f64 = 0.002;
/// A percentile is known to about this part of its margin.
const NOISE_IN_MARGIN: f64 = 0.25;
/// An objective binds if its limit's logarithm has this price, as a share of the cost.
const BINDING_PRICE: f64 = 0.005;
/// A site that fails fewer requests than this share is not drained if that would overload the rest.
const MOSTLY_FAILING: f64 = 0.5;

/// A move, or the lack of one.
#[derive(Debug, Clone)]
pub struct Step {
    pub decision: Decision,
    pub code: Code,
    /// The weights after it.
    pub percents: Vec<u32>,
    /// The forecasts without it and with it.
    pub before: Forecast<f64>,
    pub after: Forecast<f64>,
    /// For each objective that binds, the cost an hour of lowering its limit's logarithm by one.
    pub prices: Vec<Option<f64>>,
    /// The unwell pools that it leaves.
    pub left: Vec<usize>,
    /// The objective that no weights meet, and the best that they can do for it, in seconds.
    pub unreachable: Option<(usize, f64)>,
    /// Under `Gradient`, the weights before rounding.
    pub unrounded: Vec<f64>,
}

/// What a move is chosen from.
pub struct Situation<'a> {
    pub study: &'a Study<'a>,
    /// For the next window.
    pub forecaster: &'a Forecaster<'a>,
    pub aims: &'a [Aim],
    pub health: &'a Health,
    pub region: Region,
    /// The unwell pools that must be left at once.
    pub leaving: Vec<usize>,
}

impl<'a> Situation<'a> {
    /// Bounds a step of `radius`. An unwell site is left at once, however long that step is.
    pub fn new(
        study: &'a Study<'a>,
        forecaster: &'a Forecaster<'a>,
        aims: &'a [Aim],
        health: &'a Health,
        radius: f64,
    ) -> Result<Self, Unsure> {
        let mut region = bounds::region(study, radius)?;
        let mut leaving =
            bounds::shun(&mut region, study, health, study.snapshot.policy.step.min_weight);
        if study.measured.iter().zip(aims).any(|(measured, aim)| measured.percentile > aim.limit) {
            let is_steered = |pool: &&usize| {
                study.seen.splits.choices.iter().any(|choice| choice.pools.contains(pool))
            };
            leaving.extend(health.slowed.iter().filter(is_steered));
        }
        leaving.sort_unstable();
        leaving.dedup();
        if !leaving.is_empty() {
            bounds::rush(&mut region, study, &leaving);
        }
        // Floors come at once, too.
        let forced =
            region::distance(&region::shares(&region.rounded(&region.centre)), &region.centre);
        region.radius = region.radius.max(forced);
        Ok(Self { study, forecaster, aims, health, region, leaving })
    }

    /// Keeps to half the way to weights that backfired, unless an objective is missed.
    pub fn beware(&mut self, setback: &Setback) {
        let is_met = self
            .study
            .measured
            .iter()
            .zip(self.aims)
            .all(|(measured, aim)| measured.percentile <= aim.limit);
        if is_met && self.leaving.is_empty() && self.conforms() {
            let half = region::distance(&self.weights_of(&setback.rows), &self.region.centre) / 2.0;
            self.region.radius = self.region.radius.min(half);
        }
    }

    /// The current weights, with `rows` in place of theirs.
    fn weights_of(&self, rows: &[Row]) -> Vec<f64> {
        let (splits, targets) = (&self.study.seen.splits, self.study.snapshot.targets);
        let mut weights = self.region.centre.clone();
        for split in &splits.rows {
            let target = &targets[split.target];
            if let Some(row) = rows.iter().find(|row| {
                (row.kind, &row.target, &row.from) == (target.kind, &target.name, &split.from)
            }) {
                let total: f64 = row.to.values().map(|&weight| f64::from(weight)).sum();
                for choice in split.choices.clone() {
                    weights[choice] =
                        f64::from(row.to.get(&splits.choices[choice].key).copied().unwrap_or(0))
                            / total.max(1.0);
                }
            }
        }
        weights
    }

    /// Whether the targets hold every row, within its bounds.
    fn conforms(&self) -> bool {
        let centre = &self.region.centre;
        self.study.seen.splits.rows.iter().all(|row| row.is_written)
            && region::distance(&self.region.bounded(centre.clone()), centre) < 1e-9
    }

    fn step(&self, code: Code, percents: Vec<u32>) -> Result<Step, Unsure> {
        let after = self.forecaster.at(&region::shares(&percents))?;
        self.step_to(code, percents, after)
    }

    fn step_to(
        &self,
        code: Code,
        percents: Vec<u32>,
        after: Forecast<f64>,
    ) -> Result<Step, Unsure> {
        let moves = !self.conforms() || percents != self.region.rounded(&self.region.centre);
        Ok(Step {
            decision: if moves { Decision::Shift } else { Decision::Hold },
            code: if moves { code } else { Code::Settled },
            percents,
            before: self.forecaster.at(&self.region.centre)?,
            after,
            prices: vec![None; self.aims.len()],
            left: if moves { self.leaving.clone() } else { Vec::new() },
            unreachable: None,
            unrounded: Vec::new(),
        })
    }

    /// Goes back to `rows`, as far as the bounds allow.
    pub fn revert(&self, rows: &[Row]) -> Result<Option<Step>, Unsure> {
        let step = self.step(Code::MoveBackfired, self.region.rounded(&self.weights_of(rows)))?;
        Ok((step.decision == Decision::Shift)
            .then_some(Step { decision: Decision::Revert, ..step }))
    }

    /// The paper's step, from the `unrounded` weights of the last one if they are still in force.
    pub fn gradient(&self, unrounded: &[f64]) -> Result<Step, Unsure> {
        let (study, centre) = (self.study, &self.region.centre);
        let in_force = unrounded.len() == centre.len()
            && unrounded.iter().zip(centre).all(|(a, b)| (a - b).abs() < 0.01);
        let from = self.region.bounded(if in_force { unrounded } else { centre }.to_vec());
        let region = Region {
            radius: self.region.radius.min(study.snapshot.policy.step.max_change),
            ..self.region.clone()
        };
        let unrounded = gradient::step(
            self.forecaster,
            study.snapshot.policy,
            &study.measured,
            &region,
            &from,
        )?;
        let mut step = self.step(Code::Cheaper, self.region.rounded_inside(&unrounded))?;
        if !step.left.is_empty() {
            step.code = Code::UnhealthySite;
        } else if step.decision == Decision::Shift && step.after.cost >= step.before.cost {
            step.code = if self.conforms() { Code::ProtectingObjective } else { Code::Conforming };
        }
        Ok(Step { unrounded, ..step })
    }

    /// The best move, or none if it gains no more than the noise.
    pub fn trust_region(&self) -> Result<Step, Unsure> {
        let mut best = trust_region::best(self.forecaster, self.aims, &self.region)?;
        if let Some(region) = self.gentler(&best) {
            best = trust_region::best(self.forecaster, self.aims, &region)?;
        }
        let mut step =
            self.step_to(Code::Conforming, best.percents.clone(), best.forecast.clone())?;
        match self.motive(&step, &best) {
            _ if step.decision == Decision::Hold => {}
            Some(code) => step.code = code,
            None if self.conforms() => {
                step = self.step_to(
                    Code::Settled,
                    self.region.rounded(&self.region.centre),
                    step.before,
                )?;
            }
            None => {}
        }
        step.unreachable = self.unreachable(&step)?;
        if step.unreachable.is_some() && step.left.is_empty() {
            step.code = Code::ObjectiveUnreachable;
        }
        let is_met = self.worst_miss(&best.forecast).1 <= 0.0;
        step.prices = best
            .prices
            .iter()
            .map(|&price| (is_met && price > BINDING_PRICE * best.unit).then_some(price))
            .collect();
        Ok(step)
    }

    /// If draining a site that mostly works would overload the rest, a region that only stops it
    /// from gaining.
    fn gentler(&self, drained: &Best) -> Option<Region> {
        let mostly_works = |&pool: &usize| matches!(self.health.ailments[pool], Some(Ailment::Erroring { rate, .. }) if rate < MOSTLY_FAILING);
        let is_overloaded = |forecast: &Forecast<f64>| {
            forecast.state.pools.iter().any(|pool| pool.congestion.utilisation > 1.0)
        };
        if !self.leaving.iter().any(mostly_works) || !is_overloaded(&drained.forecast) {
            return None;
        }
        let mut region = self.region.clone();
        for (position, choice) in self.study.seen.splits.choices.iter().enumerate() {
            if choice.pools.iter().any(mostly_works) {
                region.highest[position] =
                    region.highest[position].max((choice.share * 100.0).round() as u32);
            }
        }
        Some(region)
    }

    /// What makes `step` worth taking, if anything does.
    fn motive(&self, step: &Step, best: &Best) -> Option<Code> {
        if !step.left.is_empty() {
            return Some(Code::UnhealthySite);
        }
        let merit = Merit { aims: self.aims, unit: best.unit };
        let (before, after) = (merit.standing(&step.before), merit.standing(&step.after));
        if merit.value(&after) >= merit.value(&before) {
            return None;
        }
        let protects = itertools::izip!(self.aims, &before.excesses, &after.excesses).any(
            |(aim, before, after)| {
                let noise = NOISE_IN_MARGIN * aim.margin;
                *before > noise && before - after > noise.min(0.005)
            },
        );
        let rows = self.region.rows.len() as f64;
        let bought_by_noise: f64 = best
            .prices
            .iter()
            .zip(self.aims)
            .map(|(price, aim)| price * NOISE_IN_MARGIN * aim.margin)
            .sum();
        let noise = (LEAST_STEP * best.steepness)
            .max(LEAST_SAVING * step.before.cost / rows)
            .max(bought_by_noise);
        if protects {
            Some(Code::ProtectingObjective)
        } else if (before.cost - after.cost) * best.unit > noise.max(1e-9 * best.unit) {
            Some(if step.after.cost < step.before.cost {
                Code::Cheaper
            } else {
                Code::ProtectingObjective
            })
        } else {
            None
        }
    }

    /// The objective furthest over its limit, and the logarithm of by how much.
    fn worst_miss(&self, forecast: &Forecast<f64>) -> (usize, f64) {
        let misses =
            self.aims.iter().zip(&forecast.latencies).map(|(aim, latency)| aim.miss(latency));
        misses.enumerate().max_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or((0, 0.0))
    }

    /// The objective that is missed even without a step limit, and its best percentile.
    fn unreachable(&self, step: &Step) -> Result<Option<(usize, f64)>, Unsure> {
        let mut worst = self.worst_miss(&step.after);
        let weights = region::shares(&step.percents);
        if worst.1 > 0.0
            && region::distance(&weights, &self.region.centre) + 2.0 * ONE_POINT
                > self.region.radius
        {
            if !trust_region::is_quick(self.forecaster) {
                return Ok(None);
            }
            let region = Region {
                centre: weights,
                radius: bounds::unlimited(&self.region),
                ..self.region.clone()
            };
            worst =
                self.worst_miss(&trust_region::best(self.forecaster, self.aims, &region)?.forecast);
        }
        let (objective, miss) = worst;
        Ok((miss > 0.0).then(|| (objective, self.aims[objective].limit * miss.exp())))
    }
}
