//! The default strategy's judgement: whether the best move is worth making, and how much of it.

use super::bounds;
use super::planner::{Planner, Step};
use crate::control::diagnose::headroom;
use crate::control::forecast::forecaster::Forecast;
use crate::control::hold::HoldReason;
use crate::control::optimise::merit::{Merit, SETPOINT_SLOPE};
use crate::control::optimise::region::{self, ONE_POINT, Region};
use crate::control::optimise::trust_region::{self, Best};
use crate::control::outcome::{Code, Decision};

/// A move must save what this much of a step down the cost's slope would: a third of a point.
const LEAST_STEP: f64 = 0.005;
/// It must also save this share of what one row costs.
const LEAST_SAVING: f64 = 0.002;
/// A percentile is known to about this part of its margin.
const NOISE_IN_MARGIN: f64 = 0.25;
/// A move that takes this share off a strained percentile is worth making, however wide the margin.
const LEAST_RELIEF: f64 = 0.005;
/// Within the evidence, a row may move this many times its limit: by default, from even to local.
const FURTHEST: f64 = 6.0;
/// The evidence may be what holds a move back if it leaves a pool less room than this.
const NEAR_THE_EDGE: f64 = 0.03;

impl Planner<'_> {
    /// The best move, or none if it gains no more than the noise.
    pub fn trust_region(&self) -> Result<Step, HoldReason> {
        let best = self.furthest_best()?;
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

    /// The best weights within the step limit or, where each row has its own, within the evidence.
    fn furthest_best(&self) -> Result<Best, HoldReason> {
        let limited = || trust_region::best(self.forecaster, self.setpoints, &self.region);
        if !(self.region.is_per_row && self.is_confident) {
            return Ok(limited()?);
        }
        let evidence = headroom::evidence(self.problem);
        let within = self.forecaster.within(&evidence);
        let region = Region { radius: FURTHEST * self.region.radius, ..self.region.clone() };
        let far = trust_region::best(&within, self.setpoints, &region)?;
        let far = Best { forecast: self.forecaster.at(&region::shares(&far.percents))?, ..far };
        let mut pools = far.forecast.state.pools.iter().zip(&evidence.utilisations);
        if pools.all(|(pool, seen)| pool.congestion.utilisation < seen - NEAR_THE_EDGE) {
            return Ok(far);
        }
        let near = limited()?;
        let merit = Merit { setpoints: self.setpoints, unit: near.unit };
        let value = |best: &Best| merit.value(&merit.standing(&best.forecast));
        Ok(if value(&far) < value(&near) { far } else { near })
    }

    /// Along an objective's limit many splits cost nearly the same, and noise would wander among
    /// them. So a move is halved for as long as that loses no more than the noise.
    fn shortest_as_good(&self, best: Best) -> Result<Best, HoldReason> {
        let merit = Merit { setpoints: self.setpoints, unit: best.unit };
        let value = |forecast: &Forecast<f64>| merit.value(&merit.standing(forecast)) * best.unit;
        let good_enough = value(&best.forecast) + self.noise(&best);
        let (mut percents, mut forecast) = (best.percents.clone(), best.forecast.clone());
        while best.binding_prices().any(|price| price.is_some()) {
            let radius = self.region.length_to(&region::shares(&percents)) / 2.0;
            if radius < ONE_POINT {
                break;
            }
            let region = Region { radius, ..self.region.clone() };
            // A large model cannot be searched again and again, so there the move keeps its direction.
            let shorter = if self.forecaster.is_small() {
                let found = trust_region::best(self.forecaster, self.setpoints, &region)?;
                (found.percents, found.forecast)
            } else {
                let halved = region.rounded_inside(&region.nearest(&region::shares(&percents)));
                let forecast = self.forecaster.at(&region::shares(&halved))?;
                (halved, forecast)
            };
            if value(&shorter.1) > good_enough || shorter.0 == percents {
                break;
            }
            (percents, forecast) = shorter;
        }
        Ok(Best { percents, forecast, ..best })
    }

    /// The saving an hour that noise alone could promise.
    fn noise(&self, best: &Best) -> f64 {
        let one_row = best.forecast.cost / self.region.rows.len() as f64;
        let prices = best
            .prices
            .iter()
            .zip(self.setpoints)
            .filter(|&(&price, _)| price < SETPOINT_SLOPE * best.unit / 2.0);
        let from_latency: f64 =
            prices.map(|(price, setpoint)| price * NOISE_IN_MARGIN * setpoint.margin).sum();
        (LEAST_STEP * best.steepness)
            .max(LEAST_SAVING * one_row)
            .max(from_latency)
            .max(1e-9 * best.unit)
    }

    /// What makes `step` worth taking, if anything does.
    fn motive(&self, step: &Step, best: &Best) -> Option<Code> {
        if !step.left.is_empty() {
            return Some(Code::UnhealthySite);
        }
        let merit = Merit { setpoints: self.setpoints, unit: best.unit };
        let (before, after) = (merit.standing(&step.before), merit.standing(&step.after));
        if merit.value(&after) >= merit.value(&before) {
            return None;
        }
        let protects = itertools::izip!(self.setpoints, &before.excesses, &after.excesses).any(
            |(setpoint, before, after)| {
                let noise = NOISE_IN_MARGIN * setpoint.margin;
                *before > noise && before - after > noise.min(LEAST_RELIEF)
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
        let misses = self
            .setpoints
            .iter()
            .zip(&forecast.latencies)
            .map(|(setpoint, latency)| setpoint.miss(latency));
        misses.enumerate().max_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or((0, 0.0))
    }

    /// The objective that is missed even without a step limit, and its best percentile.
    fn unreachable(&self, step: &Step) -> Result<Option<(usize, f64)>, HoldReason> {
        let mut best = step.after.clone();
        let weights = region::shares(&step.percents);
        if self.worst_miss(&best).1 > 0.0
            && (self.region.is_per_row
                || self.region.length_to(&weights) + 2.0 * ONE_POINT > self.region.radius)
        {
            let region = Region {
                centre: weights,
                radius: bounds::unlimited(&self.region),
                ..self.region.clone()
            };
            best = trust_region::best(self.forecaster, self.setpoints, &region)?.forecast;
        }
        // A backlog makes work look longer than it is, so it shows only a lack of capacity.
        if self.is_transient && !best.is_saturated() {
            return Ok(None);
        }
        let (objective, miss) = self.worst_miss(&best);
        Ok((miss > 0.0).then(|| (objective, self.setpoints[objective].limit * miss.exp())))
    }
}
