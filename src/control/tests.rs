//! Gradients against dense dual numbers and central differences, on fitted random applications.

use serde_json::json;

use super::forecast::forecaster::Forecast;
use super::forecast::gradients::Gradients;
use super::problem::fitted::Problem;
use super::snapshot::Snapshot;
use crate::api::policy::ModelVariant;
use crate::demo::wiring;
use crate::fit::History;
use crate::sim::Arrivals;
use crate::sim::random::Case;

/// Steps whose square, and rounding error over them, are both far below the tolerance. The thesis's
/// percentile comes from a Laplace inversion that keeps only eleven digits.
const STEP: f64 = 1e-5;
const THESIS_STEP: f64 = 3e-4;
const TOLERANCE: f64 = 1e-6;

/// Fits a random case under a policy with `settings`, and compares every gradient.
fn check(seed: u64, settings: serde_json::Value, change: impl Fn(&mut Case), load: f64) {
    let mut case = Case::new(seed);
    change(&mut case);
    let mut mesh = case.mesh(&case.fitted, 1.0, seed);
    let (window, _) = mesh.window(1_000.0 / case.rate(&case.fitted));
    let mut policy = json!({
        "costModel": "prices",
        "targets": [],
        "objectives": [{"name": "p95", "service": "frontend", "percentile": 95, "latency": "1h"}],
    });
    json_patch::merge(&mut policy, &settings);
    let prices = json!({
        "compute": [
            {"locality": "eu/a", "perInFlightHour": 3, "perMillionRequests": 5},
            {"locality": "*", "perInFlightHour": 1, "perCoreHour": 0.5},
        ],
        "transfer": [{"from": "*", "to": "*", "perGB": 20}],
    });
    let (policy, prices) =
        (serde_json::from_value(policy).unwrap(), serde_json::from_value(prices).unwrap());
    let (targets, pods) = (wiring::targets(&case.world, &case.fitted.weights), wiring::pods(&mesh));
    let snapshot = Snapshot {
        namespace: "demo",
        policy: &policy,
        prices: &prices,
        targets: &targets,
        pods: &pods,
        adoption: &crate::mesh::adoption::LISTED,
        registry: &crate::mesh::registry::UNKNOWN,
        window: &window,
        reflex_seconds: 5.0,
    };
    let problem = Problem::new(snapshot, &mut History::default(), |_, _| Ok(())).unwrap();
    let mut model = problem.seen.clone();
    model.scale_load(load);
    let (forecaster, weights) = (problem.forecaster(&model), model.splits.current());
    let gradients = forecaster.gradients(&weights, |_| true).unwrap();
    for free in [|_| true, |row| row % 2 == 0] {
        let flat = |of: Gradients| [vec![of.cost, of.crowding], of.percentiles].concat();
        let fast = flat(forecaster.gradients(&weights, free).unwrap());
        for (fast, dense) in
            fast.iter().zip(flat(forecaster.dense_gradients(&weights, free).unwrap()))
        {
            let size = dense.iter().map(|slope| slope * slope).sum::<f64>().sqrt();
            let error = super::optimise::region::distance(fast, &dense);
            assert!(error <= 1e-9 * size + 1e-15, "case {seed}: {error:e} from the dense gradient");
        }
    }

    let nudged = |choice: usize, by: f64| {
        let mut weights = weights.clone();
        weights[choice] *= by.exp();
        let row =
            &model.splits.rows.iter().find(|row| row.choices.contains(&choice)).unwrap().choices;
        let total: f64 = weights[row.clone()].iter().sum();
        weights[row.clone()].iter_mut().for_each(|weight| *weight /= total);
        forecaster.at(&weights).unwrap()
    };
    let step = if policy.model == ModelVariant::Thesis { THESIS_STEP } else { STEP };
    let pairs: Vec<_> =
        (0..weights.len()).map(|choice| (nudged(choice, step), nudged(choice, -step))).collect();
    let compare = |what: &str, dual: &[f64], value: fn(&Forecast<f64>) -> f64| {
        let differences: Vec<f64> =
            pairs.iter().map(|(up, down)| (value(up) - value(down)) / (2.0 * step)).collect();
        let error = super::optimise::region::distance(dual, &differences)
            / dual.iter().map(|slope| slope * slope).sum::<f64>().sqrt();
        assert!(error < TOLERANCE, "case {seed}: the gradient of the {what} is off by {error:e}");
    };
    compare("cost", &gradients.cost, |forecast| forecast.cost);
    compare("percentile", &gradients.percentiles[0], |forecast| forecast.latencies[0].cautious);
}

#[test]
fn open_networks_under_both_strategies() {
    for seed in 0..12 {
        check(
            seed,
            json!({"step": {"strategy": if seed % 2 == 0 { "Gradient" } else { "TrustRegion" }}}),
            |_| {},
            1.0,
        );
    }
}

#[test]
fn overloaded_networks() {
    (0..4).for_each(|seed| check(seed, json!({}), |_| {}, 4.0));
}

#[test]
fn closed_networks_through_the_root_of_their_throughput() {
    let close = |case: &mut Case| {
        for client in &mut case.world.clients {
            client.arrivals = Arrivals::Closed { users: 8, think: 8.0 / client.arrivals.rate() };
        }
    };
    (0..4).for_each(|seed| check(seed, json!({}), close, 1.5));
}

#[test]
fn first_come_pools() {
    (0..4).for_each(|seed| {
        check(seed, json!({"services": [{"name": "frontend", "workers": 12}]}), |_| {}, 1.0)
    });
}

#[test]
fn the_thesis_model() {
    (0..4).for_each(|seed| {
        check(seed, json!({"model": "Thesis", "step": {"strategy": "Gradient"}}), |_| {}, 1.0)
    });
}
