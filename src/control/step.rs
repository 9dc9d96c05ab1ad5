//! Chooses this window's move, and whether it is worth making.

use super::bounds;
use super::forecast::{Forecast, Forecaster};
use super::health::{Ailment, Health};
use super::memory::Setback;
use super::merit::{AIM_SLOPE, Aim, Merit};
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
    /// The weights in force.
    current: Vec<f64>,
    region: Region,
    /// The unwell pools that must be left at once.
    pub leaving: Vec<usize>,
}

impl<'a> Situation<'a> {
    /// Bounds the step. Doubt shortens it, unless an objective needs it. An unwell site is left at
    /// once, however long that step is.
    pub fn new(
        study: &'a Study<'a>,
        forecaster: &'a Forecaster<'a>,
        aims: &'a [Aim],
        health: &'a Health,
        doubt: u32,
    ) -> Result<Self, Unsure> {
        let longest = study.snapshot.policy.step.max_change;
        let halvings = if study.is_missing() { 0 } else { doubt };
        let radius = (longest / f64::from(1u32 << halvings)).max(longest.min(ONE_POINT));
        let mut region = bounds::region(study, radius)?;
        let mut leaving =
            bounds::shun(&mut region, study, health, study.snapshot.policy.step.min_weight);
        if study.is_missing() {
            let is_steered = |pool: &&usize| {
                study.seen.splits.choices.iter().any(|choice| choice.pools.contains(pool))
            };
            leaving.extend(health.slowed.iter().filter(is_steered));
        }
        leaving.sort_unstable();
        leaving.dedup();
        let current = region.centre.clone();
        if !leaving.is_empty() {
            region.centre = bounds::relieved(&region, study, health, &leaving);
        }
        // Floors come at once, too.
        let forced =
            region::distance(&region::shares(&region.rounded(&region.centre)), &region.centre);
        region.radius = region.radius.max(forced);
        Ok(Self { study, forecaster, aims, health, current, region, leaving })
    }

    /// Keeps to half the way to weights that backfired, unless an objective is missed.
    pub fn beware(&mut self, setback: &Setback) {
        if !self.study.is_missing() && self.leaving.is_empty() && self.conforms() {
            let half = region::distance(&self.weights_of(&setback.rows), &self.region.centre) / 2.0;
            self.region.radius = self.region.radius.min(half);
        }
    }

    /// The current weights, with `rows` in place of theirs.
    fn weights_of(&self, rows: &[Row]) -> Vec<f64> {
        let (splits, targets) = (&self.study.seen.splits, self.study.snapshot.targets);
        let mut weights = self.current.clone();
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
        let centre = &self.current;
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
        if self.region.rows.iter().any(|row| percents[row.clone()].iter().sum::<u32>() != 100) {
            return Err(Unsure::new(Code::ModelFailed, "the model has no finite gradient here"));
        }
        let moves = !self.conforms() || percents != self.region.rounded(&self.current);
        Ok(Step {
            decision: if moves { Decision::Shift } else { Decision::Hold },
            code: if moves { code } else { Code::Settled },
            percents,
            before: self.forecaster.at(&self.current)?,
            after,
            prices: vec![None; self.aims.len()],
            left: if moves { self.leaving.clone() } else { Vec::new() },
            unreachable: None,
            unrounded: Vec::new(),
        })
    }

    /// Goes back to `rows`, as far as the bounds allow, unless a site is unwell of itself. One that
    /// slowed down as it was given more may only have less capacity than it is thought to have.
    pub fn revert(&self, rows: &[Row]) -> Result<Option<Step>, Unsure> {
        let earlier = self.weights_of(rows);
        let choices = &self.study.seen.splits.choices;
        let was_given_more = |pool: &usize| {
            (0..choices.len())
                .any(|at| choices[at].pools.contains(pool) && self.current[at] > 1.1 * earlier[at])
        };
        if !self
            .leaving
            .iter()
            .all(|pool| self.health.ailments[*pool].is_none() && was_given_more(pool))
        {
            return Ok(None);
        }
        let step = self.step(Code::MoveBackfired, self.region.rounded(&earlier))?;
        Ok((step.decision == Decision::Shift).then_some(Step {
            decision: Decision::Revert,
            left: Vec::new(),
            ..step
        }))
    }

    /// The paper's step, from the `unrounded` weights of the last one if they are still in force.
    pub fn gradient(&self, unrounded: &[f64]) -> Result<Step, Unsure> {
        let (study, centre) = (self.study, &self.region.centre);
        let in_force = unrounded.len() == centre.len()
            && unrounded.iter().zip(centre).all(|(a, b)| (a - b).abs() < 0.01);
        let from = self.region.bounded(if in_force { unrounded } else { centre }.to_vec());

        let unrounded = gradient::step(
            self.forecaster,
            study.snapshot.policy,
            &study.measured,
            &self.region,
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
            Some(code) if step.left.is_empty() && self.conforms() => {
                let Best { percents, forecast, .. } = self.shortest_as_good(best.clone())?;
                step = self.step_to(code, percents, forecast)?;
            }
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
        step.prices = best.binding_prices().map(|price| price.filter(|_| is_met)).collect();
        Ok(step)
    }

    /// Along an objective's limit many splits cost nearly the same, and noise would wander among
    /// them. So a move is halved for as long as that loses no more than the noise.
    fn shortest_as_good(&self, best: Best) -> Result<Best, Unsure> {
        let merit = Merit { aims: self.aims, unit: best.unit };
        let value = |forecast: &Forecast<f64>| merit.value(&merit.standing(forecast)) * best.unit;
        let good_enough = value(&best.forecast) + self.noise(&best);
        let (mut percents, mut forecast) = (best.percents.clone(), best.forecast.clone());
        while trust_region::is_quick(self.forecaster)
            && best.binding_prices().any(|price| price.is_some())
        {
            let radius = region::distance(&region::shares(&percents), &self.region.centre) / 2.0;
            if radius < ONE_POINT {
                break;
            }
            let shorter = trust_region::best(
                self.forecaster,
                self.aims,
                &Region { radius, ..self.region.clone() },
            )?;
            if value(&shorter.forecast) > good_enough {
                break;
            }
            (percents, forecast) = (shorter.percents, shorter.forecast);
        }
        Ok(Best { percents, forecast, ..best })
    }

    /// The saving an hour that noise alone could promise.
    fn noise(&self, best: &Best) -> f64 {
        let one_row = best.forecast.cost / self.region.rows.len() as f64;
        let prices = best
            .prices
            .iter()
            .zip(self.aims)
            .filter(|&(&price, _)| price < AIM_SLOPE * best.unit / 2.0);
        let from_latency: f64 =
            prices.map(|(price, aim)| price * NOISE_IN_MARGIN * aim.margin).sum();
        (LEAST_STEP * best.steepness)
            .max(LEAST_SAVING * one_row)
            .max(from_latency)
            .max(1e-9 * best.unit)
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
        let mut region = Region { centre: self.current.clone(), ..self.region.clone() };
        for (position, choice) in self.study.seen.splits.choices.iter().enumerate() {
            if choice.pools.iter().any(mostly_works) {
                region.highest[position] =
                    region.highest[position].max((choice.share * 100.0).round() as u32);
            }
        }
        region.radius = region.radius.max(
            region::distance(&region.bounded(region.centre.clone()), &region.centre) + ONE_POINT,
        );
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
        if protects {
            Some(Code::ProtectingObjective)
        } else if (before.cost - after.cost) * best.unit > self.noise(best) {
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
