//! The custom resources of `fluidlb.dev/v1alpha1`: their defaults, validation and status.

pub(crate) mod cloud;
pub(crate) mod cluster_policy;
pub(crate) mod cost_model;
pub(crate) mod interval;
mod limits;
pub(crate) mod policy;
pub(crate) mod row;
pub(crate) mod selector;
pub(crate) mod status;
pub(crate) mod target;
#[cfg(test)]
mod tests;
pub(crate) mod validate;

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::CustomResourceExt;

pub use crate::compat::api::*;

/// The API group of the resources.
pub const GROUP: &str = "fluidlb.dev";

/// The one version of the resources.
pub const API_VERSION: &str = "fluidlb.dev/v1alpha1";

/// The definitions of all resources.
pub(crate) fn all_definitions() -> Vec<CustomResourceDefinition> {
    definitions().into_iter().chain([cluster_policy::definition()]).collect()
}

/// The definitions of the two namespaced resources.
pub fn definitions() -> [CustomResourceDefinition; 2] {
    [policy::BalancingPolicy::crd(), cost_model::CostModel::crd()]
}
