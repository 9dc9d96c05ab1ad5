//! Servers that are asked when a window closes: Jaeger, Zipkin and Prometheus.

mod backend;
mod prometheus;
mod traces;

pub use backend::Backend;
pub use prometheus::{cpu_use, true_rates};
pub use traces::{Api, TraceStore};
