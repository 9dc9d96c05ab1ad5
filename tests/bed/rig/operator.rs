//! The operator, installed by real Helm and run as a kubelet would run the chart's Deployment:
//! with its arguments, environment and secrets, under a token of its service account.

use std::net::IpAddr;
use std::process::Command;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use super::cluster::{Cluster, SYSTEM, items, text};
use super::process::{Process, Run, checkout, part};

pub const DEPLOYMENT: &str = "/apis/apps/v1/namespaces/fluidlb-system/deployments/fluidlb";
/// The image tag that stands for the last release: its chart, its CRDs and its binary.
pub const RELEASED: &str = "released";
/// The tag of an image that is unpacked in the cluster's folder `image`, with its `config.json`.
pub const UNPACKED: &str = "unpacked";
const LEASE: &str = "/apis/coordination.k8s.io/v1/namespaces/fluidlb-system/leases/fluidlb";

impl Cluster {
    #[track_caller]
    pub fn helm(&self, args: &[&str]) -> String {
        self.client(part("helm")).args(["--namespace", SYSTEM]).args(args).succeed()
    }

    /// Runs `helm install` or `helm upgrade`, with `values` over those of `manifests/values.yaml`.
    #[track_caller]
    pub fn release(&self, verb: &str, values: &Value) -> String {
        let source = match values["image"]["tag"] == RELEASED {
            true => part(RELEASED).with_file_name("source"),
            false => checkout(""),
        };
        let [chart, timings] =
            [source.join("charts/fluidlb"), checkout("tests/bed/manifests/values.yaml")]
                .map(|path| path.display().to_string());
        let values = self.write("values.json", values.to_string());
        let notes = self.helm(&[verb, "fluidlb", &chart, "-f", &timings, "-f", &values]);
        for plural in ["balancingpolicies", "costmodels"] {
            self.host
                .wait_for(plural, || self.get(&format!("/apis/fluidlb.dev/v1alpha1/{plural}")));
        }
        notes
    }

    pub fn leader(&self) -> String {
        text(&self.get(LEASE).unwrap_or_default()["spec"]["holderIdentity"]).to_owned()
    }
}

/// One Pod of the Deployment.
pub struct Replica {
    pub name: String,
    pub address: IpAddr,
    pub process: Option<Process>,
    pub pod: Value,
    command: Command,
}

impl Replica {
    /// Creates a Pod from the Deployment's template, runs it, and waits until it is ready.
    pub fn start(cluster: &Cluster) -> Self {
        let address = cluster.host.address();
        let name = format!("fluidlb-{}", address.to_string().replace('.', "-"));
        let mut pod = cluster.get(DEPLOYMENT).unwrap()["spec"]["template"].take();
        pod["metadata"]["name"] = json!(name);
        let pod = cluster.run_pod(SYSTEM, &pod, address);
        let command = container_command(cluster, &pod);
        let mut replica = Self { name, address, process: None, pod, command };
        replica.restart(cluster);
        replica
    }

    /// Starts the container again, in the same Pod.
    pub fn restart(&mut self, cluster: &Cluster) {
        self.process = Some(cluster.host.serve(&self.name, &mut self.command));
        let ready = self.probe_url("readinessProbe");
        cluster.host.wait_for(&format!("{} ready", self.name), || cluster.host.get(&ready));
        cluster.set_pod_ready(SYSTEM, &self.name, true);
    }

    /// Kills the container without warning.
    pub fn kill(&mut self, cluster: &Cluster) {
        self.process = None;
        cluster.set_pod_ready(SYSTEM, &self.name, false);
    }

    /// Deletes the Pod, and asserts that the container ends cleanly.
    pub fn terminate(mut self, cluster: &Cluster) {
        cluster.set_pod_ready(SYSTEM, &self.name, false);
        let status = cluster.host.terminate(self.process.take().unwrap());
        cluster.delete(&format!("/api/v1/namespaces/{SYSTEM}/pods/{}", self.name));
        assert!(status.success(), "{} ended with {status}", self.name);
    }

    pub fn process(&self) -> &Process {
        self.process.as_ref().unwrap()
    }

    pub fn container(&self) -> &Value {
        &self.pod["spec"]["containers"][0]
    }

    /// The number of a port that is given by number or by name.
    pub fn port(&self, port: &Value) -> u64 {
        let named = items(&self.container()["ports"]).iter().find(|named| named["name"] == *port);
        named.map_or(port, |named| &named["containerPort"]).as_u64().unwrap()
    }

    pub fn probe_url(&self, probe: &str) -> String {
        let get = &self.container()[probe]["httpGet"];
        format!("http://{}:{}{}", self.address, self.port(&get["port"]), text(&get["path"]))
    }

    pub fn metrics_url(&self) -> String {
        let port = self.port(&self.container()["readinessProbe"]["httpGet"]["port"]);
        format!("http://{}:{port}/metrics", self.address)
    }

