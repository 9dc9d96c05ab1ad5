//! A small cluster and half a minute of its access logs, built in code: `web` calls `cart`.

use std::fmt::Write;
use std::fs;

use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support;

pub const CART: &str = "cart.shop.svc.cluster.local";
/// The zones that have Nodes, from the dearest to the cheapest.
pub const ZONES: [&str; 3] = ["eu/a", "eu/b", "eu/c"];
const SECONDS: u64 = 30;

pub struct Shop {
    /// Every manifest. The first three are the prices, the policy and the DestinationRule.
    pub objects: Vec<Value>,
    pub web: Address,
    /// Lines of JSON.
    pub log: String,
    start: u64,
    random: rand_pcg::Pcg32,
    folder: TempDir,
}

/// The last byte of a pod's address.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Address(pub usize);

impl std::fmt::Display for Address {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "10.0.0.{}", self.0)
    }
}

/// How one call to `cart` goes.
#[derive(Debug, Clone, Copy)]
pub struct Call {
    pub from: Option<Address>,
    pub to: Option<Address>,
    pub status: u16,
    pub flags: &'static str,
    pub subset: &'static str,
    pub port: u16,
    /// Whether the callee logs it.
    pub arrives: bool,
    /// Whether the caller is a gateway.
    pub is_forwarded: bool,
}

impl Call {
    pub fn to(pod: Address) -> Self {
        let (status, flags, subset, port) = (200, "-", "", 8080);
        Self {
            from: None,
            to: Some(pod),
            status,
            flags,
            subset,
            port,
            arrives: true,
            is_forwarded: false,
        }
    }

    /// One for which the caller's proxy has no pod.
    pub fn stranded() -> Self {
        Self { to: None, flags: "UH", ..Self::to(Address(0)).lost(503) }
    }

    /// The pod answers at once with `status`.
    pub fn answered(self, status: u16) -> Self {
        Self { status, ..self }
    }

    /// It never reaches the pod.
    pub fn lost(self, status: u16) -> Self {
        Self { status, flags: if status == 504 { "UT" } else { "UF" }, arrives: false, ..self }
    }
}

impl Shop {
    /// Three zones, `web` in the first, and a rule for `cart` that has no rows and no pods.
    pub fn new() -> Self {
        let price = |(zone, price)| json!({"locality": zone, "perCoreHour": price});
        let prices: Vec<Value> = ZONES.into_iter().zip([0.09, 0.06, 0.02]).map(price).collect();
        let policy = json!({
            "costModel": "shop",
            "window": "30s",
            "targets": [{"kind": "DestinationRule", "name": "cart"}],
            "objectives": [{"name": "page", "service": "web", "percentile": 95, "latency": "1s"}],
        });
        let objects = vec![
            object("fluidlb.dev/v1alpha1", "CostModel", "shop", json!({"compute": prices})),
            object("fluidlb.dev/v1alpha1", "BalancingPolicy", "shop", policy),
            object("networking.istio.io/v1", "DestinationRule", "cart", json!({"host": CART})),
        ];
        let (random, folder) = (rand_pcg::Pcg32::seed_from_u64(1), TempDir::new().unwrap());
        let mut shop = Self {
            objects,
            web: Address(0),
            log: String::new(),
            start: 1_800_000_000,
            random,
            folder,
        };
        ZONES.iter().for_each(|zone| shop.node(zone));
        shop.web = shop.pod("web", ZONES[0], json!({}));
        shop
    }

    /// [`Shop::new`], with a pod of `cart` in each zone and a row for `web`.
    pub fn weighted(weights: [u32; 3]) -> (Self, [Address; 3]) {
        let mut shop = Self::new();
        let pods = ZONES.map(|zone| shop.pod("cart", zone, json!({})));
        shop.row("eu/a", &Vec::from_iter(ZONES.into_iter().zip(weights).filter(|it| it.1 > 0)));
        (shop, pods)
    }

    /// [`Shop::new`], with subsets `v1` in the dearest zone and `v2` in the cheapest, and a
    /// VirtualService over them as the target.
    pub fn routed([v1, v2]: [u32; 2]) -> (Self, [Address; 2]) {
        let mut shop = Self::new();
        let versions = [("v1", ZONES[0]), ("v2", ZONES[2])];
        let pods =
            versions.map(|(version, zone)| shop.pod("cart", zone, json!({"version": version})));
        let subsets = versions.map(|(name, _)| json!({"name": name, "labels": {"version": name}}));
        shop.edit(2, json!({"spec": {"subsets": subsets}}));
        let to = |subset, weight| json!({"destination": {"host": "cart", "subset": subset}, "weight": weight});
        let spec = json!({"hosts": ["cart"], "http": [{"name": "main", "route": [to("v1", v1), to("v2", v2)]}]});
        shop.add("networking.istio.io/v1", "VirtualService", "cart", spec);
        shop.policy(json!({"targets": [{"kind": "VirtualService", "name": "cart"}]}));
        (shop, pods)
    }

