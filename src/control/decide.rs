//! One window's decision: fit, check, review the last move, step, and remember.

use super::forecast::{CROWDED, Forecast};
use super::health::Health;
use super::memory::{self, Expectation, Last, Memory, Setback};
use super::merit::Aim;
use super::outcome::ObjectiveReport;
use super::review::{self, Review};
use super::step::{Situation, Step};
use super::study::Study;
use super::world::World;
use super::{Code, Decision, Outcome, Snapshot, Unsure, bounds, explain, guards, outlook};
use crate::api::Strategy;
use crate::fit::Experience;
use crate::mesh::{Row, Target};

/// The step is halved at most this many times.
const MAX_DOUBT: u32 = 2;
/// Weights that backfired are approached with care for this many windows.
const SETBACK_WINDOWS: u32 = 12;
/// Further entries are taken to have kept their load.
const MAX_REMEMBERED_LOADS: usize = 256;

/// Decides one window, and returns what to remember for the next. A window that cannot be trusted
/// holds the weights and leaves the memory as it was.
pub fn decide(snapshot: &Snapshot, memory: &Memory) -> (Outcome, Memory) {
    let hold = |unsure: Unsure| {
        Outcome::hold(unsure.code, format!("Holding: {unsure}."), written(snapshot))
    };
    let mut next = Memory { experience: memory.experience.aged(), ..memory.clone() };
    let study = match guards::readable(snapshot)
        .and_then(|()| Study::new(*snapshot, &mut next.experience, |_, _| Ok(())))
    {
        Ok(study) => study,
        Err(unsure) => return (hold(unsure), memory.clone()),
    };
    let as_seen = match study.forecaster(&study.seen).at_shares(&study.fit.shares) {
        Ok(as_seen) => as_seen,
        Err(error) => return (hold(error.into()), memory.clone()),
    };
    let (outcome, next) =
        steer(&study, &as_seen, next, &memory.experience).unwrap_or_else(|unsure| {
            let objectives = objective_reports(&study, &as_seen, |_| 1.0);
            (
                Outcome { objectives, low_confidence: memory.doubt > 0, ..hold(unsure) },
                memory.clone(),
            )
        });
    let unmatched = bounds::unmatched(&study)
        .map(|bound| format!("spec.shares names {}, which no steered row sends to", bound.to));
    let outcome = Outcome {
        cost_per_hour: Some(as_seen.cost),
        pools: study.pool_reports(&study.seen, &as_seen.state),
        calls: study.call_reports(&as_seen.state),
        warnings: study.warnings().into_iter().chain(unmatched).collect(),
        ..outcome
    };
    if is_finite(&outcome) {
        return (outcome, next);
    }
    (
        hold(Unsure::new(
            Code::ModelFailed,
            "the model has no finite answer for these prices and times",
        )),
        memory.clone(),
    )
}

fn written(snapshot: &Snapshot) -> Vec<Row> {
    snapshot.targets.iter().flat_map(Target::rows).collect()
}

