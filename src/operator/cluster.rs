//! Everything the operator watches.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde::Deserialize;
use serde_json::Value;
use tokio::sync::broadcast;

use super::cache::{Cache, Change, Key, Kind, Listing, Watch};
use crate::api::cloud::Cloud;
use crate::api::cost_model::CostModelSpec;
use crate::api::interval::Interval;
use crate::api::selector::{LabelSelector, TargetSpec};
use crate::api::target::{TargetKind, TargetRef};
use crate::api::{self, cluster_policy};
use crate::mesh::object::Object;
use crate::mesh::pod::{Pod, PodObject, topology};
use crate::mesh::refusal::rollout_targets;
use crate::mesh::registry::Registry;
use crate::mesh::service::Service;
use crate::mesh::target::Labels;

const fn ours(name: &'static str, plural: &'static str) -> Kind {
    Kind { group: api::GROUP, versions: &["v1alpha1"], name, plural }
}

pub const POLICIES: Kind = ours("BalancingPolicy", "balancingpolicies");
const CLUSTER_POLICIES: Kind = ours(cluster_policy::KIND, cluster_policy::PLURAL);
pub const COST_MODELS: Kind = ours("CostModel", "costmodels");
pub const PODS: Kind = Kind { group: "", versions: &["v1"], name: "Pod", plural: "pods" };
const NODES: Kind = Kind { group: "", versions: &["v1"], name: "Node", plural: "nodes" };
pub const NAMESPACES: Kind =
    Kind { group: "", versions: &["v1"], name: "Namespace", plural: "namespaces" };
const SERVICES: Kind = Kind { group: "", versions: &["v1"], name: "Service", plural: "services" };
const ROLLOUTS: Kind =
    Kind { group: "argoproj.io", versions: &["v1alpha1"], name: "Rollout", plural: "rollouts" };

/// The kind of a policy of `namespace`. The cluster's has none.
pub fn of_policy(namespace: &str) -> Kind {
    if namespace.is_empty() { CLUSTER_POLICIES } else { POLICIES }
}

pub fn is_policy(kind: &str) -> bool {
    kind == POLICIES.name || kind == CLUSTER_POLICIES.name
}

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
    /// Empty for a ClusterBalancingPolicy.
    pub namespace: String,
    pub name: String,
    pub uid: String,
    pub created: String,
    pub generation: i64,
    pub deleting: bool,
    pub window: Option<Interval>,
    /// Whether it would write its targets.
    pub applies: bool,
    pub targets: Vec<TargetSpec>,
    pub namespace_selector: Option<LabelSelector>,
    /// The targets whose original it holds.
    pub holds: Vec<TargetRef>,
}

impl PolicyOutline {
    fn new(json: &Value) -> Self {
        let (metadata, spec) = (&json["metadata"], &json["spec"]);
        let text = |field| metadata[field].as_str().unwrap_or_default().to_owned();
        Self {
            namespace: text("namespace"),
            name: text("name"),
            uid: text("uid"),
            created: text("creationTimestamp"),
            generation: metadata["generation"].as_i64().unwrap_or_default(),
            deleting: !metadata["deletionTimestamp"].is_null(),
            window: Interval::deserialize(&spec["window"]).ok(),
            applies: spec["mode"] == "Apply" && spec["restore"] != true,
            targets: Vec::deserialize(&spec["targets"]).unwrap_or_default(),
            namespace_selector: LabelSelector::deserialize(&spec["namespaceSelector"]).ok(),
            holds: Vec::deserialize(&json["status"]["targets"]).unwrap_or_default(),
        }
    }
}

/// What is kept of a Node.
#[derive(PartialEq)]
struct Node {
    locality: String,
    provider: String,
}