    /// A line of the process's status that counts kilobytes, such as `VmRSS`, in megabytes.
    pub fn megabytes(&self, field: &str) -> f64 {
        let status =
            std::fs::read_to_string(format!("/proc/{}/status", self.process().id())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
        line.trim_matches(|c: char| !c.is_ascii_digit()).parse::<f64>().unwrap() / 1024.0
    }

    /// The sum of a metric's samples.
    pub fn metric(&self, cluster: &Cluster, name: &str) -> f64 {
        let page = cluster.host.get(&self.metrics_url()).unwrap();
        let samples = page.lines().filter(|line| line.split(['{', ' ']).next() == Some(name));
        samples.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    }
}

fn container_command(cluster: &Cluster, pod: &Value) -> Command {
    let (name, container) = (text(&pod["metadata"]["name"]), &pod["spec"]["containers"][0]);
    let mut command = match text(&container["image"]).rsplit(':').next() {
        Some(RELEASED) => cluster.host.command(part(RELEASED)),
        Some(UNPACKED) => sandbox(cluster),
        _ => cluster.host.command(env!("CARGO_BIN_EXE_fluidlb")),
    };
    // Pods share this machine's network and files. These two settings stand in for their own.
    command.env("FLUIDLB_BIND_ADDRESS", text(&pod["status"]["podIP"]));
    command.env("KUBECONFIG", cluster.write_kubeconfig(name, &token(cluster, pod)));

    let mut substitutions = mount_secrets(cluster, pod);
    for variable in items(&container["env"]) {
        let (name, value) = (text(&variable["name"]), value_of(variable, pod));
        command.env(name, &value);
        substitutions.push((format!("$({name})"), value));
    }
    command.args(items(&container["args"]).iter().map(|arg| {
        substitutions.iter().fold(text(arg).to_owned(), |arg, (from, to)| arg.replace(from, to))
    }));
    command
}

/// The image's entry point, as its user and with no file but its own and the cluster's, all read-only.
fn sandbox(cluster: &Cluster) -> Command {
    let [root, config, mounted] =
        ["image/root", "image/config.json", ""].map(|it| cluster.path(it));
    let config: Value = serde_json::from_slice(&std::fs::read(config).unwrap()).unwrap();
    let (user, group) = text(&config["config"]["User"]).split_once(':').unwrap();
    std::fs::create_dir_all(format!("{root}{mounted}")).unwrap();
    let mut command = cluster.host.command(part("bwrap"));
    command.args(["--unshare-user", "--uid", user, "--gid", group, "--cap-drop", "ALL"]);
    command.args(["--die-with-parent", "--ro-bind", &root, "/", "--ro-bind", &mounted, &mounted]);
    // Every container runtime gives these, and a static binary draws its random numbers there.
    std::fs::create_dir_all(format!("{root}/dev")).unwrap();
    for device in ["/dev/random", "/dev/urandom"] {
        std::fs::write(format!("{root}{device}"), "").unwrap();
        command.args(["--dev-bind", device, device]);
    }
    command.args(items(&config["config"]["Entrypoint"]).iter().map(text));
    command
}

/// A token bound to the Pod, so that the audit log tells the replicas apart.
fn token(cluster: &Cluster, pod: &Value) -> String {
    let account = text(&pod["spec"]["serviceAccountName"]);
    let bound = json!({"apiVersion": "v1", "kind": "Pod", "name": pod["metadata"]["name"]});
    let request = json!({"spec": {"boundObjectRef": bound, "expirationSeconds": 86_400}});
    let path = format!("/api/v1/namespaces/{SYSTEM}/serviceaccounts/{account}/token");
    text(&cluster.create(&path, &request)["status"]["token"]).to_owned()
}

fn value_of(variable: &Value, pod: &Value) -> String {
    let field = variable["valueFrom"]["fieldRef"]["fieldPath"].as_str();
    let value = match field {
        Some(path) => pod.pointer(&format!("/{}", path.replace('.', "/"))),
        None => variable.get("value"),
    };
    text(value.unwrap_or_else(|| panic!("the bed cannot resolve {variable}"))).to_owned()
}

/// Writes each mounted Secret to a folder, and returns the mount paths with those folders.
fn mount_secrets(cluster: &Cluster, pod: &Value) -> Vec<(String, String)> {
    let mount = |mount: &Value| {
        let volume = items(&pod["spec"]["volumes"]).iter().find(|v| v["name"] == mount["name"]);
        let name = text(&volume.unwrap()["secret"]["secretName"]);
        let secret = cluster.get(&format!("/api/v1/namespaces/{SYSTEM}/secrets/{name}")).unwrap();
        for (key, value) in secret["data"].as_object().unwrap() {
            let contents = String::from_utf8(BASE64_STANDARD.decode(text(value)).unwrap());
            cluster.write(&format!("{name}/{key}"), contents.unwrap());
        }
        (format!("{}/", text(&mount["mountPath"])), cluster.path(&format!("{name}/")))
    };
    items(&pod["spec"]["containers"][0]["volumeMounts"]).iter().map(mount).collect()
}
