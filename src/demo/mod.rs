//! The whole loop against the simulated mesh: scenarios, baselines and scores.
//!
//! The controller gets what it would get in a cluster: telemetry, pods and manifests. The score
//! comes from the simulator's truth, priced here and not by the controller.

pub(crate) mod baseline;
mod closed_loop;
pub(crate) mod error;
pub(crate) mod measure;
pub(crate) mod monitor;
pub(crate) mod plane;
mod resilience;
pub(crate) mod rough;
pub(crate) mod run;
pub(crate) mod scenario;
pub(crate) mod score;
pub mod search;
#[cfg(test)]
mod tests;
mod waterfall;
pub(crate) mod wiring;

pub use crate::compat::demo::*;
