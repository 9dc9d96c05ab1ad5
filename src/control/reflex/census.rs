//! The pods that each pool has now. This needs no telemetry.

use std::net::IpAddr;

use foldhash::HashMap;
use itertools::Itertools;

use super::moment::Moment;
use crate::control::capacity::service::{ChoiceModel, PoolModel, RowModel, ServiceModel};
use crate::control::places;
use crate::control::problem::workload::Workload;
use crate::control::watch::{Ramp, Watch};
use crate::fit::Site;
use crate::mesh::locality;
use crate::mesh::pod::Pod;
use crate::mesh::target::{Routing, Target};
use crate::telemetry::Origin;

/// A new pod may have empty caches and uncompiled code. It counts in full after this many seconds…
const WARM_UP: f64 = 90.0;
/// …and where it has no warm neighbours, as this much of a pod from the start.
const COLD: f64 = 1.0 / 3.0;

/// The API server's pods, indexed.
pub struct Census<'a> {
    moment: &'a Moment<'a>,
    by_service: HashMap<&'a str, Vec<&'a Pod>>,
    by_name: HashMap<&'a str, &'a Pod>,
    by_address: HashMap<IpAddr, &'a Pod>,
}

impl<'a> Census<'a> {
    pub fn new(moment: &'a Moment<'a>) -> Self {
        let mut by_service = HashMap::<_, Vec<_>>::default();
        moment
            .pods
            .iter()
            .for_each(|pod| by_service.entry(pod.service.as_str()).or_default().push(pod));
        // Addresses are reused, so a ready pod is entered last and wins.
        let ready_last = || moment.pods.iter().sorted_by_key(|pod| pod.ready);
        Self {
            moment,
            by_service,
            by_name: ready_last().map(|pod| (pod.name.as_str(), pod)).collect(),
            by_address: ready_last()
                .flat_map(|pod| pod.addresses().map(move |at| (at, pod)))
                .collect(),
        }
    }

    /// The Pod that some telemetry is from, if the API server shows it.
    pub fn pod(&self, origin: &Origin) -> Option<&'a Pod> {
        let found = match &*origin.name {
            "" => self.by_address.get(&origin.address.parse().ok()?),
            name => self.by_name.get(name),
        };
        found
            .copied()
            .filter(|pod| origin.namespace.is_empty() || *origin.namespace == pod.namespace)
    }

    /// Where some telemetry is from, by the same rules as in a fit.
    pub fn place<'o>(&self, origin: &'o Origin) -> &'o str
    where
        'a: 'o,
    {
        let declared = || {
            places::declared(self.moment.policy, &origin.name, origin.address.parse().into_iter())
        };
        let known = self.pod(origin).and_then(|pod| self.locality(pod));
        locality::spoken(known.or_else(declared).unwrap_or(&origin.locality))
    }

    fn locality(&self, pod: &'a Pod) -> Option<&'a str> {
        Some(places::of_pod(self.moment.policy, pod)).filter(|place| !place.is_empty())
    }

    fn members(&self, workload: &Workload) -> impl Iterator<Item = &'a Pod> {
        let of_service = self.by_service.get(workload.service.as_str()).into_iter().flatten();
        of_service.copied().filter(|pod| workload.has(pod))
    }

    /// A pool's ready pods. Those that the API server does not show are taken to be as they were.
    fn ready(&self, pool: &PoolModel) -> u32 {
        let is_shown =
            |workload: &&Workload| self.by_service.contains_key(workload.service.as_str());
        let Some(workload) = pool.workload.as_ref().filter(is_shown) else { return pool.pods };
        let is_here = |pod: &'a Pod| {
            self.locality(pod).is_some_and(|at| locality::covers(&pool.site.locality, at))
        };
        self.members(workload).filter(|&pod| pod.ready && is_here(pod)).count() as u32
    }

    /// For each pool, the pods that can be counted on. One that goes is gone at once, and one that
    /// comes counts gradually.
    pub fn pods(&self, model: &ServiceModel, watch: &mut Watch) -> Vec<f64> {
        let counted = |ramp: Ramp| {
            let (ready, warmth) =
                (f64::from(ramp.ready), (self.moment.since(ramp.since) / WARM_UP).min(1.0));
            (ramp.from + (ready - ramp.from) * warmth * warmth).max(COLD * ready).min(ready)
        };
        let mut earlier = std::mem::take(&mut watch.pods);
        let count = |pool: &PoolModel| {
            let (site, ready) = (pool.site.to_string(), self.ready(pool));
            let planned = Ramp { from: pool.pods.into(), ready: pool.pods, since: 0 };
            let mut ramp = earlier.remove(&site).unwrap_or(planned);
            if ramp.ready != ready {
                ramp = Ramp {
                    from: counted(ramp).min(ready.into()),
                    ready,
                    since: self.moment.now_ns,
                };
            }
            if ready != pool.pods || counted(ramp) < ready.into() {
                watch.pods.insert(site, ramp);
            }
            counted(ramp)
        };
        model.pools.iter().map(count).collect()
    }

    /// A model of a DestinationRule's service from its pods alone, if it has rows and pods.
    pub fn unfitted(&self, target: &Target) -> Option<ServiceModel> {
        let Routing::Localities { host, rows, .. } = &target.routing else { return None };
        let (name, namespace) = host.split('.').next_tuple().filter(|_| !rows.is_empty())?;
        let Moment { registry, pods, .. } = self.moment;
        let labels = registry.service(host).map(|it| it.selector.clone()).unwrap_or_default();
        let selected = pods.iter().find(|pod| registry.selects(host, pod) == Some(true));
        let service = selected.map_or(name, |pod| &pod.service);
        let workload = Workload { namespace: namespace.into(), service: service.into(), labels };
        let placed = self
            .members(&workload)
            .filter(|pod| pod.ready)
            .filter_map(|pod| Some((self.locality(pod)?, pod)));
        let pool = |(place, pods): (&str, Vec<&Pod>)| PoolModel {
            site: Site { service: service.into(), locality: place.into(), variant: String::new() },
            workload: Some(workload.clone()),
            pods: pods.len() as u32,
            cores: pods
                .iter()
                .map(|pod| pod.cores)
                .sum::<Option<f64>>()
                .map_or(1.0, |all| all / pods.len() as f64),
            demand: 1.0,
            ..PoolModel::default()
        };
        let pools = placed
            .into_group_map()
            .into_iter()
            .sorted_by_key(|&(place, _)| place)
            .map(pool)
            .collect_vec();
        let choice = |key: &String| ChoiceModel {
            key: key.clone(),
            pools: pools
                .iter()
                .positions(|pool| locality::covers(key, &pool.site.locality))
                .collect(),
            ..ChoiceModel::default()
        };
        let rows = rows.iter().map(|row| RowModel {
            kind: row.kind,
            target: row.target.clone(),
            from: row.from.clone(),
            calls: Vec::new(),
            choices: row.to.keys().map(choice).collect(),
        });
        let (name, rows) = (format!("{} {}", target.kind, target.name), rows.collect());
        (!pools.is_empty()).then(|| ServiceModel { name, rows, pools, ..ServiceModel::default() })
    }
}
