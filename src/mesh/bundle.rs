//! The one policy among some manifests, with all that it refers to.

use std::sync::Arc;

use itertools::Itertools;
use serde_json::Value;

use super::adoption::{Adoption, LeftAlone};
use super::distribute;
use super::document::{COST_MODEL, Document, ManifestError, POLICY};
use super::draft::Maker;
use super::json::qualified;
use super::manifests::{Glimpse, Manifests};
use super::object::Object;
use super::pod::Pod;
use super::reach::ROOT_NAMESPACE;
use super::refusal::Refusal;
use super::registry::Registry;
use super::selection::{Found, Mesh, Placed, Selection, located};
use super::target::{Routing, Target};
use crate::api::cluster_policy;
use crate::api::cost_model::CostModelSpec;
use crate::api::policy::BalancingPolicySpec;
use crate::api::row::Row;
use crate::yaml;

/// A valid policy, with everything that it refers to.
#[derive(Debug, Clone)]
pub struct Bundle {
    /// The policy's name.
    pub name: String,
    /// Its namespace; empty for a ClusterBalancingPolicy.
    pub namespace: String,
    /// Its spec.
    pub policy: BalancingPolicySpec,
    /// Its prices.
    pub prices: CostModelSpec,
    /// Its targets, in its order. As in the operator, those refused are left out unless all are.
    pub targets: Vec<Target>,
    /// Which of them stand for Services.
    pub adoption: Adoption,
    /// The Services that it covers, and that no rule can be given to.
    pub left_alone: Vec<LeftAlone>,
    /// The pods that the files hold.
    pub pods: Vec<Pod>,
    /// The Nodes' localities, and the Services of every namespace.
    pub registry: Registry,
    /// The targets that the operator would not write.
    pub refusals: Vec<Refusal>,
    objects: Vec<(String, Found)>,
    /// The refused targets against which there is nothing but settings for some ports.
    hidden_by_ports: Vec<Target>,
}

/// A valid policy among the manifests.
pub struct Chosen<'a> {
    source: &'a Document,
    policy: BalancingPolicySpec,
    /// Its namespace; empty for a ClusterBalancingPolicy.
    namespace: String,
    /// That of the objects that name none.
    home: String,
}

impl Manifests {
    /// The policy called `name`, or the only one, with no telemetry to go by.
    pub(crate) fn select(
        &self,
        name: Option<&str>,
        namespace: Option<&str>,
    ) -> Result<Bundle, ManifestError> {
        self.bundle_of(self.choose(name, namespace)?, &Glimpse::default())
    }

