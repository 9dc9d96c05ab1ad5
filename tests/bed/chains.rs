//! `advise chain -o envoy` on real Envoy, against the analysis.

use std::rc::Rc;
use std::time::Duration;

use axum::http::Method;
use fluidlb::advice::chain::Chain;
use itertools::Itertools;
use rand_distr::Exp;
use serde_json::{Value, json};

use crate::rig::cluster::{documents, text};
use crate::rig::farm::{Ledger, Proxy, advise, mean, requests};
use crate::rig::host::{Host, expect};
use crate::rig::process::{Run, checkout, part};
use crate::rig::sidecar::assignment;

/// The mean demand, in seconds.
const SERVICE: f64 = 0.04;
const QUESTION: &str = "chain --load 3 --idle 0.6";

/// Every instance that the printed dispatcher has room for, of which the first `length` are ready.
struct RealChain {
    dispatcher: Proxy,
    config: Value,
    gates: Vec<Proxy>,
    length: usize,
    ledger: Ledger,
    host: Rc<Host>,
}

impl RealChain {
    fn start(length: usize) -> Self {
        let (host, ledger) = (Host::new(), Ledger::default());
        let printed = advise(&host, &format!("{QUESTION} -o envoy")).unwrap();
        let [dispatcher, gate] = documents(&printed).try_into().unwrap();
        let (mut config, mut gates) = (dispatcher.to_string(), Vec::new());
        while config.contains("cluster.local") {
            let address = ledger.serve(&host, Exp::new(SERVICE.recip()).unwrap());
            let name = format!("backend-{}.backend.default.svc.cluster.local", gates.len());
            config = config.replace(&name, &address.to_string());
            gates.push(Proxy::start(&host, address, &gate));
        }
        let config = serde_json::from_str(&config).unwrap();
        let dispatcher = Proxy::start(&host, host.address(), &config);
        let mut chain = Self { dispatcher, config, length: gates.len(), gates, ledger, host };
        chain.resize(length);
        chain
    }

    fn resize(&mut self, length: usize) {
        for at in length.min(self.length)..length.max(self.length) {
            let page = if at < length { "healthcheck/ok" } else { "healthcheck/fail" };
            self.host.send(self.host.http.post(self.gates[at].admin(page))).unwrap();
        }
        self.length = length;
        self.host.wait_for(&format!("chain of {length}"), || {
            expect(self.stat(&self.dispatcher, "chain.membership_healthy"), |&it| it == 2 * length)
        });
    }

    fn stat(&self, proxy: &Proxy, name: &str) -> usize {
        let line = self.host.get(&proxy.admin(&format!("stats?filter=cluster.{name}$"))).unwrap();
        line.trim().rsplit(' ').next().unwrap().parse().unwrap()
    }

    /// The share of two seconds for which Envoy shows the last instance idle.
    fn last_idle(&self) -> f64 {
        mean((0..100).map(|_| {
            self.host.pause(Duration::from_millis(20));
            f64::from(
                self.stat(&self.gates[self.length - 1], "application.upstream_rq_active") == 0,
            )
        }))
    }

    /// The mean response and the mean time outside the servers, in demands, and the share that waited.
    fn measure(&self, proxy: &Proxy, count: usize, load: f64) -> [f64; 3] {
        let times = requests(&self.host, (Method::POST, proxy.address), count, load / SERVICE);
        let (times, served) = (self.host.runtime.block_on(times), self.ledger.take());
        assert!(served.iter().map(|it| it.id).sorted().eq(0..count), "one was begun twice");
        let outside = mean(served.iter().map(|it| times[it.id] - it.seconds));
        let response = mean(times) / mean(served.iter().map(|it| it.demand));
        [response, outside / SERVICE, mean(served.iter().map(|it| f64::from(it.waited)))]
    }

    /// A dispatcher to the same instances, under another `policy`.
    fn rival(&self, policy: &str) -> Proxy {
        let open = self.gates[..self.length].iter().map(|gate| (gate.address, 10002));
        let mut config = self.config.clone();
        config["static_resources"]["clusters"] = json!([{"name": "chain", "lb_policy": policy, "load_assignment": assignment("chain", open)}]);
        Proxy::start(&self.host, self.host.address(), &config)
    }
}

