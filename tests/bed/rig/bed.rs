//! The whole bed: a cluster, a mesh under load, and the operator that steers it.

use std::rc::Rc;
use std::time::Duration;

use serde_json::{Value, json};

use super::audit::{Step, time};
use super::cluster::{Cluster, NAMESPACE, documents, text};
use super::host::Host;
use super::measured::Measured;
use super::mesh::{Mesh, NEARBY};
use super::operator::Replica;
use super::policy::{self, POLICY};
use super::sidecar::{Collector, Telemetry};
use super::weights;

/// A DestinationRule with weights of 60, 25 and 15, among other settings.
pub const DEAR_RULE: &str = include_str!("../manifests/destination-rule.yaml");
/// The window of `manifests/policy.yaml`.
pub const WINDOW: Duration = Duration::from_secs(5);

pub struct Bed {
    pub replicas: Vec<Replica>,
    pub mesh: Mesh,
    pub collector: Collector,
    pub cluster: Cluster,
    pub host: Rc<Host>,
    /// The path of the policy's target, and the spec that deleting the policy must bring back.
    target: String,
    pub original: Value,
}

/// A cluster with the CRDs of every kind of target.
pub fn mesh_cluster(host: &Rc<Host>) -> Cluster {
    let cluster = Cluster::start(host);
    cluster.install_crds(&["DestinationRule", "VirtualService", "HTTPRoute"]);
    cluster
}

impl Bed {
    /// One replica, to which the sidecars send all their spans. There is no policy yet.
    pub fn start() -> Self {
        Self::with_round_trips(NEARBY)
    }

    pub fn with_round_trips(round_trips_ms: [u64; 3]) -> Self {
        Self::on(mesh_cluster(&Host::new()), round_trips_ms, &json!({}))
    }

    /// The same under these values of the chart.
    pub fn under(host: &Rc<Host>, values: &Value) -> Self {
        Self::on(mesh_cluster(host), NEARBY, values)
    }

    pub fn on(cluster: Cluster, round_trips_ms: [u64; 3], values: &Value) -> Self {
        let collector = Collector::new(&cluster.host, "otlp");
        let spans = Telemetry::Spans { to: &collector, percent: 100.0 };
        let mesh = Mesh::start(&cluster, spans, round_trips_ms);
        Self::install(cluster, mesh, collector, values)
    }

    /// Installs the chart, starts one replica behind `collector`, and starts the load.
    pub fn install(cluster: Cluster, mesh: Mesh, collector: Collector, values: &Value) -> Self {
        cluster.release("install", values);
        let (host, (replicas, target, original)) = (cluster.host.clone(), Default::default());
        let mut bed = Self { replicas, mesh, collector, cluster, host, target, original };
        bed.add_replica();
        bed.mesh.load();
        bed
    }

    pub fn add_replica(&mut self) {
        self.replicas.push(Replica::start(&self.cluster));
        self.update_endpoints();
    }

    /// Points the sidecars at the replicas that run, as their Service would.
    pub fn update_endpoints(&self) {
        let running = self.replicas.iter().filter(|replica| replica.process.is_some());
        self.collector.set_endpoints(running.map(|replica| replica.address));
    }

    /// Which of `replicas` holds the lease.
    pub fn leader(&self) -> usize {
        self.host.wait_for("leader", || {
            let holder = self.cluster.leader();
            self.replicas.iter().position(|replica| holder == replica.name).ok_or(holder)
        })
    }

    /// Applies mesh objects, and a policy for the last of them with `spec` merged into it.
    pub fn steer(&mut self, manifests: &str, spec: Value) {
        self.cluster.apply(manifests);
        let target = documents(manifests).pop().unwrap();
        let name = text(&target["metadata"]["name"]);
        self.target = format!("{}/{name}", policy::collection(NAMESPACE, &target));
        self.original = self.target()["spec"].take();
        let targets = json!({"targets": [{"kind": target["kind"], "name": name}]});
        let items = policy::manifests(policy::merged(spec, &targets));
        self.cluster.apply(json!({"apiVersion": "v1", "kind": "List", "items": items}));
    }

    pub fn target(&self) -> Value {
        self.cluster.get(&self.target).unwrap()
    }

    pub fn weights(&self) -> [u64; 3] {
        weights::of(&self.target()).expect("the target has weights")
    }

    /// Waits until the target's weights are as wanted.
    #[track_caller]
    pub fn wait_for_weights(&self, what: &str, wanted: impl Fn([u64; 3]) -> bool) -> [u64; 3] {
        let weights = self.host.wait_for(what, || {
            let weights = weights::of(&self.target());
            let ready =
                || self.cluster.status(POLICY)["conditions"].get(0).cloned().unwrap_or_default();
            weights.filter(|&now| wanted(now)).ok_or_else(|| format!("{weights:?}, {}", ready()))
        });
        println!("weights: {weights:?}");
        weights
    }

    /// Waits until the operator moves the weights again.
    #[track_caller]
    pub fn next_step(&self) -> [u64; 3] {
        let before = weights::of(&self.target());
        self.wait_for_weights("step", |now| Some(now) != before)
    }

    pub fn edit_policy(&self, spec: Value) {
        self.cluster.patch(POLICY, &json!({"spec": spec}));
    }

    /// Suspends the policy, and measures the traffic under the weights that it leaves.
    pub fn suspend_and_measure(&self) -> Measured {
        self.edit_policy(json!({"suspend": true}));
        self.cluster.wait_for_reason(POLICY, "Ready", "Suspended");
        self.measure()
    }

    /// Measures the traffic, once the weights last written have had a second to reach Envoy.
    pub fn measure(&self) -> Measured {
        self.host.pause(Duration::from_secs(1));
        self.mesh.measure()
    }

    /// Asserts that a step rested on the three records of each request in its window, and no more.
    /// The slack is for requests sent near an end, which the users and Envoy time differently.
    pub fn assert_whole_window(&self, step: &Step) {
        let end = time(&step.decision["windowEnd"]);
        let expected = 3.0 * self.mesh.sent(end - WINDOW..end) as f64;
        let share = step.decision["records"].as_f64().unwrap() / expected;
        assert!((0.9..1.1).contains(&share), "{expected} records were sent: {step:?}");
    }

    /// As [`Bed::restore`], after an operator that must have taken a step.
    pub fn finish(&self) -> Vec<Step> {
        let steps = self.restore();
        assert!(!steps.is_empty(), "the audit log shows no step");
        steps
    }

    /// Deletes the policy, and asserts that the target is as it was and that the operator kept the
    /// rules of the audit throughout. Returns its steps.
    pub fn restore(&self) -> Vec<Step> {
        self.cluster.delete(POLICY);
        self.cluster.wait_until_gone(POLICY);
        assert_eq!(self.target()["spec"], self.original, "the original was not restored");
        let steps = self.cluster.audited_steps();
        for Step { from, to, decision, .. } in self.cluster.audited_reflexes() {
            println!("{from:?} -> {to:?} by the reflex: {}", decision["reason"]);
        }
        for Step { from, to, decision, .. } in &steps {
            println!(
                "{from:?} -> {to:?} on {} records: {}",
                decision["records"], decision["reason"]
            );
        }
        steps
    }
}
