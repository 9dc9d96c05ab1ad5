//! A first CostModel and BalancingPolicy, with comments on what only the user can know.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::net::IpAddr;

use anyhow::Context;
use ipnet::IpNet;
use itertools::Itertools;

use super::survey::{Pod, Service, Survey};

/// The objective starts this far above the observed percentile.
const HEADROOM: f64 = 1.25;

/// How many targets a starter has at most.
const TARGETS: usize = 5;

/// The lines of both manifests.
pub fn manifests(survey: &Survey) -> anyhow::Result<Vec<String>> {
    let busy = || survey.services.iter().filter(|s| s.load.requests > 0);
    let entry = busy()
        .max_by_key(|service| {
            let is_named = short(service).parse::<IpAddr>().is_err();
            (
                is_named,
                service.counts.entries + from_senders(survey, service),
                service.load.requests,
            )
        })
        .context("no service received a request, so there is nothing to write a policy for")?;
    let mut targets = busy().filter(|service| service.pods.len() > 1).collect_vec();
    if targets.is_empty() {
        targets.extend(busy().max_by_key(|service| service.load.requests - service.counts.entries));
    }
    // A policy steers only the objects of its own namespace.
    targets.sort_by_key(|service| Reverse(service.load.requests));
    let namespace = targets[0].namespace;
    targets.retain(|service| service.namespace == namespace);
    targets.truncate(TARGETS);

    let pods = || survey.services.iter().flat_map(|service| &service.pods);
    let mut lines = header("CostModel", "prices", namespace);
    lines.extend(prices(pods()));
    lines.push("---".into());
    lines.extend(header("BalancingPolicy", &object_name(short(entry)), namespace));
    lines.extend(policy(entry, &targets));
    if survey.sampled > 0 {
        lines.push("  telemetry: {samplingPercent: 100} # the share of requests traced".into());
    }
    lines.extend(localities(pods()));
    lines.extend(rules(&targets, namespace));
    Ok(lines)
}

/// Requests from gateways and load generators, which report only what they send.
fn from_senders(survey: &Survey, service: &Service) -> usize {
    let sent = survey.calls.iter().filter(|call| call.per_request.is_none());
    sent.filter(|call| call.to == service.name).map(|call| call.calls).sum()
}

fn header(kind: &str, name: &str, namespace: &str) -> Vec<String> {
    let namespace = if namespace.is_empty() { "default" } else { namespace };
    vec![
        "apiVersion: fluidlb.dev/v1alpha1".into(),
        format!("kind: {kind}"),
        format!("metadata: {{name: {}, namespace: {}}}", quoted(name), quoted(namespace)),
        "spec:".into(),
    ]
}

fn prices<'a>(pods: impl Iterator<Item = &'a Pod<'a>>) -> Vec<String> {
    let known: BTreeSet<_> = pods.map(|pod| pod.locality).filter(|name| !name.is_empty()).collect();
    let price = |name| format!("    - {{locality: {}, perCoreHour: 0.04}}", quoted(name));
    let mut lines = vec!["  currency: USD".into(), "  compute: # put in your own prices".into()];
    lines.extend(known.into_iter().chain(["*"]).map(price));
    lines.extend(["  transfer:".into(), r#"    - {from: "*", to: "*", perGB: 0.02}"#.into()]);
    lines
}

fn policy(entry: &Service, targets: &[&Service]) -> Vec<String> {
    let observed = entry.load.p95_seconds.unwrap_or_default();
    let limit = (observed * HEADROOM * 1e3).ceil().max(1.0);
    let mut lines = ["  mode: Recommend", "  costModel: prices", "  window: 5m", "  targets:"]
        .map(String::from)
        .to_vec();
    lines.extend(targets.iter().map(|service| {
        format!("    - {{kind: DestinationRule, name: {}}}", quoted(&object_name(short(service))))
    }));
    lines.push(format!("  objectives: # the observed p95 is {}", crate::units::latency(observed)));
    let service = if entry.namespace == targets[0].namespace { short(entry) } else { entry.name };
    lines.push(format!(
        "    - {{name: p95, service: {}, percentile: 95, latency: {limit}ms}}",
        quoted(service)
    ));
    lines
}

fn localities<'a>(pods: impl Iterator<Item = &'a Pod<'a>>) -> Vec<String> {
    let (named, unnamed): (Vec<_>, Vec<_>) =
        pods.filter(|pod| pod.locality.is_empty()).partition(|pod| !pod.name.is_empty());
    let addresses = unnamed.iter().filter_map(|pod| pod.address.parse::<IpAddr>().ok());
    let lists = [
        ("pods", named.iter().map(|pod| quoted(pod.name)).unique().join(", ")),
        ("cidrs", addresses.map(|ip| quoted(&IpNet::from(ip).to_string())).unique().join(", ")),
    ];
    let mut lines = (lists.iter().filter(|(_, list)| !list.is_empty()))
        .map(|(field, list)| format!("  #     {field}: [{list}]"))
        .collect_vec();
    if !lines.is_empty() {
        let lead = [
            "  # The operator places pods by their Node. For `plan`, share them out here:",
            "  # localities:",
            "  #   - name: region/zone",
        ];
        lines.splice(..0, lead.map(String::from));
    }
    lines
}

/// Rules for the targets, as comments: applied, they would replace the user's own.
fn rules(targets: &[&Service], namespace: &str) -> Vec<String> {
    let namespace = quoted(if namespace.is_empty() { "default" } else { namespace });
    let rule = |service: &&Service| {
        let (name, host) = (quoted(&object_name(short(service))), quoted(short(service)));
        [
            "# ---".to_owned(),
            "# apiVersion: networking.istio.io/v1".to_owned(),
            "# kind: DestinationRule".to_owned(),
            format!("# metadata: {{name: {name}, namespace: {namespace}}}"),
            format!("# spec: {{host: {host}}}"),
        ]
    };
    let lead = "# Each target needs its DestinationRule. Give yours with -f, or uncomment these:";
    [lead.to_owned()].into_iter().chain(targets.iter().flat_map(rule)).collect()
}

/// `cart` for Istio's `cart.shop`.
fn short<'a>(service: &Service<'a>) -> &'a str {
    let stem = service.name.strip_suffix(service.namespace).and_then(|stem| stem.strip_suffix('.'));
    stem.unwrap_or(service.name)
}

/// The nearest name that Kubernetes takes for an object.
fn object_name(name: &str) -> String {
    let words = name.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let name: String = words.format("-").to_string().to_lowercase().chars().take(63).collect();
    if name.is_empty() { "service" } else { name.trim_end_matches('-') }.into()
}

/// A JSON string is also YAML, whatever it holds.
fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}
