//! A pod as the mesh sees it.

use std::net::IpAddr;

use super::Labels;

/// What the API server says about a pod.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Pod {
    /// Its name.
    pub name: String,
    /// Its namespace.
    pub namespace: String,
    /// Istio's canonical name of its service, without the namespace.
    pub service: String,
    /// Its IP address.
    pub address: Option<IpAddr>,
    /// `region/zone[/subzone]`, from Pod and Node labels as Istio reads them.
    pub locality: Option<String>,
    /// The CPU limit of its application containers.
    pub cores: Option<f64>,
    /// Its labels.
    pub labels: Labels,
    /// Whether it takes traffic. A pod deleted lately is kept, not ready, to place its telemetry.
    pub ready: bool,
}
