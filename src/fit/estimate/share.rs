//! The share of a service's own time that is work on a core, as a range that evidence narrows.
//!
//! All of it counts as work until requests are seen to slow one another down less than that would.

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
/// Where no slowdown shows, the share is as likely in any decade under its bound: this is the
/// middle of the first.
const UNDER_A_BOUND: f64 = 0.32;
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
    /// share explains.
    pub fn scored(mut score: impl FnMut(f64) -> f64) -> Self {
        let mut points: Vec<(f64, f64)> = Vec::new();
        for share in CANDIDATES {
            points.push((share, score(share)));
            if points[points.len() - 1].1 > RULED_OUT {
                break;
            }
        }
        // Requests that speed one another up say no more than requests that do nothing.
        let floor = points[points.len() - 1].1.min(0.0);
        let reaching = |level: f64| match points.iter().position(|point| point.1 - floor >= level) {
            None => 0.0,
            Some(0) => 1.0,
            Some(at) => {
                let ((more, below), (less, above)) = (points[at - 1], points[at]);
                more + (less - more) * (level + floor - below) / (above - below)
            }
        };
        let most = reaching(-RULED_OUT);
        Self::between(reaching(RULED_OUT), reaching(0.0), most, most)
    }

    pub fn between(least: f64, best: f64, most: f64, safe: f64) -> Self {
        let likely = match (least, most) {
            (_, 1.0..) => 1.0,
            (..=0.0, _) => UNDER_A_BOUND * most,
            _ => best.max(most / 2.0).clamp(least.min(most), most),
        };
        Self { least, likely, most, safe }
    }

    /// What both allow; or this alone if they disagree, since `other` is the older or the weaker.
    pub fn narrowed(self, other: Self) -> Self {
        let (least, most) = (self.least.max(other.least), self.most.min(other.most));
        if least > most {
            return self;
        }
        let sharper = if self.most - self.least <= other.most - other.least { self } else { other };
        Self::between(least, sharper.likely, most, self.safe.min(other.safe))
    }

    /// The share that explains the slowdown, and the one that loads the cores.
    pub fn leaning(self, lean: Lean) -> [f64; 2] {
        let towards = |edge: f64| self.likely + LEANING * (edge - self.likely);
        let shares = match lean {
            Lean::Hopeful => [towards(self.least); 2],
            Lean::Likely => [self.likely; 2],
            Lean::Gloomy => [towards(self.most); 2],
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

fn keys(service: &str) -> [String; 2] {
    [format!("work share of {service}"), format!("safe work share of {service}")]
}

#[cfg(test)]
mod tests {
    use approx::assert_relative_eq;

    use super::*;

    fn around(share: f64, error: f64) -> Share {
        Share::scored(|tried| (share - tried) / error)
    }

    #[test]
    fn all_is_work_until_that_is_ruled_out() {
        assert_eq!(around(0.8, 0.1).likely, 1.0);
        let found = around(0.5, 0.1);
        assert_relative_eq!(found.likely, 0.5, epsilon = 1e-9);
        assert_relative_eq!(found.most, 0.5 + 0.1 * RULED_OUT, epsilon = 1e-9);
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
