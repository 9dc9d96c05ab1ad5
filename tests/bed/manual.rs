//! The bed, left running for a person. `tests/run --mesh` and `--cluster` start these.

use std::time::Duration;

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
