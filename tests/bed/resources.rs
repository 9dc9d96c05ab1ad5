//! What the API server refuses, and what the operator refuses to write.

use serde_json::{Value, json};

use crate::rig::bed::{Bed, DEAR_RULE, mesh_cluster};
use crate::rig::cluster::{Cluster, documents, items, text};
use crate::rig::host::{Host, expect};
use crate::rig::operator::Replica;
use crate::rig::policy::{self, POLICY, RULE, merged};
use crate::rig::process::checkout;

#[test]
#[ignore = "needs the test bed"]
fn the_api_server_refuses_a_bad_resource_and_names_the_field() {
    let cluster = Cluster::start(&Host::new());
    cluster.apply(include_str!("../../crds/fluidlb.yaml"));
    let table = documents(include_str!("../../src/api/invalid.yaml")).remove(0);
    for (kind, spec) in table["valid"].as_object().unwrap() {
        let metadata = json!({"name": "trial"});
        let valid = json!({"apiVersion": "fluidlb.dev/v1alpha1", "kind": kind, "metadata": metadata, "spec": spec});
        let trial = format!("{}?dryRun=All", policy::collection("demo", &valid));
        cluster.host.wait_for(&format!("valid {kind}"), || cluster.try_create(&trial, &valid));
        for case in items(&table["cases"][kind]) {
            let invalid = merged(valid.clone(), &json!({"spec": case[1]}));
            let refusal = cluster.try_create(&trial, &invalid).unwrap_err();
            assert!(
                refusal.starts_with("422") && refusal.contains(text(&case[0])),
                "{case}: {refusal}"
            );
        }
    }
    let [_, misspelt] = policy::manifests(json!({"windw": "1m"}));
    assert!(cluster.try_apply(misspelt).unwrap_err().contains("spec.windw"));
    let explained = cluster.kubectl(&["explain", "balancingpolicy.spec.step.maxChange"]);
    assert!(explained.contains("longest move"), "{explained}");

    cluster.install_crds(&["DestinationRule", "Telemetry"]);
    for example in ["recording/policy.yaml", "telemetry/telemetry.yaml"] {
        cluster.apply(std::fs::read_to_string(checkout("examples").join(example)).unwrap());
    }
}

#[test]
#[ignore = "needs the test bed"]
fn each_target_that_must_not_be_written_is_refused_with_its_reason() {
    let cluster = mesh_cluster(&Host::new());
    cluster.release("install", &json!({}));
    let _operator = Replica::start(&cluster);
    let plain = json!({
        "apiVersion": "networking.istio.io/v1",
        "kind": "DestinationRule",
        "metadata": {"name": "backend"},
        "spec": {"host": "backend"},
    });
    let cases: Vec<Value> = serde_yaml::from_str(include_str!("manifests/refusals.yaml")).unwrap();
    for case in &cases {
        let (reason, namespace) = (text(&case["reason"]), text(&case["reason"]).to_lowercase());
        let rules = items(&case["objects"]).iter().map(|rule| merged(plain.clone(), rule));
        cluster.populate(&namespace, rules.chain(policy::manifests(json!({}))));
        let condition =
            cluster.wait_for_reason(&policy::in_namespace(&namespace), "TargetsWritable", reason);
        println!("{}", condition["message"]);
        assert_eq!(condition["status"], "False");
        assert!(text(&condition["message"]).contains(case["names"].as_str().unwrap_or("backend")));
        cluster.wait_for_reason(&policy::in_namespace(&namespace), "Ready", reason);
    }

    let [prices, second] = policy::manifests(json!({}));
    let first = merged(second.clone(), &json!({"metadata": {"name": "first"}}));
    cluster.populate("claimed", [plain, prices, first, second]);
    let condition =
        cluster.wait_for_reason(&policy::in_namespace("claimed"), "Ready", "TargetClaimed");
    assert!(text(&condition["message"]).contains("first"), "{condition}");
    assert!(cluster.audited_steps().is_empty());
}

/// The refusals above meet no telemetry. Here there is a step to take, and it must wait.
#[test]
#[ignore = "needs the test bed"]
fn a_refused_target_is_left_alone_until_the_obstacle_is_gone() {
    let mut bed = Bed::start();
    let mark = |value: Value| json!({"metadata": {"annotations": {"argo-rollouts.argoproj.io/managed-by-rollouts": value}}});
    let managed = merged(documents(DEAR_RULE).remove(0), &mark(json!("backend")));
    bed.steer(&managed.to_string(), json!({}));
    // A policy elsewhere names the same services, and must see none of their traffic.
    let rule = merged(documents(DEAR_RULE).remove(0), &json!({"spec": {"host": "backend"}}));
    bed.cluster.populate("other", policy::manifests(json!({})).into_iter().chain([rule]));

    bed.host.wait_for("step that is due", || {
        expect(bed.cluster.status(POLICY)["lastDecision"].take(), |last| {
            last["decision"] == "Shift"
        })
    });
    bed.cluster.wait_for_reason(&policy::in_namespace("other"), "Ready", "NoTelemetry");
    assert_eq!(bed.cluster.next_decision(POLICY)["lastDecision"]["applied"], false);
    assert_eq!(bed.target()["metadata"]["generation"], 1);

    bed.cluster.patch(RULE, &mark(Value::Null));
    bed.next_step();
    bed.finish();
}

#[test]
#[ignore = "needs the test bed"]
fn a_missing_crd_disables_only_its_own_kind() {
    let cluster = Cluster::start(&Host::new());
    cluster.install_crds(&["DestinationRule"]);
    cluster.release("install", &json!({}));
    let _operator = Replica::start(&cluster);
    cluster.populate("rule", policy::manifests(json!({})).into_iter().chain(documents(DEAR_RULE)));
    let route = json!({"targets": [{"kind": "HTTPRoute", "name": "backend"}]});
    cluster.populate("route", policy::manifests(route));
    cluster.wait_for_reason(&policy::in_namespace("rule"), "TargetsWritable", "Writable");
    cluster.wait_for_reason(&policy::in_namespace("route"), "TargetsWritable", "KindUnavailable");

    cluster.install_crds(&["HTTPRoute"]);
    cluster.wait_for_reason(&policy::in_namespace("route"), "TargetsWritable", "TargetNotFound");
}
