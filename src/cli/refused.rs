//! Targets that must not be written, as every command shows them.

use std::io;

use itertools::Itertools;
use serde::Serialize;

use super::output;
use crate::api::target::TargetKind;
use crate::control::outcome::{Code, Decision, Outcome};
use crate::mesh::bundle::Bundle;
use crate::mesh::refusal::Refusal;
use crate::mesh::target::Target;
use crate::telemetry::{Mark, Record, Window};

/// A line for each.
pub fn notes(bundle: &Bundle) -> impl Iterator<Item = String> {
    bundle.refusals.iter().map(|refusal| format!("not written: {refusal}"))
}

/// Prints `answer` as JSON, with the refused targets under `refused`.
pub fn json(bundle: &Bundle, answer: &impl Serialize) -> io::Result<()> {
    #[derive(Serialize)]
    struct Entry<'a> {
        kind: TargetKind,
        name: &'a str,
        reason: String,
        message: &'a str,
    }
    #[derive(Serialize)]
    struct Shown<'a, T> {
        #[serde(flatten)]
        answer: T,
        refused: Vec<Entry<'a>>,
    }
    let refused = bundle.refusals.iter().map(|Refusal { target, reason, message }| Entry {
        kind: target.kind,
        name: &target.name,
        reason: reason.to_string(),
        message,
    });
    output::json(&Shown { answer, refused: refused.collect() })
}

/// `outcome` with a warning for each. If no target is left it is a hold, so that nobody applies its
/// weights, and its reason says what they would have been.
pub fn heed(bundle: &Bundle, mut outcome: Outcome) -> Outcome {
    outcome.warnings.splice(..0, notes(bundle));
    let is_refused = |target: &Target| {
        bundle
            .refusals
            .iter()
            .any(|it| (it.target.kind, &it.target.name) == (target.kind, &target.name))
    };
    if !bundle.targets.iter().any(is_refused) {
        return outcome;
    }
    Outcome {
        decision: Decision::Hold,
        code: Code::TargetRefused,
        reason: format!(
            "Holding: {}. Otherwise: {}",
            bundle.refusals.iter().join("; "),
            outcome.reason
        ),
        weights: bundle.targets.iter().flat_map(Target::rows).collect(),
        predicted_cost_per_hour: None,
        ..outcome
    }
}

/// Takes back the refusals that rest on port settings, where `window` shows other ports called.
pub fn reconsider(bundle: &mut Bundle, window: &Window) {
    bundle.heed_ports(|host| {
        let Some(host) = window.names.find(host) else { return Vec::new() };
        let calls = window.records.iter().filter(|call| call.host == host && !call.is(Mark::Probe));
        calls.filter_map(Record::port).unique().collect()
    });
}
