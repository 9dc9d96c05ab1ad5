//! Reads a target's [`Reach`] from its object and from those around it.

use itertools::Itertools;
use serde_json::Value;

use super::json::{items, labels, port, qualified, texts};
use super::object::Object;
use super::registry::Registry;
use super::target::{Reach, Rival, Routing, Target};
use crate::api::target::TargetKind;

/// What `object` itself and the `others` of its namespace say.
pub fn read(object: &Object, namespace: &str, routing: &Routing, others: &[&Object]) -> Reach {
    let spec = &object.json["spec"];
    // Manifests that name no namespace may be applied to any.
    let is_guess = namespace == "default" && object.metadata("namespace").is_empty();
    let mut reach = Reach {
        namespace: if is_guess { String::new() } else { namespace.to_owned() },
        exported_to: texts(&spec["exportTo"]),
        ..Reach::default()
    };
    match (object.kind(), routing) {
        (_, Routing::Localities { host, .. }) => {
            let is_other = |other: &&&Object| other.name() != object.name();
            let others = others.iter().filter(is_other);
            reach.rivals = others.clone().filter_map(|o| rival(o, namespace, host)).collect();
            // Istio merges the subsets of all rules for one host.
            let merged = others.copied().filter(|other| other.is_twin_of(object, host, namespace));
            let subsets = merged.chain([object]).flat_map(|r| items(&r.json["spec"]["subsets"]));
            let policies = subsets.chain([spec]).map(|holder| &holder["trafficPolicy"]);
            reach.hidden_ports = policies.flat_map(ports_with_settings).sorted().dedup().collect();
        }
        (TargetKind::HttpRoute, _) => bind_to_parents(&mut reach, items(&spec["parentRefs"])),
        _ => {
            let matches = items(&spec["http"]).iter().flat_map(|route| items(&route["match"]));
            let own = texts(&spec["gateways"]);
            let all = matches.flat_map(|entry| texts(&entry["gateways"])).chain(own.clone());
            let (mesh, gateways): (Vec<_>, Vec<_>) = all.partition(|name| name == "mesh");
            reach.skips_sidecars = !own.is_empty() && mesh.is_empty();
            reach.skips_gateways = gateways.is_empty();
        }
    }
    reach
}

/// The ports that a traffic policy has settings for. An entry that names none counts as port 0.
pub fn ports_with_settings(policy: &Value) -> impl Iterator<Item = u16> {
    let entries = items(&policy["portLevelSettings"]).iter();
    entries.map(|entry| port(&entry["port"]["number"]).unwrap_or(0))
}

fn bind_to_parents(reach: &mut Reach, parents: &[Value]) {
    let (services, gateways): (Vec<&Value>, Vec<&Value>) = parents
        .iter()
        .partition(|parent| parent["kind"] == "Service" || parent["kind"] == "ServiceEntry");
    reach.skips_sidecars = services.is_empty() && !gateways.is_empty();
    reach.skips_gateways = gateways.is_empty() && !services.is_empty();
    // A route for another namespace's Service serves only the callers of its own.
    let is_foreign =
        |parent: &&Value| parent["namespace"].as_str().is_some_and(|it| it != reach.namespace);
    if reach.skips_gateways && services.iter().all(is_foreign) {
        reach.exported_to = vec![".".to_owned()];
    }
}

/// `object`, which is in `namespace`, if it is a DestinationRule that covers `host`.
fn rival(object: &Object, namespace: &str, host: &str) -> Option<Rival> {
    let spec = &object.json["spec"];
    let own = qualified(spec["host"].as_str()?, namespace);
    let is_wildcard = own.strip_prefix('*').is_some_and(|suffix| host.ends_with(suffix));
    (object.kind() == TargetKind::DestinationRule && (is_wildcard || own == host)).then(|| Rival {
        name: object.name().to_owned(),
        namespace: namespace.to_owned(),
        exported_to: texts(&spec["exportTo"]),
        callers: labels(&spec["workloadSelector"]["matchLabels"]),
        is_wildcard,
    })
}

impl Target {
    /// The target, with what its Services and the `foreign` objects of other namespaces add to its
    /// reach.
    #[must_use]
    pub fn amid<'o>(
        mut self,
        registry: &Registry,
        foreign: impl IntoIterator<Item = &'o Object>,
    ) -> Self {
        let is_sticky = |host: &str| registry.service(host).is_some_and(|found| found.is_sticky);
        let is_sticky = self.hosts().any(is_sticky);
        self.reach.is_sticky |= is_sticky;
        if let Routing::Localities { host, .. } = &self.routing {
            if let Some(service) = registry.service(host) {
                self.reach.is_headless = service.is_headless;
                self.reach.ports = service.ports.clone();
            }
            let rival = |object| rival(object, Object::metadata(object, "namespace"), host);
            self.reach.rivals.extend(foreign.into_iter().filter_map(rival));
        }
        self
    }
}
