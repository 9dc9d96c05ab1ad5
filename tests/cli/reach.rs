//! Which calls a target governs, and manifests that must be taken or left as they are.

use std::fs;

use serde_json::{Value, json};

use crate::support;
use crate::webshop::{Address, CART, Call, Plan, Shop, ZONES};

const EVEN: [u32; 3] = [34, 33, 33];

fn even() -> Shop {
    let (mut shop, pods) = Shop::weighted(EVEN);
    shop.split(400, &pods, &EVEN, |call| call);
    shop
}

#[track_caller]
fn assert_steered(plan: &Plan) {
    assert!((42..=45).contains(&plan.assert("Shift Cheaper", "").weight("eu/c")), "{plan:?}");
}

fn by_subset(pods: [Address; 2]) -> impl Fn(Call) -> Call + Copy {
    move |call| Call { subset: if call.to == Some(pods[0]) { "v1" } else { "v2" }, ..call }
}

#[test]
fn a_route_of_a_gateway_steers_that_gateways_calls_and_no_sidecars() {
    let (mut shop, pods) = Shop::routed([90, 10]);
    shop.spec("VirtualService")["gateways"] = json!(["public"]);
    shop.split(300, &pods, &[50, 50], |call| call);
    shop.plan().assert("Hold TargetNotSeen", "bound only to gateways");

    let from = Some(shop.pod("edge", "eu/a", json!({})));
    shop.split(300, &pods, &[90, 10], |call| Call {
        from,
        is_forwarded: true,
        ..by_subset(pods)(call)
    });
    let plan = shop.plan();
    assert_eq!(plan.assert("Shift Cheaper", "").weight("v2"), 20);
    assert!(plan.warns("calls from web in eu/a do not follow VirtualService cart"), "{plan:?}");
}

#[test]
fn a_rule_that_istio_does_not_give_the_caller_is_not_steered() {
    let headless = |shop: &mut Shop| {
        shop.add(
            "v1",
            "Service",
            "cart",
            json!({"clusterIP": "None", "selector": {"app": "cart"}}),
        );
    };
    let hidden = |shop: &mut Shop| shop.spec("DestinationRule")["exportTo"] = json!(["billing"]);
    let selective = |shop: &mut Shop| {
        let spec = json!({"host": "cart", "workloadSelector": {"matchLabels": {"app": "web"}}});
        shop.add("networking.istio.io/v1", "DestinationRule", "for-web", spec);
    };
    let causes: [(fn(&mut Shop), _); 3] =
        [(headless, "headless"), (hidden, "exportTo"), (selective, "shop/for-web")];
    for (cause, says) in causes {
        let mut shop = even();
        cause(&mut shop);
        assert_eq!(shop.plan().assert("Hold TargetNotSeen", says).zones(), EVEN);
    }
}

#[test]
fn calls_that_a_header_sends_elsewhere_are_no_part_of_a_routes_split() {
    let (mut shop, pods) = Shop::routed([80, 20]);
    let beta = json!({"match": [{"headers": {"x-beta": {"exact": "1"}}}], "route": [{"destination": {"host": "cart", "subset": "v2"}}]});
    shop.spec("VirtualService")["http"].as_array_mut().unwrap().insert(0, beta);
    shop.split(800, &pods, &[80, 20], by_subset(pods));
    shop.split(800, &pods, &[0, 100], by_subset(pods));
    let plan = shop.plan();
    assert_eq!(plan.assert("Shift Cheaper", "").weight("v2"), 30);
    // Ten points of half the calls go from 0.09 to 0.02, where the mean is 0.048; web's cost stays.
    let saving = 1.0
        - plan.0["predictedCostPerHour"].as_f64().unwrap()
            / plan.0["costPerHour"].as_f64().unwrap();
    assert!((0.04..0.073).contains(&saving), "{saving}");
}

