//! From the window as it was to the next one as it is expected: its loads and pods.

use super::health::Health;
use super::review;
use crate::control::forecast::steered::SteeredModel;
use crate::control::memory::Loads;
use crate::control::problem::fitted::Problem;
use crate::fit::{EntryFacts, History};
use crate::model::application::Arrivals;
use crate::stats::estimate::Estimate;

/// A steady load drifts by this share in a window.
const LOAD_DRIFT: f64 = 0.002;
/// One window's reading of the dispersion is off by this much, as a logarithm, and it drifts by this.
const DISPERSION_ERROR: f64 = 0.55;
const DISPERSION_DRIFT: f64 = 0.05;
const LEAST_DISPERSION: f64 = 0.1;
/// This much of a swing is remembered from one window to the next, until it is this small.
const SWING_KEPT: f64 = 0.85;
const LEAST_SWING: f64 = 0.03;
const STEADY: Estimate = Estimate::new(0.0, 0.0);

/// The model of the next window. After a passing surge, its loads are the `usual` ones.
pub fn expected(
    problem: &Problem,
    health: &Health,
    usual: Option<&Loads>,
    history: &mut History,
) -> SteeredModel {
    let mut model =
        usual.map_or_else(|| problem.seen.clone(), |loads| review::under(problem, loads));
    if usual.is_none() {
        let entries = problem.fit.application.entries.iter().zip(&problem.fit.entries);
        model.set_loads(entries.map(|(entry, facts)| match entry.arrivals {
            Arrivals::Open { rate } => Arrivals::Open { rate: next_rate(facts, rate, history) },
            closed @ Arrivals::Closed { .. } => closed,
        }));
    }
    for (pool, facts) in problem.fit.pools.iter().enumerate() {
        // Pods that are new count once they are seen to serve.
        if let Some(ready) = problem.ready[pool].filter(|ready| (1..facts.pods).contains(ready)) {
            model.resize(pool, ready);
        }
    }
    health.lost().for_each(|pool| model.resize(pool, 0));
    model
}

/// Averages the rate while it is steady, follows it when it moves, and runs ahead of it while it
/// keeps rising.
fn next_rate(facts: &EntryFacts, rate: f64, history: &mut History) -> f64 {
    let entry = &facts.name;
    let (level_key, change_key) = (format!("rate {entry}"), format!("rate change {entry}"));
    let fresh =
        Estimate { value: rate.ln(), variance: dispersion(facts, history) / facts.requests };
    let Some(past) = history.recall(&level_key, LOAD_DRIFT) else {
        history.remember(level_key, fresh);
        return rate;
    };
    let change =
        Estimate { value: fresh.value - past.value, variance: fresh.variance + past.variance };
    let earlier = history.recall(&change_key, 0.0).unwrap_or(Estimate { value: 0.0, ..change });
    // A slow swing shows in two windows together before it does in one.
    let has_moved =
        [change, change.fused(earlier)].into_iter().any(|change| change.contradicts(STEADY));
    let level = if has_moved { past.widened(change.value) } else { past }.fused(fresh);
    history.remember(level_key, level);
    history.remember(change_key, change);
    // One step in the load is no trend, and two in one direction are.
    let lasting = |sign: f64| (sign * change.value).min(sign * earlier.beyond_noise()).max(0.0);
    let [rise, fall] = [1.0, -1.0].map(|sign| if has_moved { lasting(sign) } else { 0.0 });
    let swing = rise.max(fall).max(SWING_KEPT * swing_of(facts, history));
    if swing > 0.0 {
        history.remember(swing_key(facts), Estimate::new(swing, 0.0));
    }
    (level.value + rise).exp()
}

/// By what share the load has lately kept changing from window to window. It may do so again, and
/// sooner than a trend can show.
pub fn swing(problem: &Problem, history: &History) -> f64 {
    let entries = &problem.fit.entries;
    let requests: f64 = entries.iter().map(|facts| facts.requests).sum();
    let swings = entries.iter().map(|facts| facts.requests * swing_of(facts, history));
    Some(swings.sum::<f64>() / requests).filter(|&swing| swing > LEAST_SWING).unwrap_or(0.0)
}

fn swing_of(facts: &EntryFacts, history: &History) -> f64 {
    history.recall(&swing_key(facts), 0.0).map_or(0.0, |swing| swing.value)
}

fn swing_key(facts: &EntryFacts) -> String {
    format!("swing {}", facts.name)
}

/// How much more an entry's count varies than a Poisson count, where it surely does.
fn dispersion(facts: &EntryFacts, history: &mut History) -> f64 {
    let key = format!("dispersion {}", facts.name);
    let fresh = Estimate::new(facts.dispersion.max(LEAST_DISPERSION).ln(), DISPERSION_ERROR);
    let pooled = history.recall(&key, DISPERSION_DRIFT).map_or(fresh, |past| past.fused(fresh));
    history.remember(key, pooled);
    pooled.beyond_noise().max(0.0).exp()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The forecast after windows of 100 s at these `rates`.
    fn forecast(rates: &[f64], dispersion: f64) -> f64 {
        let mut history = History::default();
        rates.iter().fold(0.0, |_, &rate| {
            let (name, requests) = ("web".into(), 100.0 * rate);
            let facts = EntryFacts { name, service: 0, requests, failures: 0.0, dispersion };
            history = history.aged();
            next_rate(&facts, rate, &mut history)
        })
    }

    #[test]
    fn a_ramp_is_remembered_as_a_swing_and_a_step_is_not() {
        let swing = |rates: &[f64]| {
            let history = &mut History::default();
            let facts = |rate: f64| {
                let (name, requests) = ("web".into(), 100.0 * rate);
                EntryFacts { name, service: 0, requests, failures: 0.0, dispersion: 1.0 }
            };
            rates.iter().for_each(|&rate| _ = next_rate(&facts(rate), rate, history));
            swing_of(&facts(1.0), history)
        };
        assert!(swing(&[500.0, 500.0, 750.0, 750.0, 750.0]) < LEAST_SWING);
        let falling = swing(&[500.0, 450.0, 405.0, 405.0]);
        approx::assert_relative_eq!(falling, SWING_KEPT * -0.9_f64.ln(), max_relative = 0.1);
    }

    #[test]
    fn a_swing_is_followed_unless_bursts_explain_it() {
        let rates = [55.0, 45.0].repeat(4);
        approx::assert_relative_eq!(forecast(&rates, 1.0), 45.0, max_relative = 0.01);
        approx::assert_relative_eq!(forecast(&rates, 50.0), 50.0, max_relative = 0.02);
    }
}
