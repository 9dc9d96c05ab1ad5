//! What the controller is told.

use crate::api::cost_model::CostModelSpec;
use crate::api::policy::BalancingPolicySpec;
use crate::mesh::manifests::Bundle;
use crate::mesh::pod::Pod;
use crate::mesh::target::Target;
use crate::telemetry::Window;

/// Everything that is known when a window closes.
#[derive(Debug, Clone, Copy)]
pub struct Snapshot<'a> {
    /// The policy's namespace.
    pub namespace: &'a str,
    /// The policy, already validated.
    pub policy: &'a BalancingPolicySpec,
    /// Its prices.
    pub prices: &'a CostModelSpec,
    /// Its targets, with the weights they hold now.
    pub targets: &'a [Target],
    /// The pods that the API server knows; empty offline.
    pub pods: &'a [Pod],
    /// The telemetry, assembled.
    pub window: &'a Window,
}

impl<'a> Snapshot<'a> {
    /// The snapshot of manifests and telemetry that were read from files.
    pub fn of(bundle: &'a Bundle, window: &'a Window) -> Self {
        let Bundle { namespace, policy, prices, targets, pods, .. } = bundle;
        Self { namespace, policy, prices, targets, pods, window }
    }
}
