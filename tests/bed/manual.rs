//! The bed, left running for a person. `tests/run --mesh` and `--cluster` start these.

use std::time::Duration;

use serde_json::json;

use crate::rig::bed::{Bed, DEAR_RULE};
use crate::rig::cluster::Cluster;
use crate::rig::host::Host;
use crate::rig::process::part;

#[test]
#[ignore = "runs until it is interrupted"]
fn manual_cluster() {
    let cluster = Cluster::start(&Host::new());
    cluster.install_crds(&["DestinationRule", "VirtualService", "Telemetry", "HTTPRoute"]);
    hand_over(&cluster, "helm install fluidlb charts/fluidlb");
}

#[test]
#[ignore = "runs until it is interrupted"]
fn manual_mesh() {
    let mut bed = Bed::with_round_trips([0, 20, 120]);
    let objective =
        json!({"name": "checkout", "service": "frontend", "percentile": 75, "latency": "180ms"});
    bed.steer(DEAR_RULE, json!({"window": "15s", "objectives": [objective]}));
    let suggestions = [
        "kubectl get balancingpolicies --watch",
        "kubectl describe balancingpolicy shop",
        "kubectl fluidlb status shop",
        "kubectl edit costmodel sites",
    ];
    hand_over(&bed.cluster, &suggestions.join("\n"));
}

fn hand_over(cluster: &Cluster, suggestions: &str) {
    let tools = cluster.host.dir.join("bin");
    std::fs::create_dir(&tools).unwrap();
    let fluidlb = env!("CARGO_BIN_EXE_fluidlb").into();
    for (name, path) in
        [("kubectl", part("kubectl")), ("helm", part("helm")), ("kubectl-fluidlb", fluidlb)]
    {
        std::os::unix::fs::symlink(path, tools.join(name)).unwrap();
    }
    let exports =
        format!("export KUBECONFIG='{}' PATH='{}':$PATH\n", cluster.kubeconfig, tools.display());
    let env = cluster.host.write("env", exports);
    println!("\nRunning for four hours, or until Ctrl-C. In another terminal:\n");
    println!("source {env}\n{suggestions}\n");
    for _ in 0..4 * 3600 {
        cluster.host.pause(Duration::from_secs(1));
    }
}
