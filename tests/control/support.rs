//! A policy over a simulated mesh, for tests that need no closed loop.

use fluidlb::api::{BalancingPolicySpec, CostModelSpec};
use fluidlb::control::{OtherWeights, Snapshot};
use fluidlb::demo;
use fluidlb::mesh::{Pod, Target};
use fluidlb::sim::{Mesh, Split, World};
use fluidlb::telemetry::Window;
use serde_json::json;

/// The controller's view of one window of a simulated mesh.
pub struct View {
    pub policy: BalancingPolicySpec,
    pub prices: CostModelSpec,
    pub targets: Vec<Target>,
    pub pods: Vec<Pod>,
    pub window: Window,
}

impl View {
    /// Runs `mesh` for a window of `seconds`, after a tenth of that to warm up. The policy steers
    /// all `splits` and limits the p95 of `frontend` to a second; nothing has a price.
    pub fn of(world: &World, splits: &[Split], mut mesh: Mesh, seconds: f64) -> Self {
        mesh.window(seconds / 10.0);
        let (window, _) = mesh.window(seconds);
        let targets = demo::targets(world, splits);
        let names: Vec<_> = targets
            .iter()
            .map(|target| json!({"kind": target.kind, "name": target.name}))
            .collect();
        let policy = json!({
            "costModel": "prices",
            "targets": names,
            "objectives": [{"name": "p95", "service": "frontend", "percentile": 95, "latency": "1s"}],
            "telemetry": {"samplingPercent": world.tracing.sampling * 100.0},
        });
        let policy = serde_json::from_value(policy).unwrap();
        Self { policy, prices: CostModelSpec::default(), targets, pods: demo::pods(&mesh), window }
    }

    pub fn snapshot(&self) -> Snapshot<'_> {
        let Self { policy, prices, targets, pods, window } = self;
        Snapshot { namespace: "demo", policy, prices, targets, pods, window }
    }
}

/// `splits` as the weights of a question.
pub fn asked(splits: &[Split]) -> Vec<OtherWeights> {
    let weights = |split: &Split| OtherWeights {
        target: split.service.clone(),
        from: Some(split.from.clone()),
        to: split.to.iter().map(|(to, weight)| (to.clone(), f64::from(*weight))).collect(),
    };
    splits.iter().map(weights).collect()
}

/// The true p95 and mean of `frontend` over a long run.
pub fn truth(mut mesh: Mesh, seconds: f64) -> (f64, f64) {
    mesh.window(seconds / 50.0);
    let (_, truth) = mesh.window(seconds);
    let latency = truth.latency("frontend", None);
    let mean = latency.mean().unwrap();
    (latency.percentile(95.0).unwrap(), mean)
}
