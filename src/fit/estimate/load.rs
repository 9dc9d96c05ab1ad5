//! Sets the queueing that a pool's window showed against the queueing that the model gives it.

use foldhash::HashMap;

use crate::fit::history::History;
use crate::fit::topology::observed::Observed;
use crate::model::application::{Congestion, Discipline, Inflow, Pool};
use crate::model::root::crossing;
use crate::model::saturation::SATURATED;
use crate::stats::estimate::Estimate;
use crate::stats::moments::Moments;

/// How far the peakedness is expected to be off before any queueing is measured, and its drift.
const RESIDUAL_PRIOR: Estimate = Estimate::new(0.0, 0.12);
const RESIDUAL_DRIFT: f64 = 0.015;
const MAX_RESIDUAL: f64 = 3.0;
/// The coefficient of variation of the time lost in one busy period.
const BUSY_PERIOD_VARIATION: f64 = 2.0;
const NEGLIGIBLE_EXCESS: f64 = 1e-4;
const NARROWING_STEPS: usize = 3;
/// Noise in the measured variance must not make the work look constant.
const LEAST_POWER: f64 = 0.4;

/// One pool under the window's load.
pub(crate) struct Load<'a> {
    pub observed: &'a Observed<'a>,
    pub position: usize,
    pub routing: Inflow<f64>,
    /// If so, the model's queueing has no better ground than the measured one.
    pub cores_are_estimated: bool,
}

impl Load<'_> {
    fn visits(&self) -> impl Iterator<Item = usize> {
        self.observed.visits_at[self.position].iter().copied()
    }

    /// The congestion when the reported visits hold a core or worker for `seconds` in all.
    fn congestion(&self, pool: &Pool, seconds: f64) -> Congestion<f64> {
        pool.congestion(Inflow { offered: self.observed.coverage.rate(seconds), ..self.routing })
    }

    /// How long the visits hold a core or a worker, given their demands.
    pub fn held(&self, pool: &Pool, demand: impl Fn(usize) -> f64) -> Moments {
        let in_calls = |visit| match pool.discipline {
            Discipline::Sharing => 0.0,
            Discipline::Workers { .. } => self.observed.duration(visit) - self.observed.own[visit],
        };
        self.visits().map(|visit| demand(visit) + in_calls(visit)).collect()
    }

    /// Sets the demands under which the model gives the measured times their mean and variance.
    /// A sampled window does not show who shared a pod, so the thesis's 4.15 does not apply.
    pub fn invert(&self, pool: &Pool, demands: &mut [f64]) {
        let own = &self.observed.own;
        let (total, in_calls) =
            (self.visits().map(|visit| own[visit]).sum::<f64>(), self.held(pool, |_| 0.0).sum);
        let lost = |work: f64| (work + in_calls) * self.congestion(pool, work + in_calls).excess;
        let work = crossing(0.0..total, 1e-7, |work| work + lost(work) - total);
        let congestion = self.congestion(pool, work + in_calls);

        let mut by_endpoint = HashMap::<usize, Vec<usize>>::default();
        for visit in self.visits().filter(|&visit| own[visit] > 0.0) {
            by_endpoint.entry(self.observed.graph.of_visit[visit]).or_default().push(visit);
        }
        for visits in by_endpoint.values() {
            let times: Moments = visits.iter().map(|&visit| own[visit]).collect();
            let mean = times.mean() * work / total;
            let spread = match pool.discipline {
                Discipline::Sharing => {
                    (1.0 + times.squared_variation()) / congestion.slowdown_spread() - 1.0
                }
                Discipline::Workers { .. } => {
                    let wait_variance =
                        (times.mean() - mean).powi(2) * (2.0 / congestion.affected.max(1e-9) - 1.0);
                    (times.variance() - wait_variance) / mean.powi(2)
                }
            };
            // A power below one narrows the times to that spread, and keeps their order.
            let narrowed = |power: f64| {
                visits.iter().map(move |&visit| (own[visit] / times.mean()).powf(power))
            };
            let mut power = 1.0;
            let mut shape: Moments = narrowed(power).collect();
            for _ in 0..NARROWING_STEPS {
                let ratio = spread.max(0.0).ln_1p() / shape.squared_variation().ln_1p().max(1e-12);
                if ratio > 0.999 && power == 1.0 {
                    break;
                }
                power = (power * ratio.sqrt()).clamp(LEAST_POWER, 1.0);
                shape = narrowed(power).collect();
            }
            for (&visit, narrowed) in visits.iter().zip(narrowed(power)) {
                demands[visit] = mean * narrowed / shape.mean();
            }
        }
    }

    /// The factor on the peakedness that brings the model's queueing towards the measured one, as
    /// far as the measurement deserves.
    pub fn residual(
        &self,
        pool: &Pool,
        held: Moments,
        demands: &[f64],
        history: &mut History,
    ) -> f64 {
        let key = format!("peakedness {}", self.observed.pools.facts[self.position].site);
        let prior = history.recall(&key, RESIDUAL_DRIFT).unwrap_or(RESIDUAL_PRIOR);
        let at = |residual: f64| {
            let mut pool = pool.clone();
            pool.variability.residual = residual;
            self.congestion(&pool, held.sum)
        };
        let Congestion { utilisation, excess: expected, .. } = at(prior.value);
        if held.sum <= 0.0 || utilisation > SATURATED {
            return prior.value;
        }
        let measured =
            self.visits().map(|visit| self.observed.own[visit] - demands[visit]).sum::<f64>()
                / held.sum;
        // Queueing comes in busy periods, and only those are independent samples of it.
        let larger = measured.max(expected);
        let busy_periods = held.count
            * (larger * pool.cores * (1.0 - utilisation)).min(1.0)
            * (1.0 - utilisation).powi(2);
        let noise = (BUSY_PERIOD_VARIATION * larger).powi(2) / busy_periods.max(1e-9);
        let uncertainty = (at(prior.value + prior.variance.sqrt()).excess - expected).powi(2);
        let is_wrong =
            Estimate::new(expected, 0.0).contradicts(Estimate { value: measured, variance: noise });
        let gain = if is_wrong || self.cores_are_estimated {
            1.0
        } else {
            uncertainty / (uncertainty + noise).max(f64::MIN_POSITIVE)
        };
        let target = expected + gain * (measured - expected);
        if (target - expected).abs() < NEGLIGIBLE_EXCESS {
            return prior.value;
        }
        let value =
            crossing(-MAX_RESIDUAL..MAX_RESIDUAL, 1e-5, |residual| at(residual).excess - target);
        let variance =
            if gain < 1.0 { prior.variance * (1.0 - gain) } else { RESIDUAL_PRIOR.variance };
        history.remember(key, Estimate { value, variance });
        value
    }
}
