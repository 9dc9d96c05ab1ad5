//! A pod as the mesh sees it.

use std::net::IpAddr;

use itertools::Itertools;
use serde_json::Value;

use super::cpu;
use super::json::{items, labels};
use super::target::Labels;

const REGION: &str = "topology.kubernetes.io/region";
const ZONE: &str = "topology.kubernetes.io/zone";
const SUBZONE: &str = "topology.istio.io/subzone";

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
    /// Its address of the other family, in a dual-stack cluster.
    pub second_address: Option<IpAddr>,
    /// `region/zone[/subzone]`, from Pod and Node labels as Istio reads them.
    pub locality: Option<String>,
    /// The CPU limit of the container that serves its requests.
    pub cores: Option<f64>,
    /// Its labels, with the topology labels that istiod adds.
    pub labels: Labels,
    /// Whether it takes traffic. A pod deleted lately is kept, not ready, to place its telemetry.
    pub ready: bool,
}

impl Pod {
    /// Its IP addresses.
    pub fn addresses(&self) -> impl Iterator<Item = IpAddr> + Clone + use<> {
        self.address.into_iter().chain(self.second_address)
    }

    /// The same, with no more than tells where it is.
    #[must_use]
    pub fn only_placed(self) -> Self {
        let Self { name, namespace, service, address, second_address, locality, ready, .. } = self;
        Self {
            name,
            namespace,
            service,
            address,
            second_address,
            locality,
            ready,
            ..Self::default()
        }
    }

    /// Whether it has all the labels of `selector`.
    pub fn has(&self, selector: &Labels) -> bool {
        selector.iter().all(|(key, value)| self.labels.get(key) == Some(value))
    }
}

/// The little that is kept of a Pod object: a [`Pod`] that has not met its Node yet.
#[derive(Debug, Clone, PartialEq)]
pub struct PodObject {
    pub pod: Pod,
    pub node: String,
}

impl PodObject {
    pub fn new(json: &Value) -> Self {
        let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
        let (metadata, status) = (&json["metadata"], &json["status"]);
        let labels = labels(&metadata["labels"]);
        let own_locality = first(&labels, &["topology.istio.io/locality", "istio-locality"]);
        let is_ready =
            |condition: &Value| condition["type"] == "Ready" && condition["status"] == "True";
        let listed = items(&status["podIPs"]).iter().map(|entry| &entry["ip"]);
        let addresses = [&status["podIP"]].into_iter().chain(listed);
        let mut addresses = addresses.filter_map(|ip| ip.as_str()?.parse().ok()).unique();
        let pod = Pod {
            name: text(&metadata["name"]),
            namespace: text(&metadata["namespace"]),
            service: canonical_name(metadata, &labels),
            address: addresses.next(),
            second_address: addresses.next(),
            // A label's value cannot hold a slash.
            locality: own_locality.map(|locality| locality.replace('.', "/")),
            cores: cpu::limit(json),
            // A manifest written by hand has no status.
            ready: metadata["deletionTimestamp"].is_null()
                && (status["conditions"].is_null() && status["phase"].is_null()
                    || items(&status["conditions"]).iter().any(is_ready)),
            labels,
        };
        Self { pod, node: text(&json["spec"]["nodeName"]) }
    }

    /// The pod, on a node of this [`topology`]. Its own locality label wins.
    pub fn placed(&self, node: Option<&str>) -> Pod {
        let mut pod = self.pod.clone();
        pod.locality = pod.locality.or(node.map(str::to_owned));
        let segments = pod.locality.iter().flat_map(|locality| locality.split('/'));
        for (label, segment) in [REGION, ZONE, SUBZONE].into_iter().zip(segments) {
            pod.labels.insert(label.to_owned(), segment.to_owned());
        }
        pod
    }
}

/// A Node's locality. Istio cannot address a zone that has no region.
pub fn topology(node: &Value) -> Option<String> {
    let labels = labels(&node["metadata"]["labels"]);
    let segments = [
        first(&labels, &[REGION, "failure-domain.beta.kubernetes.io/region"]),
        first(&labels, &[ZONE, "failure-domain.beta.kubernetes.io/zone"]),
        first(&labels, &[SUBZONE]),
    ];
    let known: Vec<&str> = segments.into_iter().map_while(|segment| segment).collect();
    (!known.is_empty()).then(|| known.join("/"))
}

fn first<'a>(labels: &'a Labels, keys: &[&str]) -> Option<&'a str> {
    keys.iter().filter_map(|&key| labels.get(key)).map(String::as_str).find(|v| !v.is_empty())
}

/// Istio's labels in its order, or else the name of the workload.
fn canonical_name(metadata: &Value, labels: &Labels) -> String {
    let labelled =
        first(labels, &["service.istio.io/canonical-name", "app.kubernetes.io/name", "app"]);
    let workload = || {
        let owner = items(&metadata["ownerReferences"]).first()?["name"].as_str()?;
        let hash = labels.get("pod-template-hash");
        Some(hash.and_then(|hash| owner.strip_suffix(hash)?.strip_suffix('-')).unwrap_or(owner))
    };
    labelled.or_else(workload).or(metadata["name"].as_str()).unwrap_or_default().to_owned()
}
