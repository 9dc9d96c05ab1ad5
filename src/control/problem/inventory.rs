//! The API server's pods joined with those of a window, and which of them are behind each host.

use std::collections::BTreeMap;
use std::net::IpAddr;

use foldhash::HashMap;
use itertools::Itertools;

use super::usage::Usage;
use super::workload::Workload;
use crate::control::places;
use crate::control::snapshot::Snapshot;
use crate::fit::{Fit, PoolFacts, SeenPod, Traffic};
use crate::mesh::pod::Pod;
use crate::mesh::service;
use crate::mesh::target::{Backend, Labels, Routing, Target};

/// What tells apart the workloads of a chart that gives them all one name.
const COMPONENT: &str = "app.kubernetes.io/component";
/// A pod with this many requests, none of them like those to a host, is not behind that host.
const TELLING_REQUESTS: usize = 10;
/// Begins the variant of pods that share a service's name, but are not behind all of its hosts.
const OUTSIDE: &str = "not ";

/// The API server's pods, joined with those of a window.
pub struct Inventory<'a> {
    pub snapshot: Snapshot<'a>,
    pub traffic: &'a Traffic<'a>,
    pub usage: Usage<'a>,
    /// For each pod of the roster, the API server's.
    pub known: Vec<Option<&'a Pod>>,
    /// For each service of the roster, its pods on the API server, each with its locality.
    by_service: Vec<Vec<(&'a Pod, &'a str)>>,
    /// The host of each DestinationRule that the window shows.
    hosts: BTreeMap<&'a str, Host>,
}

/// What a window shows of one host.
struct Host {
    /// The service that answers it.
    service: usize,
    /// The pods of the roster that did.
    answering: Vec<usize>,
}

