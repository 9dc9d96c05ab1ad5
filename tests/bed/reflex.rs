//! Trouble between windows: the reflex must move the weights, and the users must recover.

use std::rc::Rc;
use std::time::Duration;

use jiff::Timestamp;
use serde_json::{Value, json};
use tokio::sync::watch;

use crate::rig::app::Health;
use crate::rig::audit::{Step, time};
use crate::rig::bed::{Bed, mesh_cluster};
use crate::rig::cluster::text;
use crate::rig::host::{Host, expect};
use crate::rig::mesh::{Layout, Mesh};
use crate::rig::policy::{COST_MODEL, POLICY, RULE};
use crate::rig::process::Run;
use crate::rig::sidecar::{Collector, Telemetry};
use crate::rig::weights::distribute;

const LIMIT: Duration = Duration::from_secs(1);
const WINDOW: Duration = Duration::from_secs(8);

/// What can happen at the edge.
#[derive(Debug, Clone, Copy)]
enum Trouble {
    TwoPodsOfThreeAreDeleted,
    LoadIsTripled,
    APodRefuses,
    APodHangs,
}

impl Trouble {
    /// Tells when it began.
    fn begin(self, bed: &Bed) -> Timestamp {
        let (began, edge) = (Timestamp::now(), &bed.mesh.backends[..3]);
        match self {
            Self::TwoPodsOfThreeAreDeleted => {
                edge[..2].iter().for_each(|pod| pod.evict(&bed.cluster))
            }
            Self::LoadIsTripled => bed.mesh.scale_load_at_the_edge(3.0),
            Self::APodRefuses => _ = edge[0].app.health.send_replace(Health::Refusing),
            Self::APodHangs => _ = edge[0].app.health.send_replace(Health::Hanging),
        }
        began
    }

    fn end(self, bed: &Bed) {
        let edge = &bed.mesh.backends[..3];
        match self {
            Self::TwoPodsOfThreeAreDeleted => {
                edge[..2].iter().for_each(|pod| pod.replace(&bed.cluster))
            }
            Self::LoadIsTripled => bed.mesh.scale_load_at_the_edge(1.0),
            Self::APodRefuses | Self::APodHangs => {
                _ = edge[0].app.health.send_replace(Health::Well)
            }
        }
    }

    /// The most that the edge can keep of its own calls. At 74%, the pods that are left are always
    /// busy, and so are three pods under three times the load.
    fn bearable(self) -> u64 {
        match self {
            Self::TwoPodsOfThreeAreDeleted | Self::LoadIsTripled => 73,
            Self::APodRefuses | Self::APodHangs => 10,
        }
    }

    /// The reflex's first write since `began` that leaves the edge a share that it can bear.
    fn answer(self, bed: &Bed, began: Timestamp) -> Step {
        bed.host.wait_for(&format!("answer to {self:?}"), || {
            let writes = reflexes_since(bed, began);
            let answer = writes.iter().find(|write| write.to[0] <= self.bearable());
            answer.cloned().ok_or_else(|| format!("{:?} after {writes:?}", bed.weights()))
        })
    }
}

fn reflexes_since(bed: &Bed, time: Timestamp) -> Vec<Step> {
    bed.cluster.audited_reflexes().into_iter().filter(|write| write.time > time).collect()
}

/// Three zones whose sidecars send their access logs. There is no policy yet.
pub fn zones(host: &Rc<Host>, values: &Value) -> Bed {
    let (cluster, collector) = (mesh_cluster(host), Collector::new(host, "otlp"));
    let mesh = Mesh::laid_out(&cluster, Telemetry::AccessLogs(&[&collector]), Layout::ZONES);
    Bed::install(cluster, mesh, collector, values)
}

/// Starts a policy under which only transfer has a price, and waits until it has a model.
pub fn learn(bed: &mut Bed) {
    let objective =
        json!({"name": "p95", "service": "frontend", "percentile": 95, "latency": "1s"});
    let spec = json!({"window": format!("{WINDOW:?}"), "objectives": [objective]});
    bed.steer(include_str!("manifests/zones.yaml"), spec);
    let transfer = json!([{"from": "*", "to": "*", "perGB": 0.02}]);
    bed.cluster.patch(COST_MODEL, &json!({"spec": {"compute": null, "transfer": transfer}}));
    bed.host.wait_for("model", || {
        let status = bed.cluster.status(POLICY);
        let is_fitted = status["predictedCostPerHour"].is_number();
        if is_fitted { Ok(()) } else { Err(status["conditions"].to_string()) }
    });
    assert!(bed.weights()[0] > 80, "a calm zone should keep its calls: {:?}", bed.weights());
}

