//! From the window as it was to the next one as it is expected: loads, pods, and what to aim at.

use std::ops::Range;

use super::forecast::Forecast;
use super::health::Health;
use super::merit::Aim;
use super::study::Study;
use super::world::World;
use crate::api::Objective;
use crate::fit::{EntryFacts, Estimate, Experience};
use crate::model::application::Arrivals;

/// The model's percentile is expected to be this near the truth, and its error to drift this much.
const CORRECTION_PRIOR: Estimate = Estimate::new(0.0, 0.05);
const CORRECTION_DRIFT: f64 = 0.002;
/// It drifts by this part of any change in the percentile, too.
const CORRECTION_NOVELTY: f64 = 0.15;
/// A model that is further off is not to be believed, least of all when it is the more cautious.
const CORRECTION_RANGE: (f64, f64) = (-0.7, 1.5);
/// A service that lives near saturation still corrects the model upwards, by up to this much.
const TRANSIENT_RATIO: f64 = 0.4;
/// The aim lies this many standard deviations of a window's percentile under the limit.
const CAUTION: f64 = 2.3;
const MARGIN_RANGE: (f64, f64) = (0.005, 0.2);
/// The band covers at most this share of the requests beyond the percentile.
const WIDEST_BAND: f64 = 0.8;
/// The noise of a percentile until a window tells.
const USUAL_NOISE: f64 = 0.03;
/// How far the noise drifts in a window, and with each unit of novelty, in errors of one reading.
const NOISE_DRIFT: f64 = 0.1;
const NOISE_NOVELTY: f64 = 15.0;
/// A steady load drifts by this share in a window.
const LOAD_DRIFT: f64 = 0.002;
/// One window's reading of the dispersion is off by this much, as a logarithm, and it drifts by this.
const DISPERSION_ERROR: f64 = 0.55;
const DISPERSION_DRIFT: f64 = 0.05;
const LEAST_DISPERSION: f64 = 0.1;
const STEADY: Estimate = Estimate::new(0.0, 0.0);

