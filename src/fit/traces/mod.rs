//! Records read as visits and calls, with the time and the share of requests that they cover.

pub(super) mod chains;
pub(super) mod coverage;
pub(super) mod findings;
pub(super) mod measured;
mod reader;
pub(super) mod roster;
mod streams;
pub(super) mod traffic;
