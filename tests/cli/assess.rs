//! `assess`, and `plan` for a whole mesh.

use std::collections::BTreeSet;
use std::fs;

use approx::assert_relative_eq;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::shop::Shop;
use crate::support::{failure, json, number, stdout};

const POLICY: &str = "{apiVersion: fluidlb.dev/v1alpha1, kind: ClusterBalancingPolicy, metadata: {name: mesh}, \
                      spec: {targets: [{kind: Service, selector: {}}]}}";

/// A shop, and the folder that holds its last recording.
struct Recorded {
    shop: Shop,
    folder: TempDir,
    /// The true cost a month.
    cost: f64,
}

impl Recorded {
    fn new(services: usize, requests_per_second: f64, seconds: f64) -> Self {
        let (mut shop, folder) =
            (Shop::new(services, requests_per_second, 1), TempDir::new().unwrap());
        let cost = shop.record(seconds, folder.path());
        Self { shop, folder, cost }
    }

    fn small() -> Self {
        Self::new(6, 20.0, 15.0)
    }

    fn path(&self, name: &str) -> String {
        self.folder.path().join(name).to_string_lossy().into_owned()
    }

    /// The arguments of `command`, with the cluster, the log, and a file that holds `manifests`.
    fn arguments(&self, command: &[&str], manifests: &str) -> Vec<String> {
        fs::write(self.path("own.yaml"), manifests).unwrap();
        let files = [
            "-f".into(),
            self.path("cluster.json"),
            "-f".into(),
            self.path("own.yaml"),
            self.path("mesh.log"),
        ];
        command.iter().map(ToString::to_string).chain(files).collect()
    }

    fn json(&self, command: &[&str], manifests: &str) -> Value {
        json(&self.arguments(command, manifests).iter().map(String::as_str).collect::<Vec<_>>())
    }

    fn text(&self, command: &[&str], manifests: &str) -> String {
        stdout(&self.arguments(command, manifests).iter().map(String::as_str).collect::<Vec<_>>())
    }

    /// Takes one step, puts it in force, and records the next window. Returns the rules.
    fn step(&mut self, manifests: &str, seconds: f64) -> (Value, String) {
        let plan = self.json(&["plan", "--state", &self.path("state.json")], manifests);
        self.shop.steer(&plan["weights"]);
        self.cost = self.shop.record(seconds, self.folder.path());
        let rule = |target: &str| {
            let (namespace, name) = target.split_once('/').unwrap();
            let rows =
                plan["weights"].as_array().unwrap().iter().filter(|row| row["target"] == target);
            let rows: Vec<Value> =
                rows.map(|row| json!({"from": row["from"], "to": row["to"]})).collect();
            rule(
                namespace,
                name,
                json!({"host": name, "trafficPolicy": {"loadBalancer": {"localityLbSetting": {"distribute": rows}}}}),
            )
        };
        let rules = targets(&plan).into_iter().map(rule).collect();
        (plan, rules)
    }
}

fn rule(namespace: &str, name: &str, spec: Value) -> String {
    let metadata = json!({"name": name, "namespace": namespace});
    let rule = json!({"apiVersion": "networking.istio.io/v1", "kind": "DestinationRule", "metadata": metadata, "spec": spec});
    format!("\n---\n{rule}")
}

fn targets(plan: &Value) -> BTreeSet<&str> {
    plan["weights"].as_array().unwrap().iter().map(|row| row["target"].as_str().unwrap()).collect()
}

fn reason<'a>(answer: &'a Value, service: &str) -> &'a str {
    let mut left = answer["leftAlone"].as_array().into_iter().flatten();
    left.find(|left| left["service"] == service).map_or("", |left| left["reason"].as_str().unwrap())
}

fn warnings(answer: &Value) -> String {
    answer["warnings"].to_string()
}

