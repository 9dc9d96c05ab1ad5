mod meshes;

use std::collections::BTreeSet;

use prost::Message;

use crate::telemetry::fixtures::{
    self, CART, Hop, NOON, OTHER_CART, WEB, checkout, checkouts, outline,
};
use crate::telemetry::{Kind, Signal, Skip, Window, decode};

const CHECKOUT: &str = "web.shop(->(cart.shop))";

fn read(texts: &[String]) -> Window {
    let mut window = Window::default();
    texts.iter().for_each(|text| decode::lines(text, &mut window));
    window
}

fn assembled(texts: &[String]) -> Window {
    let mut window = read(texts);
    window.assemble();
    window
}

fn spans(hops: &[Hop]) -> String {
    fixtures::zipkin(hops).to_string()
}

fn logs(hops: &[Hop]) -> String {
    fixtures::text_log(hops)
}

#[test]
fn a_shared_id_is_split_and_the_server_half_keeps_the_children() {
    let entry = Hop::entry(1, WEB, NOON, 50_000);
    let [sent, received] = entry.call(CART, 1_000, 40_000);
    let received = Hop { id: sent.id, parent: sent.parent, ..received };
    let onward = received.call(OTHER_CART, 2_000, 10_000);
    let window = assembled(&[spans(&[entry, received, sent]), spans(&onward)]);
    assert_eq!(outline(&window), "web.shop(->(cart.shop(->(cart.shop))))");
}

#[test]
fn an_id_repeated_by_accident_keeps_both_spans() {
    let window = assembled(&[spans(&[0, 9_000].map(|at| Hop::entry(1, WEB, NOON + at, 5_000)))]);
    assert_eq!(window.records.iter().map(|record| record.id).collect::<BTreeSet<_>>().len(), 2);
}

#[test]
fn repeated_and_reordered_records_count_once() {
    let hops = checkouts(20, NOON);
    let reversed: Vec<_> = hops.iter().rev().cloned().collect();
    for write in [spans, logs] {
        let window = assembled(&[write(&hops), write(&reversed)]);
        assert_eq!(window.records, assembled(&[write(&hops)]).records);
        assert_eq!(window.tally.count(Skip::Repeated), 60);
    }
}

#[test]
fn of_two_forms_of_one_line_the_finer_stays() {
    let hops = checkout(1, NOON);
    let mut window = read(&[logs(&hops), fixtures::json_log(&hops)]);
    decode::otlp_protobuf(&fixtures::otlp_logs(&hops).encode_to_vec(), None, &mut window).unwrap();
    window.assemble();
    assert_eq!(outline(&window), CHECKOUT);
    assert_eq!((window.records[0].duration_ns, window.reporters().len()), (30_250_000, 2));
}

#[test]
fn assembling_twice_changes_nothing() {
    let mut window = assembled(&[logs(&checkouts(5, NOON)), spans(&checkout(9, NOON))]);
    let once = window.records.clone();
    window.assemble();
    assert_eq!(window.records, once);
}

#[test]
fn sampled_spans_give_way_to_complete_logs() {
    let hops = checkouts(20, NOON);
    let window = assembled(&[spans(&hops[..6]), logs(&hops)]);
    assert_eq!(outline(&window), [CHECKOUT; 20].join("; "));
    assert!(window.records.iter().all(|record| record.signal == Signal::Log && record.dithered));
}

#[test]
fn complete_spans_fill_in_for_pods_that_do_not_log_and_count_as_unsampled() {
    let hops = checkouts(20, NOON);
    let of_web: Vec<_> = hops.iter().filter(|hop| hop.pod.name == WEB.name).cloned().collect();
    let window = assembled(&[spans(&hops), logs(&of_web)]);
    assert_eq!(outline(&window), [CHECKOUT; 20].join("; "));
    assert!(window.records.iter().all(|record| record.signal == Signal::Log && !record.dithered));
}

#[test]
fn calls_in_a_row_to_one_pod_each_find_their_own_answer() {
    let entry = Hop::entry(1, WEB, NOON, 900_000);
    let calls = (0..150).flat_map(|call| entry.call(CART, 1_000 + call * 4_100, 4_000));
    let window = assembled(&[logs(&calls.chain([entry.clone()]).collect::<Vec<_>>())]);
    assert_eq!(outline(&window), format!("web.shop({})", ["->(cart.shop)"; 150].join(" ")));
}

