//! Demands as Coxian distributions, and their fit by moments.

use nalgebra::Complex;

use crate::model::Real;

/// A Coxian distribution: exponential phases in a row, each of which may be the last. Every
/// phase-type distribution without loops has this form.
#[derive(Debug, Clone, PartialEq)]
pub struct PhaseType {
    phases: Vec<Phase>,
    mean: f64,
}

/// One phase of a [`PhaseType`].
#[derive(Debug, Clone, Copy, PartialEq, serde::Deserialize)]
pub struct Phase {
    /// The inverse of the phase's mean length.
    pub rate: f64,
    /// The probability of going on to the next phase.
    #[serde(default)]
    pub onward: f64,
}

impl PhaseType {
    /// `None` unless the rates are between 1e-30 and 1e30, the rest are probabilities, and the
    /// last phase leads nowhere.
    pub fn coxian(phases: Vec<Phase>) -> Option<Self> {
        let valid = |p: &Phase| (1e-30..=1e30).contains(&p.rate) && (0.0..=1.0).contains(&p.onward);
        if phases.last()?.onward != 0.0 || !phases.iter().all(valid) {
            return None;
        }
        let mean = phases.iter().rev().fold(0.0, |rest, p| p.rate.recip() + p.onward * rest);
        Some(Self { phases, mean })
    }

    /// One phase. `None` unless `mean` is positive.
    pub fn exponential(mean: f64) -> Option<Self> {
        Self::coxian(vec![Phase { rate: mean.recip(), onward: 0.0 }])
    }

    /// The distribution with this mean and squared coefficient of variation, or with the least
    /// variation that `max_phases` allow, which is their inverse. `None` unless `mean` is positive
    /// and `scv` is not negative.
    pub fn from_moments(mean: f64, scv: f64, max_phases: usize) -> Option<Self> {
        if scv.is_nan() || scv < 0.0 {
            return None;
        }
        if max_phases < 2 || scv == 1.0 {
            return Self::exponential(mean);
        }
        if scv >= 0.5 {
            // Marie's two phases, as in the thesis's (3.1).
            return Self::two_phases(2.0 / mean, 0.5 / scv, (mean * scv).recip());
        }
        // Tijms's mixture of Erlang distributions of n - 1 and n phases.
        let count = (scv.recip().ceil() as usize).min(max_phases);
        let (n, scv) = (count as f64, scv.max((count as f64).recip()));
        let root = (n * (1.0 + scv) - n * n * scv).max(0.0).sqrt();
        let shorter = ((n * scv - root) / (1.0 + scv)).clamp(0.0, 1.0);
        let mut phases = vec![Phase { rate: (n - shorter) / mean, onward: 1.0 }; count];
        phases[count - 2].onward = 1.0 - shorter;
        phases[count - 1].onward = 0.0;
        Self::coxian(phases)
    }

    /// Matches the samples' mean and variance, and their third moment too where two phases can.
    /// Samples that are negative or not finite are left out; `None` if no positive one remains.
    pub fn fit_moments(samples: &[f64], max_phases: usize) -> Option<Self> {
        let count = usable(samples).count() as f64;
        let mean = usable(samples).sum::<f64>() / count;
        let moment = |n| usable(samples).map(|x| (x / mean).powi(n)).sum::<f64>() / count;
        let (second, third) = (moment(2), moment(3));
        if max_phases >= 2 && second > 2.0 && third > 1.6 * second * second {
            // The means of a mixture of two exponentials are the roots of a quadratic. Closer to
            // the limit of 1.5 above, the shorter goes to zero and the ODE becomes stiff.
            let (m2, m3) = (second / 2.0, third / 6.0);
            let sum = (m3 - m2) / (m2 - 1.0);
            let long = (sum + (sum * sum - 4.0 * (sum - m2)).sqrt()) / 2.0;
            let short = (sum - m2) / long;
            let onward = (1.0 - short) / long;
            return Self::two_phases((short * mean).recip(), onward, (long * mean).recip());
        }
        Self::from_moments(mean, (second - 1.0).max(0.0), max_phases)
    }

    fn two_phases(first: f64, onward: f64, second: f64) -> Option<Self> {
        Self::coxian(vec![Phase { rate: first, onward }, Phase { rate: second, onward: 0.0 }])
    }

    /// The same shape with another mean. `None` unless that is positive.
    pub fn with_mean(&self, mean: f64) -> Option<Self> {
        let scaled = |phase: &Phase| Phase { rate: phase.rate * (self.mean / mean), ..*phase };
        Self::coxian(self.phases.iter().map(scaled).collect())
    }

    /// The phases, in order.
    pub fn phases(&self) -> &[Phase] {
        &self.phases
    }

    /// The mean.
    pub fn mean(&self) -> f64 {
        self.mean
    }

    /// The mean time spent in each phase.
    pub(super) fn occupancy(&self) -> impl Iterator<Item = f64> {
        self.phases.iter().scan(1.0, |reached, phase| {
            Some(std::mem::replace(reached, *reached * phase.onward) / phase.rate)
        })
    }

    /// The Laplace transform, `E[exp(-sT)]`.
    pub(super) fn transform<R: Real>(&self, s: Complex<R>) -> Complex<R> {
        self.phases.iter().rev().fold(Complex::from(R::zero()), |rest, &Phase { rate, onward }| {
            let after = Complex::new(rest.re * onward + (1.0 - onward), rest.im * onward);
            let pole = Complex::new(s.re + rate, s.im);
            after * pole.conj() * (pole.norm_sqr().recip() * rate)
        })
    }
}

pub(super) fn usable(samples: &[f64]) -> impl Iterator<Item = f64> {
    samples.iter().copied().filter(|sample| sample.is_finite() && *sample >= 0.0)
}
