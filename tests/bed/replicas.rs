//! Several replicas share one stream of telemetry, and act as one.

use serde_json::{Value, json};

use crate::rig::bed::{Bed, DEAR_RULE, WINDOW, mesh_cluster};
use crate::rig::cluster::{Cluster, items};
use crate::rig::host::Host;
use crate::rig::mesh::{Mesh, PRICES};
use crate::rig::operator::Replica;
use crate::rig::policy::{self, POLICY};
use crate::rig::sidecar::{Collector, Telemetry};
use crate::rig::weights;

/// The sidecars send each log line to two installations, each with a cluster of its own. With a
/// step limit that does not bind and an objective that does, the weights depend on all the data.
#[test]
#[ignore = "needs the test bed"]
fn three_replicas_reach_the_weights_of_one_that_got_everything() {
    let host = Host::new();
    let [cluster, twin] = [(); 2].map(|()| mesh_cluster(&host));
    let [shared, whole] = ["shared", "whole"].map(|name| Collector::new(&host, name));
    let mesh = Mesh::start(&cluster, Telemetry::AccessLogs(&[&shared, &whole]), [0, 150, 400]);
    mesh.register(&twin);
    twin.release("install", &json!({}));
    let single = Replica::start(&twin);
    whole.set_endpoints([single.address]);
    let mut bed = Bed::install(cluster, mesh, shared, &json!({"replicaCount": 3}));
    (1..3).for_each(|_| bed.add_replica());

    let objective =
        json!({"name": "p50", "service": "frontend", "percentile": 50, "latency": "220ms"});
    let spec = json!({"mode": "Recommend", "objectives": [objective], "step": {"maxChange": 1}});
    let [prices, policy] = policy::manifests(spec);
    let clusters = [&bed.cluster, &twin];
    for cluster in clusters {
        cluster.apply(DEAR_RULE);
        cluster.apply(&prices);
    }
    let [of_three, of_one] =
        host.wait_for("three windows in common", || decisions(clusters, &policy));
    for (three, one) in of_three.iter().zip(&of_one) {
        let read = |status: &Value| {
            (
                status["lastDecision"]["records"].clone(),
                weights::by_site(&status["weights"][0]["to"]),
            )
        };
        let (three, one) = (read(three), read(one));
        println!("records and weights: {three:?} of three, {one:?} of one");
        assert_eq!(three.0, one.0);
        assert!((0..3).all(|i| three.1[i].abs_diff(one.1[i]) <= 1) && one.1 != [60, 25, 15]);
    }
    let received = |replica: &Replica| replica.metric(&twin, "fluidlb_telemetry_records_total");
    assert!(bed.replicas.iter().all(|replica| received(replica) < 0.5 * received(&single)));
    assert!(bed.cluster.audited_steps().is_empty());
}

/// Each cluster's statuses after the first three windows of a new policy. A policy's windows start
/// at the second in which it is first seen, so now and then the two differ and this is repeated.
fn decisions(clusters: [&Cluster; 2], policy: &Value) -> Result<[Vec<Value>; 2], String> {
    for cluster in clusters {
        cluster.create(&policy::collection("demo", policy), policy);
    }
    let mut statuses = [Vec::new(), Vec::new()];
    let ends = |statuses: &Vec<Value>| -> Vec<Value> {
        statuses.iter().map(|status| status["lastDecision"]["windowEnd"].clone()).collect()
    };
    let same = (0..3).all(|_| {
        for (cluster, seen) in clusters.iter().zip(&mut statuses) {
            let last = ends(seen).pop().unwrap_or_default();
            seen.push(cluster.decision_after(POLICY, &last));
        }
        ends(&statuses[0]) == ends(&statuses[1])
    });
    clusters.iter().for_each(|cluster| cluster.delete(POLICY));
    clusters.iter().for_each(|cluster| cluster.wait_until_gone(POLICY));
    if same { Ok(statuses) } else { Err(format!("{:?}", statuses.each_ref().map(ends))) }
}

#[test]
#[ignore = "needs the test bed"]
fn killing_a_replica_or_the_leader_causes_no_wrong_step() {
    let mut bed = Bed::start();
    (1..3).for_each(|_| bed.add_replica());
    bed.steer(DEAR_RULE, json!({}));
    bed.next_step();
    for victim in [(bed.leader() + 1) % 3, bed.leader()] {
        // By now it holds a part of the open window, which is lost with it.
        bed.host.pause(WINDOW);
        bed.replicas[victim].kill(&bed.cluster);
        bed.update_endpoints();
        bed.next_step();
    }
    let history = bed.cluster.status(POLICY)["history"].take();
    assert!(items(&history).iter().any(|past| past["code"] == "IncompleteWindow"), "{history}");

    let steps = bed.finish();
    assert_ne!(steps[0].pod, steps.last().unwrap().pod);
    let price = |weights: [u64; 3]| (0..3).map(|i| weights[i] as f64 * PRICES[i]).sum::<f64>();
    for step in &steps {
        bed.assert_whole_window(step);
        assert!(price(step.to) < price(step.from.unwrap()), "{step:?}");
    }
}
