//! A policy's targets as they stand: which can be read, and which may be written.

use std::sync::Arc;

use itertools::Itertools;
use jiff::Timestamp;

use super::cache::{Key, Listing};
use super::claims::{Claim, Claims};
use super::cluster::{PolicyOutline, Scope};
use super::fault::Fault;
use super::ledger;
use super::settings::RuleSettings;
use crate::api::policy::{BalancingPolicySpec, Mode};
use crate::api::status::TargetStatus;
use crate::api::target::{TargetKind, TargetRef};
use crate::mesh::adoption::{Adoption, LeftAlone};
use crate::mesh::draft::Maker;
use crate::mesh::object::Object;
use crate::mesh::refusal::named_from_afar;
use crate::mesh::registry::Registry;
use crate::mesh::selection::{Found, Mesh, Placed, Selection, located};
use crate::mesh::target::Target;

/// What a policy may see: its own namespaces, and what others hold that bears on them.
#[derive(Default)]
pub struct Surroundings {
    /// The targets of its own namespaces, and the DestinationRules of all others.
    pub objects: Vec<Placed>,
    pub registry: Registry,
    /// Istio's root namespace.
    pub root: String,
    pub unavailable: Vec<(TargetKind, String)>,
    /// Why the Services that a policy covers cannot be told, if they cannot.
    pub why_no_services: Option<String>,
    /// Why no rule may be made, if none may.
    pub why_no_rules: Option<String>,
    pub rollouts: Vec<(Key, Arc<Vec<TargetRef>>)>,
    pub policies: Vec<Arc<PolicyOutline>>,
}

impl Surroundings {
    /// Those of a policy of `namespace`, which is empty for the cluster's.
    pub fn of(scope: &Scope, namespace: &str, settings: &RuleSettings) -> Self {
        let unavailable = |kind| match scope.targets(kind).listing().1 {
            Listing::Unavailable(why) => Some((kind, why)),
            _ => None,
        };
        let kinds = TargetKind::ALL.into_iter();
        let routes = kinds.clone().filter(|&kind| kind != TargetKind::DestinationRule);
        let objects = routes
            .flat_map(|kind| scope.targets(kind).in_namespace(namespace))
            .chain(scope.all_rules());
        let root = settings.root().to_owned();
        let why_no_rules = if !settings.make_rules {
            Some("the operator may not make one; set the chart's makeRules, or commit the rule that `fluidlb plan -o yaml` prints".into())
        } else {
            (!scope.reads_rules_of(&root)).then(|| {
                format!("a new one might hide a rule of the root namespace {root}, which the operator cannot read; add it to watchNamespaces")
            })
        };
        Self {
            objects: objects
                .map(|object| (object.metadata("namespace").to_owned(), object))
                .collect(),
            unavailable: kinds.filter_map(unavailable).collect(),
            registry: scope.registry(namespace),
            why_no_services: scope.why_no_services(),
            rollouts: scope.rollouts.all(),
            policies: scope.outlines().into_iter().map(|(_, policy)| policy).collect(),
            root,
            why_no_rules,
        }
    }

    /// What the targets of a policy of `namespace` come to.
    pub fn select(&self, namespace: &str, spec: &BalancingPolicySpec) -> Selection {
        let in_rollouts = |namespace: &str| {
            let named = |(rollout, named): &(Key, Arc<Vec<TargetRef>>)| {
                if rollout.namespace == namespace {
                    named.to_vec()
                } else {
                    named_from_afar(named).collect()
                }
            };
            self.rollouts.iter().flat_map(named).collect()
        };
        let Self { objects, registry, root, .. } = self;
        Selection::new(
            spec,
            &Mesh {
                namespace,
                root,
                registry,
                objects,
                in_rollouts: &in_rollouts,
                maker: Maker::Operator,
            },
        )
    }

    /// What keeps a policy that lists Services from knowing its targets.
    pub fn blind_spot(&self, spec: &BalancingPolicySpec) -> Option<Fault> {
        let rules = self.unavailable.iter().find(|(kind, _)| *kind == TargetKind::DestinationRule);
        let why = self.why_no_services.as_ref().or(rules.map(|(_, why)| why))?;
        let lists_services =
            spec.objects().count() < spec.targets.len() || spec.namespace_selector.is_some();
        lists_services
            .then(|| Fault::new("KindUnavailable", format!("Services cannot be steered: {why}")))
    }
}

#[derive(Debug, Default)]
pub struct Survey {
    /// The targets to decide on: those that may be written or, if none may, all that can be read.
    pub targets: Vec<Target>,
    /// Their objects, if they may be written. A rule that is yet to be made has no UID.
    pub writable: Vec<Arc<Object>>,
    /// What keeps each of the others from being written.
    pub faults: Vec<Fault>,
    /// The Services that it covers and does not steer. None of them is a fault.
    pub left_alone: Vec<LeftAlone>,
    /// The targets that are still the policy's. Any other that it has written is given back.
    pub kept: Vec<TargetRef>,
    pub adoption: Adoption,
}

