//! Seeded faults of every kind, one upon another, with two replicas and the reflex on.

use std::time::Duration;

use jiff::Timestamp;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use serde_json::json;

use crate::reflex::{learn, zones};
use crate::rig::bed::Bed;
use crate::rig::host::{Host, expect};
use crate::rig::policy::{COST_MODEL, POLICY};

/// Refuses every change to a DestinationRule while it is bound.
const REFUSAL: &str = "
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata: {name: refusal}
spec:
  matchConstraints:
    resourceRules:
      - {apiGroups: [networking.istio.io], apiVersions: ['*'], operations: [UPDATE], resources: [destinationrules]}
  validations: [{expression: 'false'}]
";
const BINDINGS: &str = "/apis/admissionregistration.k8s.io/v1/validatingadmissionpolicybindings";

#[derive(Debug, Clone, Copy)]
enum Fault {
    Kill,
    FrozenLeader,
    ApiOutage,
    RefusedPatches,
    LostPods,
    TelemetryGap,
}

struct Chaos {
    bed: Bed,
    random: Pcg64,
    /// The zone that has lost two of its three pods. They come back when the next zone loses its own.
    short: Option<usize>,
}

impl Chaos {
    fn inflict(&mut self, fault: Fault) {
        let lasts = Duration::from_secs_f64(self.random.random_range(0.0..1.0_f64).powi(3) * 8.0);
        let bed = &mut self.bed;
        match fault {
            Fault::Kill => {
                let replica = &mut bed.replicas[self.random.random_range(0..2)];
                replica.kill(&bed.cluster);
                bed.host.pause(lasts);
                replica.restart(&bed.cluster);
            }
            Fault::FrozenLeader => {
                let leader = bed.replicas[bed.leader()].process();
                leader.signal("STOP");
                bed.host.pause(lasts);
                leader.signal("CONT");
            }
            Fault::ApiOutage if self.random.random_bool(0.2) => {
                bed.cluster.kill_api_server();
                bed.cluster.start_api_server();
            }
            Fault::ApiOutage => {
                bed.cluster.api_server().signal("STOP");
                bed.host.pause(lasts);
                bed.cluster.api_server().signal("CONT");
            }
            Fault::RefusedPatches => {
                let (began, spec) = (
                    Timestamp::now(),
                    json!({"policyName": "refusal", "validationActions": ["Deny"]}),
                );
                bed.cluster
                    .create(BINDINGS, &json!({"metadata": {"name": "refusal"}, "spec": spec}));
                bed.host.pause(lasts + Duration::from_secs(1));
                bed.cluster.delete(&format!("{BINDINGS}/refusal"));
                // The API server learns of its own bindings a little late.
                bed.cluster.refusing.push(began..Timestamp::now() + Duration::from_secs(10));
            }
            Fault::LostPods => {
                let zone = self.random.random_range(0..3);
                self.leave_short(Some(zone));
            }
            Fault::TelemetryGap => {
                bed.collector.set_endpoints([]);
                bed.host.pause(lasts);
                bed.update_endpoints();
            }
        }
    }

    fn leave_short(&mut self, zone: Option<usize>) {
        let Bed { mesh, cluster, .. } = &self.bed;
        let pods = |zone: usize| &mesh.backends[3 * zone..][..2];
        self.short.into_iter().flat_map(pods).for_each(|pod| pod.replace(cluster));
        zone.into_iter().flat_map(pods).for_each(|pod| pod.evict(cluster));
        self.short = zone;
    }

    /// Makes the edge or the cloud a little cheaper than staying local, so that a step is due.
    fn favour(&self, is_edge: bool) {
        let dear = if is_edge { "cloud/*" } else { "edge/*" };
        let compute = json!([{"locality": dear, "service": "backend", "perInFlightHour": 1}]);
        self.bed.cluster.patch(COST_MODEL, &json!({"spec": {"compute": compute}}));
    }

    /// Waits for a decision on a whole window.
    fn calm(&self) {
        let (cluster, since) = (&self.bed.cluster, Timestamp::now());
        self.bed.host.wait_for("fitted window", || {
            expect(cluster.status(POLICY), |status| {
                let end = crate::rig::audit::time(&status["lastDecision"]["windowEnd"]);
                end > since && status["predictedCostPerHour"].is_number()
            })
        });
    }
}

/// The audit holds each write to valid weights, a saved original, and a window of its own.
fn survive(rounds: usize) {
    use Fault::*;
    let mut bed = zones(&Host::new(), &json!({}));
    bed.add_replica();
    bed.cluster.apply(REFUSAL);
    learn(&mut bed);
    let mut chaos = Chaos { bed, random: Pcg64::seed_from_u64(1), short: None };
    for round in 0..rounds {
        if round % 8 == 0 {
            chaos.favour(round % 16 == 0);
            chaos.calm();
        }
        let mut faults = [Kill, FrozenLeader, ApiOutage, RefusedPatches, LostPods, TelemetryGap];
        faults.shuffle(&mut chaos.random);
        faults.into_iter().for_each(|fault| chaos.inflict(fault));
        println!("{faults:?} left {:?}", chaos.bed.weights());
    }
    chaos.leave_short(None);
    chaos.calm();
    let bed = chaos.bed;
    bed.host
        .wait_for("users without failures", || expect(bed.mesh.measure().failures, |&it| it == 0));
    let (reflexes, steps) = (bed.cluster.audited_reflexes(), bed.restore());
    println!(
        "{} faults, {} steps, {} moves of the reflex",
        6 * rounds,
        steps.len(),
        reflexes.len()
    );
    assert!(reflexes.len() + steps.len() >= rounds / 4, "it hardly steered");
    for write in reflexes.iter().chain(&steps) {
        assert!(write.to.iter().all(|&weight| weight > 0), "a zone was left out: {write:?}");
    }
}

#[test]
#[ignore = "needs the test bed"]
fn one_fault_of_each_kind_breaks_no_rule() {
    survive(1);
}

#[test]
#[ignore = "needs the test bed, and takes twenty minutes"]
fn long_three_hundred_faults_break_no_rule() {
    survive(50);
}
