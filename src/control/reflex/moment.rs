//! What the reflex is told.

use crate::api::policy::BalancingPolicySpec;
use crate::control::snapshot::Snapshot;
use crate::mesh::pod::Pod;
use crate::mesh::registry::Registry;
use crate::mesh::target::Target;
use crate::telemetry::Recent;

pub const SECOND: u64 = 1_000_000_000;

/// How things stand now.
#[derive(Debug, Clone, Copy)]
pub struct Moment<'a> {
    /// The policy's namespace.
    pub namespace: &'a str,
    /// The policy, already validated.
    pub policy: &'a BalancingPolicySpec,
    /// Its targets, with the weights they hold now.
    pub targets: &'a [Target],
    /// The pods that the API server knows. One that is terminating is not ready.
    pub pods: &'a [Pod],
    /// Its Services and the localities of its Nodes, if they can be read.
    pub registry: &'a Registry,
    /// The counters of the last few seconds, if there are any.
    pub recent: Option<&'a Recent>,
    /// Nanoseconds since the Unix epoch, on the telemetry's clock.
    pub now_ns: u64,
}

impl<'a> Moment<'a> {
    /// The moment at which `recent`, the last seconds of the snapshot's window, end.
    pub fn of(snapshot: &Snapshot<'a>, recent: &'a Recent) -> Self {
        let Snapshot { namespace, policy, targets, pods, registry, .. } = *snapshot;
        Self {
            namespace,
            policy,
            targets,
            pods,
            registry,
            recent: Some(recent),
            now_ns: recent.whole_until * SECOND,
        }
    }

    /// The seconds since `then`; none if that is yet to come.
    pub fn since(&self, then_ns: u64) -> f64 {
        self.now_ns.saturating_sub(then_ns) as f64 / SECOND as f64
    }
}
