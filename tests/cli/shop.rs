//! A simulated mesh of any size, as a user would bring it: Istio's access logs in their default
//! format, and what `kubectl get` prints. Its services are in six namespaces behind a gateway.

use std::collections::HashMap;
use std::fmt::Write;
use std::path::Path;

use fluidlb::sim::{Arrivals, Call, Client, Mesh, Service, Split, Step, Truth, World};
use fluidlb::telemetry::{Kind, Record, Window};
use serde_json::{Value, json};

const REGION: &str = "us-east-1";
const ZONES: [&str; 3] = ["us-east-1a", "us-east-1b", "us-east-1c"];
const NAMESPACES: [&str; 6] = ["web", "catalog", "orders", "users", "search", "media"];
const NAMES: [&str; 8] = ["api", "store", "ranker", "cache", "pricing", "index", "profile", "feed"];
const GATEWAY: &str = "istio-ingressgateway";

pub struct Shop(Mesh);

fn name(service: usize) -> String {
    let (namespace, name) = (NAMESPACES[service % 6], NAMES[service / 6 % 8]);
    format!(
        "{namespace}-{name}{}",
        if service >= 48 { format!("-{}", service / 48) } else { String::new() }
    )
}

fn namespace(name: &str) -> &str {
    name.split('-').next().filter(|_| name != GATEWAY).unwrap_or("istio-system")
}

/// The simulator's name for a pod, as a Deployment would have it.
fn generated(pod: &str) -> String {
    let (service, place) = pod.split_once(&format!("-{REGION}")).unwrap();
    let zone = ZONES.iter().position(|zone| place.contains(zone)).unwrap();
    format!("{service}-6b7f9c8d54-xk2q{}", 5 + zone)
}

fn locality(zone: &str) -> String {
    format!("{REGION}/{zone}")
}

impl Shop {
    /// Each service calls up to four more at once, some of them seldom, and several call the last.
    pub fn new(services: usize, requests_per_second: f64, seed: u64) -> Self {
        let everywhere = |name: &str| {
            ZONES
                .iter()
                .fold(Service::new(name, 2.0), |service, zone| service.pods(locality(zone), 1))
        };
        let service = |at: usize| {
            let shared = (at % 5 == 1 && 4 * at + 4 < services - 1).then_some(services - 1);
            let called = (4 * at + 1..services.min(4 * at + 5)).chain(shared);
            let call = |to: usize| Call {
                probability: [0.3, 0.9, 0.7, 0.5][to % 4],
                ..Call::to(name(to))
            };
            let calls: Vec<Call> = called.map(call).collect();
            let work = Step::work(0.004 + 0.002 * (at % 4) as f64, 0.7);
            let steps =
                [work].into_iter().chain((!calls.is_empty()).then_some(Step::Parallel(calls)));
            let mut service = everywhere(&name(at)).endpoint(&format!("/{}", name(at)), steps);
            service.endpoints[0].request_bytes = 600;
            service.endpoints[0].response_bytes =
                [180_000, 12_000, 420_000, 60_000, 3_000, 250_000, 95_000][at % 7];
            service
        };
        let gateway = everywhere(GATEWAY).endpoint("/", [Step::call(name(0))]);
        let clients = [Client::new(GATEWAY, Arrivals::Poisson(requests_per_second))];
        let mut world =
            World::new(ZONES.map(locality), (0..services).map(service).chain([gateway]), clients);
        (world.network.inside, world.network.across) = (0.0003, 0.0012);
        let mut mesh = Mesh::new(&world, seed).unwrap();
        mesh.window(1.0);
        Self(mesh)
    }

    /// Runs it, leaves `mesh.log` and `cluster.json` in `folder`, and returns the true cost a month
    /// at AWS's price.
    pub fn record(&mut self, seconds: f64, folder: &Path) -> f64 {
        let (window, truth) = self.0.window(seconds);
        std::fs::write(folder.join("mesh.log"), log(&window)).unwrap();
        std::fs::write(folder.join("cluster.json"), self.cluster().to_string()).unwrap();
        cost_per_month(&truth)
    }