/// The world of the next window.
pub fn world(study: &Study, health: &Health, experience: &mut Experience) -> World {
    let mut world = study.seen.clone();
    let entries = study.fit.application.entries.iter().zip(&study.fit.entries);
    world.set_loads(entries.map(|(entry, facts)| match entry.arrivals {
        Arrivals::Open { rate } => Arrivals::Open { rate: next_rate(facts, rate, experience) },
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
fn next_rate(facts: &EntryFacts, rate: f64, experience: &mut Experience) -> f64 {
    let entry = &facts.name;
    let (level_key, change_key) = (format!("rate {entry}"), format!("rate change {entry}"));
    let fresh =
        Estimate { value: rate.ln(), variance: dispersion(facts, experience) / facts.requests };
    let Some(past) = experience.recall(&level_key, LOAD_DRIFT) else {
        experience.remember(level_key, fresh);
        return rate;
    };
    let change =
        Estimate { value: fresh.value - past.value, variance: fresh.variance + past.variance };
    let earlier = experience.recall(&change_key, 0.0).unwrap_or(Estimate { value: 0.0, ..change });
    // A slow swing shows in two windows together before it does in one.
    let has_moved =
        [change, change.fused(earlier)].into_iter().any(|change| change.contradicts(STEADY));
    let level = if has_moved { past.widened(change.value) } else { past }.fused(fresh);
    experience.remember(level_key, level);
    experience.remember(change_key, change);
    let rise = if has_moved { change.value.min(earlier.beyond_noise()).max(0.0) } else { 0.0 };
    (level.value + rise).exp()
}

/// How much more an entry's count varies than a Poisson count, where it surely does.
fn dispersion(facts: &EntryFacts, experience: &mut Experience) -> f64 {
    let key = format!("dispersion {}", facts.name);
    let fresh = Estimate::new(facts.dispersion.max(LEAST_DISPERSION).ln(), DISPERSION_ERROR);
    let pooled = experience.recall(&key, DISPERSION_DRIFT).map_or(fresh, |past| past.fused(fresh));
    experience.remember(key, pooled);
    pooled.beyond_noise().max(0.0).exp()
}

/// The band of percentiles to steer by, for one at `probability` among `requests` a window. Its
/// middle lies as far above as the share of slow requests strays between windows.
pub fn band(probability: f64, requests: f64) -> Range<f64> {
    let tail = 1.0 - probability;
    let straying = CAUTION * (probability * tail / requests).sqrt();
    probability..probability + (2.0 * straying).min(WIDEST_BAND * tail)
}

/// What to aim at for each objective, given the model's account of the window `as_seen`, and what
/// is `expected` of the next under the same weights. A window in which a backlog grew or drained
/// `is_transient`, and says little about the stationary model.
pub fn aims(
    study: &Study,
    [as_seen, expected]: [&Forecast<f64>; 2],
    is_transient: bool,
    experience: &mut Experience,
) -> Vec<Aim> {
    let aim = |(position, objective): (usize, &Objective)| {
        let measured = &study.measured[position];
        let ratio = (measured.percentile / as_seen.latencies[position].percentile.max(1e-12)).ln();
        let teaches = !is_transient || (0.0..TRANSIENT_RATIO).contains(&ratio);
        let mut lessons =
            Lessons::new(objective, expected.latencies[position].percentile, experience);
        let correction =
            lessons.correction(teaches.then_some(Estimate::new(ratio, measured.noise)));
        let noise = lessons.noise("noise", teaches.then_some(measured.window_noise));
        let counting = lessons.noise("counting noise", teaches.then_some(measured.counting_noise));
        let margin = CAUTION * correction.widened(noise).variance.sqrt();
        Aim {
            limit: objective.latency.seconds(),
            correction: correction.value.clamp(CORRECTION_RANGE.0, CORRECTION_RANGE.1).exp(),
            margin: margin.clamp(MARGIN_RANGE.0, MARGIN_RANGE.1),
            reserve: (margin - CAUTION * counting).clamp(MARGIN_RANGE.0, MARGIN_RANGE.1),
        }
    };
    study.snapshot.policy.objectives.iter().enumerate().map(aim).collect()
}

/// What windows have taught about one objective. It fades as fast as the percentile changes.
struct Lessons<'a> {
    name: String,
    /// The relative change of the modelled percentile since the last window.
    novelty: f64,
    experience: &'a mut Experience,
}

impl<'a> Lessons<'a> {
    fn new(objective: &Objective, modelled: f64, experience: &'a mut Experience) -> Self {
        let name = format!("{} p{}", objective.name, objective.percentile);
        let (key, level) = (format!("level {name}"), modelled.max(1e-12).ln());
        let novelty =
            experience.recall(&key, 0.0).map_or(0.0, |earlier| (level - earlier.value).abs());
        experience.remember(key, Estimate::new(level, 0.0));
        Self { name, novelty, experience }
    }

    /// The logarithm of the measured percentile over the modelled one.
    fn correction(&mut self, fresh: Option<Estimate>) -> Estimate {
        let key = format!("correction {}", self.name);
        let past =
            self.experience.recall(&key, CORRECTION_DRIFT.hypot(CORRECTION_NOVELTY * self.novelty));
        let is_lost = |past: &Estimate| {
            past.variance > CORRECTION_PRIOR.variance
                && fresh.is_none_or(|fresh| !past.contradicts(fresh))
        };
        self.experience
            .remember(key.clone(), past.filter(|past| !is_lost(past)).unwrap_or(CORRECTION_PRIOR));
        self.experience.pool(key, fresh, 0.0).map_or(CORRECTION_PRIOR, |pooled| pooled.estimate)
    }

    /// A noise, averaged as a variance so that its rare large readings count in full.
    fn noise(&mut self, what: &str, fresh: Option<f64>) -> f64 {
        let key = format!("{what} {}", self.name);
        let past = self.experience.recall(&key, NOISE_DRIFT.hypot(NOISE_NOVELTY * self.novelty));
        let fresh = fresh.map(|noise| Estimate::new(noise.min(MARGIN_RANGE.1).powi(2), 1.0));
        let Some(pooled) = past.into_iter().chain(fresh).reduce(Estimate::fused) else {
            return USUAL_NOISE;
        };
        self.experience.remember(key, pooled);
        pooled.value.abs().sqrt()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The forecast after windows of 100 s at these `rates`.
    fn forecast(rates: &[f64], dispersion: f64) -> f64 {
        let mut experience = Experience::default();
        rates.iter().fold(0.0, |_, &rate| {
            let (name, requests) = ("web".into(), 100.0 * rate);
            let facts = EntryFacts { name, service: 0, requests, failures: 0.0, dispersion };
            experience = experience.aged();
            next_rate(&facts, rate, &mut experience)
        })
    }

    #[test]
    fn a_swing_is_followed_unless_bursts_explain_it() {
        let rates = [55.0, 45.0].repeat(4);
        approx::assert_relative_eq!(forecast(&rates, 1.0), 45.0, max_relative = 0.01);
        approx::assert_relative_eq!(forecast(&rates, 50.0), 50.0, max_relative = 0.02);
    }
}
