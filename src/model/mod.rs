//! The mathematics: queueing networks, their stationary points and their latency distributions.
//!
//! [`fluid`] is the thesis's general network. [`application`] is the model that steers: the same
//! stationary point for a call graph, with what real meshes need on top.
//!
//! Everything is generic over its numbers ([`Real`]), so the code that gives a value also gives its gradient.

pub mod application;
pub mod fluid;
mod real;
pub mod root;
pub(crate) mod saturation;
mod scalar;
pub(crate) mod tape;
pub mod thesis;

pub use real::Real;
pub(crate) use scalar::Scalar;
