//! A pod's capacity as it is.

use super::*;
use crate::control::problem::fitted::Problem;
use crate::fit::History;

#[test]
fn a_quota_runs_at_full_speed_and_then_throttles() {
    let quirks = "[quota: {service: backend, threads: 4}]";
    let shop = Shop::new(40.0, 0.25, [Step::work(0.006, 0.6)], quirks);
    let answer = shop.view(1.0, 50).ask(1.0, &split(75));
    assert!((near(&answer).utilisation - 0.72).abs() < 0.06, "{answer:#?}");
    // The model's waits are exponential, and a quota's end with its period, so it errs upwards.
    let (truth, ours) = (shop.true_p95(1.0, 75), &answer.objectives[0]);
    assert!((1.0..1.2).contains(&(ours.report.predicted_seconds / truth)), "{truth}: {answer:#?}");
    assert!((ours.low_seconds..ours.high_seconds).contains(&truth), "{truth}: {answer:#?}");
}

#[test]
fn the_telemetry_overrules_a_limit_but_not_the_policy() {
    let shop = Shop::new(40.0, 1.0, [Step::work(0.025, 0.6)], "[]");
    let mut view = shop.view(1.0, 50);
    view.pods.iter_mut().for_each(|pod| pod.cores = Some(4.0));
    let answer = view.ask(1.0, &split(70));
    assert_eq!(near(&answer).cores, 1.0);
    shop.assert_true(&answer, 1.0, 70);
    assert_says(&answer.warnings, "fewer cores than the CPU limit of backend (1 of 4)");
    view.policy.services =
        serde_json::from_value(json!([{"name": "backend", "cores": 4}])).unwrap();
    assert_eq!(near(&view.ask(1.0, &[])).cores, 4.0);
}

#[test]
fn a_pool_of_two_sizes_is_as_busy_as_its_small_pod_in_any_order() {
    let mut shop = Shop::new(
        40.0,
        4.0,
        [Step::work(0.05, 0.6)],
        "[sizes: {service: backend, cores: [1, 4, 4]}]",
    );
    shop.world.services[1].pods.insert("eu/a".into(), 2);
    let mut view = shop.view(1.0, 50);
    for _ in 0..2 {
        let answer = view.ask(1.0, &split(70));
        assert!((near(&answer).utilisation - 0.7).abs() < 0.06, "{answer:#?}");
        shop.assert_true(&answer, 1.0, 70);
        view.window.records.reverse();
        view.pods.reverse();
    }
}

#[test]
fn pods_that_come_and_go_teach_their_demand_and_nothing_of_their_queue() {
    let mut shop = Shop::new(100.0, 2.0, [Step::work(0.03, 0.6)], "[]");
    shop.world.services[1].pods.values_mut().for_each(|pods| *pods = 3);
    let mut mesh = shop.mesh(1.0, 50, 1);
    let mut view = View::of(&mut mesh, &split(50), 1.0);
    for (count, seconds) in [(3, 20.0), (1, 80.0), (3, 20.0)] {
        mesh.apply(&Change::Pods { service: "backend".into(), locality: "eu/a".into(), count })
            .unwrap();
        mesh.run(seconds);
    }
    (view.window, view.pods) = (mesh.collect().0, [view.pods, wiring::pods(&mesh)].concat());
    let problem = Problem::new(view.snapshot(), &mut History::default(), |_, _| Ok(())).unwrap();
    let (application, pool) = (&problem.fit.application, &problem.fit.application.pools[0]);
    assert_eq!((pool.pods, pool.cores, pool.variability.residual), (3.0, 2.0, 0.0));
    let node = application.nodes.iter().find(|node| node.pool == 0).unwrap();
    assert!((application.mean_demand(node) / 0.03 - 1.0).abs() < 0.05);
}
