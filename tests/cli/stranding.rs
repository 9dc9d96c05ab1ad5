//! Rows that strand nobody.

use std::collections::BTreeMap;

use proptest::prelude::*;
use serde_json::{Value, json};

use crate::webshop::{Address, Call, Plan, Shop, ZONES};

#[test]
fn a_row_whose_only_pod_has_moved_is_repaired_although_every_request_failed() {
    let mut shop = Shop::new();
    shop.pod("cart", "eu/c", json!({}));
    shop.row("eu/a", &[("eu/b", 100)]);
    shop.calls(100, |_| Call::stranded());
    assert_eq!(
        shop.plan().assert("Shift UnhealthySite", "No ready pod is behind cart from eu/a").zones(),
        [1, 1, 98]
    );
}

#[test]
fn the_reflex_repairs_it_without_taking_weight_from_pods_that_it_may_not_see() {
    let mut shop = Shop::new();
    shop.pod("cart", "eu/c", json!({}));
    shop.row("eu/a", &[("eu/b", 100)]);
    shop.calls(20, |_| Call::stranded());
    assert_eq!(
        shop.step(&["--reflex"]).assert("Shift UnhealthySite", "No ready pod").zones(),
        [1, 98, 1]
    );
}

#[test]
fn a_service_in_one_zone_gets_no_row() {
    let mut shop = Shop::new();
    let pod = shop.pod("cart", "eu/b", json!({}));
    shop.calls(200, |_| Call::to(pod));
    assert!(shop.plan().assert("Hold Settled", "every pod of cart is in eu/b").rows().is_empty());
}

#[test]
fn an_empty_zone_and_a_standby_get_one_point_whatever_the_floor_and_a_drained_zone_none() {
    let mut shop = Shop::new();
    let pods = ["eu/a", "eu/b"].map(|zone| shop.pod("cart", zone, json!({})));
    shop.node("eu/d");
    shop.policy(json!({
        "step": {"minWeight": 40},
        "localities": [{"name": "us/a", "cidrs": ["10.9.0.0/16"]}],
        "shares": [{"to": "eu/d", "max": 0}],
    }));
    shop.split(300, &pods, &[50, 50], |call| call);
    let plan = shop.plan();
    assert_eq!(["eu/c", "us/a", "eu/d"].map(|zone| plan.weight(zone)), [1, 1, 0], "{plan:?}");
    assert!(plan.weight("eu/a") >= 40 && plan.weight("eu/b") > 50, "{plan:?}");
}

#[test]
fn weight_that_an_empty_zone_gives_up_moves_no_calls() {
    let mut shop = Shop::new();
    let pods = ["eu/a", "eu/b"].map(|zone| shop.pod("cart", zone, json!({})));
    shop.row("eu/a", &[("eu/a", 4), ("eu/b", 16), ("eu/c", 80)]);
    shop.split(500, &pods, &[20, 80], |call| call);
    let [a, _, c] = shop.plan().zones();
    // From the 20% that it has in effect, one step takes at most 11 points.
    assert!(c == 1 && (9..20).contains(&a), "{a} {c}");
}

#[test]
fn the_row_of_callers_that_were_not_seen_lists_every_zone_too() {
    let (mut shop, pods) = Shop::weighted([34, 33, 33]);
    shop.row("eu/b", &[("eu/b", 100)]);
    shop.split(300, &pods, &[34, 33, 33], |call| call);
    assert_eq!(shop.plan().rows()[1]["to"], json!({"eu/a/*": 1, "eu/b/*": 98, "eu/c/*": 1}));
}

