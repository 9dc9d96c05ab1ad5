//! Many policies, many Pods, and more telemetry than one replica can take. The traffic is synthetic.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use itertools::Itertools;
use jiff::Timestamp;
use serde_json::{Value, json};
use tokio::sync::watch;

use crate::rig::audit::time;
use crate::rig::bed::{Bed, DEAR_RULE, mesh_cluster};
use crate::rig::cluster::{Cluster, documents, items, text};
use crate::rig::host::{Host, expect};
use crate::rig::mesh::SITES;
use crate::rig::operator::Replica;
use crate::rig::policy::{self, merged};
use crate::rig::synthetic::{self, Exporter, Traffic};
use crate::rig::weights;

const WINDOW: Duration = Duration::from_secs(30);
const SECOND: Duration = Duration::from_secs(1);

fn add_policy(cluster: &Cluster, namespace: &str) {
    let rule = merged(documents(DEAR_RULE).remove(0), &json!({"spec": {"host": "backend"}}));
    let spec = merged(synthetic::placement(), &json!({"window": "30s"}));
    cluster.populate(namespace, [rule].into_iter().chain(policy::manifests(spec)));
}

/// The policies exist before the operator starts, so all their windows close in the same second.
#[test]
#[ignore = "needs the test bed, and takes three minutes"]
fn long_two_hundred_policies_each_step_within_their_window() {
    const STEPS: usize = 3;
    let host = Host::new();
    let cluster = mesh_cluster(&host);
    cluster.release(
        "install",
        &json!({"operator": {"propagationDelay": "5s", "leaseDuration": "15s"}}),
    );
    let namespaces: Vec<_> = (0..200).map(|i| format!("team-{i}")).collect();
    namespaces.iter().for_each(|namespace| add_policy(&cluster, namespace));
    let replica = Replica::start(&cluster);
    let (publish, published) = watch::channel(HashMap::new());
    host.runtime.spawn(follow_weights(Exporter::new(replica.address), namespaces, published));

    host.wait_for("three steps of every policy", || {
        host.pause(2 * SECOND);
        let rules = cluster.get("/apis/networking.istio.io/v1/destinationrules")?;
        let rules = items(&rules["items"]);
        let entry = |rule: &Value| {
            (text(&rule["metadata"]["namespace"]).to_owned(), weights::of(rule).unwrap())
        };
        publish.send_replace(rules.iter().map(entry).collect());
        let steps = rules.iter().map(|rule| rule["metadata"]["generation"].as_u64().unwrap() - 1);
        expect(steps.counts(), |policies| policies.keys().all(|&steps| steps >= STEPS as u64))
    });

    let steps = cluster.audited_steps();
    let delays =
        steps.iter().map(|step| step.time.duration_since(time(&step.decision["windowEnd"])));
    let delays: Vec<_> =
        delays.map(|delay| delay.as_secs_f64()).sorted_by(f64::total_cmp).collect();
    let (median, longest) = (delays[delays.len() / 2], delays[delays.len() - 1]);
    println!(
        "{} steps, written {median:.1} s (median) and {longest:.1} s (longest) after their windows ended",
        steps.len()
    );
    println!("the operator holds {:.0} MB", replica.megabytes("VmRSS"));
    assert!(longest < WINDOW.as_secs_f64());
    // Nor was any window passed over: each step's window began soon after the step before it.
    for steps in steps.iter().into_group_map_by(|step| &step.namespace).values() {
        for (earlier, later) in steps.iter().tuple_windows() {
            assert!(time(&later.decision["windowEnd"]) < earlier.time + 2 * WINDOW, "{later:?}");
        }
    }
}

/// Ten requests a second in each namespace, split as its DestinationRule says.
async fn follow_weights(
    exporter: Exporter,
    namespaces: Vec<String>,
    published: watch::Receiver<HashMap<String, [u64; 3]>>,
) {
    let traffic = (0..).zip(namespaces).map(|(seed, name)| (Traffic::new(&name, seed), name));
    let mut traffic: Vec<_> = traffic.collect();
    let mut ticks = tokio::time::interval(SECOND);
    loop {
        ticks.tick().await;
        for group in traffic.chunks_mut(20) {
            let mut export = Vec::new();
            for (traffic, namespace) in group {
                let weights = published.borrow().get(namespace).copied().unwrap_or([60, 25, 15]);
                traffic.append(&mut export, 10, SECOND, weights);
            }
            tokio::spawn(exporter.export(&export));
        }
    }
}