    /// Gives the sidecars the `weights` of `plan -o json`.
    #[allow(dead_code, reason = "the test of the report only records")]
    pub fn steer(&mut self, weights: &Value) {
        let place = |key: &str| key.trim_end_matches("/*").to_owned();
        let split = |row: &Value| Split {
            service: row["target"].as_str().unwrap().split_once('/').unwrap().1.to_owned(),
            caller: None,
            from: place(row["from"].as_str().unwrap()),
            to: row["to"]
                .as_object()
                .unwrap()
                .iter()
                .map(|(to, weight)| (place(to), weight.as_u64().unwrap() as u32))
                .collect(),
        };
        self.0
            .set_weights(&weights.as_array().unwrap().iter().map(split).collect::<Vec<_>>())
            .unwrap();
    }

    fn cluster(&self) -> Value {
        let node = |zone: &str| {
            json!({
                "apiVersion": "v1", "kind": "Node", "spec": {"providerID": format!("aws:///{zone}/i-0")},
                "metadata": {"name": zone, "labels": {"topology.kubernetes.io/region": REGION, "topology.kubernetes.io/zone": zone}},
            })
        };
        let pods = self.0.pods().into_iter().map(|pod| json!({
            "apiVersion": "v1", "kind": "Pod",
            "metadata": {"name": generated(&pod.name), "namespace": namespace(&pod.service), "labels": {"app": pod.service}},
            "spec": {
                "nodeName": pod.locality.split('/').next_back(),
                "containers": [{"name": "app", "resources": {"limits": {"cpu": "2"}}}],
            },
            "status": {"podIP": pod.address},
        }));
        let services = self.0.world().services.iter().map(|Service { name, .. }| json!({
            "apiVersion": "v1", "kind": "Service", "metadata": {"name": name, "namespace": namespace(name)},
            "spec": {"selector": {"app": name}, "ports": [{"name": "http", "port": 8080}]},
        }));
        let items: Vec<Value> = ZONES.map(node).into_iter().chain(pods).chain(services).collect();
        json!({"apiVersion": "v1", "kind": "List", "items": items})
    }
}

fn cost_per_month(truth: &Truth) -> f64 {
    let crossing = truth.calls.iter().filter(|call| call.from != call.to);
    crossing.map(|call| call.bytes as f64).sum::<f64>() * 1e-9 * 0.02 * 730.0 * 3_600.0
        / truth.seconds
}

/// As `kubectl logs --prefix` prints them. The gateway logs only what it sends.
fn log(window: &Window) -> String {
    let sent: HashMap<u64, &Record> =
        window.records.iter().map(|record| (record.id, record)).collect();
    let mut text = String::new();
    for (port, served) in
        (1024..65_535).cycle().zip(window.records.iter().filter(|it| it.kind == Kind::Server))
    {
        let Some(sent) = sent.get(&served.parent) else { continue };
        let [from, to] = [sent, &served].map(|record| window.reporter(record.reporter));
        let (caller, callee) = (&window.names[from.address], &window.names[to.address]);
        let name = window.names[to.service].split('.').next().unwrap();
        let host = format!("{name}.{}.svc.cluster.local", namespace(name));
        let outbound =
            format!("outbound|8080||{host} {caller}:{port} 172.20.0.1:8080 {caller}:{port} -");
        let inbound = format!(
            "inbound|8080|| 127.0.0.6:{port} {callee}:8080 {caller}:{port} outbound_.8080_._.{host}"
        );
        for (record, pod, addresses) in [(*sent, from.pod, outbound), (served, to.pod, inbound)] {
            let start = jiff::Timestamp::from_nanosecond(record.start_ns.into()).unwrap();
            let (millis, Record { request_bytes, response_bytes, trace, .. }) =
                (record.duration_ns / 1_000_000, record);
            writeln!(
                text,
                r#"[pod/{}/istio-proxy] [{start:.3}] "GET {} HTTP/1.1" 200 - via_upstream - "-" {request_bytes} {response_bytes} {millis} {millis} "-" "-" "{trace:016x}" "{host}:8080" "{callee}:8080" {addresses} default"#,
                generated(&window.names[pod]), &window.names[record.path],
            )
            .unwrap();
        }
    }
    text
}
