//! Gusts, days, spells and the autoscaler; and watching them.

use approx::assert_relative_eq;
use itertools::Itertools;

use super::*;

fn in_weather(world: &World, weather: &str) -> Mesh {
    under(world, conditions("[]", weather))
}

fn api(rate: f64) -> World {
    let api = service("api", 1.0, [Step::work(0.01, 0.0)]).pods(THERE, 1);
    world([api], Arrivals::Poisson(rate)).untraced()
}

fn rate(mesh: &mut Mesh, seconds: f64) -> f64 {
    mesh.window(seconds).1.pools.iter().map(|pool| pool.requests as f64).sum::<f64>() / seconds
}

fn ready(mesh: &Mesh) -> [usize; 2] {
    let pods = mesh.pods();
    [HERE, THERE].map(|at| pods.iter().filter(|pod| pod.ready && pod.locality == at).count())
}

#[test]
fn gusts_have_a_mean_of_one_and_their_deviation_and_correlation_time() {
    let mut mesh = in_weather(&api(0.01), "[gusts: {deviation: 0.2, correlation: 10s}]");
    let factor = |_| {
        mesh.run(10.0);
        mesh.offered().iter().map(|pool| pool.rate).sum::<f64>() / 0.01
    };
    let factors = (0..10_000).map(factor).collect_vec();
    assert_relative_eq!(factors.iter().sum::<f64>() / 1e4, 1.0, max_relative = 0.01);
    let logs = factors.iter().map(|factor| factor.ln() + 0.02).collect_vec();
    let covariance = |lag| logs.iter().zip(&logs[lag..]).map(|(a, b)| a * b).sum::<f64>() / 1e4;
    assert_relative_eq!(covariance(0).sqrt(), 0.2, max_relative = 0.03);
    assert_relative_eq!(covariance(1) / covariance(0), (-1.0_f64).exp(), epsilon = 0.03);
}

#[test]
fn a_day_begins_at_its_lowest_for_steady_and_bursty_clients() {
    for arrivals in [Arrivals::Poisson(50.0), Arrivals::Bursty { rate: 50.0, variation: 2.0 }] {
        let mut world = api(0.0);
        world.clients[0].arrivals = arrivals;
        let mut mesh = in_weather(&world, "[day: {depth: 0.5, period: 1h}]");
        for sign in [-1.0, 1.0, 1.0, -1.0] {
            let expected = 50.0 * (1.0 + sign / std::f64::consts::PI);
            assert_relative_eq!(rate(&mut mesh, 900.0), expected, max_relative = 0.035);
        }
    }
}

#[test]
fn a_surge_multiplies_the_clients_of_one_locality_after_another() {
    let mut world = api(100.0);
    world.clients[0].locality = Some(THERE.into());
    let weather =
        "[spell: {from: 100s, every: 100s, lasts: 100s, trouble: {surge: {factor: 1.5}}}]";
    let mut mesh = in_weather(&world, weather);
    for expected in [100.0, 100.0, 150.0, 100.0, 150.0] {
        assert_relative_eq!(rate(&mut mesh, 100.0), expected, max_relative = 0.04);
    }
}

#[test]
fn a_run_stops_when_pods_are_lost_and_when_new_ones_come() {
    let mut world = api(1.0);
    world.services[0] = world.services[0].clone().pods(HERE, 3).pods(THERE, 3);
    let trouble = "{lose: {service: api, pods: 2}}";
    let weather = format!("[spell: {{from: 32m, every: 25m, lasts: 4m, trouble: {trouble}}}]");
    let mut mesh = in_weather(&world, &weather);
    let mut seen = Vec::new();
    while mesh.run_until(70.0 * 60.0) {
        seen.push((mesh.now() / 60.0, ready(&mesh)));
    }
    assert_eq!(seen, [(32.0, [1, 3]), (36.0, [3, 3]), (57.0, [3, 1]), (61.0, [3, 3])]);
    assert_eq!(mesh.pods().len(), 10);
}

