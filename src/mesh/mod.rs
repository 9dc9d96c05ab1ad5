//! Weights as the mesh holds them, in DestinationRule, VirtualService and HTTPRoute objects.
//!
//! Objects stay untyped JSON, so that fields this version does not know survive a write.

mod distribute;
mod document;
mod manifests;
mod object;
mod original;
mod pod;
mod refusal;
mod routes;
mod target;
#[cfg(test)]
mod tests;

pub use manifests::{Bundle, ManifestError, Manifests};
pub use object::{Malformed, Object};
pub(crate) use original::Original;
pub use pod::Pod;
pub(crate) use pod::{PodObject, topology};
pub(crate) use refusal::rollout_targets;
pub use refusal::{Refusal, RefusalReason};
pub use target::{Backend, Labels, Route, Routing, Target};

pub use crate::api::Row;
