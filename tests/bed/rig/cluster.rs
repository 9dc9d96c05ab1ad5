//! A real API server and etcd, with RBAC enforced, and real kubectl and Helm to use them.

use std::net::IpAddr;
use std::ops::Range;
use std::path::PathBuf;
use std::process::Command;
use std::rc::Rc;

use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::Timestamp;
use reqwest::Method;
use serde_json::{Value, json};

use super::host::{Host, PATIENCE};
use super::process::{Process, Run, checkout, part};

/// The namespace of the application, and kubectl's default.
pub const NAMESPACE: &str = "demo";
/// The namespace of the operator, where Pods must meet the restricted security standard.
pub const SYSTEM: &str = "fluidlb-system";

pub struct Cluster {
    api_server: Option<Process>,
    _etcd: Process,
    pub kubeconfig: String,
    /// When the operator may rightly be refused: as a test has arranged, or while the API server
    /// starts, which forbids everything until it has read the roles.
    pub refusing: Vec<Range<Timestamp>>,
    address: IpAddr,
    admin_token: String,
    kubectl: PathBuf,
    pub host: Rc<Host>,
}

impl Cluster {
    pub fn start(host: &Rc<Host>) -> Self {
        let address = host.address();
        let (clients, peers) =
            (format!("http://{address}:12379"), format!("http://{address}:12380"));
        let mut etcd = host.command(part("etcd"));
        etcd.args(["--unsafe-no-fsync", "--log-level=warn"]).args([
            format!("--data-dir={address}/etcd"),
            format!("--listen-client-urls={clients}"),
            format!("--advertise-client-urls={clients}"),
            format!("--listen-peer-urls={peers}"),
            format!("--initial-advertise-peer-urls={peers}"),
            format!("--initial-cluster=default={peers}"),
        ]);
        let mut cluster = Self {
            api_server: None,
            _etcd: host.serve(&format!("etcd-{address}"), &mut etcd),
            kubeconfig: String::new(),
            refusing: Vec::new(),
            address,
            admin_token: hex::encode(rand::random::<[u8; 16]>()),
            kubectl: part("kubectl"),
            host: host.clone(),
        };
        cluster.kubeconfig = cluster.write_kubeconfig("admin", &cluster.admin_token);
        cluster.write_credentials();
        cluster.start_api_server();
        let restricted = json!({"pod-security.kubernetes.io/enforce": "restricted"});
        for metadata in [json!({"name": NAMESPACE}), json!({"name": SYSTEM, "labels": restricted})]
        {
            cluster.create("/api/v1/namespaces", &json!({"metadata": metadata}));
        }
        cluster
    }

    fn write_credentials(&self) {
        let identity = self.host.authority.issue(self.address);
        self.write("tls.crt", identity.certificate);
        self.write("tls.key", identity.key);
        self.write("tokens.csv", format!("{},admin,admin,system:masters\n", self.admin_token));
    }

    /// Writes a file that belongs to this cluster.
    pub fn write(&self, name: &str, contents: String) -> String {
        self.host.write(&format!("{}/{name}", self.address), contents)
    }

    pub fn path(&self, name: &str) -> String {
        self.host.path(&format!("{}/{name}", self.address))
    }

