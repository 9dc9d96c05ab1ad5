//! From the targets that a policy lists to the objects that it steers. `plan` and the operator both
//! ask here.

use std::collections::HashMap;
use std::sync::Arc;

use itertools::Itertools;

use super::adoption::{self, Adoption, LeftAlone};
use super::draft::{self, Maker};
use super::json::qualified;
use super::object::{Malformed, Object};
use super::refusal::Refusal;
use super::registry::Registry;
use super::service::Service;
use super::target::{Routing, Target};
use crate::api::policy::{BalancingPolicySpec, ShareBound};
use crate::api::selector::TargetSpec;
use crate::api::target::{TargetKind, TargetRef};

/// A mesh object, and its namespace.
pub type Placed = (String, Arc<Object>);

/// What a policy chooses from.
pub struct Mesh<'a> {
    /// The policy's namespace; empty for a ClusterBalancingPolicy.
    pub namespace: &'a str,
    /// Istio's root namespace.
    pub root: &'a str,
    pub registry: &'a Registry,
    /// The objects of every namespace in sight.
    pub objects: &'a [Placed],
    /// What Rollouts steer in a namespace.
    pub in_rollouts: &'a dyn Fn(&str) -> Vec<TargetRef>,
    pub maker: Maker,
}

/// An object that a policy steers, or would if it were not refused.
#[derive(Debug, Clone)]
pub struct Found {
    /// Its kind, and its name as the policy's rows have it.
    pub reference: TargetRef,
    pub namespace: String,
    pub object: Arc<Object>,
    /// The Service that it stands for, if the policy lists that and not the object.
    pub service: Option<String>,
    /// Whether it does not exist yet.
    pub is_draft: bool,
    pub target: Result<Target, Malformed>,
    pub refusal: Option<Refusal>,
    /// Whether a call to another port would lift that refusal.
    pub is_hidden_only_by_ports: bool,
}

/// What became of a policy's targets.
#[derive(Debug, Clone, Default)]
pub struct Selection {
    pub found: Vec<Found>,
    /// The positions of those that name something that does not exist.
    pub missing: Vec<usize>,
    pub left_alone: Vec<LeftAlone>,
}

/// The namespace and name of what a policy of `namespace` calls `name`.
pub fn located<'a>(namespace: &'a str, name: &'a str) -> (&'a str, &'a str) {
    name.split_once('/').filter(|_| namespace.is_empty()).unwrap_or((namespace, name))
}

/// What a policy of `own` calls an object of `namespace`.
pub fn called(own: &str, namespace: &str, name: &str) -> String {
    if own.is_empty() { format!("{namespace}/{name}") } else { name.to_owned() }
}

struct Chooser<'a> {
    mesh: &'a Mesh<'a>,
    by_namespace: HashMap<&'a str, Vec<&'a Arc<Object>>>,
    /// The DestinationRules by host. Those with a wildcard are all under `*`.
    by_host: HashMap<String, Vec<&'a Placed>>,
}

impl Selection {
    pub fn new(policy: &BalancingPolicySpec, mesh: &Mesh) -> Self {
        let (chooser, mut selection) = (Chooser::new(mesh), Self::default());
        let is_covered = |namespace: &str| match &policy.namespace_selector {
            _ if !mesh.namespace.is_empty() => namespace == mesh.namespace,
            selector => selector.iter().all(|it| it.matches(&mesh.registry.labels_of(namespace))),
        };
        let services =
            mesh.registry.services().filter(|it| is_covered(&it.namespace)).collect_vec();
        let covers =
            |it: &TargetSpec, one: &Service| it.covers(&one.namespace, &one.name, &one.labels);
        for (position, listed) in policy.targets.iter().enumerate() {
            let exists = match listed.object() {
                Some(TargetRef { kind, name }) => {
                    let (namespace, name) = located(mesh.namespace, &name);
                    let mut objects = chooser.in_namespace(namespace).iter();
                    let object = objects.find(|it| it.kind() == kind && it.name() == name);
                    let object = object.filter(|_| is_covered(namespace));
                    selection.found.extend(object.map(|it| chooser.read(namespace, it)));
                    object.is_some()
                }
                None => listed.selector.is_some() || services.iter().any(|it| covers(listed, it)),
            };
            selection.missing.extend((!exists).then_some(position));
        }
        let listed = selection.found.iter().map(|found| found.reference.clone()).collect_vec();
        for service in services {
            let entries = policy.targets.iter().filter(|entry| covers(entry, service));
            if let Some(is_named) = entries.map(|entry| entry.selector.is_none()).max() {
                match chooser.rule_of(service, is_named) {
                    Ok(found) if listed.contains(&found.reference) => {}
                    Ok(found) => selection.found.push(found),
                    Err(left) => selection.left_alone.push(*left),
                }
            }
        }
        selection
    }