fn autoscaled(rate: f64, placement: &str) -> Mesh {
    let limits = "minPods: 1, maxPods: 20, startUp: 40s, stabilisation: 5m";
    let spec = format!("service: api, utilisation: 0.5, {limits}, placement: {placement}");
    in_weather(&api(rate), &format!("[autoscaler: {{{spec}}}]"))
}

#[test]
fn the_autoscaler_adds_pods_after_their_start_up_and_removes_them_after_calm_minutes() {
    // 1.75 busy cores need 3.5 pods.
    let mut mesh = autoscaled(175.0, "Spread");
    assert!(mesh.run_until(1000.0));
    assert_eq!((mesh.now(), ready(&mesh)), (15.0 + 40.0, [2, 2]));
    assert!(!mesh.run_until(600.0));
    mesh.apply(&Change::Load(0.1)).unwrap();
    assert!(mesh.run_until(2000.0));
    assert_eq!((mesh.now(), ready(&mesh)), (600.0 + 300.0, [1, 1]));
}

#[test]
fn the_autoscaler_tolerates_a_tenth_too_much() {
    assert!(!autoscaled(102.0, "Spread").run_until(60.0));
    assert!(autoscaled(120.0, "Spread").run_until(60.0));
}

#[test]
fn random_placement_is_uneven_and_empties_no_locality() {
    let mut mesh = autoscaled(150.0, "Random");
    let mut seen = Vec::new();
    for load in [3.0, 0.1, 3.0, 0.1] {
        mesh.apply(&Change::Load(load)).unwrap();
        let end = mesh.now() + 400.0;
        while mesh.run_until(end) {
            seen.push(ready(&mesh));
        }
    }
    assert!(seen.iter().any(|[here, there]| here.abs_diff(*there) > 1), "{seen:?}");
    assert_eq!(seen.last(), Some(&[1, 1]));
}

#[test]
fn recent_spans_are_those_that_just_ended_and_looking_changes_nothing() {
    let (whole, truth) = started(&two_sites(), &[]).window(20.0);
    let mut mesh = started(&two_sites(), &[]);
    mesh.remember(5.0);
    mesh.run(12.0);
    let (recent, first) = (mesh.recent(), mesh.take_truth());
    let period = recent.period.clone().unwrap();
    assert_eq!(period, tracer::clock_ns(7.0)..tracer::clock_ns(12.0));
    let ended = whole.records.iter().filter(|record| period.contains(&record.end_ns()));
    assert!(ended.map(|r| r.id).sorted().eq(recent.records.iter().map(|r| r.id).sorted()));
    let (window, rest) = mesh.window(8.0);
    assert!(window.records.iter().map(|r| r.id).eq(whole.records.iter().map(|r| r.id)));
    let parts = rest.after(Some(first));
    assert_eq!((parts.seconds, &parts.calls), (20.0, &truth.calls));
    assert_relative_eq!(parts.pools[1].busy_cores, truth.pools[1].busy_cores, epsilon = 1e-9);
    assert_relative_eq!(mean(&parts, "frontend"), mean(&truth, "frontend"), epsilon = 1e-9);
    assert_eq!(mesh.demand().map(|demand| demand.calls).sum::<u64>(), truth.pools[0].requests);
}

#[test]
fn bad_conditions_are_refused_with_their_cause() {
    let cases = [
        ("[unseen: {dependency: db}]", "[]", "no dependency called `db`"),
        ("[sizes: {service: api, cores: [0]}]", "[]", "a pod's cores is 0"),
        ("[]", "[day: {depth: 0.5, period: 0s}]", "the period of a day is 0"),
        ("[]", "[spell: {from: 0s, every: 1s, lasts: 2s, trouble: {surge: {factor: 2}}}]", "every"),
        ("[]", "[spell: {from: 0s, lasts: 2s, trouble: {hang: {service: x}}}]", "called `x`"),
    ];
    for (quirks, weather, expected) in cases {
        let error = Mesh::under(&api(1.0), &conditions(quirks, weather), 0).unwrap_err();
        assert!(error.to_string().contains(expected), "{error}");
    }
}
