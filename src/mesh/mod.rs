//! Weights as the mesh holds them, in DestinationRule, VirtualService and HTTPRoute objects.

mod pod;
mod target;

pub use pod::Pod;
pub use target::{Backend, Labels, Route, Routing, Row, Target};
