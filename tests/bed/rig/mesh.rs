//! A frontend at the edge and a backend in each of three sites, behind Envoy and under load.

use std::net::IpAddr;
use std::ops::Range;
use std::path::Path;
use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use jiff::Timestamp;
use serde_json::json;
use tokio::net::TcpListener;

use super::app::{App, CORES, Caller, Reply, distance};
use super::cluster::{Cluster, NAMESPACE};
use super::host::{Host, expect};
use super::process::Process;
use super::sidecar::{ADMIN_PORT, APP_PORT, INBOUND_PORT, OUTBOUND_PORT, Sidecar, Telemetry};

/// The regions. Each has one zone, `a`. Everything that is given by site is in this order.
pub const SITES: [&str; 3] = ["edge", "metro", "cloud"];
/// The price of a request in flight for an hour, as `manifests/policy.yaml` has it.
pub const PRICES: [f64; 3] = [4.0, 2.0, 1.0];
/// Requests a second. One backend alone can serve them, at 60% of its cores.
pub const RATE: f64 = 60.0;
/// Round trips from the edge, in milliseconds, for a test in which distance does not matter.
pub const NEARBY: [u64; 3] = [0, 20, 50];

const FRONTEND_WORK: Duration = Duration::from_millis(10);
const BACKEND_WORK: Duration = Duration::from_millis(40);
/// Where a backend's callers connect, at the near end of the distance to its sidecar.
const POD_PORT: u16 = 18080;

pub struct Pod {
    pub name: String,
    pub service: &'static str,
    pub site: &'static str,
    pub address: IpAddr,
    pub app: Arc<App>,
}

pub struct Mesh {
    pub frontend: Pod,
    pub backends: [Pod; 3],
    replies: Arc<Mutex<Vec<Reply>>>,
    _sidecars: Vec<Process>,
    _istiod: Process,
    host: Rc<Host>,
}

impl Mesh {
    /// Starts everything but the load. The cluster must have the DestinationRule CRD.
    pub fn start(cluster: &Cluster, telemetry: Telemetry, round_trips_ms: [u64; 3]) -> Self {
        let host = &cluster.host;
        let mut mesh = Self {
            frontend: start_frontend(host),
            backends: [0, 1, 2].map(|i| start_backend(host, SITES[i], round_trips_ms[i])),
            replies: Arc::default(),
            _sidecars: Vec::new(),
            _istiod: cluster.start_istiod(),
            host: host.clone(),
        };
        mesh.register(cluster);
        let routes = host.path("xds/frontend/routes.json");
        host.wait_for("routes", || expect(Path::new(&routes), |routes| routes.exists()));
        let sidecar = |pod: &Pod| {
            let Pod { service, address, .. } = *pod;
            let calls_out = service == "frontend";
            Sidecar { pod: &pod.name, service, address, calls_out, telemetry }.start(host)
        };
        mesh._sidecars = mesh.pods().map(sidecar).collect();
        for pod in mesh.pods() {
            let ready = format!("http://{}:{ADMIN_PORT}/ready", pod.address);
            host.wait_for(&format!("sidecar of {}", pod.name), || host.get(&ready));
        }
        mesh
    }

    pub fn pods(&self) -> impl Iterator<Item = &Pod> {
        self.backends.iter().chain([&self.frontend])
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
        let frontend = (self.frontend.address, INBOUND_PORT).into();
        let users = Caller::new(self.host.address(), frontend, "frontend");
        self.host.runtime.spawn(users.load(RATE, self.replies.clone()));
    }

    /// How many requests the users sent in a period.
    pub fn sent(&self, period: Range<Timestamp>) -> usize {
        self.replies.lock().unwrap().iter().filter(|reply| period.contains(&reply.sent)).count()
    }

    /// What the application and its users see of the next 600 requests.
    pub fn measure(&self) -> Measured {
        let take_served = |pod: &Pod| std::mem::take(&mut *pod.app.served.lock().unwrap());
        self.backends.iter().for_each(|pod| drop(take_served(pod)));
        let count = || self.replies.lock().unwrap().len();
        let first = count();
        self.host.wait_for("600 replies", || expect(count() - first, |&replies| replies >= 600));
        let served = self.backends.each_ref().map(take_served);
        let replies = self.replies.lock().unwrap()[first..].to_vec();

        let calls = served.iter().map(Vec::len).sum::<usize>() as f64;
        let seconds = served.each_ref().map(|times| times.iter().sum::<Duration>().as_secs_f64());
        let spent: f64 = seconds.iter().zip(PRICES).map(|(seconds, price)| seconds * price).sum();
        let measured = Measured {
            split: served.map(|times| 100.0 * times.len() as f64 / calls),
            // Little's law at the nominal rate, which leaves out the noise in the arrivals.
            cost_per_hour: RATE * spent / calls,
            failures: replies.iter().filter(|reply| !reply.status.is_success()).count(),
            latencies: replies.into_iter().map(|reply| reply.latency).collect(),
        };
        println!("measured: split {:.1?}, {:.2} an hour", measured.split, measured.cost_per_hour);
        measured
    }
}

pub struct Measured {
    /// The percentage of calls that each backend served.
    pub split: [f64; 3],
    pub cost_per_hour: f64,
    pub failures: usize,
    latencies: Vec<Duration>,
}

impl Measured {
    pub fn percentile(&mut self, percent: usize) -> Duration {
        self.latencies.sort();
        self.latencies[self.latencies.len() * percent / 100]
    }

    /// Asserts that each backend's share was within `points` of its weight.
    #[track_caller]
    pub fn assert_follows(&self, weights: [u64; 3], points: f64) {
        let total = weights.iter().sum::<u64>() as f64;
        let off = |i: usize| (self.split[i] - 100.0 * weights[i] as f64 / total).abs();
        assert!((0..3).all(|i| off(i) <= points), "Envoy split {weights:?} as {:?}", self.split);
    }
}

impl Pod {
    pub fn register(&self, cluster: &Cluster) {
        let mut metadata =
            json!({"name": self.name, "labels": {"app": self.service, "site": self.site}});
        if self.service == "frontend" {
            metadata["annotations"] = json!({"sidecar.istio.io/status": "{}"});
        }
        let container = |name, cpu: u32| json!({"name": name, "image": name, "resources": {"limits": {"cpu": cpu.to_string()}}});
        let containers = [container("app", CORES), container("istio-proxy", 2)];
        let spec = json!({"nodeName": self.site, "containers": containers});
        cluster.run_pod(NAMESPACE, &json!({"metadata": metadata, "spec": spec}), self.address);
        cluster.set_pod_ready(NAMESPACE, &self.name, true);
    }
}

fn start_frontend(host: &Host) -> Pod {
    let address = host.address();
    let backend = Caller::new(address, (address, OUTBOUND_PORT).into(), "backend");
    let app = App::serve((address, APP_PORT).into(), FRONTEND_WORK, Some(backend));
    let app = host.runtime.block_on(app);
    Pod { name: "frontend".into(), service: "frontend", site: "edge", address, app }
}

fn start_backend(host: &Host, site: &'static str, round_trip_ms: u64) -> Pod {
    let address = host.address();
    let app = host.runtime.block_on(App::serve((address, APP_PORT).into(), BACKEND_WORK, None));
    let listener = host.runtime.block_on(TcpListener::bind((address, POD_PORT))).unwrap();
    let sidecar = (address, INBOUND_PORT).into();
    host.runtime.spawn(distance(listener, sidecar, Duration::from_millis(round_trip_ms)));
    Pod { name: format!("backend-{site}-0"), service: "backend", site, address, app }
}