fn calm() -> Bed {
    let mut bed = zones(&Host::new(), &json!({}));
    learn(&mut bed);
    bed
}

/// Waits until the objective is met and at most one request in a hundred fails.
fn assert_recovers(bed: &Bed, trouble: Trouble) {
    bed.host.wait_for("recovery", || {
        let mut seen = bed.mesh.measure();
        expect((seen.percentile(95), seen.failures), |&(p95, failures)| {
            p95 < LIMIT && failures <= 6
        })
    });
    assert!(bed.weights()[0] <= trouble.bearable(), "the move was undone: {:?}", bed.weights());
}

fn assert_rides_out(bed: &Bed, trouble: Trouble) {
    trouble.answer(bed, trouble.begin(bed));
    assert_recovers(bed, trouble);
}

#[test]
#[ignore = "needs the test bed"]
fn a_rolling_update_moves_nothing_and_a_loss_of_pods_moves_traffic() {
    let mut bed = calm();
    let began = Timestamp::now();
    bed.mesh.add_backend(&bed.cluster, Telemetry::AccessLogs(&[&bed.collector]));
    for pod in &bed.mesh.backends[..3] {
        pod.evict(&bed.cluster);
        bed.host.pause(Duration::from_secs(1));
        pod.replace(&bed.cluster);
        bed.host.pause(Duration::from_secs(1));
    }
    bed.mesh.backends.last().unwrap().evict(&bed.cluster);
    bed.cluster.next_decision(POLICY);
    assert!(reflexes_since(&bed, began).is_empty(), "{:?}", reflexes_since(&bed, began));

    assert_rides_out(&bed, Trouble::TwoPodsOfThreeAreDeleted);
    let reflex = bed.cluster.status(POLICY)["reflex"].take();
    assert!(bed.cluster.kubectl(&["get", "events"]).contains("ReflexMoved"), "{reflex}");
    assert!(bed.replicas[0].metric(&bed.cluster, "fluidlb_reflex_moves_total") >= 1.0);
    let mut status = bed.cluster.client(env!("CARGO_BIN_EXE_fluidlb"));
    let page = status.args(["status", "shop"]).succeed();
    assert!(page.contains("REFLEX MOVED"), "{page}");
    bed.restore();
}

#[test]
#[ignore = "needs the test bed"]
fn a_surge_is_spread_and_the_window_around_it_still_ends_in_a_step() {
    let bed = calm();
    let last_end = bed.cluster.status(POLICY)["lastDecision"]["windowEnd"].take();
    let surge = Trouble::LoadIsTripled;
    let answer = surge.answer(&bed, surge.begin(&bed));
    let spanning = bed.host.wait_for("window that ends after the write", || {
        let decision = bed.cluster.status(POLICY)["lastDecision"].take();
        expect(decision, |decision| time(&decision["windowEnd"]) > answer.time)
    });
    let start = time(&spanning["windowEnd"]) - WINDOW;
    let was_stepped = bed.cluster.audited_steps().iter().any(|step| step.time > answer.time);
    assert!(
        start <= answer.time || was_stepped,
        "the window after {last_end} was dropped: {spanning}"
    );
    assert_recovers(&bed, surge);
    bed.restore();
}

#[test]
#[ignore = "needs the test bed"]
fn traffic_leaves_a_zone_in_which_a_ready_pod_refuses() {
    let bed = calm();
    assert_rides_out(&bed, Trouble::APodRefuses);
    bed.restore();
}

#[test]
#[ignore = "needs the test bed"]
fn traffic_leaves_a_zone_in_which_a_ready_pod_hangs() {
    let bed = calm();
    assert_rides_out(&bed, Trouble::APodHangs);
    bed.restore();
}

