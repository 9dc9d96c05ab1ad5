//! A decision in figures and in words.

mod explain;
pub(super) mod figures;
pub(super) mod warnings;
