//! The operations on histograms, run backwards: from the slopes of a percentile by the masses of a
//! result to those by the masses of an operand.
//!
//! Each operation is linear in either operand, so its Jacobian is made of the other's masses.

use std::ops::Range;

use super::histogram::{Histogram, STEPS, spread};
use crate::model::tape::Tape;

/// The derivative of a percentile by the mass at each step.
pub type MassSlopes = [f64; STEPS];

impl Histogram<f64> {
    /// The slopes of [`Histogram::cautious`].
    pub fn cautious_slopes(&self, band: Range<f64>) -> Option<MassSlopes> {
        let mut tape = Tape::default();
        let (tape, masses) = tape.inputs(self.masses.iter().copied());
        let time = Histogram { first: self.first, masses, mean: 0.0.into() }.cautious(band)?;
        let mut slopes = [0.0; STEPS];
        slopes[self.first..self.end()].copy_from_slice(&tape.gradients(&[time])[0]);
        Some(slopes)
    }

    /// Leaves out the steps that were dropped as negligible.
    pub fn confined(&self, mut slopes: MassSlopes) -> MassSlopes {
        slopes[..self.first].fill(0.0);
        slopes[self.end()..].fill(0.0);
        slopes
    }

    /// The slope by this histogram's weight in a mixture.
    pub fn weigh(&self, after: &MassSlopes) -> f64 {
        self.masses.iter().zip(&after[self.first..]).map(|(mass, slope)| mass * slope).sum()
    }

    /// Back through [`Histogram::mix_in`], `by` steps further along the grid.
    pub fn back_scaled(&self, weight: f64, by: usize, after: &MassSlopes, before: &mut MassSlopes) {
        let after = after.get(self.first + by..).unwrap_or_default();
        for (before, after) in before[self.first..self.end()].iter_mut().zip(after) {
            *before += weight * after;
        }
    }

    /// Back through [`Histogram::plus`].
    pub fn back_through_sum(&self, other: &Self, after: &MassSlopes, before: &mut MassSlopes) {
        for (step, &mass) in (other.first..).zip(&other.masses) {
            self.back_scaled(mass, step, after, before);
        }
    }

    /// Back through [`Histogram::shifted`].
    pub fn back_through_shift(&self, offset: f64, after: &MassSlopes, before: &mut MassSlopes) {
        let whole = offset.round();
        for (step, before) in before.iter_mut().enumerate().take(self.end()).skip(self.first) {
            for (near, weight) in [-1.0, 0.0, 1.0].into_iter().zip(spread(offset - whole)) {
                let target = (step as f64 + whole + near).max(0.0) as usize;
                *before += weight * after.get(target).unwrap_or(&0.0);
            }
        }
    }

    /// Back through [`Histogram::slowest`], to the histogram that this one is compared with.
    pub fn back_through_slowest(&self, after: &MassSlopes, other: &mut MassSlopes) {
        let mut at_most = [0.0; STEPS];
        at_most.iter_mut().zip(self.cumulative()).for_each(|(slot, below)| *slot = below);
        let (mut total, mut next) = (0.0, 0.0);
        for step in (0..STEPS).rev() {
            total += at_most[step] * (after[step] - next);
            other[step] += total;
            next = after[step];
        }
    }
}
