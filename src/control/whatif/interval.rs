//! How far off a predicted percentile may be, and what the window says against its own model.
//!
//! All is in logarithms of the percentile. Causes of error are taken as independent.

use itertools::Itertools;

use super::earlier;
use super::question::{Answer, Question};
use crate::api::policy::ModelVariant;
use crate::control::forecast::steered::SteeredModel;
use crate::control::hold::HoldReason;
use crate::fit::History;
use crate::stats::estimate::Estimate;

/// How often an interval is meant to hold, and its ends in standard errors.
pub const CONFIDENCE: f64 = 0.8;
const REACH: f64 = 1.28;
/// The model is off by this share of the change that it predicts.
const NOVELTY: f64 = 0.15;
/// Its slope by the load is off by this share, and by this much, before anything is amiss.
const SLOPE_ERROR: f64 = 0.25;
const LEAST_SLOPE_ERROR: f64 = 0.01;
/// Contention that the model has no place for may grow linearly or much faster.
const UNEXPLAINED_ERROR: f64 = 0.5;
/// Pods of unknown capacity may share their cores with others. That can add this power of the load.
const CROWDING: f64 = 0.5;
/// The relative change of load over which the model's slope is taken.
const NUDGE: f64 = 0.05;
/// An earlier window says something new if its load differs by this logarithm.
const LEAST_CONTRAST: f64 = 0.15;
/// It counts for no more than this, where the question lies beyond it or on the other side.
const LEVERAGE: (f64, f64) = (-1.0, 1.5);
/// That is no answer any more.
const WIDEST: f64 = 5.0;

/// One objective's interval, around the model's percentile with its corrections.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Interval {
    /// By how much the model misses its own window, beyond the noise.
    pub misfit: f64,
    /// What contention adds that the window shows and the model has no place for.
    pub unexplained: f64,
    /// What an earlier window adds, with its load as a multiple of this one's.
    pub earlier: Option<(f64, f64)>,
    pub below: f64,
    pub above: f64,
}

impl Interval {
    /// What the model's percentile is multiplied by.
    pub fn correction(&self) -> f64 {
        (self.misfit + self.unexplained + self.earlier.map_or(0.0, |(shift, _)| shift)).exp()
    }

    fn widen(&mut self, [below, above]: [f64; 2]) {
        self.below = self.below.hypot(below).min(WIDEST);
        self.above = self.above.hypot(above).min(WIDEST);
    }

    /// Widens it to reach as far as `others` lie from its middle.
    fn reach(&mut self, others: [f64; 2]) {
        self.widen([-others[0].min(others[1]).min(0.0), others[0].max(others[1]).max(0.0)]);
    }
}

/// The interval of each objective in `answer`, given the answers that lean to either side.
pub(super) fn of(
    question: &Question,
    answer: &Answer,
    leaning: [&Answer; 2],
    history: &History,
) -> Result<Vec<Interval>, HoldReason> {
    let (problem, load) = (&answer.problem, question.load.unwrap_or(1.0));
    let under = |model: &SteeredModel, shares: &[f64], load: f64| {
        let mut model = model.clone();
        model.scale_load(load);
        let latencies = problem.focused(&model, shares)?.latencies;
        Ok::<_, HoldReason>(latencies.iter().map(|latency| ln(latency.percentile)).collect_vec())
    };
    let as_seen_under = |load: f64| under(&problem.seen, &problem.fit.shares, load);
    // The window's count of requests is a sample, and so is their mean work.
    let luck = REACH * (2.0 / problem.coverage.requests as f64).sqrt();
    let lucky = under(&answer.model, &answer.shares, (-luck).exp())?;
    let unlucky = under(&answer.model, &answer.shares, luck.exp())?;
    let nudged = as_seen_under(NUDGE.exp())?;

    let of_objective = |at: usize| {
        let (objective, measured) =
            (&problem.snapshot.policy.objectives[at], &problem.measured[at]);
        let [seen, asked] =
            [&answer.as_seen, &answer.forecast].map(|each| ln(each.latencies[at].percentile));
        let change = |of: &Answer| {
            ln(of.forecast.latencies[at].percentile) - ln(of.as_seen.latencies[at].percentile)
        };
        let miss = Estimate::new(ln(measured.percentile) - seen, measured.noise);
        let slope = (nudged[at] - seen) / NUDGE;
        let growth =
            problem.fit.scopes[at].tail_growth(objective.percentile / 100.0, &problem.coverage);
        let beyond = growth.map_or(0.0, |growth| {
            let beyond = Estimate { value: growth.value - slope, ..growth };
            beyond.widened(SLOPE_ERROR * slope + LEAST_SLOPE_ERROR).beyond_noise().clamp(0.0, 1.0)
        });
        // It grows in step with the load, and as a power of it where that falls.
        let unexplained = |load: f64| (beyond * (load - 1.0)).ln_1p().max(beyond * load.ln());

        let mut interval = Interval {
            misfit: miss.beyond_noise(),
            unexplained: unexplained(load),
            ..Interval::default()
        };
        interval.reach(leaning.map(|other| change(other) - change(answer)));
        if problem.fit.pools.iter().any(|pool| pool.cores_are_a_bound) {
            interval.reach([0.0, CROWDING * load.ln()]);
        }
        interval.widen([REACH * NOVELTY * change(answer); 2]);
        interval.widen([REACH * UNEXPLAINED_ERROR * interval.unexplained; 2]);

        let others = earlier::measured(problem, objective, history).into_iter();
        let distance = |other: &(f64, Estimate)| (other.0 / load).ln().abs();
        let others = others.filter(|other| other.0.ln().abs() > LEAST_CONTRAST && load != 1.0);
        if let Some((other, there)) = others.min_by(|a, b| distance(a).total_cmp(&distance(b))) {
            let expected = as_seen_under(other)?[at] + interval.misfit + unexplained(other);
            let miss = Estimate { value: there.value - expected, ..there }.widened(measured.noise);
            interval.learn(miss, other, (load - 1.0) / (other - 1.0));
        }
        interval.reach([lucky[at] - asked, unlucky[at] - asked]);
        interval.widen([REACH * measured.window_noise; 2]);
        interval.widen([REACH * interval.misfit / 2.0; 2]);
        if problem.snapshot.policy.model == ModelVariant::Thesis {
            // It is there to compare against, as published.
            interval =
                Interval { below: interval.below, above: interval.above, ..Interval::default() };
        }
        Ok(interval)
    };
    (0..problem.measured.len()).map(of_objective).collect()
}

impl Interval {
    /// Takes in the model's `miss` at an earlier window's `load`. The question lies `along` the way
    /// from this window to that one.
    fn learn(&mut self, miss: Estimate, load: f64, along: f64) {
        let along = along.clamp(LEVERAGE.0, LEVERAGE.1);
        let expected = (self.below.midpoint(self.above) / REACH / along)
            .powi(2)
            .max(miss.value.powi(2) - miss.variance);
        let gain = expected / (expected + miss.variance).max(f64::MIN_POSITIVE);
        let shift = along * gain * miss.value;
        // The nearer the question is to that load, the more of the doubt it takes away.
        let nearness = if along > 0.0 { along.min(along.recip()) } else { 0.0 };
        let left = (1.0 - gain * nearness).sqrt();
        (self.below, self.above, self.earlier) =
            (left * self.below, left * self.above, Some((shift, load)));
        let noise = along * gain * miss.variance.sqrt();
        self.widen([REACH * noise.hypot((1.0 - nearness) * shift); 2]);
    }
}

fn ln(seconds: f64) -> f64 {
    seconds.max(1e-12).ln()
}
