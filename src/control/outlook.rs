//! From the window as it was to the next one as it is expected: loads, pods, and what to aim at.

use std::ops::Range;

use super::forecast::{CROWDED, Forecast};
use super::health::Health;
use super::merit::Aim;
use super::study::Study;
use super::world::World;
use crate::fit::{Estimate, Experience};
use crate::model::application::Arrivals;

/// The model's percentile is expected to be this near the truth, and its error to drift this much.
const CORRECTION_PRIOR: Estimate = Estimate::new(0.0, 0.05);
const CORRECTION_DRIFT: f64 = 0.008;
/// A model that is further off is not to be believed, least of all when it is the more cautious.
const CORRECTION_RANGE: (f64, f64) = (-0.7, 1.5);
/// The aim lies this many standard deviations of a window's percentile under the limit.
const CAUTION: f64 = 2.0;
const MARGIN_RANGE: (f64, f64) = (0.005, 0.2);
/// The band covers at most this share of the requests beyond the percentile.
const WIDEST_BAND: f64 = 0.8;
/// One window measures its own noise to within this share, and the noise drifts by this share.
const NOISE_ERROR: f64 = 0.25;
const NOISE_DRIFT: f64 = 0.1;
/// A steady load drifts by this share in a window.
const LOAD_DRIFT: f64 = 0.005;

/// The world of the next window.
pub fn world(study: &Study, health: &Health, experience: &mut Experience) -> World {
    let mut world = study.seen.clone();
    let entries = study.fit.application.entries.iter().zip(&study.fit.entries);
    world.set_loads(entries.map(|(entry, facts)| match entry.arrivals {
        Arrivals::Open { rate } => {
            Arrivals::Open { rate: next_rate(&facts.name, rate, facts.requests, experience) }
        }
        closed @ Arrivals::Closed { .. } => closed,
    }));
    for (pool, facts) in study.fit.pools.iter().enumerate() {
        // Pods that are new count once they are seen to serve.
        if let Some(ready) = study.ready[pool].filter(|ready| (1..facts.pods).contains(ready)) {
            world.resize(pool, ready);
        }
    }
    health.lost().for_each(|pool| world.resize(pool, 0));
    world
}

/// Averages the rate while it is steady, follows it when it moves, and runs ahead of it while it
/// keeps rising.
fn next_rate(entry: &str, rate: f64, requests: f64, experience: &mut Experience) -> f64 {
    let (level_key, rise_key) = (format!("rate {entry}"), format!("rise {entry}"));
    let fresh = Estimate { value: rate.ln(), variance: requests.recip() };
    let Some(past) = experience.recall(&level_key, LOAD_DRIFT) else {
        experience.remember(level_key, fresh);
        return rate;
    };
    let change =
        Estimate { value: fresh.value - past.value, variance: fresh.variance + past.variance }
            .beyond_noise();
    let level = past.widened(change).fused(fresh);
    let earlier_change = experience.recall(&rise_key, 0.0).map_or(0.0, |rise| rise.value);
    experience.remember(level_key, level);
    experience.remember(rise_key, Estimate::new(change, 0.0));
    (level.value + change.min(earlier_change).max(0.0)).exp()
}

/// The band of percentiles to steer by, for one at `probability` among `requests` a window. Its
/// middle lies as far above as the share of slow requests strays between windows.
pub fn band(probability: f64, requests: f64) -> Range<f64> {
    let tail = 1.0 - probability;
    let straying = CAUTION * (probability * tail / requests).sqrt();
    probability..probability + (2.0 * straying).min(WIDEST_BAND * tail)
}

/// What to aim at for each objective, given the model's account of the window `as_seen`.
pub fn aims(study: &Study, as_seen: &Forecast<f64>, experience: &mut Experience) -> Vec<Aim> {
    // Near saturation a window is too short for the queue to reach its stationary length.
    let is_stationary =
        as_seen.state.pools.iter().all(|pool| pool.congestion.utilisation < CROWDED);
    let objectives =
        itertools::izip!(&study.snapshot.policy.objectives, &study.measured, &as_seen.latencies);
    let aim = objectives.map(|(objective, measured, modelled)| {
        let key = |what: &str| format!("{what} {} p{}", objective.name, objective.percentile);
        let ratio = Estimate::new(
            (measured.percentile / modelled.percentile.max(1e-12)).ln(),
            measured.noise,
        );
        if experience.recall(&key("correction"), 0.0).is_none() {
            experience.remember(key("correction"), CORRECTION_PRIOR);
        }
        let fresh = (is_stationary || ratio.value > 0.0).then_some(ratio);
        let correction = experience
            .pool(key("correction"), fresh, CORRECTION_DRIFT)
            .map_or(CORRECTION_PRIOR, |pooled| pooled.estimate);

        let mut smoothed = |what: &str, noise: f64| {
            let fresh = Estimate::new(noise.max(1e-4).ln(), NOISE_ERROR);
            experience
                .pool(key(what), Some(fresh), NOISE_DRIFT)
                .map_or(fresh, |pooled| pooled.estimate)
                .value
                .exp()
        };
        let (noise, counting) = (
            smoothed("noise", measured.window_noise),
            smoothed("counting", measured.counting_noise),
        );
        let margin = CAUTION * correction.widened(noise).variance.sqrt();
        Aim {
            limit: objective.latency.seconds(),
            correction: correction.value.clamp(CORRECTION_RANGE.0, CORRECTION_RANGE.1).exp(),
            margin: margin.clamp(MARGIN_RANGE.0, MARGIN_RANGE.1),
            reserve: (margin - CAUTION * counting).clamp(MARGIN_RANGE.0, MARGIN_RANGE.1),
        }
    });
    aim.collect()
}
