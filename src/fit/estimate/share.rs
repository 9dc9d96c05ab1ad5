//! The share of a service's own time that is work on a core, as a range that evidence narrows.
//!
//! For steering, all of it counts as work until requests are seen to slow one another down less than
//! that would. A prediction goes by the median of what the evidence leaves.

use itertools::Itertools;

use crate::fit::history::History;
use crate::fit::premises::Lean;
use crate::stats::estimate::Estimate;

/// The shares that are tried.
const CANDIDATES: [f64; 14] =
    [1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.22, 0.15, 0.1, 0.06, 0.03, 0.0];
/// A share is ruled out by this many standard errors.
pub(crate) const RULED_OUT: f64 = 2.8;
/// An interval that holds four times in five reaches this part of the way to what is ruled out.
const LEANING: f64 = 0.6;
/// Before any evidence, all is work with this chance. The lesser shares are all as likely.
const ALL_WORK: f64 = 0.6;
/// The steps into which the stretch between two candidates is divided.
const STEPS: usize = 16;
/// Each window, a remembered range widens by this factor, so that it must be earned again.
const WIDENING: f64 = 1.04;
/// Some work is always counted, so that no pool seems to have room without end.
pub(crate) const LEAST: f64 = 0.005;

/// What the evidence allows.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Share {
    pub least: f64,
    pub likely: f64,
    pub most: f64,
    /// The most if the cores are a CPU quota, which slows nobody until it is nearly used up.
    pub safe: f64,
}

impl Share {
    /// Nothing is ruled out.
    pub const UNKNOWN: Self = Self { least: 0.0, likely: 1.0, most: 1.0, safe: 1.0 };

    /// From a `score` in standard errors, which is positive if requests are more contended than a
    /// share explains. A share's `plausibility` weighs it whatever the score.
    pub fn scored(score: impl Fn(f64) -> f64, plausibility: impl Fn(f64) -> f64) -> Self {
        let points = CANDIDATES.into_iter().map(|share| (share, score(share)));
        let mut points = points.take_while_inclusive(|point| point.1 <= RULED_OUT).collect_vec();
        // Requests that speed one another up say no more than requests that do nothing.
        let floor = points[points.len() - 1].1.min(0.0);
        points.iter_mut().for_each(|point| point.1 -= floor);
        let reaching = |level: f64| match points.iter().position(|point| point.1 >= level) {
            None => 0.0,
            Some(0) => 1.0,
            Some(at) => {
                let ((more, below), (less, above)) = (points[at - 1], points[at]);
                more + (less - more) * (level - below) / (above - below)
            }
        };
        let (least, most) = (reaching(RULED_OUT), reaching(-RULED_OUT));
        let likely = median(&points, plausibility).clamp(least.min(most), most);
        Self { least, likely, most, safe: most }
    }

    /// A range in which all is work, unless that is ruled out.
    pub fn between(least: f64, best: f64, most: f64, safe: f64) -> Self {
        let likely = if most >= 1.0 { 1.0 } else { best.clamp(least.min(most), most) };
        Self { least, likely, most, safe }
    }

    /// What both allow; or this alone if they disagree, since `other` is the older or the weaker.
    pub fn narrowed(self, other: Self) -> Self {
        let (least, most) = (self.least.max(other.least), self.most.min(other.most));
        if least > most {
            return self;
        }
        let sharper = if self.most - self.least <= other.most - other.least { self } else { other };
        let (likely, safe) = (sharper.likely.clamp(least, most), self.safe.min(other.safe));
        Self { least, likely, most, safe }
    }

    /// The share that explains the slowdown, and the one that loads the cores.
    pub fn leaning(self, lean: Lean) -> [f64; 2] {
        let towards = |edge: f64| self.likely + LEANING * (edge - self.likely);
        let shares = match lean {
            Lean::Hopeful => [towards(self.least); 2],
            Lean::Likely => [self.likely; 2],
            Lean::Gloomy => [towards(self.most); 2],
            Lean::Safe if self.most >= 1.0 => [1.0; 2],
            Lean::Safe => [self.likely, self.safe],
        };
        shares.map(|share| share.clamp(LEAST, 1.0))
    }

