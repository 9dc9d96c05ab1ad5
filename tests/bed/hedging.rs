//! `advise hedge` on real Envoy, against its own prediction.

use std::sync::atomic::Ordering;

use axum::http::Method;
use itertools::Itertools;
use rand_distr::Weibull;
use serde_json::Value;

use crate::rig::cluster::{Cluster, documents};
use crate::rig::farm::{Ledger, Proxy, advise, mean, requests};
use crate::rig::host::Host;
use crate::rig::sidecar::assignment;

const SERVERS: usize = 8;
/// The mean demand, in seconds.
const SERVICE: f64 = 0.03;
const CALM: f64 = 0.25;
const BUSY: f64 = 0.9;

fn ask(host: &Host, load: f64, output: &str) -> Result<String, String> {
    let question = format!("--distribution weibull:0.5 --service 30ms --servers {SERVERS}");
    advise(host, &format!("hedge {question} --load {load} --host-namespace demo -o {output}"))
}

/// The mean and the p99 of requests that must not be repeated, and of those that may, under the
/// configuration that is advised for a calm. Each kind has servers of its own.
fn measure(host: &Host, count: usize, load: f64) -> [[f64; 2]; 2] {
    let arms = [Method::POST, Method::GET].map(|method| {
        let (ledger, demand) = (Ledger::default(), Weibull::new(SERVICE / 2.0, 0.5).unwrap());
        let servers = (0..SERVERS).map(|_| (ledger.serve(host, demand), 8080)).collect_vec();
        let mut config = documents(&ask(host, CALM, "envoy").unwrap()).remove(0);
        config["static_resources"]["clusters"][0]["load_assignment"] =
            assignment("backend", servers);
        // An overloaded server may take longer than a route's default timeout.
        for route in 0..2 {
            let routes = "/static_resources/listeners/0/filter_chains/0/filters/0/typed_config\
                          /route_config/virtual_hosts/0/routes";
            config.pointer_mut(routes).unwrap()[route]["route"]["timeout"] = "0s".into();
        }
        (method, ledger, Proxy::start(host, host.address(), &config))
    });
    let users = arms.each_ref().map(|(method, _, proxy)| {
        let rate = load * SERVERS as f64 / SERVICE;
        host.runtime.spawn(requests(host, (method.clone(), proxy.address), count, rate))
    });
    let figures = users.map(|users| {
        let mut times = host.runtime.block_on(users).unwrap();
        times.sort_by(f64::total_cmp);
        [mean(times.iter().copied()), times[count * 99 / 100]]
    });
    let [once, hedged] = arms.each_ref().map(|(_, ledger, _)| ledger.begun.load(Ordering::SeqCst));
    println!("load {load}: mean and p99 {figures:.3?}; {} copies of {count}", hedged - count);
    assert!(once == count && hedged > count);
    figures
}

/// `error` is that of the predicted ratio of the two p99s.
fn pays_in_a_calm_and_harms_when_busy(count: usize, error: f64) {
    let host = Host::new();
    let advice: Value = serde_json::from_str(&ask(&host, CALM, "json").unwrap()).unwrap();
    println!("{}", advice["envoy"]);
    let [with, without] =
        ["p99Seconds", "unhedgedP99Seconds"].map(|key| advice["envoy"][key].as_f64().unwrap());
    let [plain, hedged] = measure(&host, count, CALM);
    assert!(hedged[1] < plain[1] && (hedged[1] / plain[1] - with / without).abs() < error);

    assert!(ask(&host, BUSY, "envoy").unwrap_err().contains("do not hedge"));
    let [plain, hedged] = measure(&host, count, BUSY);
    assert!(hedged[0] > plain[0]);
}

#[test]
#[ignore = "needs the test bed"]
fn hedging_cuts_the_tail_as_predicted_and_is_advised_against_where_it_harms() {
    pays_in_a_calm_and_harms_when_busy(3_000, 0.2);
}

#[test]
#[ignore = "needs the test bed, and takes four minutes"]
fn long_hedging_on_many_requests() {
    pays_in_a_calm_and_harms_when_busy(12_000, 0.1);
}

#[test]
#[ignore = "needs the test bed"]
fn istio_admits_the_resources_and_they_say_what_envoy_was_told() {
    let host = Host::new();
    let cluster = Cluster::start(&host);
    cluster.install_crds(&["VirtualService", "EnvoyFilter", "DestinationRule"]);
    let [istio, envoy] = ["istio", "envoy"].map(|output| ask(&host, CALM, output).unwrap());
    cluster.apply(&istio);
    let patch = documents(&istio)[1]["spec"]["configPatches"][0]["patch"]["value"]["route"].clone();
    let delay = patch["retry_policy"]["per_try_timeout"].as_str().unwrap();
    assert!(envoy.contains(&format!("per_try_timeout: {delay}")), "{envoy}");
}
