//! Advice as configuration for Envoy, or for Istio.

pub mod chain;
pub mod hedge;

use std::io::{self, Write};

use serde_json::{Value, json};

use crate::yaml;

/// Where callers reach the proxy that dispatches, and where each proxy gives its statistics.
const LISTEN_PORT: u16 = 10000;
const ADMIN_PORT: u16 = 9901;

/// The service that a configuration is for.
#[derive(Debug, clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Configuration")]
pub struct Upstream {
    /// The Service's name
    #[arg(long, value_name = "NAME", default_value = "backend", value_parser = label)]
    host: String,
    /// Its namespace
    #[arg(long, value_name = "NAME", default_value = "default", value_parser = label)]
    host_namespace: String,
    /// The application's port
    #[arg(long, default_value_t = 8080)]
    port: u16,
}

impl Upstream {
    fn full_name(&self) -> String {
        format!("{}.{}.svc.cluster.local", self.host, self.host_namespace)
    }
}

fn label(text: &str) -> Result<String, &'static str> {
    let is_allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
    let is_label = (1..=63).contains(&text.len()) && text.chars().all(is_allowed);
    is_label.then(|| text.to_owned()).ok_or("expected up to 63 of a-z, 0-9 and -, as in cart")
}

/// Prints each document under its comment.
fn print(documents: &[(&str, Value)]) -> anyhow::Result<()> {
    for (comment, document) in documents {
        let comment: String = comment.lines().map(|line| format!("# {line}\n")).collect();
        write!(io::stdout(), "---\n{comment}{}", yaml::to_stream([document])?)?;
    }
    Ok(())
}

fn bootstrap(listeners: &[Value], cluster: &Value) -> Value {
    json!({
        "admin": {"address": address("127.0.0.1", ADMIN_PORT)},
        "static_resources": {"listeners": listeners, "clusters": [cluster]},
    })
}

/// A listener for HTTP. `manager` has further settings of its connection manager.
fn listener(name: &str, port: u16, routes: &Value, manager: &Value) -> Value {
    let mut settings = json!({
        "stat_prefix": name,
        "route_config": {"virtual_hosts": [{"name": name, "domains": ["*"], "routes": routes}]},
        "http_filters": [router()],
    });
    json_patch::merge(&mut settings, manager);
    let filter =
        extension("filters.network.http_connection_manager", "HttpConnectionManager", settings);
    json!({"name": name, "address": address("0.0.0.0", port), "filter_chains": [{"filters": [filter]}]})
}

fn router() -> Value {
    extension("filters.http.router", "Router", json!({}))
}

fn extension(package: &str, message: &str, settings: Value) -> Value {
    let mut config =
        json!({"@type": format!("type.googleapis.com/envoy.extensions.{package}.v3.{message}")});
    json_patch::merge(&mut config, &settings);
    json!({"name": format!("envoy.{package}"), "typed_config": config})
}

fn address(host: &str, port: u16) -> Value {
    json!({"socket_address": {"address": host, "port_value": port}})
}

fn endpoints(host: &str, port: u16) -> Value {
    json!([{"endpoint": {"address": address(host, port)}}])
}

/// By default Envoy pauses for up to 25 ms before another try, and longer before each further one.
fn no_back_off() -> Value {
    json!({"base_interval": "0.001s", "max_interval": "0.001s"})
}
