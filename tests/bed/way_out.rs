//! Pinned weights when the operator is lost or stopped, and moves that are written only in part.

use jiff::Timestamp;
use serde_json::{Value, json};

use crate::reflex::{learn, zones};
use crate::rig::app::Health;
use crate::rig::bed::{Bed, DEAR_RULE, WINDOW};
use crate::rig::cluster::{documents, items};
use crate::rig::host::{Host, expect};
use crate::rig::mesh::SITES;
use crate::rig::policy::{self, POLICY, RULE, merged};
use crate::rig::process::Run;
use crate::rig::weights;

fn restore(bed: &Bed, args: &[&str]) -> String {
    bed.cluster.client(env!("CARGO_BIN_EXE_fluidlb")).arg("restore").args(args).succeed()
}

#[test]
#[ignore = "needs the test bed"]
fn the_standby_leaves_the_zone_that_the_leader_died_with_and_restore_needs_neither() {
    let mut bed =
        zones(&Host::new(), &json!({"replicaCount": 2, "operator": {"leaseDuration": "15s"}}));
    bed.add_replica();
    learn(&mut bed);
    let (leader, died) = (bed.leader(), Timestamp::now());
    bed.replicas[leader].kill(&bed.cluster);
    // The zone's pods stay Ready, as they do until their Node is missed.
    bed.mesh.backends[..3].iter().for_each(|pod| _ = pod.app.health.send_replace(Health::Refusing));
    bed.update_endpoints();
    bed.wait_for_weights("move out of the dead zone", |weights| weights[0] <= 10);
    let writes = [bed.cluster.audited_reflexes(), bed.cluster.audited_steps()].concat();
    let answer = writes
        .iter()
        .filter(|it| it.time > died && it.to[0] <= 10)
        .min_by_key(|it| it.time)
        .unwrap();
    println!(
        "the standby wrote {:?} after {:.1?}",
        answer.to,
        answer.time.duration_since(died).unsigned_abs()
    );
    assert_eq!(answer.pod, bed.replicas[1 - leader].name);

    bed.replicas[1 - leader].kill(&bed.cluster);
    let pinned = bed.target();
    assert!(restore(&bed, &["shop", "--dry-run"]).contains("edge/a/* 98"));
    assert_eq!(bed.target(), pinned);
    restore(&bed, &["--all"]);
    assert_eq!(bed.target()["spec"], bed.original);
    assert!(bed.cluster.get(POLICY).unwrap()["metadata"]["finalizers"].is_null());

    // The zone is still dead, so an operator that paid no heed would move at once.
    bed.replicas[1 - leader].restart(&bed.cluster);
    bed.update_endpoints();
    bed.cluster.wait_for_reason(POLICY, "Ready", "Restored");
    bed.host.pause(WINDOW);
    assert_eq!(bed.target()["spec"], bed.original);
}

#[test]
#[ignore = "needs the test bed"]
fn weights_without_a_reflex_are_reported_and_a_field_restores_them() {
    let mut bed = Bed::start();
    bed.steer(DEAR_RULE, json!({}));
    bed.next_step();
    bed.cluster.wait_for_reason(POLICY, "WeightsWatched", "ReflexOn");
    let advice = bed.cluster.wait_for_reason(POLICY, "DeadPodsEjected", "OutlierDetectionNeeded");
    assert!(advice["message"].to_string().contains("maxEjectionPercent: 50"), "{advice}");
    for (edit, reason) in [
        (json!({"reflex": {"enabled": false}}), "ReflexOff"),
        (json!({"reflex": null, "mode": "Recommend"}), "OnlyRecommending"),
        (json!({"mode": "Apply", "suspend": true}), "Suspended"),
    ] {
        bed.edit_policy(edit);
        assert_eq!(
            bed.cluster.wait_for_reason(POLICY, "WeightsWatched", reason)["status"],
            "False"
        );
    }
    let unwatched = || bed.replicas[0].metric(&bed.cluster, "fluidlb_weights_unwatched");
    bed.host.wait_for("metric", || expect(unwatched(), |&count| count == 1.0));

    bed.edit_policy(json!({"restore": true}));
    bed.cluster.wait_for_reason(POLICY, "Ready", "Restored");
    assert_eq!(bed.target()["spec"], bed.original);
    bed.host.wait_for("no metric", || expect(unwatched(), |&count| count == 0.0));
    bed.edit_policy(json!({"restore": null, "suspend": false}));
    bed.next_step();
    restore(&bed, &["shop"]);
    bed.cluster.wait_for_reason(POLICY, "Ready", "Restored");
    assert_eq!(bed.target()["spec"], bed.original);
}

