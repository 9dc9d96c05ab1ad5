//! The calmest and the busiest that a service has lately been, and what its own time did between.
//!
//! A thinly sampled window shows few requests side by side, but its mean is as good as any.

use super::load::Load;
use super::share::{RULED_OUT, Share};
use crate::fit::history::History;
use crate::model::application::Pool;
use crate::stats::estimate::Estimate;

/// Own time differs by this much between windows for other reasons than load.
const OTHER_CAUSES: f64 = 0.05;
/// Loads that differ by less than this factor tell nothing.
const LEAST_CONTRAST: f64 = 1.25;

/// The requests a second to a pod, and the logarithm of their mean own time.
#[derive(Debug, Clone, Copy)]
struct Sighting {
    rate: f64,
    own: Estimate,
}

impl Sighting {
    fn recalled(name: &str, history: &History) -> Option<Self> {
        let [rate, own] =
            ["rate", "own time"].map(|what| history.recall(&format!("{what} {name}"), 0.0));
        Some(Self { rate: rate?.value, own: own? })
    }

    fn remember(self, name: &str, history: &mut History) {
        history.remember(format!("rate {name}"), Estimate::new(self.rate, 0.0));
        history.remember(format!("own time {name}"), self.own);
    }

    fn contrast(self, other: Self) -> f64 {
        (self.rate / other.rate).ln().abs()
    }
}

/// The shares of work under which `load`, its service's busiest pool, takes as long alone as that
/// did at another load.
pub(crate) fn share(load: &Load, pool: &Pool, history: &mut History) -> Share {
    let Some(own) = load.own.ln_mean().filter(|_| load.staffing.is_steady) else {
        return Share::UNKNOWN;
    };
    let now = Sighting { rate: load.rate_a_pod(), own };
    let service = &load.facts().site.service;
    let names =
        ["calmest", "busiest"].map(|end| format!("of {service} on {} at its {end}", pool.cores));
    let [calmest, busiest] = names.each_ref().map(|name| Sighting::recalled(name, history));
    let furthest = calmest
        .into_iter()
        .chain(busiest)
        .max_by(|a, b| a.contrast(now).total_cmp(&b.contrast(now)));
    let mut found = Some(Share::UNKNOWN);
    if let Some(then) = furthest.filter(|then| then.contrast(now) > LEAST_CONTRAST.ln()) {
        let (calm, busy) = if then.rate < now.rate { (then, now) } else { (now, then) };
        let error = (calm.own.variance + busy.own.variance).sqrt().hypot(OTHER_CAUSES);
        let alone =
            |share: f64, at: Sighting| load.mean_alone(pool, share, [at.rate, at.own.value.exp()]);
        let score = |share: f64| (alone(share, busy) / alone(share, calm)).ln() / error;
        // Faster under more load: the service itself has changed.
        found = (score(0.0) > -RULED_OUT).then(|| Share::scored(score, |_| 1.0));
    }
    if found.is_none() || calmest.is_none_or(|calmest| now.rate < calmest.rate) {
        now.remember(&names[0], history);
    }
    if found.is_none() || busiest.is_none_or(|busiest| now.rate > busiest.rate) {
        now.remember(&names[1], history);
    }
    found.unwrap_or(Share::UNKNOWN)
}
