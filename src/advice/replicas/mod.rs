//! The cheapest numbers of pods, chosen together with the weights, that meet the objectives.

pub(crate) mod advice;
mod search;

pub use crate::compat::replicas::*;
