//! Manifests as people save them, and what they say of a cluster.

use std::collections::HashMap;
use std::sync::Arc;

use itertools::Itertools;

use super::document::{Document, ManifestError};
use super::json::{is, items, labels, qualified};
use super::pod::{Pod, PodObject, topology};
use super::refusal::{named_from_afar, rollout_targets};
use super::registry::Registry;
use super::service::Service;
use crate::api::cloud::Cloud;
use crate::api::target::{TargetKind, TargetRef};
use crate::yaml;

/// The label that ties an EndpointSlice to its Service.
const SERVICE_NAME: &str = "kubernetes.io/service-name";

/// The objects of any number of files.
#[derive(Debug, Clone, Default)]
pub struct Manifests {
    documents: Vec<Document>,
    files: Vec<String>,
}

/// What telemetry shows of a cluster, for where manifests are silent.
#[derive(Debug, Clone, Default)]
pub struct Glimpse {
    /// The hosts that were called.
    pub hosts: Vec<String>,
    pub localities: Vec<String>,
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

    pub(super) fn documents(&self) -> &[Document] {
        &self.documents
    }

    /// The files' names, for a message.
    pub(super) fn files(&self) -> String {
        self.files.join(", ")
    }

    /// The last version of each of our resources of one kind.
    pub(crate) fn ours(&self, kind: &str) -> Vec<&Document> {
        let all = self.documents.iter().rev().filter(|document| document.is_ours(kind));
        all.unique_by(|document| (document.namespace(), document.name())).collect()
    }

    /// The last version of each object, the newest first. Those that name no namespace are in `home`.
    pub(super) fn latest<'a>(&'a self, home: &'a str) -> Vec<&'a Document> {
        let key =
            |it: &&'a Document| (it.group(), it.kind(), it.namespace().unwrap_or(home), it.name());
        self.documents.iter().rev().unique_by(key).collect()
    }

    fn rules(&self) -> impl Iterator<Item = &Document> {
        let kind = TargetKind::DestinationRule;
        self.documents.iter().filter(move |it| is(&it.json, kind.group(), kind.as_str()))
    }

    /// The hosts that are called, or that a DestinationRule is for.
    pub(super) fn hosts(&self, home: &str, glimpse: &Glimpse) -> Vec<String> {
        let host = |rule: &Document| {
            Some(qualified(rule.json["spec"]["host"].as_str()?, rule.namespace().unwrap_or(home)))
        };
        self.rules().filter_map(host).chain(glimpse.hosts.iter().cloned()).collect()
    }

    /// The localities of the Nodes, of the telemetry, and of the rules' rows.
    pub(super) fn localities(&self, glimpse: &Glimpse) -> Vec<String> {
        let nodes = self.documents.iter().filter(|document| is(&document.json, "", "Node"));
        let rows = self.rules().flat_map(|rule| {
            items(&rule.json["spec"]["trafficPolicy"]["loadBalancer"]["localityLbSetting"]["distribute"])
        });
        let callers = rows
            .filter_map(|row| row["from"].as_str().filter(|from| *from != "*").map(str::to_owned));
        nodes
            .filter_map(|node| topology(&node.json))
            .chain(glimpse.localities.iter().cloned())
            .chain(callers)
            .collect()
    }

    /// The cloud that the Nodes name, or else the one that names its zones as these are named.
    pub(crate) fn cloud(&self, glimpse: &Glimpse) -> Option<Cloud> {
        let nodes = self.documents.iter().filter(|document| is(&document.json, "", "Node"));
        let providers = nodes.filter_map(|node| node.json["spec"]["providerID"].as_str());
        Cloud::of(providers, self.localities(glimpse).iter().map(String::as_str))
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
        let mut registry = Registry::new(localities, services.into_iter().map(named));
        let labelled =
            |it: &Document| (it.name().to_owned(), labels(&it.json["metadata"]["labels"]));
        registry.namespaces = of_kind("", "Namespace").map(labelled).collect();
        registry
    }

    /// What the Rollouts of all the files may steer in a namespace.
    pub(super) fn in_rollouts(&self, home: &str) -> impl Fn(&str) -> Vec<TargetRef> + use<> {
        let rollouts = self.documents.iter().filter(|d| is(&d.json, "argoproj.io", "Rollout"));
        let read =
            |it: &Document| (it.namespace().unwrap_or(home).to_owned(), rollout_targets(&it.json));
        let rollouts = rollouts.map(read).collect_vec();
        move |namespace| {
            let named = |(theirs, named): &(String, Vec<TargetRef>)| {
                if theirs == namespace { named.clone() } else { named_from_afar(named).collect() }
            };
            rollouts.iter().flat_map(named).collect()
        }
    }

    /// The pods of every namespace, so that callers are placed wherever they are.
    pub(super) fn pods(&self, home: &str) -> Vec<Pod> {
        let nodes = self.documents.iter().filter(|document| is(&document.json, "", "Node"));
        let nodes: HashMap<&str, String> =
            nodes.filter_map(|node| Some((node.name(), topology(&node.json)?))).collect();
        let place = |document: &Document| {
            let object = PodObject::new(&document.json);
            let pod = object.placed(nodes.get(object.node.as_str()).map(String::as_str));
            Pod { namespace: document.namespace().unwrap_or(home).to_owned(), ..pod }
        };
        self.latest(home)
            .into_iter()
            .rev()
            .filter(|document| is(&document.json, "", "Pod"))
            .map(place)
            .collect()
    }
}
