//! One window's decision: fit, check, review the last move, step, and remember.

use super::capacity::summary::Plan;
use super::diagnose::health::Health;
use super::diagnose::margins::Course;
use super::diagnose::review::{self, Review};
use super::diagnose::{guards, margins, next_window};
use super::forecast::forecaster::Forecast;
use super::forecast::steered::SteeredModel;
use super::hold::HoldReason;
use super::memory::{self, Expectation, Last, Memory, Setback};
use super::mend::Mender;
use super::optimise::region;
use super::outcome::{Code, Decision, ObjectiveReport, Outcome};
use super::problem::fitted::Problem;
use super::reflex::handover::{self, Handover};
use super::report::figures;
use super::rescue;
use super::snapshot::Snapshot;
use super::step::planner::{Planner, Step};
use super::step::room::Room;
use crate::api::policy::Strategy;
use crate::api::row::Row;
use crate::mesh::target::Target;
use crate::model::saturation::CROWDED;

/// The step is halved at most this many times.
const MAX_STEP_HALVINGS: u32 = 2;
/// Weights that backfired are approached with care for this many windows.
const SETBACK_WINDOWS: u32 = 12;

/// Decides one window, and returns what to remember for the next. A window that cannot be trusted
/// holds the weights and leaves the memory as it was, unless calls are failing for their sake.
pub fn decide(snapshot: &Snapshot, memory: &Memory) -> (Outcome, Memory) {
    let targets = handover::at_home(snapshot, memory);
    let (held, memory) = match fit_and_steer(&Snapshot { targets: &targets, ..*snapshot }, memory) {
        Ok((outcome, after)) if outcome.predicted_cost_per_hour.is_some() => {
            return handover::overlay(outcome, snapshot, memory, after);
        }
        Ok((outcome, memory)) => (Outcome { weights: written(snapshot), ..outcome }, memory),
        Err(why) => (hold(snapshot, &why), memory.clone()),
    };
    let (outcome, memory) = rescue::evacuate(snapshot, &memory, &held).unwrap_or((held, memory));
    (Mender::of(snapshot).repair(outcome), memory)
}

fn fit_and_steer(snapshot: &Snapshot, before: &Memory) -> Result<(Outcome, Memory), HoldReason> {
    guards::readable(snapshot)?;
    let mut memory = Memory { history: before.history.aged(), ..before.clone() };
    let mut problem = Problem::new(*snapshot, &mut memory.history, |_, _| Ok(()))?;
    let handover = Handover::new(&mut problem, before);
    guards::enough_requests(&problem)?;
    let as_seen = problem.forecaster(&problem.seen).at_shares(&problem.fit.shares)?;
    let outcome = steer(&problem, &as_seen, &handover, &mut memory).unwrap_or_else(|why| {
        memory = before.clone();
        let objectives = figures::objectives(&problem, &as_seen, |_| 1.0);
        Outcome { objectives, low_confidence: before.step_halvings > 0, ..hold(snapshot, &why) }
    });
    if outcome.decision == Decision::Revert {
        // If the harm came from a change in the mesh after all, the next window must still see it.
        memory.history = before.history.clone();
    }
    Ok((figures::with_window(outcome, &problem, &as_seen)?, memory))
}

fn hold(snapshot: &Snapshot, why: &HoldReason) -> Outcome {
    Outcome::hold(why.code, format!("Holding: {why}."), written(snapshot))
}

fn written(snapshot: &Snapshot) -> Vec<Row> {
    snapshot.targets.iter().flat_map(Target::rows).collect()
}

