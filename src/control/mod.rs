//! From a window, a policy and the controller's memory to a decision with its reason.

mod memory;
mod outcome;

pub use memory::Memory;
pub use outcome::{CallReport, Code, Decision, ObjectiveReport, Outcome, PoolReport};

use crate::api::{BalancingPolicySpec, CostModelSpec};
use crate::mesh::{Pod, Target};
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

/// Decides one window, and returns what to remember for the next.
pub fn decide(_snapshot: &Snapshot, memory: &Memory) -> (Outcome, Memory) {
    let outcome = Outcome::hold(Code::NoTelemetry, "No model has been fitted.".into(), Vec::new());
    (outcome, memory.clone())
}
