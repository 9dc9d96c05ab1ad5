//! Frontends and backends in three sites, behind Envoy and under load.

use std::ops::Range;
use std::path::Path;
use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use itertools::Itertools;
use jiff::Timestamp;
use serde_json::json;
use tokio::sync::watch;

use super::app::{Caller, Reply};
use super::cluster::Cluster;
use super::host::{Host, expect};
use super::measured::Measured;
use super::pod::{POD_PORT, Pod};
use super::process::Process;
use super::sidecar::{INBOUND_PORT, Telemetry};

/// The regions. Each has one zone, `a`. Everything that is given by site is in this order.
pub const SITES: [&str; 3] = ["edge", "metro", "cloud"];
/// The price of a request in flight for an hour, as `manifests/policy.yaml` has it.
pub const PRICES: [f64; 3] = [4.0, 2.0, 1.0];
/// Requests a second. One backend alone can serve them, at 60% of its cores.
pub const RATE: f64 = 60.0;
/// Round trips from the edge, in milliseconds, for a test in which distance does not matter.
pub const NEARBY: [u64; 3] = [0, 20, 50];

/// How much of the application there is, and where.
#[derive(Clone, Copy)]
pub struct Layout {
    /// How many of the sites have a frontend, with users of its own.
    pub frontends: usize,
    /// The requests a second that each frontend gets.
    pub rate: f64,
    pub backends_a_site: usize,
    /// A backend's mean work for one request.
    pub work: Duration,
    /// What it takes to reach each site's backends, in milliseconds.
    pub round_trips_ms: [u64; 3],
}

impl Layout {
    /// Three like zones, each 45% busy with its own users. Two of them could serve all.
    pub const ZONES: Self = Self {
        frontends: 3,
        rate: 36.0,
        backends_a_site: 3,
        work: Duration::from_millis(150),
        round_trips_ms: [0; 3],
    };

    /// Users at the edge, and one backend in each site.
    pub fn from_the_edge(round_trips_ms: [u64; 3]) -> Self {
        let work = Duration::from_millis(40);
        Self { frontends: 1, rate: RATE, backends_a_site: 1, work, round_trips_ms }
    }
}

pub struct Mesh {
    pub frontends: Vec<Pod>,
    /// Site by site.
    pub backends: Vec<Pod>,
    layout: Layout,
    rates: Vec<watch::Sender<f64>>,
    replies: Arc<Mutex<Vec<Reply>>>,
    _istiod: Process,
    host: Rc<Host>,
}

impl Mesh {
    /// Starts everything but the load. The cluster must have the DestinationRule CRD.
    pub fn start(cluster: &Cluster, telemetry: Telemetry, round_trips_ms: [u64; 3]) -> Self {
        Self::laid_out(cluster, telemetry, Layout::from_the_edge(round_trips_ms))
    }

    pub fn laid_out(cluster: &Cluster, telemetry: Telemetry, layout: Layout) -> Self {
        let host = &cluster.host;
        let backend = |(site, number): (usize, usize)| {
            let round_trip = Duration::from_millis(layout.round_trips_ms[site]);
            Pod::backend(host, SITES[site], number, layout.work, round_trip)
        };
        let mut mesh = Self {
            frontends: SITES[..layout.frontends].iter().map(|at| Pod::frontend(host, at)).collect(),
            backends: (0..3).cartesian_product(0..layout.backends_a_site).map(backend).collect(),
            layout,
            rates: (0..layout.frontends).map(|_| watch::Sender::new(layout.rate)).collect(),
            replies: Arc::default(),
            _istiod: cluster.start_istiod(),
            host: host.clone(),
        };
        mesh.register(cluster);
        for frontend in &mesh.frontends {
            let routes = host.path(&format!("xds/{}/routes.json", frontend.name));
            host.wait_for("routes", || expect(Path::new(&routes), |routes| routes.exists()));
        }
        for pod in mesh.backends.iter_mut().chain(&mut mesh.frontends) {
            pod.start_sidecar(host, telemetry);
        }
        mesh.pods().for_each(|pod| pod.wait_for_sidecar(host));
        mesh
    }

