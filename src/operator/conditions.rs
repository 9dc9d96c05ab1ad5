//! A policy's conditions, and the events of their transitions.

use itertools::Itertools;
use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use serde::Deserialize;
use serde::de::IntoDeserializer;

use super::fault::Fault;
use super::notice::{Notice, clipped};
use super::{ledger, report};
use crate::api::status::{BalancingPolicyStatus, DecisionRecord};
use crate::api::target::TargetRef;
use crate::control::outcome::Code;

pub const READY: &str = "Ready";
const TARGETS_WRITABLE: &str = "TargetsWritable";
const OBJECTIVES_MET: &str = "ObjectivesMet";
const DEAD_PODS_EJECTED: &str = "DeadPodsEjected";
pub const WEIGHTS_WATCHED: &str = "WeightsWatched";

/// What one pass over a policy found.
#[derive(Debug, Default)]
pub struct Findings {
    /// What stops every decision.
    pub blocker: Option<Fault>,
    /// What keeps targets from being written; `None` if they were not looked at.
    pub targets: Option<Vec<Fault>>,
    /// Whether the policy is meant to write.
    pub applying: bool,
    /// The targets that the reflex could write; `None` if it is off.
    pub watched: Option<Vec<TargetRef>>,
    /// Why Envoy would not leave some targets' dead pods; `None` if they were not looked at.
    pub ejection: Option<Vec<String>>,
}

/// `None` is `Unknown`.
type Verdict = (Option<bool>, String, String);

pub fn update(
    status: &mut BalancingPolicyStatus,
    findings: &Findings,
    generation: Option<i64>,
    now: Timestamp,
) {
    if findings.blocker.is_some() {
        report::forget_measurements(status);
    }
    let verdicts = [
        (READY, ready(status, findings)),
        (TARGETS_WRITABLE, writable(findings)),
        (OBJECTIVES_MET, objectives_met(status)),
    ];
    let occasional = [
        findings.ejection.as_deref().map(|flaws| (DEAD_PODS_EJECTED, ejected(flaws))),
        watched(status, findings).map(|verdict| (WEIGHTS_WATCHED, verdict)),
    ];
    let condition = |(type_, (holds, reason, message)): (&str, Verdict)| {
        let value = holds.map_or("Unknown", |holds| if holds { "True" } else { "False" });
        let since = find(status, type_).filter(|old| old.status == value);
        Condition {
            type_: type_.to_owned(),
            status: value.to_owned(),
            reason,
            message: clipped(&message),
            observed_generation: generation,
            last_transition_time: since
                .map_or(Time(ledger::whole_second(now)), |old| old.last_transition_time.clone()),
        }
    };
    status.conditions =
        verdicts.into_iter().chain(occasional.into_iter().flatten()).map(condition).collect();
    status.observed_generation = generation;
}

pub fn find<'a>(status: &'a BalancingPolicyStatus, type_: &str) -> Option<&'a Condition> {
    status.conditions.iter().find(|condition| condition.type_ == type_)
}

/// A warning for each new problem, and a note for each that is over.
pub fn transitions(old: &BalancingPolicyStatus, new: &BalancingPolicyStatus) -> Vec<Notice> {
    let notice = |now: &Condition| {
        let failed = find(old, &now.type_).filter(|was| was.status == "False");
        match now.status.as_str() {
            "False" if failed.is_none_or(|was| was.reason != now.reason) => {
                Some(Notice::warning(&now.reason, now.message.clone()))
            }
            "True" => {
                failed.map(|was| Notice::normal(&now.type_, format!("{} is over.", was.reason)))
            }
            _ => None,
        }
    };
    new.conditions.iter().filter_map(notice).unique_by(|notice| notice.note.clone()).collect()
}

fn verdict(holds: Option<bool>, reason: &str, message: &str) -> Verdict {
    (holds, reason.to_owned(), message.to_owned())
}

fn ready(status: &BalancingPolicyStatus, findings: &Findings) -> Verdict {
    if let Some(Fault { reason, message }) = &findings.blocker {
        return verdict(Some(false), reason, message);
    }
    match (writable(findings), &status.last_decision) {
        (refused @ (Some(false), ..), _) if findings.applying => refused,
        (_, Some(last)) => verdict(Some(!is_blind(last)), &last.code, &last.reason),
        (_, None) => verdict(None, "CollectingTelemetry", "The first window is still open."),
    }
}

/// Whether the controller could not judge the window, and will not until something is mended.
fn is_blind(record: &DecisionRecord) -> bool {
    use Code::*;
    let code: Result<_, serde::de::value::Error> =
        Code::deserialize(record.code.as_str().into_deserializer());
    matches!(
        code,
        Ok(NoTelemetry
            | TooFewRequests
            | StaleTelemetry
            | IncompleteWindow
            | SplitMismatch
            | UnknownLocality
            | TargetNotSeen
            | ObjectiveNotSeen
            | ConflictingBounds
            | ModelFailed)
    )
}

fn writable(findings: &Findings) -> Verdict {
    match findings.targets.as_deref() {
        None => verdict(None, "NotChecked", "See the Ready condition."),
        Some([]) => verdict(Some(true), "Writable", "Nothing stands in the way of a write."),
        Some(all @ [first, ..]) => {
            verdict(Some(false), &first.reason, &all.iter().map(|p| &p.message).unique().join(". "))
        }
    }
}

fn ejected(flaws: &[String]) -> Verdict {
    match flaws {
        [] => verdict(Some(true), "Configured", "No DestinationRule lacks outlier detection."),
        flaws => verdict(Some(false), "OutlierDetectionNeeded", &flaws.join(". ")),
    }
}

/// Whether the reflex stands behind the weights that were written. `None` if none were.
fn watched(status: &BalancingPolicyStatus, findings: &Findings) -> Option<Verdict> {
    let pinned = status.targets.iter().filter(|record| record.written.is_some());
    let mut pinned = pinned.map(ledger::reference).collect_vec();
    if pinned.is_empty() {
        return None;
    }
    let reason = match (&findings.blocker, &findings.watched) {
        (Some(blocker), _) => &blocker.reason,
        _ if !findings.applying => "OnlyRecommending",
        (_, None) => "ReflexOff",
        (_, Some(watched)) => {
            pinned.retain(|target| !watched.contains(target));
            "TargetNotWritable"
        }
    };
    let message = format!(
        "The weights of {} stay as written if pods fail or the load surges. Resume, or set spec.restore.",
        pinned.iter().join(", ")
    );
    Some(match pinned[..] {
        [] => verdict(Some(true), "ReflexOn", "The reflex answers lost pods and surges."),
        _ => verdict(Some(false), reason, &message),
    })
}

fn objectives_met(status: &BalancingPolicyStatus) -> Verdict {
    if status.objectives.is_empty() {
        return verdict(None, "NotMeasured", "The latest window gave no measurement.");
    }
    let missed = status.objectives.iter().filter(|o| o.observed_seconds > o.limit_seconds);
    let missed = missed.map(|o| format!("{}: {}", o.name, report::against_limit(o))).join("; ");
    if missed.is_empty() {
        verdict(Some(true), "WithinLimits", "Every measured percentile is within its limit.")
    } else {
        verdict(Some(false), "OverLimit", &missed)
    }
}