fn steer(
    problem: &Problem,
    as_seen: &Forecast<f64>,
    handover: &Handover,
    memory: &mut Memory,
) -> Result<Outcome, HoldReason> {
    let snapshot = &problem.snapshot;
    let window = memory::digest_window(snapshot.window);
    guards::window(problem, &window, memory.last.as_ref())?;
    guards::targets(problem)?;

    let (written, saturated) = (written(snapshot), as_seen.is_saturated());
    let course = match saturated || memory.last.as_ref().is_some_and(|last| last.saturated) {
        _ if handover.had_incident => Course::Interrupted,
        true => Course::Transient,
        false => Course::Steady,
    };
    let is_transient = course != Course::Steady;
    if memory.last.is_none() {
        memory.originals = written.clone();
    }
    let usual = memory.last.as_ref().filter(|_| handover.had_surge).map(|last| last.loads.clone());
    // A decision that never came into force, as in Recommend mode, predicted nothing about this window.
    let last = memory.last.take().filter(|last| last.weights == memory::digest_rows(&written));
    let review = match &last {
        // A window in which the reflex moved shows other weights than those that were predicted for.
        Some(last) if !handover.moved.contains(&true) => {
            Review::new(problem, as_seen, last, &memory.services)?
        }
        _ => Review::default(),
    };
    let is_surprised = review.surprise.is_some() && !is_transient && !is_paper(problem);
    let step_halvings = if is_surprised {
        memory.step_halvings.saturating_add(1)
    } else {
        memory.step_halvings.saturating_sub(1)
    };
    memory.step_halvings = step_halvings.min(MAX_STEP_HALVINGS);

    let mut health = Health::new(problem, memory);
    handover.overlook(&mut health, |pool| {
        memory.unwell.iter().any(|(site, _)| *site == problem.fit.pools[pool].site)
    });
    let model = next_window::expected(problem, &health, usual.as_ref(), &mut memory.history);
    let forecaster = problem.forecaster(&model);
    let expected = forecaster.at(&model.splits.current())?;
    let setpoints = margins::setpoints(problem, [as_seen, &expected], course, &mut memory.history);
    let room = Room::new(problem, &model, &mut memory.history);
    let cautious = room.forecaster();
    let mut planner =
        Planner::new(problem, &cautious, &setpoints, &health, memory.step_halvings, is_transient)?;
    if planner.leaving.is_empty() {
        let is_swamped = |pool: usize| {
            handover.moved[pool] || as_seen.state.pools[pool].congestion.utilisation > CROWDED
        };
        guards::splits(problem, &health, is_swamped)?;
        guards::model(problem, as_seen)?;
    }

    let step = choose(&mut planner, &review, &last.unwrap_or_default(), memory)?;
    let advice = room.what_a_budget_saves(&planner, &step)?;
    let planner = Planner { forecaster: &forecaster, ..planner };
    let step = planner.restated(step)?;
    let weights = match step.decision {
        Decision::Hold => written.clone(),
        _ => model.splits.all_rows(snapshot.targets, &step.percents),
    };
    let mut left: Vec<Row> = written.into_iter().filter(|row| !weights.contains(row)).collect();
    if step.decision == Decision::Revert {
        memory.step_halvings = MAX_STEP_HALVINGS;
        memory.setback = Some(Setback { rows: left.clone(), windows_left: SETBACK_WINDOWS });
    }
    if !matches!(step.code, Code::Cheaper | Code::ProtectingObjective) {
        // A move that was forced is not one to go back on.
        left.clear();
    }
    let outcome = Outcome {
        headroom: room.surges.report(&region::shares(&step.percents), &memory.originals),
        warnings: Vec::from_iter(advice),
        ..figures::stepped(&planner, &step, &review, weights, memory.step_halvings)?
    };
    let mender = Mender::of(snapshot);
    let outcome = mender.repair(mender.complete(outcome));
    let plan = Plan {
        problem,
        model: &model,
        percents: &step.percents,
        forecast: &step.after,
        setpoints: &setpoints,
        gusts: room.gusts,
    };
    handover::renew(memory, plan.services(), problem.coverage.period.end);
    let expectations = record(problem, &model, &outcome);
    health.remember(problem, memory);
    memory.last = Some(Last { window, left, saturated, unrounded: step.unrounded, ..expectations });
    Ok(outcome)
}

fn is_paper(problem: &Problem) -> bool {
    problem.snapshot.policy.step.strategy == Strategy::Gradient
}

fn choose(
    planner: &mut Planner,
    review: &Review,
    last: &Last,
    memory: &mut Memory,
) -> Result<Step, HoldReason> {
    if is_paper(planner.problem) {
        return planner.gradient(&last.unrounded);
    }
    memory.setback = memory.setback.take().filter(|setback| setback.windows_left > 0);
    if let Some(setback) = &mut memory.setback {
        setback.windows_left -= 1;
        planner.limit_after_revert(setback);
    }
    if review.harm.is_some()
        && !last.left.is_empty()
        && let Some(step) = planner.revert(&last.left)?
    {
        return Ok(step);
    }
    planner.trust_region()
}

/// What the next window is to be compared with.
fn record(problem: &Problem, expected: &SteeredModel, outcome: &Outcome) -> Last {
    let expectation = |report: &ObjectiveReport| {
        (
            report.name.clone(),
            Expectation { measured: report.observed_seconds, predicted: report.predicted_seconds },
        )
    };
    let (requests, failures) = review::requests_and_failures(problem);
    Last {
        period: problem.coverage.period.clone(),
        weights: memory::digest_rows(&outcome.weights),
        loads: review::loads(problem, expected),
        requests,
        failures,
        objectives: outcome.objectives.iter().map(expectation).collect(),
        ..Last::default()
    }
}
