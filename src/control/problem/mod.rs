//! A window fitted, and bound to a policy's rows, prices and objectives.

mod binding;
pub(super) mod fitted;
mod placement;
