//! A distribution of times on a uniform grid, with sums, mixtures and maxima.
//!
//! Times are in steps of the grid. Whatever falls past its end is dropped, which leaves every
//! probability before the end exact, because times only add up.

use std::ops::{Add, Mul, Range};

use crate::model::{Real, Scalar};

/// The grid's length. A sum costs its square.
pub const STEPS: usize = 64;
/// Probabilities this small at either end are dropped, to keep sums short.
const NEGLIGIBLE: f64 = 1e-13;

/// Probabilities at the whole steps from `first` on.
#[derive(Debug, Clone)]
pub struct Histogram<R> {
    pub(super) first: usize,
    pub(super) masses: Vec<R>,
    /// The mean, with what lies past the grid's end.
    pub mean: R,
}

impl Histogram<f64> {
    /// Weighted points, each spread over its three nearest steps so that it keeps its mean and adds
    /// no variance, however coarse the grid. The price is a small negative mass beside it.
    pub fn of_points(points: impl Iterator<Item = (f64, f64)>) -> Self {
        let mut masses = vec![0.0; STEPS];
        let mut mean = 0.0;
        for (time, probability) in points {
            mean += time * probability;
            let centre = time.round().clamp(1.0, STEPS as f64 + 1.0);
            let near = masses.iter_mut().skip((centre - 1.0) as usize);
            for (mass, weight) in near.zip(spread(time - centre)) {
                *mass += probability * weight;
            }
        }
        let mut histogram = Self { first: 0, masses, mean }.trimmed();
        // These are kept by the million, and most fill a few steps.
        histogram.masses.shrink_to_fit();
        histogram
    }

    /// The same in dual numbers, with no derivatives.
    pub fn lifted<R: Real>(&self) -> Histogram<R> {
        Histogram {
            first: self.first,
            masses: self.masses.iter().map(|&mass| R::from(mass)).collect(),
            mean: R::from(self.mean),
        }
    }
}

/// Lagrange's weights at -1, 0 and 1 for a point at `offset`.
pub(super) fn spread(offset: f64) -> [f64; 3] {
    [offset * (offset - 1.0) / 2.0, 1.0 - offset * offset, offset * (offset + 1.0) / 2.0]
}

impl<R: Real> Histogram<R> {
    /// No probability at all: the start of a mixture.
    pub fn empty() -> Self {
        Self::new(Vec::new(), R::zero())
    }

    /// Probabilities from step 0 on.
    pub fn new(masses: Vec<R>, mean: R) -> Self {
        Self { first: 0, masses, mean }
    }

    pub(super) fn end(&self) -> usize {
        self.first + self.masses.len()
    }

    fn trimmed(mut self) -> Self {
        let matters = |mass: &R| mass.re().abs() > NEGLIGIBLE;
        self.masses.truncate(self.masses.iter().rposition(matters).map_or(0, |last| last + 1));
        let skipped = self.masses.iter().position(matters).unwrap_or(0);
        self.masses.drain(..skipped);
        self.first += skipped;
        self
    }

    /// Adds `other` to this mixture, with probability `weight`.
    pub fn mix_in<T: Real>(&mut self, weight: R, other: &Histogram<T>)
    where
        R: Mul<T, Output = R>,
    {
        self.mean += weight * other.mean;
        if other.masses.is_empty() {
            return;
        }
        if self.masses.is_empty() {
            self.first = other.first;
        }
        let before = self.first.saturating_sub(other.first);
        if before > 0 {
            self.masses.splice(..0, std::iter::repeat_n(R::zero(), before));
            self.first -= before;
        }
        self.masses.resize(self.end().max(other.end()) - self.first, R::zero());
        for (mass, &added) in self.masses[other.first - self.first..].iter_mut().zip(&other.masses)
        {
            *mass += weight * added;
        }
    }

    /// The sum of two independent times.
    pub fn plus<T: Real>(&self, other: &Histogram<T>) -> Self
    where
        R: Mul<T, Output = R> + Add<T, Output = R>,
    {
        let first = (self.first + other.first).min(STEPS);
        let length = (self.masses.len() + other.masses.len()).min(STEPS - first);
        let mut masses = vec![R::zero(); length];
        for (offset, &weight) in other.masses.iter().enumerate().take(length) {
            for (mass, &added) in masses[offset..].iter_mut().zip(&self.masses) {
                *mass += added * weight;
            }
        }
        Self { first, masses, mean: self.mean + other.mean }.trimmed()
    }

    /// This time and `offset` more, which may be negative; never less than zero.
    pub fn shifted(&self, offset: f64) -> Self {
        let whole = offset.round();
        let mut masses = vec![R::zero(); STEPS];
        for (step, &mass) in (self.first..).zip(&self.masses) {
            for (near, weight) in [-1.0, 0.0, 1.0].into_iter().zip(spread(offset - whole)) {
                if let Some(target) = masses.get_mut((step as f64 + whole + near).max(0.0) as usize)
                {
                    *target += mass * weight;
                }
            }
        }
        Self::new(masses, self.mean + offset).trimmed()
    }

