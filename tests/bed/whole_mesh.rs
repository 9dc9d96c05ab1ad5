//! One policy for a whole mesh, from `helm install` to `helm uninstall`. The traffic is synthetic:
//! a gateway in one namespace calls `web` in a second, which calls `cart` in a third.

use std::cell::RefCell;
use std::time::{Duration, SystemTime};

use rand::distr::weighted::WeightedIndex;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use serde_json::{Value, json};

use crate::rig::bed::mesh_cluster;
use crate::rig::cluster::{Cluster, SYSTEM, documents, items, text};
use crate::rig::host::{Host, expect};
use crate::rig::operator::Replica;
use crate::rig::process::{Run, checkout};

const POLICY: &str = "/apis/fluidlb.dev/v1alpha1/clusterbalancingpolicies/mesh";
const ZONES: [&str; 3] = ["us-east-1a", "us-east-1b", "us-east-1c"];
/// Each service of the chain, and its namespace.
const CHAIN: [(&str, &str); 3] = [("gateway", "ingress"), ("web", "shop"), ("cart", "orders")];
const MILLISECOND: u64 = 1_000_000;
/// The time between two requests.
const PACE: u64 = 20 * MILLISECOND;

fn rules(namespace: &str) -> String {
    format!("/apis/networking.istio.io/v1/namespaces/{namespace}/destinationrules")
}

fn rule(name: &str, spec: Value) -> Value {
    json!({"apiVersion": "networking.istio.io/v1", "kind": "DestinationRule", "metadata": {"name": name}, "spec": spec})
}

fn rows(rule: &Value) -> &[Value] {
    items(&rule["spec"]["trafficPolicy"]["loadBalancer"]["localityLbSetting"]["distribute"])
}

/// The weights that `rule` gives callers in a zone, or Istio's default.
fn weights(rule: &Value, from: usize) -> [u64; 3] {
    let key = |zone: &str| format!("us-east-1/{zone}/*");
    let row = rows(rule).iter().find(|row| row["from"] == key(ZONES[from]));
    ZONES.map(|zone| row.map_or(1, |row| row["to"][key(zone)].as_u64().unwrap_or(0)))
}

fn is_local(rule: &Value) -> bool {
    (0..3).all(|zone| weights(rule, zone)[zone] > 85)
}

struct Shop {
    replica: Replica,
    cluster: Cluster,
    /// The random numbers, and when the next request comes in.
    traffic: RefCell<(Pcg64, u64)>,
}

impl Shop {
    fn install(values: &Value) -> Self {
        let cluster = mesh_cluster(&Host::new());
        for zone in ZONES {
            let labels = json!({"topology.kubernetes.io/region": "us-east-1", "topology.kubernetes.io/zone": zone});
            let node = json!({"metadata": {"name": zone, "labels": labels}, "spec": {"providerID": format!("aws:///{zone}/i-0")}});
            cluster.create("/api/v1/nodes", &node);
        }
        for (name, namespace) in CHAIN {
            cluster.populate(namespace, []);
            let service = json!({"metadata": {"name": name}, "spec": {"selector": {"app": name}, "ports": [{"name": "http", "port": 8080}]}});
            cluster.create(&format!("/api/v1/namespaces/{namespace}/services"), &service);
            for zone in ZONES {
                let container =
                    json!({"name": "app", "image": "app", "resources": {"limits": {"cpu": "4"}}});
                let metadata = json!({"name": format!("{name}-{zone}"), "labels": {"app": name}});
                let pod = json!({"metadata": metadata, "spec": {"nodeName": zone, "containers": [container]}});
                cluster.run_pod(namespace, &pod, cluster.host.address());
                cluster.set_pod_ready(namespace, &format!("{name}-{zone}"), true);
            }
        }
        cluster.release("install", values);
        let traffic = RefCell::new((Pcg64::seed_from_u64(1), now()));
        Self { replica: Replica::start(&cluster), cluster, traffic }
    }

    /// The rules of a namespace.
    fn rules(&self, namespace: &str) -> Vec<Value> {
        items(&self.cluster.get(&rules(namespace)).unwrap()["items"]).to_vec()
    }

    /// Keeps the traffic flowing until `seen` gives something that `holds`.
    #[track_caller]
    fn until<T: std::fmt::Debug>(
        &self,
        what: &str,
        seen: impl Fn() -> T,
        holds: impl Fn(&T) -> bool,
    ) -> T {
        self.cluster.host.wait_for(what, || {
            self.send_spans();
            self.cluster.host.pause(Duration::from_millis(200));
            expect(seen(), &holds)
        })
    }

