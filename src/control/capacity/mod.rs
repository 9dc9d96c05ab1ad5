//! The part of a fitted model that is kept between windows: each steered service on its own, with
//! what its pools can carry. It is small enough to store, and quick enough to ask every second.

pub(super) mod queue;
pub(super) mod service;
pub(super) mod summary;
