//! The only place that names `serde_yaml`, which is no longer maintained.