impl<'a> Inventory<'a> {
    pub fn new(snapshot: Snapshot<'a>, traffic: &'a Traffic<'a>) -> Self {
        let (roster, usage) = (&traffic.roster, Usage::new(traffic));
        let known = known(snapshot.pods, &roster.pods);
        let mut answering = HashMap::<&str, Vec<usize>>::default();
        for (pod, role) in usage.roles.iter().enumerate() {
            for &host in &role.hosts {
                answering.entry(&traffic.window.names[host]).or_default().push(pod);
            }
        }
        let host = |target: &'a Target| {
            let Routing::Localities { host, .. } = &target.routing else { return None };
            let answering = answering.get(host.as_str()).cloned().unwrap_or_default();
            let busiest = answering.iter().max_by_key(|&&pod| usage.roles[pod].requests);
            let service = busiest.map(|&pod| roster.pods[pod].service).or(roster.service(host))?;
            Some((host.as_str(), Host { service, answering }))
        };
        let hosts = snapshot.targets.iter().filter_map(host).collect();
        let by_service = by_service(snapshot, traffic, &known);
        Self { snapshot, traffic, usage, known, by_service, hosts }
    }

    /// The service that answers the host of a DestinationRule.
    pub fn service_of(&self, host: &str) -> Option<usize> {
        self.hosts.get(host).map(|host| host.service)
    }

    fn hosts_of(&self, service: usize) -> impl Iterator<Item = &'a str> {
        self.hosts.iter().filter(move |(_, host)| host.service == service).map(|(&name, _)| name)
    }

    /// Whether one of the API server's pods of its service is behind `host`. Where no Service says,
    /// it is unless it is another component than those that answered.
    fn admits(&self, host: &str, pod: &Pod) -> bool {
        self.snapshot.registry.selects(host, pod).unwrap_or_else(|| {
            let answering = self.hosts.get(host).map_or(&[][..], |host| &host.answering);
            let mut peers = answering.iter().filter_map(|&peer| self.known[peer]).peekable();
            peers.peek().is_none()
                || peers.any(|peer| peer.labels.get(COMPONENT) == pod.labels.get(COMPONENT))
        })
    }

    /// Whether a pod of the roster is not behind `host`, although it is of the host's service.
    fn is_outside(&self, pod: usize, host: &str) -> bool {
        let answering = &self.hosts[host].answering;
        if self.usage.is_called_as(pod, host) {
            return false;
        }
        match self.known[pod] {
            Some(known) if !self.admits(host, known) => true,
            Some(known) if self.snapshot.registry.selects(host, known).is_some() => false,
            _ => {
                let is_alike = |&peer: &usize| self.usage.share_a_path(pod, peer);
                self.usage.roles[pod].requests >= TELLING_REQUESTS
                    && !answering.is_empty()
                    && !answering.iter().any(is_alike)
            }
        }
    }

    /// The variant of a pod of the roster that some host of its service leaves out, as in
    /// `not cart`; empty for any other.
    pub fn outsider_variant(&self, pod: usize) -> String {
        let hosts = self.hosts_of(self.traffic.roster.pods[pod].service);
        let names = hosts.filter(|host| self.is_outside(pod, host)).map(short).join(", ");
        if names.is_empty() { names } else { format!("{OUTSIDE}{names}") }
    }

    /// Whether a pod of the roster matches `selector`. For one that the API server does not know,
    /// the usual labels are taken from its service, version and locality.
    pub fn has_labels(&self, pod: usize, locality: &str, selector: &Labels) -> bool {
        let seen = &self.traffic.roster.pods[pod];
        let usual = |key: &str| match key {
            "app" | "app.kubernetes.io/name" | "service.istio.io/canonical-name"
                if self.known[pod].is_none() =>
            {
                self.traffic.roster.services[seen.service].split('.').next()
            }
            "version" | "app.kubernetes.io/version" | "service.istio.io/canonical-revision" => {
                Some(seen.revision)
            }
            "topology.kubernetes.io/region" => locality.split('/').next(),
            "topology.kubernetes.io/zone" => locality.split('/').nth(1),
            _ => None,
        };
        let label = |key: &String| {
            self.known[pod].and_then(|pod| pod.labels.get(key)).map(String::as_str).or(usual(key))
        };
        selector.iter().all(|(key, value)| label(key) == Some(value))
    }

    /// The locality of each ready pod that the API server has behind the host of a DestinationRule.
    pub fn ready_places(&self, host: &str) -> Vec<&'a str> {
        let pods = self.service_of(host).map_or(&[][..], |service| &self.by_service[service]);
        let serves = |&&(pod, place): &&(&Pod, &str)| {
            pod.ready && !place.is_empty() && self.admits(host, pod)
        };
        pods.iter().filter(serves).map(|&(_, place)| place).collect()
    }

    /// How many of a pool's pods are ready, if the API server knows of them all.
    pub fn ready(&self, pool: &PoolFacts) -> Option<u32> {
        let registry = self.snapshot.registry;
        let backend = self.backend_of(pool);
        let belongs = |pod: &Pod| match backend {
            Some(to) => pod.has(&to.labels) && registry.selects(&to.host, pod) != Some(false),
            None => self
                .hosts_of(pool.service)
                .all(|host| self.admits(host, pod) == is_behind(pool, host)),
        };
        let here = self.by_service[pool.service].iter();
        let here = here.filter(|(pod, place)| *place == pool.site.locality && belongs(pod));
        let (all, ready) =
            here.fold((0, 0), |(all, ready), (pod, _)| (all + 1, ready + u32::from(pod.ready)));
        let is_known = all > 0 && pool.members.iter().all(|&pod| self.known[pod].is_some());
        // Without a subset or a Service, ready pods may be those of another destination.
        let is_vague = |to: &Backend| to.labels.is_empty() && registry.service(&to.host).is_none();
        (is_known && !(ready > 0 && backend.is_some_and(is_vague))).then_some(ready)
    }

    /// Whether the API server knows a destination's service, and has no ready pod behind it.
    pub fn has_no_pods(&self, backend: &Backend) -> bool {
        let Snapshot { registry, pods, .. } = self.snapshot;
        let behind = registry.pods_behind(&backend.host, &backend.labels, pods);
        behind.is_some_and(|pods| !pods.iter().any(|pod| pod.ready))
    }

    /// The pool of each pod of the roster that had a visit.
    pub fn pool_of_each_pod(&self, fit: &Fit) -> Vec<usize> {
        let mut pools = vec![0; self.known.len()];
        for (pool, facts) in fit.pools.iter().enumerate() {
            facts.members.iter().for_each(|&pod| pools[pod] = pool);
        }
        pools
    }

    /// The addresses at which callers reach the pods of a pool that the window shows.
    pub fn addresses(&self, pool: &PoolFacts) -> impl Iterator<Item = String> {
        let reported =
            pool.members.iter().map(|&pod| self.traffic.roster.pods[pod].address.to_owned());
        let known = pool.members.iter().filter_map(|&pod| self.known[pod]).flat_map(Pod::addresses);
        reported
            .filter(|address| !address.is_empty())
            .chain(known.map(|address| address.to_string()))
    }

    /// Which Pods are a pool's own, wherever they are, if the API server shows them.
    pub fn workload(&self, pool: &PoolFacts) -> Option<Workload> {
        self.ready(pool)?;
        let backend = self.backend_of(pool);
        let hosts = match backend {
            Some(backend) => vec![backend.host.as_str()],
            None => self.hosts_of(pool.service).filter(|host| is_behind(pool, host)).collect(),
        };
        let members = pool.members.iter().filter_map(|&pod| self.known[pod]);
        let namesakes = self.by_service[pool.service].iter().map(|&(pod, _)| pod);
        let pod =
            members.chain(namesakes).find(|pod| hosts.iter().all(|host| self.admits(host, pod)))?;
        let mut labels = backend.map(|backend| backend.labels.clone()).unwrap_or_default();
        let services = hosts.iter().filter_map(|host| self.snapshot.registry.service(host));
        let selector: Labels = services.flat_map(|service| service.selector.clone()).collect();
        if selector.is_empty() {
            labels.extend(pod.labels.get(COMPONENT).map(|it| (COMPONENT.to_owned(), it.clone())));
        }
        labels.extend(selector);
        Some(Workload { namespace: pod.namespace.clone(), service: pod.service.clone(), labels })
    }

    /// The destination of a route that leads to `pool`.
    fn backend_of(&self, pool: &PoolFacts) -> Option<&'a Backend> {
        let routes = self.snapshot.targets.iter().flat_map(Target::splitting_routes);
        routes.flat_map(|route| &route.backends).find(|to| variant(to) == pool.site.variant)
    }
}

