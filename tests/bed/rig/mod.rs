//! The parts of the test bed, from processes and addresses up to a mesh that the operator steers.

pub mod app;
pub mod audit;
pub mod backends;
pub mod bed;
pub mod cluster;
pub mod farm;
pub mod host;
mod istio;
pub mod measured;
pub mod mesh;
pub mod operator;
mod pki;
pub mod pod;
pub mod policy;
pub mod process;
pub mod sidecar;
pub mod synthetic;
pub mod weights;
