//! The running mesh: its pods, its weights and its clock.

use std::collections::BTreeMap;
use std::mem;
use std::net::IpAddr;

use rand::{RngExt, SeedableRng};

use super::balancer::{Lane, Peer};
use super::conditions::{Conditions, Weather};
use super::draw::{Stream, fork};
use super::front::Front;
use super::plan::Plan;
use super::pod::Pod;
use super::pool::{Pool, empty_pools};
use super::queue::{Agenda, Slots};
use super::request::{Event, Hop, Origin, Visit};
use super::source::{Source, User};
use super::tracer::{Tracer, address_of};
use super::{EndpointTruth, Truth, World, WorldError};
use crate::telemetry::Window;

/// How long the pods that a world starts with have been ready, in seconds.
const FIRST_PODS_AGE: f64 = 1e6;

/// A simulated mesh. The same world, seed and calls give the same results, and open clients send
/// the same requests under any weights.
#[derive(Debug, Clone)]
pub struct Mesh {
    pub(super) plan: Plan,
    pub(super) now: f64,
    pub(super) agenda: Agenda<Event>,
    pub(super) visits: Slots<Visit>,
    pub(super) hops: Slots<Hop>,
    /// Every pod there has been.
    pub(super) pods: Vec<Pod>,
    pub(super) pools: Vec<Pool>,
    /// For each service, the pods that take traffic.
    pub(super) ready: Vec<Vec<usize>>,
    /// Weights by locality, under the callee, the caller if one is named, and the caller's locality.
    pub(super) rows: BTreeMap<(usize, Option<usize>, usize), Vec<u32>>,
    pub(super) clients: Vec<Source>,
    pub(super) users: Vec<User>,
    pub(super) load: f64,
    pub(super) tracer: Tracer,
    pub(super) endpoints: Vec<EndpointTruth>,
    /// The endpoints and response times of the requests that they count as failures.
    pub(super) failed: Vec<(usize, f64)>,
    pub(super) fronts: Vec<Front>,
    /// The most that the weather multiplies a client's load by.
    pub(crate) peak: f64,
    /// Counts tries, so that an event about one that has ended can be told apart.
    pub(super) tries: u32,
    /// Counts the times that pods came or went.
    pub(super) rescalings: u64,
    /// When the truth was last taken.
    pub(super) judged: f64,
    /// When the telemetry was last collected.
    collected: f64,
    /// For where each round-robin schedule starts.
    stream: Stream,
}

/// A pod, as an API server would describe it.
#[derive(Debug, Clone, PartialEq)]
pub struct PodInfo {
    /// Its name.
    pub name: String,
    /// Its service, without the namespace.
    pub service: String,
    /// Its locality.
    pub locality: String,
    /// Its address.
    pub address: IpAddr,
    /// Its cores.
    pub cores: f64,
    /// Whether it takes traffic, or has been removed.
    pub ready: bool,
}

impl Mesh {
    /// An idle mesh without weights, whose clients are about to start.
    pub fn new(world: &World, seed: u64) -> Result<Self, WorldError> {
        Self::under(world, &Conditions::default(), seed)
    }

    /// [`Mesh::new`], in a world that is less than ideal.
    pub(crate) fn under(
        world: &World,
        conditions: &Conditions,
        seed: u64,
    ) -> Result<Self, WorldError> {
        let mut plan = Plan::new(world)?;
        plan.adopt(conditions)?;
        let mut stream = Stream::seed_from_u64(seed);
        let clients = world.clients.iter().map(|spec| Source::new(&plan, spec, fork(&mut stream)));
        let mut mesh = Self {
            clients: clients.collect::<Result<_, _>>()?,
            now: 0.0,
            agenda: Agenda::new(),
            visits: Slots::new(),
            hops: Slots::new(),
            pods: Vec::new(),
            pools: empty_pools(&plan),
            ready: vec![Vec::new(); world.services.len()],
            rows: BTreeMap::new(),
            users: Vec::new(),
            load: 1.0,
            tracer: Tracer::new(&plan, fork(&mut stream)),
            endpoints: EndpointTruth::blank(&plan),
            failed: Vec::new(),
            fronts: Vec::new(),
            peak: conditions.weather.iter().map(Weather::peak).product(),
            tries: 0,
            rescalings: 0,
            judged: 0.0,
            collected: 0.0,
            stream,
            plan,
        };
        for service in &world.services {
            for (locality, &count) in &service.pods {
                mesh.resize(mesh.plan.pool_named(&service.name, locality)?, count as usize);
            }
        }
        mesh.pods.iter_mut().for_each(|pod| pod.ready_since = -FIRST_PODS_AGE);
        for (index, weather) in conditions.weather.iter().enumerate() {
            let front = Front::new(&mesh.plan, weather, &mut mesh.stream)?;
            mesh.agenda.push(front.start(), Event::Weather(index));
            mesh.fronts.push(front);
        }
        for client in &mut mesh.clients {
            client.arrivals.scaled(mesh.peak).check()?;
            client.factors = vec![1.0; mesh.fronts.len()];
        }
        mesh.reroute();
        (0..mesh.clients.len()).for_each(|client| mesh.restart_client(client));
        Ok(mesh)
    }

