//! One window's decision: fit, check, review the last move, step, and remember.

use super::forecast::{CROWDED, Forecast};
use super::health::Health;
use super::memory::{self, Expectation, Last, Memory, Setback};
use super::review::{self, Review};
use super::step::{Situation, Step};
use super::study::Study;
use super::world::World;
use super::{Code, Decision, ObjectiveReport, Outcome, Snapshot, Unsure, guards, outlook, report};
use crate::api::Strategy;
use crate::mesh::{Row, Target};

/// The step is halved at most this many times.
const MAX_DOUBT: u32 = 2;
/// Weights that backfired are approached with care for this many windows.
const SETBACK_WINDOWS: u32 = 12;

/// Decides one window, and returns what to remember for the next. A window that cannot be trusted
/// holds the weights and leaves the memory as it was.
pub fn decide(snapshot: &Snapshot, memory: &Memory) -> (Outcome, Memory) {
    fit_and_steer(snapshot, memory)
        .unwrap_or_else(|unsure| (hold(snapshot, &unsure), memory.clone()))
}

fn fit_and_steer(snapshot: &Snapshot, before: &Memory) -> Result<(Outcome, Memory), Unsure> {
    guards::readable(snapshot)?;
    let mut memory = Memory { experience: before.experience.aged(), ..before.clone() };
    let study = Study::new(*snapshot, &mut memory.experience, |_, _| Ok(()))?;
    guards::enough_requests(&study)?;
    let as_seen = study.forecaster(&study.seen).at_shares(&study.fit.shares)?;
    let outcome = steer(&study, &as_seen, &mut memory).unwrap_or_else(|unsure| {
        memory = before.clone();
        let objectives = report::objectives(&study, &as_seen, |_| 1.0);
        Outcome { objectives, low_confidence: before.doubt > 0, ..hold(snapshot, &unsure) }
    });
    if outcome.decision == Decision::Revert {
        // If the harm came from a change in the mesh after all, the next window must still see it.
        memory.experience = before.experience.clone();
    }
    Ok((report::with_window(outcome, &study, &as_seen)?, memory))
}

fn hold(snapshot: &Snapshot, unsure: &Unsure) -> Outcome {
    Outcome::hold(unsure.code, format!("Holding: {unsure}."), written(snapshot))
}

fn written(snapshot: &Snapshot) -> Vec<Row> {
    snapshot.targets.iter().flat_map(Target::rows).collect()
}

fn steer(study: &Study, as_seen: &Forecast<f64>, memory: &mut Memory) -> Result<Outcome, Unsure> {
    let snapshot = &study.snapshot;
    let window = memory::digest_window(snapshot.window);
    guards::window(study, &window, memory.last.as_ref())?;
    guards::targets(study)?;

    let (written, saturated) = (written(snapshot), as_seen.is_saturated());
    let is_transient = saturated || memory.last.as_ref().is_some_and(|last| last.saturated);
    // A decision that never came into force, as in Recommend mode, predicted nothing about this window.
    let last = memory.last.take().filter(|last| last.weights == memory::digest_rows(&written));
    let review = match &last {
        Some(last) if !last.saturated => Review::new(study, as_seen, last)?,
        _ => Review::default(),
    };
    let is_surprised = review.surprise.is_some() && !is_transient && !is_paper(study);
    let doubt =
        if is_surprised { memory.doubt.saturating_add(1) } else { memory.doubt.saturating_sub(1) };
    memory.doubt = doubt.min(MAX_DOUBT);

    let health = Health::new(study, &memory.unwell);
    let world = outlook::world(study, &health, &mut memory.experience);
    let forecaster = study.forecaster(&world);
    let expected = forecaster.at(&world.splits.current())?;
    let aims = outlook::aims(study, [as_seen, &expected], is_transient, &mut memory.experience);
    let mut situation =
        Situation::new(study, &forecaster, &aims, &health, memory.doubt, is_transient)?;
    if situation.leaving.is_empty() {
        let is_swamped = |pool: usize| as_seen.state.pools[pool].congestion.utilisation > CROWDED;
        guards::splits(study, &health, is_swamped)?;
        guards::model(study, as_seen)?;
    }

    let step = choose(&mut situation, &review, &last.unwrap_or_default(), memory)?;
    let weights = match step.decision {
        Decision::Hold => written.clone(),
        _ => world.splits.all_rows(snapshot.targets, &step.percents),
    };
    let mut left: Vec<Row> = written.into_iter().filter(|row| !weights.contains(row)).collect();
    if step.decision == Decision::Revert {
        memory.doubt = MAX_DOUBT;
        memory.setback = Some(Setback { rows: left.clone(), windows_left: SETBACK_WINDOWS });
    }
    if !matches!(step.code, Code::Cheaper | Code::ProtectingObjective) {
        // A move that was forced is not one to go back on.
        left.clear();
    }
    let outcome = report::stepped(&situation, &step, &review, weights, memory.doubt)?;
    let expectations = record(study, &world, &outcome);
    memory.unwell = health.unwell(study);
    memory.last = Some(Last { window, left, saturated, unrounded: step.unrounded, ..expectations });
    Ok(outcome)
}

fn is_paper(study: &Study) -> bool {
    study.snapshot.policy.step.strategy == Strategy::Gradient
}

fn choose(
    situation: &mut Situation,
    review: &Review,
    last: &Last,
    memory: &mut Memory,
) -> Result<Step, Unsure> {
    if is_paper(situation.study) {
        return situation.gradient(&last.unrounded);
    }
    memory.setback = memory.setback.take().filter(|setback| setback.windows_left > 0);
    if let Some(setback) = &mut memory.setback {
        setback.windows_left -= 1;
        situation.beware(setback);
    }
    if review.harm.is_some()
        && !last.left.is_empty()
        && let Some(step) = situation.revert(&last.left)?
    {
        return Ok(step);
    }
    situation.trust_region()
}

/// What the next window is to be compared with.
fn record(study: &Study, expected: &World, outcome: &Outcome) -> Last {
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
        loads: review::loads(study, expected),
        requests,
        failures,
        objectives: outcome.objectives.iter().map(expectation).collect(),
        ..Last::default()
    }
}
