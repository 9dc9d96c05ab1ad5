//! Manifests as people save them, and the one policy among them with all that it refers to.

use std::collections::HashMap;
use std::sync::Arc;

use itertools::Itertools;
use serde_json::Value;

use super::distribute;
use super::document::ManifestError;
use super::document::{COST_MODEL, Document, POLICY};
use super::json::{is, items};
use super::object::Object;
use super::pod::{Pod, PodObject, topology};
use super::refusal::{Refusal, named_from_afar, rollout_targets};
use super::registry::Registry;
use super::service::Service;
use super::target::{Routing, Target};
use crate::api::cost_model::CostModelSpec;
use crate::api::policy::BalancingPolicySpec;
use crate::api::row::Row;
use crate::api::target::TargetRef;
use crate::yaml;

/// The label that ties an EndpointSlice to its Service.
const SERVICE_NAME: &str = "kubernetes.io/service-name";

/// The objects of any number of files.
#[derive(Debug, Clone, Default)]
pub struct Manifests {
    documents: Vec<Document>,
    files: Vec<String>,
}

/// A valid policy, with everything that it refers to.
#[derive(Debug, Clone)]
pub struct Bundle {
    /// The policy's name.
    pub name: String,
    /// Its namespace.
    pub namespace: String,
    /// Its spec.
    pub policy: BalancingPolicySpec,
    /// Its prices.
    pub prices: CostModelSpec,
    /// Its targets, in its order. As in the operator, those refused are left out unless all are.
    pub targets: Vec<Target>,
    /// The pods of its namespace, if the files hold any.
    pub pods: Vec<Pod>,
    /// The Nodes' localities, and the Services of every namespace.
    pub registry: Registry,
    /// The targets that the operator would not write.
    pub refusals: Vec<Refusal>,
    objects: Vec<(String, Object)>,
    /// The refused targets against which there is nothing but settings for some ports.
    hidden_by_ports: Vec<Target>,
}

impl Manifests {
    /// Adds the objects of one file. As with `kubectl apply`, a later object replaces an earlier
    /// one of the same kind and name.
    pub fn add(&mut self, file: &str, text: &str) -> Result<(), ManifestError> {
        let error = |problem| ManifestError::File { file: file.to_owned(), problem };
        let mut pending = yaml::documents(text).map_err(|e| error(e.to_string()))?;
        pending.reverse();
        while let Some(json) = pending.pop() {
            let kind = json["kind"].as_str().unwrap_or_default();
            if json.is_array() || kind.ends_with("List") {
                pending.extend(items(json.get("items").unwrap_or(&json)).iter().rev().cloned());
            } else if json.is_object() {
                let document = Document { file: file.to_owned(), json };
                document.check_type()?;
                self.documents.push(document);
            } else {
                return Err(error("holds text that is not a Kubernetes object".into()));
            }
        }
        self.files.push(file.to_owned());
        Ok(())
    }