    /// What the controller is to know of the rules that stand for Services.
    pub fn adoption(&self) -> Adoption {
        let name = |found: &Found| found.reference.name.clone();
        let services = self.found.iter().filter_map(|it| Some((name(it), it.service.clone()?)));
        Adoption {
            services: services.collect(),
            unmade: self.found.iter().filter(|found| found.is_draft).map(name).collect(),
            ..Adoption::default()
        }
    }

    /// `bounds`, with those that name a Service put on its rule.
    pub fn bounds(&self, bounds: &[ShareBound]) -> Vec<ShareBound> {
        let on_rules = |bound: &ShareBound| {
            let is_meant = |found: &&Found| {
                let service = found.service.iter().flat_map(|it| [it.as_str(), located("", it).1]);
                service.into_iter().any(|name| bound.target.as_deref() == Some(name))
            };
            let rules = self.found.iter().filter(is_meant).map(|found| &found.reference.name);
            let moved =
                rules.map(|rule| ShareBound { target: Some(rule.clone()), ..bound.clone() });
            Some(moved.collect_vec())
                .filter(|moved| !moved.is_empty())
                .unwrap_or(vec![bound.clone()])
        };
        bounds.iter().flat_map(on_rules).collect()
    }
}

impl<'a> Chooser<'a> {
    fn new(mesh: &'a Mesh<'a>) -> Self {
        let by_namespace = mesh.objects.iter().map(|(namespace, it)| (&**namespace, it));
        let host = |placed: &'a Placed| {
            let host = qualified(placed.1.json["spec"]["host"].as_str()?, &placed.0);
            let key = if host.starts_with('*') { "*".to_owned() } else { host };
            (placed.1.kind() == TargetKind::DestinationRule).then_some((key, placed))
        };
        let by_host = mesh.objects.iter().filter_map(host).into_group_map();
        Self { mesh, by_namespace: by_namespace.into_group_map(), by_host }
    }

    fn in_namespace(&self, namespace: &str) -> &[&'a Arc<Object>] {
        self.by_namespace.get(namespace).map_or(&[], Vec::as_slice)
    }

    /// The DestinationRules of any namespace whose host takes in `host`.
    fn covering(&self, host: &str) -> impl Iterator<Item = &'a Placed> {
        let under = |key: &str| self.by_host.get(key).into_iter().flatten().copied();
        under(host).chain(under("*").filter(move |(_, rule)| host.ends_with(&pattern(rule)[1..])))
    }

    fn read(&self, namespace: &str, object: &Object) -> Found {
        let Mesh { registry, in_rollouts, .. } = self.mesh;
        let object = Arc::new(object.clone().seen_from(self.mesh.namespace, namespace));
        // A rule that was made gives way to any other, so it outranks none.
        let others = self.in_namespace(namespace).iter().filter(|other| !other.is_made());
        let others = others.map(|other| &***other).collect_vec();
        let mut target = object.target(namespace, &others).map(|target| {
            let host = target.hosts().next().unwrap_or_default().to_owned();
            let foreign = self.covering(&host).filter(|(theirs, _)| theirs != namespace);
            target.amid(registry, foreign.map(|(_, rule)| &**rule))
        });
        let in_rollouts = in_rollouts(namespace);
        let why_refused =
            |target: &Target| object.why_refused(target, namespace, &others, &in_rollouts);
        let refusal = target.iter().find_map(why_refused);
        let is_hidden_only_by_ports = target.iter().any(|target| {
            target.reach.is_hidden_by_ports()
                && why_refused(&target.called_on(vec![u16::MAX])).is_none()
        });
        if let Ok(Target { routing: Routing::Localities { host, .. }, reach, .. }) = &mut target {
            reach.hides = self.hidden_by(&object, namespace, host);
        }
        let (reference, namespace) = (object.reference(), namespace.to_owned());
        Found {
            reference,
            namespace,
            object,
            service: None,
            is_draft: false,
            target,
            refusal,
            is_hidden_only_by_ports,
        }
    }

    /// The settings of a wildcard or root-namespace rule that `rule` lacks, and so takes away.
    fn hidden_by(&self, rule: &Object, namespace: &str, host: &str) -> Option<String> {
        let is_broader = |(theirs, other): &&Placed| {
            if theirs == namespace {
                pattern(other).starts_with('*')
            } else {
                theirs == self.mesh.root
            }
        };
        self.covering(host).filter(is_broader).find_map(|(theirs, other)| {
            let settings = other.json["spec"]["trafficPolicy"].as_object()?.keys();
            let lost = settings
                .filter(|key| rule.json["spec"]["trafficPolicy"][key].is_null())
                .join(" and ");
            (!lost.is_empty())
                .then(|| format!("the {lost} of DestinationRule {theirs}/{}", other.name()))
        })
    }

    /// The rule in force for a Service, or else one that hides no other.
    fn rule_of(&self, service: &Service, is_named: bool) -> Result<Found, Box<LeftAlone>> {
        let (host, namespace) = (service.host(), service.namespace.as_str());
        let name = called(self.mesh.namespace, namespace, &service.name);
        let leave = |reason: &str, why: String| Box::new(LeftAlone::new(&name, reason, why));
        if let Some((reason, why)) =
            adoption::unfit(service, &self.mesh.registry.labels_of(namespace), is_named)
        {
            return Err(leave(reason, why));
        }
        // In the order in which Istio looks. A rule that selects its callers is never hidden.
        let in_force = self
            .covering(&host)
            .filter(|(theirs, _)| theirs == namespace || theirs == self.mesh.root)
            .filter(|(_, rule)| rule.json["spec"]["workloadSelector"].is_null())
            .min_by_key(|(theirs, rule)| {
                let pattern = pattern(rule);
                let breadth = pattern.starts_with('*').then_some(std::cmp::Reverse(pattern.len()));
                let is_bare = !rule.json["spec"]["trafficPolicy"].is_object();
                (rule.is_made(), theirs != namespace, breadth, is_bare, rule.seniority())
            });
        let found = match in_force {
            Some((theirs, rule)) if theirs == namespace && !pattern(rule).starts_with('*') => {
                self.read(namespace, rule)
            }
            Some((theirs, rule)) => {
                let why = format!(
                    "a rule of its own would hide DestinationRule {theirs}/{}, since Istio does not merge them; \
                     commit the merged rule that `fluidlb assess -o yaml` prints",
                    rule.name()
                );
                let merged_rule = Some(draft::merged(service, theirs, rule));
                return Err(Box::new(LeftAlone { merged_rule, ..*leave("WouldHideRule", why) }));
            }
            None => {
                let is_taken = |name: &str| {
                    let mut others = self.in_namespace(namespace).iter();
                    others.any(|it| it.kind() == TargetKind::DestinationRule && it.name() == name)
                };
                let rule = draft::rule(service, self.mesh.maker, is_taken).ok_or_else(|| {
                    leave(
                        "NameTaken",
                        "a rule for another host has the name that its own would".into(),
                    )
                })?;
                Found { is_draft: true, ..self.read(namespace, &rule) }
            }
        };
        match (&found.target, &found.refusal) {
            (Err(error), _) => {
                Err(leave("MalformedTarget", format!("{}: {error}", found.reference)))
            }
            (_, Some(refusal)) => Err(leave(&refusal.reason.to_string(), refusal.to_string())),
            _ => Ok(Found { service: Some(name), ..found }),
        }
    }
}

fn pattern(rule: &Object) -> &str {
    rule.json["spec"]["host"].as_str().unwrap_or_default()
}
