//! The custom resources of `fluidlb.dev/v1alpha1`: their defaults, validation and status.

mod cost_model;
mod interval;
mod limits;
mod policy;
mod status;
#[cfg(test)]
mod tests;
mod validate;

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::CustomResourceExt;

pub use cost_model::{ComputePrice, CostModel, CostModelSpec, TransferPrice};
pub use interval::Interval;
pub use policy::{
    BalancingPolicy, BalancingPolicySpec, GradientSettings, LocalitySpec, Mode, ModelVariant,
    Objective, ServiceSpec, ShareBound, StepSpec, Strategy, TargetKind, TargetRef, TelemetrySpec,
};
pub use status::{
    BalancingPolicyStatus, DecisionRecord, ObjectiveStatus, Overwrites, PoolAdvice, ReplicaAdvice,
    Row, Summary, TargetStatus,
};
pub use validate::Invalid;

/// The API group of both resources.
pub const GROUP: &str = "fluidlb.dev";

/// The one version of both resources.
pub const API_VERSION: &str = "fluidlb.dev/v1alpha1";

/// The definitions of both resources.
pub fn definitions() -> [CustomResourceDefinition; 2] {
    [BalancingPolicy::crd(), CostModel::crd()]
}