    /// The policy called `name`, or the only one. Objects that name no namespace are in `namespace`,
    /// or else in whichever the policy or its targets name.
    pub(crate) fn select(
        &self,
        name: Option<&str>,
        namespace: Option<&str>,
    ) -> Result<Bundle, ManifestError> {
        let source = self.policy(name, namespace)?;
        let policy = source.spec(BalancingPolicySpec::validate)?;
        let of_target = |document: &&Document| policy.targets.iter().any(|t| document.is_target(t));
        let namespace = (source.namespace().or(namespace))
            .or_else(|| self.documents.iter().filter(of_target).find_map(Document::namespace))
            .unwrap_or("default");
        let local = self.in_namespace(namespace);

        let prices = local.iter().find(|d| d.is_ours(COST_MODEL) && d.name() == policy.cost_model);
        let prices = prices
            .ok_or_else(|| self.missing(source, "costModel", COST_MODEL, &policy.cost_model))?;
        let mut bundle = Bundle {
            name: source.name().to_owned(),
            namespace: namespace.to_owned(),
            prices: prices.spec(CostModelSpec::validate)?,
            pods: self.pods(&local, namespace),
            registry: self.registry(namespace),
            targets: Vec::new(),
            refusals: Vec::new(),
            objects: Vec::new(),
            hidden_by_ports: Vec::new(),
            policy: policy.clone(),
        };

        let others = local.iter().filter_map(|d| Object::new(d.json.clone())).collect_vec();
        let others = others.iter().collect_vec();
        let afar = self.documents.iter().filter(|document| !document.is_in(namespace));
        let foreign = afar.filter_map(|d| Object::new(d.json.clone())).collect_vec();
        let in_rollouts = self.in_rollouts(namespace);
        for (index, wanted) in policy.targets.iter().enumerate() {
            let found = local.iter().find(|document| document.is_target(wanted));
            let Some((document, object)) =
                found.and_then(|d| Some((d, Object::new(d.json.clone())?)))
            else {
                let field = format!("targets[{index}]");
                return Err(self.missing(source, &field, wanted.kind.as_str(), &wanted.name));
            };
            let target = object.target(namespace, &others).map_err(|e| document.error(e))?;
            let target = target.amid(&bundle.registry, &foreign);
            if let Routing::Localities { rows, .. } = &target.routing {
                distribute::validate(&rows.iter().collect_vec()).map_err(|e| document.error(e))?;
            }
            let refusal =
                |target: &Target| object.why_refused(target, namespace, &others, &in_rollouts);
            bundle.refusals.extend(refusal(&target));
            if target.reach.is_hidden_by_ports()
                && refusal(&target.called_on(vec![u16::MAX])).is_none()
            {
                bundle.hidden_by_ports.push(target.clone());
            }
            bundle.targets.push(target);
            bundle.objects.push((document.file.clone(), object));
        }
        bundle.leave_out_refused();
        Ok(bundle)
    }

    fn policy(
        &self,
        name: Option<&str>,
        namespace: Option<&str>,
    ) -> Result<&Document, ManifestError> {
        let all = self.documents.iter().rev().filter(|document| document.is_ours(POLICY));
        let all = all.unique_by(|document| (document.namespace(), document.name())).collect_vec();
        let names = all.iter().map(|policy| policy.qualified_name()).sorted().join(", ");
        let files = self.files.join(", ");
        let chosen = all.iter().filter(|policy| {
            name.is_none_or(|name| policy.name() == name || policy.qualified_name() == name)
                && namespace.is_none_or(|namespace| policy.is_in(namespace))
        });
        let problem = match chosen.collect_vec()[..] {
            [policy] => return Ok(policy),
            [] if all.is_empty() => format!(
                "no BalancingPolicy in {files}; `fluidlb inspect --policy` prints one to start from"
            ),
            [] => format!("no such BalancingPolicy in {files}; there is {names}"),
            _ => format!("several policies in {files}: {names}; choose one with --policy"),
        };
        Err(ManifestError::Policy(problem))
    }

    /// The last version of each object of a namespace.
    fn in_namespace(&self, namespace: &str) -> Vec<&Document> {
        let newest_first = self.documents.iter().rev().filter(|document| document.is_in(namespace));
        newest_first
            .unique_by(|document| (document.group(), document.kind(), document.name()))
            .collect()
    }

    /// The Nodes and Services of all the files. Those that name no namespace are in `namespace`.
    pub(crate) fn registry(&self, namespace: &str) -> Registry {
        let of_kind = |group, kind| self.documents.iter().filter(move |d| is(&d.json, group, kind));
        let key = |document: &Document, name: &str| {
            (document.namespace().unwrap_or(namespace).to_owned(), name.to_owned())
        };
        let mut services: HashMap<_, Service> =
            of_kind("", "Service").map(|d| (key(d, d.name()), Service::new(&d.json))).collect();
        for slice in of_kind("discovery.k8s.io", "EndpointSlice") {
            if let Some(name) = slice.json["metadata"]["labels"][SERVICE_NAME].as_str() {
                services.entry(key(slice, name)).or_default().add_slice(&slice.json);
            }
        }
        let named = |((namespace, name), service)| Arc::new(Service { name, namespace, ..service });
        let localities = of_kind("", "Node").filter_map(|node| topology(&node.json));
        Registry::new(localities, services.into_iter().map(named))
    }

