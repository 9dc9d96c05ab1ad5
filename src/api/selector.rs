//! How a policy chooses its targets: by name, or for Services by their labels.

use std::collections::BTreeMap;
use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::limits::{ENTRIES, NAME_LENGTH, NAME_OR_SELECTOR, rule};
use super::target::{TargetKind, TargetRef};

/// One object whose weights are steered, or some Services.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(transform = rule(
    "has(self.selector) ? self.kind == 'Service' && size(self.name) == 0 : size(self.name) > 0",
    NAME_OR_SELECTOR,
))]
pub struct TargetSpec {
    /// DestinationRule, VirtualService or HTTPRoute. For a Service, fluidlb finds its
    /// DestinationRule, or makes one.
    pub kind: Selectable,
    /// The object's name. In a ClusterBalancingPolicy, `namespace/name`.
    #[serde(default)]
    #[schemars(length(max = NAME_LENGTH))]
    pub name: String,
    /// In place of a name, the labels of the Services. `{}` is all of them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub selector: Option<LabelSelector>,
}

/// The kinds of object that a policy can list.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Selectable {
    /// Istio's locality weights.
    DestinationRule,
    /// Istio's route weights.
    VirtualService,
    /// The Gateway API's route weights.
    #[serde(rename = "HTTPRoute")]
    HttpRoute,
    /// The locality weights of a Service's DestinationRule.
    Service,
}

impl TargetSpec {
    /// The object that it names, unless it is about Services.
    pub fn object(&self) -> Option<TargetRef> {
        let kind = match self.kind {
            Selectable::DestinationRule => TargetKind::DestinationRule,
            Selectable::VirtualService => TargetKind::VirtualService,
            Selectable::HttpRoute => TargetKind::HttpRoute,
            Selectable::Service => return None,
        };
        Some(TargetRef { kind, name: self.name.clone() })
    }

    /// Whether it takes in a Service. A bare name does so in any namespace of its policy.
    pub fn covers(&self, namespace: &str, name: &str, labels: &BTreeMap<String, String>) -> bool {
        self.kind == Selectable::Service
            && match &self.selector {
                Some(selector) => selector.matches(labels),
                None => self.name == name || self.name.split_once('/') == Some((namespace, name)),
            }
    }
}

impl From<TargetRef> for TargetSpec {
    fn from(TargetRef { kind, name }: TargetRef) -> Self {
        let kind = match kind {
            TargetKind::DestinationRule => Selectable::DestinationRule,
            TargetKind::VirtualService => Selectable::VirtualService,
            TargetKind::HttpRoute => Selectable::HttpRoute,
        };
        Self { kind, name, selector: None }
    }
}

impl fmt::Display for TargetSpec {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match (self.object(), &self.selector) {
            (Some(object), _) => object.fmt(f),
            (None, Some(_)) => f.write_str("a selector of Services"),
            (None, None) => write!(f, "Service {}", self.name),
        }
    }
}

/// A Kubernetes label selector. All of its conditions must hold.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct LabelSelector {
    /// Labels that must have these values.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub match_labels: BTreeMap<String, String>,
    /// Further conditions on labels.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = ENTRIES))]
    pub match_expressions: Vec<Requirement>,
}

/// A condition on one label.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Requirement {
    /// The label.
    pub key: String,
    /// In, NotIn, Exists or DoesNotExist.
    pub operator: Operator,
    /// The values, for In and NotIn.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub values: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum Operator {
    In,
    NotIn,
    Exists,
    DoesNotExist,
}

impl LabelSelector {
    pub fn matches(&self, labels: &BTreeMap<String, String>) -> bool {
        let holds = |Requirement { key, operator, values }: &Requirement| {
            let is_listed = labels.get(key).is_some_and(|value| values.contains(value));
            match operator {
                Operator::In => is_listed,
                Operator::NotIn => !is_listed,
                Operator::Exists => labels.contains_key(key),
                Operator::DoesNotExist => !labels.contains_key(key),
            }
        };
        self.match_labels.iter().all(|(key, value)| labels.get(key) == Some(value))
            && self.match_expressions.iter().all(holds)
    }
}