#[test]
fn the_bill_is_the_true_one_and_the_saving_is_what_the_closed_loop_reaches() {
    let mut mesh = Recorded::new(40, 30.0, 30.0);
    let (assessed, policy) = (mesh.json(&["assess"], ""), mesh.text(&["assess", "-o", "yaml"], ""));
    let bill = mesh.cost;
    assert_relative_eq!(number(&assessed, "/perMonth/now"), bill, max_relative = 0.05);
    assert_eq!(assessed["currency"], "USD");
    let savings =
        assessed["services"].as_array().unwrap().iter().map(|it| number(it, "/savingPerMonth"));
    assert!(savings.clone().rev().is_sorted() && savings.len() == 40);
    assert_relative_eq!(
        savings.sum::<f64>(),
        number(&assessed, "/perMonth/saving"),
        max_relative = 1e-6
    );

    let mut rules = String::new();
    for _ in 0..3 {
        let plan;
        (plan, rules) = mesh.step(&format!("{policy}{rules}"), 30.0);
        assert_eq!(targets(&plan).len(), 40, "{}", plan["reason"]);
        println!("{}: {:.0} a month of {bill:.0}", plan["code"], mesh.cost);
    }
    println!("assessed: {}", assessed["perMonth"]);
    assert_relative_eq!(
        number(&assessed, "/perMonth/saving"),
        bill - mesh.cost,
        max_relative = 0.1
    );

    // The saving is still counted from the original split, and even the quietest service is local.
    let plan =
        mesh.json(&["plan", "--state", &mesh.path("state.json")], &format!("{policy}{rules}"));
    assert_relative_eq!(
        number(&plan, "/savings/originalCostPerHour") * 730.0,
        bill,
        max_relative = 0.15
    );
    for row in plan["weights"].as_array().unwrap() {
        assert!(row["to"][row["from"].as_str().unwrap()].as_u64() > Some(90), "{row}");
    }
}

#[test]
fn list_prices_follow_the_cloud_and_with_nothing_to_save_nothing_is_written() {
    let mesh = Recorded::small();
    let now = |cloud: &str| number(&mesh.json(&["assess", "--cloud", cloud], ""), "/perMonth/now");
    assert_relative_eq!(now("gcp") / now("aws"), 0.01 / 1.073_741_824 / 0.02, max_relative = 1e-9);
    assert!(
        mesh.text(&["assess", "--cloud", "azure"], "").starts_with("There is nothing to save.")
    );
    assert_eq!(mesh.text(&["assess", "--cloud", "azure", "-o", "yaml"], ""), "");
    let plan = mesh.json(&["plan"], &POLICY.replace("spec: {", "spec: {cloud: azure, "));
    assert_eq!(
        (&plan["decision"], &plan["code"], &plan["weights"]),
        (&json!("Hold"), &json!("Settled"), &json!([]))
    );
}

#[test]
fn it_says_when_the_telemetry_costs_more_than_is_saved() {
    let mesh = Recorded::small();
    let log = fs::read_to_string(mesh.path("mesh.log")).unwrap();
    let sizes = [180_000, 12_000, 420_000, 60_000, 3_000, 250_000];
    let small =
        sizes.iter().fold(log, |log, size| log.replace(&format!(" 600 {size} "), " 300 300 "));
    fs::write(mesh.path("mesh.log"), small).unwrap();
    assert!(mesh.text(&["assess"], "").contains("does not pay"));
}

#[test]
fn what_it_cannot_improve_is_left_alone_with_the_reason() {
    let mesh = Recorded::small();
    let service = |name: &str, metadata: &str, spec: &str| {
        let namespace = name.split('-').next().unwrap();
        format!(
            "\n---\n{{apiVersion: v1, kind: Service, metadata: {{name: {name}, namespace: {namespace}, {metadata}}}, spec: {{{spec}}}}}"
        )
    };
    let manifests = [
        POLICY.replace("spec: {", "spec: {minSavingPerMonth: 1, "),
        service("web-api", "annotations: {fluidlb.dev/ignore: 'true'}", ""),
        service("catalog-api", "", "clusterIP: None"),
        service("orders-api", "", "ports: [{name: http, port: 80}, {name: tcp-queue, port: 5672}]"),
        service("users-mail", "", "type: ExternalName"),
        service("users-idle", "", ""),
    ];
    let plan = mesh.json(&["plan"], &manifests.concat());
    let expected = [
        ("web/web-api", "OptedOut"),
        ("catalog/catalog-api", "Headless"),
        ("orders/orders-api", "PlainTcp"),
        ("users/users-mail", "ExternalName"),
        ("users/users-idle", "NoCalls"),
        ("search/search-api", "SavesTooLittle"),
        ("istio-system/istio-ingressgateway", "System"),
    ];
    assert_eq!(expected.map(|(service, _)| (service, reason(&plan, service))), expected);
    assert_eq!(targets(&plan), ["media/media-api", "users/users-api"].into());
}

