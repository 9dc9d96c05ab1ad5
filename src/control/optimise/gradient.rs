//! The paper's step: once down the gradient of the penalised cost (the thesis's 5.8 to 5.12).

use super::region::Region;
use crate::api::policy::BalancingPolicySpec;
use crate::control::forecast::forecaster::Forecaster;
use crate::control::forecast::gradients::positive;
use crate::fit::Measured;
use crate::model::root::crossing;
use crate::model::thesis::Error;

/// Keeps the penalty finite in overload. The step is at its limit long before.
const MAX_EXPONENT: f64 = 50.0;
/// A logit that moves further than this has moved its share all the way.
const MAX_LOGIT_CHANGE: f64 = 30.0;

/// The weights after one step from `weights`, not yet rounded.
pub fn step(
    forecaster: &Forecaster,
    policy: &BalancingPolicySpec,
    measured: &[Measured],
    region: &Region,
    weights: &[f64],
) -> Result<Vec<f64>, Error> {
    let settings = &policy.step.gradient;
    let gradients = forecaster.gradients(weights, |row| region.is_free(row))?;
    let mut gradient = gradients.cost;
    for (objective, measured, slopes) in
        itertools::izip!(&policy.objectives, measured, &gradients.percentiles)
    {
        // The measured percentile switches the penalty on, and the modelled one gives it a direction.
        let over = measured.percentile - objective.latency.seconds();
        let exponent = (objective.steepness.unwrap_or(settings.steepness) * over).min(MAX_EXPONENT);
        let weight = objective.penalty_weight.unwrap_or(settings.penalty_weight) * exponent.exp();
        gradient.iter_mut().zip(slopes).for_each(|(total, slope)| *total += weight * slope);
    }

    let largest =
        gradient.iter().fold(f64::MIN_POSITIVE, |largest, slope| slope.abs().max(largest));
    let stepped = |length: f64| {
        let mut next: Vec<f64> = weights
            .iter()
            .zip(&gradient)
            .map(|(&weight, slope)| positive(weight) * (-length * slope).exp())
            .collect();
        for row in &region.rows {
            let total: f64 = next[row.clone()].iter().sum();
            next[row.clone()].iter_mut().for_each(|weight| *weight /= total);
        }
        region.bounded(next)
    };
    let longest = settings.scale.min(MAX_LOGIT_CHANGE / largest);
    Ok(stepped(crossing(0.0..longest, 1e-6, |length| {
        region.length_to(&stepped(length)) - region.radius
    })))
}
