//! The loop, closed: Envoy's spans go in, weights come out, and Envoy's traffic follows them.

use std::time::Duration;

use serde_json::json;

use crate::rig::app::Health;
use crate::rig::bed::{Bed, DEAR_RULE};
use crate::rig::cluster::text;
use crate::rig::policy::POLICY;
use crate::rig::process::Run;
use crate::rig::weights;

/// Envoy picks a locality by weighted round robin, so only the calls in flight blur the split.
const LOCALITY_POINTS: f64 = 2.0;
/// It picks a route's destination at random. Over 600 calls this is four standard deviations.
const ROUTE_POINTS: f64 = 8.0;

const BARE_RULE: &str = "
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata: {name: backend}
spec: {host: backend}
";

#[test]
#[ignore = "needs the test bed"]
fn a_recommendation_once_applied_moves_envoys_traffic_and_lowers_its_cost() {
    let mut bed = Bed::start();
    bed.steer(BARE_RULE, json!({"mode": null}));
    let before = bed.measure();
    bed.cluster.wait_for_reason(POLICY, "Ready", "Cheaper");
    let status = bed.cluster.status(POLICY);
    let [edge, _, cloud] = weights::by_site(&status["weights"][0]["to"]);
    assert!(edge < 33 && cloud > 33, "{status}");
    // The operator also counts the time in the sidecar, and the noise in one window's arrivals.
    let reported = status["costPerHour"].as_f64().unwrap() / before.cost_per_hour;
    assert!((0.7..1.5).contains(&reported), "{status}");
    assert_eq!(bed.target()["metadata"]["generation"], 1, "Recommend wrote to the mesh");

    bed.edit_policy(json!({"mode": "Apply"}));
    bed.wait_for_weights("most traffic in the cloud", |[_, _, cloud]| cloud >= 60);
    assert_people_can_follow(&bed);
    let after = bed.suspend_and_measure();
    after.assert_follows(bed.weights(), LOCALITY_POINTS);
    assert!(after.cost_per_hour < 0.8 * before.cost_per_hour);
    assert_eq!(after.failures, 0);
    bed.finish().iter().for_each(|step| bed.assert_whole_window(step));
}

fn assert_people_can_follow(bed: &Bed) {
    bed.host.wait_for("weights in kubectl get, fluidlb status and the metrics", || {
        let [edge, metro, cloud] = bed.weights();
        let mut status = bed.cluster.client(env!("CARGO_BIN_EXE_fluidlb"));
        let pages = [
            (
                bed.cluster.kubectl(&["get", "balancingpolicies"]),
                format!("cloud/a:{cloud} edge/a:{edge} metro/a:{metro}"),
            ),
            (status.args(["status", "shop"]).succeed(), format!(" {cloud}")),
            (bed.host.get(&bed.replicas[0].metrics_url())?, format!("to=\"cloud/a/*\"}} {cloud}")),
        ];
        println!("{}\n{}", pages[0].0, pages[1].0);
        pages
            .into_iter()
            .find(|(page, wanted)| !page.contains(wanted))
            .map_or(Ok(()), |(page, _)| Err(page))
    });
    let described = bed.cluster.kubectl(&["describe", "balancingpolicy", "shop"]);
    println!("{described}");
    let (_, events) = described.split_once("Events:").unwrap();
    assert!(events.contains("WeightsRecommended") && events.contains("WeightsShifted"));
    let policy = bed.cluster.get(POLICY).unwrap();
    assert_eq!(policy["status"]["observedGeneration"], policy["metadata"]["generation"]);
    assert!(text(&policy["status"]["summary"]["cost"]).ends_with("USD"));
}

/// The manifests send most calls to the dear edge.
fn assert_steers_real_traffic(manifests: &str, spec: serde_json::Value, points: f64) {
    let mut bed = Bed::start();
    bed.steer(manifests, spec);
    let first = bed.weights();
    bed.wait_for_weights("traffic off the edge", |weights| {
        weights[0] < weights.iter().sum::<u64>() / 2 && weights::distance(first, weights) > 0.25
    });
    bed.suspend_and_measure().assert_follows(bed.weights(), points);
    bed.finish();
}

#[test]
#[ignore = "needs the test bed"]
fn the_papers_gradient_step_moves_envoys_traffic() {
    assert_steers_real_traffic(
        DEAR_RULE,
        json!({"step": {"strategy": "Gradient"}}),
        LOCALITY_POINTS,
    );
}

#[test]
#[ignore = "needs the test bed"]
fn a_virtual_service_moves_envoys_traffic() {
    assert_steers_real_traffic(
        include_str!("manifests/virtual-service.yaml"),
        json!({}),
        ROUTE_POINTS,
    );
}

#[test]
#[ignore = "needs the test bed"]
fn an_http_route_moves_envoys_traffic() {
    assert_steers_real_traffic(include_str!("manifests/http-route.yaml"), json!({}), ROUTE_POINTS);
}

/// Every call to the cloud is over the limit and no other is, so it may have a quarter of them.
#[test]
#[ignore = "needs the test bed"]
fn an_objective_holds_traffic_back_from_a_cheap_and_distant_site() {
    let mut bed = Bed::with_round_trips([0, 20, 700]);
    let objective =
        json!({"name": "p75", "service": "frontend", "percentile": 75, "latency": "500ms"});
    bed.steer(BARE_RULE, json!({"objectives": [objective], "step": {"maxChange": 0.3}}));
    bed.cluster.wait_for_reason(POLICY, "ObjectivesMet", "OverLimit");
    bed.wait_for_weights("cheapest split", |[edge, _, cloud]| edge <= 5 && cloud >= 15);
    assert!(bed.suspend_and_measure().percentile(75) < Duration::from_millis(500));
    for step in bed.finish() {
        assert!(step.to[2] < 25, "{step:?}");
    }
}

#[test]
#[ignore = "needs the test bed"]
fn traffic_leaves_a_site_that_fails_fast_and_returns_when_it_recovers() {
    let mut bed = Bed::start();
    bed.steer(BARE_RULE, json!({}));
    bed.next_step();
    let health = &bed.mesh.backends[2].app.health;
    health.send_replace(Health::Failing);
    let [.., least] = bed.wait_for_weights("retreat from the cloud", |[_, _, cloud]| cloud <= 5);
    health.send_replace(Health::Well);
    bed.wait_for_weights("return to the cloud", |[_, _, cloud]| cloud > least + 2);
    let steps = bed.finish();
    let retreat = steps.iter().position(|step| step.to[2] <= 5).unwrap();
    assert!(retreat <= 2, "it took {retreat} steps to leave");
}
