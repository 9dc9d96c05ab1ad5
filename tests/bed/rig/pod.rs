//! One pod of the application: its container, its sidecar and its Pod object.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use tokio::net::TcpListener;

use super::app::{App, CORES, Caller, distance};
use super::cluster::{Cluster, NAMESPACE};
use super::host::Host;
use super::process::Process;
use super::sidecar::{ADMIN_PORT, APP_PORT, INBOUND_PORT, OUTBOUND_PORT, Sidecar, Telemetry};

/// Where a backend's callers connect, at the near end of the distance to its sidecar.
pub const POD_PORT: u16 = 18080;

const FRONTEND_WORK: Duration = Duration::from_millis(10);

pub struct Pod {
    pub name: String,
    pub service: &'static str,
    pub site: &'static str,
    pub address: IpAddr,
    pub app: Arc<App>,
    sidecar: Option<Process>,
}

impl Pod {
    pub fn frontend(host: &Host, site: &'static str) -> Self {
        let address = host.address();
        let backend = Caller::new(address, (address, OUTBOUND_PORT).into(), "backend");
        let app = App::serve((address, APP_PORT).into(), FRONTEND_WORK, Some(backend));
        let (name, app) = (format!("frontend-{site}"), host.runtime.block_on(app));
        Self { name, service: "frontend", site, address, app, sidecar: None }
    }

    pub fn backend(
        host: &Host,
        site: &'static str,
        number: usize,
        work: Duration,
        round_trip: Duration,
    ) -> Self {
        let address = host.address();
        let app = host.runtime.block_on(App::serve((address, APP_PORT).into(), work, None));
        let listener = host.runtime.block_on(TcpListener::bind((address, POD_PORT))).unwrap();
        host.runtime.spawn(distance(listener, (address, INBOUND_PORT).into(), round_trip));
        let name = format!("backend-{site}-{number}");
        Self { name, service: "backend", site, address, app, sidecar: None }
    }

    pub fn start_sidecar(&mut self, host: &Host, telemetry: Telemetry) {
        let Self { service, address, .. } = *self;
        let calls_out = service == "frontend";
        let sidecar = Sidecar { pod: &self.name, service, address, calls_out, telemetry };
        self.sidecar = Some(sidecar.start(host));
    }

    pub fn wait_for_sidecar(&self, host: &Host) {
        let ready = format!("http://{}:{ADMIN_PORT}/ready", self.address);
        host.wait_for(&format!("sidecar of {}", self.name), || host.get(&ready));
    }

    /// Writes its Pod, as running and Ready.
    pub fn register(&self, cluster: &Cluster) {
        let mut metadata =
            json!({"name": self.name, "labels": {"app": self.service, "site": self.site}});
        if self.service == "frontend" {
            metadata["annotations"] = json!({"sidecar.istio.io/status": "{}"});
        }
        let container = |name, cpu: u32| json!({"name": name, "image": name, "resources": {"limits": {"cpu": cpu.to_string()}}});
        let containers = [container("app", CORES), container("istio-proxy", 2)];
        let spec = json!({"nodeName": self.site, "containers": containers});
        cluster.run_pod(NAMESPACE, &json!({"metadata": metadata, "spec": spec}), self.address);
        cluster.set_pod_ready(NAMESPACE, &self.name, true);
    }

    /// Deletes its Pod as an eviction does. There is no kubelet, so it stays terminating.
    pub fn evict(&self, cluster: &Cluster) {
        cluster.delete_within(&self.path(), 30);
    }

    /// Ends its termination, and writes a new Pod of the same name.
    pub fn replace(&self, cluster: &Cluster) {
        cluster.delete(&self.path());
        self.register(cluster);
    }

    fn path(&self) -> String {
        format!("/api/v1/namespaces/{NAMESPACE}/pods/{}", self.name)
    }
}