#[test]
fn a_service_that_is_local_already_gets_no_rule() {
    let mut mesh = Recorded::small();
    let local = |zone: &str| json!({"target": "web/web-api", "from": zone, "to": {zone: 100}});
    mesh.shop.steer(
        &["us-east-1/us-east-1a", "us-east-1/us-east-1b", "us-east-1/us-east-1c"].map(local).into(),
    );
    mesh.shop.record(15.0, mesh.folder.path());
    let plan = mesh.json(&["plan"], POLICY);
    assert_eq!((reason(&plan, "web/web-api"), targets(&plan).len()), ("AlreadyLocal", 5));
}

#[test]
fn no_rule_is_made_that_would_hide_another_and_the_merged_one_is_printed() {
    let mesh = Recorded::small();
    let tls = json!({"tls": {"mode": "ISTIO_MUTUAL"}});
    let broad = [
        rule("web", "all", json!({"host": "*.web.svc.cluster.local", "trafficPolicy": tls})),
        rule(
            "istio-system",
            "orders",
            json!({"host": "orders-api.orders.svc.cluster.local", "trafficPolicy": tls}),
        ),
        rule("users", "theirs", json!({"host": "users-api"})),
    ]
    .concat();
    let plan = mesh.json(&["plan"], &format!("{POLICY}{broad}"));
    assert_eq!(
        [reason(&plan, "web/web-api"), reason(&plan, "orders/orders-api")],
        ["WouldHideRule"; 2]
    );
    assert!(targets(&plan).contains("users/theirs") && targets(&plan).len() == 4);

    let resources = mesh.text(&["assess", "-o", "yaml"], &broad);
    let rules = mesh.text(&["plan", "-o", "yaml"], &format!("{resources}{broad}"));
    assert_eq!(
        (rules.matches("distribute").count(), rules.matches("ISTIO_MUTUAL").count()),
        (6, 2)
    );
}

#[test]
fn a_target_that_hides_a_broader_rule_is_warned_of() {
    let mesh = Recorded::small();
    let manifests = [
        namespaced("targets: [{kind: DestinationRule, name: bare}]"),
        rule("orders", "bare", json!({"host": "orders-api"})),
        rule(
            "istio-system",
            "mtls",
            json!({"host": "*.local", "trafficPolicy": {"tls": {"mode": "ISTIO_MUTUAL"}}}),
        ),
    ];
    assert!(
        warnings(&mesh.json(&["plan"], &manifests.concat()))
            .contains("hides the tls of DestinationRule istio-system/mtls")
    );
}

#[test]
fn one_services_guard_does_not_hold_the_others() {
    let mesh = Recorded::small();
    let untrue = ["a", "b", "c"].map(|zone| json!({"from": format!("us-east-1/us-east-1{zone}/*"), "to": {"us-east-1/us-east-1a/*": 90, "us-east-1/us-east-1b/*": 5, "us-east-1/us-east-1c/*": 5}}));
    let spec = json!({"host": "web-api", "trafficPolicy": {"loadBalancer": {"localityLbSetting": {"distribute": untrue}}}});
    let plan = mesh.json(&["plan"], &format!("{POLICY}{}", rule("web", "web-api", spec)));
    assert_eq!(
        (&plan["decision"], reason(&plan, "web/web-api")),
        (&json!("Shift"), "SplitMismatch")
    );
    let rows =
        plan["weights"].as_array().unwrap().iter().filter(|row| row["target"] == "web/web-api");
    assert!(rows.map(|row| &row["to"]).eq(untrue.iter().map(|row| &row["to"])));
    assert_eq!(targets(&plan).len(), 6);
}

