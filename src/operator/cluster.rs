//! Everything the operator watches.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use serde_json::Value;
use tokio::sync::broadcast;

use super::cache::{Cache, Change, Key, Kind, Listing, Watch};
use crate::api;
use crate::api::cost_model::CostModelSpec;
use crate::api::interval::Interval;
use crate::api::target::{TargetKind, TargetRef};
use crate::mesh::object::Object;
use crate::mesh::pod::{Pod, PodObject, topology};
use crate::mesh::refusal::rollout_targets;
use crate::mesh::registry::Registry;
use crate::mesh::service::Service;

const fn ours(name: &'static str, plural: &'static str) -> Kind {
    Kind { group: api::GROUP, versions: &["v1alpha1"], name, plural }
}

pub const POLICIES: Kind = ours("BalancingPolicy", "balancingpolicies");
pub const COST_MODELS: Kind = ours("CostModel", "costmodels");
pub const PODS: Kind = Kind { group: "", versions: &["v1"], name: "Pod", plural: "pods" };
const NODES: Kind = Kind { group: "", versions: &["v1"], name: "Node", plural: "nodes" };
const SERVICES: Kind = Kind { group: "", versions: &["v1"], name: "Service", plural: "services" };
const ROLLOUTS: Kind =
    Kind { group: "argoproj.io", versions: &["v1alpha1"], name: "Rollout", plural: "rollouts" };

pub fn of_target(kind: TargetKind) -> Kind {
    let plural = match kind {
        TargetKind::DestinationRule => "destinationrules",
        TargetKind::VirtualService => "virtualservices",
        TargetKind::HttpRoute => "httproutes",
    };
    // Istio serves v1 from 1.22, and the Gateway API from 1.0.
    Kind { group: kind.group(), versions: &["v1", "v1beta1"], name: kind.as_str(), plural }
}

/// What others need to know of a policy. Writing its status rarely changes this, so the operator
/// does not wake itself.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct PolicyOutline {
    pub name: String,
    pub uid: String,
    pub created: String,
    pub generation: i64,
    pub deleting: bool,
    pub window: Option<Interval>,
    /// The targets it would write.
    pub wants: Vec<TargetRef>,
    /// The targets whose original it holds.
    pub holds: Vec<TargetRef>,
}

impl PolicyOutline {
    fn new(json: &Value) -> Self {
        let (metadata, spec) = (&json["metadata"], &json["spec"]);
        let text = |field| metadata[field].as_str().unwrap_or_default().to_owned();
        let targets = |list: &Value| Vec::deserialize(list).unwrap_or_default();
        Self {
            name: text("name"),
            uid: text("uid"),
            created: text("creationTimestamp"),
            generation: metadata["generation"].as_i64().unwrap_or_default(),
            deleting: !metadata["deletionTimestamp"].is_null(),
            window: Interval::deserialize(&spec["window"]).ok(),
            wants: if spec["mode"] == "Apply" { targets(&spec["targets"]) } else { Vec::new() },
            holds: targets(&json["status"]["targets"]),
        }
    }
}

/// The caches of one namespace, or of all.
pub struct Scope {
    namespace: Option<String>,
    pub policies: Arc<Cache<PolicyOutline>>,
    pub cost_models: Arc<Cache<Result<CostModelSpec, String>>>,
    pub rollouts: Arc<Cache<Vec<TargetRef>>>,
    pods: Arc<Cache<PodObject>>,
    services: Arc<Cache<Service>>,
    nodes: Arc<Cache<String>>,
    targets: [Arc<Cache<Object>>; TargetKind::ALL.len()],
}

pub struct Cluster {
    pub scopes: Vec<Arc<Scope>>,
    changes: broadcast::Sender<Change>,
    /// Apart from the rest, since they are many and only the reflex needs to hear of them.
    pod_changes: broadcast::Sender<Change>,
}

