//! The penalised cost, in units that make it the same whatever the scale of prices and times.

use nalgebra::{DMatrix, DVector};

use crate::control::forecast::forecaster::{Forecast, softplus};
use crate::control::forecast::gradients::{Gradients, positive};
use crate::control::forecast::setpoint::Setpoint;

/// Between an objective's setpoint and its limit, 1% of latency is worth this many percent of cost.
pub const SETPOINT_SLOPE: f64 = 10.0;
/// Past the limit, the worst miss is worth this many more, so that it comes before any cost.
const MISS_SLOPE: f64 = 200.0;
/// The penalties set in over this relative change of latency.
const SOFTNESS: f64 = 0.002;

/// The penalised cost.
#[derive(Debug, Clone)]
pub struct Merit<'a> {
    /// One for each objective.
    pub setpoints: &'a [Setpoint],
    /// The cost an hour that counts as one.
    pub unit: f64,
}

/// A forecast in the merit's units.
#[derive(Debug, Clone)]
pub struct Standing {
    /// The cost, with the penalty on crowded pools.
    pub cost: f64,
    /// Each objective's [`Setpoint::excess`].
    pub excesses: Vec<f64>,
}

/// The slopes of a [`Standing`] by each weight.
#[derive(Debug, Clone)]
pub struct Slopes {
    /// Of the cost.
    pub cost: Vec<f64>,
    /// Of each excess.
    pub excesses: Vec<Vec<f64>>,
}

/// A logit's derivative fades with its weight, so a site at the floor would come back very slowly.
/// Dividing by the weight undoes that.
pub fn preconditioned<'a>(
    gradient: &'a [f64],
    weights: &'a [f64],
) -> impl Iterator<Item = f64> + 'a {
    gradient.iter().zip(weights).map(|(derivative, &weight)| derivative / positive(weight))
}

impl Merit<'_> {
    /// How `forecast` stands.
    pub fn standing(&self, forecast: &Forecast<f64>) -> Standing {
        let excesses = self
            .setpoints
            .iter()
            .zip(&forecast.latencies)
            .map(|(setpoint, latency)| setpoint.excess(latency));
        Standing {
            cost: forecast.cost / self.unit + SETPOINT_SLOPE * forecast.crowding,
            excesses: excesses.collect(),
        }
    }

    /// The slopes of the standing of `forecast`, whose `gradients` were taken at `weights`.
    pub fn slopes(
        &self,
        forecast: &Forecast<f64>,
        gradients: &Gradients,
        weights: &[f64],
    ) -> Slopes {
        let cost = preconditioned(&gradients.cost, weights)
            .zip(preconditioned(&gradients.crowding, weights));
        let excesses =
            gradients.percentiles.iter().zip(&forecast.latencies).map(|(gradient, latency)| {
                preconditioned(gradient, weights)
                    .map(|slope| slope / latency.cautious.max(1e-12))
                    .collect()
            });
        Slopes {
            cost: cost
                .map(|(cost, crowding)| cost / self.unit + SETPOINT_SLOPE * crowding)
                .collect(),
            excesses: excesses.collect(),
        }
    }

    /// The penalised cost.
    pub fn value(&self, standing: &Standing) -> f64 {
        standing.cost + self.penalty(&standing.excesses)
    }

    /// What the objectives' `excesses` add to the cost.
    pub fn penalty(&self, excesses: &[f64]) -> f64 {
        let over_setpoints: f64 = excesses.iter().map(|excess| softplus(excess / SOFTNESS)).sum();
        SOFTNESS * (SETPOINT_SLOPE * over_setpoints + MISS_SLOPE * self.worst_miss(excesses))
    }

    /// The penalty's derivative by each excess.
    pub fn pressures(&self, excesses: &[f64]) -> DVector<f64> {
        let [over, worst] = self.switches(excesses);
        SETPOINT_SLOPE * over + MISS_SLOPE * worst
    }

    /// The penalty's second derivatives.
    pub fn stiffness(&self, excesses: &[f64]) -> DMatrix<f64> {
        let [over, worst] = self.switches(excesses);
        let own = SETPOINT_SLOPE * over.map(|on| on * (1.0 - on)) + MISS_SLOPE * &worst;
        (DMatrix::from_diagonal(&own) - MISS_SLOPE * &worst * worst.transpose()) / SOFTNESS
    }

    /// From 0 to 1, whether each objective is over its setpoint, and whether it is the worst miss.
    fn switches(&self, excesses: &[f64]) -> [DVector<f64>; 2] {
        let worst = self.worst_miss(excesses);
        let each = |switch: &dyn Fn(f64, f64) -> f64| {
            DVector::from_fn(excesses.len(), |at, _| {
                switch(excesses[at] / SOFTNESS, self.setpoints[at].margin / SOFTNESS).exp()
            })
        };
        [each(&|excess, _| -softplus(-excess)), each(&|excess, margin| excess - margin - worst)]
    }

    /// A smooth maximum of zero and the misses, in units of the softness.
    fn worst_miss(&self, excesses: &[f64]) -> f64 {
        let misses = || {
            excesses
                .iter()
                .zip(self.setpoints)
                .map(|(excess, setpoint)| (excess - setpoint.margin) / SOFTNESS)
                .chain([0.0])
        };
        let worst = misses().fold(0.0, f64::max);
        worst + misses().map(|miss| (miss - worst).exp()).sum::<f64>().ln()
    }
}
