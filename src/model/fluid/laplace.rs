//! A distribution from its Laplace transform, by Abate and Whitt's Euler algorithm.
//!
//! It takes some forty values of the transform whatever the distribution's time scales, where a
//! matrix exponential or uniformisation pays for the fastest phase.

use std::f64::consts::PI;

use nalgebra::Complex;

use crate::model::Real;

/// Aliasing is `exp(-DAMPING)` = 1e-8 of the survival at three times the time asked for, and
/// rounding is magnified by `exp(DAMPING / 2)`, to about 1e-12.
const DAMPING: f64 = 18.4;
/// How often neighbouring partial sums are averaged.
const AVERAGINGS: usize = 16;
/// A distribution needs about two terms for each standard deviation in its mean.
const MAX_TERMS: usize = 2000;
const TOLERANCE: f64 = 1e-11;

/// A distribution at one time.
pub struct Point<R> {
    pub survival: R,
    pub density: f64,
}

/// Inverts `transform`, which is `E[exp(-sT)]`, at a positive `time`.
pub fn invert<R: Real>(time: f64, transform: impl Fn(Complex<f64>) -> Complex<R>) -> Point<R> {
    let (mut survival, mut density) = (EulerSum::<R>::new(), EulerSum::<f64>::new());
    let mut settled = 0;
    for k in 0..MAX_TERMS {
        let s = Complex::new(DAMPING / 2.0, PI * k as f64) / time;
        let sign = if k == 0 { 0.5 } else { (-1.0f64).powi(k as i32) };
        let weight = sign * (DAMPING / 2.0).exp() / time;
        let (value, over_s) = (transform(s), s.inv());
        // The real part of (1 - value) / s, which is the survival function's transform.
        let term = (R::one() - value.re) * over_s.re + value.im * over_s.im;
        density.add(value.re.re() * weight);
        let change = survival.add(term * weight);
        // One small change can be an oscillation passing through zero.
        settled = if change.abs() < TOLERANCE { settled + 1 } else { 0 };
        if settled == 3 {
            break;
        }
    }
    Point { survival: survival.limit(), density: density.limit() }
}

/// The limit of an alternating series: its latest partial sum, and repeated averages of that with
/// the one before.
struct EulerSum<R>([R; AVERAGINGS + 1]);

impl<R: Real> EulerSum<R> {
    fn new() -> Self {
        Self([R::zero(); AVERAGINGS + 1])
    }

    /// Returns how far the limit moved.
    fn add(&mut self, term: R) -> f64 {
        let before = self.limit().re();
        let mut next = self.0[0] + term;
        for level in &mut self.0 {
            next = (std::mem::replace(level, next) + next) * 0.5;
        }
        self.limit().re() - before
    }

    fn limit(&self) -> R {
        self.0[AVERAGINGS]
    }
}
