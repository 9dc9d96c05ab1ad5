//! Which policy has the first right to a target.
//!
//! A namespace's own policy wins over the cluster's, in any mode. The cluster's then gives the target
//! back as it found it, and only after that may the other write. So the original is handed over in
//! the object itself, and no crash can lose it.

use std::sync::Arc;

use super::cache::Key;
use super::cluster::PolicyOutline;
use crate::api::selector::LabelSelector;
use crate::api::target::TargetRef;
use crate::mesh::registry::Registry;
use crate::mesh::selection::{self, Found};
use crate::mesh::target::{Routing, Target};

/// Why a policy may not write a target.
#[derive(Debug, PartialEq)]
pub enum Claim<'a> {
    /// A policy of the same rank holds its original, or else is older and would write it.
    Peer(&'a str),
    /// This is the cluster's policy, and the target's namespace has this one for it.
    Namespace(&'a str),
    /// This policy of the cluster has yet to give it back.
    Cluster(&'a str),
}

/// The policies that may have a claim, and the Services that they choose from.
pub struct Claims<'a> {
    pub policies: &'a [Arc<PolicyOutline>],
    pub registry: &'a Registry,
}

impl<'a> Claims<'a> {
    /// What stands between the policy `own` and `found`. `own_hold` is whether it has the original.
    pub fn against(&self, own: &Key, found: &Found, own_hold: bool) -> Option<Claim<'a>> {
        let is_own = |policy: &PolicyOutline| {
            (&policy.namespace, &policy.name) == (&own.namespace, &own.name)
        };
        let holds = |policy: &PolicyOutline| {
            if is_own(policy) { own_hold } else { policy.holds.contains(&called_by(policy, found)) }
        };
        let of = |namespace: &str| {
            let of_namespace = self.policies.iter().filter(|policy| policy.namespace == namespace);
            of_namespace.map(Arc::as_ref).collect::<Vec<_>>()
        };
        if own.namespace.is_empty() {
            let lists = |policy: &&PolicyOutline| {
                holds(policy) || (!policy.deleting && self.lists(policy, found))
            };
            if let Some(policy) = of(&found.namespace).into_iter().find(lists) {
                return Some(Claim::Namespace(&policy.name));
            }
        } else if let Some(policy) = of("").into_iter().find(|policy| holds(policy)) {
            return Some(Claim::Cluster(&policy.name));
        }
        let peers = of(&own.namespace).into_iter();
        let claimants = peers.filter(|it| holds(it) || (it.applies && self.lists(it, found)));
        let first =
            claimants.min_by_key(|policy| (!holds(policy), &policy.created, &policy.name))?;
        (!is_own(first)).then_some(Claim::Peer(&first.name))
    }

    /// Whether `policy` lists the object, or the Service whose rule it is.
    fn lists(&self, policy: &PolicyOutline, found: &Found) -> bool {
        let service = match &found.target {
            Ok(Target { routing: Routing::Localities { host, .. }, .. }) => {
                self.registry.service(host)
            }
            _ => None,
        };
        let is_covered =
            |it: &LabelSelector| it.matches(&self.registry.labels_of(&found.namespace));
        policy.namespace_selector.iter().all(is_covered)
            && policy.targets.iter().any(|listed| {
                listed.object() == Some(called_by(policy, found))
                    || service.is_some_and(|it| listed.covers(&it.namespace, &it.name, &it.labels))
            })
    }
}

fn called_by(policy: &PolicyOutline, found: &Found) -> TargetRef {
    let name = selection::called(&policy.namespace, &found.namespace, found.object.name());
    TargetRef { kind: found.object.kind(), name }
}
