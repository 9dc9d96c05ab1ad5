//! The operator among real parts: an API server, etcd, kubectl, Helm, Envoy, Jaeger and Prometheus.
//!
//! `cargo test` reports these tests as ignored, and `tests/run` runs them. See `docs/testing.md`.
#![allow(dead_code, reason = "the tests follow")]

mod manual;
mod rig;
