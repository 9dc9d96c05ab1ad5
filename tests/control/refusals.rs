//! The closed loop where sites refuse calls, against Istio's default.

use fluidlb::api::Strategy;
use fluidlb::control::Code;
use fluidlb::demo::{Balancer, Baseline, Round, Scenario};

/// `hot-zone` for ten windows, with each of `edits` made to its file.
fn hot_zone(edits: &[(&str, &str)]) -> Scenario {
    let text = include_str!("../../examples/scenarios/hot-zone.yaml")
        .replace("windows: 20", "windows: 10");
    let edit = |text: String, (from, to): &(&str, &str)| {
        assert!(text.contains(from), "{from}");
        text.replacen(from, to, 1)
    };
    Scenario::parse("hot-zone", &edits.iter().fold(text, edit)).unwrap()
}

/// The share of the requests that were served under fluidlb and under Istio's default, and the
/// windows of the former.
fn served(scenario: &Scenario) -> ([f64; 2], Vec<Round>) {
    let [ours, default] =
        [Balancer::Controller(Strategy::TrustRegion), Balancer::Baseline(Baseline::LeastRequest)]
            .map(|balancer| scenario.run(balancer, 1).unwrap().rounds);
    let served = |rounds: &[Round]| {
        1.0 - rounds.iter().map(|round| round.measured.error_share).sum::<f64>()
            / rounds.len() as f64
    };
    println!("served {:.4} against {:.4}", served(&ours), served(&default));
    ([served(&ours), served(&default)], ours)
}

#[test]
fn a_mesh_in_which_every_zone_sheds_serves_no_fewer_requests() {
    // 180 requests a second come, and the six pods take 150.
    let shedding = "  quirks: [{shedding: {service: backend, rate: 25}}]\n  phases:";
    let ([ours, default], _) = served(&hot_zone(&[("  phases:", shedding)]));
    assert!(default < 0.85 && ours >= default - 0.002, "{ours} against {default}");
}

#[test]
fn a_client_that_gets_only_403_costs_no_other_request_and_makes_no_zone_unwell() {
    let forbidden = "  quirks: [{forbidden: {service: backend, caller: scraper}}]\n  phases:";
    let service = "    services:\n      - {name: scraper, cores: 4, pods: {eu/c: 1}, endpoints: [{path: /, steps: [{call: {service: backend}}]}]}\n";
    let client = "    clients:\n      - {name: d, service: scraper, locality: eu/c, arrivals: {poisson: 20}}\n";
    let edits =
        [("  phases:", forbidden), ("    services:\n", service), ("    clients:\n", client)];
    let ([ours, default], rounds) = served(&hot_zone(&edits));
    assert!(ours >= default, "{ours} against {default}");
    assert!(rounds.iter().all(|round| round.outcome.as_ref().unwrap().code != Code::UnhealthySite));
    assert!(rounds[9].measured.cost_per_hour < 0.7 * rounds[0].measured.cost_per_hour);
}