/// The caches of one namespace, or of all.
pub struct Scope {
    namespace: Option<String>,
    /// Whether that namespace is being deleted.
    is_ending: AtomicBool,
    policies: Arc<Cache<PolicyOutline>>,
    /// These two need rights over the whole cluster, so only the scope of all namespaces has them.
    cluster_policies: Option<Arc<Cache<PolicyOutline>>>,
    namespaces: Option<Arc<Cache<Labels>>>,
    pub cost_models: Arc<Cache<Result<CostModelSpec, String>>>,
    pub rollouts: Arc<Cache<Vec<TargetRef>>>,
    /// The pods and the DestinationRules of every scope.
    all_pods: Vec<Arc<Cache<PodObject>>>,
    all_rules: Vec<Arc<Cache<Object>>>,
    services: Arc<Cache<Service>>,
    nodes: Arc<Cache<Node>>,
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
        let nodes = Cache::start(watch(NODES, None), |node| {
            let provider = node["spec"]["providerID"].as_str().unwrap_or_default().to_owned();
            Some(Node { locality: topology(&node)?, provider })
        });
        let watched: Vec<_> = match namespaces {
            [] => vec![None],
            some => HashSet::<&String>::from_iter(some).into_iter().map(Some).collect(),
        };
        let pods = |&ns: &_| Cache::start(watch(PODS, ns), |json| Some(PodObject::new(&json)));
        let targets = |&ns: &_| {
            TargetKind::ALL.map(|kind| Cache::start(watch(of_target(kind), ns), Object::new))
        };
        let all_pods: Vec<_> = watched.iter().map(pods).collect();
        let all_targets: Vec<_> = watched.iter().map(targets).collect();
        let all_rules: Vec<_> = all_targets
            .iter()
            .map(|it| Arc::clone(&it[TargetKind::DestinationRule as usize]))
            .collect();
        let outline = |json: Value| Some(PolicyOutline::new(&json));
        let labels = |json: Value| {
            Some(Labels::deserialize(&json["metadata"]["labels"]).unwrap_or_default())
        };
        let scope = |(ns, targets): (Option<&String>, _)| {
            Arc::new(Scope {
                namespace: ns.cloned(),
                is_ending: AtomicBool::new(false),
                policies: Cache::start(watch(POLICIES, ns), outline),
                cluster_policies: ns
                    .is_none()
                    .then(|| Cache::start(watch(CLUSTER_POLICIES, None), outline)),
                namespaces: ns.is_none().then(|| Cache::start(watch(NAMESPACES, None), labels)),
                cost_models: Cache::start(watch(COST_MODELS, ns), |json| Some(prices(&json))),
                rollouts: Cache::start(watch(ROLLOUTS, ns), |json| Some(rollout_targets(&json))),
                all_pods: all_pods.clone(),
                all_rules: all_rules.clone(),
                services: Cache::start(watch(SERVICES, ns), |json| Some(Service::new(&json))),
                nodes: Arc::clone(&nodes),
                targets,
            })
        };
        let scopes = watched.into_iter().zip(all_targets).map(scope).collect();
        Self { scopes, changes, pod_changes }
    }

    pub fn changes(&self) -> broadcast::Receiver<Change> {
        self.changes.subscribe()
    }

    /// Wakes every worker if that is news.
    pub fn set_ending(&self, scope: &Scope, is_ending: bool) {
        if scope.is_ending.swap(is_ending, Ordering::Relaxed) != is_ending {
            let _ = self.changes.send(Change { kind: NAMESPACES.name, key: None });
        }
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
    pub fn namespace(&self) -> Option<&str> {
        self.namespace.as_deref()
    }

    pub fn is_ending(&self) -> bool {
        self.is_ending.load(Ordering::Relaxed)
    }

    pub fn targets(&self, kind: TargetKind) -> &Cache<Object> {
        &self.targets[kind as usize]
    }

    /// The policies of both kinds.
    pub fn outlines(&self) -> Vec<(Key, Arc<PolicyOutline>)> {
        self.cluster_policies.iter().chain([&self.policies]).flat_map(|cache| cache.all()).collect()
    }

    /// The DestinationRules of every namespace that is watched.
    pub fn all_rules(&self) -> Vec<Arc<Object>> {
        self.all_rules.iter().flat_map(|cache| cache.values()).collect()
    }

    pub fn reads_rules_of(&self, namespace: &str) -> bool {
        let mut caches =
            self.all_rules.iter().filter(|it| it.namespace().is_none_or(|own| own == namespace));
        caches.any(|cache| cache.listing().1 == Listing::Served)
    }

    /// Why Services, or the labels of their namespaces, cannot be read, if they cannot.
    pub fn why_no_services(&self) -> Option<String> {
        let listings =
            self.namespaces.iter().map(|cache| cache.listing()).chain([self.services.listing()]);
        listings.into_iter().find_map(|(_, listing)| match listing {
            Listing::Unavailable(why) => Some(why),
            _ => None,
        })
    }

    /// The pods of a namespace, with those deleted in the last `age`, whose telemetry is still read.
    /// Of another namespace's pods that are `seen`, by name or address, it learns only where they are.
    pub fn pods(&self, namespace: &str, age: Duration, seen: &HashSet<&str>) -> Vec<Pod> {
        let place = |object: &PodObject, is_present: bool| {
            let Pod { name, namespace: theirs, .. } = &object.pod;
            let is_own = namespace.is_empty() || theirs == namespace;
            let is_seen = || {
                seen.contains(name.as_str())
                    || object.pod.addresses().any(|it| seen.contains(it.to_string().as_str()))
            };
            (is_own || is_seen()).then(|| {
                let node = self.nodes.last_known(&Key::new("", &object.node));
                let pod = object.placed(node.as_ref().map(|node| node.locality.as_str()));
                let pod = Pod { ready: pod.ready && is_present, ..pod };
                if is_own { pod } else { pod.only_placed() }
            })
        };
        let present =
            self.all_pods.iter().flat_map(|cache| cache.values()).filter_map(|it| place(&it, true));
        let departed = self.all_pods.iter().flat_map(|cache| cache.departed("", age));
        without_reused_addresses(
            present.chain(departed.filter_map(|it| place(&it, false))).collect(),
        )
    }

    /// The Nodes' localities, and the Services of `namespace` where the rights allow.
    pub fn registry(&self, namespace: &str) -> Registry {
        let localities = self.nodes.values().into_iter().map(|node| node.locality.clone());
        let mut registry = Registry::new(localities, self.services.in_namespace(namespace));
        let labelled = self.namespaces.iter().flat_map(|cache| cache.all());
        let labelled = labelled.filter(|(key, _)| namespace.is_empty() || key.name == namespace);
        registry.namespaces =
            labelled.map(|(key, labels)| (key.name, Labels::clone(&labels))).collect();
        registry
    }

    /// The cloud that the Nodes are in.
    pub fn cloud(&self) -> Option<Cloud> {
        let nodes = self.nodes.values();
        Cloud::of(
            nodes.iter().map(|node| &*node.provider),
            nodes.iter().map(|node| &*node.locality),
        )
    }

    fn listings(&self) -> Vec<(Kind, Listing)> {
        let mut listings = vec![
            self.policies.listing(),
            self.cost_models.listing(),
            self.rollouts.listing(),
            self.services.listing(),
            self.nodes.listing(),
        ];
        listings.extend(self.all_pods.iter().map(|cache| cache.listing()));
        listings.extend(self.cluster_policies.iter().map(|cache| cache.listing()));
        listings.extend(self.namespaces.iter().map(|cache| cache.listing()));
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
