//! A chain on Envoy: a dispatcher that tries the instances in turn, and a gate in front of each.
//!
//! The dispatcher lists more instances than run, first each one's gate and then, from the end back,
//! each one's open port. Those that are absent are passed over, so whichever is last takes what the
//! gates refuse, and scaling changes no configuration.

use anyhow::ensure;
use serde_json::{Value, json};

use super::{
    LISTEN_PORT, Upstream, bootstrap, endpoints, extension, listener, no_back_off, router,
};

/// Envoy has 129 priorities, and each instance takes two.
const LONGEST: u32 = 64;
const GATE_PORT: u16 = 10001;
const OPEN_PORT: u16 = 10002;
/// Marks a refusal by a gate, which the application has not seen.
const BUSY: &str = "x-chain-busy";
const READY: &str = "/chain/ready";
/// For limits that are not meant to be reached.
const PLENTY: u32 = 100_000;

/// Prints the two configurations, with room for the chain to double.
pub fn print(instances: u32, upstream: &Upstream) -> anyhow::Result<()> {
    ensure!(
        instances <= LONGEST,
        "Envoy can chain {LONGEST} instances, and this load needs {instances}; divide it among several chains"
    );
    let (longest, host) = ((2 * instances).min(LONGEST), &upstream.host);
    let about = format!(
        "The dispatcher. Run {instances} instances as the StatefulSet {host}, behind a headless Service\n\
         of that name. It follows them by DNS and health checks, up to {longest}."
    );
    let gate = "The gate, beside each instance. Before one stops, POST /healthcheck/fail to its admin port.";
    super::print(&[(&about, dispatcher(longest, upstream)), (gate, instance(upstream))])
}

fn dispatcher(longest: u32, upstream: &Upstream) -> Value {
    let gates = (0..longest).map(|instance| (instance, GATE_PORT));
    let open = (0..longest).rev().map(|instance| (instance, OPEN_PORT));
    let order = gates.chain(open).enumerate().map(|(priority, (instance, port))| {
        let name = format!("{}-{instance}.{}", upstream.host, upstream.full_name());
        json!({"priority": priority, "lb_endpoints": endpoints(&name, port)})
    });
    let cluster = json!({
        "name": "chain",
        "type": "STRICT_DNS",
        "connect_timeout": "1s",
        "load_assignment": {"cluster_name": "chain", "endpoints": order.collect::<Value>()},
        "common_lb_config": {"healthy_panic_threshold": {"value": 0}},
        "circuit_breakers": {"thresholds": [{"max_retries": PLENTY}]},
        "health_checks": [{
            "http_health_check": {"path": READY},
            "timeout": "1s",
            "interval": "1s",
            "no_traffic_interval": "1s",
            "healthy_threshold": 1,
            "unhealthy_threshold": 2,
        }],
    });
    let next = json!({"update_frequency": 1});
    // After neither of these has an application begun the request.
    let retries = json!({
        "retry_on": "retriable-headers,connect-failure",
        "retriable_headers": [{"name": BUSY, "present_match": true}],
        "num_retries": 2 * longest,
        "retry_back_off": no_back_off(),
        "retry_priority": extension("retry.priority.previous_priorities", "PreviousPrioritiesConfig", next),
    });
    let routes =
        json!([{"match": {"prefix": "/"}, "route": {"cluster": "chain", "retry_policy": retries}}]);
    bootstrap(&[listener("chain", LISTEN_PORT, &routes, &json!({}))], &cluster)
}

fn instance(upstream: &Upstream) -> Value {
    let cluster = json!({
        "name": "application",
        "load_assignment": {
            "cluster_name": "application",
            "endpoints": [{"lb_endpoints": endpoints("127.0.0.1", upstream.port)}],
        },
        "circuit_breakers": {"thresholds": [
            {"priority": "DEFAULT", "max_requests": 1},
            {"priority": "HIGH", "max_requests": PLENTY, "max_connections": PLENTY},
        ]},
    });
    let check = json!({
        "pass_through_mode": false,
        "headers": [{"name": ":path", "string_match": {"exact": READY}}],
    });
    let filters = [extension("filters.http.health_check", "HealthCheck", check), router()];
    let refusal = json!({"mappers": [{
        "filter": {"response_flag_filter": {"flags": ["UO"]}},
        "headers_to_add": [{"header": {"key": BUSY, "value": "1"}}],
    }]});
    let routes = |priority: &str| {
        json!([{
            "match": {"prefix": "/"},
            "route": {"cluster": "application", "priority": priority, "timeout": "0s"},
            "response_headers_to_remove": [BUSY],
        }])
    };
    let gate = json!({"http_filters": filters, "local_reply_config": refusal});
    let listeners = [
        listener("gate", GATE_PORT, &routes("DEFAULT"), &gate),
        listener("open", OPEN_PORT, &routes("HIGH"), &json!({"http_filters": filters})),
    ];
    bootstrap(&listeners, &cluster)
}
