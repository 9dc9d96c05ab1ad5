//! A first CostModel and policy, with comments on what only the user can know.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use anyhow::Context;
use ipnet::IpNet;
use itertools::Itertools;

use super::survey::{Pod, Service, Survey};
use crate::api::cluster_policy;
use crate::fit::Traffic;
use crate::mesh::selection;
use crate::mesh::service::named_by;
use crate::telemetry::Window;

/// The objective starts this far above the observed percentile.
const HEADROOM: f64 = 1.25;
/// With more Services than this, a selector stands for their names.
const NAMED: usize = 50;

/// A Service's namespace and name.
type Host<'a> = (&'a str, String);

/// The lines of both manifests. Services in several namespaces get a ClusterBalancingPolicy.
pub fn manifests(window: &Window) -> anyhow::Result<Vec<String>> {
    let survey = &Survey::of(window);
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
    let hosts = hosts(window);
    let mut targets =
        busy().filter(|it| it.pods.len() > 1 && it.counts.entries < it.load.requests).collect_vec();
    if targets.is_empty() {
        targets.extend(busy().max_by_key(|service| service.load.requests - service.counts.entries));
    }
    targets.sort_by_key(|service| Reverse(service.load.requests));
    let own = |service: &'_ Service<'_>| object_name(short(service));
    let targets = targets.iter().flat_map(|service| {
        let home = if service.namespace.is_empty() { "default" } else { service.namespace };
        hosts.get(service.name).cloned().unwrap_or_else(|| [(home, own(service))].into())
    });
    let targets = targets.unique().collect_vec();
    let home = targets[0].0;
    let namespace = targets.iter().all(|target| target.0 == home).then_some(home);

    let pods = || survey.services.iter().flat_map(|service| &service.pods);
    let mut lines = header("CostModel", "prices", Some(home));
    lines.extend(prices(pods()));
    lines.push("---".into());
    let kind = if namespace.is_some() { "BalancingPolicy" } else { cluster_policy::KIND };
    lines.extend(header(kind, &own(entry), namespace));
    lines.extend(policy(entry, &targets, namespace));
    if survey.sampled > 0 {
        lines.push("  telemetry: {samplingPercent: 100} # the share of requests traced".into());
    }
    lines.extend(localities(pods()));
    lines.extend(rules(&targets[..targets.len().min(NAMED)]));
    Ok(lines)
}

/// The Services that each service is called by. They need not have its name.
fn hosts(window: &Window) -> BTreeMap<&str, BTreeSet<Host<'_>>> {
    let (traffic, mut hosts) = (Traffic::new(window, ""), BTreeMap::<_, BTreeSet<_>>::new());
    let calls = traffic
        .legs
        .iter()
        .filter_map(|leg| Some((traffic.service_of(leg.callee?), leg.record.host)));
    for (service, host) in calls.unique() {
        if let Some((name, namespace)) =
            Some(&window.names[host]).filter(|it| it.contains(".svc")).and_then(named_by)
        {
            hosts
                .entry(traffic.roster.services[service])
                .or_default()
                .insert((namespace, name.to_owned()));
        }
    }
    hosts
}

/// Requests from gateways and load generators, which report only what they send.
fn from_senders(survey: &Survey, service: &Service) -> usize {
    let sent = survey.calls.iter().filter(|call| call.per_request.is_none());
    sent.filter(|call| call.to == service.name).map(|call| call.calls).sum()
}

fn header(kind: &str, name: &str, namespace: Option<&str>) -> Vec<String> {
    let namespace = namespace.map(|namespace| format!(", namespace: {}", quoted(namespace)));
    vec![
        "apiVersion: fluidlb.dev/v1alpha1".into(),
        format!("kind: {kind}"),
        format!("metadata: {{name: {}{}}}", quoted(name), namespace.unwrap_or_default()),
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

fn policy(entry: &Service, targets: &[Host], namespace: Option<&str>) -> Vec<String> {
    let observed = entry.load.p95_seconds.unwrap_or_default();
    let limit = (observed * HEADROOM * 1e3).ceil().max(1.0);
    let called = |theirs: &str, name: &str| {
        quoted(&selection::called(namespace.unwrap_or_default(), theirs, name))
    };
    let mut lines = vec![
        "  mode: Recommend".into(),
        format!("  costModel: {}", called(targets[0].0, "prices")),
        "  window: 5m".into(),
        "  targets:".into(),
    ];
    if targets.len() > NAMED {
        lines.push("    - {kind: Service, selector: {}}".into());
    } else {
        lines.extend(targets.iter().map(|(theirs, name)| {
            format!("    - {{kind: Service, name: {}}}", called(theirs, name))
        }));
    }
    lines.push(format!("  objectives: # the observed p95 is {}", crate::units::latency(observed)));
    let service = if namespace == Some(entry.namespace) { short(entry) } else { entry.name };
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
fn rules(targets: &[Host]) -> Vec<String> {
    let rule = |(namespace, name): &Host| {
        let (namespace, name) = (quoted(namespace), quoted(name));
        [
            "# ---".to_owned(),
            "# apiVersion: networking.istio.io/v1".to_owned(),
            "# kind: DestinationRule".to_owned(),
            format!("# metadata: {{name: {name}, namespace: {namespace}}}"),
            format!("# spec: {{host: {name}}}"),
        ]
    };
    let lead = [
        "# fluidlb finds each Service's DestinationRule, or makes one that hides no other. To keep the rules",
        "# in Git instead, copy in the settings of any wildcard or root-namespace rule, and uncomment these:",
    ];
    lead.map(String::from).into_iter().chain(targets.iter().flat_map(rule)).collect()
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
