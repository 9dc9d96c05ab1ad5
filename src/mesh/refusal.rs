//! When writing a target's weights would do harm, or nothing.

use itertools::Itertools;
use serde_json::Value;

use self::RefusalReason::*;
use super::json::{items, labels, qualified};
use super::object::Object;
use super::routes;
use super::scoping::ports_with_settings;
use super::target::{Route, Routing, Target};
use crate::api::target::{TargetKind, TargetRef};

/// Why a target is not written, as a condition's reason spells it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, strum::Display)]
pub enum RefusalReason {
    /// `failover` or `failoverPriority` is in place.
    FailoverConfigured,
    /// `zoneAwareLbSetting` is in place.
    ZoneAwareBalancing,
    /// `consistentHash` is in place.
    ConsistentHashing,
    /// Calls bypass the weights: `PASSTHROUGH`, or `enabled: false`.
    WeightsIgnored,
    /// The rule covers many services.
    WildcardHost,
    /// A port's policy replaces the top-level one.
    HiddenByPortPolicy,
    /// A subset's policy replaces the top-level one.
    HiddenBySubsetPolicy,
    /// Another object for the same host takes precedence.
    HiddenByOlderRule,
    /// Flagger manages the object.
    ManagedByFlagger,
    /// Argo Rollouts manages the object.
    ManagedByRollouts,
    /// No route has two destinations.
    NothingToSplit,
    /// A destination would fail its share of the calls.
    UnresolvedDestination,
}

/// A target that must not be written.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error("{target}: {message}")]
pub struct Refusal {
    /// The target.
    pub target: TargetRef,
    /// Why, in a word.
    pub reason: RefusalReason,
    /// Why, and what to do about it.
    pub message: String,
}

type Verdict = Result<(), (RefusalReason, String)>;

fn refuse_if(applies: bool, reason: RefusalReason, message: &str) -> Verdict {
    if applies { Err((reason, message.to_owned())) } else { Ok(()) }
}

impl Object {
    /// Whether it bears the mark of Flagger or Argo Rollouts.
    pub(crate) fn is_managed(&self) -> bool {
        managed(self, "", &[]).is_err()
    }

    /// Why `target`, which was read from this object, must not be written. `others` are the mesh
    /// objects of its namespace, and `in_rollouts` those that a Rollout there names.
    pub(crate) fn why_refused(
        &self,
        target: &Target,
        namespace: &str,
        others: &[&Self],
        in_rollouts: &[TargetRef],
    ) -> Option<Refusal> {
        let verdict = managed(self, namespace, in_rollouts).and_then(|()| match &target.routing {
            Routing::Localities { host, rows, .. } => {
                let rules =
                    others.iter().copied().filter(|other| other.is_twin_of(self, host, namespace));
                refuse_if(
                    host.contains('*'),
                    WildcardHost,
                    "its host is a wildcard; add a rule for the one service",
                )?;
                balancer(self, !rows.is_empty())?;
                sticky_service(target)?;
                hidden(self, &rules.collect::<Vec<_>>())?;
                hidden_by_ports(self, target)
            }
            Routing::Routes(routes) => {
                outranked(self, namespace, others)?;
                destinations(self, routes, namespace, others)?;
                sticky_service(target)?;
                sticky_routes(self, target, namespace, others)
            }
        });
        let (reason, message) = verdict.err()?;
        Some(Refusal { target: self.reference(), reason, message })
    }
}

fn managed(object: &Object, namespace: &str, in_rollouts: &[TargetRef]) -> Verdict {
    let metadata = &object.json["metadata"];
    let owned_by = |kind| items(&metadata["ownerReferences"]).iter().any(|o| o["kind"] == kind);
    let written_by = |tool: &str| {
        let mut managers = items(&metadata["managedFields"]).iter();
        managers.any(|entry| entry["manager"].as_str().is_some_and(|name| name.contains(tool)))
    };
    let marked =
        ["annotations", "labels"].iter().flat_map(|map| labels(&metadata[map])).any(|(key, _)| {
            key.split_once('/').is_some_and(|(d, _)| d.ends_with("rollouts.argoproj.io"))
        });
    let is_named = |named: &TargetRef| {
        let elsewhere = named.name.split('.').take(2).eq([object.name(), namespace]);
        named.kind == object.kind() && (named.name == object.name() || elsewhere)
    };
    refuse_if(
        owned_by("Canary") || written_by("flagger"),
        ManagedByFlagger,
        "Flagger manages it and would overwrite the weights; steer an object of your own",
    )?;
    refuse_if(
        marked || owned_by("Rollout") || written_by("rollouts") || in_rollouts.iter().any(is_named),
        ManagedByRollouts,
        "Argo Rollouts manages it and would overwrite the weights; steer an object of your own",
    )
}