fn steer(
    study: &Study,
    as_seen: &Forecast<f64>,
    mut memory: Memory,
    earlier: &Experience,
) -> Result<(Outcome, Memory), Unsure> {
    let (snapshot, policy) = (&study.snapshot, study.snapshot.policy);
    let window = memory::digest(
        snapshot
            .window
            .records
            .iter()
            .map(|record| record.trace ^ record.start_ns ^ record.duration_ns),
    );
    guards::window(study, &window, memory.last.as_ref())?;
    guards::targets(study)?;
    let written = written(snapshot);
    let is_transient =
        as_seen.is_saturated() || memory.last.as_ref().is_some_and(|last| last.saturated);
    let last = memory.last.take().filter(|last| last.weights == memory::digest_rows(&written));
    let reviewed = last.as_ref().filter(|last| !last.saturated);
    let review =
        reviewed.map(|last| Review::new(study, as_seen, last)).transpose()?.unwrap_or_default();
    let is_paper = policy.step.strategy == Strategy::Gradient;
    memory.doubt = match review.surprise {
        Some(_) if !is_paper && !is_transient => memory.doubt.saturating_add(1),
        _ => memory.doubt.saturating_sub(1),
    }
    .min(MAX_DOUBT);

    let health = Health::new(study, &memory.unwell);
    let world = outlook::world(study, &health, &mut memory.experience);
    let forecaster = study.forecaster(&world);
    let expected = forecaster.at(&world.splits.current())?;
    let aims = outlook::aims(study, [as_seen, &expected], is_transient, &mut memory.experience);
    let mut situation = Situation::new(study, &forecaster, &aims, &health, memory.doubt)?;
    if situation.leaving.is_empty() {
        guards::splits(study, &health, |pool| {
            as_seen.state.pools[pool].congestion.utilisation > CROWDED
        })?;
    }

    memory.setback = memory.setback.filter(|setback| setback.windows_left > 0);
    if let Some(setback) = &mut memory.setback {
        setback.windows_left -= 1;
        situation.beware(setback);
    }
    let last = last.unwrap_or_default();
    let backfired = review.harm.is_some() && !last.left.is_empty();
    let step = match if backfired && !is_paper { situation.revert(&last.left)? } else { None } {
        Some(step) => step,
        None if is_paper => situation.gradient(&last.unrounded)?,
        None => situation.trust_region()?,
    };
    let weights = match step.decision {
        Decision::Hold => written.clone(),
        _ => world.splits.all_rows(snapshot.targets, &step.percents),
    };
    let changed: Vec<Row> = written.into_iter().filter(|row| !weights.contains(row)).collect();
    if step.decision == Decision::Revert {
        // If the harm came from a change in the mesh after all, the next window must still see it.
        memory.experience = earlier.clone();
        memory.doubt = MAX_DOUBT;
        memory.setback = Some(Setback { rows: changed.clone(), windows_left: SETBACK_WINDOWS });
    }

    let outcome = outcome(&situation, &step, &review, weights, memory.doubt)?;
    // A move that was forced is not one to go back on.
    let left = if matches!(step.code, Code::Cheaper | Code::ProtectingObjective) {
        changed
    } else {
        Vec::new()
    };
    memory.unwell = health.unwell(study);
    memory.last = Some(Last {
        window,
        left,
        saturated: as_seen.is_saturated(),
        unrounded: step.unrounded,
        ..record(study, &world, &outcome)
    });
    Ok((outcome, memory))
}

fn outcome(
    situation: &Situation,
    step: &Step,
    review: &Review,
    weights: Vec<Row>,
    doubt: u32,
) -> Result<Outcome, Unsure> {
    let Situation { study, forecaster, aims, .. } = situation;
    let mut objectives =
        objective_reports(study, &step.after, |objective| aims[objective].correction);
    for (report, price, Aim { limit, .. }) in itertools::izip!(&mut objectives, &step.prices, *aims)
    {
        report.cost_per_millisecond_hour = price.map(|price| price * 1e-3 / limit);
    }
    let is_routine = matches!(step.code, Code::Cheaper | Code::Settled);
    let reason = explain::reason(situation, step, review, &objectives, doubt);
    Ok(Outcome {
        decision: step.decision,
        low_confidence: doubt > 0,
        predicted_cost_per_hour: Some(step.after.cost),
        even_split_cost_per_hour: Some(forecaster.at(&forecaster.world.splits.even())?.cost),
        objectives,
        ..Outcome::hold(
            if doubt > 0 && is_routine { Code::LowConfidence } else { step.code },
            reason,
            weights,
        )
    })
}

/// Each objective as measured, and as in `forecast` after its `correction`.
pub(super) fn objective_reports(
    study: &Study,
    forecast: &Forecast<f64>,
    correction: impl Fn(usize) -> f64,
) -> Vec<ObjectiveReport> {
    let objectives = itertools::izip!(
        0..,
        &study.snapshot.policy.objectives,
        &study.measured,
        &forecast.latencies
    );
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

/// What the next window is to be compared with.
fn record(study: &Study, expected: &World, outcome: &Outcome) -> Last {
    let loads = study
        .fit
        .entries
        .iter()
        .zip(&expected.application.entries)
        .map(|(facts, entry)| (facts.name.clone(), entry.arrivals));
    let expectation = |report: &ObjectiveReport| {
        (
            report.name.clone(),
            Expectation { measured: report.observed_seconds, predicted: report.predicted_seconds },
        )
    };
    let (requests, failures) = review::requests_and_failures(study);
    Last {
        period: study.coverage.period.clone(),
        weights: memory::digest_rows(&outcome.weights),
        loads: loads.take(MAX_REMEMBERED_LOADS).collect(),
        requests,
        failures,
        objectives: outcome.objectives.iter().map(expectation).collect(),
        ..Last::default()
    }
}

/// JSON has no NaN or infinity.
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
