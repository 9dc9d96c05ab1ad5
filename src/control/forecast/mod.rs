//! What given weights would cost, and how they would serve.

pub(super) mod ceilings;
pub(super) mod forecaster;
pub(super) mod gradients;
mod original;
pub(super) mod setpoint;
pub(super) mod splits;
pub(super) mod steered;
pub(super) mod tariff;