    pub fn write_kubeconfig(&self, user: &str, token: &str) -> String {
        let authority = BASE64_STANDARD.encode(self.host.authority.certificate());
        let server = json!({"server": self.url(""), "certificate-authority-data": authority});
        let context = json!({"cluster": "bed", "user": user, "namespace": NAMESPACE});
        let config = json!({
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "bed", "cluster": server}],
            "users": [{"name": user, "user": {"token": token}}],
            "contexts": [{"name": "bed", "context": context}],
            "current-context": "bed",
        });
        self.write(&format!("{user}.kubeconfig"), config.to_string())
    }

    pub fn start_api_server(&mut self) {
        let (address, began) = (self.address, Timestamp::now());
        let mut command = self.host.command(part("kube-apiserver"));
        command.current_dir(self.path("")).env("GOGC", "400").args([
            &format!("--etcd-servers=http://{address}:12379"),
            &format!("--bind-address={address}"),
            &format!("--advertise-address={address}"),
            "--secure-port=16443",
            "--tls-cert-file=tls.crt",
            "--tls-private-key-file=tls.key",
            "--token-auth-file=tokens.csv",
            "--authorization-mode=RBAC",
            "--enable-admission-plugins=OwnerReferencesPermissionEnforcement",
            "--service-account-issuer=bed",
            "--service-account-key-file=tls.crt",
            "--service-account-signing-key-file=tls.key",
            // No controller makes each namespace's default service account.
            "--disable-admission-plugins=ServiceAccount",
            // Endpoints cannot hold a loopback address.
            "--endpoint-reconciler-type=none",
            "--service-cluster-ip-range=10.96.0.0/16",
            &format!(
                "--audit-policy-file={}",
                checkout("tests/bed/manifests/audit.yaml").display()
            ),
            "--audit-log-path=audit.jsonl",
            "--audit-log-maxsize=10000",
        ]);
        self.api_server = Some(self.host.serve(&format!("kube-apiserver-{address}"), &mut command));
        self.host.wait_for("API server", || self.host.send(self.request(Method::GET, "/readyz")));
        self.refusing.push(began..Timestamp::now());
    }

    pub fn api_server(&self) -> &Process {
        self.api_server.as_ref().unwrap()
    }

    /// The real controller that empties a namespace which is being deleted.
    pub fn start_namespace_controller(&self) -> Process {
        let mut command = self.host.command(part("kube-controller-manager"));
        command.args(["--controllers=namespace", "--leader-elect=false", "--secure-port=0"]);
        self.host.serve("kube-controller-manager", command.args(["--kubeconfig", &self.kubeconfig]))
    }

    pub fn kill_api_server(&mut self) {
        self.api_server = None;
    }

    /// A client of this cluster, such as `kubectl` or `fluidlb status`.
    pub fn client(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = self.host.command(program);
        command.env("KUBECONFIG", &self.kubeconfig);
        command
    }

    #[track_caller]
    pub fn kubectl(&self, args: &[&str]) -> String {
        self.client(&self.kubectl).args(args).succeed()
    }

    /// `kubectl apply`, which the API server may refuse.
    pub fn try_apply(&self, manifests: impl ToString) -> Result<String, String> {
        let args = ["apply", "--validate=strict", "-f", "-"];
        self.client(&self.kubectl).args(args).attempt(&manifests.to_string())
    }

    #[track_caller]
    pub fn apply(&self, manifests: impl ToString) {
        self.try_apply(manifests).unwrap();
    }

    // Tests poll, and set up, without kubectl: starting it costs more than the request does.

    fn url(&self, path: &str) -> String {
        format!("https://{}:16443{path}", self.address)
    }

    fn request(&self, method: Method, path: &str) -> reqwest::RequestBuilder {
        self.host.http.request(method, self.url(path)).bearer_auth(&self.admin_token)
    }

    fn json(&self, request: reqwest::RequestBuilder) -> Result<Value, String> {
        self.host.send(request).map(|body| serde_json::from_str(&body).unwrap())
    }

    pub fn get(&self, path: &str) -> Result<Value, String> {
        self.json(self.request(Method::GET, path))
    }

    pub fn try_create(&self, collection: &str, object: &Value) -> Result<Value, String> {
        self.json(self.request(Method::POST, collection).json(object))
    }

    #[track_caller]
    pub fn create(&self, collection: &str, object: &Value) -> Value {
        self.try_create(collection, object).unwrap()
    }

    /// A JSON merge patch.
    #[track_caller]
    pub fn patch(&self, path: &str, patch: &Value) -> Value {
        let request = self.request(Method::PATCH, path).body(patch.to_string());
        self.json(request.header("content-type", "application/merge-patch+json")).unwrap()
    }

    #[track_caller]
    pub fn delete(&self, path: &str) {
        self.delete_within(path, 0);
    }

    #[track_caller]
    pub fn delete_within(&self, path: &str, grace_seconds: u32) {
        let grace = [("gracePeriodSeconds", grace_seconds)];
        self.json(self.request(Method::DELETE, path).query(&grace)).unwrap();
    }

    /// Watches an object, and returns the moment that a change leaves it as wanted.
    #[track_caller]
    pub fn wait_for_change(&self, path: &str, wanted: impl Fn(&Value) -> bool) {
        let (collection, _) = path.rsplit_once('/').unwrap();
        let watch =
            self.request(Method::GET, &format!("{collection}?watch=true")).timeout(PATIENCE);
        let changed = self.host.runtime.block_on(async {
            let (mut events, mut unread) = (watch.send().await.ok()?, Vec::new());
            loop {
                unread.extend(events.chunk().await.ok()??);
                while let Some(end) = unread.iter().position(|&byte| byte == b'\n') {
                    let event: Value = serde_json::from_slice(&unread[..end]).unwrap();
                    if event["type"] == "MODIFIED" && wanted(&event["object"]) {
                        return Some(());
                    }
                    unread.drain(..=end);
                }
            }
        });
        assert!(changed.is_some(), "{path} did not change as wanted");
    }

    /// Creates a Pod, and reports it running at `address`, as a kubelet would.
    pub fn run_pod(&self, namespace: &str, pod: &Value, address: IpAddr) -> Value {
        let pods = format!("/api/v1/namespaces/{namespace}/pods");
        let name = self.create(&pods, pod)["metadata"]["name"].take();
        let running = |container: &Value| json!({"name": container["name"], "ready": true, "state": {"running": {}}});
        let status = json!({
            "phase": "Running",
            "podIP": address,
            "podIPs": [{"ip": address}],
            "containerStatuses": items(&pod["spec"]["containers"]).iter().map(running).collect::<Value>(),
        });
        self.patch(&format!("{pods}/{}/status", text(&name)), &json!({"status": status}))
    }

    pub fn set_pod_ready(&self, namespace: &str, name: &str, ready: bool) {
        let condition = json!({"type": "Ready", "status": if ready { "True" } else { "False" }});
        let path = format!("/api/v1/namespaces/{namespace}/pods/{name}/status");
        self.patch(&path, &json!({"status": {"conditions": [condition]}}));
    }
}

/// A JSON string's text; empty if there is none.
pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

/// A JSON array's items; none if there is no array.
pub fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// The documents of a YAML file.
pub fn documents(yaml: &str) -> Vec<Value> {
    let parse = |document| serde::Deserialize::deserialize(document).unwrap();
    serde_yaml::Deserializer::from_str(yaml).map(parse).filter(Value::is_object).collect()
}
