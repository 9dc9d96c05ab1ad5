//! A decision in figures and in words.

pub(super) mod explain;
pub(super) mod figures;
pub(super) mod findings;
mod slips;
pub(super) mod warnings;
