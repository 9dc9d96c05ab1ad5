//! Weights as the mesh holds them, in DestinationRule, VirtualService and HTTPRoute objects.
//!
//! Objects stay untyped JSON, so that fields this version does not know survive a write.

pub(crate) mod adoption;
pub(crate) mod bundle;
pub(crate) mod cpu;
mod distribute;
pub(crate) mod document;
pub(crate) mod draft;
pub(crate) mod ejection;
mod json;
pub(crate) mod locality;
pub(crate) mod manifests;
pub(crate) mod object;
pub(crate) mod original;
pub(crate) mod pod;
pub(crate) mod reach;
pub(crate) mod refusal;
pub(crate) mod registry;
mod retries;
mod routes;
mod scoping;
pub(crate) mod selection;
pub(crate) mod service;
pub(crate) mod target;
#[cfg(test)]
mod tests;
mod weights;

pub use crate::compat::mesh::*;
