//! `BalancingPolicy`: which weights to steer, and which latencies to keep.

#![expect(clippy::duplicated_attributes, reason = "each printer column names its own type")]

use std::time::Duration;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize, de};

use super::cloud::Cloud;
use super::interval::Interval;
use super::limits::*;
use super::selector::{LabelSelector, TargetSpec};
use super::status::BalancingPolicyStatus;
use super::target::TargetRef;

/// Keeps the weights of its targets at the cheapest split that meets its objectives.
#[derive(CustomResource, Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "fluidlb.dev", version = "v1alpha1", kind = "BalancingPolicy", namespaced)]
#[kube(status = "BalancingPolicyStatus", shortname = "bp", category = "fluidlb")]
#[kube(doc = "Keeps traffic weights at the cheapest split that meets latency objectives.")]
#[kube(
    printcolumn(name = "Mode", type_ = "string", json_path = ".spec.mode"),
    printcolumn(
        name = "Ready",
        type_ = "string",
        json_path = ".status.conditions[?(@.type=='Ready')].status"
    ),
    printcolumn(
        name = "Reason",
        type_ = "string",
        json_path = ".status.conditions[?(@.type=='Ready')].reason"
    ),
    printcolumn(name = "Latency", type_ = "string", json_path = ".status.summary.latency"),
    printcolumn(name = "Weights", type_ = "string", json_path = ".status.summary.weights"),
    printcolumn(name = "Cost/h", type_ = "string", json_path = ".status.summary.cost"),
    printcolumn(name = "Saving", type_ = "string", json_path = ".status.summary.saving"),
    printcolumn(name = "Saving/month", type_ = "string", json_path = ".status.savings.summary"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[schemars(transform = signed_integers)]
#[schemars(transform = rule(
    "!has(self.shares) || self.shares.all(s, !has(s.target) || self.targets.exists(t, t.name == s.target || has(t.selector)))",
    "each shares[].target must be the name of one of the targets",
))]
#[serde(rename_all = "camelCase")]
pub struct BalancingPolicySpec {
    /// `Recommend` writes each decision to status only; `Apply` also writes the weights.
    #[serde(default)]
    pub mode: Mode,
    /// Stops deciding and leaves the weights as they are.
    #[serde(default)]
    pub suspend: bool,
    /// Stops deciding and puts the original weights back. The policy stays.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub restore: bool,
    /// The CostModel that holds the prices: one of this namespace or, in a ClusterBalancingPolicy,
    /// `namespace/name`. If left out, the cloud's list prices for transfer apply.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = NAME_LENGTH))]
    pub cost_model: Option<String>,
    /// Whose list prices apply without a CostModel: aws, gcp or azure. If left out, the Nodes tell.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cloud: Option<Cloud>,
    /// How much telemetry each decision rests on, and so how often the weights may move.
    #[serde(default = "default_window")]
    #[schemars(transform = rule("duration(self) >= duration('1s')", "must be at least 1s"))]
    pub window: Interval,
    /// The Services, or the objects, whose weights are steered.
    #[schemars(length(min = 1, max = TARGETS), transform = keyed_by(&["kind", "name"]))]
    pub targets: Vec<TargetSpec>,
    /// Only a ClusterBalancingPolicy has this, and its definition adds the field.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(skip)]
    pub namespace_selector: Option<LabelSelector>,
    /// A Service without weights is left alone unless they could save this much a month; 0.1 if
    /// left out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0))]
    pub min_saving_per_month: Option<f64>,
    /// The latencies to keep. If left out, each entry point's p95 is held within 10% of what the
    /// original split would give.
    #[serde(default, skip_serializing_if = "Vec::is_empty", deserialize_with = "some_objectives")]
    #[schemars(length(min = 1, max = OBJECTIVES), transform = keyed_by(&["name"]))]
    pub objectives: Vec<Objective>,
    /// How the weights move.
    #[serde(default)]
    pub step: StepSpec,
    /// What moves the weights between windows.
    #[serde(default, skip_serializing_if = "ReflexSpec::is_unset")]
    pub reflex: ReflexSpec,
    /// Which model predicts latency: `LoadFollowing`, or `Thesis` for the one published.
    #[serde(default)]
    pub model: ModelVariant,
    /// What the telemetry cannot say about itself.
    #[serde(default)]
    pub telemetry: TelemetrySpec,
    /// The capacity of each service's pods.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = ENTRIES), transform = keyed_by(&["name"]))]
    pub services: Vec<ServiceSpec>,
    /// Localities of pods that this API server cannot place. They win over Pod and Node labels.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = LOCALITIES))]
    pub localities: Vec<LocalitySpec>,
    /// Bounds on the share of a locality or route destination, for a drain or a commitment.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = SHARES))]
    pub shares: Vec<ShareBound>,
}