#[test]
fn port_settings_hide_the_weights_only_from_calls_to_that_port() {
    let with_settings = |port: u16| {
        let mut shop = even();
        shop.spec("DestinationRule")["trafficPolicy"]["portLevelSettings"] =
            json!([{"port": {"number": port}}]);
        shop.plan()
    };
    assert_steered(&with_settings(9102));
    assert_eq!(with_settings(8080).0["refused"][0]["reason"], "HiddenByPortPolicy");
}

#[test]
fn a_canarys_route_and_a_sticky_one_show_as_refused_in_every_output() {
    let rollout = |shop: &mut Shop| {
        let istio = json!({"istio": {"virtualService": {"name": "cart.shop"}}});
        let spec = json!({"strategy": {"canary": {"trafficRouting": istio}}});
        shop.add("argoproj.io/v1alpha1", "Rollout", "cart", spec)["metadata"]["namespace"] =
            "ci".into();
    };
    let sticky = |shop: &mut Shop| {
        shop.spec("DestinationRule")["trafficPolicy"] =
            json!({"loadBalancer": {"consistentHash": {"useSourceIp": true}}});
    };
    let causes: [(fn(&mut Shop), _, _); 2] = [
        (rollout, "ManagedByRollouts", "Argo Rollouts"),
        (sticky, "ConsistentHashing", "consistentHash"),
    ];
    for (cause, reason, says) in causes {
        let (mut shop, pods) = Shop::routed([100, 0]);
        shop.split(200, &pods, &[100, 0], by_subset(pods));
        cause(&mut shop);
        let plan = shop.plan();
        assert_eq!(plan.assert("Hold TargetRefused", says).weight("v2"), 0);
        for command in [&["plan"][..], &["predict"], &["advise", "replicas"]] {
            assert_eq!(shop.json(command)["refused"][0]["reason"], reason, "{command:?}");
        }
        assert!(
            shop.text(&["plan"]).contains(says)
                && shop.text(&["plan", "-o", "yaml"]).contains(says)
        );
    }
}

#[test]
fn a_label_given_twice_is_an_error_only_in_a_policy() {
    let shop = even();
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("chart.yaml").display().to_string();
    let twice = "metadata:\n  name: cart\n  labels:\n    app: cart\n    app: cart\n";
    fs::write(&path, format!("apiVersion: apps/v1\nkind: Deployment\n{twice}")).unwrap();
    assert_steered(&Plan(shop.json(&["plan", "-f", &path])));
    fs::write(&path, format!("apiVersion: fluidlb.dev/v1alpha1\nkind: CostModel\n{twice}"))
        .unwrap();
    let arguments = shop.arguments(&["plan", "-f", &path]);
    assert!(
        support::failure(&Vec::from_iter(arguments.iter().map(String::as_str)), 1)
            .contains("duplicate")
    );
}

#[test]
fn a_pod_is_found_by_its_second_address() {
    let mut shop = even();
    for (position, pod) in shop.objects.iter_mut().enumerate().filter(|(_, it)| it["kind"] == "Pod")
    {
        let (first, second) = (format!("fd00::{position}"), pod["status"]["podIP"].take());
        pod["status"]["podIPs"] = json!([{"ip": first}, {"ip": second}]);
        pod["status"]["podIP"] = first.into();
    }
    assert_steered(&shop.plan());
}

#[test]
fn subzones_get_keys_where_prices_tell_them_apart() {
    let (mut shop, racks) = (Shop::new(), ["eu/a/r1", "eu/a/r2", "eu/a/r3"]);
    racks.iter().for_each(|rack| shop.node(rack));
    let pods = racks.map(|rack| shop.pod("cart", rack, json!({})));
    shop.split(400, &pods, &EVEN, |call| call);
    shop.plan().assert("Hold Settled", "subzones");
    let prices = racks
        .into_iter()
        .zip([3, 2, 1])
        .map(|(rack, price)| json!({"locality": rack, "perCoreHour": price}));
    shop.spec("CostModel")["compute"] = prices.collect();
    let plan = shop.plan();
    assert!(plan.weight("eu/a/r3") >= 40 && plan.weight("eu/b") == 1, "{plan:?}");
}

