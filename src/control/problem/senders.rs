//! Which proxy chooses where each link's calls go: the caller's own, or the callee's waypoint.

use std::collections::BTreeMap;

use foldhash::HashMap;
use itertools::Itertools;

use super::inventory::Inventory;
use crate::control::places;
use crate::fit::Fit;
use crate::mesh::locality;
use crate::mesh::pod::Pod;
use crate::mesh::reach::{Bypass, Caller, Proxy};
use crate::mesh::service;
use crate::mesh::target::{Labels, Target};
use crate::telemetry::{Mark, Name};

/// The label and its value on a waypoint's pods, and the label that names their Gateway.
const WAYPOINT: (&str, &str) = ("gateway.istio.io/managed", "istio.io-mesh-controller");
const GATEWAY_NAME: &str = "gateway.networking.k8s.io/gateway-name";
/// The label of a pod that has a sidecar.
const INJECTED: &str = "security.istio.io/tlsMode";

/// The proxies of one locality that send some of a link's calls.
#[derive(Debug, Clone)]
pub struct Sender<'a> {
    /// Empty if unknown.
    pub locality: &'a str,
    proxy: Proxy,
    namespace: &'a str,
    /// A pod of the roster that has their labels, if there is one.
    pod: Option<usize>,
    /// The part of the calls to each pool that they sent, where it is not `usual_part`.
    parts: BTreeMap<usize, f64>,
    usual_part: f64,
}

impl Sender<'_> {
    /// The part of the link's calls to `pool` that they sent.
    pub fn part_of(&self, pool: usize) -> f64 {
        self.parts.get(&pool).copied().unwrap_or(self.usual_part)
    }
}

/// Finds the senders of links.
pub struct Senders<'a> {
    fit: &'a Fit,
    inventory: &'a Inventory<'a>,
    /// By the callee's pool, the calls that each waypoint passed on from each pool. A waypoint goes
    /// by the name or address that it reported, if any.
    relayed: BTreeMap<usize, BTreeMap<(usize, &'a str), f64>>,
    /// For the hosts that have settings for some ports, the calls to each path by port.
    ports: HashMap<(&'a str, &'a str), BTreeMap<u16, usize>>,
}

impl<'a> Senders<'a> {
    pub fn new(fit: &'a Fit, inventory: &'a Inventory<'a>) -> Self {
        let (traffic, names) = (inventory.traffic, &inventory.traffic.window.names);
        let pool_of = inventory.pool_of_each_pod(fit);
        let by_port =
            inventory.snapshot.targets.iter().filter(|it| !it.reach.hidden_ports.is_empty());
        let by_port: Vec<Name> =
            by_port.flat_map(Target::hosts).filter_map(|host| names.find(host)).collect();
        let mut senders =
            Self { fit, inventory, relayed: BTreeMap::new(), ports: HashMap::default() };
        for leg in &traffic.legs {
            let Some(callee) = leg.callee.map(|callee| &traffic.visits[callee]) else { continue };
            if callee.record.is(Mark::Waypoint) {
                let way = (pool_of[traffic.visits[leg.caller].pod], &names[callee.record.subset]);
                *senders.relayed.entry(pool_of[callee.pod]).or_default().entry(way).or_default() +=
                    1.0;
            }
            if let Some(port) = leg.record.port().filter(|_| by_port.contains(&leg.record.host)) {
                let call = (&names[leg.record.host], &names[callee.record.path]);
                *senders.ports.entry(call).or_default().entry(port).or_default() += 1;
            }
        }
        senders
    }

