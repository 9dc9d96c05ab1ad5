//! Places the pods that telemetry shows, from the policy, the API server and the telemetry itself.

use wildmatch::WildMatch;

use super::inventory::{Inventory, variant};
use crate::api::policy::Objective;
use crate::control::places;
use crate::fit::{Capacity, FitError, Placement, Scope, Setup, Traffic};
use crate::mesh::locality;
use crate::mesh::pod::Pod;
use crate::mesh::target::{Backend, Target};

impl Inventory<'_> {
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
            let addresses =
                seen.address.parse().into_iter().chain(known.into_iter().flat_map(Pod::addresses));
            let variant =
                if variant.is_empty() { self.outsider_variant(position) } else { variant };
            let locality = places::declared(policy, name, addresses)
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
        let Traffic { roster, window, .. } = self.traffic;
        let mut variants = vec![String::new(); roster.pods.len()];
        let mut families: Vec<usize> = (0..roster.services.len()).collect();
        let called_as = |pod: usize| {
            let (host, subset) = self.usage.roles[pod].called_as;
            (&window.names[host], &window.names[subset])
        };
        for route in self.snapshot.targets.iter().flat_map(Target::splitting_routes) {
            let mut head = None;
            for (pod, seen) in roster.pods.iter().enumerate() {
                let leads_here = |backend: &&Backend| match called_as(pod) {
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
        let selected =
            self.known[pod].and_then(|it| self.snapshot.registry.selects(&backend.host, it));
        selected.unwrap_or_else(|| roster.service(&backend.host) == Some(roster.pods[pod].service))
            && (backend.subset.is_none() || !backend.labels.is_empty())
            && self.has_labels(pod, roster.pods[pod].locality, &backend.labels)
    }
}
