//! How far the load of one locality swings within a window, beyond the noise of counting.

use std::collections::BTreeMap;

use itertools::Itertools;

use crate::fit::{Coverage, History, Origin, Setup, Traffic};
use crate::stats::estimate::Estimate;
use crate::stats::moments::Moments;

/// Counts are compared in stretches of a third of the lag.
const STRETCHES_IN_LAG: usize = 3;
/// A change of more than this many times the median one is a surge, and counts as no larger.
const CLIPPED_AT: f64 = 4.5;
/// A locality with fewer requests in a stretch than this shows only noise.
const LEAST_REQUESTS: f64 = 20.0;
/// The variance of the changes drifts by this much in a window.
const DRIFT: f64 = 0.0005;
const KEY: &str = "gusts";

/// How the load swings.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Gusts {
    /// The variance of a second's count over its mean, and at least 1, as for Poisson arrivals.
    pub dispersion: f64,
    /// The standard deviation of the relative change in a locality's rate over the lag.
    pub deviation: f64,
}

/// Each locality's requests from outside in each second of a window.
#[derive(Debug, Clone, Default)]
pub struct Arrivals(Vec<Vec<f64>>);

impl Arrivals {
    /// Longer windows are counted in their first day.
    const MAX_SECONDS: usize = 86_400;

    pub fn new(traffic: &Traffic, setup: &Setup, coverage: &Coverage) -> Self {
        let second =
            |ns: u64| Some((ns.checked_sub(coverage.period.start)? / 1_000_000_000) as usize);
        let seconds = second(coverage.period.end).unwrap_or(0).min(Self::MAX_SECONDS);
        let mut counts = BTreeMap::<&str, Vec<f64>>::new();
        for visit in traffic.visits.iter().filter(|visit| visit.origin == Origin::Entry) {
            let own = counts
                .entry(&setup.placements[visit.pod].locality)
                .or_insert_with(|| vec![0.0; seconds]);
            if let Some(count) = second(visit.start_ns).and_then(|second| own.get_mut(second)) {
                *count += 1.0;
            }
        }
        Self(counts.into_values().collect())
    }

    /// The gusts over `lag` seconds, or half the window, pooled with those of earlier windows.
    pub fn gusts(&self, lag: f64, history: &mut History) -> Gusts {
        let seconds = self.0.first().map_or(0, Vec::len);
        let stretch = ((lag as usize).min(seconds / 2) / STRETCHES_IN_LAG).max(1);
        let dispersion = self.dispersion();
        let of_locality = |counts: &Vec<f64>| {
            let sums =
                counts.chunks_exact(stretch).map(|part| part.iter().sum::<f64>()).collect_vec();
            let mean = sums.iter().copied().collect::<Moments>().mean();
            let changes =
                sums.iter().zip(sums.get(STRETCHES_IN_LAG..)?).map(|(a, b)| (b - a) / mean);
            let (variance, count) =
                clipped_mean_square(changes).filter(|_| mean >= LEAST_REQUESTS)?;
            let counting = 2.0 * dispersion / mean;
            Some((variance - counting, counting, count))
        };
        let found = self.0.iter().filter_map(of_locality).collect_vec();
        // An error taken from each estimate's own size would give the small ones most weight.
        let own = found.iter().map(|found| found.0).collect::<Moments>().mean();
        let usual = history.recall(KEY, DRIFT).map_or(own, |past| (3.0 * past.value + own) / 4.0);
        // Changes that overlap are worth about half as many that do not.
        let estimate = |(variance, counting, count): (f64, f64, f64)| {
            Estimate::new(variance, (usual.max(0.0) + counting) * (4.0 / count).sqrt())
        };
        let fresh = found.into_iter().map(estimate).reduce(Estimate::fused);
        let pooled = history.pool(KEY.into(), fresh, DRIFT);
        let variance = pooled.map_or(0.0, |pooled| pooled.estimate.beyond_noise());
        Gusts { dispersion, deviation: variance.max(0.0).sqrt() }
    }

    /// From the differences between neighbouring seconds, which a gust hardly affects (von Neumann).
    fn dispersion(&self) -> f64 {
        let steps = self.0.iter().flat_map(|counts| counts.windows(2));
        let (squares, total) = steps.fold((0.0, 0.0), |(squares, total), pair| {
            (squares + (pair[1] - pair[0]).powi(2), total + pair[0] + pair[1])
        });
        (squares / f64::max(total, 1.0)).max(1.0)
    }
}

/// The mean square of some changes, and how many there are.
fn clipped_mean_square(changes: impl Iterator<Item = f64>) -> Option<(f64, f64)> {
    let sizes = changes.map(f64::abs).sorted_by(f64::total_cmp).collect_vec();
    let largest = CLIPPED_AT * sizes.get(sizes.len() / 2)?;
    let squares: Moments = sizes.iter().map(|size| size.min(largest).powi(2)).collect();
    Some((squares.mean(), squares.count))
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand_distr::{Distribution, Poisson, StandardNormal};

    use super::*;

    /// The gusts after twenty windows at 100 a second in three localities, whose logarithms follow
    /// Ornstein-Uhlenbeck processes with this `deviation` and a correlation time of 120 s.
    fn measured(deviation: f64) -> Gusts {
        let (mut random, mut history) = (rand_pcg::Pcg32::seed_from_u64(1), History::default());
        let (kept, mut levels) = ((-1.0 / 120.0_f64).exp(), [0.0_f64; 3]);
        let mut window = |_| {
            let mut second = |level: &mut f64| {
                let shock: f64 = StandardNormal.sample(&mut random);
                *level = kept * *level + deviation * (1.0 - kept * kept).sqrt() * shock;
                Poisson::new(100.0 * level.exp()).unwrap().sample(&mut random)
            };
            let counts = levels.iter_mut().map(|level| (0..300).map(|_| second(level)).collect());
            history = history.aged();
            Arrivals(counts.collect()).gusts(30.0, &mut history)
        };
        (0..20).map(&mut window).last().unwrap()
    }

    #[test]
    fn gusts_are_measured_as_the_process_has_them_and_counting_noise_is_none() {
        let expected = 0.2 * (2.0 * (1.0 - (-30.0 / 120.0_f64).exp())).sqrt();
        approx::assert_relative_eq!(measured(0.2).deviation, expected, max_relative = 0.25);
        assert_eq!(measured(0.0).deviation, 0.0);
        approx::assert_relative_eq!(measured(0.0).dispersion, 1.0, max_relative = 0.15);
    }
}
