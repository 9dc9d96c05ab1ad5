//! The time and memory of one step, with the records in memory, and how they grow.

use std::hint::black_box;
use std::process::Command;
use std::time::Instant;

use fluidlb::api::{BalancingPolicySpec, CostModelSpec};
use fluidlb::control::{self, Decision, Memory, Snapshot};
use fluidlb::demo::{self, Scenario};
use fluidlb::sim::Client;
use fluidlb::sim::random::Case;
use rayon::prelude::*;
use serde_json::json;

/// Services and spans. The first is the reference, and the others have a tenth of one or the other.
const MESHES: [(usize, usize); 3] = [(200, 1_000_000), (200, 100_000), (20, 100_000)];

fn main() {
    // Each mesh gets a process, so that its peak memory is its own.
    if let Some(mesh) =
        std::env::var("FLUIDLB_BENCH_MESH").ok().and_then(|at| at.parse::<usize>().ok())
    {
        return large(MESHES[mesh]);
    }
    full_app();
    for mesh in 0..MESHES.len() {
        let itself = std::env::current_exe().expect("the benchmark has a path");
        let status = Command::new(itself).env("FLUIDLB_BENCH_MESH", mesh.to_string()).status();
        assert!(status.expect("the benchmark starts").success());
    }
}

/// The median of `runs` runs, in milliseconds.
fn millis(runs: usize, work: impl Fn()) -> f64 {
    let time = |_| {
        let start = Instant::now();
        work();
        start.elapsed().as_secs_f64() * 1e3
    };
    let mut times: Vec<f64> = (0..runs).map(time).collect();
    times.sort_by(f64::total_cmp);
    times[runs / 2]
}

fn step(snapshot: &Snapshot) {
    let (outcome, _) = black_box(control::decide(snapshot, &Memory::default()));
    assert_eq!(outcome.decision, Decision::Shift, "{}", outcome.reason);
}

fn report(name: &str, snapshot: &Snapshot, runs: usize) {
    let whole = millis(runs, || step(snapshot));
    let (gradient, weights) =
        control::with_gradient(snapshot, |gradient| millis(runs, gradient)).expect("it fits");
    let (spans, pods) = (snapshot.window.records.len(), snapshot.pods.len());
    println!(
        "{name}: {spans} spans, {pods} pods, {weights} weights: fit and step {whole:.1} ms, gradient {gradient:.3} ms"
    );
}

fn full_app() {
    let scenario = Scenario::built_in("full-app").expect("it is built in");
    let mut mesh = scenario.mesh(1).expect("it is well formed");
    mesh.window(30.0);
    let ((window, _), pods) = (mesh.window(300.0), demo::pods(&mesh));
    let Scenario { policy, prices, targets, .. } = &scenario;
    let snapshot =
        Snapshot { namespace: "demo", policy, prices, targets, pods: &pods, window: &window };
    report("full-app", &snapshot, 21);
    let policies =
        |count: usize| millis(3, || (0..count).into_par_iter().for_each(|_| step(&snapshot)));
    let (few, many) = (policies(20), policies(200));
    println!("20 such policies {few:.0} ms, 200 of them {many:.0} ms: {:.1} times", many / few);
}

fn large((services, spans): (usize, usize)) {
    let case = Case::large(services, 1);
    let mut mesh = case.mesh(&case.fitted, 1.0, 1);
    let spans_a_second = mesh.window(2.0).0.records.len() as f64 / 2.0;
    let ((window, _), pods) = (mesh.window(spans as f64 / spans_a_second), demo::pods(&mesh));
    drop(mesh);
    let targets = demo::targets(&case.world, &case.fitted.weights);
    let objective = |client: &Client| json!({"name": client.service, "service": client.service, "percentile": 95, "latency": "2s"});
    let mut objectives: Vec<_> = case.world.clients.iter().map(objective).collect();
    objectives.dedup();
    let policy = json!({"costModel": "prices", "targets": [], "objectives": objectives});
    let policy: BalancingPolicySpec = serde_json::from_value(policy).expect("it is a policy");
    let compute = [("eu/a", 3), ("eu/b", 2), ("eu/c", 1)]
        .map(|(zone, price)| json!({"locality": zone, "perInFlightHour": price}));
    let prices: CostModelSpec =
        serde_json::from_value(json!({"compute": compute})).expect("they are prices");
    let snapshot = Snapshot {
        namespace: "demo",
        policy: &policy,
        prices: &prices,
        targets: &targets,
        pods: &pods,
        window: &window,
    };
    report(&format!("{services} services, {} objectives", objectives.len()), &snapshot, 3);
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    if let Some(peak) = status.lines().find_map(|line| line.strip_prefix("VmHWM:")) {
        println!("  peak memory of the process, with the records: {}", peak.trim());
    }
}
