//! `fluidlb::control`.

use serde::{Deserialize, Serialize};

use super::api::{BalancingPolicySpec, CostModelSpec, Row};
use super::each;
use super::mesh::{Bundle, Pod, Target};
use crate::control::hold::HoldReason;
pub use crate::control::memory::{Memory, MemoryError};
pub use crate::control::outcome::{CallReport, Decision, ObjectiveReport, PoolReport};
use crate::control::whatif::predict::{self as whatif, PoolPrediction};
pub use crate::control::whatif::predict::{OtherReplicas, OtherWeights, Question};
use crate::control::whatif::probe;
use crate::control::{outcome, snapshot};
use crate::fit::FitError;
use crate::model::thesis;
use crate::telemetry::Window;

/// Decides one window, and returns what to remember for the next.
pub fn decide(snapshot: &Snapshot, memory: &Memory) -> (Outcome, Memory) {
    let (outcome, memory) =
        snapshot.behind(|snapshot| crate::control::decide::decide(snapshot, memory));
    (outcome.into(), memory)
}

/// Answers `question` from the snapshot's window.
pub fn predict(snapshot: &Snapshot, question: &Question) -> Result<Prediction, Unsure> {
    let memory = &mut Memory::default();
    Ok(snapshot.behind(|snapshot| whatif::predict(snapshot, question, memory))?.into())
}

/// Fits the snapshot's window, and hands `time` a function that takes every gradient. Returns what
/// `time` does, and the number of weights.
pub fn with_gradient<T>(
    snapshot: &Snapshot,
    time: impl FnOnce(&dyn Fn()) -> T,
) -> Result<(T, usize), Unsure> {
    Ok(snapshot.behind(|snapshot| probe::with_gradient(snapshot, time))?)
}

/// For benchmarks. Hands `time` each part of a step, with its name. Returns the cost an hour at which
/// one search settles, and that after many more.
#[doc(hidden)]
pub fn with_parts(snapshot: &Snapshot, time: impl Fn(&str, &dyn Fn())) -> Result<[f64; 2], Unsure> {
    Ok(snapshot.behind(|snapshot| probe::with_parts(snapshot, time))?)
}

/// Everything that is known when a window closes.
#[derive(Debug, Clone, Copy)]
pub struct Snapshot<'a> {
    pub namespace: &'a str,
    pub policy: &'a BalancingPolicySpec,
    pub prices: &'a CostModelSpec,
    pub targets: &'a [Target],
    pub pods: &'a [Pod],
    pub window: &'a Window,
}

impl<'a> Snapshot<'a> {
    /// The snapshot of manifests and telemetry that were read from files.
    pub fn of(bundle: &'a Bundle, window: &'a Window) -> Self {
        let Bundle { namespace, policy, prices, targets, pods, .. } = bundle;
        Self { namespace, policy, prices, targets, pods, window }
    }

    pub(super) fn behind<T>(&self, work: impl FnOnce(&snapshot::Snapshot) -> T) -> T {
        work(&snapshot::Snapshot {
            namespace: self.namespace,
            policy: &self.policy.clone().into(),
            prices: self.prices,
            targets: &each(self.targets),
            pods: &each(self.pods),
            adoption: &crate::mesh::adoption::LISTED,
            registry: &crate::mesh::registry::UNKNOWN,
            window: self.window,
            reflex_seconds: snapshot::OFFLINE_REFLEX_SECONDS,
        })
    }
}

/// Why, as one of a fixed set of words, fit for a condition's reason or a metric's label.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Code {
    Cheaper,
    ProtectingObjective,
    ObjectiveUnreachable,
    UnhealthySite,
    Conforming,
    MoveBackfired,
    Settled,
    LowConfidence,
    NoTelemetry,
    TooFewRequests,
    StaleTelemetry,
    IncompleteWindow,
    MixedWindow,
    SplitMismatch,
    UnknownLocality,
    TargetNotSeen,
    ObjectiveNotSeen,
    ConflictingBounds,
    ModelFailed,
    Suspended,
}

