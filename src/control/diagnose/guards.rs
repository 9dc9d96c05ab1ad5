//! Reasons not to trust a window. Each holds the weights.

use super::health::Health;
use crate::control::forecast::forecaster::Forecast;
use crate::control::forecast::splits::Choice;
use crate::control::hold::HoldReason;
use crate::control::memory::{Ailment, Last};
use crate::control::outcome::Code;
use crate::control::problem::fitted::Problem;
use crate::control::snapshot::Snapshot;
use crate::mesh::locality;
use crate::telemetry::Window;
use crate::units;

/// A percentile needs this many requests, and this many beyond it.
const LEAST_REQUESTS: f64 = 50.0;
const LEAST_IN_TAIL: f64 = 2.5;
/// Two splits differ if a share does by this many standard errors and this much besides.
const SURE: f64 = 4.0;
const TOLERANCE: f64 = 0.03;
/// A model that gives its own window this many times its latency was told something untrue.
const ABSURD: f64 = 3.0;

/// Checks that there is a window to fit.
pub fn readable(snapshot: &Snapshot) -> Result<(), HoldReason> {
    if snapshot.policy.is_stopped() {
        return Err(HoldReason::new(Code::Suspended, "the policy is suspended"));
    }
    whole(snapshot.window)
}

/// Checks that no part of the window is known to be missing.
pub fn whole(window: &Window) -> Result<(), HoldReason> {
    window.gap.as_ref().map_or(Ok(()), |gap| Err(HoldReason::new(Code::IncompleteWindow, gap)))
}

/// Checks that the window has not been decided on.
pub fn fresh(problem: &Problem, digest: &str, last: Option<&Last>) -> Result<(), HoldReason> {
    if last.is_some_and(|last| {
        last.window == digest || problem.coverage.period.end <= last.period.start
    }) {
        return Err(HoldReason::new(
            Code::StaleTelemetry,
            "this telemetry is no newer than the window that was last decided on",
        ));
    }
    Ok(())
}

/// Checks that the window is new, and has no silence.
pub fn window(problem: &Problem, digest: &str, last: Option<&Last>) -> Result<(), HoldReason> {
    fresh(problem, digest, last)?;
    let period = &problem.coverage.period;
    if let Some(silence) = &problem.coverage.silence {
        let length = units::latency((silence.end - silence.start) as f64 * 1e-9);
        return Err(if silence.end == period.end {
            HoldReason::new(
                Code::StaleTelemetry,
                format!(
                    "no request was reported in the last {length} of the window; check the telemetry pipeline"
                ),
            )
        } else {
            HoldReason::new(
                Code::IncompleteWindow,
                format!(
                    "no request was reported for {length} of the window, so its load is not known"
                ),
            )
        });
    }
    Ok(())
}

/// Checks that each objective has the requests to measure its percentile by.
pub fn enough_requests(problem: &Problem) -> Result<(), HoldReason> {
    for (objective, measured) in problem.snapshot.policy.objectives.iter().zip(&problem.measured) {
        let needed =
            LEAST_REQUESTS.max(LEAST_IN_TAIL / (1.0 - objective.percentile / 100.0)).round();
        if (measured.requests as f64) < needed {
            let reason = format!(
                "the objective {} needs {needed} requests a window and has {}; raise sampling or lengthen the window",
                objective.name, measured.requests
            );
            return Err(HoldReason::new(Code::TooFewRequests, reason));
        }
    }
    Ok(())
}

/// Checks that there is something to steer, and that its pods are placed.
pub fn targets(problem: &Problem) -> Result<(), HoldReason> {
    let nothing_steered = problem.seen.splits.rows.is_empty();
    let unplaced = if problem.unplaced.is_empty() && nothing_steered {
        &problem.unplaced_callers
    } else {
        &problem.unplaced
    };
    if !unplaced.is_empty() {
        let reason = format!(
            "some pods of {} have no locality that a row can name; give their nodes a region and a zone, or list them under spec.localities",
            problem.sites(unplaced.iter().copied())
        );
        return Err(HoldReason::new(Code::UnknownLocality, reason));
    }
    if nothing_steered && !problem.bypassed.is_empty() {
        return Err(HoldReason::new(Code::TargetNotSeen, units::joined(problem.bypasses(), "; ")));
    }
    let mut missing =
        (0..problem.snapshot.targets.len()).map(|at| problem.flaws.missing_callers(at));
    if let Some(reason) = missing.find_map(|reason| reason.filter(|_| nothing_steered)) {
        return Err(HoldReason::new(Code::TargetNotSeen, reason));
    }
    if let Some((&target, place)) = problem.undivided.first_key_value().filter(|_| nothing_steered)
    {
        let reason = format!(
            "every pod of {} is in {}, so there is nothing to split, unless prices tell its subzones apart",
            problem.snapshot.targets[target].name,
            locality::spoken(place)
        );
        return Err(HoldReason::new(Code::Settled, reason));
    }
    if nothing_steered {
        let names =
            units::listed(problem.snapshot.targets.iter().map(|target| target.name.clone()));
        let reason = format!(
            "no call in this window is seen to go through {names}; check with `fluidlb inspect` that its host is \
             called and that the pods called report too, and that its routes were in force"
        );
        return Err(HoldReason::new(Code::TargetNotSeen, reason));
    }
    Ok(())
}

