//! One window's move: its bounds, and whether it is worth making.

mod accept;
pub(super) mod blame;
pub(super) mod bounds;
pub(super) mod planner;
pub(super) mod relief;
pub(super) mod room;
