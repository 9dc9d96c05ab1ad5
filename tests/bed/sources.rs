//! The loop closes from each source of telemetry.

mod connections;

use std::time::Duration;

use serde_json::json;

use crate::rig::audit::time;
use crate::rig::backends;
use crate::rig::bed::{Bed, DEAR_RULE, mesh_cluster};
use crate::rig::cluster::SYSTEM;
use crate::rig::host::{Host, expect};
use crate::rig::mesh::{Mesh, NEARBY};
use crate::rig::policy::{COST_MODEL, POLICY};
use crate::rig::sidecar::{Collector, Telemetry};

fn assert_loop_closes(bed: &mut Bed) {
    bed.steer(DEAR_RULE, json!({}));
    // The second step needs a window in which Envoy followed the first.
    bed.wait_for_weights("two steps off the edge", |[edge, ..]| edge <= 45);
    bed.finish().iter().for_each(|step| bed.assert_whole_window(step));
}

#[test]
#[ignore = "needs the test bed"]
fn the_loop_closes_from_access_logs_sent_with_tls_and_a_token() {
    const TOKEN: &str = "a-token-that-must-not-be-logged";
    let host = Host::new();
    let cluster = mesh_cluster(&host);
    let identity = host.authority.issue(Collector::SERVER_NAME);
    let authority = host.authority.certificate();
    let tls =
        json!({"tls.crt": identity.certificate, "tls.key": identity.key, "ca.crt": authority});
    for (name, data) in [("otlp-tls", tls), ("otlp-token", json!({"token": TOKEN}))] {
        let secret = json!({"metadata": {"name": name}, "stringData": data});
        cluster.create(&format!("/api/v1/namespaces/{SYSTEM}/secrets"), &secret);
    }
    let mut collector = Collector::new(&host, "otlp");
    collector.token = Some(TOKEN.into());
    let mesh = Mesh::start(&cluster, Telemetry::AccessLogs(&[&collector]), NEARBY);
    let values = json!({"receiver": {"tlsSecret": "otlp-tls", "tokenSecret": "otlp-token"}});
    let mut bed = Bed::install(cluster, mesh, collector, &values);
    assert_loop_closes(&mut bed);

    let replica = &bed.replicas[0];
    let server = (Collector::SERVER_NAME, (replica.address, 4318).into());
    let client = host.authority.client().resolve(server.0, server.1).build().unwrap();
    let export = || client.post(format!("https://{}:4318/v1/logs", server.0)).json(&json!({}));
    host.send(export().bearer_auth(TOKEN)).unwrap();
    assert!(host.send(export()).unwrap_err().starts_with("401"));
    assert!(!replica.process().log().contains(TOKEN));
}

#[test]
#[ignore = "needs the test bed"]
fn the_loop_closes_from_jaeger_with_windows_larger_than_one_reply() {
    let host = Host::new();
    let (cluster, jaeger) = (mesh_cluster(&host), backends::jaeger(&host));
    let to_jaeger = Collector::new(&host, "jaeger");
    to_jaeger.set_endpoints([jaeger.address]);
    let mesh = Mesh::start(&cluster, Telemetry::Spans { to: &to_jaeger, percent: 100.0 }, NEARBY);
    // A window has about 300 traces.
    let values = json!({"telemetry": {"jaeger": {"url": jaeger.url}, "pollLimit": 100}});
    let mut bed = Bed::install(cluster, mesh, Collector::new(&host, "unused"), &values);
    assert_loop_closes(&mut bed);
    assert_eq!(bed.replicas[0].metric(&bed.cluster, "fluidlb_telemetry_records_total"), 0.0);
}

#[test]
#[ignore = "needs the test bed"]
fn prometheus_corrects_a_sampling_rate_that_the_policy_has_wrong() {
    let host = Host::new();
    let (cluster, collector) = (mesh_cluster(&host), Collector::new(&host, "otlp"));
    let mesh = Mesh::start(&cluster, Telemetry::Spans { to: &collector, percent: 30.0 }, NEARBY);
    let prometheus = backends::prometheus(&host, &mesh);
    let values = json!({"telemetry": {"prometheus": {"url": prometheus.url}}});
    let mut bed = Bed::install(cluster, mesh, collector, &values);
    // At these prices the cost of an hour is the number of calls a second.
    bed.steer(DEAR_RULE, json!({"mode": "Recommend", "window": "15s"}));
    let price = json!({"locality": "*", "service": "backend", "perMillionRequests": 1e6 / 3600.0});
    bed.cluster.patch(COST_MODEL, &json!({"spec": {"compute": [price]}}));

    let status = host.wait_for("priced window", || {
        expect(bed.cluster.status(POLICY), |status| status["costPerHour"].is_number())
    });
    let end = time(&status["lastDecision"]["windowEnd"]);
    let sent = bed.mesh.sent(end - Duration::from_secs(15)..end) as f64;
    let traced = status["lastDecision"]["records"].as_f64().unwrap() / 3.0;
    let believed = 15.0 * status["costPerHour"].as_f64().unwrap();
    println!("{sent} requests were sent, {traced:.0} traced and {believed:.0} believed");
    assert!(traced < 0.4 * sent && (believed / sent - 1.0).abs() < 0.1);
}

#[test]
#[ignore = "needs the test bed"]
fn the_loop_closes_through_a_collector_that_batches_and_copies_to_jaeger() {
    let mut bed = Bed::under(&Host::new(), &json!({"telemetry": {"grace": "4s"}}));
    let jaeger = backends::jaeger(&bed.host);
    let collector = backends::collector(&bed.host, jaeger.address, bed.replicas[0].address);
    bed.collector.set_endpoints([collector.address]);
    bed.host.wait_for("spans in Jaeger", || {
        expect(bed.host.get(&format!("{}/api/v3/services", jaeger.url))?, |it| {
            it.contains("backend")
        })
    });
    assert_loop_closes(&mut bed);
}
