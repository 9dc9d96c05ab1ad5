//! Which pools there are, and which endpoint calls which.

pub(super) mod classes;
pub(super) mod graph;
pub(super) mod observed;
mod sidecar;
pub(super) mod sightings;
pub(super) mod sites;
