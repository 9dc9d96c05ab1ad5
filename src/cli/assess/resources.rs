//! The policy that `assess` tries, which is also the one that it prints.

use itertools::Itertools;
use serde_json::{Value, json};

use crate::api::cloud::Cloud;
use crate::api::{self, cluster_policy};
use crate::control::assess::assessment::Assessment;
use crate::mesh::document::COST_MODEL;
use crate::mesh::manifests::{Glimpse, Manifests};
use crate::yaml;

pub struct Proposal {
    /// The policy's name, told from that of any namespace's policy.
    pub name: String,
    pub warnings: Vec<String>,
    documents: Vec<Value>,
}

/// Adds a policy for the whole mesh to `manifests`: their own, or else the least that one can write.
pub fn propose(
    manifests: &mut Manifests,
    glimpse: &Glimpse,
    cloud: Option<Cloud>,
    sampling: Option<f64>,
) -> anyhow::Result<Proposal> {
    let own = manifests.ours(cluster_policy::KIND);
    anyhow::ensure!(
        own.len() < 2,
        "the manifests hold several of {}; give one",
        cluster_policy::KIND
    );
    let name = own.first().map_or("mesh", |policy| policy.name()).to_owned();
    let least = json!({"mode": "Recommend", "targets": [{"kind": "Service", "selector": {}}]});
    let mut spec = own.first().map_or(least, |policy| policy.json["spec"].clone());
    anyhow::ensure!(spec.is_object(), "{} {name} has no spec", cluster_policy::KIND);

    let (mut documents, mut warnings) = (Vec::new(), Vec::new());
    let models = manifests.ours(COST_MODEL);
    let names = models.iter().map(|model| model.qualified_name()).collect_vec();
    match (cloud, &names[..]) {
        (Some(cloud), _) => {
            json_patch::merge(&mut spec, &json!({"cloud": cloud, "costModel": null}))
        }
        _ if !spec["costModel"].is_null() || !spec["cloud"].is_null() => {}
        (None, [only]) if own.is_empty() => spec["costModel"] = json!(only),
        (None, _) => {
            let told = manifests.cloud(glimpse);
            spec["cloud"] = json!(told.unwrap_or(Cloud::Aws));
            warnings.extend(told.is_none().then(|| {
                "neither the Nodes nor the zones' names tell the cloud, so the prices of AWS are assumed; give --cloud, or a CostModel with -f".to_owned()
            }));
            warnings.extend((names.len() > 1).then(|| {
                "the manifests hold several CostModels, so list prices are used; give only one"
                    .to_owned()
            }));
        }
    }
    let is_used = |name: &String| {
        spec["costModel"]
            .as_str()
            .is_some_and(|used| name == used || name.ends_with(&format!("/{used}")))
    };
    for (model, _) in models.iter().zip(&names).filter(|(_, name)| is_used(name)) {
        let metadata =
            json!({"name": model.name(), "namespace": model.namespace().unwrap_or("default")});
        documents.push(document(COST_MODEL, metadata, model.json["spec"].clone()));
    }
    if let Some(percent) = sampling {
        json_patch::merge(&mut spec, &json!({"telemetry": {"samplingPercent": percent}}));
    }
    let policy = document(cluster_policy::KIND, json!({"name": name}), spec);
    manifests.add("the assessed policy", &policy.to_string())?;
    documents.push(policy);
    Ok(Proposal { name: format!("/{name}"), warnings, documents })
}

fn document(kind: &str, metadata: Value, spec: Value) -> Value {
    json!({"apiVersion": api::API_VERSION, "kind": kind, "metadata": metadata, "spec": spec})
}

impl Proposal {
    /// What to apply: nothing, if there is nothing to gain. A merged rule is a copy of a broader one
    /// and changes no call, so it is safe to apply with the rest.
    pub fn yaml(&self, assessment: &Assessment) -> anyhow::Result<String> {
        let merged =
            assessment.left_alone.iter().filter_map(|left| left.merged_rule.as_ref()).collect_vec();
        if assessment.services.is_empty() && merged.is_empty() {
            return Ok(String::new());
        }
        Ok(yaml::to_stream(self.documents.iter().chain(merged))?)
    }
}
