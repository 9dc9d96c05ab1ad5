//! Hedging on Envoy: a try that takes too long goes on, and a second one races it.

use serde_json::{Value, json};

use super::{LISTEN_PORT, Upstream, bootstrap, endpoints, extension, listener, no_back_off};
use crate::advice::hedge::envoy::{BUDGET_PERCENT, LEAST_BUDGET};

/// The methods that HTTP defines as safe to repeat.
const SAFE_METHODS: &str = "GET|HEAD|OPTIONS";
/// Envoy hedges only on a route that has some cause to retry.
const RETRY_ON: &str = "connect-failure,refused-stream";

/// The delay and the hedging are set together: that timeout alone would cut requests short.
fn hedging(delay: f64) -> Value {
    json!({
        "hedge_policy": {"hedge_on_per_try_timeout": true},
        "retry_policy": {"per_try_timeout": format!("{delay:.3}s"), "retry_back_off": no_back_off()},
    })
}

/// Prints Envoy's configuration for a `delay` in seconds, under a `summary` of what it does.
pub fn print_envoy(delay: f64, summary: &str, upstream: &Upstream) -> anyhow::Result<()> {
    let elsewhere = extension("retry.host.previous_hosts", "PreviousHostsPredicate", json!({}));
    let retries = json!({
        "retry_on": RETRY_ON,
        "num_retries": 1,
        "retry_host_predicate": [elsewhere],
        "host_selection_retry_max_attempts": 5,
    });
    let mut hedged = json!({"cluster": upstream.host, "retry_policy": retries});
    json_patch::merge(&mut hedged, &hedging(delay));
    let is_safe =
        json!({"name": ":method", "string_match": {"safe_regex": {"regex": SAFE_METHODS}}});
    let routes = json!([
        {"match": {"prefix": "/", "headers": [is_safe]}, "route": hedged},
        {"match": {"prefix": "/"}, "route": {"cluster": upstream.host}},
    ]);
    let budget =
        json!({"budget_percent": {"value": BUDGET_PERCENT}, "min_retry_concurrency": LEAST_BUDGET});
    let cluster = json!({
        "name": upstream.host,
        "type": "STRICT_DNS",
        "lb_policy": "LEAST_REQUEST",
        "circuit_breakers": {"thresholds": [{"retry_budget": budget}]},
        "load_assignment": {
            "cluster_name": upstream.host,
            "endpoints": [{"lb_endpoints": endpoints(&upstream.full_name(), upstream.port)}],
        },
    });
    let about = format!("{summary}\nThe Service must be headless, so that Envoy sees each pod.");
    let listener = listener("hedged", LISTEN_PORT, &routes, &json!({}));
    super::print(&[(&about, bootstrap(&[listener], &cluster))])
}

/// The same as Istio's resources.
pub fn print_istio(delay: f64, summary: &str, upstream: &Upstream) -> anyhow::Result<()> {
    let (host, name) = (upstream.full_name(), format!("{}-hedged", upstream.host));
    let resource = |version: &str, kind: &str, spec: Value| {
        json!({
            "apiVersion": format!("networking.istio.io/{version}"),
            "kind": kind,
            "metadata": {"name": name, "namespace": upstream.host_namespace},
            "spec": spec,
        })
    };
    let to = json!([{"destination": {"host": host}}]);
    let hedged = json!({
        "name": name,
        "match": [{"method": {"regex": SAFE_METHODS}}],
        "route": to,
        "retries": {"attempts": 1, "retryOn": RETRY_ON},
    });
    let routes = json!({"hosts": [host], "http": [hedged, {"route": to}]});
    let vhost = json!({"name": format!("{host}:{}", upstream.port), "route": {"name": name}});
    let filter = json!({"configPatches": [{
        "applyTo": "HTTP_ROUTE",
        "match": {"context": "SIDECAR_OUTBOUND", "routeConfiguration": {"vhost": vhost}},
        "patch": {"operation": "MERGE", "value": {"route": hedging(delay)}},
    }]});
    let budget = json!({"percent": BUDGET_PERCENT, "minRetryConcurrency": LEAST_BUDGET});
    let rule = json!({"host": host, "trafficPolicy": {"retryBudget": budget}});
    super::print(&[
        (
            &format!("{summary}\nIf the host has a VirtualService, add the first route to that."),
            resource("v1", "VirtualService", routes),
        ),
        (
            "This reaches callers in its own namespace, or all of them from Istio's root namespace.",
            resource("v1alpha3", "EnvoyFilter", filter),
        ),
        (
            "Istio does not merge rules. If one matches the host, a wildcard too, add the budget to that.",
            resource("v1", "DestinationRule", rule),
        ),
    ])
}