/// `errors` are of the mean response, relative, and of the share that waits, in points.
fn compare(count: usize, errors: (f64, f64), rivals: &[&str]) {
    let advice = advise(&Host::new(), &format!("{QUESTION} -o json")).unwrap();
    let advice: Value = serde_json::from_str(&advice).unwrap();
    let [length, analysed, waiting, hops] = ["instances", "meanResponse", "waitingShare", "hops"]
        .map(|it| advice[it].as_f64().unwrap());
    let chain = RealChain::start(length as usize);
    // An idle chain shows what one pass through the two proxies takes.
    let [_, hop, _] = chain.measure(&chain.dispatcher, 30, 0.2);
    let [response, outside, waited] = chain.measure(&chain.dispatcher, count, 3.0);
    let predicted = analysed + (hops + 1.0) * hop;
    println!(
        "{length} instances: response {response:.3} for {predicted:.3} ({analysed:.3} without hops), \
         of which {outside:.3} outside; {waited:.3} waited, for {waiting:.3}"
    );
    for policy in rivals {
        let [theirs, _, waited] = chain.measure(&chain.rival(policy), count, 3.0);
        println!("{policy}: response {theirs:.3}; {waited:.3} waited");
    }
    assert!((response / predicted - 1.0).abs() < errors.0 && (waited - waiting).abs() < errors.1);
}

#[test]
#[ignore = "needs the test bed"]
fn a_real_chain_answers_as_analysed_and_begins_no_request_twice() {
    compare(2_000, (0.25, 0.05), &[]);
}

#[test]
#[ignore = "needs the test bed, and takes six minutes"]
fn long_a_real_chain_beside_random_and_least_request() {
    compare(8_000, (0.1, 0.02), &["RANDOM", "LEAST_REQUEST"]);
}

#[test]
#[ignore = "needs the test bed"]
fn the_papers_rule_grows_and_shrinks_a_real_chain_and_loses_no_request() {
    let mut chain = RealChain::start(3);
    let mut lengths = Vec::new();
    for load in [1.0, 4.0, 0.5] {
        let (rate, to) = (load / SERVICE, (Method::POST, chain.dispatcher.address));
        let users =
            chain.host.runtime.spawn(requests(&chain.host, to, (20.0 * rate) as usize, rate));
        let mut seen = vec![chain.length];
        while !users.is_finished() {
            let (up, down) = Chain::new(1.0, chain.length as u32).thresholds(0.6);
            let idle = chain.last_idle();
            let wanted = chain.length + usize::from(idle < up)
                - usize::from(Some(idle) > down.or(Some(1.0)));
            chain.resize(wanted.min(chain.gates.len()));
            seen.push(chain.length);
        }
        let sent = chain.host.runtime.block_on(users).unwrap().len();
        assert_eq!(chain.ledger.take().len(), sent);
        println!("load {load}: {seen:?}");
        lengths.push(seen);
    }
    // A load of 4 calls for 7 instances, and one of 0.5 for 2.
    assert!(lengths[1].iter().max() >= Some(&6) && lengths[2].iter().min() <= Some(&4));
}

#[test]
#[ignore = "needs the test bed"]
fn the_autoscalers_query_gives_the_length_that_the_last_instance_calls_for() {
    let host = Host::new();
    let example = std::fs::read_to_string(checkout("examples/autoscaling/chain.yaml")).unwrap();
    let query = documents(&example)[0]["spec"]["triggers"][0]["metadata"]["query"].clone();
    let advice: Value =
        serde_json::from_str(&advise(&host, "chain --load 30 -o json").unwrap()).unwrap();
    for threshold in ["scaleUpBelowIdle", "scaleDownAboveIdle"] {
        assert!(text(&query).contains(&format!("sgn({:.2}", advice[threshold].as_f64().unwrap())));
    }
    let case = |(last, length): (&str, u32)| {
        let series = ["1 ", "1 ", last].into_iter().enumerate().map(|(index, values)| {
            let labels = format!("envoy_cluster_name='application',index='{index}'");
            let series =
                format!("envoy_cluster_upstream_rq_active{{{labels}}}").replace('\'', "\"");
            json!({"series": series, "values": values.repeat(150).trim()})
        });
        let expected =
            json!({"expr": query, "eval_time": "2m", "exp_samples": [{"value": length}]});
        json!({"interval": "1s", "input_series": series.collect::<Value>(), "promql_expr_test": [expected]})
    };
    let cases = json!({"tests": ([("1 0 ", 4), ("1 0 0 0 0 ", 3), ("0 ", 2)].map(case))});
    let promtool = part("prometheus").canonicalize().unwrap().with_file_name("promtool");
    host.command(promtool)
        .args(["test", "rules", &host.write("cases.json", cases.to_string())])
        .succeed();
}
