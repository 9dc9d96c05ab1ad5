//! Places the pods that telemetry shows, from the policy, the API server and the telemetry itself.

use std::net::IpAddr;

use foldhash::HashMap;
use wildmatch::WildMatch;

use super::workload::Workload;
use crate::api::policy::{BalancingPolicySpec, Objective};
use crate::control::snapshot::Snapshot;
use crate::fit::{Capacity, FitError, Placement, PoolFacts, Scope, SeenPod, Setup, Traffic};
use crate::mesh::locality;
use crate::mesh::pod::Pod;
use crate::mesh::target::{Backend, Labels, Route, Routing};

/// The API server's pods, joined with those of a window.
pub struct Inventory<'a> {
    snapshot: Snapshot<'a>,
    traffic: &'a Traffic<'a>,
    /// For each pod of the roster, the API server's.
    known: Vec<Option<&'a Pod>>,
    /// For each service of the roster, its pods on the API server, each with its locality.
    by_service: Vec<Vec<(&'a Pod, String)>>,
}

impl<'a> Inventory<'a> {
    pub fn new(snapshot: Snapshot<'a>, traffic: &'a Traffic<'a>) -> Self {
        let roster = &traffic.roster;
        let by_name: HashMap<&str, &Pod> =
            snapshot.pods.iter().map(|pod| (pod.name.as_str(), pod)).collect();
        // Addresses are reused, so a ready pod is entered last and wins.
        let (ready, gone): (Vec<&Pod>, Vec<&Pod>) = snapshot.pods.iter().partition(|pod| pod.ready);
        let by_address: HashMap<IpAddr, &Pod> =
            gone.into_iter().chain(ready).filter_map(|pod| Some((pod.address?, pod))).collect();
        let find = |seen: &SeenPod| {
            let found = match seen.name {
                "" => by_address.get(&seen.address.parse().ok()?),
                name => by_name.get(name),
            };
            found
                .copied()
                .filter(|pod| seen.namespace.is_empty() || seen.namespace == pod.namespace)
        };
        let known: Vec<Option<&Pod>> = roster.pods.iter().map(find).collect();

        let mut services: HashMap<&str, usize> = roster.services.iter().copied().zip(0..).collect();
        services.extend(
            known
                .iter()
                .zip(&roster.pods)
                .filter_map(|(pod, seen)| Some(((*pod)?.service.as_str(), seen.service))),
        );
        let mut by_service = vec![Vec::new(); roster.services.len()];
        for pod in snapshot.pods {
            if let Some(&service) = services.get(pod.service.as_str()) {
                let locality = declared_locality(snapshot.policy, &pod.name, pod.address)
                    .or(pod.locality.as_deref());
                by_service[service].push((pod, locality.unwrap_or_default().to_owned()));
            }
        }
        Self { snapshot, traffic, known, by_service }
    }

    /// What a fit must be told. Fails if an objective names no service of the window.
    pub fn setup(&self) -> Result<Setup, FitError> {
        let (policy, roster) = (self.snapshot.policy, &self.traffic.roster);
        let mut capacities = vec![None; roster.services.len()];
        for declared in policy.services.iter().rev() {
            if let Some(service) = roster.service(&declared.name) {
                capacities[service] =
                    declared.workers.map(Capacity::Workers).or(declared.cores.map(Capacity::Cores));
            }
        }
        let (variants, families) = self.routed();
        let place = |(position, variant): (usize, String)| {
            let (seen, known) = (&roster.pods[position], self.known[position]);
            let name = known.map_or(seen.name, |pod| &pod.name);
            let locality = declared_locality(
                policy,
                name,
                seen.address.parse().ok().or(known.and_then(|pod| pod.address)),
            )
            .or(known.and_then(|pod| pod.locality.as_deref()))
            .unwrap_or(seen.locality);
            let limit = known.and_then(|pod| pod.cores).map(Capacity::Cores);
            let capacity = capacities[seen.service].or(limit).unwrap_or_default();
            Placement { locality: locality::spoken(locality).to_owned(), variant, capacity }
        };
        let scope = |objective: &Objective| {
            let unknown = || FitError::unknown_service(&objective.service, self.traffic);
            Ok(Scope {
                service: roster.service(&objective.service).ok_or_else(unknown)?,
                path: objective.path.as_deref().map(WildMatch::new),
                operation: objective.operation.as_deref().map(WildMatch::new),
            })
        };
        Ok(Setup {
            placements: variants.into_iter().enumerate().map(place).collect(),
            families,
            scopes: policy.objectives.iter().map(scope).collect::<Result<_, _>>()?,
            ..Setup::default()
        })
    }

