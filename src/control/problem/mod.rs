//! A window fitted, and bound to a policy's rows, prices and objectives.

mod binding;
pub(super) mod fitted;
pub(super) mod gusts;
pub(super) mod placement;
pub(super) mod workload;
