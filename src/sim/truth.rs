//! What really happened, whatever the telemetry says. The controller never sees this.

use wildmatch::WildMatch;

use super::plan::Plan;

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
    /// The cores of each, or their mean.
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

    /// This stretch, joined to the one of the same mesh that came before it.
    pub(crate) fn after(self, earlier: Option<Self>) -> Self {
        let Some(mut whole) = earlier else { return self };
        whole.extend(&self);
        whole
    }

    fn extend(&mut self, later: &Self) {
        let seconds = self.seconds + later.seconds;
        let later_share = later.seconds / seconds.max(f64::MIN_POSITIVE);
        self.seconds = seconds;
        for (own, later) in self.endpoints.iter_mut().zip(&later.endpoints) {
            own.latencies.extend(&later.latencies);
            own.failures += later.failures;
        }
        let weighted = |pool: &PoolTruth, share: f64| PoolTruth {
            in_flight: pool.in_flight * share,
            busy_cores: pool.busy_cores * share,
            ..pool.clone()
        };
        for pool in &mut self.pools {
            *pool = PoolTruth { pods: 0, ..weighted(pool, 1.0 - later_share) };
        }
        for pool in later.pools.iter().map(|pool| weighted(pool, later_share)) {
            let same =
                |own: &&mut PoolTruth| own.service == pool.service && own.locality == pool.locality;
            let Some(own) = self.pools.iter_mut().find(same) else {
                self.pools.push(pool);
                continue;
            };
            *own = PoolTruth {
                in_flight: own.in_flight + pool.in_flight,
                busy_cores: own.busy_cores + pool.busy_cores,
                requests: own.requests + pool.requests,
                failures: own.failures + pool.failures,
                ..pool
            };
        }
        for calls in &later.calls {
            match self.calls.iter_mut().find(|own| own.ends() == calls.ends()) {
                Some(own) => {
                    (own.calls, own.bytes) = (own.calls + calls.calls, own.bytes + calls.bytes)
                }
                None => self.calls.push(calls.clone()),
            }
        }
    }
}

impl CallTruth {
    fn ends(&self) -> [&String; 4] {
        [&self.service, &self.caller, &self.from, &self.to]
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
