//! The figures of an [`Outcome`].

use itertools::izip;

use super::{explain, warnings};
use crate::api::row::Row;
use crate::control::diagnose::review::Review;
use crate::control::forecast::forecaster::Forecast;
use crate::control::forecast::setpoint::Setpoint;
use crate::control::hold::HoldReason;
use crate::control::outcome::{Code, Decision, ObjectiveReport, Outcome};
use crate::control::problem::fitted::Problem;
use crate::control::step::planner::{Planner, Step};

/// The outcome of a step.
pub fn stepped(
    planner: &Planner,
    step: &Step,
    review: &Review,
    weights: Vec<Row>,
    step_halvings: u32,
) -> Result<Outcome, HoldReason> {
    let Planner { problem, forecaster, setpoints, .. } = planner;
    let mut objectives =
        objectives(problem, &step.after, |objective| setpoints[objective].correction);
    for (report, price, Setpoint { limit, .. }) in izip!(&mut objectives, &step.prices, *setpoints)
    {
        report.cost_per_millisecond_hour = price.map(|price| price * 1e-3 / limit);
    }
    let code = match step.code {
        _ if step.decision == Decision::Shift && !planner.relief.cut.is_empty() => {
            Code::UnhealthySite
        }
        Code::Cheaper | Code::Settled if step_halvings > 0 => Code::LowConfidence,
        code => code,
    };
    let reason = explain::reason(planner, step, review, &objectives, step_halvings);
    Ok(Outcome {
        decision: step.decision,
        low_confidence: step_halvings > 0,
        predicted_cost_per_hour: Some(step.after.cost),
        even_split_cost_per_hour: Some(forecaster.at(&forecaster.model.splits.even())?.cost),
        objectives,
        ..Outcome::hold(code, reason, weights)
    })
}

/// Each objective as measured, and as in `forecast` after its `correction`.
pub fn objectives(
    problem: &Problem,
    forecast: &Forecast<f64>,
    correction: impl Fn(usize) -> f64,
) -> Vec<ObjectiveReport> {
    let declared = &problem.snapshot.policy.objectives;
    let objectives = izip!(0.., declared, &problem.measured, &forecast.latencies);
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
    problem: &Problem,
    as_seen: &Forecast<f64>,
) -> Result<Outcome, HoldReason> {
    let outcome = Outcome {
        cost_per_hour: Some(as_seen.cost),
        pools: problem.pool_reports(&problem.seen, &as_seen.state),
        calls: problem.call_reports(&as_seen.state),
        warnings: [warnings::of_the_step(problem, as_seen), outcome.warnings].concat(),
        ..outcome
    };
    let no_answer = || {
        HoldReason::new(
            Code::ModelFailed,
            "the model has no finite answer for these prices and times",
        )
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
