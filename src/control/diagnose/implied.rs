//! The objectives of a policy that states none: each entry point's p95 is held within a tenth of
//! what the original split would give at the same load.
//!
//! Both sides of that comparison come from one model, so its error and the window's noise cancel.
//! What makes both slower, such as a slow database, moves nothing.

use std::cmp::Reverse;
use std::time::Duration;

use itertools::Itertools;

use crate::api::interval::Interval;
use crate::api::policy::{BalancingPolicySpec, Objective};
use crate::control::forecast::forecaster::Forecast;
use crate::control::forecast::setpoint::Setpoint;
use crate::control::problem::fitted::Problem;
use crate::control::snapshot::Snapshot;
use crate::fit::{Origin, Traffic};

const PERCENTILE: f64 = 95.0;
const ALLOWED: f64 = 1.1;
/// The part of that allowance, as a logarithm, that is kept for the model's error about a move.
const MARGIN: f64 = 0.02;
/// Each objective adds to the work of a step, so only the busiest entry points get one.
const MOST: usize = 16;
/// A p95 cannot be measured from fewer requests.
const LEAST_REQUESTS: usize = 60;

/// The policy with an objective for each entry point, a tenth over its measured p95. `None` if it
/// has objectives of its own.
pub fn drafted(snapshot: &Snapshot) -> Option<BalancingPolicySpec> {
    if !snapshot.policy.objectives.is_empty() {
        return None;
    }
    let traffic = Traffic::new(snapshot.window, snapshot.namespace);
    let visits = || traffic.visits.iter().enumerate().filter(|(_, visit)| !visit.failed);
    // A service whose calls lose their ids seems to begin requests. Unlike a gateway, it serves some.
    let mut serves = vec![false; traffic.roster.services.len()];
    visits().for_each(|(at, visit)| serves[traffic.service_of(at)] |= !visit.is_relay());
    let entries = visits()
        .map(|(at, visit)| (traffic.service_of(at), visit))
        .filter(|(service, visit)| {
            visit.origin == Origin::Entry && visit.is_relay() != serves[*service]
        })
        .map(|(service, visit)| (traffic.roster.services[service], visit.record.duration_ns))
        .into_group_map();
    let busiest = entries.into_iter().sorted_by_key(|(name, times)| (Reverse(times.len()), *name));
    let measurable = busiest
        .enumerate()
        .filter(|(rank, (_, times))| *rank == 0 || times.len() >= LEAST_REQUESTS);
    let objective = |(_, (name, mut times)): (usize, (&str, Vec<u64>))| {
        let rank = (times.len() as f64 * PERCENTILE / 100.0) as usize;
        Objective {
            name: name.to_owned(),
            service: name.to_owned(),
            path: None,
            operation: None,
            percentile: PERCENTILE,
            latency: limit(*times.select_nth_unstable(rank).1 as f64 * 1e-9),
            penalty_weight: None,
            steepness: None,
        }
    };
    let objectives = measurable.take(MOST).map(objective).sorted_by(|a, b| a.name.cmp(&b.name));
    Some(BalancingPolicySpec { objectives: objectives.collect(), ..snapshot.policy.clone() })
}

/// The drafted policy of `problem`, with the limits that its window is judged by.
///
/// The window itself says how far the model is off. But just after a move, that may be the move's
/// own doing, so there the model's error is the one that `was_known`.
pub fn judged(
    problem: &Problem,
    [as_seen, original]: [&Forecast<f64>; 2],
    was_known: impl Fn(&Objective) -> Option<f64>,
) -> BalancingPolicySpec {
    let mut policy = problem.snapshot.policy.clone();
    for (at, objective) in policy.objectives.iter_mut().enumerate() {
        let now = problem.measured[at].percentile / as_seen.latencies[at].percentile.max(1e-12);
        let correction = was_known(objective).unwrap_or(now);
        objective.latency = limit(original.latencies[at].percentile * correction);
    }
    policy
}

/// Ties `setpoints` to the forecast for the `original` split.
pub fn tie(setpoints: &mut [Setpoint], original: &Forecast<f64>) {
    for (setpoint, latency) in setpoints.iter_mut().zip(&original.latencies) {
        let percentile = latency.percentile.max(1e-12);
        setpoint.limit = ALLOWED * setpoint.correction * percentile;
        setpoint.margin = MARGIN;
        setpoint.reserve = MARGIN - (latency.cautious.max(1e-12) / percentile).ln();
    }
}

fn limit(original_seconds: f64) -> Interval {
    let seconds = (ALLOWED * original_seconds).max(1e-6);
    Interval(Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX))
}
