//! A decision in figures and in words.

pub(super) mod explain;
pub(super) mod figures;
pub(super) mod findings;
pub(super) mod warnings;
