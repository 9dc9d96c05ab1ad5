//! The least penalised cost over the weights that a move may reach.

pub(super) mod gradient;
mod linearisation;
pub(super) mod merit;
mod polish;
pub(super) mod region;
mod subproblem;
pub(super) mod trust_region;
