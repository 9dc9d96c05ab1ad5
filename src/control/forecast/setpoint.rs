//! The latency that an objective is steered to, a little under its limit.

use std::ops::Range;

use crate::model::application::Latency;

/// The setpoint lies this many standard deviations of a window's percentile under the limit.
pub const CAUTION: f64 = 2.3;
/// The band covers at most this share of the requests beyond the percentile.
const WIDEST_BAND: f64 = 0.8;

/// What is asked of one objective's percentile.
#[derive(Debug, Clone, Copy)]
pub struct Setpoint {
    /// The limit, in seconds.
    pub limit: f64,
    /// What the model's percentile is multiplied by to give the real one.
    pub correction: f64,
    /// How far under the limit to stay, as a logarithm, so that noise rarely crosses it.
    pub margin: f64,
    /// The part of that margin which the cautious percentile does not already keep.
    pub reserve: f64,
}

impl Setpoint {
    /// The logarithm of the real percentile over the one steered to.
    pub fn excess(&self, modelled: &Latency<f64>) -> f64 {
        (modelled.cautious.max(1e-12) * self.correction / self.limit).ln() + self.reserve
    }

    /// The logarithm of the real percentile over the limit.
    pub fn miss(&self, modelled: &Latency<f64>) -> f64 {
        (modelled.percentile.max(1e-12) * self.correction / self.limit).ln()
    }
}

/// The band of percentiles to steer by, for one at `probability` among `requests` a window. Its
/// middle lies as far above as the share of slow requests strays between windows.
pub fn band(probability: f64, requests: f64) -> Range<f64> {
    let tail = 1.0 - probability;
    let straying = CAUTION * (probability * tail / requests).sqrt();
    probability..probability + (2.0 * straying).min(WIDEST_BAND * tail)
}