    /// The world as it was at the start.
    pub fn world(&self) -> &World {
        &self.plan.world
    }

    /// Lets `seconds` pass.
    pub fn run(&mut self, seconds: f64) {
        let end = self.now + seconds.max(0.0);
        while self.run_until(end) {}
    }

    /// The telemetry and the truth since the last collection. The window is assembled, and holds
    /// the traces that ended in it, whole.
    pub fn collect(&mut self) -> (Window, Truth) {
        (self.take_telemetry(), self.take_truth())
    }

    /// The first half of [`Mesh::collect`].
    pub(crate) fn take_telemetry(&mut self) -> Window {
        let visits = self.visits.iter().filter(|visit| visit.origin != Origin::Gone);
        let spans = visits.map(|visit| visit.span).chain(self.hops.iter().map(|hop| hop.span));
        let period = mem::replace(&mut self.collected, self.now)..self.now;
        self.tracer.collect(period, &spans.map(|span| span.trace).collect())
    }

    /// [`Mesh::run`], then [`Mesh::collect`].
    pub fn window(&mut self, seconds: f64) -> (Window, Truth) {
        self.run(seconds);
        self.collect()
    }

    /// Every pod there has been.
    pub fn pods(&self) -> Vec<PodInfo> {
        let world = self.world();
        let describe = |(index, pod): (usize, &Pod)| PodInfo {
            name: pod.name.clone(),
            service: world.services[pod.service].name.clone(),
            locality: world.localities[pod.locality].clone(),
            address: address_of(index).into(),
            cores: pod.cores,
            ready: self.ready[pod.service].contains(&index),
        };
        self.pods.iter().enumerate().map(describe).collect()
    }

    pub(super) fn pool_of(&self, pod: usize) -> usize {
        self.plan.pool(self.pods[pod].service, self.pods[pod].locality)
    }

    /// The mean cores of a pool's ready pods.
    pub(super) fn cores_of(&self, pool: usize) -> f64 {
        let pool = &self.pools[pool];
        if self.plan.natures[pool.service].sizes.is_empty() || pool.ready.is_empty() {
            return self.plan.world.services[pool.service].cores;
        }
        pool.ready.iter().map(|&pod| self.pods[pod].cores).sum::<f64>() / pool.ready.len() as f64
    }

    /// Adds or retires pods, and tells the sidecars.
    pub(super) fn rescale(&mut self, pool: usize, count: usize) {
        self.resize(pool, count);
        self.reroute();
        self.rescalings += 1;
    }

    fn resize(&mut self, pool: usize, count: usize) {
        let Pool { service, locality, ref mut ready, .. } = self.pools[pool];
        let first = self.pods.iter().filter(|pod| pod.service == service).count();
        for ordinal in first..first + count.saturating_sub(ready.len()) {
            let pod = Pod::new(&self.plan, service, locality, ordinal, self.now);
            self.tracer.add_pod(&self.plan, &pod);
            ready.push(self.pods.len());
            self.pods.push(pod);
        }
        ready.truncate(count);
        let own = self.pools.iter().filter(|pool| pool.service == service);
        self.ready[service] = own.flat_map(|pool| &pool.ready).copied().collect();
    }

    /// Gives every sidecar the present weights and pods.
    pub(super) fn reroute(&mut self) {
        let mut pods_ever = vec![0; self.ready.len()];
        self.pods.iter().for_each(|pod| pods_ever[pod.service] += 1);
        for pod in 0..self.pods.len() {
            let Pod { service, locality, .. } = self.pods[pod];
            for (upstream, &callee) in self.plan.upstreams[service].iter().enumerate() {
                let mut lanes = self.lanes(callee, service, locality);
                for lane in lanes.iter_mut().flatten() {
                    lane.deadline *= self.stream.random::<f64>();
                }
                let upstream = &mut self.pods[pod].upstreams[upstream];
                upstream.lanes = lanes;
                upstream.peers.resize(pods_ever[callee], Peer::default());
            }
        }
    }

    /// Where `caller`'s pods in `locality` send their calls to `callee`; none if no row says.
    pub(super) fn lanes(&self, callee: usize, caller: usize, locality: usize) -> Option<Vec<Lane>> {
        let row = |caller| self.rows.get(&(callee, caller, locality));
        let weights = row(Some(caller)).or_else(|| row(None))?;
        let open = (self.plan.pool(callee, 0)..)
            .zip(weights.iter().map(|&weight| f64::from(weight)))
            .filter(|&(pool, weight)| weight > 0.0 && !self.pools[pool].ready.is_empty());
        let total: f64 = open.clone().map(|(_, weight)| weight).sum();
        let lane = |(pool, weight)| Lane { pool, share: weight / total, deadline: total / weight };
        Some(open.map(lane).collect())
    }
}
