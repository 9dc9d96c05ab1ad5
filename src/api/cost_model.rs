//! `CostModel`: what each place charges.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// What it costs to serve a request in each locality, and to move bytes between them.
#[derive(CustomResource, Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "fluidlb.dev", version = "v1alpha1", kind = "CostModel", namespaced)]
#[serde(rename_all = "camelCase")]
pub struct CostModelSpec {
    /// A label for the prices, such as USD. Nothing is converted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub currency: Option<String>,
    /// Prices of work. The first entry that matches a pod applies; a pod that none matches is free.
    #[serde(default)]
    pub compute: Vec<ComputePrice>,
    /// Prices of traffic. The first entry that matches a call applies.
    #[serde(default)]
    pub transfer: Vec<TransferPrice>,
}

/// The prices of work in some localities. They add up.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ComputePrice {
    /// The localities priced: `eu/a`, `eu/*` or `*`.
    pub locality: String,
    /// The service priced; every service if left out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub service: Option<String>,
    /// The price of one request being worked on for an hour. Waiting for a call is not work.
    #[serde(default)]
    pub per_in_flight_hour: f64,
    /// The price of one core kept busy for an hour.
    #[serde(default)]
    pub per_core_hour: f64,
    /// The price of a million requests.
    #[serde(default)]
    pub per_million_requests: f64,
    /// The price of one pod for an hour. Weights cannot change it; replica advice uses it.
    #[serde(default)]
    pub per_replica_hour: f64,
}

/// The price of the bytes of calls from some localities to others.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct TransferPrice {
    /// The callers' localities.
    pub from: String,
    /// The localities called. Calls inside one locality are free unless both ends name it exactly.
    pub to: String,
    /// The price of 10^9 bytes, requests and responses together.
    #[serde(rename = "perGB")]
    pub per_gb: f64,
}
