//! The weights that one step may reach: rows that sum to one, within bounds, near the current ones.

use std::cmp::Reverse;
use std::ops::Range;

use itertools::Itertools;
use smallvec::SmallVec;

use crate::model::root::crossing;

/// The shortest step that moves a point from one weight to another.
pub const ONE_POINT: f64 = 0.0142;
/// Lets a step land on its limit in spite of floating-point error.
const SLACK: f64 = 1e-9;

/// Whole-percent bounds on every weight, and a limit on the length of the step (5.6).
#[derive(Debug, Clone, Default)]
pub struct Region {
    /// The weights of each row.
    pub rows: Vec<Range<usize>>,
    /// The least percentage of each weight. Those of a row sum to at most 100.
    pub lowest: Vec<u32>,
    /// The greatest. Those of a row sum to at least 100.
    pub highest: Vec<u32>,
    /// The weights that the step starts from.
    pub centre: Vec<f64>,
    /// The step's greatest 2-norm.
    pub radius: f64,
    /// Whether that limits each row, rather than all together.
    pub is_per_row: bool,
}

/// Percentages as shares.
pub fn shares(percents: &[u32]) -> Vec<f64> {
    percents.iter().map(|&percent| f64::from(percent) / 100.0).collect()
}

/// The 2-norm of the difference.
pub fn distance(one: &[f64], other: &[f64]) -> f64 {
    one.iter().zip(other).map(|(a, b)| (a - b).powi(2)).sum::<f64>().sqrt()
}

impl Region {
    /// Whether a row has more than one setting.
    pub fn is_free(&self, row: usize) -> bool {
        let total = |bounds: &[u32]| bounds[self.rows[row].clone()].iter().sum::<u32>();
        total(&self.lowest) < 100 && total(&self.highest) > 100
    }

    /// The stretches of weights that each have the limit to themselves.
    pub fn limited(&self) -> Vec<Range<usize>> {
        if self.is_per_row {
            self.rows.clone()
        } else {
            std::iter::once(0..self.centre.len()).collect()
        }
    }

    /// The length of a step to `weights`, as the limit counts it.
    pub fn length_to(&self, weights: &[f64]) -> f64 {
        let length = |part: Range<usize>| distance(&weights[part.clone()], &self.centre[part]);
        self.limited().into_iter().map(length).fold(0.0, f64::max)
    }

    /// One row as a region of its own.
    fn only(&self, row: &Range<usize>) -> Self {
        Self {
            rows: std::iter::once(0..row.len()).collect(),
            lowest: self.lowest[row.clone()].to_vec(),
            highest: self.highest[row.clone()].to_vec(),
            centre: self.centre[row.clone()].to_vec(),
            radius: self.radius,
            is_per_row: false,
        }
    }

    /// Whether a step to `weights` is short enough.
    pub fn reaches(&self, weights: &[f64]) -> bool {
        self.length_to(weights) <= self.radius + SLACK
    }

    /// The nearest weights that keep the bounds, however far from the centre.
    pub fn bounded(&self, mut weights: Vec<f64>) -> Vec<f64> {
        self.rows.iter().for_each(|row| self.fit(row, &mut weights));
        weights
    }

    /// The nearest weights in the region.
    pub fn nearest(&self, wanted: &[f64]) -> Vec<f64> {
        self.project(wanted).0
    }

    /// The same, with the part of the way that the limit allows in each of [`Region::limited`]. The
    /// limit's multiplier pulls `wanted` straight towards the centre, so only that part is unknown.
    pub(super) fn project(&self, wanted: &[f64]) -> (Vec<f64>, Vec<f64>) {
        let mut weights = self.centre.clone();
        let of_stretch = |rows: &[Range<usize>]| {
            let stretch = rows[0].start..rows[rows.len() - 1].end;
            let centre = &self.centre[stretch.clone()];
            let mut overshoot = |part: f64| {
                for at in stretch.clone() {
                    weights[at] = self.centre[at] + part * (wanted[at] - self.centre[at]);
                }
                rows.iter().for_each(|row| self.fit(row, &mut weights));
                distance(&weights[stretch.clone()], centre) - self.radius
            };
            if overshoot(1.0) <= SLACK {
                return 1.0;
            }
            let least = (self.radius / distance(&wanted[stretch.clone()], centre)).min(1.0) / 2.0;
            let part = crossing(least.max(1e-12).ln()..0.0, 1e-7, |ln| overshoot(ln.exp())).exp();
            overshoot(part);
            part
        };
        let together = if self.is_per_row { 1 } else { self.rows.len().max(1) };
        let parts = self.rows.chunks(together).map(of_stretch).collect();
        (weights, parts)
    }

