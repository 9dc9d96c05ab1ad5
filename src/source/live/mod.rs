//! Telemetry as it arrives in a cluster: the OTLP receiver, the pollers and the peers.

mod client;
mod counters;
mod error;
mod gather;
mod peers;
mod poll;
mod receiver;
mod runtime;
mod secrets;
mod server;
mod settings;
mod sources;
mod stats;
mod store;
#[cfg(test)]
mod tests;
mod visibility;

pub use error::StartError;
pub use gather::Gathered;
pub use settings::Settings;
pub use sources::{Addresses, Live, Request};
pub use stats::Stats;
