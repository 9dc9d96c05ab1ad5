//! Meshes whose lines do not say plainly who is who, or what caused what.

use itertools::Itertools;
use serde_json::{Value, json};

use crate::telemetry::fixtures::{
    self, BANK, CART, Hop, NOON, OTHER_CART, Pod, WEB, checkout, outline,
};
use crate::telemetry::{Mark, Window, decode};

fn assembled(text: &str) -> Window {
    let mut window = Window::default();
    decode::lines(text, &mut window);
    window.assemble();
    window
}

fn logged(hops: &[Hop]) -> Window {
    assembled(&fixtures::text_log(hops))
}

fn traced(hops: &[Hop]) -> Window {
    assembled(&fixtures::zipkin(hops).to_string())
}

/// The JSON line of `hop`, with some fields changed.
fn line(hop: &Hop, changes: Value) -> String {
    let mut fields = hop.log_fields();
    fields.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    format!("{fields}\n")
}

/// The addresses of the pods that reported the records with this mark.
fn marked(window: &Window, mark: Mark) -> Vec<&str> {
    let records = window.records.iter().filter(|record| record.is(mark));
    records.map(|record| &window.names[window.reporter(record.reporter).address]).sorted().collect()
}

#[test]
fn call_backs_and_self_calls_are_linked_as_their_spans_are() {
    for route in [[CART, WEB], [CART, CART], [WEB, CART], [CART, OTHER_CART]] {
        // Every line begins in one millisecond, and all are within two of one another in length.
        let mut hops = vec![Hop::entry(1, WEB, NOON, 40_900)];
        for to in route {
            let above = hops.last().unwrap().clone();
            let [sent, received] = above.call(to, 100, above.duration - 300);
            let received =
                Hop { start: sent.start + 50, duration: sent.duration - 100, ..received };
            hops.extend([sent, received]);
        }
        let tree = |window: &Window| {
            let root = window.records.iter().find(|record| record.parent == 0).unwrap();
            (outline(window), window.names[root.peer].to_owned())
        };
        assert_eq!(tree(&logged(&hops)), tree(&traced(&hops)), "{route:?}");
    }
}

#[test]
fn requests_that_share_an_id_become_traces_of_their_own() {
    for (apart, overlapping) in [(100_000, 0), (10_000, 19)] {
        let request = |at: u64| {
            let entry =
                Hop { id: 1 + at * 100_000, ..Hop::entry(1, WEB, NOON + at * apart, 30_000) };
            entry.call(CART, 5_000, 20_000).into_iter().chain([entry])
        };
        let hops = (0..20).flat_map(request).collect_vec();
        for window in [logged(&hops), traced(&hops)] {
            assert_eq!(outline(&window), ["web.shop(->(cart.shop))"; 20].join("; "));
            assert!(window.records.is_sorted_by_key(|record| record.trace));
        }
        assert_eq!(marked(&logged(&hops), Mark::SharedId).len(), overlapping);
        assert_eq!(marked(&traced(&hops), Mark::SharedId).len(), 0);
    }
}

#[test]
fn a_copy_is_told_from_the_answer_and_from_a_retry() {
    let hops = checkout(1, NOON);
    let other = Hop { pod: OTHER_CART, id: 99, duration: 9_000, ..hops[1].clone() };
    let brief = Hop { duration: 500, status: 503, ..other.clone() };
    let elsewhere = Hop { pod: Pod { address: OTHER_CART.address, ..BANK }, ..other.clone() };
    for (extra, changes, is_copy) in [
        (&other, json!({}), true),
        (&other, json!({"response_code": 500}), true),
        (&elsewhere, json!({}), true),
        (&brief, json!({}), false),
        (&brief, json!({"authority": "cart-shadow:80"}), true),
        (&brief, json!({"downstream_remote_address": "10.0.0.1:0"}), true),
        (&brief, json!({"requested_server_name": "outbound_.80_.next_.cart.shop.svc"}), true),
    ] {
        let window = assembled(&(fixtures::json_log(&hops) + &line(extra, changes.clone())));
        let expected = if is_copy { vec![OTHER_CART.address] } else { vec![] };
        assert_eq!(marked(&window, Mark::Mirror), expected, "{extra:?} {changes}");
    }
    let onward = other.call(BANK, 1_000, 5_000);
    for read in [logged, traced] {
        let window = read(&[&hops[..], std::slice::from_ref(&other), &onward].concat());
        assert_eq!(marked(&window, Mark::Mirror), ["10.0.0.3", "10.0.0.3", "10.0.1.1"]);
    }
}