    /// The spans of the requests since the last call, split as the rules say now.
    fn send_spans(&self) {
        let in_force = CHAIN.map(|(_, namespace)| {
            self.rules(namespace).into_iter().max_by_key(|it| rows(it).len()).unwrap_or_default()
        });
        let (rng, next) = &mut *self.traffic.borrow_mut();
        let mut spans = Vec::new();
        while *next < now() {
            let (trace, mut zone) = (rng.random::<u128>(), rng.random_range(0..3));
            let mut period = *next..*next + rng.random_range(20 * MILLISECOND..40 * MILLISECOND);
            // A client's span and a server's, for each of the two calls.
            for (id, (at, is_client)) in (1..).zip([(0, true), (1, false), (1, true), (2, false)]) {
                if !is_client {
                    zone = rng.sample(WeightedIndex::new(weights(&in_force[at], zone)).unwrap());
                }
                spans.push(span((trace, id), (at, zone), is_client, &period));
                let outside = if is_client { MILLISECOND / 2 } else { 3 * MILLISECOND };
                period = period.start + outside..period.end - outside;
            }
            *next += rng.random_range(1..2 * PACE);
        }
        let host = &self.cluster.host;
        let request = host.http.post(format!("http://{}:4318/v1/traces", self.replica.address));
        host.send(request.json(&json!({"resourceSpans": spans}))).unwrap();
    }

    fn status(&self) -> Value {
        let mut status = self.cluster.status(POLICY);
        status.as_object_mut().map(|fields| fields.remove("memory"));
        status
    }
}

fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_nanos() as u64 - 100 * MILLISECOND
}

fn span(
    (trace, id): (u128, u64),
    (at, zone): (usize, usize),
    is_client: bool,
    period: &std::ops::Range<u64>,
) -> Value {
    let ((name, namespace), (callee, theirs)) = (CHAIN[at], CHAIN[at + usize::from(is_client)]);
    let host = format!("{callee}.{theirs}.svc.cluster.local");
    let cluster =
        if is_client { format!("outbound|8080||{host}") } else { "inbound|8080||".into() };
    let attributes = |pairs: &[(&str, &str)]| -> Value {
        pairs
            .iter()
            .map(|(key, value)| json!({"key": key, "value": {"stringValue": value}}))
            .collect()
    };
    let (service, pod) = (format!("{name}.{namespace}"), format!("{name}-{}", ZONES[zone]));
    let resource = attributes(&[
        ("service.name", &service),
        ("k8s.pod.name", &pod),
        ("k8s.namespace.name", namespace),
    ]);
    let url = format!("http://{host}:8080/");
    json!({"resource": {"attributes": resource}, "scopeSpans": [{"spans": [{
        "traceId": format!("{trace:032x}"),
        "spanId": format!("{id:016x}"),
        "parentSpanId": if id > 1 { format!("{:016x}", id - 1) } else { String::new() },
        "name": format!("{host}:8080/*"),
        "kind": if is_client { 3 } else { 2 },
        "startTimeUnixNano": period.start.to_string(),
        "endTimeUnixNano": period.end.to_string(),
        "attributes": attributes(&[
            ("upstream_cluster", &cluster), ("http.url", &url), ("http.status_code", "200"),
            ("component", "proxy"), ("request_size", "0"), ("response_size", "100000"),
        ]),
    }]}]})
}

fn left_alone<'a>(status: &'a Value, service: &str) -> &'a str {
    let mut reasons = items(&status["leftAlone"]).iter();
    reasons
        .find(|it| items(&it["services"]).contains(&json!(service)))
        .map_or("", |it| text(&it["reason"]))
}

