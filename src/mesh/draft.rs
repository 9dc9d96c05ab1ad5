//! The DestinationRule that is made for a Service that has none.
//!
//! Istio merges nothing between rules: the one that it finds first is all that a caller gets. So a
//! rule is made only where it would hide no other.

use serde_json::{Value, json};

use super::ejection;
use super::json::remove;
use super::object::Object;
use super::service::Service;
use crate::yaml;

const MANAGED_BY: &str = "app.kubernetes.io/managed-by";
/// Ends the name of a rule that the operator makes, so that nobody applies their own onto it.
const SUFFIX: &str = "-fluidlb";

/// Who will own a new rule.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Maker {
    /// Whoever commits what `plan` prints.
    User,
    /// The operator, which removes it afterwards.
    Operator,
}

/// An older Istio has no `retryBudget`, and its API server drops the field.
fn traffic_policy() -> Value {
    let mut policy: Value = yaml::from_str(ejection::SETTINGS).expect("it is a constant");
    policy["retryBudget"] = json!({"percent": 20, "minRetryConcurrency": 3});
    policy
}

fn manifest(service: &Service, name: &str, spec: Value) -> Value {
    let mut rule = json!({
        "apiVersion": "networking.istio.io/v1",
        "kind": "DestinationRule",
        "metadata": {"name": name, "namespace": service.namespace},
        "spec": spec,
    });
    rule["spec"]["host"] = service.host().into();
    rule
}

/// The rule for `service`, without weights. `is_taken` says whether another rule has a name.
pub fn rule(service: &Service, maker: Maker, is_taken: impl Fn(&str) -> bool) -> Option<Object> {
    let suffixed = format!("{}{SUFFIX}", service.name);
    let names = [&service.name, &suffixed];
    let name =
        names.into_iter().skip(usize::from(maker == Maker::Operator)).find(|n| !is_taken(n))?;
    let mut rule = manifest(service, name, json!({"host": "", "trafficPolicy": traffic_policy()}));
    if maker == Maker::Operator {
        rule["metadata"]["labels"] = json!({MANAGED_BY: "fluidlb"});
    }
    Object::new(rule)
}

/// A rule for `service` alone that keeps all that its callers get today from a `broader` one of
/// `namespace`.
pub fn merged(service: &Service, namespace: &str, broader: &Object) -> Value {
    let mut spec = broader.json["spec"].clone();
    let exports = spec.get_mut("exportTo").and_then(Value::as_array_mut).into_iter().flatten();
    exports.filter(|to| *to == ".").for_each(|to| *to = namespace.into());
    manifest(service, &service.name, spec)
}

impl Object {
    /// Whether the operator made this rule.
    pub(crate) fn is_made(&self) -> bool {
        self.json["metadata"]["labels"][MANAGED_BY] == "fluidlb" && self.name().ends_with(SUFFIX)
    }

    /// Whether it is such a rule, to which nobody has added settings of their own.
    pub(crate) fn is_as_made(&self) -> bool {
        let (mut spec, mut made) = (self.json["spec"].clone(), traffic_policy());
        remove(&mut spec, "host");
        let path = "/trafficPolicy/loadBalancer/localityLbSetting";
        spec.pointer_mut(path).into_iter().for_each(|setting| remove(setting, "distribute"));
        if !spec["trafficPolicy"]["loadBalancer"].is_null() {
            made["loadBalancer"] = json!({"localityLbSetting": {}});
        }
        if spec["trafficPolicy"]["retryBudget"].is_null() {
            remove(&mut made, "retryBudget");
        }
        self.is_made() && spec == json!({"trafficPolicy": made})
    }
}
