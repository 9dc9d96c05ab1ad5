//! The model's parameters: capacities, demands, delays and arrivals.

mod contention;
mod cores;
pub(super) mod demand;
pub(super) mod dispatch;
mod elasticity;
pub(super) mod entries;
mod evidence;
pub(super) mod growth;
pub(super) mod links;
mod load;
mod loads_seen;
mod makeup;
pub(super) mod nodes;
mod overlap;
mod pace;
mod quota;
mod resource;
mod share;
mod staffing;
pub(super) mod waits;
