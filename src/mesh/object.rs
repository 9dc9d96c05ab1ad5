//! A target as the API server or a file holds it.

use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::json::{is, items, labels, qualified, remove};
use super::target::Labels;
use crate::api::target::{TargetKind, TargetRef};

/// Why an object's weights cannot be read, or new ones would be rejected.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error("{field}: {problem}")]
pub struct Malformed {
    /// The path of the field at fault.
    pub field: String,
    /// What is wrong with it.
    pub problem: String,
}

impl Malformed {
    pub(super) fn new(field: impl Into<String>, problem: impl Into<String>) -> Self {
        Self { field: field.into(), problem: problem.into() }
    }
}

/// A DestinationRule, VirtualService or HTTPRoute of any API version, with every field it came with.
#[derive(Debug, Clone, PartialEq)]
pub struct Object {
    kind: TargetKind,
    pub(super) json: Value,
    /// `namespace/name`, where a policy over several namespaces calls it so.
    full_name: Option<String>,
}

impl Object {
    /// `None` if `json` is of another kind.
    pub fn new(json: Value) -> Option<Self> {
        let kind =
            TargetKind::ALL.into_iter().find(|kind| is(&json, kind.group(), kind.as_str()))?;
        Some(Self { kind, json, full_name: None })
    }

    /// Its kind.
    pub fn kind(&self) -> TargetKind {
        self.kind
    }

    /// Its name.
    pub fn name(&self) -> &str {
        self.metadata("name")
    }

    /// The same, as a policy of `own` knows it in `namespace`. That of a cluster has none of its own.
    pub(crate) fn seen_from(self, own: &str, namespace: &str) -> Self {
        Self { full_name: own.is_empty().then(|| format!("{namespace}/{}", self.name())), ..self }
    }

    /// What its policy calls it, in rows and in records.
    pub(crate) fn called(&self) -> &str {
        self.full_name.as_deref().unwrap_or(self.name())
    }

    /// Its kind and name.
    pub fn reference(&self) -> TargetRef {
        TargetRef { kind: self.kind, name: self.called().to_owned() }
    }

    /// A string of its `metadata`; empty if absent.
    pub fn metadata(&self, field: &str) -> &str {
        self.json["metadata"][field].as_str().unwrap_or_default()
    }

    /// The whole object.
    pub fn json(&self) -> &Value {
        &self.json
    }

    /// The object without what the API server and kubectl add to it.
    pub fn for_git(mut self) -> Value {
        const ADDED: [&str; 6] = [
            "creationTimestamp",
            "generation",
            "managedFields",
            "resourceVersion",
            "selfLink",
            "uid",
        ];
        remove(&mut self.json, "status");
        if let Some(metadata) = self.json.get_mut("metadata") {
            ADDED.iter().for_each(|field| remove(metadata, field));
            if let Some(annotations) = metadata.get_mut("annotations") {
                remove(annotations, "kubectl.kubernetes.io/last-applied-configuration");
                if annotations.as_object().is_none_or(Map::is_empty) {
                    remove(metadata, "annotations");
                }
            }
        }
        self.json
    }

    /// The field manager that owns the weights.
    pub(crate) fn weights_owner(&self) -> Option<&str> {
        let weights = match self.kind {
            TargetKind::DestinationRule => {
                "/f:spec/f:trafficPolicy/f:loadBalancer/f:localityLbSetting/f:distribute"
            }
            TargetKind::VirtualService => "/f:spec/f:http",
            TargetKind::HttpRoute => "/f:spec/f:rules",
        };
        self.latest_manager(|entry| entry["fieldsV1"].pointer(weights).is_some())
    }

    /// The field manager that last changed the weights, as far as `managedFields` tells. Whoever
    /// removed them owns nothing, and can only be guessed to be the latest writer but `ours`.
    pub(crate) fn weights_editor(&self, ours: &str) -> Option<&str> {
        let other = |entry: &Value| entry["subresource"].is_null() && entry["manager"] != ours;
        self.weights_owner().or_else(|| self.latest_manager(other))
    }

    fn latest_manager(&self, counts: impl Fn(&Value) -> bool) -> Option<&str> {
        let entries = items(&self.json["metadata"]["managedFields"]).iter();
        entries.filter(|entry| counts(entry)).max_by_key(|entry| entry["time"].as_str())?["manager"]
            .as_str()
    }

    /// The part of `spec` that `T` describes.
    pub(super) fn spec<T: DeserializeOwned>(&self) -> Result<T, Malformed> {
        serde_path_to_error::deserialize(&self.json["spec"]).map_err(|error| {
            let field = format!("spec.{}", error.path());
            Malformed::new(field.trim_end_matches('.'), error.inner().to_string())
        })
    }

    /// Whether this is a DestinationRule for `host`, which is fully qualified.
    pub(super) fn is_rule_for(&self, host: &str, namespace: &str) -> bool {
        let own = self.json["spec"]["host"].as_str();
        self.kind == TargetKind::DestinationRule
            && own.is_some_and(|own| qualified(own, namespace) == host)
    }

    /// Whether Istio merges this with `rule`, which is for `host`.
    pub(super) fn is_twin_of(&self, rule: &Self, host: &str, namespace: &str) -> bool {
        let selector = |rule: &Self| labels(&rule.json["spec"]["workloadSelector"]["matchLabels"]);
        self.is_rule_for(host, namespace) && selector(self) == selector(rule)
    }

    /// The labels of the subset `name`, if this DestinationRule defines it.
    pub(super) fn subset(&self, name: &str) -> Option<Labels> {
        let subset = items(&self.json["spec"]["subsets"]).iter().find(|s| s["name"] == name)?;
        Some(labels(&subset["labels"]))
    }

    /// Istio's order of precedence: oldest first, then by name. What is not yet created comes last.
    pub(super) fn seniority(&self) -> (bool, &str, &str) {
        let created = self.metadata("creationTimestamp");
        (created.is_empty(), created, self.name())
    }
}
