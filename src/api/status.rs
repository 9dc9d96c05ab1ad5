//! What the operator reports about a policy, and what it must remember about it.

use std::collections::BTreeMap;
use std::fmt;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::limits::{keyed_by, signed_integers};
use super::row::Row;
use super::target::TargetKind;

/// What the operator last saw and did.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(transform = signed_integers)]
pub struct BalancingPolicyStatus {
    /// The `metadata.generation` that the conditions describe.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// `Ready`, `TargetsWritable` and `ObjectivesMet`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(transform = keyed_by(&["type"]))]
    pub conditions: Vec<Condition>,
    /// The columns of `kubectl get`, for people.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub summary: Option<Summary>,
    /// The decision on the latest window.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_decision: Option<DecisionRecord>,
    /// The first 300 splits, as last decided. In `Recommend` mode these are the recommendation.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub weights: Vec<Row>,
    /// Each objective in the latest window.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub objectives: Vec<ObjectiveStatus>,
    /// The cost of the latest window's traffic.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cost_per_hour: Option<f64>,
    /// Its cost under `weights`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub predicted_cost_per_hour: Option<f64>,
    /// Its cost under an even split.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub even_split_cost_per_hour: Option<f64>,
    /// What is saved, against the split from before fluidlb.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub savings: Option<Savings>,
    /// The Services that are left alone, by reason.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub left_alone: Vec<LeftAloneStatus>,
    /// The risk that the saving buys: how large a surge the weights ride out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub headroom: Option<Headroom>,
    /// The reflex's last move.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reflex: Option<ReflexRecord>,
    /// Whether recent windows differed from their predictions, which shortens the steps.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub low_confidence: bool,
    /// What weakens the fit, each with its remedy.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    /// The cheapest pod counts, when a price has `perReplicaHour`. They are never written.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replica_advice: Option<ReplicaAdvice>,
    /// Earlier decisions, newest first. Of a run of equal holds, the last is kept.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub history: Vec<DecisionRecord>,
    /// The targets that the operator has written, with what it needs to restore them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub targets: Vec<TargetStatus>,
    /// The controller's memory: versioned JSON, gzipped, in base64.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub memory: Option<String>,
}

/// What is saved, against the split from before fluidlb. A month has 730 hours.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Savings {
    /// The column of `kubectl get`, for people.
    pub summary: String,
    /// The currency of these amounts.
    pub currency: String,
    /// What the latest window's traffic would cost a month under the original split.
    pub original_per_month: f64,
    /// How much less it costs under the weights in force.
    pub per_month: f64,
    /// How much less it would cost under the weights last decided.
    pub predicted_per_month: f64,
    /// What it would cost a month to send all of its access logs to a fluidlb in one zone.
    pub telemetry_per_month: f64,
    /// What has been saved so far, before the cost of telemetry.
    pub total: f64,
    /// The end of the last window that is counted in the total.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub counted_until: Option<Time>,
    /// Each objective's percentile, as last measured before the first write.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub original_seconds: BTreeMap<String, f64>,
}

/// The Services that are left alone for one reason.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct LeftAloneStatus {
    /// Why, in a word.
    pub reason: String,
    /// Why the first of them is, in a sentence.
    pub message: String,
    /// How many there are.
    pub count: u32,
    /// The first twenty.
    pub services: Vec<String>,
}

/// A move between two windows.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ReflexRecord {
    /// When it was written.
    pub time: Time,
    /// Why, in a word.
    pub code: String,
    /// Why, and what moved.
    pub reason: String,
}

/// The largest sudden surge in one zone that the weights ride out until the reflex lands.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Headroom {
    /// That surge, as a multiple of the zone's load. Below 1, the present load is already too much.
    pub surge: f64,
    /// The same under the original split.
    pub original_surge: f64,
    /// The zone with the least room.
    pub locality: String,
    /// The pool that would fall behind first.
    pub bottleneck: String,
    /// How long the reflex is taken to need.
    pub seconds: f64,
}

impl fmt::Display for Headroom {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { surge, original_surge, locality, bottleneck, seconds } = self;
        let zone = if locality == "*" { String::new() } else { format!(" in {locality}") };
        write!(
            f,
            "Headroom: these weights ride out {surge:.1} times the load{zone} for {seconds:.0} s, before {bottleneck} falls \
             behind. The original split rides out {original_surge:.1} times."
        )
    }
}

/// The columns of `kubectl get`.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Summary {
    /// The observed percentile and the limit of the objective nearest its limit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub latency: Option<String>,
    /// The first split.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub weights: Option<String>,
    /// The cost of an hour.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cost: Option<String>,
    /// How far that is below the cost of the original split.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub saving: Option<String>,
}

/// One window's decision.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct DecisionRecord {
    /// When the window ended.
    pub window_end: Time,
    /// How many spans and log lines the window held, after any thinning.
    pub records: i64,
    /// `Hold`, `Shift` or `Revert`.
    pub decision: String,
    /// Why, in a word.
    pub code: String,
    /// Why, in a sentence.
    pub reason: String,
    /// Whether new weights were written to the targets.
    pub applied: bool,
}

/// An objective, as measured and as predicted.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ObjectiveStatus {
    /// The objective's name.
    pub name: String,
    /// Its percentile.
    pub percentile: f64,
    /// Its limit.
    pub limit_seconds: f64,
    /// The percentile measured in the window.
    pub observed_seconds: f64,
    /// The percentile predicted under `weights`.
    pub predicted_seconds: f64,
    /// Where this objective binds: what one more millisecond of its limit would save an hour.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cost_per_millisecond_hour: Option<f64>,
}

/// The cheapest pod counts that meet the objectives.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ReplicaAdvice {
    /// The advice in words.
    pub summary: String,
    /// The advice for each service and locality.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub pools: Vec<PoolAdvice>,
}

/// The pods of one service in one locality.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct PoolAdvice {
    /// The service.
    pub service: String,
    /// The locality.
    pub locality: String,
    /// How many pods there are.
    pub current: u32,
    /// How many are advised.
    pub advised: u32,
}

/// A target that the operator has written, or is about to.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct TargetStatus {
    /// The target's kind.
    pub kind: TargetKind,
    /// The target's name.
    pub name: String,
    /// The object's UID, which tells it from a later one of the same name.
    pub uid: String,
    /// Its weights from before the first write, as versioned JSON. Deleting the policy restores them.
    pub original: String,
    /// A digest of the weights last written, by which an overwrite is noticed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub written: Option<String>,
    /// Recent overwrites of the weights by someone else.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub overwrites: Option<Overwrites>,
}

/// Recent overwrites of a target's weights.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Overwrites {
    /// How many.
    pub count: u32,
    /// The field manager behind the last.
    pub manager: String,
    /// When the last was noticed.
    pub last_time: Time,
}
