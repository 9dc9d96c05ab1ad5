//! The operator's rules that need no API server. The test bed runs the rest against a real one.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use jiff::Timestamp;
use serde_json::{Value, json};

use super::cache::{Cache, Key, Kind, Watch};
use super::cluster::{PolicyOutline, without_reused_addresses};
use super::conditions::{self, Findings};
use super::fault::Fault;
use super::memory::Remembered;
use super::metrics::Metrics;
use super::schedule::OpenWindow;
use super::survey::{Surroundings, Survey};
use super::{client, ledger, memory, report};
use crate::api::interval::Interval;
use crate::api::policy::BalancingPolicySpec;
use crate::api::row::Row;
use crate::api::status::{BalancingPolicyStatus, TargetStatus};
use crate::api::target::TargetKind;
use crate::control::memory::Memory;
use crate::control::outcome::{Code, Decision, ObjectiveReport, Outcome, Savings};
use crate::mesh::object::Object;
use crate::mesh::pod::Pod;
use crate::source::live::Stats;
use crate::yaml;

const MINUTE: Interval = Interval(Duration::from_secs(60));

fn minute(n: i64) -> Timestamp {
    Timestamp::from_second(n * 60).unwrap()
}

/// The rule `backend`, with `local` percent kept local by `manager`.
fn rule(uid: &str, local: u32, manager: &str) -> Object {
    let fields = json!({"f:spec": {"f:trafficPolicy": {"f:loadBalancer": {"f:localityLbSetting": {"f:distribute": {}}}}}});
    let rows = json!([{"from": "eu/a/*", "to": {"eu/a/*": local, "eu/b/*": 100 - local}}]);
    Object::new(json!({
        "apiVersion": "networking.istio.io/v1",
        "kind": "DestinationRule",
        "metadata": {"name": "backend", "uid": uid, "managedFields": [{"manager": manager, "fieldsV1": fields}]},
        "spec": {"host": "backend", "trafficPolicy": {"loadBalancer": {"localityLbSetting": {"distribute": rows}}}},
    }))
    .unwrap()
}

fn rows(object: &Object) -> Vec<Row> {
    object.target("shop", &[]).unwrap().rows()
}

/// The ledger after the operator moved Git's 50 to 60.
fn steered() -> Vec<TargetStatus> {
    let mut records = Vec::new();
    ledger::save_original(&mut records, &rule("1", 50, "git"), &rule("1", 60, "fluidlb")).unwrap();
    ledger::note_write(&mut records, &rule("1", 60, "fluidlb"));
    records
}

fn overwrite(records: &mut Vec<TargetStatus>, at: Timestamp) {
    ledger::note_write(records, &rule("1", 60, "fluidlb"));
    assert!(ledger::observe(records, &rule("1", 50, "argocd-controller"), MINUTE, at).is_some());
}

#[test]
fn the_original_is_that_of_the_first_write_only() {
    let mut records = steered();
    ledger::save_original(&mut records, &rule("1", 60, "fluidlb"), &rule("1", 70, "fluidlb"))
        .unwrap();
    let restored = ledger::restored(&records[0], &rule("1", 70, "fluidlb")).unwrap().unwrap();
    assert_eq!(rows(&restored), rows(&rule("1", 50, "git")));
}

#[test]
fn the_third_overwrite_starts_a_back_off_that_names_the_manager_and_then_doubles() {
    let mut records = steered();
    for at in [0, 1] {
        overwrite(&mut records, minute(at));
        assert_eq!(ledger::back_off(&records[0], MINUTE, minute(at)), None);
    }
    for (at, windows) in [(2, 4), (7, 8)] {
        overwrite(&mut records, minute(at));
        let fault = ledger::back_off(&records[0], MINUTE, minute(at + windows - 1)).unwrap();
        assert!(fault.message.contains("argocd-controller"));
        assert_eq!(ledger::back_off(&records[0], MINUTE, minute(at + windows)), None);
    }
}

#[test]
fn one_overwrite_counts_once_and_is_forgiven_in_time() {
    let mut records = steered();
    overwrite(&mut records, minute(0));
    let overwritten = rule("1", 50, "argocd-controller");
    assert_eq!(ledger::observe(&mut records, &overwritten, MINUTE, minute(1)), None);
    assert_eq!(records[0].overwrites.as_ref().unwrap().count, 1);
    ledger::observe(&mut records, &overwritten, MINUTE, minute(30));
    assert_eq!(records[0].overwrites, None);
}

#[test]
fn our_own_write_that_a_crash_left_unrecorded_is_no_overwrite() {
    let mut records = steered();
    assert_eq!(ledger::observe(&mut records, &rule("1", 70, "fluidlb"), MINUTE, minute(0)), None);
}

