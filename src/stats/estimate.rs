//! Values with their uncertainty, and how they are pooled.

use serde::{Deserialize, Serialize};

/// A difference of more standard errors than this is a change, not noise.
const SURPRISE: f64 = 3.5;

/// A value with the variance of its error.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Estimate {
    /// The value.
    pub value: f64,
    /// The variance of its error.
    pub variance: f64,
}

impl Estimate {
    /// `value`, give or take a standard error of `error`.
    pub const fn new(value: f64, error: f64) -> Self {
        Self { value, variance: error * error }
    }

    /// Both estimates of one quantity, weighted by their precision.
    pub fn fused(self, other: Self) -> Self {
        let total = self.variance + other.variance;
        if total <= 0.0 {
            return other;
        }
        let gain = self.variance / total;
        Self {
            value: self.value + gain * (other.value - self.value),
            variance: gain * other.variance,
        }
    }

    /// The same value, after it may have drifted by a standard deviation of `drift`.
    pub fn widened(self, drift: f64) -> Self {
        Self { value: self.value, variance: self.variance + drift * drift }
    }

    /// Whether `other` is too far away to be an estimate of the same quantity.
    pub fn contradicts(self, other: Self) -> bool {
        (self.value - other.value).powi(2) > SURPRISE.powi(2) * (self.variance + other.variance)
    }

    /// The value in standard errors.
    pub(crate) fn score(self) -> f64 {
        self.value / self.variance.sqrt().max(f64::MIN_POSITIVE)
    }

    /// The value pulled towards zero: wholly within two standard errors, and hardly far outside.
    pub fn beyond_noise(self) -> f64 {
        if self.value == 0.0 {
            return 0.0;
        }
        self.value * (1.0 - 4.0 * self.variance / self.value.powi(2)).max(0.0)
    }
}

/// The common value of a group, with the variance of its members around it (DerSimonian and Laird).
pub fn consensus(members: &[Estimate]) -> Option<Estimate> {
    let weights =
        || members.iter().map(|member| (member.value, member.variance.max(1e-12).recip()));
    let total: f64 = weights().map(|(_, weight)| weight).sum();
    if members.is_empty() {
        return None;
    }
    let value = weights().map(|(value, weight)| value * weight).sum::<f64>() / total;
    let scatter: f64 = weights().map(|(each, weight)| weight * (each - value).powi(2)).sum();
    let reach = total - weights().map(|(_, weight)| weight * weight).sum::<f64>() / total;
    let excess = scatter - (members.len() - 1) as f64;
    let between = if members.len() > 1 && reach > 0.0 { (excess / reach).max(0.0) } else { 0.0 };
    Some(Estimate { value, variance: between })
}
