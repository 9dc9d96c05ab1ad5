//! Simulators of one service under other ways of dispatching: pools, chains and cloning.
//!
//! They judge the formulas in [`crate::advice`], and share nothing with them.

pub mod chain;
pub mod cloning;
pub(crate) mod farm;
pub mod pool;
