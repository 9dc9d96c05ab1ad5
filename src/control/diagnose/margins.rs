//! How far under each limit to stay, from the model's error and the percentile's noise.

use crate::api::policy::Objective;
use crate::control::forecast::forecaster::Forecast;
use crate::control::forecast::setpoint::{CAUTION, Setpoint};
use crate::control::problem::fitted::Problem;
use crate::fit::History;
use crate::stats::estimate::Estimate;

/// The model's percentile is expected to be this near the truth, and its error to drift this much.
const CORRECTION_PRIOR: Estimate = Estimate::new(0.0, 0.05);
const CORRECTION_DRIFT: f64 = 0.002;
/// It drifts by this part of any change in the percentile, too.
const CORRECTION_NOVELTY: f64 = 0.15;
/// A model that is further off is not to be believed, least of all when it is the more cautious.
const CORRECTION_RANGE: (f64, f64) = (-0.7, 1.5);
/// A service that lives near saturation still corrects the model upwards, by up to this much.
const TRANSIENT_RATIO: f64 = 0.4;
const MARGIN_RANGE: (f64, f64) = (0.005, 0.2);
/// The noise of a percentile until a window tells.
const USUAL_NOISE: f64 = 0.03;
/// How far the noise drifts in a window, and with each unit of novelty, in errors of one reading.
const NOISE_DRIFT: f64 = 0.1;
const NOISE_NOVELTY: f64 = 15.0;

/// How a window went, which decides what its percentiles say about the stationary model.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Course {
    Steady,
    /// A backlog grew or drained, so they say little.
    Transient,
    /// Pods were lost or failed, or the load surged, for a part of it. They say nothing.
    Interrupted,
}

/// The setpoint of each objective, given the model's account of the window `as_seen`, and what is
/// `expected` of the next under the same weights.
pub fn setpoints(
    problem: &Problem,
    [as_seen, expected]: [&Forecast<f64>; 2],
    course: Course,
    history: &mut History,
) -> Vec<Setpoint> {
    let setpoint = |(position, objective): (usize, &Objective)| {
        let measured = &problem.measured[position];
        let ratio = (measured.percentile / as_seen.latencies[position].percentile.max(1e-12)).ln();
        let teaches = match course {
            Course::Steady => true,
            Course::Transient => (0.0..TRANSIENT_RATIO).contains(&ratio),
            Course::Interrupted => false,
        };
        let mut lessons = Lessons::new(objective, expected.latencies[position].percentile, history);
        let correction =
            lessons.correction(teaches.then_some(Estimate::new(ratio, measured.noise)));
        let noise = lessons.noise("noise", teaches.then_some(measured.window_noise));
        let counting = lessons.noise("counting noise", teaches.then_some(measured.counting_noise));
        let margin = CAUTION * correction.widened(noise).variance.sqrt();
        Setpoint {
            limit: objective.latency.seconds(),
            correction: correction.value.clamp(CORRECTION_RANGE.0, CORRECTION_RANGE.1).exp(),
            margin: margin.clamp(MARGIN_RANGE.0, MARGIN_RANGE.1),
            reserve: (margin - CAUTION * counting).clamp(MARGIN_RANGE.0, MARGIN_RANGE.1),
        }
    };
    problem.snapshot.policy.objectives.iter().enumerate().map(setpoint).collect()
}

/// The real percentile over the modelled one, as earlier windows gave it.
pub fn known_correction(objective: &Objective, history: &History) -> Option<f64> {
    Some(history.recall(&format!("correction {}", name(objective)), 0.0)?.value.exp())
}

fn name(objective: &Objective) -> String {
    format!("{} p{}", objective.name, objective.percentile)
}

/// What windows have taught about one objective. It fades as fast as the percentile changes.
struct Lessons<'a> {
    name: String,
    /// The relative change of the modelled percentile since the last window.
    novelty: f64,
    history: &'a mut History,
}

impl<'a> Lessons<'a> {
    fn new(objective: &Objective, modelled: f64, history: &'a mut History) -> Self {
        let name = name(objective);
        let (key, level) = (format!("level {name}"), modelled.max(1e-12).ln());
        let novelty =
            history.recall(&key, 0.0).map_or(0.0, |earlier| (level - earlier.value).abs());
        history.remember(key, Estimate::new(level, 0.0));
        Self { name, novelty, history }
    }

    /// The logarithm of the measured percentile over the modelled one.
    fn correction(&mut self, fresh: Option<Estimate>) -> Estimate {
        let key = format!("correction {}", self.name);
        let past =
            self.history.recall(&key, CORRECTION_DRIFT.hypot(CORRECTION_NOVELTY * self.novelty));
        let is_lost = |past: &Estimate| {
            past.variance > CORRECTION_PRIOR.variance
                && fresh.is_none_or(|fresh| !past.contradicts(fresh))
        };
        self.history
            .remember(key.clone(), past.filter(|past| !is_lost(past)).unwrap_or(CORRECTION_PRIOR));
        self.history.pool(key, fresh, 0.0).map_or(CORRECTION_PRIOR, |pooled| pooled.estimate)
    }

    /// A noise, averaged as a variance so that its rare large readings count in full.
    fn noise(&mut self, what: &str, fresh: Option<f64>) -> f64 {
        let key = format!("{what} {}", self.name);
        let past = self.history.recall(&key, NOISE_DRIFT.hypot(NOISE_NOVELTY * self.novelty));
        let fresh = fresh.map(|noise| Estimate::new(noise.min(MARGIN_RANGE.1).powi(2), 1.0));
        let Some(pooled) = past.into_iter().chain(fresh).reduce(Estimate::fused) else {
            return USUAL_NOISE;
        };
        self.history.remember(key, pooled);
        pooled.value.abs().sqrt()
    }
}
