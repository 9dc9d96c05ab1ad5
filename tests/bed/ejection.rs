//! What real Envoy does under the `outlierDetection` that fluidlb advises, and under Istio's defaults.

use std::time::Duration;

use futures::StreamExt;
use serde_json::{Value, json};

use crate::rig::app::{Caller, Health};
use crate::rig::bed::{DEAR_RULE, mesh_cluster};
use crate::rig::cluster::documents;
use crate::rig::host::{Host, expect};
use crate::rig::mesh::{Layout, Mesh};
use crate::rig::policy::RULE;
use crate::rig::process::{Run, checkout};
use crate::rig::sidecar::{ADMIN_PORT, Collector, OUTBOUND_PORT, Telemetry};
use crate::rig::weights::distribute;

/// The lines that `plan` tells the user to add to a rule that has none.
fn advised(host: &Host) -> Value {
    let mut plan = host.command(env!("CARGO_BIN_EXE_fluidlb"));
    plan.current_dir(checkout("examples/recording"));
    let answer = plan.args(["plan", "-o", "json", "-f", "policy.yaml", "spans.jsonl.gz"]).succeed();
    let advice =
        answer.lines().find_map(|line| line.split_once("set outlierDetection: ")).unwrap().1;
    documents(advice.trim_end_matches(['"', ','])).remove(0)
}

#[test]
#[ignore = "needs the test bed"]
fn the_advised_settings_eject_a_dead_zone_but_not_every_pod_and_none_for_500s() {
    let host = Host::new();
    let (cluster, nowhere) = (mesh_cluster(&host), Collector::new(&host, "otlp"));
    let layout = Layout { frontends: 1, work: Duration::from_micros(100), ..Layout::ZONES };
    let mesh = Mesh::laid_out(&cluster, Telemetry::Spans { to: &nowhere, percent: 0.0 }, layout);
    let from = mesh.frontends[0].address;
    let caller = Caller::new(from, (from, OUTBOUND_PORT).into(), "backend");
    let admin = |page: &str| host.get(&format!("http://{from}:{ADMIN_PORT}/{page}")).unwrap();
    cluster.apply(DEAR_RULE);
    cluster.patch(RULE, &distribute([98, 1, 1]));

    // New settings give Envoy a new cluster, which has forgotten its ejections.
    let mut seconds = 100;
    let mut under = |mut settings: Value, health: Health, pods: usize| {
        seconds += 1;
        settings["baseEjectionTime"] = format!("{seconds}s").into();
        for patch in [Value::Null, settings] {
            cluster.patch(RULE, &json!({"spec": {"trafficPolicy": {"outlierDetection": patch}}}));
        }
        let is_active = |dump: &String| dump.contains(&format!("\"{seconds}s\""));
        host.wait_for("new cluster", || {
            expect(is_active(&admin("config_dump?resource=dynamic_active_clusters")), |&is| is)
        });
        for (position, pod) in mesh.backends.iter().enumerate() {
            pod.app.health.send_replace(if position < pods { health } else { Health::Well });
        }
        host.pause(Duration::from_millis(500));
        let failures = || {
            let calls = futures::stream::repeat_with(|| caller.call(Default::default())).take(300);
            let statuses: Vec<_> = host.runtime.block_on(calls.buffer_unordered(4).collect());
            statuses.iter().filter(|status| !status.is_success()).count()
        };
        failures();
        // Envoy's main thread ejects, a moment after a worker has counted the failures.
        host.pause(Duration::from_secs(1));
        let failed = failures();
        let ejected = admin("clusters").matches("failed_outlier_check").count();
        println!(
            "{pods} of 9 pods {health:?}: {ejected} ejected, then {failed} of 300 calls failed"
        );
        (ejected, failed)
    };
    let advised = advised(&host);
    assert_eq!(under(advised.clone(), Health::Refusing, 3), (3, 0));
    assert_eq!(under(advised.clone(), Health::Refusing, 9).0, 4);
    assert_eq!(under(advised, Health::Failing, 3).0, 0);

    assert_eq!(under(json!({}), Health::Refusing, 3).0, 0);
    assert_eq!(under(json!({"maxEjectionPercent": 50}), Health::Failing, 3).0, 3);
    assert_eq!(under(json!({"maxEjectionPercent": 100}), Health::Refusing, 9).0, 9);
}