    /// Those of the calls that `link` makes to `host`. There is at least one.
    pub fn of(&self, link: usize, host: &str) -> Vec<Sender<'a>> {
        let own = self.own(link);
        let calls = self.through_waypoints(link, host, &own);
        let total: f64 = calls.iter().map(|(.., calls)| calls).sum();
        let to_pool = calls.iter().map(|&(_, pool, calls)| (pool, calls)).into_grouping_map().sum();
        let namespace = self.home_of(link);
        let waypoint = |place: &'a str| {
            let own = || calls.iter().filter(|it| it.0 == place);
            let sent = |pool: usize| own().filter(|it| it.1 == pool).map(|it| it.2).sum::<f64>();
            Sender {
                locality: place,
                proxy: Proxy::Waypoint,
                namespace,
                pod: None,
                parts: to_pool.iter().map(|(&pool, all)| (pool, sent(pool) / all)).collect(),
                usual_part: own().map(|it| it.2).sum::<f64>() / total,
            }
        };
        let waypoints = calls.iter().map(|it| it.0).sorted().dedup().map(waypoint).collect_vec();
        if waypoints.is_empty() { vec![own] } else { waypoints }
    }

    fn own(&self, link: usize) -> Sender<'a> {
        let Inventory { usage, known, .. } = self.inventory;
        let caller = self.fit.links[link].from;
        let pod = self.a_pod_like(caller);
        Sender {
            locality: &self.fit.pools[caller].site.locality,
            proxy: pod.map(|pod| usage.proxy(pod, known[pod])).unwrap_or_default(),
            namespace: self.namespace(caller),
            pod,
            parts: BTreeMap::new(),
            usual_part: 1.0,
        }
    }

    /// A pool that this window does not show is like the others of its service.
    fn a_pod_like(&self, pool: usize) -> Option<usize> {
        let pool = &self.fit.pools[pool];
        let alike = self.fit.pools.iter().filter(|other| other.service == pool.service);
        pool.members.iter().chain(alike.flat_map(|other| &other.members)).next().copied()
    }

    fn namespace(&self, pool: usize) -> &'a str {
        let Inventory { traffic, known, .. } = self.inventory;
        let of_pod =
            |pod: usize| known[pod].map_or(traffic.roster.pods[pod].namespace, |it| &it.namespace);
        self.a_pod_like(pool).map(of_pod).unwrap_or_default()
    }

    fn callees(&self, link: usize) -> impl Iterator<Item = usize> {
        let application = &self.fit.application;
        application.links[link].clone().filter_map(|branch| application.destination(branch))
    }

    /// The namespace of a link's callee, where its waypoint is too.
    fn home_of(&self, link: usize) -> &'a str {
        self.callees(link).next().map(|pool| self.namespace(pool)).unwrap_or_default()
    }

    /// The calls of `link` that pass a waypoint, by its locality and the callee's pool. Telemetry may
    /// show that they do, or else the Service may name one, which sidecars and gateways pass by.
    fn through_waypoints(
        &self,
        link: usize,
        host: &str,
        own: &Sender,
    ) -> Vec<(&'a str, usize, f64)> {
        let facts = &self.fit.links[link];
        let relayed = self.callees(link).flat_map(|pool| {
            self.relayed
                .get(&pool)
                .into_iter()
                .flatten()
                .map(move |(&(from, name), &calls)| (from, name, pool, calls))
        });
        let mut relayed = relayed.collect_vec();
        if self.fit.pools[facts.from].requests > 0 {
            relayed.retain(|it| it.0 == facts.from);
        }
        let named =
            self.inventory.snapshot.registry.service(host).and_then(|it| it.waypoint.as_deref());
        let is_ambient = || {
            let known = own.pod.and_then(|pod| self.inventory.known[pod]);
            own.proxy == Proxy::Sidecar
                && known.is_some_and(|pod| !pod.labels.contains_key(INJECTED))
        };
        if relayed.is_empty() && named.is_some() && is_ambient() {
            relayed = self.callees(link).map(|pool| (facts.from, "", pool, 1.0)).collect();
        }
        let namespace = service::named_by(host).map_or_else(|| self.home_of(link), |(_, it)| it);
        let placed = relayed.into_iter().flat_map(|(_, name, pool, calls)| {
            let places = self.places(name, named, namespace, own.locality);
            let each = calls / places.len() as f64;
            places.into_iter().map(move |place| (place, pool, each))
        });
        placed.collect()
    }

    /// Where the waypoint that `reported` so is. If that names no pod, it is among those of the
    /// Gateway `named`, or else of `namespace`, and a client prefers one in its own zone.
    fn places(
        &self,
        reported: &str,
        named: Option<&str>,
        namespace: &str,
        client: &str,
    ) -> Vec<&'a str> {
        let (policy, pods) = (self.inventory.snapshot.policy, self.inventory.snapshot.pods);
        let address = reported.parse().ok();
        let is_it =
            |pod: &&Pod| pod.name == reported || pod.addresses().any(|own| Some(own) == address);
        let itself = places::declared(policy, reported, address.into_iter()).map(locality::spoken);
        if let Some(place) =
            itself.or_else(|| Some(places::of_pod(policy, pods.iter().find(is_it)?)))
        {
            return vec![place];
        }
        let label = |pod: &'a Pod, key: &str| pod.labels.get(key).map(String::as_str);
        let is_waypoint = |pod: &&'a Pod| {
            pod.ready
                && pod.namespace == namespace
                && label(pod, WAYPOINT.0) == Some(WAYPOINT.1)
                && named.is_none_or(|name| label(pod, GATEWAY_NAME) == Some(name))
        };
        let listed = policy
            .localities
            .iter()
            .filter(|it| it.pods.iter().any(|name| name.contains("waypoint")));
        let all = pods.iter().filter(is_waypoint).map(|pod| places::of_pod(policy, pod));
        let all = all.chain(listed.map(|it| locality::spoken(&it.name))).collect_vec();
        let zone = locality::zone_key(client);
        match all.iter().find(|place| !client.is_empty() && locality::covers(&zone, place)) {
            Some(near) => vec![near],
            None if all.is_empty() => vec![""],
            None => all,
        }
    }

    /// Why no row of `rule` can be steered for the calls of `link`, although `sender` is given it.
    pub fn obstacle(&self, link: usize, sender: &Sender, rule: &Target) -> Option<Bypass> {
        let (facts, host) = (&self.fit.links[link], rule.hosts().next()?);
        let ports = self.ports.get(&(host, &facts.path)).into_iter().flatten();
        match ports.max_by_key(|(_, calls)| **calls) {
            Some((&port, _)) if rule.reach.hidden_ports.contains(&port) => Some(Bypass::Port(port)),
            _ => (sender.proxy == Proxy::Waypoint && sender.locality.is_empty())
                .then_some(Bypass::UnplacedWaypoint),
        }
    }

    /// Puts a `question` about `sender` as Istio sees it.
    pub fn ask<T>(&self, sender: &Sender, question: impl FnOnce(Caller) -> T) -> T {
        let has_labels = |selector: &Labels| {
            let has = |pod| self.inventory.has_labels(pod, sender.locality, selector);
            selector.is_empty() || sender.pod.is_some_and(has)
        };
        question(Caller {
            proxy: sender.proxy,
            namespace: sender.namespace,
            has_labels: &has_labels,
        })
    }
}
