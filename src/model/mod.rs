//! The mathematics: queueing networks, their stationary points and their latency distributions.
//!
//! Everything is generic over [`Real`], so the code that gives a value also gives its gradient.

pub mod fluid;

/// A number the model computes with: `f64`, or a dual number that carries derivatives.
pub trait Real: num_dual::DualNum<Primitive = f64> + Copy + Send + Sync {}

impl<T: num_dual::DualNum<Primitive = f64> + Copy + Send + Sync> Real for T {}
