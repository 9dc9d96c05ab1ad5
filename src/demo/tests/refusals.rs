//! The closed loop where sites refuse calls, against Istio's default.

use crate::api::policy::Strategy;
use crate::control::outcome::Code;
use crate::demo::baseline::Baseline;
use crate::demo::run::{Balancer, Round};
use crate::demo::scenario::Scenario;

/// The windows of `hot-zone` with a `quirk` and further `edits`, under fluidlb and under the default.
fn runs(quirk: &str, edits: &[(&str, &str)]) -> [Vec<Round>; 2] {
    let text = include_str!("../../../examples/scenarios/hot-zone.yaml");
    let phases = &text[text.find("  phases:").unwrap()..text.find("---").unwrap()];
    let text =
        text.replace(phases, &format!("  quirks: [{quirk}]\n  lasts: 8m\n  scoredFrom: 1m\n"));
    let text = edits.iter().fold(text, |text, (from, to)| text.replacen(from, to, 1));
    let scenario = Scenario::parse("hot-zone", &text).unwrap();
    [Balancer::Controller(Strategy::TrustRegion), Balancer::Baseline(Baseline::LeastRequest)]
        .map(|balancer| scenario.run(balancer, 1).unwrap().rounds)
}

fn failed(rounds: &[Round]) -> f64 {
    rounds.iter().map(|round| round.measured.error_share).sum::<f64>() / rounds.len() as f64
}

#[test]
fn a_mesh_in_which_every_zone_sheds_serves_no_fewer_requests() {
    // 180 requests a second come, and the six pods take 150.
    let [ours, default] =
        runs("{shedding: {service: backend, rate: 25}}", &[]).map(|it| failed(&it));
    println!("{ours:.4} failed, against {default:.4}");
    assert!(default > 0.15 && ours <= default + 0.001);
}

#[test]
fn a_client_that_gets_only_403_costs_no_other_request_and_makes_no_zone_unwell() {
    let service = "services:\n      - {name: scraper, cores: 4, pods: {eu/c: 1}, endpoints: [{path: /, steps: [{call: {service: backend}}]}]}\n";
    let client =
        "clients:\n      - {name: d, service: scraper, locality: eu/c, arrivals: {poisson: 20}}\n";
    let quirk = "{forbidden: {service: backend, caller: scraper}}";
    let [ours, default] = runs(quirk, &[("services:\n", service), ("clients:\n", client)]);
    assert!(failed(&ours) <= failed(&default));
    assert!(ours.iter().all(|round| round.outcome.as_ref().unwrap().code != Code::UnhealthySite));
    assert!(ours[7].measured.cost_per_hour < 0.5 * default[7].measured.cost_per_hour);
}