#[test]
#[ignore = "needs the test bed"]
fn one_install_and_one_switch_steer_a_mesh_and_uninstalling_leaves_it_as_it_was() {
    let values = json!({"clusterPolicy": {"create": true, "spec": {"window": "4s"}}});
    let shop = Shop::install(&values);
    let cluster = &shop.cluster;
    let theirs = json!({"host": "cart", "trafficPolicy": {"connectionPool": {"tcp": {"maxConnections": 7}}}});
    cluster.create(&rules("orders"), &rule("cart", theirs.clone()));

    // Two calls of 100 kB, 50 times a second, of which two in three cross a zone at 0.02 a GB.
    let bill = 2.0 * 1e-4 * 50.0 * 3_600.0 * 730.0 * 0.02 * 2.0 / 3.0;
    let possible = |status: &Value| status["savings"]["predictedPerMonth"].as_f64().unwrap_or(0.0);
    let status = shop.until("a recommendation", || shop.status(), |status| possible(status) > 0.0);
    assert!((0.6 * bill..1.3 * bill).contains(&possible(&status)), "{status}");
    assert!(cluster.kubectl(&["get", "clusterbalancingpolicies"]).contains("USD possible"));
    assert_eq!(
        [left_alone(&status, "ingress/gateway"), left_alone(&status, "fluidlb-system/fluidlb")],
        ["NoCalls", "System"]
    );
    assert!(shop.rules("shop").is_empty() && shop.rules("orders")[0]["spec"] == theirs);

    cluster.patch(POLICY, &json!({"spec": {"mode": "Apply"}}));
    let both = || [shop.rules("shop"), shop.rules("orders")].concat();
    let steered =
        shop.until("local weights", both, |rules| rules.len() == 2 && rules.iter().all(is_local));
    assert!(steered[0]["spec"]["trafficPolicy"]["outlierDetection"].is_object());
    shop.until(
        "a saving",
        || shop.status(),
        |status| {
            status["savings"]["perMonth"].as_f64() > Some(0.6 * bill)
                && status["savings"]["total"].as_f64() > Some(0.0)
        },
    );
    assert!(shop.replica.metric(cluster, "fluidlb_saved") > 0.0);
    cluster.release("upgrade", &values);
    assert_eq!(cluster.get(POLICY).unwrap()["spec"]["mode"], "Apply");

    // The rule that was made would hide someone's new one, so it goes, and comes back after that.
    cluster.create(&rules("shop"), &rule("all", json!({"host": "*.shop.svc.cluster.local", "trafficPolicy": {"tls": {"mode": "ISTIO_MUTUAL"}}})));
    shop.until("only their rule", || shop.rules("shop"), |rules| rules.len() == 1);
    shop.until(
        "the reason",
        || shop.status(),
        |status| left_alone(status, "shop/web") == "WouldHideRule",
    );
    cluster.delete(&format!("{}/all", rules("shop")));

    // A namespace's own policy takes its target over, and deleting it brings the original back.
    let own = "/apis/fluidlb.dev/v1alpha1/namespaces/orders/balancingpolicies";
    let spec = json!({"mode": "Apply", "window": "4s", "step": {"limitPer": "Row"}, "targets": [{"kind": "Service", "name": "cart"}]});
    cluster.create(own, &json!({"apiVersion": "fluidlb.dev/v1alpha1", "kind": "BalancingPolicy", "metadata": {"name": "own"}, "spec": spec}));
    let own = format!("{own}/own");
    let held = shop.until(
        "the handover",
        || cluster.status(&own),
        |it| it["targets"][0]["written"].is_string(),
    );
    assert!(text(&held["targets"][0]["original"]).contains(r#""rows":null"#), "{held}");
    assert_eq!(left_alone(&shop.status(), "orders/cart"), "OwnPolicy");
    cluster.delete(&own);
    shop.until(
        "both targets back",
        || shop.status(),
        |status| {
            items(&status["targets"]).iter().filter(|it| it["written"].is_string()).count() == 2
        },
    );

    cluster.delete(POLICY);
    cluster.wait_until_gone(POLICY);
    assert!(shop.rules("shop").is_empty() && shop.rules("orders")[0]["spec"] == theirs);
    cluster.audited_steps();

    // An upgrade makes the policy again. With no kubelet, the test runs the Job of `helm uninstall`.
    cluster.release("upgrade", &values);
    cluster.patch(POLICY, &json!({"spec": {"mode": "Apply"}}));
    shop.until("local weights again", both, |rules| rules.len() == 2 && rules.iter().all(is_local));
    let hooks = documents(&cluster.helm(&["get", "hooks", "fluidlb"]));
    let job = hooks
        .iter()
        .find(|hook| hook["metadata"]["annotations"]["helm.sh/hook"] == "pre-delete")
        .unwrap();
    let pod = &job["spec"]["template"]["spec"];
    let token = format!(
        "/api/v1/namespaces/{SYSTEM}/serviceaccounts/{}/token",
        text(&pod["serviceAccountName"])
    );
    let token = cluster.create(&token, &json!({"spec": {}}))["status"]["token"].take();
    for _ in 0..2 {
        let mut restore = cluster.host.command(env!("CARGO_BIN_EXE_fluidlb"));
        restore.env("KUBECONFIG", cluster.write_kubeconfig("job", text(&token)));
        restore.args(items(&pod["containers"][0]["args"]).iter().map(text)).succeed();
    }
    cluster.wait_until_gone(POLICY);
    assert!(shop.rules("shop").is_empty() && shop.rules("orders")[0]["spec"] == theirs);
}

#[test]
#[ignore = "needs the test bed"]
fn no_rule_is_made_where_the_root_namespace_cannot_be_read() {
    let values = json!({"watchNamespaces": ["shop"], "makeRules": true});
    let shop = Shop::install(&values);
    let spec = json!({"mode": "Apply", "targets": [{"kind": "Service", "selector": {}}]});
    let own = "/apis/fluidlb.dev/v1alpha1/namespaces/shop/balancingpolicies";
    shop.cluster.create(own, &json!({"apiVersion": "fluidlb.dev/v1alpha1", "kind": "BalancingPolicy", "metadata": {"name": "own"}, "spec": spec}));
    let ready = shop.cluster.wait_for_reason(&format!("{own}/own"), "Ready", "NothingToSteer");
    assert!(text(&ready["message"]).contains("root namespace istio-system"), "{ready}");

    // Narrowed to namespaces, the operator's only right over the cluster is still to read Nodes.
    let chart = checkout("charts/fluidlb").display().to_string();
    let rendered = documents(&shop.cluster.helm(&[
        "template",
        "fluidlb",
        &chart,
        "--set",
        "watchNamespaces={shop},makeRules=true",
    ]));
    let bound = rendered
        .iter()
        .filter(|it| it["kind"] == "ClusterRoleBinding")
        .map(|it| text(&it["roleRef"]["name"]));
    assert_eq!(bound.collect::<Vec<_>>(), ["fluidlb-nodes"]);
}