/// The operator may run for a tenth of the time, as under a CPU limit, so that this machine can
/// offer twice what it takes. Its capacity is the most that it has taken in any ten seconds.
#[test]
#[ignore = "needs the test bed, and takes half an hour"]
fn long_half_an_hour_of_overload_leaves_memory_flat_and_the_probes_answering() {
    let host = Host::new();
    let cluster = mesh_cluster(&host);
    let values =
        json!({"operator": {"leaseDuration": "15s"}, "extraArgs": ["--max-records=200000"]});
    cluster.release("install", &values);
    add_policy(&cluster, "shop");
    let replica = Replica::start(&cluster);
    let limit = "while kill -CONT $0; do sleep 0.01; kill -STOP $0; sleep 0.1; done";
    let pid = replica.process().id().to_string();
    let _limit = host.serve("cpu-limit", host.command("sh").args(["-c", limit, &pid]));
    let (offer, offered) = watch::channel(1000.0);
    host.runtime.spawn(flood(replica.address, offered));

    let received = || (Instant::now(), replica.metric(&cluster, "fluidlb_telemetry_records_total"));
    let (mut last, mut capacity) = (received(), 0.0_f64);
    let (mut memory, mut codes, mut slowest) = (Vec::new(), Vec::new(), Duration::ZERO);
    // The first two minutes find the capacity, and fill the store.
    for round in 0..6 * 32 {
        for probe in ["livenessProbe", "readinessProbe"] {
            host.pause(5 * SECOND);
            let patience = replica.container()[probe]["timeoutSeconds"].as_u64().unwrap();
            let request = host.http.get(replica.probe_url(probe));
            let asked = Instant::now();
            host.send(request.timeout(Duration::from_secs(patience))).unwrap();
            slowest = slowest.max(asked.elapsed());
        }
        let before = std::mem::replace(&mut last, received());
        let rate = (last.1 - before.1) / (last.0 - before.0).as_secs_f64();
        capacity = capacity.max(rate);
        let offered = offer.send_replace(2.0 * capacity);
        memory.push(replica.megabytes("VmRSS"));
        if round >= 12 {
            let status = cluster.status(&policy::in_namespace("shop"));
            codes.push(text(&status["lastDecision"]["code"]).to_owned());
        }
        if round % 6 == 5 {
            println!(
                "offered {offered:.0} spans a second, took {rate:.0}, in {:.0} MB",
                memory[round]
            );
        }
    }

    let peaks: Vec<_> =
        memory[12..].chunks(60).map(|third| third.iter().copied().fold(0.0, f64::max)).collect();
    println!("peak memory in each ten minutes: {peaks:.0?} MB; slowest probe: {slowest:.2?}");
    assert!(peaks[2] < 1.15 * peaks[0]);
    assert!(
        replica.metric(&cluster, "fluidlb_telemetry_kept_ratio") < 1.0,
        "the store never filled"
    );
    assert!(replica.metric(&cluster, "fluidlb_decisions_total") >= 30.0, "it stopped deciding");
    // Half of each window never arrived, which must not pass for a low load.
    assert!(codes.iter().all(|code| code == "IncompleteWindow"), "{:?}", codes.iter().counts());
}

/// Sends as many spans a second as `rate` says, over 16 connections, whatever becomes of them.
async fn flood(replica: std::net::IpAddr, rate: watch::Receiver<f64>) {
    const TRACES: usize = 100;
    let exporters: Vec<_> = (0..16).map(|_| Exporter::new(replica)).collect();
    let (mut traffic, mut next) = (Traffic::new("shop", 1), tokio::time::Instant::now());
    for exporter in exporters.iter().cycle() {
        let period = Duration::from_secs_f64(3.0 * TRACES as f64 / *rate.borrow());
        next += period;
        tokio::time::sleep_until(next).await;
        let mut export = Vec::new();
        traffic.append(&mut export, TRACES, period, [60, 25, 15]);
        tokio::spawn(exporter.export(&export));
    }
}

