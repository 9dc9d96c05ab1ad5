//! The parts of the test bed, from processes and addresses up to a mesh under load.

pub mod app;
pub mod audit;
pub mod cluster;
pub mod host;
mod istio;
pub mod mesh;
mod pki;
pub mod process;
pub mod sidecar;
