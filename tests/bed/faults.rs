//! Things break while the operator steers. After each fault the loop must resume, the original must
//! come back, and the audit must show valid weights, no step applied twice and no foreign edit.

use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use serde_json::json;

use crate::rig::bed::{Bed, DEAR_RULE, WINDOW};
use crate::rig::cluster::{documents, text};
use crate::rig::host::expect;
use crate::rig::mesh::{PRICES, SITES};
use crate::rig::policy::{COST_MODEL, POLICY, RULE, merged};
use crate::rig::weights::distribute;

/// A bed whose operator has just taken its first step, and has several more to take.
fn under_way() -> Bed {
    let mut bed = Bed::start();
    bed.steer(DEAR_RULE, json!({}));
    bed.next_step();
    bed
}

fn assert_resumes(bed: &Bed) {
    bed.next_step();
    bed.finish().iter().for_each(|step| bed.assert_whole_window(step));
}

/// Two kills in three fall inside a step, right after one of its first two writes.
fn survive_kills(kills: usize) {
    let mut bed = Bed::start();
    bed.steer(DEAR_RULE, json!({}));
    let mut rng = Pcg64::seed_from_u64(1);
    for kill in 0..kills {
        match kill % 3 {
            0 => bed.cluster.wait_for_change(POLICY, |policy| {
                let decision = &policy["status"]["lastDecision"];
                decision["decision"] == "Shift" && decision["applied"] == false
            }),
            1 => bed.cluster.wait_for_change(RULE, |_| true),
            _ => bed.host.pause(WINDOW.mul_f64(rng.random_range(0.0..2.5))),
        }
        bed.replicas[0].kill(&bed.cluster);
        println!("kill {} left {:?}", kill + 1, bed.weights());
        keep_it_moving(&bed);
        bed.replicas[0].restart(&bed.cluster);
    }
    assert_resumes(&bed);
}

/// Turns the prices round whenever the weights near one end.
fn keep_it_moving(bed: &Bed) {
    let prices = match bed.weights() {
        [_, _, 60..=100] => [PRICES[2], PRICES[1], PRICES[0]],
        [60..=100, _, _] => PRICES,
        _ => return,
    };
    let price = |i: usize| json!({"locality": format!("{}/*", SITES[i]), "service": "backend", "perInFlightHour": prices[i]});
    bed.cluster.patch(COST_MODEL, &json!({"spec": {"compute": ([0, 1, 2].map(price))}}));
}

#[test]
#[ignore = "needs the test bed"]
fn the_operator_survives_being_killed() {
    survive_kills(3);
}

#[test]
#[ignore = "needs the test bed, and takes ten minutes"]
fn long_the_operator_survives_fifty_kills() {
    survive_kills(50);
}

#[test]
#[ignore = "needs the test bed"]
fn the_loop_resumes_when_the_api_server_is_back() {
    let mut bed = under_way();
    let replica = &bed.replicas[0];
    bed.cluster.kill_api_server();
    bed.host.wait_for("loss of the lease", || {
        expect(replica.metric(&bed.cluster, "fluidlb_leader"), |&leading| leading == 0.0)
    });
    // A restart, or a Service without endpoints, would lose the telemetry too.
    for probe in ["livenessProbe", "readinessProbe"] {
        bed.host.get(&replica.probe_url(probe)).unwrap();
    }
    bed.cluster.start_api_server();
    assert_resumes(&bed);
}

#[test]
#[ignore = "needs the test bed"]
fn an_edit_stands_and_a_manager_that_keeps_reverting_is_named() {
    let mut bed = under_way();
    let timeout = json!({"trafficPolicy": {"connectionPool": {"tcp": {"connectTimeout": "3s"}}}});
    bed.cluster.patch(RULE, &json!({"spec": timeout}));
    bed.original = merged(bed.original.take(), &timeout);

    for edge in [70, 69, 68] {
        if edge < 70 {
            bed.next_step();
        }
        let weights = distribute([edge, 80 - edge, 20]);
        bed.cluster.patch(&format!("{RULE}?fieldManager=argocd-controller"), &weights);
    }
    let condition = bed.cluster.wait_for_reason(POLICY, "TargetsWritable", "WeightsOverwritten");
    assert!(text(&condition["message"]).contains("argocd-controller"), "{condition}");
    bed.cluster.next_decision(POLICY);
    assert_eq!(bed.weights(), [68, 12, 20], "it did not back off");
    assert_resumes(&bed);
}

#[test]
#[ignore = "needs the test bed"]
fn a_leader_that_was_frozen_writes_nothing_once_it_has_lost_the_lease() {
    let mut bed = under_way();
    bed.add_replica();
    let [old, new] = &bed.replicas[..] else { unreachable!() };
    old.process().signal("STOP");
    bed.host.wait_for("new leader", || expect(bed.cluster.leader(), |holder| *holder == new.name));
    // Long enough for the window that the old leader has open to be overdue.
    bed.host.pause(WINDOW);
    old.process().signal("CONT");
    assert_resumes(&bed);
    assert_eq!(bed.cluster.audited_steps().last().unwrap().pod, new.name);
}

#[test]
#[ignore = "needs the test bed"]
fn the_weights_hold_while_telemetry_is_stopped() {
    let bed = under_way();
    // The window that is open is cut off half way.
    bed.host.pause(WINDOW / 2 + Duration::from_secs(2));
    bed.collector.set_endpoints([]);
    let held = bed.weights();
    let ready = bed.cluster.wait_for_reason(POLICY, "Ready", "NoTelemetry");
    assert_eq!((text(&ready["status"]), bed.weights()), ("False", held));

    let version = || bed.cluster.get(POLICY).unwrap()["metadata"]["resourceVersion"].take();
    let idle = version();
    bed.host.pause(WINDOW + Duration::from_secs(1));
    assert_eq!(version(), idle, "one more empty window rewrote the status");
    bed.update_endpoints();
    assert_resumes(&bed);
}

#[test]
#[ignore = "needs the test bed"]
fn a_target_that_is_made_again_has_an_original_of_its_own() {
    let mut bed = under_way();
    bed.cluster.delete(RULE);
    bed.cluster.wait_for_reason(POLICY, "Ready", "TargetNotFound");
    assert!(bed.cluster.get(RULE).is_err(), "the operator made the target again");

    bed.cluster.apply(merged(documents(DEAR_RULE).remove(0), &distribute([70, 20, 10])));
    bed.original = bed.target()["spec"].take();
    assert_resumes(&bed);
}
