//! What really happened, whatever the telemetry says. The controller never sees this.

use std::mem;

use wildmatch::WildMatch;

use super::Mesh;
use super::mesh::Sent;
use super::plan::Plan;
use super::pod::Usage;

/// What happened in one stretch of time.
#[derive(Debug, Clone, PartialEq)]
pub struct Truth {
    /// Its length.
    pub seconds: f64,
    /// Every endpoint.
    pub endpoints: Vec<EndpointTruth>,
    /// Every pool that had pods or requests.
    pub pools: Vec<PoolTruth>,
    /// The calls between pools.
    pub calls: Vec<CallTruth>,
}

/// The requests of one type that ended.
#[derive(Debug, Clone, PartialEq)]
pub struct EndpointTruth {
    /// The service.
    pub service: String,
    /// The path.
    pub path: String,
    /// The response times of those that succeeded, in seconds.
    pub latencies: Vec<f64>,
    /// How many failed.
    pub failures: u64,
}

/// The pods of one service in one locality.
#[derive(Debug, Clone, PartialEq)]
pub struct PoolTruth {
    /// The service.
    pub service: String,
    /// The locality.
    pub locality: String,
    /// The pods that took traffic at the end.
    pub pods: u32,
    /// The cores of each.
    pub cores: f64,
    /// The mean number of requests being worked on or waiting for a worker, in all the pods.
    pub in_flight: f64,
    /// The mean number of busy cores, in all the pods.
    pub busy_cores: f64,
    /// The requests that arrived.
    pub requests: u64,
    /// The requests that failed.
    pub failures: u64,
}

/// The calls from one pool to another. A retry is a call.
#[derive(Debug, Clone, PartialEq)]
pub struct CallTruth {
    /// The calling service.
    pub caller: String,
    /// Its locality.
    pub from: String,
    /// The service called.
    pub service: String,
    /// Its locality.
    pub to: String,
    /// How many were answered.
    pub calls: u64,
    /// Their requests and responses together.
    pub bytes: u64,
}

/// Response times, in seconds.
#[derive(Debug, Clone, PartialEq)]
pub struct Latencies(Vec<f64>);

impl Latencies {
    /// How many there are.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Their mean.
    pub fn mean(&self) -> Option<f64> {
        (!self.is_empty()).then(|| self.0.iter().sum::<f64>() / self.len() as f64)
    }

    /// The smallest that `percent` of them do not exceed.
    pub fn percentile(mut self, percent: f64) -> Option<f64> {
        let last = self.len().checked_sub(1)?;
        let rank = (percent / 100.0 * self.len() as f64).ceil() as usize;
        Some(*self.0.select_nth_unstable_by(rank.saturating_sub(1).min(last), f64::total_cmp).1)
    }
}

impl Truth {
    /// The response times of `service`'s successful requests, or of those whose path matches a
    /// pattern in which `*` is any text.
    pub fn latency(&self, service: &str, path: Option<&str>) -> Latencies {
        let pattern = WildMatch::new(path.unwrap_or("*"));
        let matching = (self.endpoints.iter())
            .filter(|endpoint| endpoint.service == service && pattern.matches(&endpoint.path));
        Latencies(matching.map(|endpoint| &endpoint.latencies[..]).collect::<Vec<_>>().concat())
    }

    /// The pool of `service` in `locality`.
    pub fn pool(&self, service: &str, locality: &str) -> Option<&PoolTruth> {
        self.pools.iter().find(|pool| pool.service == service && pool.locality == locality)
    }
}

impl EndpointTruth {
    pub(super) fn blank(plan: &Plan) -> Vec<Self> {
        let blank = plan.endpoints.iter().map(|program| Self {
            service: plan.world.services[program.service].name.clone(),
            path: program.path.clone(),
            latencies: Vec::new(),
            failures: 0,
        });
        blank.collect()
    }
}

impl Mesh {
    pub(super) fn take_truth(&mut self, seconds: f64) -> Truth {
        Truth {
            seconds,
            endpoints: mem::replace(&mut self.endpoints, EndpointTruth::blank(&self.plan)),
            pools: self.take_pools(seconds.max(f64::MIN_POSITIVE)),
            calls: self.take_calls(),
        }
    }

    fn take_pools(&mut self, seconds: f64) -> Vec<PoolTruth> {
        let mut usages = vec![Usage::default(); self.pools.len()];
        for pod in &mut self.pods {
            let total = &mut usages[self.plan.pool(pod.service, pod.locality)];
            let usage = pod.take_usage(self.now);
            total.request_seconds += usage.request_seconds;
            total.core_seconds += usage.core_seconds;
        }
        let world = &self.plan.world;
        let pools = self.pools.iter_mut().zip(usages).map(|(pool, usage)| PoolTruth {
            service: world.services[pool.service].name.clone(),
            locality: world.localities[pool.locality].clone(),
            pods: pool.ready.len() as u32,
            cores: world.services[pool.service].cores,
            in_flight: usage.request_seconds / seconds,
            busy_cores: usage.core_seconds / seconds,
            requests: mem::take(&mut pool.requests),
            failures: mem::take(&mut pool.failures),
        });
        pools.filter(|pool| pool.pods > 0 || pool.requests > 0 || pool.in_flight > 0.0).collect()
    }

    fn take_calls(&mut self) -> Vec<CallTruth> {
        let world = &self.plan.world;
        let mut all = Vec::new();
        for pool in &mut self.pools {
            for (&callee, sent) in self.plan.upstreams[pool.service].iter().zip(&mut pool.sent) {
                let used = world.localities.iter().zip(sent).filter(|(_, sent)| sent.calls > 0);
                all.extend(used.map(|(to, sent)| {
                    let Sent { calls, bytes } = mem::take(sent);
                    CallTruth {
                        caller: world.services[pool.service].name.clone(),
                        from: world.localities[pool.locality].clone(),
                        service: world.services[callee].name.clone(),
                        to: to.clone(),
                        calls,
                        bytes,
                    }
                }));
            }
        }
        all
    }
}
