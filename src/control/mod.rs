//! From a window, a policy and the controller's memory to a decision with its reason.
//!
//! `decide` takes a `snapshot` through these folders, in order:
//!
//! 1. `problem` fits the window, and binds the model to the policy's rows and objectives.
//! 2. `diagnose` asks whether the window can be trusted, which sites are unwell, how the last move
//!    turned out, and what the next window will bring.
//! 3. `step` bounds the move, and chooses it with `optimise`.
//! 4. `report` gives its figures, and its reason in words.
//!
//! All of them ask `forecast` what some weights lead to. `whatif` puts other questions to the same
//! problem.
//!
//! Each step leaves a small `capacity` model of every steered service in the memory, and the `reflex`
//! works from that between windows.

pub(crate) mod assess;
mod baseline;
mod capacity;
pub(crate) mod decide;
pub(crate) mod diagnose;
mod forecast;
pub(crate) mod hold;
pub(crate) mod memory;
mod mend;
mod optimise;
pub(crate) mod outcome;
mod places;
pub(crate) mod problem;
pub(crate) mod reflex;
mod report;
mod rescue;
pub(crate) mod snapshot;
mod step;
#[cfg(test)]
mod tests;
mod watch;
pub(crate) mod whatif;

pub use crate::compat::control::*;
