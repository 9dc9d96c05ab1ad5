//! One window's decision: fit, check, review the last move, step, and remember.

use std::collections::BTreeSet;

use super::baseline::Baseline;
use super::capacity::summary::Plan;
use super::diagnose::aside::Aside;
use super::diagnose::health::Health;
use super::diagnose::margins::Course;
use super::diagnose::review::{self, Review};
use super::diagnose::{guards, implied, margins, next_window, slips};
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
use super::step::blame;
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
    let drafted = implied::drafted(snapshot);
    let policy = drafted.as_ref().unwrap_or(snapshot.policy);
    let mut problem =
        Problem::new(Snapshot { policy, ..*snapshot }, &mut memory.history, |_, _| Ok(()))?;
    problem.count_only_its_own();
    let handover = Handover::new(&mut problem, before);
    guards::enough_requests(&problem)?;
    let as_seen = problem.forecaster(&problem.seen).at_shares(&problem.fit.shares)?;
    let baseline = Baseline::new(&problem, &as_seen, before, drafted.is_some())?;
    let limited = baseline.policy(&problem, &as_seen, before);
    problem.snapshot.policy = limited.as_ref().unwrap_or(policy);
    let mut health = Health::new(&problem, &memory);
    handover.overlook(&mut health, |pool| {
        memory.unwell.iter().any(|(site, _)| *site == problem.fit.pools[pool].site)
    });
    let is_swamped = |pool| is_swamped(pool, &as_seen, &handover);
    let aside = Aside::take_from(&mut problem, &as_seen, &health, &baseline.rows, is_swamped);

    let found = Findings {
        as_seen: &as_seen,
        handover: &handover,
        health,
        baseline: &baseline,
        aside: &aside,
    };
    let mut outcome = steer(&problem, found, &mut memory).unwrap_or_else(|why| {
        memory = before.clone();
        let objectives = figures::objectives(&problem, &as_seen, |_| 1.0);
        Outcome { objectives, low_confidence: before.step_halvings > 0, ..hold(snapshot, &why) }
    });
    if outcome.decision == Decision::Revert {
        // If the harm came from a change in the mesh after all, the next window must still see it.
        memory.history = before.history.clone();
    }
    outcome.savings = baseline.savings(&problem, &as_seen, &memory);
    outcome.warnings.extend(slips::warnings(&problem));
    outcome.warnings.extend(aside.warning().into_iter().chain(memory.history.warning()));
    (outcome.left_alone, outcome.to_make) = (aside.targets.into_values().collect(), aside.to_make);
    Ok((figures::with_window(outcome, &problem, &as_seen)?, memory))
}

/// What is known of a window before its step is chosen.
struct Findings<'a> {
    as_seen: &'a Forecast<f64>,
    handover: &'a Handover,
    health: Health,
    baseline: &'a Baseline,
    aside: &'a Aside,
}

/// Whether a pool's counts say nothing about the weights.
fn is_swamped(pool: usize, as_seen: &Forecast<f64>, handover: &Handover) -> bool {
    handover.moved[pool] || as_seen.state.pools[pool].congestion.utilisation > CROWDED
}

fn hold(snapshot: &Snapshot, why: &HoldReason) -> Outcome {
    Outcome::hold(why.code, format!("Holding: {why}."), written(snapshot))
}

fn written(snapshot: &Snapshot) -> Vec<Row> {
    snapshot.targets.iter().flat_map(Target::rows).collect()
}