    fn fit(&self, row: &Range<usize>, weights: &mut [f64]) {
        fit_row(&mut weights[row.clone()], &self.lowest[row.clone()], &self.highest[row.clone()]);
    }

    /// Whole percentages near `weights` that sum to 100 in each row, by largest remainders.
    pub fn rounded(&self, weights: &[f64]) -> Vec<u32> {
        let exact = self.bounded(weights.to_vec());
        // Equal remainders must not be told apart by floating-point error.
        let millionths = |at: usize| (exact[at] * 1e8).round() as u32;
        let mut percents: Vec<u32> =
            (0..exact.len()).map(|at| millionths(at) / 1_000_000).collect();
        for row in &self.rows {
            let missing = 100u32.saturating_sub(percents[row.clone()].iter().sum());
            let by_remainder = row.clone().sorted_by_key(|&at| Reverse(millionths(at) % 1_000_000));
            by_remainder.take(missing as usize).for_each(|at| percents[at] += 1);
        }
        percents
    }

    /// [`Region::rounded`], with the step shortened if rounding would make it too long.
    pub fn rounded_inside(&self, weights: &[f64]) -> Vec<u32> {
        if self.is_per_row {
            let of_row = |row: &Range<usize>| self.only(row).rounded_inside(&weights[row.clone()]);
            return self.rows.iter().flat_map(of_row).collect();
        }
        let shortened = |twentieths: u8| {
            let part = f64::from(twentieths) / 20.0;
            self.rounded(
                &self
                    .centre
                    .iter()
                    .zip(weights)
                    .map(|(from, to)| from + part * (to - from))
                    .collect_vec(),
            )
        };
        (1..=20)
            .rev()
            .map(shortened)
            .find(|percents| self.reaches(&shares(percents)))
            .unwrap_or_else(|| shortened(0))
    }
}

/// Shifts a row by one amount, clamping to the bounds, so that it sums to one. Each round settles
/// the weights on the side that is broken more (Bitran and Hax).
fn fit_row(weights: &mut [f64], lowest: &[u32], highest: &[u32]) {
    let clamped = |at: usize, weight: f64| {
        weight.clamp(f64::from(lowest[at]) / 100.0, f64::from(highest[at]) / 100.0)
    };
    let mut open: SmallVec<[usize; 8]> = (0..weights.len()).collect();
    while !open.is_empty() {
        let shift = (1.0 - weights.iter().sum::<f64>()) / open.len() as f64;
        open.iter().for_each(|&at| weights[at] += shift);
        let raised: f64 = open.iter().map(|&at| clamped(at, weights[at]) - weights[at]).sum();
        let before = open.len();
        open.retain(|&mut at| {
            let bounded = clamped(at, weights[at]);
            let settles = bounded != weights[at] && (bounded > weights[at]) == (raised >= 0.0);
            if settles {
                weights[at] = bounded;
            }
            !settles
        });
        if open.len() == before {
            return open.iter().for_each(|&at| weights[at] = clamped(at, weights[at]));
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn region(radius: f64, is_per_row: bool) -> Region {
        let centre = shares(&[78, 11, 11, 50, 20, 20, 10]);
        let (lowest, highest) = (vec![1, 1, 1, 0, 20, 1, 5], vec![100, 100, 100, 60, 20, 100, 30]);
        Region { rows: vec![0..3, 3..7], lowest, highest, centre, radius, is_per_row }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn any_wish_becomes_weights_that_istio_accepts(wish in prop::collection::vec(-50.0..50.0, 7), radius in 0.001..1.0, is_per_row: bool) {
            let region = region(radius, is_per_row);
            let percents = region.rounded_inside(&region.nearest(&wish));
            prop_assert!(region.reaches(&shares(&percents)));
            for row in &region.rows {
                prop_assert_eq!(percents[row.clone()].iter().sum::<u32>(), 100);
            }
            for (at, percent) in percents.iter().enumerate() {
                prop_assert!((region.lowest[at]..=region.highest[at]).contains(percent));
            }
        }

        #[test]
        fn no_other_point_of_the_region_is_nearer(wish in prop::collection::vec(-1.0..2.0, 7), other in prop::collection::vec(0.0..1.0, 7), is_per_row: bool) {
            let region = region(0.3, is_per_row);
            let (nearest, other) = (region.nearest(&wish), region.nearest(&other));
            prop_assert!(distance(&wish, &nearest) <= distance(&wish, &other) + 1e-3);
        }
    }
}
