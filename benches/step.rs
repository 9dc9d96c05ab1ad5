//! The time and memory of one step, with the records in memory, and how they grow.

mod large;

use std::hint::black_box;
use std::process::Command;

use fluidlb::control::{self, Decision, Memory, Snapshot};
use fluidlb::demo::{self, Scenario};
use large::{Large, millis};
use rayon::prelude::*;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Services and spans.
const MESHES: [(usize, usize); 4] =
    [(20, 100_000), (200, 100_000), (200, 1_000_000), (2_000, 1_000_000)];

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

/// Tells how many objectives bind.
fn step(snapshot: &Snapshot) -> usize {
    let (outcome, _) = black_box(control::decide(snapshot, &Memory::default()));
    assert_eq!(outcome.decision, Decision::Shift, "{}", outcome.reason);
    outcome.objectives.iter().filter(|it| it.cost_per_millisecond_hour.is_some()).count()
}

fn report(name: &str, snapshot: &Snapshot, runs: usize) {
    let binding = std::cell::Cell::new(0);
    let whole = millis(runs, || binding.set(step(snapshot)));
    let (binding, objectives) = (binding.get(), snapshot.policy.objectives.len());
    let (gradient, weights) =
        control::with_gradient(snapshot, |gradient| millis(runs + 8, gradient)).expect("it fits");
    let (spans, pods) = (snapshot.window.records.len(), snapshot.pods.len());
    println!(
        "{name}: {spans} spans, {pods} pods, {weights} weights, {binding} of {objectives} objectives bind: fit and step {whole:.1} ms, gradient {gradient:.3} ms"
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
        |count: usize| millis(3, || (0..count).into_par_iter().for_each(|_| _ = step(&snapshot)));
    let (few, many) = (policies(20), policies(200));
    println!("20 such policies {few:.0} ms, 200 of them {many:.0} ms: {:.1} times", many / few);
}

fn large((services, spans): (usize, usize)) {
    let mesh = Large::new(services, spans);
    // The simulator's memory is not the step's. On Linux, this resets the peak.
    _ = std::fs::write("/proc/self/clear_refs", "5");
    report(&format!("{services} services"), &mesh.snapshot(), 3);
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    if let Some(peak) = status.lines().find_map(|line| line.strip_prefix("VmHWM:")) {
        println!("  peak memory of the process, with the records: {}", peak.trim());
    }
}