/// Lets nobody change the DestinationRule `for-metro`.
const FROZEN: &str = "
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata: {name: frozen}
spec:
  matchConstraints:
    resourceRules:
      - {apiGroups: [networking.istio.io], apiVersions: ['*'], operations: [UPDATE], resources: [destinationrules]}
  validations: [{expression: \"object.metadata.name != 'for-metro'\"}]
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata: {name: frozen}
spec: {policyName: frozen, validationActions: [Deny]}
";

#[test]
#[ignore = "needs the test bed"]
fn half_a_move_stays_if_it_is_for_safety_and_is_taken_back_if_it_only_saves() {
    let bed = zones(&Host::new(), &json!({}));
    let row = |site| json!({"from": format!("{site}/a/*"), "to": {"edge/a/*": 20, "metro/a/*": 60, "cloud/a/*": 20}});
    let setting = json!({"loadBalancer": {"localityLbSetting": {"distribute": SITES.map(row)}}});
    let rule = merged(documents(DEAR_RULE).remove(0), &json!({"spec": {"trafficPolicy": setting}}));
    let selective = json!({"metadata": {"name": "for-metro"}, "spec": {"workloadSelector": {"matchLabels": {"site": "metro"}}}});
    bed.cluster.apply(&rule);
    bed.cluster.apply(FROZEN);
    let selective = merged(rule, &selective);
    bed.cluster.apply(&selective);
    bed.host.wait_for("freeze", || {
        let label =
            json!({"metadata": {"labels": {"at": Timestamp::now().as_millisecond().to_string()}}});
        expect(bed.cluster.try_apply(merged(selective.clone(), &label)).err(), Option::is_some)
    });
    let edge = |health| {
        bed.mesh.backends[..3].iter().for_each(|pod| _ = pod.app.health.send_replace(health))
    };
    let weights = || weights::of(&bed.cluster.get(RULE).unwrap()).unwrap();
    let decision = |says: &str| {
        bed.host.wait_for(says, || {
            let status = bed.cluster.status(POLICY);
            expect(status, |status| status["lastDecision"]["reason"].to_string().contains(says))
        })
    };

    edge(Health::Failing);
    let targets =
        ["backend", "for-metro"].map(|name| json!({"kind": "DestinationRule", "name": name}));
    let spec = json!({"targets": targets, "reflex": {"enabled": false}});
    policy::manifests(spec).iter().for_each(|object| bed.cluster.apply(object));
    let status = decision("for-metro did not take its weights; DestinationRule backend did");
    let is_frozen = |row: &&Value| row["target"] == "for-metro";
    assert!(
        items(&status["weights"]).iter().filter(is_frozen).all(|row| row["to"]["edge/a/*"] == 20),
        "{status}"
    );
    assert!(status["lastDecision"]["applied"] == true && weights()[0] <= 2, "{status}");
    bed.cluster.wait_for_reason(POLICY, "TargetsWritable", "WriteRejected");

    // The other target is steered alone, until an edit of the policy has both tried again.
    edge(Health::Well);
    bed.host.wait_for("saving without the frozen rule", || {
        expect(bed.cluster.status(POLICY)["lastDecision"].take(), |last| {
            last["applied"] == true && last["code"] != "UnhealthySite"
        })
    });
    bed.edit_policy(json!({"step": {"maxChange": 0.2}, "shares": [{"to": "edge/a", "min": 30}]}));
    let status = decision("so the move was taken back");
    let decided = items(&status["weights"]).iter().find(|row| row["from"] == "edge/a/*").unwrap();
    assert!(
        status["lastDecision"]["applied"] == false && weights::by_site(&decided["to"]) == weights(),
        "{status}"
    );
    assert!(bed.cluster.kubectl(&["get", "events"]).contains("MoveIncomplete"));
}

/// An operator that has rights in the namespace `demo` alone, and weights there to give back.
fn confined() -> Bed {
    let mut bed = Bed::under(&Host::new(), &json!({"watchNamespaces": ["demo"]}));
    bed.steer(DEAR_RULE, json!({}));
    bed.next_step();
    bed
}

#[test]
#[ignore = "needs the test bed"]
fn a_policy_lets_go_when_its_namespace_is_deleted() {
    let bed = confined();
    bed.cluster.delete("/api/v1/namespaces/demo");
    bed.host.wait_for("end of the finalizer", || {
        expect(bed.cluster.get(POLICY)?["metadata"]["finalizers"].take(), |it| items(it).is_empty())
    });
    assert_eq!(bed.target()["spec"], bed.original);
}

#[test]
#[ignore = "needs the test bed, and builds kube-controller-manager"]
fn long_a_watched_namespace_can_be_deleted() {
    let bed = confined();
    let _controller = bed.cluster.start_namespace_controller();
    bed.cluster.populate("first", []);
    bed.cluster.delete("/api/v1/namespaces/first");
    bed.cluster.wait_until_gone("/api/v1/namespaces/first");

    bed.cluster.delete("/api/v1/namespaces/demo");
    // With no kubelet to confirm their end, the Pods would stay for ever.
    bed.host.wait_for("deletion of the Pods", || {
        let pods = bed.cluster.get("/api/v1/namespaces/demo/pods")?;
        let is_deleted = |pod: &Value| pod["metadata"]["deletionTimestamp"].is_string();
        expect(items(&pods["items"]).iter().all(is_deleted), |&all| all)
    });
    bed.cluster.kubectl(&["delete", "pods", "--all", "--force"]);
    bed.cluster.wait_until_gone("/api/v1/namespaces/demo");
    bed.host.get(&bed.replicas[0].probe_url("livenessProbe")).unwrap();
}