    /// Adds an object of the namespace `shop`.
    pub fn add(&mut self, version: &str, kind: &str, name: &str, spec: Value) -> &mut Value {
        self.objects.push(object(version, kind, name, spec));
        self.objects.last_mut().unwrap()
    }

    pub fn edit(&mut self, position: usize, patch: Value) {
        json_patch::merge(&mut self.objects[position], &patch);
    }

    /// The spec of the last object of `kind`.
    pub fn spec(&mut self, kind: &str) -> &mut Value {
        &mut self.objects.iter_mut().rfind(|object| object["kind"] == kind).unwrap()["spec"]
    }

    pub fn policy(&mut self, spec: Value) {
        self.edit(1, json!({"spec": spec}));
    }

    /// Adds a Node that is named after its locality.
    pub fn node(&mut self, locality: &str) {
        let keys = [
            "topology.kubernetes.io/region",
            "topology.kubernetes.io/zone",
            "topology.istio.io/subzone",
        ];
        let labels: Value = keys.into_iter().zip(locality.split('/')).collect();
        let metadata = json!({"name": locality, "labels": labels});
        self.objects.push(json!({"apiVersion": "v1", "kind": "Node", "metadata": metadata}));
    }

    /// Adds a ready pod. Its address is its position among the objects.
    pub fn pod(&mut self, app: &str, node: &str, mut labels: Value) -> Address {
        let address = Address(self.objects.len());
        let containers = [json!({"name": "app", "resources": {"limits": {"cpu": 4}}})];
        let spec = json!({"nodeName": node, "containers": containers});
        let pod = self.add("v1", "Pod", &format!("{app}-{}", address.0), spec);
        labels["app"] = app.into();
        pod["metadata"]["labels"] = labels;
        pod["status"]["podIP"] = address.to_string().into();
        self.set_ready(address, true);
        address
    }

    pub fn set_ready(&mut self, pod: Address, ready: bool) {
        let condition = json!({"type": "Ready", "status": if ready { "True" } else { "False" }});
        self.edit(pod.0, json!({"status": {"conditions": [condition]}}));
    }

    /// Adds a row to the DestinationRule.
    pub fn row(&mut self, from: &str, to: &[(&str, u32)]) {
        let to: Value = to.iter().map(|(zone, weight)| (format!("{zone}/*"), *weight)).collect();
        let rows = self.distribute();
        let earlier = rows.as_array().cloned().unwrap_or_default();
        *rows =
            earlier.into_iter().chain([json!({"from": format!("{from}/*"), "to": to})]).collect();
    }

    pub fn distribute(&mut self) -> &mut Value {
        &mut self.objects[2]["spec"]["trafficPolicy"]["loadBalancer"]["localityLbSetting"]["distribute"]
    }

    /// Logs `count` requests. `call` is given a number that runs evenly from 0 to 99, in no order.
    pub fn calls(&mut self, count: u64, mut call: impl FnMut(u32) -> Call) {
        for number in 0..count {
            let (call, at) =
                (call((number * 37 % 100) as u32), self.random.random_range(0..SECONDS * 1_000));
            self.request(call, self.start * 1_000 + at);
        }
    }

    /// Logs `count` requests that `weights` split among `pods`, each changed by `then`.
    pub fn split(
        &mut self,
        count: u64,
        pods: &[Address],
        weights: &[u32],
        mut then: impl FnMut(Call) -> Call,
    ) {
        self.calls(count, |point| {
            let mut sums = weights
                .iter()
                .scan(0, |sum, weight| Some(*sum + weight).inspect(|next| *sum = *next));
            then(Call::to(pods[sums.position(|sum| point < sum).unwrap()]))
        });
    }