    /// What the Rollouts of all the files may steer in `namespace`.
    fn in_rollouts(&self, namespace: &str) -> Vec<TargetRef> {
        let rollouts = self.documents.iter().filter(|d| is(&d.json, "argoproj.io", "Rollout"));
        let named = |rollout: &Document| match rollout_targets(&rollout.json) {
            named if rollout.is_in(namespace) => named,
            named => named_from_afar(&named).collect(),
        };
        rollouts.flat_map(named).collect()
    }

    fn pods(&self, local: &[&Document], namespace: &str) -> Vec<Pod> {
        let nodes = self.documents.iter().filter(|document| is(&document.json, "", "Node"));
        let nodes: HashMap<&str, String> =
            nodes.filter_map(|node| Some((node.name(), topology(&node.json)?))).collect();
        let place = |document: &&Document| {
            let object = PodObject::new(&document.json);
            let pod = object.placed(nodes.get(object.node.as_str()).map(String::as_str));
            Pod { namespace: namespace.to_owned(), ..pod }
        };
        local.iter().rev().filter(|document| is(&document.json, "", "Pod")).map(place).collect()
    }

    fn missing(&self, policy: &Document, field: &str, kind: &str, name: &str) -> ManifestError {
        let of_kind = || self.documents.iter().filter(|document| document.kind() == kind);
        let fix = match of_kind().find(|document| document.name() == name) {
            Some(other) => match other.namespace().filter(|&ns| Some(ns) != policy.namespace()) {
                Some(namespace) => format!(
                    "the one in {} is in the namespace {namespace}, and must be in the policy's",
                    other.file
                ),
                None => format!("check the apiVersion of the one in {}", other.file),
            },
            None => match yaml::closest(name, of_kind().map(Document::name)) {
                Some(meant) => format!("did you mean `{meant}`?"),
                None => "add it with -f".to_owned(),
            },
        };
        policy.error(format!("spec.{field}: found no {kind} `{name}`; {fix}"))
    }
}

impl Bundle {
    /// Reads one text that holds one policy.
    pub fn parse(file: &str, text: &str) -> Result<Self, ManifestError> {
        let mut manifests = Manifests::default();
        manifests.add(file, text)?;
        manifests.select(None, None)
    }

    /// Takes back the refusal of each rule whose host is called on a port that has no settings of
    /// its own. `ports_of` gives the ports that a host is seen to be called on.
    pub fn heed_ports(&mut self, ports_of: impl Fn(&str) -> Vec<u16>) {
        for hidden in std::mem::take(&mut self.hidden_by_ports) {
            let target = hidden.called_on(hidden.hosts().flat_map(&ports_of).collect());
            if !target.reach.is_hidden_by_ports() {
                self.refusals
                    .retain(|it| (it.target.kind, &it.target.name) != (target.kind, &target.name));
                self.targets.retain(|other| *other != hidden);
                self.targets.push(target);
            }
        }
        let position = |target: &Target| {
            self.objects
                .iter()
                .position(|(_, it)| (it.kind(), it.name()) == (target.kind, &target.name))
        };
        self.targets.sort_by_cached_key(position);
        self.leave_out_refused();
    }

    fn leave_out_refused(&mut self) {
        let is_refused = |target: &Target| {
            self.refusals
                .iter()
                .any(|it| (it.target.kind, &it.target.name) == (target.kind, &target.name))
        };
        if !self.targets.iter().all(is_refused) {
            self.targets.retain(|target| !is_refused(target));
        }
    }

    /// The targets with new weights, ready for Git. A refused target keeps the weights it has.
    pub fn with_rows(&self, rows: &[Row]) -> Result<Vec<Value>, ManifestError> {
        let write = |(file, object): &(String, Object)| {
            let reference = object.reference();
            let refused = self.refusals.iter().any(|refusal| refusal.target == reference);
            let written = object.with_rows(if refused { &[] } else { rows });
            written.map(Object::for_git).map_err(|error| ManifestError::File {
                file: file.clone(),
                problem: format!("{reference}: {error}"),
            })
        };
        self.objects.iter().map(write).collect()
    }
}
