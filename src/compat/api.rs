//! `fluidlb::api`.

#![expect(clippy::duplicated_attributes, reason = "each printer column names its own type")]

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize};

use super::each;
pub use crate::api::cost_model::{ComputePrice, CostModel, CostModelSpec, TransferPrice};
pub use crate::api::interval::Interval;
use crate::api::policy::{self, default_window};
pub use crate::api::policy::{
    GradientSettings, LocalitySpec, Mode, ModelVariant, Objective, ShareBound, Strategy,
    TelemetrySpec,
};
pub use crate::api::row::Row;
use crate::api::selector::TargetSpec;
use crate::api::status;
pub use crate::api::status::{
    DecisionRecord, ObjectiveStatus, Overwrites, PoolAdvice, ReplicaAdvice, Summary, TargetStatus,
};
pub use crate::api::target::{TargetKind, TargetRef};
pub use crate::api::validate::Invalid;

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
#[serde(rename_all = "camelCase")]
#[schemars(with = "policy::BalancingPolicySpec")]
pub struct BalancingPolicySpec {
    #[serde(default)]
    pub mode: Mode,
    #[serde(default)]
    pub suspend: bool,
    #[serde(default)]
    pub cost_model: String,
    #[serde(default = "default_window")]
    pub window: Interval,
    #[serde(deserialize_with = "as_objects")]
    pub targets: Vec<TargetRef>,
    #[serde(default)]
    pub objectives: Vec<Objective>,
    #[serde(default)]
    pub step: StepSpec,
    #[serde(default)]
    pub model: ModelVariant,
    #[serde(default)]
    pub telemetry: TelemetrySpec,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub services: Vec<ServiceSpec>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub localities: Vec<LocalitySpec>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub shares: Vec<ShareBound>,
}

impl BalancingPolicySpec {
    /// Checks what the API server would check.
    pub fn validate(&self) -> Result<(), Invalid> {
        let behind = policy::BalancingPolicySpec::from(self.clone());
        let mut problems = behind.validate().map_or_else(|invalid| invalid.0, |()| Vec::new());
        // A front cannot leave the list out, and an empty one is refused.
        if self.objectives.is_empty() {
            problems.push("spec.objectives: must have 1 to 256 entries".into());
        }
        if problems.is_empty() { Ok(()) } else { Err(Invalid(problems)) }
    }
}

/// A Service that is listed by name stands as the DestinationRule of that name.
fn objects(targets: Vec<TargetSpec>) -> Vec<TargetRef> {
    let rule = |name| TargetRef { kind: TargetKind::DestinationRule, name };
    let named = targets.into_iter().filter(|target| target.selector.is_none());
    named.map(|target| target.object().unwrap_or_else(|| rule(target.name))).collect()
}

fn as_objects<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<TargetRef>, D::Error> {
    Vec::deserialize(from).map(objects)
}

impl From<BalancingPolicySpec> for policy::BalancingPolicySpec {
    fn from(from: BalancingPolicySpec) -> Self {
        let BalancingPolicySpec {
            mode,
            suspend,
            cost_model,
            window,
            targets,
            objectives,
            step,
            model,
            telemetry,
            services,
            localities,
            shares,
        } = from;
        Self {
            mode,
            suspend,
            restore: false,
            cost_model: Some(cost_model),
            cloud: None,
            window,
            targets: each(&targets),
            namespace_selector: None,
            min_saving_per_month: None,
            objectives,
            step: step.into(),
            // A program of that release cannot ask the reflex, so the step must not count on one.
            reflex: policy::ReflexSpec { enabled: Some(false) },
            model,
            telemetry,
            services: each(&services),
            localities,
            shares,
        }
    }
}

impl From<policy::BalancingPolicySpec> for BalancingPolicySpec {
    fn from(from: policy::BalancingPolicySpec) -> Self {
        let suspend = from.is_stopped();
        let policy::BalancingPolicySpec {
            mode,
            cost_model,
            window,
            targets,
            objectives,
            step,
            model,
            telemetry,
            services,
            localities,
            shares,
            ..
        } = from;
        Self {
            mode,
            suspend,
            cost_model: cost_model.unwrap_or_default(),
            window,
            targets: objects(targets),
            objectives,
            step: step.into(),
            model,
            telemetry,
            services: each(&services),
            localities,
            shares,
        }
    }
}

/// How the weights move.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[schemars(with = "policy::StepSpec")]
pub struct StepSpec {
    pub strategy: Strategy,
    pub max_change: f64,
    pub min_weight: u32,
    pub gradient: GradientSettings,
}

impl Default for StepSpec {
    fn default() -> Self {
        policy::StepSpec::default().into()
    }
}

impl From<StepSpec> for policy::StepSpec {
    fn from(from: StepSpec) -> Self {
        let StepSpec { strategy, max_change, min_weight, gradient } = from;
        Self { strategy, max_change, min_weight, gradient, ..Self::default() }
    }
}

impl From<policy::StepSpec> for StepSpec {
    fn from(from: policy::StepSpec) -> Self {
        let policy::StepSpec { strategy, max_change, min_weight, gradient, .. } = from;
        Self { strategy, max_change, min_weight, gradient }
    }
}

/// The capacity of one service's pods.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(with = "policy::ServiceSpec")]
pub struct ServiceSpec {
    pub name: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cores: Option<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub workers: Option<u32>,
}

impl From<ServiceSpec> for policy::ServiceSpec {
    fn from(from: ServiceSpec) -> Self {
        let ServiceSpec { name, cores, workers } = from;
        Self { name, cores, workers, work: None }
    }
}

impl From<policy::ServiceSpec> for ServiceSpec {
    fn from(from: policy::ServiceSpec) -> Self {
        let policy::ServiceSpec { name, cores, workers, .. } = from;
        Self { name, cores, workers }
    }
}

/// What the operator last saw and did.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(with = "status::BalancingPolicyStatus")]
pub struct BalancingPolicyStatus {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub summary: Option<Summary>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_decision: Option<DecisionRecord>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub weights: Vec<Row>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub objectives: Vec<ObjectiveStatus>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cost_per_hour: Option<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub predicted_cost_per_hour: Option<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub even_split_cost_per_hour: Option<f64>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub low_confidence: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replica_advice: Option<ReplicaAdvice>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub history: Vec<DecisionRecord>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub targets: Vec<TargetStatus>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub memory: Option<String>,
}