impl From<outcome::Code> for Code {
    fn from(from: outcome::Code) -> Self {
        use outcome::Code::*;
        match from {
            Cheaper => Self::Cheaper,
            ProtectingObjective => Self::ProtectingObjective,
            ObjectiveUnreachable => Self::ObjectiveUnreachable,
            UnhealthySite => Self::UnhealthySite,
            Conforming => Self::Conforming,
            MoveBackfired => Self::MoveBackfired,
            Settled => Self::Settled,
            LowConfidence => Self::LowConfidence,
            NoTelemetry => Self::NoTelemetry,
            TooFewRequests => Self::TooFewRequests,
            StaleTelemetry => Self::StaleTelemetry,
            IncompleteWindow | FlawedTelemetry => Self::IncompleteWindow,
            MixedWindow => Self::MixedWindow,
            SplitMismatch => Self::SplitMismatch,
            UnknownLocality => Self::UnknownLocality,
            TargetNotSeen => Self::TargetNotSeen,
            ObjectiveNotSeen => Self::ObjectiveNotSeen,
            ConflictingBounds => Self::ConflictingBounds,
            ModelFailed => Self::ModelFailed,
            Suspended => Self::Suspended,
            PodsLost | PoolFailing => Self::UnhealthySite,
            Surge | Backlog => Self::ProtectingObjective,
            ByCapacity => Self::ObjectiveUnreachable,
            Returning => Self::Cheaper,
            Calm | Detoured | NoModel | ReflexOff | TargetRefused => Self::Settled,
        }
    }
}

/// One window's decision. Every number in it is finite.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Outcome {
    pub decision: Decision,
    pub code: Code,
    pub reason: String,
    pub weights: Vec<Row>,
    pub low_confidence: bool,
    pub cost_per_hour: Option<f64>,
    pub predicted_cost_per_hour: Option<f64>,
    pub even_split_cost_per_hour: Option<f64>,
    pub objectives: Vec<ObjectiveReport>,
    pub pools: Vec<PoolReport>,
    pub calls: Vec<CallReport>,
    pub warnings: Vec<String>,
}

impl Outcome {
    /// Leaves `weights` as they are, with no model behind the decision.
    pub fn hold(code: Code, reason: String, weights: Vec<Row>) -> Self {
        Self { code, ..outcome::Outcome::hold(outcome::Code::Settled, reason, weights).into() }
    }
}

impl From<outcome::Outcome> for Outcome {
    fn from(from: outcome::Outcome) -> Self {
        Self {
            decision: from.decision,
            code: from.code.into(),
            reason: from.reason,
            weights: from.weights,
            low_confidence: from.low_confidence,
            cost_per_hour: from.cost_per_hour,
            predicted_cost_per_hour: from.predicted_cost_per_hour,
            even_split_cost_per_hour: from.even_split_cost_per_hour,
            objectives: from.objectives,
            pools: from.pools,
            calls: from.calls,
            warnings: from.warnings,
        }
    }
}

/// The answer to a [`Question`].
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Prediction {
    pub cost_per_hour: f64,
    pub observed_cost_per_hour: f64,
    pub replica_cost_per_hour: f64,
    pub objectives: Vec<ObjectiveReport>,
    pub pools: Vec<PoolPrediction>,
    pub bottleneck: Option<PoolReport>,
    pub warnings: Vec<String>,
}

impl From<whatif::Prediction> for Prediction {
    fn from(from: whatif::Prediction) -> Self {
        Self {
            cost_per_hour: from.cost_per_hour,
            observed_cost_per_hour: from.observed_cost_per_hour,
            replica_cost_per_hour: from.replica_cost_per_hour,
            objectives: from.objectives.into_iter().map(|objective| objective.report).collect(),
            pools: from.pools,
            bottleneck: from.bottleneck,
            warnings: from.warnings,
        }
    }
}

/// A reason to hold still, as a word and as a clause.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{reason}")]
pub struct Unsure {
    pub code: Code,
    reason: String,
}

impl From<HoldReason> for Unsure {
    fn from(from: HoldReason) -> Self {
        Self { code: from.code.into(), reason: from.to_string() }
    }
}

impl From<FitError> for Unsure {
    fn from(error: FitError) -> Self {
        HoldReason::from(error).into()
    }
}

impl From<thesis::Error> for Unsure {
    fn from(error: thesis::Error) -> Self {
        HoldReason::from(error).into()
    }
}
