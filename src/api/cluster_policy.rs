//! `ClusterBalancingPolicy`: a BalancingPolicy for all the namespaces that it selects.
//!
//! It has the same spec and status, so its definition is made from that of a BalancingPolicy. Inside
//! the crate it is a policy whose namespace is empty, and whose targets are named `namespace/name`.

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::CustomResourceExt;
use serde_json::{Value, json};

use super::policy::BalancingPolicy;

pub const KIND: &str = "ClusterBalancingPolicy";
pub const PLURAL: &str = "clusterbalancingpolicies";

/// `spec` with the one default that differs: in a whole mesh, rows must not share a step limit.
pub fn with_defaults(spec: &Value) -> Value {
    let mut whole = json!({"step": {"limitPer": "Row"}});
    let mut given = spec.clone();
    if let Some(fields) =
        given.as_object_mut().filter(|fields| fields.get("step") == Some(&Value::Null))
    {
        fields.remove("step");
    }
    json_patch::merge(&mut whole, &given);
    whole
}

/// Its CustomResourceDefinition.
pub fn definition() -> CustomResourceDefinition {
    let mut crd = json!(BalancingPolicy::crd());
    let names = json!({
        "kind": KIND,
        "plural": PLURAL,
        "singular": KIND.to_lowercase(),
        "shortNames": ["cbp"],
    });
    let metadata = json!({"name": format!("{PLURAL}.{}", super::GROUP)});
    json_patch::merge(
        &mut crd,
        &json!({"metadata": metadata, "spec": {"scope": "Cluster", "names": names}}),
    );

    let version = &mut crd["spec"]["versions"][0];
    if let Some(columns) = version["additionalPrinterColumns"].as_array_mut() {
        columns.retain(|column| column["name"] != "Weights");
    }
    let schema = &mut version["schema"]["openAPIV3Schema"];
    schema["title"] = KIND.into();
    schema["description"] =
        "Keeps the weights of a whole mesh at the cheapest split that meets latency objectives."
            .into();
    let fields = &mut schema["properties"]["spec"]["properties"];
    fields["namespaceSelector"] = fields["targets"]["items"]["properties"]["selector"].clone();
    fields["namespaceSelector"]["description"] =
        "The labels of the namespaces to cover; all of them if left out.".into();
    fields["step"]["default"]["limitPer"] = "Row".into();
    fields["step"]["properties"]["limitPer"]["default"] = "Row".into();
    serde_json::from_value(crd).expect("only names, descriptions and defaults were changed")
}
