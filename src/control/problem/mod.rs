//! A window fitted, and bound to a policy's rows, prices and objectives.

pub(crate) mod account;
mod binding;
pub(super) mod failures;
pub(super) mod fitted;
mod flaws;
pub(super) mod gusts;
mod inventory;
mod keys;
mod placement;
mod senders;
mod usage;
pub(super) mod workload;