/// Whether calls to `host` can reach a pool of its service.
pub fn is_behind(pool: &PoolFacts, host: &str) -> bool {
    let outside = pool.site.variant.strip_prefix(OUTSIDE);
    outside.is_none_or(|names| !names.split(", ").contains(&short(host)))
}

/// What the pods behind a route's destination are called.
pub fn variant(backend: &Backend) -> String {
    let host = backend.host.split(".svc").next().unwrap_or_default();
    backend.subset.as_ref().map_or(host.to_owned(), |subset| format!("{subset}.{host}"))
}

fn short(host: &str) -> &str {
    service::named_by(host).map_or(host, |(name, _)| name)
}

/// For each pod that telemetry has `seen`, the one among `pods`.
fn known<'a>(pods: &'a [Pod], seen: &[SeenPod]) -> Vec<Option<&'a Pod>> {
    let by_name = pods.iter().into_group_map_by(|pod| pod.name.as_str());
    // Addresses are reused, so a ready pod is entered last and wins.
    let by_address: HashMap<IpAddr, &Pod> = (pods.iter().sorted_by_key(|pod| pod.ready))
        .flat_map(|pod| pod.addresses().map(move |address| (address, pod)))
        .collect();
    let find = |seen: &SeenPod| {
        let fits = |pod: &&Pod| seen.namespace.is_empty() || seen.namespace == pod.namespace;
        match seen.name {
            "" => by_address.get(&seen.address.parse().ok()?).copied().filter(fits),
            name => by_name.get(name)?.iter().copied().rfind(fits),
        }
    };
    seen.iter().map(find).collect()
}

/// A pod is of the service that it reported under. One that reported nothing is of that of its
/// namesakes, those of its own component first, or else of the one that has its name.
fn by_service<'a>(
    snapshot: Snapshot<'a>,
    traffic: &Traffic,
    known: &[Option<&'a Pod>],
) -> Vec<Vec<(&'a Pod, &'a str)>> {
    let roster = &traffic.roster;
    let likenesses = |pod: &'a Pod| {
        let (namespace, service) = (pod.namespace.as_str(), pod.service.as_str());
        let component = pod.labels.get(COMPONENT).map_or("", String::as_str);
        [
            (service, Some(component), &pod.name[..]),
            (service, Some(component), ""),
            (service, None, ""),
        ]
        .map(|likeness| (namespace, likeness))
    };
    let mut services = HashMap::default();
    for (pod, seen) in known.iter().zip(&roster.pods) {
        services.extend(pod.iter().flat_map(|pod| likenesses(pod)).map(|key| (key, seen.service)));
    }
    let named: HashMap<&str, usize> = roster.services.iter().copied().zip(0..).collect();
    let mut by_service = vec![Vec::new(); roster.services.len()];
    for pod in snapshot.pods {
        let by_name = || match pod.namespace == snapshot.namespace {
            true => named.get(pod.service.as_str()),
            false => named.get(format!("{}.{}", pod.service, pod.namespace).as_str()),
        };
        let found = likenesses(pod).iter().find_map(|key| services.get(key)).or_else(by_name);
        if let Some(&service) = found {
            by_service[service].push((pod, places::of_pod(snapshot.policy, pod)));
        }
    }
    by_service
}
