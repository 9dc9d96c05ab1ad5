//! The operator among real parts: an API server, etcd, kubectl, Helm, Envoy, Jaeger and Prometheus.
//!
//! `cargo test` reports these tests as ignored, and `tests/run` runs them. See `docs/testing.md`.
#![cfg(target_os = "linux")]

mod chains;
mod chaos;
mod ejection;
mod faults;
mod hedging;
mod install;
mod logs;
mod manual;
mod reflex;
mod release;
mod replicas;
mod reports;
mod resources;
mod rig;
mod scale;
#[path = "../cli/shop.rs"]
mod shop;
mod sources;
mod stand_in;
mod steering;
mod upgrade;
mod way_out;
mod whole_mesh;