#[test]
fn a_worker_with_the_same_labels_does_not_hide_a_dead_subset() {
    let selected = json!({"metadata": {"labels": {"role": "server"}}});
    let by_selector = |shop: &mut Shop, _: [Address; 2]| {
        shop.add("v1", "Service", "cart", json!({"selector": {"app": "cart", "role": "server"}}));
    };
    let by_slice = |shop: &mut Shop, pods: [Address; 2]| {
        let slice = shop.add("discovery.k8s.io/v1", "EndpointSlice", "cart-x", Value::Null);
        slice["metadata"]["labels"] = json!({"kubernetes.io/service-name": "cart"});
        slice["endpoints"] = pods.map(|pod| json!({"addresses": [pod.to_string()]})).into();
    };
    for declare in [by_selector, by_slice] {
        let (mut shop, pods) = Shop::routed([60, 40]);
        pods.iter().for_each(|pod| shop.edit(pod.0, selected.clone()));
        shop.pod("cart", "eu/c", json!({"version": "v2", "role": "worker"}));
        shop.set_ready(pods[1], false);
        declare(&mut shop, pods);
        shop.split(300, &pods, &[60, 40], |call| Call {
            subset: if call.to == Some(pods[0]) { "v1" } else { "v2" },
            ..call
        });
        assert_eq!(shop.plan().assert("Shift UnhealthySite", "has no pods").weight("v2"), 0);
    }
}

#[test]
fn the_reflex_counts_only_the_pods_behind_the_service() {
    let mut shop = Shop::new();
    let pods = ZONES.map(|zone| shop.pod("cart", zone, json!({"role": "server"})));
    shop.pod("cart", "eu/c", json!({"role": "worker"}));
    shop.add("v1", "Service", "cart", json!({"selector": {"role": "server"}}));
    shop.row("eu/a", &[("eu/a", 10), ("eu/b", 10), ("eu/c", 80)]);
    shop.split(300, &pods, &[10, 10, 80], |call| call);
    shop.step(&[]);
    shop.set_ready(pods[2], false);
    shop.split(30, &pods, &[50, 50, 0], |call| call);
    assert_eq!(shop.step(&["--reflex"]).assert("Shift PodsLost", "").weight("eu/c"), 1);
}

/// Localities of every depth. The last has no Node.
const PLACES: [&str; 7] = ["eu/a", "eu/b", "eu/c", "eu/d/r1", "eu/d/r2", "us", "ap/a"];

#[derive(Debug, Clone)]
struct Case {
    /// The place of each pod, whether it is ready, and the status that it answers with.
    pods: Vec<(usize, bool, u16)>,
    /// The zones of the row in force, with relative weights.
    row: BTreeMap<&'static str, u32>,
    /// Bounds on zones.
    shares: BTreeMap<&'static str, (u32, u32)>,
    floor: u32,
    requests: u64,
}

fn cases() -> impl Strategy<Value = Case> {
    let zone = || prop::sample::select(vec!["eu/a", "eu/b", "eu/c", "eu/d", "ap/a"]);
    let status = prop::sample::select(vec![200, 200, 200, 500, 429, 403, 504]);
    let pods =
        prop::collection::vec((0..PLACES.len() - 1, prop::bool::weighted(0.7), status), 0..6);
    let row = prop::collection::btree_map(zone(), 1..20u32, 0..4);
    let bounds = prop::sample::select(vec![(0, 0), (0, 0), (0, 30), (20, 100), (60, 60)]);
    let shares = prop::collection::btree_map(zone(), bounds, 0..3);
    let (floor, requests) =
        (prop::sample::select(vec![1, 5, 40]), prop::sample::select(vec![20, 150]));
    (pods, row, shares, floor, requests).prop_map(|(pods, row, shares, floor, requests)| Case {
        pods,
        row,
        shares,
        floor,
        requests,
    })
}

fn covers(key: &str, place: &str) -> bool {
    format!("{place}/").starts_with(&format!("{}/", key.trim_end_matches("/*"))) || key == "*"
}

