//! A measured distribution of times, compressed to some hundred points.

use std::sync::Arc;

use crate::model::root::crossing;

/// Each point of the body stands for at most this share of the samples.
const BODY_SHARE: f64 = 0.02;
/// In the tail, each stands for this share of the samples above it, so that high percentiles keep
/// their resolution.
const TAIL_SHARE: f64 = 0.08;

/// A distribution of times, as weighted points with the samples' exact mean.
#[derive(Debug, Clone, PartialEq)]
pub struct Empirical {
    /// Times as multiples of the mean, each with its probability.
    shape: Arc<[(f64, f64)]>,
    mean: f64,
}

impl Empirical {
    /// Always `seconds`.
    pub fn constant(seconds: f64) -> Self {
        Self { shape: Arc::new([(1.0, 1.0)]), mean: seconds }
    }

    /// The distribution of `samples`; always zero if there are none.
    pub fn from_samples(mut samples: Vec<f64>) -> Self {
        let total = samples.len() as f64;
        let mean = samples.iter().sum::<f64>() / total.max(1.0);
        if mean <= 0.0 {
            return Self::constant(0.0);
        }
        samples.sort_unstable_by(f64::total_cmp);
        let mut points = Vec::new();
        let mut rest = samples.as_slice();
        while !rest.is_empty() {
            let size = (BODY_SHARE * total).min(TAIL_SHARE * rest.len() as f64).max(1.0);
            let (slice, above) = rest.split_at(size as usize);
            let count = slice.len() as f64;
            points.push((slice.iter().sum::<f64>() / count / mean, count / total));
            rest = above;
        }
        Self { shape: points.into(), mean }
    }

    /// The same shape with another mean.
    pub fn with_mean(&self, mean: f64) -> Self {
        Self { shape: Arc::clone(&self.shape), mean }
    }

    /// The same mean, with each stretch between probabilities in `edges` moved. `moved` is given the
    /// stretch's position and its mean, as a multiple of the whole one's, and returns a new one.
    pub fn reshaped(&self, edges: &[f64], mut moved: impl FnMut(usize, f64) -> f64) -> Self {
        let mut below = 0.0;
        let stretch = |&(multiple, share): &(f64, f64)| {
            below += share;
            (edges.partition_point(|&edge| edge < below - share / 2.0), multiple, share)
        };
        let points: Vec<(usize, f64, f64)> = self.shape.iter().map(stretch).collect();
        let mut shape = Vec::new();
        for stretch in points.chunk_by(|a, b| a.0 == b.0) {
            let (sum, mass) =
                stretch.iter().fold((0.0, 0.0), |(sum, mass), (_, multiple, share)| {
                    (sum + multiple * share, mass + share)
                });
            let factor = if sum > 0.0 { moved(stretch[0].0, sum / mass) * mass / sum } else { 1.0 };
            shape.extend(stretch.iter().map(|&(_, multiple, share)| (multiple * factor, share)));
        }
        let total: f64 = shape.iter().map(|(multiple, share)| multiple * share).sum();
        Self {
            shape: shape.into_iter().map(|(multiple, share)| (multiple / total, share)).collect(),
            mean: self.mean,
        }
    }

    /// A rising map of multiples of the mean that keeps the mean and gives them another spread. It
    /// narrows them around the mean, or widens them by taking the same time off each, so a tail
    /// keeps its shape. That is what taking an independent part out of a sum does to it.
    pub(crate) fn respreading(&self, squared_variation: f64) -> impl Fn(f64) -> f64 + use<> {
        let above = |cut: f64, power: i32| -> f64 {
            self.shape.iter().map(|(time, share)| share * (time - cut).max(0.0).powi(power)).sum()
        };
        let narrowing = (squared_variation / self.squared_variation().max(1e-12)).sqrt();
        let cut = if narrowing < 1.0 {
            1.0 - narrowing.max(1e-6).recip()
        } else if self.squared_variation() < 1e-12 {
            0.0
        } else {
            // No more than the mean is taken off, so that some times are left.
            crossing(0.0..1.0, 1e-6, |cut| {
                above(cut, 2) / above(cut, 1).powi(2) - 1.0 - squared_variation
            })
        };
        let mean = above(cut, 1);
        move |multiple| (multiple - cut).max(0.0) / mean
    }

    /// The same mean with another spread, by [`Empirical::respreading`].
    pub(crate) fn respread(&self, squared_variation: f64) -> Self {
        let moved = self.respreading(squared_variation);
        let shape = self.shape.iter().map(|&(multiple, share)| (moved(multiple), share));
        Self { shape: shape.collect(), mean: self.mean }
    }

    /// The mean.
    pub fn mean(&self) -> f64 {
        self.mean
    }

    /// The variance over the squared mean.
    pub fn squared_variation(&self) -> f64 {
        self.shape.iter().map(|(multiple, share)| share * (multiple - 1.0).powi(2)).sum()
    }

    /// Times in rising order, each with its probability.
    pub fn points(&self) -> impl Iterator<Item = (f64, f64)> + Clone + '_ {
        self.shape.iter().map(|&(multiple, share)| (multiple * self.mean, share))
    }
}

#[cfg(test)]
mod tests {
    use approx::assert_relative_eq;

    use super::*;

    #[test]
    fn another_spread_keeps_the_mean() {
        let times = Empirical::from_samples((1..=1_000).map(f64::from).collect());
        for spread in [0.01, 0.2, 0.9] {
            let other = times.respread(spread);
            assert_relative_eq!(other.squared_variation(), spread, max_relative = 1e-4);
            let mean: f64 = other.points().map(|(time, share)| time * share).sum();
            assert_relative_eq!(mean, 500.5, max_relative = 1e-9);
        }
    }

    #[test]
    fn a_million_samples_keep_their_mean_and_variation_in_few_points() {
        let count = 1_000_000;
        let exponential = (0..count).map(|i| -((f64::from(i) + 0.5) / f64::from(count)).ln());
        let compressed = Empirical::from_samples(exponential.collect());
        assert!(compressed.points().count() < 200);
        assert_relative_eq!(compressed.mean(), 1.0, max_relative = 1e-5);
        assert_relative_eq!(compressed.squared_variation(), 1.0, max_relative = 2e-3);
    }
}
