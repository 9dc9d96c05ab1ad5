//! When writing a target's weights would do harm, or nothing.

use serde_json::Value;

use self::RefusalReason::*;
use super::json::{items, labels, qualified};
use super::object::Object;
use super::routes;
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
    /// Why `target`, which was read from this object, must not be written. `others` are the mesh
    /// objects of its namespace, and `in_rollouts` those that a Rollout there names.
    pub(crate) fn why_refused(
        &self,
        target: &Target,
        namespace: &str,
        others: &[&Self],
        in_rollouts: &[TargetRef],
    ) -> Option<Refusal> {
        let verdict = managed(self, in_rollouts).and_then(|()| match &target.routing {
            Routing::Localities { host, rows, .. } => {
                let rules = others.iter().copied().filter(|other| {
                    other.is_rule_for(host, namespace) && selector(other) == selector(self)
                });
                refuse_if(
                    host.contains('*'),
                    WildcardHost,
                    "its host is a wildcard; add a rule for the one service",
                )?;
                balancer(self, !rows.is_empty())?;
                hidden(self, &rules.collect::<Vec<_>>())
            }
            Routing::Routes(routes) => {
                outranked(self, namespace, others)?;
                destinations(self, routes, namespace, others)
            }
        });
        let (reason, message) = verdict.err()?;
        Some(Refusal { target: self.reference(), reason, message })
    }
}

fn selector(rule: &Object) -> super::target::Labels {
    labels(&rule.json["spec"]["workloadSelector"]["matchLabels"])
}

fn managed(object: &Object, in_rollouts: &[TargetRef]) -> Verdict {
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
    refuse_if(
        owned_by("Canary") || written_by("flagger"),
        ManagedByFlagger,
        "Flagger manages it and would overwrite the weights; steer an object of your own",
    )?;
    refuse_if(
        marked
            || owned_by("Rollout")
            || written_by("rollouts")
            || in_rollouts.contains(&object.reference()),
        ManagedByRollouts,
        "Argo Rollouts manages it and would overwrite the weights; steer an object of your own",
    )
}

/// The mesh objects that an Argo Rollout steers. It leaves no mark on a route until its first canary.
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
    let reference =
        |(kind, name): (_, &Value)| Some(TargetRef { kind, name: name.as_str()?.into() });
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
    let has_ports = |policy: &Value| !items(&policy["portLevelSettings"]).is_empty();
    refuse_if(
        has_ports(&rule.json["spec"]["trafficPolicy"]),
        HiddenByPortPolicy,
        "a `portLevelSettings` entry hides the weights on its port; move its settings to the top level",
    )?;
    for subset in all().flat_map(|rule| items(&rule.json["spec"]["subsets"])) {
        let policy = &subset["trafficPolicy"];
        if has_ports(policy) || !policy["loadBalancer"].is_null() {
            let name = &subset["name"];
            let message = format!(
                "the `loadBalancer` or `portLevelSettings` of subset {name} hides the weights; move it to the top level"
            );
            return Err((HiddenBySubsetPolicy, message));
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
