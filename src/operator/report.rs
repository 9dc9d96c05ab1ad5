//! A decision as status and events show it.

use itertools::Itertools;
use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;

use super::notice::{Notice, clipped};
use crate::advice::replicas::advice::Advice;
use crate::api::row::Row;
use crate::api::status::{
    BalancingPolicyStatus, DecisionRecord, ObjectiveStatus, PoolAdvice, ReplicaAdvice, Summary,
};
use crate::control::outcome::{Code, Decision, ObjectiveReport, Outcome};
use crate::units;

const HISTORY: usize = 10;
/// Status holds this many rows, so that a policy over a thousand services fits in etcd.
pub const ROWS: usize = 300;
const WARNINGS: usize = 10;
/// How many destinations fit in a column of `kubectl get`.
const COLUMN_DESTINATIONS: usize = 4;

/// Puts a window's decision into `status`, as not yet applied.
pub fn record(
    status: &mut BalancingPolicyStatus,
    outcome: &Outcome,
    window_end: Timestamp,
    records: usize,
    currency: Option<&str>,
) {
    remember(
        status,
        DecisionRecord {
            window_end: Time(window_end),
            records: records as i64,
            decision: outcome.decision.to_string(),
            code: outcome.code.to_string(),
            reason: clipped(&outcome.reason),
            applied: false,
        },
    );
    // JSON has no infinity, and one such number would make the whole status unwritable.
    let finite = |value: Option<f64>| value.filter(|value| value.is_finite());
    status.weights = outcome.weights.iter().take(ROWS).cloned().collect();
    status.objectives = outcome.objectives.iter().map(objective).collect();
    status.cost_per_hour = finite(outcome.cost_per_hour);
    status.predicted_cost_per_hour = finite(outcome.predicted_cost_per_hour);
    status.even_split_cost_per_hour = finite(outcome.even_split_cost_per_hour);
    status.headroom = outcome.headroom.clone();
    status.low_confidence = outcome.low_confidence;
    status.warnings = outcome.warnings.iter().take(WARNINGS).map(|text| clipped(text)).collect();
    let original = outcome.savings.as_ref().map(|savings| savings.original_cost_per_hour);
    let costs = status.cost_per_hour.zip(original.filter(|&original| original > 0.0));
    let saving = costs.map(|(cost, original)| units::percent(1.0 - cost / original));
    status.summary = Some(Summary { saving, ..summary(status, currency) });
}

/// Puts the weights of a move of the reflex into `status`.
pub fn record_reflex(status: &mut BalancingPolicyStatus, outcome: &Outcome) {
    // It may have been shown only some of the targets.
    for new in &outcome.weights {
        match status.weights.iter_mut().find(|row| row.is_same_as(new)) {
            Some(row) => row.clone_from(new),
            None => status.weights.push(new.clone()),
        }
    }
    summarise_weights(status);
}

/// Brings the summary up to date with `status.weights`.
pub fn summarise_weights(status: &mut BalancingPolicyStatus) {
    status.weights.truncate(ROWS);
    let weights = summary(status, None).weights;
    status.summary.get_or_insert_default().weights = weights;
}

/// Nobody should alert or scale on the figures of a policy that has stopped.
pub fn forget_measurements(status: &mut BalancingPolicyStatus) {
    let old = std::mem::take(status);
    *status = BalancingPolicyStatus {
        conditions: old.conditions,
        last_decision: old.last_decision,
        weights: old.weights,
        history: old.history,
        targets: old.targets,
        memory: old.memory,
        savings: old.savings,
        left_alone: old.left_alone,
        ..Default::default()
    };
    super::savings::forget_rates(status);
}