/// Of the objects `named` by a Rollout in another namespace, those that may be in this one.
pub fn named_from_afar(named: &[TargetRef]) -> impl Iterator<Item = TargetRef> {
    named.iter().filter(|target| target.name.contains('.')).cloned()
}

/// The mesh objects that an Argo Rollout steers, each as `name` or `name.namespace`. It leaves no
/// mark on a route until its first canary.
pub fn rollout_targets(rollout: &Value) -> Vec<TargetRef> {
    let routing = &rollout["spec"]["strategy"]["canary"]["trafficRouting"];
    let (istio, gateway) = (&routing["istio"], &routing["plugins"]["argoproj-labs/gatewayAPI"]);
    let mut names = vec![
        (TargetKind::DestinationRule, &istio["destinationRule"]["name"]),
        (TargetKind::VirtualService, &istio["virtualService"]["name"]),
        (TargetKind::HttpRoute, &gateway["httpRoute"]),
    ];
    let lists = [
        (TargetKind::VirtualService, &istio["virtualServices"]),
        (TargetKind::HttpRoute, &gateway["httpRoutes"]),
    ];
    for (kind, list) in lists {
        names.extend(items(list).iter().map(|entry| (kind, &entry["name"])));
    }
    let reference = |(kind, name): (_, &Value)| {
        let namespace = gateway["namespace"].as_str().filter(|_| kind == TargetKind::HttpRoute);
        Some(TargetRef { kind, name: [name.as_str()?].into_iter().chain(namespace).join(".") })
    };
    names.into_iter().filter_map(reference).collect()
}

fn balancer(rule: &Object, has_rows: bool) -> Verdict {
    let balancer = &rule.json["spec"]["trafficPolicy"]["loadBalancer"];
    let locality = &balancer["localityLbSetting"];
    refuse_if(
        !items(&locality["failover"]).is_empty(),
        FailoverConfigured,
        "Istio rejects `distribute` beside `failover`; remove `failover`",
    )?;
    refuse_if(
        !has_rows && !items(&locality["failoverPriority"]).is_empty(),
        FailoverConfigured,
        "`distribute` would silently replace `failoverPriority`; remove `failoverPriority`",
    )?;
    refuse_if(
        !balancer["zoneAwareLbSetting"].is_null(),
        ZoneAwareBalancing,
        "Istio rejects `distribute` beside `zoneAwareLbSetting`; remove `zoneAwareLbSetting`",
    )?;
    refuse_if(
        !balancer["consistentHash"].is_null(),
        ConsistentHashing,
        "each change of weights would move keys between pods; remove `consistentHash`",
    )?;
    refuse_if(
        balancer["simple"] == "PASSTHROUGH",
        WeightsIgnored,
        "`simple: PASSTHROUGH` bypasses the weights; choose another algorithm",
    )?;
    refuse_if(
        locality["enabled"] == false,
        WeightsIgnored,
        "`localityLbSetting.enabled: false` switches the weights off; remove it",
    )
}

/// Istio merges `rules`, which share a host and a selector: the oldest `trafficPolicy` wins whole,
/// and the subsets of all are kept.
fn hidden(rule: &Object, rules: &[&Object]) -> Verdict {
    let all = || rules.iter().copied().chain([rule]);
    let in_force = all().filter(|other| other.json["spec"]["trafficPolicy"].is_object());
    if let Some(winner) = in_force.min_by_key(|other| other.seniority())
        && winner.name() != rule.name()
    {
        let name = winner.name();
        let message = format!(
            "the `trafficPolicy` in force for its host is that of DestinationRule {name}; target that rule"
        );
        return Err((HiddenByOlderRule, message));
    }
    let subsets = all().flat_map(|rule| items(&rule.json["spec"]["subsets"]));
    match subsets.into_iter().find(|subset| !subset["trafficPolicy"]["loadBalancer"].is_null()) {
        Some(subset) => Err((
            HiddenBySubsetPolicy,
            format!(
                "the `loadBalancer` of subset {} hides the weights; move it to the top level",
                subset["name"]
            ),
        )),
        None => Ok(()),
    }
}