impl Survey {
    pub fn new(
        policy: &Key,
        spec: &BalancingPolicySpec,
        records: &[TargetStatus],
        (around, selection): (&Surroundings, &Selection),
        now: Timestamp,
    ) -> Self {
        let mut survey = Self {
            faults: selection.missing.iter().map(|&at| missing(policy, spec, at, around)).collect(),
            left_alone: selection.left_alone.clone(),
            // One that is missing may come back with our weights.
            kept: selection.missing.iter().filter_map(|&at| spec.targets[at].object()).collect(),
            ..Self::default()
        };
        let claims = Claims { policies: &around.policies, registry: &around.registry };
        let (mut read_only, mut originals) = (Vec::new(), Vec::new());
        for found in &selection.found {
            let record = ledger::position(records, &found.object).map(|index| &records[index]);
            let claim = claims.against(policy, found, record.is_some());
            if !matches!(claim, Some(Claim::Namespace(_))) {
                survey.kept.push(found.reference.clone());
            }
            let target = match &found.target {
                Ok(target) => target.clone(),
                Err(error) => {
                    survey.faults.push(Fault::malformed(&found.object, error));
                    continue;
                }
            };
            let cannot_be_made = || {
                let why = around
                    .why_no_rules
                    .as_ref()
                    .filter(|_| found.is_draft && spec.mode == Mode::Apply)?;
                Some(Fault::new("NoRule", format!("it has no DestinationRule, and {why}")))
            };
            let refusal = found.refusal.as_ref();
            let fault = (refusal
                .map(|refusal| Fault::new(&refusal.reason.to_string(), refusal.to_string())))
            .or_else(|| Some(claimed(found, claim?)))
            .or_else(cannot_be_made)
            .or_else(|| ledger::back_off(record?, spec.window, now));
            originals.extend(
                record
                    .and_then(|it| ledger::original_rows(it, &found.object))
                    .unwrap_or_else(|| target.rows()),
            );
            match (fault, &found.service) {
                (Some(fault), Some(service)) => {
                    survey.left_alone.push(LeftAlone::new(service, fault.reason, fault.message))
                }
                (Some(fault), None) => {
                    survey.faults.push(fault);
                    read_only.push(target);
                }
                (None, _) => {
                    survey.writable.push(Arc::clone(&found.object));
                    survey.targets.push(target);
                }
            }
        }
        if survey.targets.is_empty() {
            survey.targets = read_only;
        }
        let by_target =
            originals.into_iter().into_group_map_by(|row| (row.kind, row.target.clone()));
        let originals =
            survey.targets.iter().filter_map(|it| by_target.get(&(it.kind, it.name.clone())));
        survey.adoption = Adoption {
            originals: Some(originals.flatten().cloned().collect()),
            ..selection.adoption()
        };
        survey
    }

    /// Leaves `target` unsteered because of `fault`, unless it is the last. Tells whether it did.
    pub fn set_aside(&mut self, target: &TargetRef, fault: &Fault) -> bool {
        let position = self.writable.iter().position(|object| object.reference() == *target);
        let Some(position) = position.filter(|_| self.writable.len() > 1) else { return false };
        self.writable.remove(position);
        self.targets.remove(position);
        self.faults.push(fault.clone());
        true
    }

    /// Why there is nothing to decide on, if there is not.
    pub fn emptiness(&self) -> Option<Fault> {
        let left = self.left_alone.iter().max_by_key(|left| left.reason != "System");
        let none = || match left {
            Some(left) => Fault::new(
                "NothingToSteer",
                format!("every Service is left alone; {}: {}", left.service, left.message),
            ),
            None => Fault::new("NothingToSteer", "no Service matches spec.targets".into()),
        };
        self.targets.is_empty().then(|| self.faults.first().cloned().unwrap_or_else(none))
    }
}

fn missing(policy: &Key, spec: &BalancingPolicySpec, at: usize, around: &Surroundings) -> Fault {
    let wanted = &spec.targets[at];
    let kind = wanted.object().map(|object| object.kind);
    if let Some((_, why)) =
        around.unavailable.iter().find(|(unavailable, _)| Some(*unavailable) == kind)
    {
        return Fault::new("KindUnavailable", format!("{wanted}: {why}"));
    }
    let message = match located(&policy.namespace, &wanted.name).0 {
        _ if !policy.namespace.is_empty() => {
            format!("{wanted} does not exist in {}; create it", policy.namespace)
        }
        "" => format!("{wanted} is in no namespace that the policy covers; write namespace/name"),
        _ => format!("{wanted} does not exist, or spec.namespaceSelector leaves it out"),
    };
    Fault::new("TargetNotFound", message)
}

fn claimed(Found { reference, .. }: &Found, claim: Claim) -> Fault {
    let (reason, why) = match claim {
        Claim::Peer(owner) => (
            "TargetClaimed",
            format!("the policy {owner} steers it; remove it from one of the two"),
        ),
        Claim::Namespace(owner) => {
            ("OwnPolicy", format!("its namespace has the policy {owner} for it"))
        }
        Claim::Cluster(owner) => (
            "TargetClaimed",
            format!("the ClusterBalancingPolicy {owner} is about to hand it over"),
        ),
    };
    Fault::new(reason, format!("{reference}: {why}"))
}