fn steer(
    problem: &Problem,
    Findings { as_seen, handover, health, baseline, aside }: Findings,
    memory: &mut Memory,
) -> Result<Outcome, HoldReason> {
    let snapshot = &problem.snapshot;
    let window = memory::digest_window(snapshot.window);
    guards::window(problem, &window, memory.last.as_ref())?;
    aside.leaves_something(problem)?;
    guards::targets(problem)?;

    let (written, saturated) = (written(snapshot), as_seen.is_saturated());
    let course = match saturated || memory.last.as_ref().is_some_and(|last| last.saturated) {
        _ if handover.had_incident => Course::Interrupted,
        true => Course::Transient,
        false => Course::Steady,
    };
    let is_transient = course != Course::Steady;
    baseline.remember(problem, memory);
    let is_passing = handover.is_surge_passing(&mut memory.history);
    let usual = memory.last.as_ref().filter(|_| is_passing).map(|last| last.loads.clone());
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
    let suspects = blame::suspects(problem, as_seen);
    doubt(memory, is_surprised, &suspects);

    let model = next_window::expected(problem, &health, usual.as_ref(), &mut memory.history);
    let forecaster = problem.forecaster(&model);
    let expected = forecaster.at(&model.splits.current())?;
    let mut setpoints =
        margins::setpoints(problem, [as_seen, &expected], course, &mut memory.history);
    let room = Room::new(problem, &model, &mut memory.history);
    let cautious = room.forecaster();
    baseline.tie(&mut setpoints, problem, &cautious)?;
    let mut planner = Planner::new(
        problem,
        &model,
        &cautious,
        &setpoints,
        &health,
        memory.step_halvings,
        is_transient,
    )?;
    if planner.leaving.is_empty() {
        guards::splits(problem, &health, |pool| is_swamped(pool, as_seen, handover))?;
        guards::model(problem, as_seen)?;
    }

    let mut last = last.unwrap_or_default();
    let is_blamed = last.left.iter().any(|row| suspects.contains(&row.target));
    last.left.retain(|row| !is_blamed || suspects.contains(&row.target));
    let step = choose(&mut planner, &review, &last, memory)?;
    let advice = room.what_a_budget_saves(&planner, &step)?;
    let planner = Planner { forecaster: &forecaster, ..planner };
    let step = planner.restated(step)?;
    let weights = match step.decision {
        Decision::Hold => written.clone(),
        _ => model.splits.all_rows(snapshot.targets, &step.percents),
    };
    let mut left: Vec<Row> = written.into_iter().filter(|row| !weights.contains(row)).collect();
    if step.decision == Decision::Revert {
        if is_blamed {
            memory.doubts.extend(left.iter().map(|row| (row.target.clone(), MAX_STEP_HALVINGS)));
        } else {
            memory.step_halvings = MAX_STEP_HALVINGS;
        }
        memory.setback = Some(Setback { rows: left.clone(), windows_left: SETBACK_WINDOWS });
    }
    if !matches!(step.code, Code::Cheaper | Code::ProtectingObjective) {
        // A move that was forced is not one to go back on.
        left.clear();
    }
    let outcome = Outcome {
        headroom: room.surges.report(&region::shares(&step.percents), &baseline.rows),
        warnings: Vec::from_iter(advice),
        ..figures::stepped(&planner, &step, &review, weights, memory.step_halvings)?
    };
    let steered = aside.others(snapshot.targets);
    let mender = Mender { targets: &steered, ..Mender::of(snapshot) };
    let outcome = mender.repair(mender.complete(outcome));
    let plan = Plan {
        problem,
        model: &model,
        percents: &step.percents,
        forecast: &step.after,
        setpoints: &setpoints,
        gusts: room.gusts,
    };
    // The reflex goes on watching a service whose window could not be trusted.
    let held: Vec<Row> = aside.held.keys().flat_map(|&at| snapshot.targets[at].rows()).collect();
    let mut services = plan.services();
    services.extend(
        std::mem::take(&mut memory.services).into_iter().filter(|service| {
            service.rows.iter().all(|model| held.iter().any(|row| model.is(row)))
        }),
    );
    handover::renew(memory, services, problem.coverage.period.end);
    let expectations = record(problem, &model, &outcome);
    health.remember(problem, memory);
    memory.last = Some(Last { window, left, saturated, unrounded: step.unrounded, ..expectations });
    Ok(outcome)
}

/// Halves the step after a surprise: that of the `suspects`, or with none everyone's. Each window
/// that is as predicted undoes one halving.
fn doubt(memory: &mut Memory, is_surprised: bool, suspects: &BTreeSet<String>) {
    let next = |halvings: u32, is_doubted: bool| {
        if is_doubted { halvings.saturating_add(1) } else { halvings.saturating_sub(1) }
            .min(MAX_STEP_HALVINGS)
    };
    memory.step_halvings = next(memory.step_halvings, is_surprised && suspects.is_empty());
    for target in suspects {
        memory.doubts.entry(target.clone()).or_default();
    }
    memory.doubts.retain(|target, halvings| {
        *halvings = next(*halvings, is_surprised && suspects.contains(target));
        *halvings > 0
    });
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
    planner.shorten(&memory.doubts);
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