/// Settings for a port replace the whole policy there, and only there. This is checked last, since
/// telemetry may yet show that other ports are called.
fn hidden_by_ports(rule: &Object, target: &Target) -> Verdict {
    let is_own = ports_with_settings(&rule.json["spec"]["trafficPolicy"]).next().is_some();
    let (reason, place) =
        if is_own { (HiddenByPortPolicy, "") } else { (HiddenBySubsetPolicy, " of a subset") };
    let ports = target.reach.hidden_ports.iter().join(", ");
    let message = format!(
        "`portLevelSettings`{place} hides the weights on port {ports}, and no other port is known to be called; \
         make the top-level policy that of the port to steer, and give the other ports entries of their own"
    );
    refuse_if(target.reach.is_hidden_by_ports(), reason, &message)
}

fn sticky_service(target: &Target) -> Verdict {
    refuse_if(
        target.reach.is_sticky,
        ConsistentHashing,
        "its Service has sticky sessions (`istio.io/persistent-session`), which do not follow weights",
    )
}

/// Envoy picks a route's destination at random, and only then looks at the session.
fn sticky_routes(object: &Object, target: &Target, namespace: &str, others: &[&Object]) -> Verdict {
    let is_split = |rule: &&Value| items(&rule["backendRefs"]).len() > 1;
    let mut splits = items(&object.json["spec"]["rules"]).iter().filter(is_split);
    refuse_if(
        splits.any(|rule| !rule["sessionPersistence"].is_null()),
        ConsistentHashing,
        "its sticky sessions (`sessionPersistence`) do not follow weights",
    )?;
    let hashes = |policy: &Value| {
        let mut policies = items(&policy["portLevelSettings"]).iter().chain([policy]);
        policies.any(|policy| !policy["loadBalancer"]["consistentHash"].is_null())
    };
    for backend in target.splitting_routes().flat_map(|route| &route.backends) {
        let is_used = |subset: &&Value| subset["name"].as_str() == backend.subset.as_deref();
        let is_sticky = |rule: &&&Object| {
            let spec = &rule.json["spec"];
            let mut holders = items(&spec["subsets"]).iter().filter(is_used).chain([spec]);
            rule.is_rule_for(&backend.host, namespace)
                && holders.any(|holder| hashes(&holder["trafficPolicy"]))
        };
        if let Some(rule) = others.iter().find(is_sticky) {
            let message = format!(
                "DestinationRule {} keeps sessions sticky with `consistentHash`, and a split would scatter each over its destinations",
                rule.name()
            );
            return Err((ConsistentHashing, message));
        }
    }
    Ok(())
}

/// Sidecars use only the oldest VirtualService for a host. Gateways merge them.
fn outranked(object: &Object, namespace: &str, others: &[&Object]) -> Verdict {
    let sidecar_hosts = |object: &Object| -> Vec<String> {
        let spec = &object.json["spec"];
        let gateways = items(&spec["gateways"]);
        let in_sidecars = object.kind() == TargetKind::VirtualService
            && (gateways.is_empty() || gateways.iter().any(|gateway| gateway == "mesh"));
        let hosts = items(&spec["hosts"]).iter().filter(|_| in_sidecars).filter_map(Value::as_str);
        hosts.map(|host| qualified(host, namespace)).collect()
    };
    let own = sidecar_hosts(object);
    let older = others.iter().filter(|other| other.seniority() < object.seniority());
    match older.into_iter().find(|other| sidecar_hosts(other).iter().any(|host| own.contains(host)))
    {
        Some(winner) => Err((
            HiddenByOlderRule,
            format!(
                "sidecars use the older VirtualService {} for its host; target that one",
                winner.name()
            ),
        )),
        None => Ok(()),
    }
}

fn destinations(object: &Object, routes: &[Route], namespace: &str, others: &[&Object]) -> Verdict {
    let splits = || routes.iter().filter(|route| route.backends.len() > 1);
    refuse_if(
        splits().next().is_none(),
        NothingToSplit,
        "no route that matches by path or caller has two destinations; add one, at weight 0",
    )?;
    for backend in splits().flat_map(|route| &route.backends) {
        // With no rule in sight, the subset may be defined in another namespace.
        if let Some(subset) = &backend.subset
            && others.iter().any(|other| other.is_rule_for(&backend.host, namespace))
            && routes::subset_labels(backend, namespace, others).is_none()
        {
            let host = &backend.host;
            let message =
                format!("no DestinationRule for {host} defines the subset {subset}; define it");
            return Err((UnresolvedDestination, message));
        }
    }
    let parents = items(&object.json["status"]["parents"]).iter();
    let mut conditions = parents.flat_map(|parent| items(&parent["conditions"]));
    refuse_if(
        conditions
            .any(|condition| condition["type"] == "ResolvedRefs" && condition["status"] == "False"),
        UnresolvedDestination,
        "its status says that a backend does not resolve; mend that reference",
    )
}
