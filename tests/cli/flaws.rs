//! Telemetry that would mislead: what `inspect` finds must hold `plan` too, and say why.

use serde_json::{Value, json};

use crate::webshop::{Address, Call, Shop};

const EVEN: [u32; 3] = [34, 33, 33];

fn steady() -> (Shop, [Address; 3]) {
    let (mut shop, pods) = Shop::weighted(EVEN);
    shop.split(600, &pods, &EVEN, |call| call);
    (shop, pods)
}

fn is_call(line: &Value) -> bool {
    line["upstream_cluster"].as_str().unwrap().starts_with("outbound")
}

#[track_caller]
fn assert_holds(shop: &Shop, code: &str, says: &str) {
    assert_eq!(shop.plan().assert(&format!("Hold {code}"), says).zones(), EVEN);
}

#[test]
fn a_log_of_errors_only_neither_saves_nor_evacuates() {
    let (mut shop, pods) = Shop::weighted(EVEN);
    let mut turns = [404, 503].into_iter().cycle();
    // The cheapest zone has no errors, and so no lines.
    shop.split(600, &pods[..2], &[50, 50], |call| call.answered(turns.next().unwrap()));
    assert_holds(&shop, "FlawedTelemetry", "errors only");
}

#[test]
fn a_zone_that_takes_nearly_every_call_and_fails_them_is_not_taken_for_a_filter() {
    let (mut shop, pods) = Shop::weighted([1, 1, 98]);
    shop.split(900, &pods, &[1, 1, 98], |call| {
        if call.to == Some(pods[2]) { call.answered(503) } else { call }
    });
    assert_eq!(shop.plan().assert("Shift UnhealthySite", "eu/c fails").weight("eu/c"), 1);
}

#[test]
fn calls_that_carry_ids_of_their_own_do_not_make_their_pools_look_free() {
    let (mut shop, _) = steady();
    shop.rewrite(|mut line| {
        if line["path"] == "/basket" {
            line["request_id"] = format!("outer-{}", line["request_id"].as_str().unwrap()).into();
        }
        [line]
    });
    assert_holds(&shop, "FlawedTelemetry", "x-request-id");
    assert!(shop.json(&["predict"])["warnings"].to_string().contains("ids not forwarded"));
}

#[test]
fn one_id_on_requests_that_overlap_is_named() {
    let (mut shop, pods) = Shop::weighted(EVEN);
    shop.split(3_000, &pods, &EVEN, |call| call);
    shop.rewrite(|mut line| {
        line["request_id"] = "always-the-same".into();
        [line]
    });
    let plan = shop.plan();
    assert!(plan.warns("ids reused") && plan.zones() == EVEN, "{plan:?}");
}

#[test]
fn a_caller_that_does_not_report_is_named_whether_or_not_others_do() {
    let (mut shop, pods) = steady();
    let mobile = shop.pod("mobile", "eu/a", json!({}));
    shop.split(900, &pods, &EVEN, |call| Call { from: Some(mobile), ..call });
    let is_mobiles = |line: &Value| {
        let own =
            |key: &str| line[key].as_str().is_some_and(|at| at.starts_with(&format!("{mobile}:")));
        own("upstream_host") || own("upstream_local_address")
    };
    shop.rewrite(|line| (!is_mobiles(&line)).then_some(line));
    assert_holds(
        &shop,
        "FlawedTelemetry",
        "60% of the calls to cart.shop.svc.cluster.local come from callers whose own telemetry is missing (mobile)",
    );

    // The calls of web are still known, from the ids of the requests that it got.
    shop.rewrite(|line| (!is_call(&line)).then_some(line));
    assert_holds(&shop, "FlawedTelemetry", "telemetry is missing (mobile)");
}

#[test]
fn probes_hide_no_missed_objective_and_are_mentioned() {
    let (mut shop, _) = steady();
    let observed = |shop: &Shop| shop.plan().0["objectives"][0]["observedSeconds"].take();
    let without = observed(&shop);
    shop.rewrite(|line| {
        let probe = json!({"path": "/healthz", "user_agent": "kube-probe/1.33", "duration": 0, "request_id": "-"});
        let mut copy = line.clone();
        json_patch::merge(&mut copy, &probe);
        (line["path"] == "/basket").then_some(copy).into_iter().chain([line])
    });
    assert!(observed(&shop) == without && shop.plan().warns("health checks and scrapes of web"));
}

#[test]
fn a_stated_work_says_how_busy_the_pods_are() {
    let (mut shop, pods) = Shop::weighted([34, 33, 33]);
    shop.policy(json!({"services": [{"name": "cart", "cores": 1, "work": "4ms"}]}));
    shop.split(1_800, &pods, &[34, 33, 33], |call| call);
    let prediction = shop.json(&["predict"]);
    assert!(prediction["restsOn"].to_string().contains("as the policy states"), "{prediction}");
    let pools = prediction["pools"].as_array().unwrap().iter();
    let carts: Vec<_> = pools.filter(|pool| pool["service"] == "cart").collect();
    assert_eq!(carts.len(), 3);
    for pool in carts {
        let [busy, rate] = ["utilisation", "requestsPerSecond"].map(|key| pool[key].as_f64());
        approx::assert_relative_eq!(busy.unwrap(), 0.004 * rate.unwrap(), max_relative = 0.02);
    }
}