#[test]
fn what_a_probe_calls_is_a_probe_and_what_a_user_calls_is_not() {
    let mut hops = checkout(1, NOON);
    hops[2].agent = "kube-probe/1.31";
    assert_eq!(marked(&logged(&hops), Mark::Probe).len(), 3);
    let mut hops = checkout(1, NOON);
    hops[..2].iter_mut().for_each(|hop| hop.path = "/health".into());
    assert_eq!(marked(&logged(&hops), Mark::Probe).len(), 0);
}

#[test]
fn a_probes_path_that_gets_a_flood_is_traffic() {
    for (apart, probes) in [(1_000_000, 100), (10_000, 0)] {
        let hop =
            |at| Hop { path: "/metrics".into(), ..Hop::entry(at, WEB, NOON + at * apart, 900) };
        assert_eq!(marked(&logged(&(1..=100).map(hop).collect_vec()), Mark::Probe).len(), probes);
    }
}

#[test]
fn an_end_user_in_a_forwarded_address_is_no_pod() {
    let hops = checkout(1, NOON);
    let user = || json!({"downstream_remote_address": "203.0.113.9:0"});
    let log: String = hops.iter().map(|hop| line(hop, user())).collect();
    assert_eq!(outline(&assembled(&log)), "web.shop(->(cart.shop))");
    let mut unsent = user();
    unsent["upstream_local_address"] = Value::Null;
    assert_eq!(
        outline(&assembled(&(line(&hops[0], unsent) + &line(&hops[2], user())))),
        "web.shop(->)"
    );
}

#[test]
fn an_ambient_gateway_is_the_entry_and_a_waypoint_names_itself() {
    let hops = checkout(1, NOON);
    for (from, header) in [("203.0.113.9:5", "-"), ("10.9.9.9:5", "10.9.9.9"), ("10.9.9.9:0", "-")]
    {
        let gateway = json!({
            "pod": "edge-0", "authority": "www.example.com", "x_forwarded_for": header,
            "upstream_cluster": "outbound|80||web.shop.svc.cluster.local",
            "upstream_host": "envoy://connect_originate/10.0.0.1:80",
            "upstream_local_address": "envoy://internal_client_address/",
            "downstream_local_address": "10.0.0.9:80", "downstream_remote_address": from,
        });
        let waypoint = json!({
            "pod": "waypoint-0", "upstream_cluster": "inbound-vip|8080|http|cart.shop.svc.cluster.local",
        });
        let window = assembled(&(line(&hops[2], gateway) + &line(&hops[1], waypoint)));
        assert_eq!(outline(&window), "edge(cart.shop)", "{from}");
        let served = window.records[1];
        assert!(served.is(Mark::Waypoint) && &window.names[served.subset] == "waypoint-0");
        assert_eq!([window.records[0].port(), served.port()], [Some(80), Some(8080)]);
    }
}

#[test]
fn the_routes_of_one_public_name_are_services_unless_they_share_pods() {
    let through = |routes: &[(Pod, &str)]| {
        let request = |(&(pod, route), trace): (&(Pod, &str), u64)| {
            let changes = json!({"authority": "www.example.com", "upstream_cluster": route});
            line(&Hop::entry(trace, pod, NOON, 900), changes)
        };
        outline(&assembled(&routes.iter().zip(1..).map(request).collect::<String>()))
    };
    let [cart, second, pay] =
        ["httproute/shop/cart/rule/0", "httproute/shop/cart/rule/1", "grpcroute/bank/pay/rule/0"];
    assert_eq!(through(&[(CART, cart), (OTHER_CART, cart)]), "www.example.com; www.example.com");
    assert_eq!(through(&[(CART, cart), (WEB, second)]), "cart-1.shop; cart.shop");
    assert_eq!(
        through(&[(CART, cart), (CART, second), (OTHER_CART, second), (BANK, pay)]),
        "cart.shop; cart.shop; cart.shop; pay.bank"
    );
}

#[test]
fn two_pods_with_one_address_keep_their_own_services() {
    let (web, cart) = (
        Pod { name: "web-1", address: "10.0.0.7", ..WEB },
        Pod { address: WEB.address, ..OTHER_CART },
    );
    let west = |trace| {
        let entry = Hop::entry(trace, web, NOON, 30_000);
        entry.call(cart, 5_000, 20_000).into_iter().chain([entry])
    };
    let hops = checkout(1, NOON).into_iter().chain(west(2)).chain(west(3));
    let log: String = hops.map(|hop| line(&hop, json!({"pod": hop.pod.name}))).collect();
    assert_eq!(outline(&assembled(&log)), ["web.shop(->(cart.shop))"; 3].join("; "));
}
