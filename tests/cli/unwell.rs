//! Sites that fail or refuse calls, in windows good and bad.

use serde_json::json;

use crate::webshop::{Address, Call, Shop};

const EVEN: [u32; 3] = [34, 33, 33];

/// A window in which `then` happens to this many of each ten calls to the cheapest zone.
fn cheapest(tenths: u32, then: fn(Call) -> Call) -> (Shop, [Address; 3]) {
    let (mut shop, pods) = Shop::weighted(EVEN);
    troubled(&mut shop, pods, EVEN, tenths, then);
    (shop, pods)
}

fn troubled(
    shop: &mut Shop,
    pods: [Address; 3],
    weights: [u32; 3],
    tenths: u32,
    then: fn(Call) -> Call,
) {
    let mut turns = (0..10).cycle();
    shop.split(600, &pods, &weights, |call| {
        if call.to == Some(pods[2]) && turns.next().unwrap() < tenths { then(call) } else { call }
    });
}

#[test]
fn a_failing_site_is_left_whatever_else_is_wrong_with_the_window() {
    let rare = |shop: &mut Shop| {
        shop.spec("BalancingPolicy")["objectives"][0]["percentile"] = 99.99.into()
    };
    let unseen =
        |shop: &mut Shop| shop.spec("BalancingPolicy")["objectives"][0]["path"] = "/refund".into();
    let unplaced = |shop: &mut Shop| {
        let pod = shop.pod("cart", "nowhere", json!({}));
        shop.calls(10, |_| Call::to(pod));
    };
    let flaws: [(fn(&mut Shop), _); 3] =
        [(rare, "needs 25000"), (unseen, "no request"), (unplaced, "no locality")];
    for (flaw, says) in flaws {
        let (mut shop, _) = cheapest(8, |call| call.answered(500));
        flaw(&mut shop);
        let plan = shop.plan();
        plan.assert("Shift UnhealthySite", "cart in eu/c fails 8")
            .assert("Shift UnhealthySite", says);
        assert_eq!(plan.weight("eu/c"), 1);
    }
}

#[test]
fn failures_that_only_the_callers_see_count_against_the_site() {
    for (tenths, says) in [(5, "cart in eu/c fails 5"), (10, "eu/c serves none")] {
        let (shop, _) = cheapest(tenths, |call| call.lost(504));
        assert_eq!(shop.plan().assert("Shift UnhealthySite", says).weight("eu/c"), 1);
    }
    // Spans of a sidecar do not say which pod a call was sent to.
    let (shop, _) = cheapest(7, |call| Call { to: None, ..call.lost(503) });
    assert_eq!(shop.plan().assert("Shift UnhealthySite", "cart in eu/c fails").weight("eu/c"), 1);
}

#[test]
fn an_unreachable_zone_keeps_the_calls_that_the_others_have_no_room_for() {
    let (mut shop, pods) = Shop::weighted([5, 5, 90]);
    shop.policy(json!({"services": [{"name": "cart", "cores": 0.5}]}));
    shop.split(2_000, &pods, &[5, 5, 90], |call| {
        if call.to == Some(pods[2]) { call.lost(503) } else { call }
    });
    // 67 calls a second of 20 ms each would keep the two pods that are left about 130% busy.
    let plan = shop.plan();
    let kept = plan.assert("Shift UnhealthySite", "have no room").weight("eu/c");
    assert!((15..45).contains(&kept), "{}", plan.0);
}

#[test]
fn a_ready_zone_whose_calls_are_all_retried_elsewhere_is_left_until_it_serves() {
    let (mut shop, pods) = Shop::weighted(EVEN);
    shop.split(600, &pods, &EVEN, |call| call);
    shop.step(&[]);
    for _ in 0..3 {
        let [a, b] = ["eu/a/*", "eu/b/*"]
            .map(|key| shop.distribute()[0]["to"][key].as_u64().unwrap() as u32);
        shop.split(600, &pods, &[100 * a / (a + b), 100], |call| call);
        assert_eq!(shop.step(&[]).weight("eu/c"), 1);
    }
}

#[test]
fn a_site_that_denies_what_its_peers_serve_is_left() {
    let (shop, _) = cheapest(10, |call| call.answered(403));
    assert_eq!(
        shop.plan().assert("Shift UnhealthySite", "cart in eu/c denies 100%").weight("eu/c"),
        1
    );
}

#[test]
fn a_site_that_sheds_is_cut_to_what_it_serves_and_grows_back_slowly() {
    let (mut shop, pods) = cheapest(6, |call| call.answered(429));
    let mut weights = shop.step(&[]).assert("Shift UnhealthySite", "cart in eu/c sheds 6").zones();
    // It served 40% of its 33 points, and keeps a tenth less.
    assert_eq!(weights[2], 12);
    for most in [13, 14] {
        troubled(&mut shop, pods, weights, 0, |call| call);
        weights = shop.step(&[]).zones();
        assert_eq!(weights[2], most);
    }
}

#[test]
fn one_bad_client_does_not_make_its_zone_unwell() {
    for status in [403, 429, 500] {
        let (mut shop, pods) = Shop::weighted([5, 5, 90]);
        shop.row("eu/b", &[("eu/a", 5), ("eu/b", 90), ("eu/c", 5)]);
        let from = Some(shop.pod("web", "eu/b", json!({})));
        shop.split(400, &pods, &[5, 5, 90], |call| call);
        shop.split(400, &pods, &[5, 90, 5], |call| Call { from, ..call.answered(status) });
        let plan = shop.plan();
        assert!(!plan.0["reason"].to_string().contains("Unwell"), "{plan:?}");
    }
}
