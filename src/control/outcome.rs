//! A decision and the figures behind it. Status, events, tables and reports all show this.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::api::row::Row;
use crate::api::status::Headroom;
use crate::mesh::adoption::LeftAlone;

/// What to do with the weights.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize, strum::Display)]
pub enum Decision {
    /// Leave them.
    Hold,
    /// Move them.
    Shift,
    /// Go back to the last good ones.
    Revert,
}

/// Why, as one of a fixed set of words, fit for a condition's reason or a metric's label.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize, strum::Display)]
pub enum Code {
    /// The move lowers the cost and keeps the objectives.
    Cheaper,
    /// The move brings an objective back under its limit.
    ProtectingObjective,
    /// No split meets every objective; the weights make the worst miss as small as it can be.
    ObjectiveUnreachable,
    /// The move takes traffic from a site that errors or has lost its pods.
    UnhealthySite,
    /// The move puts a share inside its bounds, or gives a new site or caller its first weights.
    Conforming,
    /// The last move broke an objective or raised the error rate.
    MoveBackfired,
    /// No move gains more than the noise.
    Settled,
    /// Recent windows were not as predicted, so steps are short.
    LowConfidence,
    /// The window holds no requests.
    NoTelemetry,
    /// The window holds too few requests to fit.
    TooFewRequests,
    /// The telemetry stopped before the window's end, or was decided on already.
    StaleTelemetry,
    /// Part of the window could not be read.
    IncompleteWindow,
    /// The split changed during the window.
    MixedWindow,
    /// The observed split is not the written one.
    SplitMismatch,
    /// Pods that serve a target have no locality.
    UnknownLocality,
    /// No call in the window goes through a target.
    TargetNotSeen,
    /// No request in the window falls under an objective.
    ObjectiveNotSeen,
    /// The share bounds and the smallest weight cannot all hold.
    ConflictingBounds,
    /// The model is too large, has no finite answer, or contradicts its own window.
    ModelFailed,
    /// The policy is suspended.
    Suspended,
    /// The reflex takes traffic from a pool that has lost pods, or whose new ones may be cold.
    PodsLost,
    /// The reflex takes traffic from a pool that has begun to fail.
    PoolFailing,
    /// The reflex spreads a rise in one locality's calls.
    Surge,
    /// The reflex takes traffic from a pool that has fallen behind, for no cause that it can see.
    Backlog,
    /// No split fits, or the counters cannot be true, so the reflex goes by capacity.
    ByCapacity,
    /// The reflex goes back towards the step's weights.
    Returning,
    /// The reflex has moved some rows, and it is not yet safe to go back.
    Detoured,
    /// The reflex has nothing to do.
    Calm,
    /// The reflex has nothing to do, and no model to judge the load by.
    NoModel,
    /// The policy has no reflex.
    ReflexOff,
    /// No target of the policy may be written.
    TargetRefused,
    /// The telemetry would mislead the model: a filtered or misread log, or calls that cannot be linked.
    FlawedTelemetry,
}

/// One window's decision. Every number in it is finite.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Outcome {
    /// What to do.
    pub decision: Decision,
    /// Why, in a word.
    pub code: Code,
    /// Why, for whoever is on call.
    pub reason: String,
    /// Every row of every target, changed or not, in the order to write them.
    pub weights: Vec<Row>,
    /// Whether recent windows differed from their predictions.
    pub low_confidence: bool,
    /// The cost of the window's traffic.
    pub cost_per_hour: Option<f64>,
    /// Its cost under `weights`.
    pub predicted_cost_per_hour: Option<f64>,
    /// Its cost under an even split.
    pub even_split_cost_per_hour: Option<f64>,
    /// What the saving is counted from.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub savings: Option<Savings>,
    /// The Services and targets that this decision leaves as they are.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub left_alone: Vec<LeftAlone>,
    /// The rules to make, the largest saving first.
    #[serde(skip)]
    pub to_make: Vec<String>,
    /// How large a surge `weights` ride out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub headroom: Option<Headroom>,
    /// Each objective, in the policy's order; empty if nothing was fitted.
    pub objectives: Vec<ObjectiveReport>,
    /// The pods of each service and locality, under the window's weights.
    pub pools: Vec<PoolReport>,
    /// The calls between them.
    pub calls: Vec<CallReport>,
    /// What weakens the fit, each with its remedy.
    pub warnings: Vec<String>,
}

impl Outcome {
    /// Leaves `weights` as they are, with no model behind the decision.
    pub fn hold(code: Code, reason: String, weights: Vec<Row>) -> Self {
        Self {
            decision: Decision::Hold,
            code,
            reason,
            weights,
            low_confidence: false,
            cost_per_hour: None,
            predicted_cost_per_hour: None,
            even_split_cost_per_hour: None,
            savings: None,
            left_alone: Vec::new(),
            to_make: Vec::new(),
            headroom: None,
            objectives: Vec::new(),
            pools: Vec::new(),
            calls: Vec::new(),
            warnings: Vec::new(),
        }
    }
}

/// The window's traffic under the split from before fluidlb.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Savings {
    /// Empty if the prices name none.
    pub currency: String,
    pub original_cost_per_hour: f64,
    /// The cost of sending every access log to a fluidlb in one zone.
    pub telemetry_cost_per_hour: f64,
    /// Each objective's percentile, as last measured before the first write.
    pub original_seconds: BTreeMap<String, f64>,
}

/// An objective, as measured and as predicted.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ObjectiveReport {
    /// The objective's name.
    pub name: String,
    /// Its percentile.
    pub percentile: f64,
    /// Its limit.
    pub limit_seconds: f64,
    /// The percentile measured in the window.
    pub observed_seconds: f64,
    /// The mean measured in the window.
    pub observed_mean_seconds: f64,
    /// The percentile predicted under the new weights.
    pub predicted_seconds: f64,
    /// The mean predicted under the new weights.
    pub mean_seconds: f64,
    /// Where this objective binds: what one more millisecond of its limit would save an hour.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cost_per_millisecond_hour: Option<f64>,
}

/// The pods of one service in one locality.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct PoolReport {
    /// The service.
    pub service: String,
    /// The locality; empty if unknown.
    pub locality: String,
    /// How many pods.
    pub pods: u32,
    /// Cores, or workers, in each.
    pub cores: f64,
    /// Requests a second.
    pub requests_per_second: f64,
    /// The busy share of the cores; above 1 when overloaded.
    pub utilisation: f64,
}

/// The calls from one pool to another.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct CallReport {
    /// The caller's position in `pools`.
    pub from: usize,
    /// The callee's position in `pools`.
    pub to: usize,
    /// Calls a second.
    pub requests_per_second: f64,
}