    fn request(&mut self, call: Call, at_ms: u64) {
        let Call { status, flags, subset, port, .. } = call;
        let (from, id) = (call.from.unwrap_or(self.web), self.random.random::<u64>());
        let work = if status == 200 { self.random.random_range(10..30) } else { 1 };
        let mut line = |start: u64, duration: u64, flags: &str, fields: Value| {
            let time = jiff::Timestamp::from_millisecond((at_ms + start) as i64).unwrap();
            let mut line = json!({
                "start_time": format!("{time:.3}"), "duration": duration, "method": "GET", "path": "/items",
                "protocol": "HTTP/1.1", "request_id": id.to_string(), "response_code": status,
                "response_flags": flags, "bytes_received": 0, "bytes_sent": 100, "authority": CART,
            });
            json_patch::merge(&mut line, &fields);
            writeln!(self.log, "{line}").unwrap();
        };
        let inbound = |pod: Address, peer: &str| {
            json!({"upstream_cluster": "inbound|8080||", "upstream_host": format!("{pod}:8080"),
                "downstream_local_address": format!("{pod}:8080"), "downstream_remote_address": format!("{peer}:4000")})
        };
        let mut sent = json!({"upstream_cluster": format!("outbound|{port}|{subset}|{CART}"),
            "upstream_host": call.to.map(|pod| format!("{pod}:8080")), "upstream_local_address": format!("{from}:4000"),
            "downstream_local_address": format!("172.20.0.1:{port}"), "downstream_remote_address": format!("{from}:5000")});
        if call.is_forwarded {
            sent["downstream_local_address"] = format!("{from}:8443").into();
            sent["downstream_remote_address"] = "192.0.2.1:5000".into();
        } else {
            let mut received = inbound(from, "192.0.2.1");
            json_patch::merge(
                &mut received,
                &json!({"path": "/basket", "authority": "web.shop.svc.cluster.local"}),
            );
            line(0, work + 7, "-", received);
        }
        line(3, work + 2, flags, sent);
        if let Some(pod) = call.to.filter(|_| call.arrives) {
            line(4, work, "-", inbound(pod, &from.to_string()));
        }
    }

    /// Puts what `change` makes of each line of the log in its place.
    pub fn rewrite<I: IntoIterator<Item = Value>>(&mut self, change: impl FnMut(Value) -> I) {
        let lines = self.log.lines().map(|line| serde_json::from_str(line).unwrap());
        self.log = lines.flat_map(change).map(|line| format!("{line}\n")).collect();
    }

    /// Writes the files, and returns the arguments that give them to `command`.
    pub fn arguments(&self, command: &[&str]) -> Vec<String> {
        let path = |name: &str| self.folder.path().join(name).display().to_string();
        fs::write(path("shop.json"), Value::from(self.objects.clone()).to_string()).unwrap();
        fs::write(path("mesh.log"), &self.log).unwrap();
        let files = ["-f".into(), path("shop.json"), path("mesh.log")];
        command.iter().map(ToString::to_string).chain(files).collect()
    }

    pub fn json(&self, command: &[&str]) -> Value {
        support::json(&Vec::from_iter(self.arguments(command).iter().map(String::as_str)))
    }

    pub fn text(&self, command: &[&str]) -> String {
        support::stdout(&Vec::from_iter(self.arguments(command).iter().map(String::as_str)))
    }

    pub fn plan(&self) -> Plan {
        Plan(self.json(&["plan"]))
    }

    /// Plans with a memory, writes the rows into the DestinationRule, and begins the next window.
    pub fn step(&mut self, flags: &[&str]) -> Plan {
        let state = self.folder.path().join("state.json").display().to_string();
        let plan = Plan(self.json(&[&["plan", "--state", &state], flags].concat()));
        let rows = plan.rows().iter().map(|row| json!({"from": row["from"], "to": row["to"]}));
        *self.distribute() = rows.collect();
        self.log.clear();
        self.start += SECONDS;
        plan
    }
}

fn object(version: &str, kind: &str, name: &str, spec: Value) -> Value {
    json!({"apiVersion": version, "kind": kind, "metadata": {"name": name, "namespace": "shop"}, "spec": spec})
}

/// What `plan -o json` printed.
#[derive(Debug)]
pub struct Plan(pub Value);

impl Plan {
    pub fn rows(&self) -> &[Value] {
        self.0["weights"].as_array().unwrap()
    }

    /// The weight of a zone, a subzone or a subset in the first row; 0 if it is not listed.
    pub fn weight(&self, key: &str) -> u32 {
        let to = &self.rows()[0]["to"];
        to.get(key).or(to.get(format!("{key}/*"))).and_then(Value::as_u64).unwrap_or(0) as u32
    }

    pub fn zones(&self) -> [u32; 3] {
        ZONES.map(|zone| self.weight(zone))
    }

    /// Asserts the decision and its code, as in `Shift Cheaper`, and words of the reason.
    #[track_caller]
    pub fn assert(&self, decided: &str, says: &str) -> &Self {
        let [decision, code, reason] =
            ["decision", "code", "reason"].map(|key| self.0[key].as_str().unwrap());
        assert!(
            format!("{decision} {code}") == decided && reason.contains(says),
            "{decision} {code}: {reason}"
        );
        self
    }

    pub fn warns(&self, says: &str) -> bool {
        self.0["warnings"].to_string().contains(says)
    }
}
