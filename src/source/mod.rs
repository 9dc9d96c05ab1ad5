//! Where telemetry comes from.

pub mod files;
pub mod live;
