//! What the controller is told.

use crate::api::cost_model::CostModelSpec;
use crate::api::policy::BalancingPolicySpec;
use crate::mesh::adoption::Adoption;
use crate::mesh::bundle::Bundle;
use crate::mesh::pod::Pod;
use crate::mesh::registry::Registry;
use crate::mesh::target::Target;
use crate::telemetry::Window;

/// Offline, the reflex is taken to be asked every ten seconds, and its weights to need five more.
pub const OFFLINE_REFLEX_SECONDS: f64 = 15.0;

/// Everything that is known when a window closes.
#[derive(Debug, Clone, Copy)]
pub struct Snapshot<'a> {
    /// The policy's namespace; empty for a ClusterBalancingPolicy.
    pub namespace: &'a str,
    /// The policy, already validated.
    pub policy: &'a BalancingPolicySpec,
    /// Its prices.
    pub prices: &'a CostModelSpec,
    /// Its targets, with the weights they hold now.
    pub targets: &'a [Target],
    /// Which of them stand for Services, and their originals.
    pub adoption: &'a Adoption,
    /// The pods that the API server knows; empty offline.
    pub pods: &'a [Pod],
    /// Its Services and the localities of its Nodes, if they can be read.
    pub registry: &'a Registry,
    /// The telemetry, assembled.
    pub window: &'a Window,
    /// How long the reflex needs from a surge until its weights are in force. Where it gets no
    /// counters, as when telemetry is only polled, that is infinite.
    pub reflex_seconds: f64,
}

impl<'a> Snapshot<'a> {
    /// The snapshot of manifests and telemetry that were read from files.
    pub fn of(bundle: &'a Bundle, window: &'a Window) -> Self {
        let Bundle { namespace, policy, prices, targets, pods, registry, .. } = bundle;
        Self {
            namespace,
            policy,
            prices,
            targets,
            adoption: &bundle.adoption,
            pods,
            registry,
            window,
            reflex_seconds: OFFLINE_REFLEX_SECONDS,
        }
    }

    /// How long a surge goes unanswered: until the reflex lands, or else the next step.
    pub fn exposure(&self) -> f64 {
        let step = self.policy.window.seconds() + OFFLINE_REFLEX_SECONDS;
        if self.policy.has_reflex() { self.reflex_seconds.min(step) } else { step }
    }
}
