//! The whole loop against the simulated mesh: scenarios, baselines and scores.
//!
//! The controller gets what it would get in a cluster: telemetry, pods and manifests. The score
//! comes from the simulator's truth, priced here and not by the controller.

mod baseline;
mod measure;
mod run;
mod scenario;
mod score;
pub mod search;
#[cfg(test)]
mod tests;
mod wiring;

pub use baseline::Baseline;
pub use measure::Measured;
pub use run::{Balancer, Round, Run};
pub use scenario::{Phase, Reference, Scenario, ScenarioError};
pub use score::{Figures, PhaseScore, SETTLED_WINDOWS, Score};
pub use wiring::{pods, targets};