impl Cluster {
    /// Watches `namespaces`, or all if there are none. Deleted pods are remembered for `linger`.
    pub fn watch(client: &kube::Client, namespaces: &[String], linger: Duration) -> Self {
        let [changes, pod_changes] = [1024; 2].map(broadcast::Sender::new);
        let watch = |kind, namespace: Option<&String>| {
            let placing = kind == PODS || kind == NODES;
            Watch {
                client: client.clone(),
                kind,
                namespace: namespace.cloned(),
                selector: None,
                changes: match kind {
                    PODS => Some(pod_changes.clone()),
                    NODES => None,
                    _ => Some(changes.clone()),
                },
                linger: if placing { linger } else { Duration::ZERO },
            }
        };
        let nodes = Cache::start(watch(NODES, None), |node| topology(&node));
        let scope = |ns: Option<&String>| {
            Arc::new(Scope {
                namespace: ns.cloned(),
                policies: Cache::start(watch(POLICIES, ns), |json| Some(PolicyOutline::new(&json))),
                cost_models: Cache::start(watch(COST_MODELS, ns), |json| Some(prices(&json))),
                rollouts: Cache::start(watch(ROLLOUTS, ns), |json| Some(rollout_targets(&json))),
                pods: Cache::start(watch(PODS, ns), |json| Some(PodObject::new(&json))),
                services: Cache::start(watch(SERVICES, ns), |json| Some(Service::new(&json))),
                nodes: Arc::clone(&nodes),
                targets: TargetKind::ALL
                    .map(|kind| Cache::start(watch(of_target(kind), ns), Object::new)),
            })
        };
        let scopes = match namespaces {
            [] => vec![scope(None)],
            some => HashSet::<&String>::from_iter(some).into_iter().map(Some).map(scope).collect(),
        };
        Self { scopes, changes, pod_changes }
    }

    pub fn changes(&self) -> broadcast::Receiver<Change> {
        self.changes.subscribe()
    }

    pub fn pod_changes(&self) -> broadcast::Receiver<Change> {
        self.pod_changes.subscribe()
    }

    /// What the operator cannot start without. A kind of target that is unavailable stops only the
    /// policies that name it.
    pub fn waiting_for(&self) -> Option<String> {
        let mut listings = self.scopes.iter().flat_map(|scope| scope.listings());
        if let Some((kind, _)) = listings.find(|(_, listing)| *listing == Listing::Pending) {
            return Some(format!("the API server's list of {}", kind.plural));
        }
        let mut reasons = Vec::new();
        for scope in &self.scopes {
            let Listing::Unavailable(why) = scope.policies.listing().1 else { return None };
            reasons.push(format!(
                "policies in {}: {why}",
                scope.namespace.as_deref().unwrap_or("any namespace")
            ));
        }
        Some(reasons.join("; "))
    }
}

impl Scope {
    pub fn targets(&self, kind: TargetKind) -> &Cache<Object> {
        &self.targets[kind as usize]
    }

    /// The pods of a namespace, with those deleted in the last `age`, whose telemetry is still read.
    pub fn pods(&self, namespace: &str, age: Duration) -> Vec<Pod> {
        let place = |object: &Arc<PodObject>| {
            let node = self.nodes.last_known(&Key::new("", &object.node));
            object.placed(node.as_deref().map(String::as_str))
        };
        let present = self.pods.in_namespace(namespace);
        let departed = self.pods.departed(namespace, age);
        let departed = departed.iter().map(|object| Pod { ready: false, ..place(object) });
        without_reused_addresses(present.iter().map(place).chain(departed).collect())
    }

    /// The Nodes' localities, and the Services of `namespaces` where the rights allow.
    pub fn registry<'a>(&self, namespaces: impl IntoIterator<Item = &'a str>) -> Registry {
        let localities: HashSet<_> = self.nodes.values().into_iter().collect();
        let services = namespaces.into_iter().flat_map(|name| self.services.in_namespace(name));
        Registry::new(localities.iter().map(|locality| String::clone(locality)), services)
    }

    fn listings(&self) -> Vec<(Kind, Listing)> {
        let mut listings = vec![
            self.policies.listing(),
            self.cost_models.listing(),
            self.rollouts.listing(),
            self.pods.listing(),
            self.services.listing(),
            self.nodes.listing(),
        ];
        listings.extend(self.targets.iter().map(|cache| cache.listing()));
        listings
    }
}

/// An address belongs to the ready pod that has it, not to one that had it before.
pub fn without_reused_addresses(mut pods: Vec<Pod>) -> Vec<Pod> {
    let taken: HashSet<_> = pods.iter().filter(|pod| pod.ready).flat_map(Pod::addresses).collect();
    for pod in pods.iter_mut().filter(|pod| !pod.ready) {
        for address in [&mut pod.address, &mut pod.second_address] {
            address.take_if(|address| taken.contains(address));
        }
    }
    pods
}

fn prices(json: &Value) -> Result<CostModelSpec, String> {
    let spec = CostModelSpec::deserialize(&json["spec"]).map_err(|error| error.to_string())?;
    spec.validate().map_err(|error| error.to_string())?;
    Ok(spec)
}
