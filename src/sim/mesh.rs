//! The running mesh: its pods, its weights and its clock.

use std::collections::BTreeMap;
use std::mem;
use std::net::IpAddr;

use rand::{RngExt, SeedableRng};

use super::balancer::{Lane, Peer, Upstream};
use super::clients::{Source, User};
use super::draw::{Stream, fork};
use super::engine::{Event, Hop, Visit};
use super::plan::Plan;
use super::pod::Pod;
use super::queue::{Agenda, Slots};
use super::tracer::{Tracer, address_of};
use super::{EndpointTruth, Truth, World, WorldError};
use crate::telemetry::Window;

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
    /// When results were last collected.
    pub(super) collected: f64,
    /// For where each round-robin schedule starts.
    stream: Stream,
}

/// The pods of one service in one locality, and what they have done since the last collection.
#[derive(Debug, Clone)]
pub(super) struct Pool {
    pub service: usize,
    pub locality: usize,
    pub ready: Vec<usize>,
    pub slowdown: f64,
    pub error_share: f64,
    pub requests: u64,
    pub failures: u64,
    /// By upstream, then by the locality called.
    pub sent: Vec<Vec<Sent>>,
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Sent {
    pub calls: u64,
    pub bytes: u64,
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
        let plan = Plan::new(world)?;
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
            collected: 0.0,
            stream,
            plan,
        };
        for service in &world.services {
            for (locality, &count) in &service.pods {
                mesh.resize(mesh.plan.pool_named(&service.name, locality)?, count as usize);
            }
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
        while let Some((time, event)) = self.agenda.pop_until(end) {
            self.now = time;
            self.handle(event);
        }
        self.now = end;
    }

    /// The telemetry and the truth since the last collection. The window is assembled, and holds
    /// the traces that ended in it, whole.
    pub fn collect(&mut self) -> (Window, Truth) {
        let visits = self.visits.iter().map(|visit| visit.span.trace);
        let open = visits.chain(self.hops.iter().map(|hop| hop.span.trace)).collect();
        let period = mem::replace(&mut self.collected, self.now)..self.now;
        let truth = self.take_truth(period.end - period.start);
        (self.tracer.collect(period, &open), truth)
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
            cores: world.services[pod.service].cores,
            ready: self.ready[pod.service].contains(&index),
        };
        self.pods.iter().enumerate().map(describe).collect()
    }

    pub(super) fn pool_of(&self, pod: usize) -> usize {
        self.plan.pool(self.pods[pod].service, self.pods[pod].locality)
    }

    /// Adds or retires pods. The sidecars learn of it from [`Mesh::reroute`].
    pub(super) fn resize(&mut self, pool: usize, count: usize) {
        let Pool { service, locality, ref mut ready, .. } = self.pools[pool];
        let spec = &self.plan.world.services[service];
        let place = self.plan.world.localities[locality].replace('/', "-");
        let first = self.pods.iter().filter(|pod| pod.service == service).count();
        for ordinal in first..first + count.saturating_sub(ready.len()) {
            let name = format!("{}-{place}-{ordinal}", spec.name);
            let mut pod = Pod::new(spec, name, service, locality, ordinal);
            pod.upstreams = vec![Upstream::default(); self.plan.upstreams[service].len()];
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

fn empty_pools(plan: &Plan) -> Vec<Pool> {
    let places = plan.localities();
    let pool = |index: usize| Pool {
        service: index / places,
        locality: index % places,
        ready: Vec::new(),
        slowdown: 1.0,
        error_share: 0.0,
        requests: 0,
        failures: 0,
        sent: vec![vec![Sent::default(); places]; plan.upstreams[index / places].len()],
    };
    (0..plan.upstreams.len() * places).map(pool).collect()
}
