//! The least penalised cost over the weights that a move may reach.

pub(super) mod gradient;
pub(super) mod merit;
pub(super) mod region;
pub(super) mod trust_region;
