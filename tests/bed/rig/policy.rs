//! The bed's prices and policy, and what the operator reports about them.

use serde_json::{Value, json};

use super::cluster::{Cluster, documents, items, text};
use super::host::expect;

pub const COST_MODEL: &str = "/apis/fluidlb.dev/v1alpha1/namespaces/demo/costmodels/sites";
pub const POLICY: &str = "/apis/fluidlb.dev/v1alpha1/namespaces/demo/balancingpolicies/shop";
pub const RULE: &str = "/apis/networking.istio.io/v1/namespaces/demo/destinationrules/backend";

/// The path of the policy in another namespace.
pub fn in_namespace(namespace: &str) -> String {
    POLICY.replace("/demo/", &format!("/{namespace}/"))
}

/// The CostModel and the BalancingPolicy of `manifests/policy.yaml`, with `spec` merged in.
pub fn manifests(spec: Value) -> [Value; 2] {
    let [prices, policy] = documents(include_str!("../manifests/policy.yaml")).try_into().unwrap();
    [prices, merged(policy, &json!({"spec": spec}))]
}

pub fn merged(mut object: Value, patch: &Value) -> Value {
    json_patch::merge(&mut object, patch);
    object
}

/// Where the objects of this one's kind are, in a namespace.
pub fn collection(namespace: &str, object: &Value) -> String {
    let plural = format!("{}s", text(&object["kind"]).to_lowercase()).replace("ys", "ies");
    format!("/apis/{}/namespaces/{namespace}/{plural}", text(&object["apiVersion"]))
}

impl Cluster {
    /// Creates a namespace, and then each object in it.
    pub fn populate(&self, namespace: &str, objects: impl IntoIterator<Item = Value>) {
        self.create("/api/v1/namespaces", &json!({"metadata": {"name": namespace}}));
        for object in objects {
            self.create(&collection(namespace, &object), &object);
        }
    }

    pub fn status(&self, policy: &str) -> Value {
        self.get(policy).unwrap()["status"].take()
    }

    /// Waits until a condition of the policy has this reason, and returns the condition.
    #[track_caller]
    pub fn wait_for_reason(&self, policy: &str, type_: &str, reason: &str) -> Value {
        self.host.wait_for(&format!("{type_} with reason {reason}"), || {
            let status = self.status(policy);
            let condition = items(&status["conditions"]).iter().find(|c| c["type"] == type_);
            expect(condition.cloned().unwrap_or_default(), |found| found["reason"] == reason)
        })
    }

    /// Waits until the policy has decided on one more window, and returns its status.
    #[track_caller]
    pub fn next_decision(&self, policy: &str) -> Value {
        self.decision_after(policy, &self.status(policy)["lastDecision"]["windowEnd"])
    }

    #[track_caller]
    pub fn decision_after(&self, policy: &str, window_end: &Value) -> Value {
        let status = self.host.wait_for("decision", || {
            let status = self.status(policy);
            let stale = status["lastDecision"]["windowEnd"] == *window_end;
            if stale { Err(status["conditions"].to_string()) } else { Ok(status) }
        });
        println!("{}", status["lastDecision"]);
        status
    }

    #[track_caller]
    pub fn wait_until_gone(&self, path: &str) {
        self.host.wait_for("deletion", || {
            expect(self.get(path).err(), |error| error.iter().any(|e| e.starts_with("404")))
        });
    }
}
