//! The model's parameters: capacities, demands, delays and arrivals.

mod cores;
pub(super) mod demand;
pub(super) mod dispatch;
pub(super) mod entries;
pub(super) mod links;
mod load;
pub(super) mod nodes;
mod overlap;