#[test]
#[ignore = "needs the test bed"]
fn a_noisy_namespace_neither_thins_nor_delays_another() {
    let host = Host::new();
    let values = json!({"telemetry": {"maxRecords": 40_000}});
    let mut bed = Bed::under(&host, &values);
    add_policy(&bed.cluster, "shop");
    host.runtime.spawn(flood(bed.replicas[0].address, watch::channel(6_000.0).1));
    host.wait_for("thinning", || {
        expect(bed.replicas[0].metric(&bed.cluster, "fluidlb_telemetry_kept_ratio"), |&it| it < 0.5)
    });
    bed.steer(DEAR_RULE, json!({}));
    bed.wait_for_weights("two steps off the edge", |[edge, ..]| edge <= 45);
    bed.cluster.next_decision(&policy::in_namespace("shop"));
    let steps = bed.finish();
    steps.iter().filter(|it| it.namespace == "demo").for_each(|it| bed.assert_whole_window(it));
}

/// A Pod as large as a Deployment's with a sidecar. The `number` gives its zone and its address.
fn add_pod(cluster: &Cluster, service: &str, number: u16) -> String {
    let variable =
        |at| json!({"name": format!("SETTING_{at}"), "value": "some-value-of-usual-length"});
    let container = |name| json!({"name": name, "image": name, "env": (0..30).map(variable).collect::<Value>()});
    let (name, site) = (format!("{service}-{number}"), SITES[usize::from(number) % 3]);
    let metadata =
        json!({"name": name, "labels": {"app": service, "pod-template-hash": "5d9c7b8f6"}});
    let spec = json!({"nodeName": site, "containers": (["app", "istio-proxy"].map(container))});
    let [high, low] = number.to_be_bytes();
    cluster.run_pod(
        "shop",
        &json!({"metadata": metadata, "spec": spec}),
        [10, 1, high, low].into(),
    );
    cluster.set_pod_ready("shop", &name, true);
    name
}

/// A tenth of the Pods are the steered service's. All of those are replaced, a quarter at a time.
fn roll_out_among(pods: u16) {
    let host = Host::new();
    let cluster = mesh_cluster(&host);
    cluster.release("install", &json!({"operator": {"leaseDuration": "15s"}}));
    add_policy(&cluster, "shop");
    cluster.patch(&policy::in_namespace("shop"), &json!({"spec": {"window": "10s"}}));
    for site in SITES {
        let labels =
            json!({"topology.kubernetes.io/region": site, "topology.kubernetes.io/zone": "a"});
        cluster.create("/api/v1/nodes", &json!({"metadata": {"name": site, "labels": labels}}));
    }
    let steered = pods / 10;
    let old: Vec<_> = (0..steered).map(|number| add_pod(&cluster, "backend", number)).collect();
    (steered..pods).for_each(|at| drop(add_pod(&cluster, &format!("other{}", at % 300), at)));
    let replica = Replica::start(&cluster);
    let (publish, published) = watch::channel(HashMap::new());
    host.runtime.spawn(follow_weights(
        Exporter::new(replica.address),
        vec!["shop".into()],
        published,
    ));
    let rule = || cluster.get(&policy::RULE.replace("/demo/", "/shop/")).unwrap();
    let follow = || publish.send_replace([("shop".into(), weights::of(&rule()).unwrap())].into());
    host.wait_for("step", || expect(cluster.audited_steps().len(), |&steps| steps > 0));

    let (began, mut numbers) = (Timestamp::now(), pods..);
    for batch in old.chunks(old.len().div_ceil(4)) {
        batch
            .iter()
            .for_each(|name| cluster.delete(&format!("/api/v1/namespaces/shop/pods/{name}")));
        for number in numbers.by_ref().take(batch.len()) {
            add_pod(&cluster, "backend", number);
            follow();
        }
    }
    cluster.next_decision(&policy::in_namespace("shop"));

    let seconds = Timestamp::now().duration_since(began).as_secs_f64();
    let (writes, peak) = (cluster.writes_since(began), replica.megabytes("VmHWM"));
    println!("{pods} Pods: at most {peak:.0} MB; {steered} replaced in {seconds:.0} s: {writes:?}");
    // A move every five seconds and a step every ten, each saved, written, marked done and announced.
    assert!(writes.values().sum::<usize>() as f64 <= 4.0 * (2.0 + seconds * 0.3), "{writes:?}");
    assert_eq!(replica.container()["resources"]["limits"]["memory"], "1Gi");
    assert!(peak < 1024.0);
    cluster.audited_reflexes();
}

#[test]
#[ignore = "needs the test bed"]
fn a_rollout_causes_few_writes() {
    roll_out_among(300);
}

#[test]
#[ignore = "needs the test bed, and takes five minutes"]
fn long_a_rollout_among_five_thousand_pods_causes_few_writes() {
    roll_out_among(5_000);
}
