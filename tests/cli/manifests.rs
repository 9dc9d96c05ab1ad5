//! `manifests`.