#[test]
fn istiods_rounding_over_a_zones_subzones_is_allowed_for() {
    let mut shop = Shop::new();
    let mut pods = vec![shop.pod("cart", "eu/a", json!({}))];
    for node in (0..12).map(|number| format!("eu/c/n{number}")) {
        shop.node(&node);
        pods.push(shop.pod("cart", &node, json!({})));
    }
    shop.row("eu/a", &[("eu/a", 86), ("eu/b", 1), ("eu/c", 13)]);
    // Each of the twelve gets 13/12 rounded up, so they have 24 of 110.
    let mut turns = (0..110usize).cycle().map(|turn| if turn < 24 { 1 + turn / 2 } else { 0 });
    shop.calls(1_100, |_| Call::to(pods[turns.next().unwrap()]));
    assert!(shop.plan().assert("Shift Cheaper", "").weight("eu/c") >= 18);
}

#[test]
fn a_pod_on_a_node_without_a_zone_gets_no_key_that_would_overlap() {
    let mut shop = even();
    shop.node("eu");
    shop.pod("cart", "eu", json!({}));
    let plan = shop.plan();
    assert_steered(&plan);
    assert_eq!(plan.rows()[0]["to"].as_object().unwrap().len(), 3);
}

/// A line of the waypoint in the cheapest zone, for a request from `peer` to `pod`.
fn waypoint_line(
    number: u32,
    (pod, host): (Address, &str),
    peer: &str,
    [start, duration]: [u32; 2],
) -> String {
    let time =
        jiff::Timestamp::from_millisecond(1_800_000_000_000 + i64::from(number * 70 + start))
            .unwrap();
    format!(
        "[pod/waypoint-0/istio-proxy] [{time:.3}] \"GET /x HTTP/1.1\" 200 - via_upstream - \"-\" 0 9 {duration} {duration} \
         \"-\" \"curl\" \"id-{number}\" \"{host}\" \"envoy://connect_originate/{pod}:8080\" inbound-vip|8080|http|{host} \
         envoy://internal_client_address/ 10.96.0.1:8080 {peer}:4000 - default\n"
    )
}

#[test]
fn behind_a_waypoint_the_row_in_force_is_the_waypoints() {
    let (mut shop, pods) = Shop::weighted(EVEN);
    shop.row("eu/c", &Vec::from_iter(ZONES.into_iter().zip(EVEN)));
    shop.policy(json!({"localities": [{"name": "eu/c", "pods": ["waypoint-*"]}]}));
    let lines = (0..420).flat_map(|number| {
        let (web, work) = ((shop.web, "web.shop.svc.cluster.local"), 10 + number % 20);
        let cart = (pods[number as usize % 3], CART);
        [
            waypoint_line(number, web, "192.0.2.1", [0, work + 6]),
            waypoint_line(number, cart, &shop.web.to_string(), [3, work]),
        ]
    });
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("waypoint.log").display().to_string();
    fs::write(&path, lines.collect::<String>()).unwrap();
    let plan = Plan(shop.json(&["plan", &path]));
    let cheapest = |row: &Value| row["to"]["eu/c/*"].as_u64().unwrap();
    assert!(cheapest(&plan.rows()[0]) == 33 && cheapest(&plan.rows()[1]) > 40, "{plan:?}");
}

#[test]
fn pods_that_only_share_the_services_name_are_no_part_of_its_pool() {
    let case = "tests/cli/data/one-name";
    let plan =
        Plan(support::json(&["plan", "-f", &format!("{case}.yaml"), &format!("{case}.jsonl.gz")]));
    // With web's pod counted, the cheap zone seems half idle and gets 79. Past 74 it misses the limit.
    assert!(plan.rows().len() == 1 && plan.weight("eu/eu-c") <= 74, "{plan:?}");
}