impl BalancingPolicySpec {
    /// The targets that are objects, and not Services.
    pub fn objects(&self) -> impl Iterator<Item = TargetRef> {
        self.targets.iter().filter_map(TargetSpec::object)
    }

    /// Whether a person has told it to decide nothing.
    pub fn is_stopped(&self) -> bool {
        self.suspend || self.restore
    }

    /// What a Service must be able to save a month to be given weights.
    pub fn least_saving(&self) -> f64 {
        self.min_saving_per_month.unwrap_or(0.1)
    }

    /// Whether the reflex is on. The paper's step has none, unless it is asked for.
    pub fn has_reflex(&self) -> bool {
        self.reflex.enabled.unwrap_or(self.step.strategy != Strategy::Gradient)
    }
}

/// An empty list is more likely a template's slip than a wish for the default.
fn some_objectives<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<Objective>, D::Error> {
    let objectives = Some(Vec::deserialize(from)?).filter(|list| !list.is_empty());
    objectives.ok_or_else(|| de::Error::custom("is empty; list one, or leave the field out"))
}

pub(crate) fn default_window() -> Interval {
    Interval(Duration::from_secs(300))
}

/// Whether decisions are carried out.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Mode {
    /// Decisions go to status only.
    #[default]
    Recommend,
    /// Decisions are written to the targets.
    Apply,
}

/// A limit on a percentile of one service's response time.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Objective {
    /// What status, events and metrics call this objective.
    #[schemars(length(min = 1, max = NAME_LENGTH))]
    pub name: String,
    /// The service whose response time is limited.
    #[schemars(length(min = 1, max = NAME_LENGTH))]
    pub service: String,
    /// Only requests for this path. `*` matches any text.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = PATTERN_LENGTH))]
    pub path: Option<String>,
    /// Only requests whose span has this name. `*` matches any text.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = PATTERN_LENGTH))]
    pub operation: Option<String>,
    /// The percentile, above 0 and below 100.
    #[schemars(transform = rule("self > 0.0 && self < 100.0", PERCENTILE))]
    pub percentile: f64,
    /// The limit, such as `600ms`.
    #[schemars(transform = lasting())]
    pub latency: Interval,
    /// Under `Gradient`, replaces `step.gradient.penaltyWeight` for this objective.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(transform = positive())]
    pub penalty_weight: Option<f64>,
    /// Under `Gradient`, replaces `step.gradient.steepness` for this objective.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(transform = positive())]
    pub steepness: Option<f64>,
}

/// How the weights move.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct StepSpec {
    /// `TrustRegion` takes the best move inside the step limit; `Gradient` takes one gradient step.
    pub strategy: Strategy,
    /// The longest move in one window: the 2-norm of the change in shares.
    #[schemars(transform = rule("self > 0.0 && self <= 10.0", MAX_CHANGE))]
    pub max_change: f64,
    /// `Policy`: all rows share `maxChange`. `Row`: each row has its own, and goes further as long
    /// as no pool gets much busier than its service has been seen to be.
    pub limit_per: LimitPer,
    /// The least sudden surge in one zone, as a multiple of its load, that the weights must ride out
    /// until the reflex lands. No more is asked than a split by capacity gives.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = rule("self >= 1.0 && self <= 100.0", HEADROOM))]
    pub min_headroom: Option<f64>,
    /// The smallest weight, in percent, so that every place stays a fallback and stays observed.
    #[schemars(range(min = 1, max = 50))]
    pub min_weight: u32,
    /// The constants of the `Gradient` strategy.
    pub gradient: GradientSettings,
}

impl Default for StepSpec {
    fn default() -> Self {
        Self {
            strategy: Strategy::default(),
            max_change: 0.15,
            limit_per: LimitPer::default(),
            min_headroom: None,
            min_weight: 1,
            gradient: GradientSettings::default(),
        }
    }
}