    /// What earlier windows allowed `service`, if they ruled out that all is work.
    pub fn recalled(service: &str, history: &History) -> Option<Self> {
        let [range, safe] = keys(service).map(|key| history.recall(&key, 0.0));
        let (middle, reach) = range.map(|range| (range.value, range.variance.sqrt()))?;
        let widened = |share: f64| (share * WIDENING).clamp(0.0, 1.0);
        let (least, most) = ((middle - reach).max(0.0) / WIDENING, widened(middle + reach));
        (most < 1.0).then_some(Self::between(least, middle, most, widened(safe?.value).max(most)))
    }

    pub fn remember(self, service: &str, history: &mut History) {
        let [range, safe] = keys(service);
        let reach = (self.most - self.least) / 2.0;
        history.remember(range, Estimate::new(self.least + reach, reach));
        history.remember(safe, Estimate::new(self.safe, 0.0));
    }
}

/// The posterior median, given `points` of a share and its score that fall from all work.
fn median(points: &[(f64, f64)], plausibility: impl Fn(f64) -> f64) -> f64 {
    let points = points.iter().map(|&(share, score)| [share, score, plausibility(share)]);
    let points = points.collect_vec();
    let weighed = |[share, score, plausibility]: [f64; 3], prior: f64| {
        (share, prior * plausibility * (-score * score / 2.0).exp())
    };
    let lesser = points.iter().tuple_windows().flat_map(|(more, less)| {
        let prior = (1.0 - ALL_WORK) * (more[0] - less[0]) / STEPS as f64;
        (0..STEPS).map(move |step| {
            let along = (step as f64 + 0.5) / STEPS as f64;
            weighed(std::array::from_fn(|at| more[at] + along * (less[at] - more[at])), prior)
        })
    });
    let chances = std::iter::once(weighed(points[0], ALL_WORK)).chain(lesser).collect_vec();
    weighted_median(&chances).unwrap_or(1.0)
}

/// The middle one of some values that are in order, each with its weight.
pub(crate) fn weighted_median(values: &[(f64, f64)]) -> Option<f64> {
    let mut left = values.iter().map(|(_, weight)| weight).sum::<f64>() / 2.0;
    let middle = values.iter().find(|(_, weight)| {
        left -= weight;
        left <= 0.0
    });
    middle.map(|&(value, _)| value)
}

fn keys(service: &str) -> [String; 2] {
    [format!("work share of {service}"), format!("safe work share of {service}")]
}

#[cfg(test)]
mod tests {
    use approx::assert_relative_eq;

    use super::*;

    fn around(share: f64, error: f64) -> Share {
        Share::scored(|tried| (share - tried) / error, |_| 1.0)
    }

    #[test]
    fn steering_counts_all_as_work_until_that_is_ruled_out() {
        assert_eq!(around(0.75, 0.1).leaning(Lean::Safe), [1.0; 2]);
        let found = around(0.5, 0.1);
        assert_relative_eq!(found.likely, 0.5, epsilon = 0.005);
        assert_relative_eq!(found.most, 0.5 + 0.1 * RULED_OUT, epsilon = 1e-9);
    }

    #[test]
    fn the_likely_share_is_the_posterior_median() {
        assert_eq!(Share::scored(|_| 0.0, |_| 1.0).likely, 1.0);
        // All work keeps 0.6·e^(−3.125) = 0.026, and the rest 0.4·0.1·√(2π)·Φ(2.5) = 0.100. Half of
        // both lies above 0.75 + 0.1·z, where Φ(2.5) − Φ(z) = 0.365.
        assert_relative_eq!(around(0.75, 0.1).likely, 0.783, epsilon = 0.005);
        // Half of a density of 1 − s lies under 1 − √½.
        let unlikely_near_one = Share::scored(|_| 0.0, |share| 1.0 - share);
        assert_relative_eq!(unlikely_near_one.likely, 1.0 - 0.5f64.sqrt(), epsilon = 0.005);
    }

    #[test]
    fn a_bound_outlasts_calm_windows_but_widens_and_yields_to_a_contradiction() {
        let mut history = History::default();
        around(0.2, 0.01).remember("cart", &mut history);
        let earlier = Share::recalled("cart", &history).unwrap();
        assert_relative_eq!(
            Share::UNKNOWN.narrowed(earlier).most,
            0.228 * WIDENING,
            epsilon = 1e-9
        );
        assert_eq!(around(0.7, 0.02).narrowed(earlier), around(0.7, 0.02));
    }
}