#[test]
fn a_target_made_again_has_a_new_original_unless_it_has_our_weights() {
    let mut records = steered();
    assert_eq!(ledger::restored(&records[0], &rule("2", 30, "git")), Ok(None));
    ledger::observe(&mut records, &rule("2", 60, "velero"), MINUTE, minute(0));
    assert_eq!((&records[0].uid[..], &records[0].original), ("2", &steered()[0].original));
    ledger::observe(&mut records, &rule("3", 30, "git"), MINUTE, minute(0));
    assert_eq!(records, []);
}

#[test]
fn a_rule_that_moved_on_to_failover_is_not_restored() {
    let mut json = rule("1", 60, "git").json().clone();
    json["spec"]["trafficPolicy"]["loadBalancer"]["localityLbSetting"] = json!({"failover": [{}]});
    assert_eq!(ledger::restored(&steered()[0], &Object::new(json).unwrap()), Ok(None));
}

fn survey(name: &str, targets: &str, around: &Surroundings) -> Survey {
    let spec = format!("{{costModel: c, targets: [{targets}]}}");
    let spec: BalancingPolicySpec = yaml::from_str(&spec).unwrap();
    let holds = around.policies.iter().any(|p| p.name == name && !p.holds.is_empty());
    let records = if holds { steered() } else { Vec::new() };
    Survey::new(
        &Key::new("shop", name),
        &spec,
        &records,
        (around, &around.select("shop", &spec)),
        minute(0),
    )
}

const BACKEND: &str = "{kind: DestinationRule, name: backend}";

#[test]
fn a_target_belongs_to_the_policy_that_holds_its_original_or_else_the_oldest() {
    let object = Arc::new(rule("1", 50, "git"));
    let policy = |name: &str, created: &str, holds: bool| {
        let holds = Vec::from_iter(holds.then(|| object.reference()));
        Arc::new(PolicyOutline {
            name: name.into(),
            created: created.into(),
            namespace: "shop".into(),
            applies: true,
            targets: vec![object.reference().into()],
            holds,
            ..Default::default()
        })
    };
    for (young_holds, winner, loser) in [(false, "old", "young"), (true, "young", "old")] {
        let policies = vec![policy("young", "2026", young_holds), policy("old", "2025", false)];
        let around = Surroundings {
            objects: vec![("shop".into(), object.clone())],
            policies,
            ..Default::default()
        };
        assert_eq!(survey(winner, BACKEND, &around).writable.len(), 1);
        let lost = survey(loser, BACKEND, &around);
        assert_eq!((lost.writable.len(), lost.targets.len()), (0, 1));
        assert_eq!(lost.faults[0].reason, "TargetClaimed");
        assert!(lost.faults[0].message.contains(winner));
    }
}

#[test]
fn a_missing_kind_or_object_leaves_the_other_targets_steered() {
    let around = Surroundings {
        objects: vec![("shop".into(), Arc::new(rule("1", 50, "git")))],
        unavailable: vec![(TargetKind::HttpRoute, "no CRD".into())],
        ..Default::default()
    };
    let targets =
        format!("{{kind: HTTPRoute, name: a}}, {{kind: VirtualService, name: b}}, {BACKEND}");
    let survey = survey("p", &targets, &around);
    let reasons: Vec<_> = survey.faults.iter().map(|fault| &fault.reason).collect();
    assert_eq!(reasons, ["KindUnavailable", "TargetNotFound"]);
    assert_eq!(survey.writable.len(), 1);
}

fn shift(observed_seconds: f64) -> Outcome {
    let objective = ObjectiveReport {
        name: "say \"p95\"".into(),
        percentile: 95.0,
        limit_seconds: 0.6,
        observed_seconds,
        observed_mean_seconds: 0.3,
        predicted_seconds: 0.55,
        mean_seconds: 0.3,
        cost_per_millisecond_hour: None,
    };
    Outcome {
        decision: Decision::Shift,
        cost_per_hour: Some(4.5),
        savings: Some(Savings {
            currency: "USD".into(),
            original_cost_per_hour: 6.0,
            ..Savings::default()
        }),
        objectives: vec![objective],
        ..Outcome::hold(Code::Cheaper, "Cheaper.".into(), rows(&rule("1", 60, "fluidlb")))
    }
}

/// The status after one more window, which ends at `at`.
fn decided(
    old: &BalancingPolicyStatus,
    outcome: &Outcome,
    records: usize,
    at: i64,
) -> BalancingPolicyStatus {
    let mut status = old.clone();
    report::record(&mut status, outcome, minute(at), records, Some("USD"));
    let findings = Findings { targets: Some(Vec::new()), ..Default::default() };
    conditions::update(&mut status, &findings, Some(1), minute(at));
    status
}