#[test]
fn an_attempt_that_was_retried_elsewhere_stays_under_its_call() {
    let mut hops = checkout(1, NOON);
    hops.push(Hop { pod: OTHER_CART, duration: 500, status: 503, ..hops[1].clone() });
    assert_eq!(outline(&assembled(&[logs(&hops)])), "web.shop(->(cart.shop cart.shop))");
}

#[test]
fn a_clock_that_runs_behind_does_not_break_the_tree() {
    let mut hops = checkout(1, NOON);
    hops[1].start -= 300_000;
    assert_eq!(outline(&assembled(&[logs(&hops)])), CHECKOUT);
}

#[test]
fn a_pod_that_calls_itself_is_not_its_own_ancestor() {
    let entry = Hop::entry(1, WEB, NOON, 3_000);
    let [sent, received] = entry.call(WEB, 100, 2_500);
    let window = assembled(&[logs(&[sent, Hop { start: NOON, ..received }])]);
    assert_eq!(window.records.iter().filter(|record| record.parent == 0).count(), 1);
}

#[test]
fn a_pod_is_named_by_what_its_callers_call_it() {
    let hops = checkout(1, NOON);
    let inbound = hops[1].log_line().replace("cart.shop.svc.cluster.local", "shop.example.com");
    assert_eq!(outline(&assembled(&[hops[0].log_line(), inbound])), "->(cart.shop)");
}

#[test]
fn a_pod_that_logs_alone_is_named_by_the_server_name_of_mutual_tls() {
    let line = checkout(1, NOON)[1].log_line().replace("cart.shop.svc.cluster.local", "cart:80");
    assert_eq!(outline(&assembled(std::slice::from_ref(&line))), "cart");
    let line = line.replace("- default", "outbound_.80_._.cart.shop.svc.cluster.local default");
    assert_eq!(outline(&assembled(&[line])), "cart.shop");
}

#[test]
fn a_request_that_a_gateway_could_send_nowhere_is_its_own_failure() {
    let line = serde_json::json!({
        "pod": "gate-0", "address": "10.0.0.9", "downstream_local_address": "10.0.0.9:8080",
        "downstream_remote_address": "192.0.2.7:5", "response_code": 503, "start_us": NOON,
        "upstream_cluster": "outbound|80||cart.shop.svc.cluster.local", "duration": 0,
    });
    let window = assembled(&[line.to_string()]);
    assert_eq!((&*outline(&window), window.records[0].failed), ("gate", true));
}

#[test]
fn a_gateways_line_is_a_request_received_with_the_pod_it_went_to() {
    let hops = checkout(1, NOON);
    let gateway = hops[0].log_line().replace("10.96.0.9:80 10.0.0.1:", "10.0.0.1:8080 192.0.2.7:");
    let window =
        assembled(&[format!("[pod/gate-7d9f8/istio-proxy] {gateway}"), hops[1].log_line()]);
    assert_eq!(outline(&window), "gate(cart.shop)");
    assert_eq!(window.records[0].kind, Kind::Server);
    assert_eq!(&window.names[window.records[0].upstream], CART.address);
}

#[test]
fn totals_count_a_request_once_however_it_was_reported() {
    let hops = checkouts(50, NOON);
    let mut window = read(&[logs(&hops), logs(&hops[..30]), spans(&hops[..9])]);
    window.count(&(0..u64::MAX));
    window.assemble();
    assert_eq!(window.totals.values().map(|totals| totals.requests).collect::<Vec<_>>(), [50, 50]);
}

#[test]
fn thinning_keeps_whole_traces_in_the_share_that_it_states() {
    let (of_cart, of_web): (Vec<_>, Vec<_>) =
        checkouts(1_000, NOON).into_iter().partition(|hop| hop.pod.name == CART.name);
    let mut window = read(&[spans(&of_web)]);
    window.thin_to_fit(700);
    window.absorb(&read(&[spans(&of_cart)]));
    window.assemble();
    assert!(window.traces().all(|trace| trace.len() == 3));
    let estimate = window.traces().count() as f64 / window.kept;
    // Three standard deviations of a sample of about a third.
    assert!(window.kept < 0.4 && (estimate - 1_000.0).abs() < 140.0, "{estimate}");
}