    /// The policy called `name`, or the only one. Objects that name no namespace are in `namespace`,
    /// or else in whichever the policy or its targets name.
    pub(crate) fn choose(
        &self,
        name: Option<&str>,
        namespace: Option<&str>,
    ) -> Result<Chosen<'_>, ManifestError> {
        let source = self.policy(name, namespace)?;
        if source.kind() == cluster_policy::KIND {
            let mut completed = source.clone();
            completed.json["spec"] = cluster_policy::with_defaults(&source.json["spec"]);
            let policy = completed.spec(BalancingPolicySpec::validate)?;
            let home = namespace.unwrap_or("default").to_owned();
            return Ok(Chosen { source, policy, namespace: String::new(), home });
        }
        let policy = source.spec(BalancingPolicySpec::validate)?;
        if policy.namespace_selector.is_some() {
            return Err(source.error(format!(
                "spec.namespaceSelector: only a {} has one",
                cluster_policy::KIND
            )));
        }
        let of_target = |document: &&Document| policy.objects().any(|it| document.is_target(&it));
        let namespace = (source.namespace().or(namespace))
            .or_else(|| self.documents().iter().filter(of_target).find_map(Document::namespace))
            .unwrap_or("default");
        Ok(Chosen { source, policy, namespace: namespace.to_owned(), home: namespace.to_owned() })
    }

    /// All that a policy refers to. What the manifests do not say is taken from the `glimpse`.
    pub(crate) fn bundle_of(
        &self,
        chosen: Chosen,
        glimpse: &Glimpse,
    ) -> Result<Bundle, ManifestError> {
        let prices = self.prices(&chosen, glimpse)?;
        let Chosen { source, mut policy, namespace, home } = chosen;
        let latest = self.latest(&home);
        let place = |document: &&Document| -> Option<Placed> {
            let object = Object::new(document.json.clone())?;
            Some((document.namespace().unwrap_or(&home).to_owned(), Arc::new(object)))
        };
        let (registry, objects) =
            (self.registry(&home), latest.iter().filter_map(place).collect_vec());
        let named = policy
            .targets
            .iter()
            .filter(|it| it.object().is_none())
            .map(|it| located(&namespace, &it.name));
        let named = named.filter(|(namespace, name)| !namespace.is_empty() && !name.is_empty());
        let named = named.map(|(namespace, name)| qualified(name, namespace));
        let registry = registry.presuming(named.chain(self.hosts(&home, glimpse)).collect());
        let in_rollouts = self.in_rollouts(&home);
        let (root, maker) = (ROOT_NAMESPACE, Maker::User);
        let mesh = Mesh {
            namespace: &namespace,
            root,
            registry: &registry,
            objects: &objects,
            in_rollouts: &in_rollouts,
            maker,
        };
        let selection = Selection::new(&policy, &mesh);
        if let Some(&index) = selection.missing.first() {
            let wanted = &policy.targets[index];
            let kind = wanted.object().map_or("Service", |object| object.kind.as_str());
            return Err(self.missing(source, &format!("targets[{index}]"), kind, &wanted.name));
        }

        let (mut targets, mut refusals, mut objects) = (Vec::new(), Vec::new(), Vec::new());
        let mut hidden_by_ports = Vec::new();
        for found in &selection.found {
            let is_it = |it: &&&Document| {
                it.is_in(&found.namespace)
                    && it.kind() == found.object.kind().as_str()
                    && it.name() == found.object.name()
            };
            let document = latest.iter().find(is_it).unwrap_or(&source);
            let target = found.target.clone().map_err(|error| document.error(error))?;
            if let Routing::Localities { rows, .. } = &target.routing {
                distribute::validate(&rows.iter().collect_vec()).map_err(|e| document.error(e))?;
            }
            hidden_by_ports.extend(found.is_hidden_only_by_ports.then(|| target.clone()));
            targets.push(target);
            refusals.extend(found.refusal.clone());
            objects.push((document.file.clone(), found.clone()));
        }
        policy.shares = selection.bounds(&policy.shares);
        let mut bundle = Bundle {
            name: source.name().to_owned(),
            targets,
            adoption: selection.adoption(),
            left_alone: selection.left_alone,
            pods: self.pods(&home),
            namespace,
            policy,
            prices,
            registry,
            refusals,
            objects,
            hidden_by_ports,
        };
        bundle.leave_out_refused();
        Ok(bundle)
    }

    fn policy(
        &self,
        name: Option<&str>,
        namespace: Option<&str>,
    ) -> Result<&Document, ManifestError> {
        let all = [self.ours(POLICY), self.ours(cluster_policy::KIND)].concat();
        let names = all.iter().map(|policy| policy.qualified_name()).sorted().join(", ");
        let files = self.files();
        let chosen = all.iter().filter(|policy| {
            // `/mesh` is the cluster's, should a namespace have a policy of the same name.
            let is_called = |name: &str| match name.strip_prefix('/') {
                Some(name) => policy.kind() == cluster_policy::KIND && policy.name() == name,
                None => policy.name() == name || policy.qualified_name() == name,
            };
            name.is_none_or(is_called) && namespace.is_none_or(|namespace| policy.is_in(namespace))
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

    fn prices(&self, chosen: &Chosen, glimpse: &Glimpse) -> Result<CostModelSpec, ManifestError> {
        let Chosen { source, policy, namespace, home } = chosen;
        let Some(wanted) = &policy.cost_model else {
            let mut localities = self.localities(glimpse);
            localities.extend(policy.localities.iter().map(|locality| locality.name.clone()));
            let glimpse = Glimpse { localities, hosts: Vec::new() };
            let cloud = policy.cloud.or_else(|| self.cloud(&glimpse)).ok_or_else(|| {
                source.error("spec.costModel: missing, and no Node tells the cloud; name a CostModel, or set spec.cloud to aws, gcp or azure")
            })?;
            return Ok(cloud.prices(glimpse.localities.iter().map(String::as_str)));
        };
        let (namespace, name) = located(namespace, wanted);
        let is_meant = |it: &&Document| {
            it.name() == name
                && (namespace.is_empty() || it.namespace().unwrap_or(home) == namespace)
        };
        let found = self.ours(COST_MODEL).into_iter().find(is_meant);
        found
            .ok_or_else(|| self.missing(source, "costModel", COST_MODEL, wanted))?
            .spec(CostModelSpec::validate)
    }

    fn missing(&self, policy: &Document, field: &str, kind: &str, name: &str) -> ManifestError {
        let of_kind = || self.documents().iter().filter(|document| document.kind() == kind);
        let fix = match of_kind().find(|document| document.name() == name) {
            Some(other) if policy.kind() == cluster_policy::KIND => {
                format!(
                    "write {}/{name}, in a namespace that the policy selects",
                    other.namespace().unwrap_or("default")
                )
            }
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
            self.objects.iter().position(|(_, it)| {
                (it.reference.kind, &it.reference.name) == (target.kind, &target.name)
            })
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

    /// The targets with new weights, ready for Git. A refused target keeps the weights it has, and
    /// a rule that does not exist is left out unless it gets some.
    pub fn with_rows(&self, rows: &[Row]) -> Result<Vec<Value>, ManifestError> {
        let is_wanted = |(_, found): &&(String, Found)| {
            !found.is_draft || rows.iter().any(|row| row.target == found.reference.name)
        };
        let write = |(file, found): &(String, Found)| {
            let is_refused = self.refusals.iter().any(|it| it.target == found.reference);
            let written = found.object.with_rows(if is_refused { &[] } else { rows });
            written.map(Object::for_git).map_err(|error| ManifestError::File {
                file: file.clone(),
                problem: format!("{}: {error}", found.reference),
            })
        };
        self.objects.iter().filter(is_wanted).map(write).collect()
    }
}