    /// Starts one more backend at the edge.
    pub fn add_backend(&mut self, cluster: &Cluster, telemetry: Telemetry) {
        let (number, Layout { work, .. }) = (self.backends.len(), self.layout);
        let mut pod = Pod::backend(&self.host, SITES[0], number, work, Duration::ZERO);
        pod.start_sidecar(&self.host, telemetry);
        pod.wait_for_sidecar(&self.host);
        pod.register(cluster);
        self.backends.push(pod);
    }

    pub fn pods(&self) -> impl Iterator<Item = &Pod> {
        self.backends.iter().chain(&self.frontends)
    }

    /// Writes the Nodes, Services and Pods. Localities and cores are to be found nowhere else.
    pub fn register(&self, cluster: &Cluster) {
        let service = |name: &str, selector| {
            let ports = json!([{"name": "http", "port": 8080, "targetPort": POD_PORT}]);
            let spec = json!({"selector": selector, "ports": ports});
            let service = json!({"metadata": {"name": name}, "spec": spec});
            cluster.create("/api/v1/namespaces/demo/services", &service);
        };
        service("backend", json!({"app": "backend"}));
        for site in SITES {
            service(&format!("backend-{site}"), json!({"app": "backend", "site": site}));
            let labels =
                json!({"topology.kubernetes.io/region": site, "topology.kubernetes.io/zone": "a"});
            cluster.create("/api/v1/nodes", &json!({"metadata": {"name": site, "labels": labels}}));
        }
        self.pods().for_each(|pod| pod.register(cluster));
    }

    /// Starts the load, which lasts as long as the test.
    pub fn load(&self) {
        for ((frontend, rate), seed) in self.frontends.iter().zip(&self.rates).zip(1..) {
            let frontend = (frontend.address, INBOUND_PORT).into();
            let users = Caller::new(self.host.address(), frontend, "frontend");
            self.host.runtime.spawn(users.load(rate.subscribe(), seed, self.replies.clone()));
        }
    }

    /// Makes the load at the edge this many times what it was at first.
    pub fn scale_load_at_the_edge(&self, factor: f64) {
        self.rates[0].send_replace(factor * self.layout.rate);
    }

    /// How many requests the users sent in a period.
    pub fn sent(&self, period: Range<Timestamp>) -> usize {
        self.replies.lock().unwrap().iter().filter(|reply| period.contains(&reply.sent)).count()
    }

    /// How long each request was in each site's backends, of those that ended since the last call.
    pub fn take_served(&self) -> [Vec<Duration>; 3] {
        let take = |pod: &Pod| std::mem::take(&mut *pod.app.served.lock().unwrap());
        SITES.map(|site| {
            self.backends.iter().filter(|pod| pod.site == site).flat_map(take).collect()
        })
    }

    /// What the application and its users see of the next 600 requests.
    pub fn measure(&self) -> Measured {
        self.take_served();
        let count = || self.replies.lock().unwrap().len();
        let first = count();
        self.host.wait_for("600 replies", || expect(count() - first, |&replies| replies >= 600));
        let served = self.take_served();
        let replies = self.replies.lock().unwrap()[first..].to_vec();

        let calls = served.iter().map(Vec::len).sum::<usize>() as f64;
        let seconds = served.each_ref().map(|times| times.iter().sum::<Duration>().as_secs_f64());
        let spent: f64 = seconds.iter().zip(PRICES).map(|(seconds, price)| seconds * price).sum();
        let measured = Measured {
            split: served.map(|times| 100.0 * times.len() as f64 / calls),
            // Little's law at the nominal rate, which leaves out the noise in the arrivals.
            cost_per_hour: self.rates.iter().map(|rate| *rate.borrow()).sum::<f64>() * spent
                / calls,
            failures: replies.iter().filter(|reply| !reply.status.is_success()).count(),
            latencies: replies.into_iter().map(|reply| reply.latency).collect(),
        };
        println!("measured: split {:.1?}, {:.2} an hour", measured.split, measured.cost_per_hour);
        measured
    }
}