    /// Each pod's variant and each service's family, from the route destinations that lead to them.
    fn routed(&self) -> (Vec<String>, Vec<usize>) {
        let Traffic { roster, window, legs, visits } = self.traffic;
        let mut variants = vec![String::new(); roster.pods.len()];
        let mut families: Vec<usize> = (0..roster.services.len()).collect();
        let mut called_as = None;
        for route in self.routes() {
            let called_as: &Vec<(&str, &str)> = called_as.get_or_insert_with(|| {
                let mut names = vec![("", ""); roster.pods.len()];
                for leg in legs.iter().filter(|leg| !leg.record.host.is_none()) {
                    if let Some(callee) = leg.callee {
                        names[visits[callee].pod] =
                            (&window.names[leg.record.host], &window.names[leg.record.subset]);
                    }
                }
                names
            });
            let mut head = None;
            for (pod, seen) in roster.pods.iter().enumerate() {
                let leads_here = |backend: &&Backend| match called_as[pod] {
                    (host, subset)
                        if host == backend.host
                            && subset == backend.subset.as_deref().unwrap_or("") =>
                    {
                        true
                    }
                    (_, "") => self.selects(backend, pod),
                    _ => false,
                };
                if let Some(backend) = route.backends.iter().find(leads_here) {
                    variants[pod] = variant(backend);
                    let (head, merged) =
                        (*head.get_or_insert(families[seen.service]), families[seen.service]);
                    families
                        .iter_mut()
                        .filter(|family| **family == merged)
                        .for_each(|family| *family = head);
                }
            }
        }
        (variants, families)
    }

    /// Whether a destination's host and labels pick a pod, for calls whose spans do not say.
    fn selects(&self, backend: &Backend, pod: usize) -> bool {
        let roster = &self.traffic.roster;
        roster.service(&backend.host) == Some(roster.pods[pod].service)
            && (backend.subset.is_none() || !backend.labels.is_empty())
            && self.has_labels(pod, roster.pods[pod].locality, &backend.labels)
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

    /// The localities in which the API server has ready pods of a service.
    pub fn localities(&self, service: usize) -> impl Iterator<Item = &str> {
        let ready = self.by_service[service]
            .iter()
            .filter(|(pod, locality)| pod.ready && !locality.is_empty());
        ready.map(|(_, locality)| locality.as_str())
    }

    /// How many of a pool's pods are ready, if the API server knows of them all.
    pub fn ready(&self, pool: &PoolFacts) -> Option<u32> {
        let backend = self.backends().find(|backend| variant(backend) == pool.site.variant);
        let here = || {
            self.by_service[pool.service].iter().filter(|(pod, locality)| {
                *locality == pool.site.locality && backend.is_none_or(|to| is_in_subset(pod, to))
            })
        };
        let is_known =
            here().next().is_some() && pool.members.iter().all(|&pod| self.known[pod].is_some());
        let ready = here().filter(|(pod, _)| pod.ready).count() as u32;
        // A Service's selector is not known, so ready pods may be those of another destination.
        let may_be_others = ready > 0 && backend.is_some_and(|backend| backend.labels.is_empty());
        (is_known && !may_be_others).then_some(ready)
    }

    /// Which Pods are a pool's own, wherever they are, if the API server shows them.
    pub fn workload(&self, pool: &PoolFacts) -> Option<Workload> {
        self.ready(pool)?;
        let (pod, _) = self.by_service[pool.service].first()?;
        let backend = self.backends().find(|backend| variant(backend) == pool.site.variant);
        let labels = backend.map(|backend| backend.labels.clone()).unwrap_or_default();
        Some(Workload { namespace: pod.namespace.clone(), service: pod.service.clone(), labels })
    }

    /// Whether the API server knows a destination's service, and has no ready pod behind it.
    pub fn has_no_pods(&self, backend: &Backend) -> bool {
        let of_service = || {
            let is_host =
                |pod: &&Pod| backend.host.split('.').take(2).eq([&pod.service, &pod.namespace]);
            self.snapshot.pods.iter().filter(is_host)
        };
        of_service().next().is_some()
            && !of_service().any(|pod| pod.ready && is_in_subset(pod, backend))
    }

    /// The routes that split their calls.
    fn routes(&self) -> impl Iterator<Item = &'a Route> {
        let routes = self.snapshot.targets.iter().flat_map(|target| match &target.routing {
            Routing::Routes(routes) => routes.as_slice(),
            Routing::Localities { .. } => &[],
        });
        routes.filter(|route| route.backends.len() > 1)
    }

    fn backends(&self) -> impl Iterator<Item = &'a Backend> {
        self.routes().flat_map(|route| &route.backends)
    }
}

fn is_in_subset(pod: &Pod, backend: &Backend) -> bool {
    backend.labels.iter().all(|(key, value)| pod.labels.get(key) == Some(value))
}

/// What the pods behind a route's destination are called.
pub fn variant(backend: &Backend) -> String {
    let host = backend.host.split(".svc").next().unwrap_or_default();
    backend.subset.as_ref().map_or(host.to_owned(), |subset| format!("{subset}.{host}"))
}

/// The locality that `spec.localities` gives a pod.
pub fn declared_locality<'a>(
    policy: &'a BalancingPolicySpec,
    name: &str,
    address: Option<IpAddr>,
) -> Option<&'a str> {
    let found = policy.localities.iter().find(|locality| {
        (!name.is_empty()
            && locality.pods.iter().any(|pattern| WildMatch::new(pattern).matches(name)))
            || address
                .is_some_and(|address| locality.cidrs.iter().any(|range| range.contains(&address)))
    });
    found.map(|locality| locality.name.as_str())
}