fn namespaced(spec: &str) -> String {
    format!(
        "{{apiVersion: fluidlb.dev/v1alpha1, kind: BalancingPolicy, metadata: {{name: own, namespace: orders}}, spec: {{{spec}}}}}"
    )
}

#[test]
fn a_namespaces_policy_places_its_callers_and_counts_only_what_it_can_change() {
    let mesh = Recorded::small();
    let plan = mesh.json(&["plan"], &namespaced("targets: [{kind: Service, name: orders-api}]"));
    assert_eq!(plan["weights"].as_array().unwrap().len(), 3, "{plan}");
    let assessed = mesh.json(&["assess"], "");
    let own = assessed["services"]
        .as_array()
        .unwrap()
        .iter()
        .find(|it| it["name"] == "orders-api")
        .unwrap();
    assert_relative_eq!(
        number(&plan, "/costPerHour") * 730.0,
        number(own, "/costPerMonth"),
        max_relative = 0.01
    );
}

#[test]
fn a_namespace_selector_narrows_the_policy() {
    let selector = "namespaceSelector: {matchExpressions: [{key: kubernetes.io/metadata.name, operator: In, values: [web, users]}]}";
    let plan = Recorded::small()
        .json(&["plan"], &POLICY.replace("spec: {", &format!("spec: {{{selector}, ")));
    assert_eq!(targets(&plan), ["users/users-api", "web/web-api"].into());
}

#[test]
fn likely_slips_are_caught() {
    let mesh = Recorded::small();
    let objective = |fields: &str| {
        let spec = format!(
            "targets: [{{kind: Service, selector: {{}}}}], objectives: [{{name: a, service: web-api, {fields}}}]"
        );
        warnings(&mesh.json(&["plan"], &namespaced(&spec)))
    };
    assert!(objective("percentile: 0.95, latency: 150ms").contains("did you mean 95?"));
    assert!(objective("percentile: 95, latency: 150m").contains("did you mean 150ms?"));
    assert!(!objective("percentile: 95, latency: 150ms").contains("did you mean"));
    let prices = |spec: &str| {
        let model = format!(
            "\n---\n{{apiVersion: fluidlb.dev/v1alpha1, kind: CostModel, metadata: {{name: own, namespace: orders}}, spec: {{{spec}}}}}"
        );
        warnings(&mesh.json(
            &["plan"],
            &(namespaced("costModel: own, targets: [{kind: Service, selector: {}}]") + &model),
        ))
    };
    assert!(
        prices("transfer: [{from: us-east-1a, to: '*', perGB: 1}]")
            .contains("did you mean us-east-1/us-east-1a?")
    );
    assert!(
        prices("compute: [{locality: '*', service: order-api, perCoreHour: 1}]")
            .contains("order-api")
    );
    assert!(!prices("transfer: [{from: us-east-1/*, to: '*', perGB: 1}]").contains("CostModel"));
}

#[test]
fn the_draft_of_inspect_runs_as_it_is_and_covers_every_service() {
    let mesh = Recorded::small();
    let draft = stdout(&["inspect", "--policy", &mesh.path("mesh.log")]);
    assert_eq!(targets(&mesh.json(&["plan"], &draft)).len(), 6, "{draft}");
}

#[test]
fn without_zones_it_says_what_to_give() {
    assert!(
        failure(&["assess", &Recorded::small().path("mesh.log")], 1)
            .contains("kubectl get pods,nodes")
    );
}

/// With `FLUIDLB_RECORD` set to a folder, this also leaves the recording there.
#[test]
fn the_shipped_recording_is_that_of_the_simulated_shop() {
    let mesh = Recorded::new(40, 30.0, 15.0);
    for (folder, name) in std::env::var("FLUIDLB_RECORD")
        .iter()
        .flat_map(|it| [(it, "mesh.log"), (it, "cluster.json")])
    {
        fs::copy(mesh.path(name), format!("{folder}/{name}")).unwrap();
    }
    let shipped =
        json(&["assess", "-f", "examples/mesh/cluster.json", "examples/mesh/mesh.log.gz"]);
    assert_eq!(shipped["services"].as_array().unwrap().len(), 40);
    assert_relative_eq!(number(&shipped, "/perMonth/now"), mesh.cost, max_relative = 0.05);
}