#[test]
fn the_columns_give_latency_weights_cost_and_saving() {
    let status = decided(&Default::default(), &shift(0.512), 100, 1);
    let expected = json!({"latency": "p95 512 ms/600 ms", "weights": "eu/a:60 eu/b:40", "cost": "4.50 USD", "saving": "25%"});
    assert_eq!(json!(status.summary), expected);
}

#[test]
fn another_empty_window_changes_nothing_even_after_a_round_trip() {
    let empty = Outcome::hold(Code::NoTelemetry, "Nothing came.".into(), Vec::new());
    let first = decided(&Default::default(), &empty, 0, 1);
    let stored: BalancingPolicyStatus = serde_json::from_value(json!(first)).unwrap();
    assert_eq!(decided(&stored, &empty, 0, 2), first);
    assert_eq!(first.conditions[0].status, "False");
}

#[test]
fn history_is_bounded_and_keeps_one_of_a_run_of_holds() {
    let settled = Outcome::hold(Code::Settled, "Settled.".into(), Vec::new());
    let status = (0..30).fold(Default::default(), |old, at| decided(&old, &shift(0.5), 9, at));
    let status = (30..60).fold(status, |old, at| decided(&old, &settled, 9, at));
    assert_eq!(status.last_decision.unwrap().window_end.0, minute(59));
    assert_eq!((status.history.len(), status.history[0].window_end.0), (10, minute(29)));
}

#[test]
fn transition_times_and_events_follow_changes_of_state_only() {
    let met = decided(&Default::default(), &shift(0.5), 9, 1);
    let missed = decided(&met, &shift(0.7), 9, 2);
    let still_missed = decided(&missed, &shift(0.8), 9, 3);
    let since: Vec<_> = still_missed.conditions.iter().map(|c| c.last_transition_time.0).collect();
    assert_eq!(since, [minute(1), minute(1), minute(2)]);
    assert_eq!(conditions::transitions(&met, &missed)[0].reason, "OverLimit");
    assert_eq!(conditions::transitions(&missed, &still_missed), []);
    assert!(!conditions::transitions(&still_missed, &met)[0].warning);
}

#[test]
fn a_refusal_makes_a_policy_unready_only_if_it_is_meant_to_write() {
    for (applying, ready) in [(true, "False"), (false, "True")] {
        let mut status = decided(&Default::default(), &shift(0.5), 9, 1);
        let targets = Some(vec![Fault::new("ConsistentHashing", "Remove it".into())]);
        conditions::update(
            &mut status,
            &Findings { targets, applying, ..Default::default() },
            Some(2),
            minute(2),
        );
        assert_eq!(
            (&status.conditions[0].status[..], &status.conditions[1].status[..]),
            (ready, "False")
        );
    }
}

#[test]
fn a_stopped_policy_keeps_its_state_and_drops_its_measurements() {
    let mut status = BalancingPolicyStatus {
        targets: steered(),
        ..decided(&Default::default(), &shift(0.7), 9, 1)
    };
    let blocker = Some(Fault::new("Suspended", String::new()));
    conditions::update(
        &mut status,
        &Findings { blocker, ..Default::default() },
        Some(2),
        minute(2),
    );
    assert_eq!((status.targets, status.cost_per_hour), (steered(), None));
    assert_eq!(status.conditions[2].reason, "NotMeasured");
}

#[test]
fn memory_survives_storage_and_what_cannot_be_read_is_a_problem() {
    assert_eq!(memory::unpack(Some(&memory::pack(&Memory::default()))), Ok(Memory::default()));
    assert_eq!(memory::unpack(Some("e30=")).unwrap_err().reason, "MemoryUnreadable");
}

#[test]
fn a_patch_names_only_what_changed_and_leads_to_the_new_object() {
    let old = json!({"spec": {"host": "a", "policy": {"tls": 1, "gone": 2}, "list": [1, 2]}});
    let new = json!({"spec": {"host": "a", "policy": {"tls": 1, "new": {"x": 3}}, "list": [1]}});
    let patch = client::merge_patch(&old, &new);
    assert_eq!(patch, json!({"spec": {"policy": {"gone": null, "new": {"x": 3}}, "list": [1]}}));
    let mut patched: Value = old;
    json_patch::merge(&mut patched, &patch);
    assert_eq!(patched, new);
}

