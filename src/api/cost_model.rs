//! `CostModel`: what each place charges.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::limits::*;

/// What it costs to serve a request in each locality, and to move bytes between them.
#[derive(CustomResource, Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "fluidlb.dev", version = "v1alpha1", kind = "CostModel", namespaced)]
#[kube(category = "fluidlb", doc = "The prices that a BalancingPolicy lowers the sum of.")]
#[kube(
    printcolumn(name = "Currency", type_ = "string", json_path = ".spec.currency"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[serde(rename_all = "camelCase")]
pub struct CostModelSpec {
    /// A label for the prices, such as USD. Nothing is converted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = CURRENCY_LENGTH))]
    pub currency: Option<String>,
    /// Prices of work. The first entry that matches a pod applies; a pod that none matches is free.
    #[serde(default)]
    #[schemars(length(max = ENTRIES))]
    pub compute: Vec<ComputePrice>,
    /// Prices of traffic. The first entry that matches a call applies.
    #[serde(default)]
    #[schemars(length(max = ENTRIES))]
    pub transfer: Vec<TransferPrice>,
}

/// The prices of work in some localities. They add up.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ComputePrice {
    /// The localities priced: `eu/a`, `eu/*` or `*`.
    #[schemars(transform = localities())]
    pub locality: String,
    /// The service priced; every service if left out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = NAME_LENGTH))]
    pub service: Option<String>,
    /// The price of one request being worked on for an hour. Waiting for a call is not work.
    #[serde(default)]
    #[schemars(range(min = 0))]
    pub per_in_flight_hour: f64,
    /// The price of one core kept busy for an hour.
    #[serde(default)]
    #[schemars(range(min = 0))]
    pub per_core_hour: f64,
    /// The price of a million requests.
    #[serde(default)]
    #[schemars(range(min = 0))]
    pub per_million_requests: f64,
    /// The price of one pod for an hour. Weights cannot change it; replica advice uses it.
    #[serde(default)]
    #[schemars(range(min = 0))]
    pub per_replica_hour: f64,
}

/// The price of the bytes of calls from some localities to others.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct TransferPrice {
    /// The callers' localities.
    #[schemars(transform = localities())]
    pub from: String,
    /// The localities called. Calls inside one locality are free unless both ends name it exactly.
    #[schemars(transform = localities())]
    pub to: String,
    /// The price of 10^9 bytes, requests and responses together.
    #[serde(rename = "perGB")]
    #[schemars(range(min = 0))]
    pub per_gb: f64,
}
