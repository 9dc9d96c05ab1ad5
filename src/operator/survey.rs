//! A policy's targets as they stand: which can be read, and which may be written.

use std::sync::Arc;

use jiff::Timestamp;

use super::cache::{Key, Listing};
use super::cluster::{PolicyOutline, Scope};
use super::fault::Fault;
use super::ledger;
use crate::api::policy::BalancingPolicySpec;
use crate::api::status::TargetStatus;
use crate::api::target::{TargetKind, TargetRef};
use crate::mesh::object::Object;
use crate::mesh::refusal::named_from_afar;
use crate::mesh::registry::Registry;
use crate::mesh::target::Target;

/// What a policy may see: its own namespace, and what others hold that bears on it.
#[derive(Default)]
pub struct Surroundings {
    pub objects: Vec<Arc<Object>>,
    /// The DestinationRules of other namespaces.
    pub foreign: Vec<Arc<Object>>,
    pub registry: Registry,
    pub unavailable: Vec<(TargetKind, String)>,
    pub in_rollouts: Vec<TargetRef>,
    pub policies: Vec<Arc<PolicyOutline>>,
}

impl Surroundings {
    pub fn of(scope: &Scope, namespace: &str) -> Self {
        let unavailable = |kind| match scope.targets(kind).listing().1 {
            Listing::Unavailable(why) => Some((kind, why)),
            _ => None,
        };
        let kinds = TargetKind::ALL.into_iter();
        let mut foreign = scope.targets(TargetKind::DestinationRule).values();
        foreign.retain(|rule| rule.metadata("namespace") != namespace);
        let named = |(rollout, named): (Key, Arc<Vec<TargetRef>>)| {
            if rollout.namespace == namespace {
                named.to_vec()
            } else {
                named_from_afar(&named).collect()
            }
        };
        Self {
            objects: kinds
                .clone()
                .flat_map(|kind| scope.targets(kind).in_namespace(namespace))
                .collect(),
            unavailable: kinds.filter_map(unavailable).collect(),
            foreign,
            registry: scope.registry([namespace]),
            in_rollouts: scope.rollouts.all().into_iter().flat_map(named).collect(),
            policies: scope.policies.in_namespace(namespace),
        }
    }

    pub fn object(&self, wanted: &TargetRef) -> Option<&Arc<Object>> {
        self.objects
            .iter()
            .find(|object| object.kind() == wanted.kind && object.name() == wanted.name)
    }

    /// The other policy that has the first right to `target`: the one that holds its original, or
    /// else the oldest that would write it.
    fn claimant(&self, target: &TargetRef, own_name: &str, own_hold: bool) -> Option<&str> {
        let holds = |policy: &PolicyOutline| {
            if policy.name == own_name { own_hold } else { policy.holds.contains(target) }
        };
        let claimants = self.policies.iter().filter(|p| holds(p) || p.wants.contains(target));
        let first =
            claimants.min_by_key(|policy| (!holds(policy), &policy.created, &policy.name))?;
        (first.name != own_name).then_some(&first.name)
    }
}

#[derive(Debug, Default)]
pub struct Survey {
    /// The targets to decide on: those that may be written or, if none may, all that can be read.
    pub targets: Vec<Target>,
    /// Their objects, if they may be written.
    pub writable: Vec<Arc<Object>>,
    /// What keeps each of the others from being written.
    pub faults: Vec<Fault>,
}

impl Survey {
    pub fn new(
        policy: &Key,
        spec: &BalancingPolicySpec,
        records: &[TargetStatus],
        around: &Surroundings,
        now: Timestamp,
    ) -> Self {
        let others: Vec<&Object> = around.objects.iter().map(Arc::as_ref).collect();
        let (mut survey, mut read_only) = (Self::default(), Vec::new());
        for wanted in &spec.objects().collect::<Vec<_>>() {
            let (object, target) = match read(wanted, &policy.namespace, around, &others) {
                Ok(found) => found,
                Err(fault) => {
                    survey.faults.push(fault);
                    continue;
                }
            };
            let record = ledger::position(records, object).map(|index| &records[index]);
            let claimed = || {
                let owner = around.claimant(wanted, &policy.name, record.is_some())?;
                let message = format!(
                    "{wanted}: the policy {owner} steers it; remove it from one of the two"
                );
                Some(Fault::new("TargetClaimed", message))
            };
            let fault = object
                .why_refused(&target, &policy.namespace, &others, &around.in_rollouts)
                .map(|refusal| Fault::new(&refusal.reason.to_string(), refusal.to_string()))
                .or_else(claimed)
                .or_else(|| ledger::back_off(record?, spec.window, now));
            if let Some(fault) = fault {
                survey.faults.push(fault);
                read_only.push(target);
            } else {
                survey.writable.push(Arc::clone(object));
                survey.targets.push(target);
            }
        }
        if survey.targets.is_empty() {
            survey.targets = read_only;
        }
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
}

fn read<'a>(
    wanted: &TargetRef,
    namespace: &str,
    around: &'a Surroundings,
    others: &[&Object],
) -> Result<(&'a Arc<Object>, Target), Fault> {
    if let Some((_, why)) = around.unavailable.iter().find(|(kind, _)| *kind == wanted.kind) {
        return Err(Fault::new("KindUnavailable", format!("{wanted}: {why}")));
    }
    let object = around.object(wanted).ok_or_else(|| {
        Fault::new("TargetNotFound", format!("{wanted} does not exist in {namespace}; create it"))
    })?;
    let target =
        object.target(namespace, others).map_err(|error| Fault::malformed(object, &error))?;
    Ok((object, target.amid(&around.registry, around.foreign.iter().map(Arc::as_ref))))
}