/// What `maxChange` limits.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum LimitPer {
    /// The change in all rows together.
    #[default]
    Policy,
    /// The change in each row, beyond what the evidence makes safe.
    Row,
}

/// What moves the weights between windows, when pods are lost or fail, or the load surges.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ReflexSpec {
    /// Whether it does. If left out: yes, except under `step.strategy: Gradient`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub enabled: Option<bool>,
}

impl ReflexSpec {
    fn is_unset(&self) -> bool {
        self.enabled.is_none()
    }
}

/// How each window's move is chosen.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Strategy {
    /// The best move inside the step limit. Needs no tuning.
    #[default]
    TrustRegion,
    /// The single gradient step of Heimerson, Ruuskanen and Eker.
    Gradient,
}

/// The constants of the `Gradient` strategy.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct GradientSettings {
    /// What the gradient is multiplied by.
    #[schemars(transform = positive())]
    pub scale: f64,
    /// The penalty at an objective's limit, in the currency per hour.
    #[schemars(transform = positive())]
    pub penalty_weight: f64,
    /// How fast the penalty grows past the limit, per second.
    #[schemars(transform = positive())]
    pub steepness: f64,
    /// With `model: Thesis`, prices the state this long after the move, not the stationary one.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = lasting())]
    pub horizon: Option<Interval>,
}

impl Default for GradientSettings {
    fn default() -> Self {
        Self { scale: 0.5, penalty_weight: 5.0, steepness: 10.0, horizon: None }
    }
}

/// Which model predicts latency.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum ModelVariant {
    /// Smoothing that follows load, with a tail that allows for the varying processor share.
    #[default]
    LoadFollowing,
    /// Ruuskanen's model as published: constant smoothing and the mean share. For comparison.
    Thesis,
}

/// What the telemetry cannot say about itself.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct TelemetrySpec {
    /// The percentage of requests that are traced. Access logs are never sampled.
    #[schemars(transform = rule("self > 0.0 && self <= 100.0", SAMPLING))]
    pub sampling_percent: f64,
}

impl Default for TelemetrySpec {
    fn default() -> Self {
        Self { sampling_percent: 100.0 }
    }
}

/// The capacity of one service's pods.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ServiceSpec {
    /// The service. `backend` also matches Istio's `backend.<namespace>`.
    #[schemars(length(min = 1, max = NAME_LENGTH))]
    pub name: String,
    /// Cores in each pod. If left out: the pod's CPU limit, or else an estimate from the telemetry.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(transform = positive())]
    pub cores: Option<f64>,
    /// Declares each pod a first-come pool of this many workers, as Gunicorn and PHP-FPM are.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = WORKERS))]
    pub workers: Option<u32>,
    /// The CPU time of an average request, such as `3ms`. The rest of its own time is waiting. If
    /// left out, it is estimated.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(transform = lasting())]
    pub work: Option<Interval>,
}

/// The pods of one locality.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct LocalitySpec {
    /// The locality: `region/zone`.
    #[schemars(transform = locality())]
    pub name: String,
    /// Pod names. `*` matches any text.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = ENTRIES), inner(length(min = 1, max = NAME_LENGTH)))]
    pub pods: Vec<String>,
    /// Address ranges, such as `10.8.0.0/16`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(schema_with = "cidrs")]
    pub cidrs: Vec<ipnet::IpNet>,
}

/// Bounds on one destination's share. Equal bounds pin it; `max: 0` drains it.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(transform = rule("has(self.min) || has(self.max)", NO_BOUND))]
#[schemars(transform = rule("!has(self.min) || !has(self.max) || self.min <= self.max", MIN_OVER_MAX))]
pub struct ShareBound {
    /// The target's name; every target if left out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = NAME_LENGTH))]
    pub target: Option<String>,
    /// The callers' locality, or the route's name; every row if left out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = NAME_LENGTH))]
    pub from: Option<String>,
    /// The locality, or the route's destination, whose share is bounded.
    #[schemars(length(min = 1, max = NAME_LENGTH))]
    pub to: String,
    /// The smallest share, in percent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(max = 100))]
    pub min: Option<u32>,
    /// The largest share, in percent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(max = 100))]
    pub max: Option<u32>,
}
