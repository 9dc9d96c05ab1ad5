//! Simulated services that wait, fitted at one point and asked about another.

mod accuracy;
mod capacity;
mod waits;

use serde_json::json;

use super::predict::{ObjectivePrediction, OtherWeights, Prediction, Question, predict};
use crate::api::cost_model::CostModelSpec;
use crate::api::policy::BalancingPolicySpec;
use crate::control::memory::Memory;
use crate::control::outcome::PoolReport;
use crate::control::snapshot::{OFFLINE_REFLEX_SECONDS, Snapshot};
use crate::demo::wiring;
use crate::mesh::pod::Pod;
use crate::mesh::registry;
use crate::mesh::target::Target;
use crate::sim::conditions::Conditions;
use crate::sim::{Arrivals, Change, Client, Dependency, Mesh, Service, Split, Step, Time, World};
use crate::telemetry::Window;
use crate::yaml;

const SECONDS: f64 = 120.0;

/// The controller's view of one window of a simulated mesh.
struct View {
    policy: BalancingPolicySpec,
    prices: CostModelSpec,
    targets: Vec<Target>,
    pods: Vec<Pod>,
    window: Window,
}

impl View {
    /// The next `seconds` of `mesh`, after a tenth of that to warm up. The policy steers all
    /// `splits`, and limits the p95 of `frontend` to a second.
    fn of(mesh: &mut Mesh, splits: &[Split], seconds: f64) -> Self {
        mesh.window(seconds / 10.0);
        let window = mesh.window(seconds).0;
        let targets = wiring::targets(mesh.world(), splits);
        let named = |target: &Target| json!({"kind": target.kind, "name": target.name});
        let policy = json!({
            "costModel": "prices",
            "targets": targets.iter().map(named).collect::<Vec<_>>(),
            "objectives": [{"name": "p95", "service": "frontend", "percentile": 95, "latency": "1s"}],
            "telemetry": {"samplingPercent": mesh.world().tracing.sampling * 100.0},
        });
        let prices = json!({"transfer": [{"from": "*", "to": "*", "perGB": 1}]});
        Self {
            policy: serde_json::from_value(policy).unwrap(),
            prices: serde_json::from_value(prices).unwrap(),
            targets,
            pods: wiring::pods(mesh),
            window,
        }
    }

    fn snapshot(&self) -> Snapshot<'_> {
        let Self { policy, prices, targets, pods, window } = self;
        let (registry, reflex_seconds) = (&registry::UNKNOWN, OFFLINE_REFLEX_SECONDS);
        Snapshot {
            namespace: "demo",
            policy,
            prices,
            targets,
            adoption: &crate::mesh::adoption::LISTED,
            pods,
            registry,
            window,
            reflex_seconds,
        }
    }

    fn ask(&self, load: f64, splits: &[Split]) -> Answer {
        self.ask_with(load, splits, &mut Memory::default())
    }

    fn ask_with(&self, load: f64, splits: &[Split], memory: &mut Memory) -> Answer {
        let weights = |split: &Split| OtherWeights {
            target: split.service.clone(),
            from: Some(split.from.clone()),
            to: split.to.iter().map(|(to, weight)| (to.clone(), f64::from(*weight))).collect(),
        };
        let weights = splits.iter().map(weights).collect();
        let question = Question { load: Some(load), weights, ..Question::default() };
        predict(&self.snapshot(), &question, memory).unwrap()
    }
}

type Answer = Prediction;

/// The p95 of `frontend` over the next `seconds`.
fn p95(mesh: &mut Mesh, seconds: f64) -> f64 {
    mesh.window(seconds).1.latency("frontend", None).percentile(95.0).unwrap()
}

/// A frontend in `eu/a` before a backend in two zones, which may use a `store`.
#[derive(Clone)]
struct Shop {
    world: World,
    conditions: Conditions,
}

impl Shop {
    /// At `rate` requests a second, with one backend pod of `cores` a zone that takes these `steps`.
    fn new(rate: f64, cores: f64, steps: impl IntoIterator<Item = Step>, quirks: &str) -> Self {
        let calling = [Step::work(0.002, 0.3), Step::call("backend")];
        let frontend = Service::new("frontend", 4.0).pods("eu/a", 1).endpoint("/", calling);
        let backend =
            Service::new("backend", cores).pods("eu/a", 1).pods("eu/b", 1).endpoint("/", steps);
        let clients = [Client::new("frontend", Arrivals::Poisson(rate))];
        let mut world = World::new(["eu/a", "eu/b"], [frontend, backend], clients);
        world.network.across = 0.002;
        let conditions =
            Conditions { quirks: yaml::from_str(quirks).unwrap(), ..Conditions::default() };
        Self { world, conditions }
    }

    fn with(mut self, dependency: &str, mean: f64, variation: f64) -> Self {
        let latency = Time { mean, variation: Some(variation) };
        self.world.dependencies.push(Dependency { name: dependency.into(), latency });
        self
    }

    fn mesh(&self, load: f64, near: u32, seed: u64) -> Mesh {
        let mut mesh = Mesh::under(&self.world, &self.conditions, seed).unwrap();
        mesh.set_weights(&split(near)).unwrap();
        mesh.apply(&Change::Load(load)).unwrap();
        mesh
    }

    /// A window at `load`, with `near` percent of the calls kept in `eu/a`.
    fn view(&self, load: f64, near: u32) -> View {
        View::of(&mut self.mesh(load, near, 1), &split(near), SECONDS)
    }

    /// Checks `answer` against a long run at `load` and `near`. The tolerance is that which nine in
    /// ten random applications are held to.
    #[track_caller]
    fn assert_true(&self, answer: &Answer, load: f64, near: u32) {
        let truth = self.true_p95(load, near);
        let error = answer.objectives[0].report.predicted_seconds / truth - 1.0;
        println!("off by {error:+.3}");
        assert!(error.abs() < 0.15, "the p95 is {truth}, but: {answer:#?}");
    }

    fn true_p95(&self, load: f64, near: u32) -> f64 {
        let untraced = Self { world: self.world.untraced(), ..self.clone() };
        p95(&mut untraced.mesh(load, near, 2), 10.0 * SECONDS)
    }
}

fn split(near: u32) -> [Split; 1] {
    let to = [("eu/a".into(), near), ("eu/b".into(), 100 - near)].into();
    [Split { service: "backend".into(), caller: None, from: "eu/a".into(), to }]
}

/// The backend's pool in `eu/a`.
fn near(answer: &Answer) -> &PoolReport {
    let mut pools = answer.pools.iter().map(|pool| &pool.predicted);
    pools.find(|pool| pool.service == "backend" && pool.locality == "eu/a").unwrap()
}

#[track_caller]
fn assert_says(lines: &[String], words: &str) {
    assert!(lines.iter().any(|line| line.contains(words)), "{lines:#?}");
}
