//! A discrete-event mesh that emits telemetry. It shares no mathematics with the model, so it can
//! judge it.
//!
//! ```
//! use fluidlb::sim::{Arrivals, Client, Mesh, Service, Step, World};
//!
//! let api = Service::new("api", 2.0).pods("eu/a", 1).endpoint("/", [Step::work(0.030, 0.5)]);
//! let world = World::new(["eu/a"], [api], [Client::new("api", Arrivals::Poisson(20.0))]);
//! let (window, truth) = Mesh::new(&world, 1)?.window(60.0);
//! assert_eq!(window.records.len(), truth.latency("api", None).len());
//! # Ok::<(), fluidlb::sim::WorldError>(())
//! ```

mod autoscaler;
mod balancer;
mod build;
mod change;
mod clients;
pub(crate) mod conditions;
pub mod dispatch;
mod draw;
mod engine;
mod front;
mod gate;
mod ledger;
mod mesh;
mod nature;
mod offered;
mod plan;
mod pod;
mod pool;
mod queue;
mod quirks;
mod quota;
pub mod random;
mod request;
mod sidecar;
mod source;
#[cfg(test)]
mod tests;
mod tracer;
mod truth;
#[cfg(test)]
pub(crate) mod waiting;
pub(crate) mod watch;
mod weather;
mod world;

pub use change::{Change, Split};
pub use mesh::{Mesh, PodInfo};
pub use offered::Offered;
pub use plan::WorldError;
pub use truth::{CallTruth, EndpointTruth, Latencies, PoolTruth, Truth};
pub use world::{
    Arrivals, Call, Client, Dependency, Dispatch, Endpoint, Link, LocalityChoice, Network,
    PodChoice, Service, Step, Time, Tracing, World,
};
