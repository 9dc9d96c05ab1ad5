//! The figures of an [`Outcome`].

use itertools::izip;

use super::forecast::Forecast;
use super::merit::Aim;
use super::review::Review;
use super::step::{Situation, Step};
use super::study::Study;
use super::{Code, ObjectiveReport, Outcome, Unsure, explain, warnings};
use crate::mesh::Row;

/// The outcome of a step.
pub fn stepped(
    situation: &Situation,
    step: &Step,
    review: &Review,
    weights: Vec<Row>,
    doubt: u32,
) -> Result<Outcome, Unsure> {
    let Situation { study, forecaster, aims, .. } = situation;
    let mut objectives = objectives(study, &step.after, |objective| aims[objective].correction);
    for (report, price, Aim { limit, .. }) in izip!(&mut objectives, &step.prices, *aims) {
        report.cost_per_millisecond_hour = price.map(|price| price * 1e-3 / limit);
    }
    let code = match step.code {
        Code::Cheaper | Code::Settled if doubt > 0 => Code::LowConfidence,
        code => code,
    };
    let reason = explain::reason(situation, step, review, &objectives, doubt);
    Ok(Outcome {
        decision: step.decision,
        low_confidence: doubt > 0,
        predicted_cost_per_hour: Some(step.after.cost),
        even_split_cost_per_hour: Some(forecaster.at(&forecaster.world.splits.even())?.cost),
        objectives,
        ..Outcome::hold(code, reason, weights)
    })
}

/// Each objective as measured, and as in `forecast` after its `correction`.
pub fn objectives(
    study: &Study,
    forecast: &Forecast<f64>,
    correction: impl Fn(usize) -> f64,
) -> Vec<ObjectiveReport> {
    let declared = &study.snapshot.policy.objectives;
    let objectives = izip!(0.., declared, &study.measured, &forecast.latencies);
    let reports = objectives.map(|(position, objective, measured, latency)| ObjectiveReport {
        name: objective.name.clone(),
        percentile: objective.percentile,
        limit_seconds: objective.latency.seconds(),
        observed_seconds: measured.percentile,
        observed_mean_seconds: measured.mean,
        predicted_seconds: latency.percentile * correction(position),
        mean_seconds: latency.mean,
        cost_per_millisecond_hour: None,
    });
    reports.collect()
}

/// `outcome` with what the window itself showed. Fails if a figure could not be written as JSON.
pub fn with_window(
    outcome: Outcome,
    study: &Study,
    as_seen: &Forecast<f64>,
) -> Result<Outcome, Unsure> {
    let outcome = Outcome {
        cost_per_hour: Some(as_seen.cost),
        pools: study.pool_reports(&study.seen, &as_seen.state),
        calls: study.call_reports(&as_seen.state),
        warnings: warnings::of_the_step(study, as_seen),
        ..outcome
    };
    let no_answer = || {
        Unsure::new(Code::ModelFailed, "the model has no finite answer for these prices and times")
    };
    is_finite(&outcome).then_some(outcome).ok_or_else(no_answer)
}

fn is_finite(outcome: &Outcome) -> bool {
    let costs =
        [outcome.cost_per_hour, outcome.predicted_cost_per_hour, outcome.even_split_cost_per_hour];
    let latencies = outcome
        .objectives
        .iter()
        .flat_map(|report| [report.predicted_seconds, report.mean_seconds]);
    let loads = outcome.pools.iter().map(|pool| pool.utilisation);
    costs.into_iter().flatten().chain(latencies).chain(loads).all(f64::is_finite)
}
