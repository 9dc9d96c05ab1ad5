//! The truth, from what pods and pools have counted.

use std::mem;

use itertools::izip;

use super::pod::Usage;
use super::pool::Sent;
use super::{CallTruth, EndpointTruth, Mesh, PoolTruth, Truth};

impl Mesh {
    /// The truth since it was last taken.
    pub(crate) fn take_truth(&mut self) -> Truth {
        let seconds = self.now - mem::replace(&mut self.judged, self.now);
        self.failed.clear();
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
        let cores: Vec<_> = (0..self.pools.len()).map(|pool| self.cores_of(pool)).collect();
        let pools = izip!(&mut self.pools, usages, cores).map(|(pool, usage, cores)| PoolTruth {
            service: world.services[pool.service].name.clone(),
            locality: world.localities[pool.locality].clone(),
            pods: pool.ready.len() as u32,
            cores,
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