    /// The larger of two independent times.
    pub fn slowest(&self, other: &Self) -> Self {
        let mut masses = Vec::new();
        let (mut before, mut mean_of_least) = (R::zero(), R::zero());
        let end = self.end().max(other.end());
        for (step, (ours, theirs)) in
            self.cumulative().zip(other.cumulative()).take(STEPS).enumerate()
        {
            if step < end {
                let both = ours * theirs;
                masses.push(both - before);
                before = both;
            }
            mean_of_least += (R::one() - ours) * (R::one() - theirs);
        }
        Self::new(masses, self.mean + other.mean - mean_of_least).trimmed()
    }

    /// The probability of at most 0, 1, 2, … steps, without end.
    pub(super) fn cumulative(&self) -> impl Iterator<Item = R> + '_ {
        (0..).scan(R::zero(), |sum, step: usize| {
            if let Some(&mass) = step.checked_sub(self.first).and_then(|at| self.masses.get(at)) {
                *sum += mass;
            }
            Some(*sum)
        })
    }
}

impl<R: Scalar> Histogram<R> {
    /// The time to steer by: the mean quantile over `band`, or the one at its start if it is empty.
    pub fn cautious(&self, band: Range<f64>) -> Option<R> {
        if band.is_empty() { self.quantile(band.start) } else { self.mean_quantile(band) }
    }

    /// The time below which `probability` lies, if the grid reaches that far. The mass of a step
    /// is spread over the half step on either side, so the answer is a smooth function of it.
    pub fn quantile(&self, probability: f64) -> Option<R> {
        let mut below = R::from(0.0);
        for (step, &mass) in (self.first..).zip(&self.masses) {
            if (below + mass).value() >= probability {
                return Some(within(step, (-below + probability) / mass));
            }
            below += mass;
        }
        None
    }

    /// The mean of the quantiles over a `band` of probabilities, if the grid reaches that far.
    /// Where a quantile would jump from a fast mode to a slow one, this climbs steadily.
    pub fn mean_quantile(&self, band: Range<f64>) -> Option<R> {
        let inside = |probability: R| match probability.value() {
            real if real < band.start => R::from(band.start),
            real if real > band.end => R::from(band.end),
            _ => probability,
        };
        let (mut below, mut integral) = (R::from(0.0), R::from(0.0));
        for (step, &mass) in (self.first..).zip(&self.masses) {
            let (from, to) = (inside(below), inside(below + mass));
            if from.value() != to.value() {
                integral += (to - from) * within(step, ((from + to) / 2.0 - below) / mass);
            }
            if to.value() == band.end {
                return Some(integral / (band.end - band.start));
            }
            below += mass;
        }
        None
    }
}

/// The time that lies `part` of the way through a step's mass.
fn within<R: Scalar>(step: usize, part: R) -> R {
    if step == 0 { part / 2.0 } else { part + (step as f64 - 0.5) }
}

#[cfg(test)]
mod tests {
    use approx::assert_relative_eq;

    use super::*;

    fn exponential(mean: f64) -> Histogram<f64> {
        let points = (0..10_000).map(|i| (-mean * ((f64::from(i) + 0.5) / 1e4).ln(), 1e-4));
        Histogram::of_points(points)
    }

    #[test]
    fn two_exponentials_add_up_to_an_erlang() {
        let sum = exponential(8.0).plus(&exponential(8.0));
        // e⁻ˣ(1 + x) = 0.05 at x = 4.7439.
        assert_relative_eq!(sum.quantile(0.95).unwrap(), 8.0 * 4.7439, max_relative = 2e-3);
    }

    #[test]
    fn the_slower_of_two_exponentials_has_its_known_mean_and_tail() {
        let slower = exponential(8.0).slowest(&exponential(8.0));
        assert_relative_eq!(slower.mean, 12.0, max_relative = 2e-3);
        let expected = -8.0 * (1.0 - 0.95f64.sqrt()).ln();
        assert_relative_eq!(slower.quantile(0.95).unwrap(), expected, max_relative = 2e-3);
    }

    #[test]
    fn many_times_shorter_than_a_step_gain_no_variance() {
        let short = exponential(0.3);
        let sum = (1..100).fold(short.clone(), |sum, _| sum.plus(&short));
        // The 95th percentile of a gamma law of shape 100 is 117.0 of its scale.
        assert_relative_eq!(sum.quantile(0.95).unwrap(), 0.3 * 117.0, max_relative = 0.01);
    }

    #[test]
    fn a_band_of_quantiles_climbs_a_cliff_in_proportion() {
        let mut times = Histogram::empty();
        times.mix_in(0.96, &Histogram::of_points([(10.0, 1.0)].into_iter()));
        times.mix_in(0.04, &Histogram::of_points([(50.0, 1.0)].into_iter()));
        assert_relative_eq!(times.mean_quantile(0.95..0.97).unwrap(), 30.0, max_relative = 0.01);
    }

    #[test]
    fn a_percentile_past_the_end_is_not_invented() {
        assert!(exponential(40.0).quantile(0.95).is_none());
    }
}
