//! fluidlb keeps Istio's traffic weights at the cheapest split that meets a team's latency objectives.
//!
//! ```text
//! telemetry window -> fitted fluid model -> penalised cost -> limited step -> DestinationRule
//! ```
//!
//! Only [`source`], [`operator`] and [`cli`] do I/O or read a clock. The operator, `plan` and `demo`
//! all decide through [`control::decide`].
//!
//! The one supported item is [`cli::main`]. The other modules are public for this crate's tests and
//! benchmarks, and may change in any release.

pub mod advice;
pub mod api;
pub mod cli;
pub mod control;
pub mod demo;
pub mod fit;
pub mod mesh;
pub mod model;
pub mod operator;
pub mod sim;
pub mod source;
pub mod telemetry;
mod units;
mod yaml;
