//! The stand-in for istiod, held to what istiod 1.31 was measured to do with the same Envoy.

use std::time::Duration;

use futures::StreamExt;
use serde_json::{Value, json};

use crate::rig::app::{Caller, Health};
use crate::rig::bed::{DEAR_RULE, mesh_cluster};
use crate::rig::cluster::{Cluster, NAMESPACE};
use crate::rig::host::{Host, expect};
use crate::rig::mesh::{Layout, Mesh};
use crate::rig::policy::RULE;
use crate::rig::sidecar::{Collector, OUTBOUND_PORT, Telemetry};

const CALLS: usize = 500;

const RETRYING: &str = "
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata: {name: backend}
spec:
  hosts: [backend]
  http: [{route: [{destination: {host: backend}}], retries: {attempts: 2, retryOn: 5xx}}]
";

/// The percentage of calls that each site served, and then the percentage that failed.
fn outcome(host: &Host, mesh: &Mesh) -> [f64; 4] {
    let from = mesh.frontends[0].address;
    let caller = Caller::new(from, (from, OUTBOUND_PORT).into(), "backend");
    mesh.take_served();
    let calls = futures::stream::repeat_with(|| caller.call(Default::default())).take(CALLS);
    let statuses: Vec<_> = host.runtime.block_on(calls.buffer_unordered(25).collect());
    let failures = statuses.iter().filter(|status| !status.is_success()).count();
    let [edge, metro, cloud] = mesh.take_served().map(|served| served.len());
    [edge, metro, cloud, failures].map(|calls| 100.0 * calls as f64 / CALLS as f64)
}

fn distribute(cluster: &Cluster, to: Value) {
    let setting = json!({"localityLbSetting": {"distribute": [{"from": "edge/a/*", "to": to}]}});
    cluster.patch(RULE, &json!({"spec": {"trafficPolicy": {"loadBalancer": setting}}}));
}

#[test]
#[ignore = "needs the test bed"]
fn the_stand_in_splits_calls_as_istiod_does() {
    let host = Host::new();
    let (cluster, nowhere) = (mesh_cluster(&host), Collector::new(&host, "otlp"));
    let layout = Layout { frontends: 1, work: Duration::from_micros(100), ..Layout::ZONES };
    let mesh = Mesh::laid_out(&cluster, Telemetry::Spans { to: &nowhere, percent: 0.0 }, layout);
    // Round robin among the localities leaves only a call or two of noise.
    let comes_to = |what: &str, wanted: [f64; 4]| {
        let close = |seen: &[f64; 4]| (0..4).all(|i| (seen[i] - wanted[i]).abs() < 0.7);
        host.wait_for(what, || expect(outcome(&host, &mesh), close));
    };
    let edge = &mesh.backends[..3];
    let set_ready = |pod: usize, ready| cluster.set_pod_ready(NAMESPACE, &edge[pod].name, ready);

    cluster.apply(DEAR_RULE);
    comes_to("split as the row says", [60.0, 25.0, 15.0, 0.0]);
    distribute(&cluster, json!({"edge/a/*": 98, "metro/a/*": 1, "cloud/a/*": 1}));
    (0..2).for_each(|pod| set_ready(pod, false));
    comes_to("small loss of weight for two unready pods", [95.8, 2.1, 2.1, 0.0]);
    set_ready(2, false);
    comes_to("even split around an unready zone", [0.0, 50.0, 50.0, 0.0]);
    (0..3).for_each(|pod| set_ready(pod, true));
    edge[..2].iter().for_each(|pod| pod.evict(&cluster));
    comes_to("zone's whole share on its last pod", [98.0, 1.0, 1.0, 0.0]);
    edge[2].evict(&cluster);
    comes_to("even split around a zone that is gone", [0.0, 50.0, 50.0, 0.0]);
    distribute(&cluster, json!({"edge/a/*": 100}));
    comes_to("failure of every call to the only zone listed", [0.0, 0.0, 0.0, 100.0]);

    edge.iter().for_each(|pod| pod.replace(&cluster));
    let region = json!({"metadata": {"labels": {"topology.kubernetes.io/region": "metro", "topology.kubernetes.io/zone": "b"}}});
    cluster.patch("/api/v1/nodes/cloud", &region);
    distribute(&cluster, json!({"edge/a/*": 99, "metro/*": 1}));
    comes_to("whole weight for each zone of a wildcard", [98.0, 1.0, 1.0, 0.0]);

    // Each retry looks for a pod not yet tried, so the fewer a zone has, the more calls get out.
    edge[2].evict(&cluster);
    cluster.apply(RETRYING);
    edge.iter().for_each(|pod| _ = pod.app.health.send_replace(Health::Failing));
    host.wait_for("retries that mostly stay in a failing zone", || {
        expect(outcome(&host, &mesh), |&[attempts, .., failed]| {
            attempts > 200.0 && (78.0..=89.0).contains(&failed)
        })
    });
}