/// The operator asks a Jaeger for each window, and this one answers only when it is let.
#[test]
#[ignore = "needs the test bed"]
fn the_reflex_lands_while_a_step_is_under_way_and_the_step_does_not_undo_it() {
    let host = Host::new();
    let (address, answering, asked) =
        (host.address(), watch::Sender::new(true), watch::Sender::new(0));
    let (gate, count) = (answering.clone(), asked.clone());
    let jaeger = axum::Router::new().fallback(async move || {
        count.send_modify(|queries| *queries += 1);
        gate.subscribe().wait_for(|&open| open).await.map(drop).unwrap();
        axum::Json(json!({"services": [], "result": {"resourceSpans": []}}))
    });
    let listener = host.runtime.block_on(tokio::net::TcpListener::bind((address, 16686))).unwrap();
    host.runtime.spawn(axum::serve(listener, jaeger).into_future());
    let mut bed =
        zones(&host, &json!({"telemetry": {"jaeger": {"url": format!("http://{address}:16686")}}}));
    learn(&mut bed);

    answering.send_replace(false);
    asked.send_replace(0);
    host.wait_for("step that waits for Jaeger", || expect(*asked.borrow(), |&queries| queries > 0));
    let last_end = bed.cluster.status(POLICY)["lastDecision"]["windowEnd"].take();
    let loss = Trouble::TwoPodsOfThreeAreDeleted;
    let answer = loss.answer(&bed, loss.begin(&bed));
    assert_eq!(bed.cluster.status(POLICY)["lastDecision"]["windowEnd"], last_end);
    answering.send_replace(true);
    bed.cluster.decision_after(POLICY, &last_end);
    assert_recovers(&bed, loss);
    for step in bed.restore().iter().filter(|step| step.time > answer.time) {
        assert!(step.to[0] <= loss.bearable(), "{step:?}");
    }
}

#[test]
#[ignore = "needs the test bed"]
fn people_come_first_and_a_new_leader_without_telemetry_still_answers_a_loss_of_pods() {
    let mut bed = calm();
    bed.collector.set_endpoints([]);
    let loss = Trouble::TwoPodsOfThreeAreDeleted;
    let stays = |bed: &Bed, since| {
        bed.host.pause(Duration::from_secs(3));
        assert!(reflexes_since(bed, since).is_empty(), "{:?}", reflexes_since(bed, since));
    };
    bed.edit_policy(json!({"suspend": true}));
    bed.cluster.wait_for_reason(POLICY, "Ready", "Suspended");
    let began = loss.begin(&bed);
    stays(&bed, began);
    bed.edit_policy(json!({"suspend": false, "mode": "Recommend"}));
    stays(&bed, began);

    bed.replicas[0].kill(&bed.cluster);
    bed.edit_policy(json!({"mode": "Apply"}));
    bed.replicas[0].restart(&bed.cluster);
    loss.answer(&bed, began);

    // The audit holds the reflex to a window's wait after this.
    let edit = bed.cluster.patch(RULE, &distribute([97, 2, 1]));
    let edited = Timestamp::now();
    stays(&bed, edited);
    assert_eq!(bed.target()["spec"], edit["spec"]);
    bed.update_endpoints();
    bed.wait_for_weights("move after the next window", |[edge, ..]| edge <= loss.bearable());
    bed.restore();
}

#[test]
#[ignore = "needs the test bed, and takes three minutes"]
fn long_traffic_goes_back_when_the_pods_do() {
    let bed = calm();
    let loss = Trouble::TwoPodsOfThreeAreDeleted;
    assert_rides_out(&bed, loss);
    loss.end(&bed);
    bed.wait_for_weights("return to the edge", |[edge, ..]| edge > 90);
    let reflex = bed.cluster.status(POLICY)["reflex"].take();
    println!("{}: {}", reflex["code"], text(&reflex["reason"]));
    bed.restore();
}

/// A benchmark. Each trouble meets a new policy that has seen one window.
#[test]
#[ignore = "needs the test bed, and takes two minutes"]
fn long_reflex_delays() {
    use Trouble::*;
    let mut bed = zones(&Host::new(), &json!({}));
    let mut lines = Vec::new();
    for trouble in [TwoPodsOfThreeAreDeleted, LoadIsTripled, APodRefuses, APodHangs] {
        learn(&mut bed);
        let began = trouble.begin(&bed);
        let (answer, first) = (trouble.answer(&bed, began), &reflexes_since(&bed, began)[0]);
        let [first_delay, delay] =
            [first, &answer].map(|write| write.time.duration_since(began).as_secs_f64());
        let load = std::fs::read_to_string("/proc/loadavg").unwrap();
        lines.push(format!(
            "{trouble:?}: {:?} after {first_delay:.2} s, {:?} after {delay:.2} s (load average {})",
            first.to,
            answer.to,
            load.split(' ').next().unwrap(),
        ));
        trouble.end(&bed);
        bed.restore();
        // The counters must not show the next policy this trouble.
        bed.host.pause(Duration::from_secs(10));
    }
    println!("The first write, and the first that the edge can bear:\n{}", lines.join("\n"));
}