impl Case {
    fn shop(&self) -> (Shop, Vec<Address>) {
        let mut shop = Shop::new();
        PLACES[3..6].iter().for_each(|place| shop.node(place));
        let pods = self
            .pods
            .iter()
            .map(|&(place, ..)| shop.pod("cart", PLACES[place], json!({})))
            .collect();
        let total: u32 = self.row.values().sum();
        let mut row =
            Vec::from_iter(self.row.iter().map(|(&zone, weight)| (zone, 100 * weight / total)));
        let rest = 100 - row.iter().map(|it| it.1).sum::<u32>();
        if let Some(first) = row.first_mut() {
            first.1 += rest;
            shop.row("eu/a", &row);
        }
        let bound = |(to, (min, max))| json!({"to": to, "min": min, "max": max});
        let shares = Vec::from_iter(self.shares.clone().into_iter().map(bound));
        shop.policy(json!({"step": {"minWeight": self.floor}, "shares": shares}));
        (shop, pods)
    }

    /// Marks the pods ready or not, and logs calls to those that the row in force reaches.
    fn run(&self, shop: &mut Shop, pods: &[Address], ready: &[bool]) {
        pods.iter().zip(ready).for_each(|(&pod, &ready)| shop.set_ready(pod, ready));
        let to = shop.distribute()[0]["to"].as_object().cloned();
        let places = || {
            self.pods.iter().zip(ready).filter(|(_, ready)| **ready).map(|(pod, _)| PLACES[pod.0])
        };
        let weight = |(&(place, ..), &ready): (&(usize, bool, u16), &bool)| {
            let Some(to) = &to else { return f64::from(ready) };
            let listed = to.iter().find(|(key, _)| ready && covers(key, PLACES[place]));
            listed.map_or(0.0, |(key, weight)| {
                weight.as_f64().unwrap() / places().filter(|it| covers(key, it)).count() as f64
            })
        };
        let weights = Vec::from_iter(self.pods.iter().zip(ready).map(weight));
        shop.calls(self.requests, |point| {
            let mut left = (f64::from(point) + 0.5) / 100.0 * weights.iter().sum::<f64>();
            let chosen = weights.iter().position(|weight| {
                left -= weight;
                left < 0.0
            });
            chosen.map_or(Call::stranded(), |at| match self.pods[at].2 {
                504 => Call::to(pods[at]).lost(504),
                status => Call::to(pods[at]).answered(status),
            })
        });
    }

    /// Istio's rules for a row, and that it reaches a ready pod if one is not drained.
    fn check(&self, plan: &Plan, ready: &[bool]) -> Result<(), TestCaseError> {
        let is_drained = |place: &str| {
            self.shares.iter().any(|(zone, bounds)| bounds.1 == 0 && covers(zone, place))
        };
        let ready = || {
            self.pods.iter().zip(ready).filter(|(_, ready)| **ready).map(|(pod, _)| PLACES[pod.0])
        };
        for row in plan.rows() {
            let to: BTreeMap<String, u32> = serde_json::from_value(row["to"].clone()).unwrap();
            prop_assert!(
                to.values().sum::<u32>() == 100 && to.values().all(|&weight| weight > 0),
                "{plan:?}"
            );
            let overlaps = |key: &String| to.keys().any(|other| other != key && covers(key, other));
            prop_assert!(!to.keys().any(overlaps), "{plan:?}");
            let is_reached = ready().any(|place| to.keys().any(|key| covers(key, place)));
            prop_assert!(is_reached || ready().all(is_drained), "{plan:?}");
        }
        Ok(())
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 96,
        rng_seed: prop::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 64,
        ..ProptestConfig::default()
    })]

    /// A step, then the reflex after pods have come and gone, then a step on what it left.
    #[test]
    fn every_row_is_one_that_istio_admits_and_has_a_ready_pod_if_any_can(case in cases(), flips in any::<[bool; 6]>()) {
        let (mut shop, pods) = case.shop();
        let first = Vec::from_iter(case.pods.iter().map(|pod| pod.1));
        let later = Vec::from_iter(first.iter().zip(flips).map(|(ready, flips)| *ready != flips));
        for (flags, ready) in [(&[][..], &first), (&["--reflex"], &later), (&[], &later)] {
            case.run(&mut shop, &pods, ready);
            case.check(&shop.step(flags), ready)?;
        }
    }
}
