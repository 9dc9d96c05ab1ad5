//! fluidlb keeps Istio's traffic weights at the cheapest split that meets a team's latency objectives.
//!
//! ```text
//! telemetry window -> fitted fluid model -> penalised cost -> limited step -> DestinationRule
//! ```
//!
//! Only [`source`], [`operator`] and [`cli`] do I/O or read a clock. The operator, `plan` and `demo`
//! all decide through [`control::decide`].
//!
//! The library exists for the binary ([`cli::main`]), its tests and its benchmarks. What it has
//! released keeps compiling, but new features may reach only the command line and the resources.

pub mod advice;
pub mod api;
pub mod cli;
mod compat;
pub mod control;
pub mod demo;
pub mod fit;
pub mod mesh;
pub mod model;
pub mod operator;
pub mod sim;
pub mod source;
mod stats;
pub mod telemetry;
mod units;
mod yaml;
