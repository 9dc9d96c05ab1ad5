//! Which of the API server's Pods belong to a pool, in a form that can be stored.

use serde::{Deserialize, Serialize};

use crate::mesh::pod::Pod;
use crate::mesh::target::Labels;

/// The Pods of one service, in any locality.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Workload {
    pub namespace: String,
    /// Their [`Pod::service`].
    pub service: String,
    /// Labels that they must have as well.
    #[serde(skip_serializing_if = "Labels::is_empty")]
    pub labels: Labels,
}

impl Workload {
    pub fn has(&self, pod: &Pod) -> bool {
        (&pod.namespace, &pod.service) == (&self.namespace, &self.service) && pod.has(&self.labels)
    }
}