/// Checks that each row's calls can be read, and were split as written from start to end.
/// `is_swamped` pools finish fewer requests than they get, so their counts prove nothing.
pub fn splits(
    problem: &Problem,
    health: &Health,
    is_swamped: impl Fn(usize) -> bool,
) -> Result<(), HoldReason> {
    (0..problem.seen.splits.rows.len()).try_for_each(|at| row(problem, at, health, &is_swamped))
}

/// The same for the one row at `position`.
pub fn row(
    problem: &Problem,
    position: usize,
    health: &Health,
    is_swamped: impl Fn(usize) -> bool,
) -> Result<(), HoldReason> {
    let (splits, row) = (&problem.seen.splits, &problem.seen.splits.rows[position]);
    let bar = splits.pools(row).find_map(|pool| problem.flaws.bar(problem.fit.pools[pool].service));
    if let Some(reason) = bar.or(problem.flaws.missing_callers(row.target)) {
        return Err(HoldReason::new(Code::FlawedTelemetry, reason));
    }
    let is_well = |choice: &&Choice| {
        let is_lost = |&pool: &usize| health.ailments[pool] == Some(Ailment::Lost);
        // Envoy shares out the weight of a locality without pods.
        !choice.pools.is_empty() && !choice.pools.iter().all(is_lost)
    };
    let in_effect = |choice: &Choice| choice.in_effect(choice.share);
    let choices: Vec<&Choice> =
        splits.choices[row.choices.clone()].iter().filter(is_well).collect();
    if choices.is_empty() {
        let reason = format!(
            "no destination of {} has pods that serve, so no weights can help",
            problem.split_name(position)
        );
        return Err(HoldReason::new(Code::UnhealthySite, reason));
    }
    let total = |part: fn(&Choice) -> f64| choices.iter().map(|choice| part(choice)).sum::<f64>();
    let (early, late, all) = (
        total(|choice| choice.calls[0]),
        total(|choice| choice.calls[2]),
        total(Choice::total_calls),
    );
    let name = problem.split_name(position);
    if row.unreported > SURE.powi(2).max(0.25 * all) {
        let share = units::percent(row.unreported / (all + row.unreported));
        let reason = format!(
            "{share} of the calls to {name} were served by pods that report nothing; collect their telemetry"
        );
        return Err(HoldReason::new(Code::IncompleteWindow, reason));
    }
    if choices.iter().flat_map(|choice| &choice.pools).any(|&pool| is_swamped(pool)) {
        return Ok(());
    }
    for choice in &choices {
        let (first, last, seen) =
            (choice.calls[0] / early, choice.calls[2] / late, choice.total_calls() / all);
        if differ(first, last, seen, early.recip() + late.recip()) {
            let (key, first, last) =
                (locality::spoken(&choice.key), units::percent(first), units::percent(last));
            let reason = format!(
                "the window mixes two splits of {name}: {key} went from {first} to {last} within it"
            );
            return Err(HoldReason::new(Code::MixedWindow, reason));
        }
    }
    for choice in choices.iter().filter(|_| row.is_written) {
        let (written, seen) = (in_effect(choice) / total(in_effect), choice.total_calls() / all);
        if differ(written, seen, written.midpoint(seen), all.recip()) {
            let (key, written, seen) =
                (locality::spoken(&choice.key), units::percent(written), units::percent(seen));
            let reason = format!(
                "{name} gives {key} {written}, but it served {seen}; check that these weights were in force and that pods have the right localities"
            );
            return Err(HoldReason::new(Code::SplitMismatch, reason));
        }
    }
    Ok(())
}

/// Checks that the model does not find an overload in a window that went well.
pub fn model(problem: &Problem, as_seen: &Forecast<f64>) -> Result<(), HoldReason> {
    let overloaded = problem.sites(as_seen.overloaded());
    let mut objectives = problem.measured.iter().zip(&as_seen.latencies);
    let is_absurd =
        objectives.any(|(measured, modelled)| modelled.percentile > ABSURD * measured.percentile);
    if overloaded.is_empty() || !is_absurd || problem.is_missing() {
        return Ok(());
    }
    let reason = format!(
        "the model finds {overloaded} overloaded, yet every objective was met; check spec.services and samplingPercent"
    );
    Err(HoldReason::new(Code::ModelFailed, reason))
}

/// Whether two shares near `share` surely differ. Without calls the terms are NaN, and they do not.
fn differ(one: f64, other: f64, share: f64, inverse_calls: f64) -> bool {
    (one - other).abs() > TOLERANCE + SURE * (share * (1.0 - share) * inverse_calls).sqrt()
}
