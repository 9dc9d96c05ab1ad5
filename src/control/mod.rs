//! From a window, a policy and the controller's memory to a decision with its reason.

mod binding;
mod bounds;
mod decide;
mod explain;
mod forecast;
mod gradient;
mod guards;
mod health;
mod locality;
mod memory;
mod merit;
mod outcome;
mod outlook;
mod placement;
mod predict;
mod probe;
mod region;
mod report;
mod review;
mod sizing;
mod splits;
mod step;
mod study;
mod tariff;
#[cfg(test)]
mod tests;
mod trust_region;
mod unsure;
mod warnings;
mod world;
mod worth;

pub use decide::decide;
pub use memory::{Memory, MemoryError};
pub use outcome::{CallReport, Code, Decision, ObjectiveReport, Outcome, PoolReport};
pub use predict::{OtherReplicas, OtherWeights, Prediction, Question, predict};
pub use probe::with_gradient;
pub(crate) use sizing::{Sizing, Trial};
pub use unsure::Unsure;

use crate::api::{BalancingPolicySpec, CostModelSpec};
use crate::mesh::{Bundle, Pod, Target};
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