/// Replica advice, or why there is none.
pub fn advice(advice: Result<Advice, impl ToString>) -> ReplicaAdvice {
    match advice {
        // No autoscaler should act on counts that miss the objectives anyway.
        Ok(Advice { summary, meets_objectives: false, .. }) => {
            ReplicaAdvice { summary: clipped(&summary), pools: Vec::new() }
        }
        Ok(Advice { summary, pools, .. }) => ReplicaAdvice {
            summary: clipped(&summary),
            pools: (pools.into_iter())
                .map(|pool| PoolAdvice {
                    service: pool.service,
                    locality: pool.locality,
                    current: pool.current,
                    advised: pool.advised,
                })
                .collect(),
        },
        Err(error) => ReplicaAdvice {
            summary: clipped(&format!("No advice: {}.", error.to_string())),
            pools: Vec::new(),
        },
    }
}

fn remember(status: &mut BalancingPolicyStatus, new: DecisionRecord) {
    let Some(old) = status.last_decision.take() else {
        status.last_decision = Some(new);
        return;
    };
    let same_hold =
        old.decision == "Hold" && (&old.decision, &old.code) == (&new.decision, &new.code);
    // One more empty window is no news, and an idle policy should cost the API server nothing.
    let idle = same_hold && old.records == 0 && new.records == 0;
    if !same_hold {
        status.history.insert(0, old.clone());
        status.history.truncate(HISTORY);
    }
    status.last_decision = Some(if idle { old } else { new });
}

fn objective(report: &ObjectiveReport) -> ObjectiveStatus {
    let finite = |seconds: f64| seconds.min(f64::MAX);
    ObjectiveStatus {
        name: report.name.clone(),
        percentile: report.percentile,
        limit_seconds: report.limit_seconds,
        observed_seconds: finite(report.observed_seconds),
        predicted_seconds: finite(report.predicted_seconds),
        cost_per_millisecond_hour: report.cost_per_millisecond_hour.filter(|cost| cost.is_finite()),
    }
}

fn summary(status: &BalancingPolicyStatus, currency: Option<&str>) -> Summary {
    let load = |objective: &&ObjectiveStatus| objective.observed_seconds / objective.limit_seconds;
    let tightest = status.objectives.iter().max_by(|a, b| load(a).total_cmp(&load(b)));
    let money = |cost| [units::significant(cost, 3).as_str()].into_iter().chain(currency).join(" ");
    Summary {
        latency: tightest.map(against_limit),
        weights: status.weights.first().map(|first| {
            let more = first.to.len() > COLUMN_DESTINATIONS;
            let shown =
                destinations(first).take(COLUMN_DESTINATIONS).chain(more.then(|| "...".into()));
            let rows =
                (status.weights.len() > 1).then(|| format!("(+{})", status.weights.len() - 1));
            shown.chain(rows).join(" ")
        }),
        cost: status.cost_per_hour.map(money),
        saving: None,
    }
}

/// As in `p95 512 ms/600 ms`.
pub fn against_limit(objective: &ObjectiveStatus) -> String {
    let [observed, limit] =
        [objective.observed_seconds, objective.limit_seconds].map(units::latency);
    format!("p{} {observed}/{limit}", objective.percentile)
}

/// The event for a move, whether carried out or only recommended.
pub fn change(outcome: &Outcome, applied: bool) -> Notice {
    let note = outcome.reason.clone();
    match (applied, outcome.decision) {
        (false, _) => Notice::normal("WeightsRecommended", note),
        (true, Decision::Revert) => Notice::warning("WeightsReverted", note),
        (true, _) => Notice::normal("WeightsShifted", note),
    }
}

/// The event for a move of the reflex.
pub fn reflex_change(outcome: &Outcome) -> Notice {
    match outcome.code {
        Code::Returning => Notice::normal("ReflexReturned", outcome.reason.clone()),
        _ => Notice::warning("ReflexMoved", outcome.reason.clone()),
    }
}

fn destinations(row: &Row) -> impl Iterator<Item = String> {
    row.to.iter().map(|(to, weight)| format!("{}:{weight}", to.trim_end_matches("/*")))
}
