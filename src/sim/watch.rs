//! Looking at a mesh between two collections, without disturbing it.

use std::collections::BTreeMap;

use super::plan::Op;
use super::tracer::clock_ns;
use super::{Mesh, PodInfo};
use crate::telemetry::Window;

/// A pod, with what an API server and its metrics say of its past.
#[derive(Debug, Clone, PartialEq)]
#[allow(dead_code, reason = "the controller does not ask for a pod's past yet")]
pub(crate) struct PodState {
    pub info: PodInfo,
    /// On the telemetry's clock. The pods that a world starts with are old.
    pub ready_since_ns: u64,
    /// The CPU time that it has used.
    pub cpu_seconds: f64,
}

/// The calls that the pods of one pool have begun to one service, ever. A retry is not a call.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Demand<'a> {
    pub from: &'a str,
    pub service: &'a str,
    pub calls: u64,
}

impl Mesh {
    /// The seconds since the start.
    pub(crate) fn now(&self) -> f64 {
        self.now
    }

    /// The time on the telemetry's clock.
    pub(crate) fn now_ns(&self) -> u64 {
        clock_ns(self.now)
    }

    /// Runs until `end`, or until pods come or go. Returns whether they did.
    pub(crate) fn run_until(&mut self, end: f64) -> bool {
        let (mut end, before) = (end.max(self.now), self.rescalings);
        while let Some((time, event)) = self.agenda.pop_until(end) {
            self.now = time;
            self.handle(event);
            if self.rescalings != before {
                end = time;
            }
        }
        self.now = end;
        self.rescalings != before
    }

    /// From now on, keeps the spans of the last `seconds` for [`Mesh::recent`].
    pub(crate) fn remember(&mut self, seconds: f64) {
        self.tracer.memory_seconds = seconds;
    }

    /// The spans that have ended in the time that is remembered, whether or not their traces have.
    /// The window is not assembled.
    pub(crate) fn recent(&self) -> Window {
        self.tracer.recent(self.now)
    }

    /// Every pod there has been.
    pub(crate) fn pod_states(&self) -> Vec<PodState> {
        let states = self.pods().into_iter().zip(&self.pods).map(|(info, pod)| PodState {
            info,
            ready_since_ns: clock_ns(pod.ready_since),
            cpu_seconds: pod.burned(self.now),
        });
        states.collect()
    }

    /// The localities where `service` has ready pods, and how many.
    pub(crate) fn ready_pods(&self, service: &str) -> impl Iterator<Item = (&str, usize)> {
        let own = self.plan.service(service).ok();
        let staffed = self
            .pools
            .iter()
            .filter(move |pool| Some(pool.service) == own && !pool.ready.is_empty());
        staffed.map(|pool| (self.world().localities[pool.locality].as_str(), pool.ready.len()))
    }

    /// The calls begun so far, always in the same order.
    pub(crate) fn demand(&self) -> impl Iterator<Item = Demand<'_>> {
        let world = self.world();
        self.pools.iter().flat_map(move |pool| {
            self.plan.upstreams[pool.service].iter().zip(&pool.begun).map(|(&callee, &calls)| {
                Demand {
                    from: &world.localities[pool.locality],
                    service: &world.services[callee].name,
                    calls,
                }
            })
        })
    }

    /// By service, the mean CPU time that a request needs of a warm pod, at the present loads.
    pub(crate) fn mean_work(&self) -> BTreeMap<&str, f64> {
        let mut totals = vec![(0.0, 0.0); self.ready.len()];
        for (program, rates) in self.plan.endpoints.iter().zip(self.endpoint_rates()) {
            let (rate, (requests, work)) =
                (rates.iter().sum::<f64>(), &mut totals[program.service]);
            *requests += rate;
            *work += rate * program.ops.iter().map(Op::mean_work).sum::<f64>();
        }
        let means =
            totals.into_iter().map(|(requests, work)| work / f64::MIN_POSITIVE.max(requests));
        self.world().services.iter().map(|service| service.name.as_str()).zip(means).collect()
    }

    /// The endpoint and the response time of each request that has failed since the truth was taken.
    pub(crate) fn failed(&self) -> &[(usize, f64)] {
        &self.failed
    }
}