#[test]
fn a_reused_address_belongs_to_the_pod_that_is_ready() {
    let pod = |address: &str, ready| Pod { address: address.parse().ok(), ready, ..Pod::default() };
    let pods = vec![pod("10.0.0.1", false), pod("10.0.0.1", true), pod("10.0.0.2", false)];
    assert_eq!(
        without_reused_addresses(pods),
        [pod("", false), pod("10.0.0.1", true), pod("10.0.0.2", false)]
    );
}

#[test]
fn metrics_follow_status_escape_labels_and_end_with_the_policy() {
    let (metrics, key) = (Arc::new(Metrics::default()), Key::new("shop", "p"));
    let page = || {
        let (skipped, refused) = Default::default();
        let stats = Stats {
            spans: 7,
            logs: 0,
            skipped,
            refused,
            held: 7,
            kept: 1.0,
            newest_age: None,
            peers: 0,
        };
        metrics.render(stats).unwrap()
    };
    metrics.publish(&key, &decided(&Default::default(), &shift(0.5), 9, 1));
    metrics.count_decision(&key, &shift(0.5), Duration::from_millis(20));
    for line in [
        r#"fluidlb_weight_percent{namespace="shop",policy="p",kind="DestinationRule",target="backend",from="eu/a/*",to="eu/b/*"} 40.0"#,
        r#"fluidlb_objective_observed_seconds{namespace="shop",policy="p",objective="say \"p95\""} 0.5"#,
        r#"fluidlb_decisions_total{namespace="shop",policy="p",decision="Shift",reason="Cheaper"} 1"#,
        r#"fluidlb_telemetry_records_total{signal="span"} 7"#,
        "fluidlb_step_duration_seconds_count 1",
    ] {
        assert!(page().lines().any(|found| found == line), "{line} is not in:\n{}", page());
    }
    metrics.forget(&key);
    assert!(!page().contains("policy="));
}

/// The API server here lists one Node, and then has nothing more to say.
#[tokio::test]
async fn a_watch_that_panics_is_started_again() {
    static HAS_PANICKED: AtomicBool = AtomicBool::new(false);
    let server = axum::Router::new().fallback(async |uri: http::Uri| {
        if uri.query().is_some_and(|query| query.contains("watch=true")) {
            std::future::pending::<()>().await;
        }
        axum::Json(
            json!({"metadata": {"resourceVersion": "1"}, "items": [{"metadata": {"name": "a"}}]}),
        )
    });
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, server).into_future());

    let (sender, mut changes) = tokio::sync::broadcast::channel(1);
    let watch = Watch {
        client: kube::Config::new(url.parse().unwrap()).try_into().unwrap(),
        kind: Kind { group: "", versions: &["v1"], name: "Node", plural: "nodes" },
        namespace: None,
        selector: None,
        changes: Some(sender),
        linger: Duration::ZERO,
    };
    let cache = Cache::start(watch, |_| {
        assert!(HAS_PANICKED.swap(true, Ordering::Relaxed), "a fault in the first attempt");
        Some(())
    });
    tokio::time::timeout(Duration::from_secs(60), changes.recv()).await.unwrap().unwrap();
    assert!(cache.get(&Key::new("", "a")).is_some());
}

#[tokio::test]
async fn what_the_reflex_noted_outlasts_a_pass_unless_the_stored_memory_has_changed() {
    let noted =
        |json| Memory::from_json(&json!({"version": 1, "memory": json}).to_string()).unwrap();
    let (mut status, mut remembered) = (BalancingPolicyStatus::default(), Remembered::default());
    remembered.replace(noted(json!({"doubt": 1})));
    remembered.follow(&status).unwrap();
    remembered.store(&mut status).await;
    assert_eq!(memory::unpack(status.memory.as_deref()), Ok(noted(json!({"doubt": 1}))));

    // The API server does not take the next status.
    remembered.replace(noted(json!({"doubt": 2})));
    remembered.store(&mut status.clone()).await;
    remembered.follow(&status).unwrap();
    assert_eq!(*remembered.shared(), noted(json!({"doubt": 1})));
}

#[test]
fn a_write_of_the_reflex_keeps_the_window_open_and_an_edit_marks_the_next() {
    let targets = |local| vec![rule("1", local, "git").target("shop", &[]).unwrap()];
    let open = |local| OpenWindow::after_change(targets(local), minute(0), Duration::ZERO);
    let (mut window, moved) = (open(90), rule("1", 40, "fluidlb"));
    window.allow_for(&[moved.reference()], &rows(&moved));
    assert_eq!(window, open(40));
    assert_eq!(open(40).replacing(Some(window.clone())).edited, []);
    let edited = open(70).replacing(Some(window));
    assert_eq!(open(70).replacing(Some(edited)).edited, [moved.reference()]);
}
