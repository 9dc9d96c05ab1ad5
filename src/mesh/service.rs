//! A Kubernetes Service: which pods are behind a host.

use std::collections::BTreeSet;

use serde_json::Value;

use super::json::{items, labels, port, qualified};
use super::pod::Pod;
use super::target::Labels;

/// Words in the names of ports that are scraped or probed, and not called.
const SIDE_PORTS: [&str; 6] = ["metric", "prom", "monitor", "health", "admin", "debug"];

/// The protocols, in a port's name or `appProtocol`, that Istio passes on as plain TCP.
const TCP_PROTOCOLS: [&str; 6] = ["tcp", "tls", "https", "mongo", "mysql", "redis"];
/// The ports on which it does not look for HTTP, since there the server speaks first.
const TCP_PORTS: [u16; 4] = [25, 53, 3306, 27017];
/// The annotation by which a Service opts out.
pub const IGNORE: &str = "fluidlb.dev/ignore";

/// The little that is kept of a Service.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Service {
    pub name: String,
    pub namespace: String,
    pub labels: Labels,
    /// Empty if something other than Kubernetes lists its endpoints.
    pub selector: Labels,
    /// The names and addresses of the pods that its EndpointSlices list, if any were read.
    pub endpoints: Option<BTreeSet<String>>,
    /// Its ports, but for those of metrics and probes.
    pub ports: Vec<u16>,
    /// One of those that is plain TCP.
    pub tcp_port: Option<u16>,
    /// Whether it is an ExternalName.
    pub is_external: bool,
    /// Whether it has opted out.
    pub is_ignored: bool,
    /// Whether nothing is known of it but that its host is called.
    pub is_presumed: bool,
    /// Whether it has no address of its own, so that a client chooses the pod.
    pub is_headless: bool,
    /// Whether Istio keeps each session on one pod.
    pub is_sticky: bool,
    /// The waypoint that its calls pass through, if it names one itself.
    pub waypoint: Option<String>,
}

impl Service {
    pub fn new(json: &Value) -> Self {
        let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
        let (metadata, spec) = (&json["metadata"], &json["spec"]);
        let mut own = labels(&metadata["labels"]);
        let is_called = |port: &&Value| {
            let name = port["name"].as_str().unwrap_or_default();
            !SIDE_PORTS.iter().any(|word| name.contains(word))
        };
        let ports = items(&spec["ports"]).iter().filter(is_called);
        Self {
            name: text(&metadata["name"]),
            namespace: text(&metadata["namespace"]),
            selector: labels(&spec["selector"]),
            endpoints: None,
            labels: own.clone(),
            tcp_port: ports
                .clone()
                .filter(|entry| is_tcp(entry))
                .find_map(|entry| port(&entry["port"])),
            is_external: spec["type"] == "ExternalName",
            // A Service that is annotated with anything but "false" was not meant to be steered.
            is_ignored: !matches!(
                &metadata["annotations"][IGNORE],
                Value::Null | Value::Bool(false)
            ) && metadata["annotations"][IGNORE] != "false",
            is_presumed: false,
            ports: ports.filter_map(|entry| port(&entry["port"])).collect(),
            is_headless: spec["clusterIP"] == "None" || spec["clusterIPs"][0] == "None",
            is_sticky: own.keys().any(|key| key.starts_with("istio.io/persistent-session")),
            waypoint: own.remove("istio.io/use-waypoint").filter(|name| name != "none"),
        }
    }

    /// Its fully qualified host.
    pub fn host(&self) -> String {
        qualified(&self.name, &self.namespace)
    }

    /// Adds the endpoints of one of its EndpointSlices.
    pub fn add_slice(&mut self, slice: &Value) {
        let names = items(&slice["endpoints"]).iter().flat_map(|endpoint| {
            items(&endpoint["addresses"]).iter().chain([&endpoint["targetRef"]["name"]])
        });
        let names = names.filter_map(Value::as_str).map(str::to_owned);
        self.endpoints.get_or_insert_default().extend(names);
    }

    /// Whether `pod` is behind it, ready or not. `None` if it does not say.
    pub fn selects(&self, pod: &Pod) -> Option<bool> {
        if !self.selector.is_empty() {
            return Some(pod.namespace == self.namespace && pod.has(&self.selector));
        }
        let listed = self.endpoints.as_ref()?;
        Some(
            (pod.namespace == self.namespace && listed.contains(&pod.name))
                || pod.addresses().any(|address| listed.contains(&address.to_string())),
        )
    }
}

/// Whether Istio takes a Service's port as plain TCP. One that names no protocol is sniffed.
fn is_tcp(entry: &Value) -> bool {
    let declared = entry["appProtocol"].as_str().or(entry["name"].as_str()).unwrap_or_default();
    let protocol = declared.split('-').next().unwrap_or_default().to_ascii_lowercase();
    let is_http = ["http", "http2", "grpc"].contains(&protocol.as_str());
    entry["protocol"] != "UDP"
        && (TCP_PROTOCOLS.contains(&protocol.as_str())
            || (!is_http && port(&entry["port"]).is_some_and(|port| TCP_PORTS.contains(&port))))
}

/// The name and namespace in a host such as `cart.shop.svc.cluster.local`.
pub fn named_by(host: &str) -> Option<(&str, &str)> {
    let mut parts = host.split('.');
    let (name, namespace) = (parts.next()?, parts.next()?);
    parts.next().is_none_or(|rest| rest == "svc").then_some((name, namespace))
}
