//! What a mesh's traffic costs, and what the settled weights would save. A month has 730 hours.

use serde::Serialize;

use crate::api::row::Row;
use crate::api::status::Headroom;
use crate::mesh::adoption::LeftAlone;

#[derive(Debug, Clone, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Assessment {
    /// Empty if the prices name none.
    pub currency: String,
    pub per_month: PerMonth,
    /// The Services that would be steered, the largest saving first.
    pub services: Vec<ServiceSaving>,
    pub objectives: Vec<Latency>,
    /// The traffic from each zone to each.
    pub zones: Vec<Flow>,
    /// The traffic from each service to each that it calls.
    pub calls: Vec<Flow>,
    pub headroom: Option<Headroom>,
    /// The utilisation of the busiest pool.
    pub busiest: Compared,
    pub left_alone: Vec<LeftAlone>,
    /// The share of the calls' bytes that have an end without a locality.
    pub unplaced_share: f64,
    /// The plain TCP connections in the telemetry, which are neither priced nor steered.
    pub tcp_connections: u64,
    /// How much time the telemetry covers.
    pub seconds: f64,
    pub requests_per_second: f64,
    /// The settled weights.
    pub weights: Vec<Row>,
    pub assumptions: Vec<String>,
    pub warnings: Vec<String>,
}

#[derive(Debug, Clone, Copy, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct PerMonth {
    pub now: f64,
    /// The cost under the settled weights.
    pub attainable: f64,
    /// The difference, before the cost of telemetry.
    pub saving: f64,
    /// The cost of sending every access log to a fluidlb in one zone.
    pub telemetry: f64,
    /// The cost under Istio's own locality failover.
    pub locality_failover: f64,
}

/// One figure as it is, under the settled weights, and under Istio's locality failover.
#[derive(Debug, Clone, Copy, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Compared {
    pub now: f64,
    pub settled: f64,
    pub locality_failover: f64,
}

#[derive(Debug, Clone, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ServiceSaving {
    pub name: String,
    pub namespace: String,
    pub requests_per_second: f64,
    /// The cost of the calls to it, now.
    pub cost_per_month: f64,
    pub saving_per_month: f64,
}

#[derive(Debug, Clone, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Latency {
    pub name: String,
    pub percentile: f64,
    pub limit_seconds: f64,
    pub observed_seconds: f64,
    /// Under the settled weights.
    pub predicted_seconds: f64,
    pub locality_failover_seconds: f64,
}

/// Calls between two zones, or two services. Their bytes count in both directions.
#[derive(Debug, Clone, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Flow {
    pub from: String,
    pub to: String,
    #[serde(rename = "gbPerMonth")]
    pub gigabytes: Compared,
    pub cost_per_month: Compared,
}

impl Assessment {
    /// Whether the saving is more than the telemetry may cost.
    pub fn pays(&self) -> bool {
        self.per_month.saving > self.per_month.telemetry
    }
}

impl Compared {
    pub(super) fn of([now, settled, locality_failover]: [f64; 3]) -> Self {
        Self { now, settled, locality_failover }
    }
}
