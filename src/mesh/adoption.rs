//! Which Services a policy takes on, and why it leaves the others alone.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;
use serde_json::Value;

use super::service::{IGNORE, Service};
use super::target::Labels;
use crate::api::row::Row;

const SYSTEM_NAMESPACES: [&str; 6] = [
    "kube-system",
    "kube-public",
    "kube-node-lease",
    "istio-system",
    "gmp-system",
    "fluidlb-system",
];

/// What the controller is told about how its targets came to it.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Adoption {
    /// The Service of each rule that was found or drafted for one, by the rule's name as a target.
    /// Such a rule is left alone if weights would gain nothing.
    pub services: BTreeMap<String, String>,
    /// Those of the rules that do not exist yet.
    pub unmade: BTreeSet<String>,
    /// How many of these one decision may give weights, if that is limited.
    pub most_new: Option<usize>,
    /// The rows from before the first write. Without them, those of the first decision stand in.
    pub originals: Option<Vec<Row>>,
}

/// That of targets which were all listed as objects.
pub static LISTED: Adoption = Adoption {
    services: BTreeMap::new(),
    unmade: BTreeSet::new(),
    most_new: None,
    originals: None,
};

/// A Service that a policy covers, but does not steer.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct LeftAlone {
    /// Its name or, under a ClusterBalancingPolicy, `namespace/name`.
    pub service: String,
    /// Why, as one of a fixed set of words.
    pub reason: String,
    /// Why, as a clause.
    pub message: String,
    /// The rule to commit, with which it could be steered.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub merged_rule: Option<Value>,
}

impl LeftAlone {
    pub fn new(service: &str, reason: impl ToString, message: impl ToString) -> Self {
        let (reason, message) = (reason.to_string(), message.to_string());
        Self { service: service.to_owned(), reason, message, merged_rule: None }
    }
}

/// `all`, in groups that each have one reason.
pub fn by_reason(all: &[LeftAlone]) -> impl Iterator<Item = Vec<&LeftAlone>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    all.iter().for_each(|left| groups.entry(&left.reason).or_default().push(left));
    groups.into_values()
}

/// Why no rule should be given to `service`, whose namespace has `labels`: a word and a clause.
/// One that `is_named` in the policy is steered even if it belongs to the system.
pub fn unfit(service: &Service, labels: &Labels, is_named: bool) -> Option<(&'static str, String)> {
    let label = |key: &str| labels.get(key).map_or("", String::as_str);
    let is_system = SYSTEM_NAMESPACES.contains(&service.namespace.as_str())
        || (service.namespace == "default" && service.name == "kubernetes")
        || service.labels.get("app.kubernetes.io/name").is_some_and(|name| name == "fluidlb");
    let lacks_proxy = label("istio.io/dataplane-mode") == "ambient"
        && service.waypoint.is_none()
        && matches!(label("istio.io/use-waypoint"), "" | "none");
    Some(match service.tcp_port {
        _ if service.is_ignored => ("OptedOut", format!("it is annotated {IGNORE}")),
        _ if is_system && !is_named => ("System", "it belongs to the system or to fluidlb".into()),
        _ if service.is_external => ("ExternalName", "it is a name for something outside".into()),
        _ if service.is_headless => {
            ("Headless", "it is headless, so clients choose the pod".into())
        }
        Some(port) => (
            "PlainTcp",
            format!(
                "its port {port} is plain TCP, whose load telemetry does not show and a rule would move too"
            ),
        ),
        _ if lacks_proxy => ("NoProxy", "it has no waypoint, and ztunnel applies no rules".into()),
        _ => return None,
    })
}
