//! The true bill and the true percentiles.

use serde::Serialize;

use super::wiring::{covers, unqualified};
use crate::api::cost_model::{ComputePrice, CostModelSpec};
use crate::api::policy::Objective;
use crate::sim::{EndpointTruth, Truth};

const HOUR_SECONDS: f64 = 3600.0;

/// What a stretch of simulated time really cost, and how slow it really was.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Measured {
    /// The cost of the traffic.
    pub cost_per_hour: f64,
    /// The cost of having the pods, which weights cannot change.
    #[serde(skip)]
    pub replica_cost_per_hour: f64,
    /// Each objective's percentile of successful requests; none if there were none.
    pub percentile_seconds: Vec<Option<f64>>,
    /// The share of the requests to the objectives' services that failed.
    pub error_share: f64,
    /// Whether some objective was over its limit, or had no successful request.
    pub missed: bool,
}

/// Prices, and the objectives to hold a truth against.
#[derive(Debug, Clone, Copy)]
pub(super) struct Judge<'a> {
    pub namespace: &'a str,
    pub prices: &'a CostModelSpec,
    pub objectives: &'a [Objective],
}

impl Judge<'_> {
    pub fn measure(&self, truth: &Truth) -> Measured {
        let percentile = |objective: &Objective| {
            let service = unqualified(&objective.service, self.namespace);
            truth.latency(service, objective.path.as_deref()).percentile(objective.percentile)
        };
        let percentile_seconds: Vec<_> = self.objectives.iter().map(percentile).collect();
        let missed = self.objectives.iter().zip(&percentile_seconds).any(|(objective, seconds)| {
            seconds.is_none_or(|seconds| seconds > objective.latency.seconds())
        });
        let (cost_per_hour, replica_cost_per_hour) = self.bill(truth);
        let error_share = self.error_share(truth);
        Measured { cost_per_hour, replica_cost_per_hour, percentile_seconds, error_share, missed }
    }

    /// The price of one request that needs `demand` seconds of a core and does not queue.
    pub fn request_price(&self, service: &str, locality: &str, demand: f64) -> f64 {
        self.compute_price(service, locality).map_or(0.0, |price| {
            demand / HOUR_SECONDS * (price.per_in_flight_hour + price.per_core_hour)
                + price.per_million_requests / 1e6
        })
    }

    pub fn byte_price(&self, from: &str, to: &str) -> f64 {
        let names = |pattern: &str| pattern.strip_suffix("/*").unwrap_or(pattern) == from;
        let price = self.prices.transfer.iter().find(|price| match from == to {
            true => names(&price.from) && names(&price.to),
            false => covers(&price.from, from) && covers(&price.to, to),
        });
        price.map_or(0.0, |price| price.per_gb / 1e9)
    }

    fn compute_price(&self, service: &str, locality: &str) -> Option<&ComputePrice> {
        self.prices.compute.iter().find(|price| {
            covers(&price.locality, locality)
                && price
                    .service
                    .as_ref()
                    .is_none_or(|name| unqualified(name, self.namespace) == service)
        })
    }

    /// The costs an hour of the traffic and of the pods.
    fn bill(&self, truth: &Truth) -> (f64, f64) {
        let hourly = |count: u64| count as f64 * HOUR_SECONDS / truth.seconds;
        let (mut traffic, mut replicas) = (0.0, 0.0);
        for pool in &truth.pools {
            let Some(price) = self.compute_price(&pool.service, &pool.locality) else { continue };
            traffic += price.per_in_flight_hour * pool.in_flight
                + price.per_core_hour * pool.busy_cores
                + price.per_million_requests * hourly(pool.requests) / 1e6;
            replicas += price.per_replica_hour * f64::from(pool.pods);
        }
        for calls in &truth.calls {
            traffic += self.byte_price(&calls.from, &calls.to) * hourly(calls.bytes);
        }
        (traffic, replicas)
    }

    /// The endpoints of the objectives' services.
    pub fn watched<'t>(&self, truth: &'t Truth) -> impl Iterator<Item = &'t EndpointTruth> {
        truth.endpoints.iter().filter(|endpoint| {
            let mut services = self.objectives.iter().map(|objective| &objective.service);
            services.any(|service| unqualified(service, self.namespace) == endpoint.service)
        })
    }

    fn error_share(&self, truth: &Truth) -> f64 {
        let failed: u64 = self.watched(truth).map(|endpoint| endpoint.failures).sum();
        let served: usize = self.watched(truth).map(|endpoint| endpoint.latencies.len()).sum();
        failed as f64 / (failed + served as u64).max(1) as f64
    }
}
