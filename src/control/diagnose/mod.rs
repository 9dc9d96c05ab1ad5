//! What a window says: whether to trust it, what is unwell, and what to expect of the next.

pub(super) mod aside;
pub(super) mod guards;
pub(super) mod headroom;
pub(super) mod health;
pub(crate) mod implied;
pub(super) mod margins;
pub(super) mod next_window;
mod peers;
pub(super) mod review;
pub(super) mod silence;
pub(super) mod slips;
