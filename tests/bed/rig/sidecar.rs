//! Real Envoy, configured as Istio configures a sidecar, but for mTLS and traffic capture.

use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use serde_json::{Value, json};

use super::cluster::{NAMESPACE, documents, items, text};
use super::host::Host;
use super::process::{Process, checkout, part};

/// The sidecar takes its pod's requests here.
pub const INBOUND_PORT: u16 = 15006;
/// The application listens here.
pub const APP_PORT: u16 = 18081;
/// The sidecar takes the application's calls here.
pub const OUTBOUND_PORT: u16 = 15001;
/// Readiness and statistics.
pub const ADMIN_PORT: u16 = 15000;

/// A Service that takes OTLP over gRPC, and spreads the exports over its endpoints.
pub struct Collector {
    host: Rc<Host>,
    name: String,
    /// If set, exports go over TLS to a server certified as [`Collector::SERVER_NAME`], with this
    /// bearer token.
    pub token: Option<String>,
}

impl Collector {
    pub const SERVER_NAME: &str = "fluidlb.fluidlb-system.svc";

    pub fn new(host: &Rc<Host>, name: &str) -> Self {
        let collector = Self { host: host.clone(), name: name.to_owned(), token: None };
        collector.set_endpoints([]);
        collector
    }

    pub fn set_endpoints(&self, addresses: impl IntoIterator<Item = IpAddr>) {
        let mut endpoints = assignment(&self.name, addresses.into_iter().map(|ip| (ip, 4317)));
        endpoints["@type"] = kind("config.endpoint.v3.ClusterLoadAssignment");
        self.host.write(&self.file(), json!({"resources": [endpoints]}).to_string());
    }

    fn file(&self) -> String {
        format!("xds/{}.json", self.name)
    }

    fn cluster(&self) -> Value {
        let http2 = "extensions.upstreams.http.v3.HttpProtocolOptions";
        let mut cluster = json!({
            "name": self.name,
            "type": "EDS",
            "eds_cluster_config": {"eds_config": watched(self.host.path(&self.file()))},
            "typed_extension_protocol_options": {format!("envoy.{http2}"): {
                "@type": kind(http2),
                "explicit_http_config": {"http2_protocol_options": {}},
            }},
        });
        if self.token.is_some() {
            let authority = json!({"inline_string": self.host.authority.certificate()});
            cluster["transport_socket"] = extension(
                "extensions.transport_sockets.tls.v3.UpstreamTlsContext",
                json!({"sni": Self::SERVER_NAME, "common_tls_context": {
                    "alpn_protocols": ["h2"],
                    "validation_context": {"trusted_ca": authority},
                }}),
            );
        }
        cluster
    }

    fn grpc_service(&self) -> Value {
        let bearer = |token| json!({"key": "authorization", "value": format!("Bearer {token}")});
        let metadata: Vec<_> = self.token.iter().map(bearer).collect();
        json!({"envoy_grpc": {"cluster_name": self.name}, "initial_metadata": metadata})
    }
}

/// What the sidecars report, and to whom.
#[derive(Clone, Copy)]
pub enum Telemetry<'a> {
    /// A proxy has one tracing provider.
    Spans { to: &'a Collector, percent: f64 },
    /// Each collector gets every line, with the labels of the mesh configuration that we ship.
    AccessLogs(&'a [&'a Collector]),
}

pub struct Sidecar<'a> {
    pub pod: &'a str,
    pub service: &'a str,
    pub address: IpAddr,
    /// Whether the application makes calls, which follow what the istiod stand-in publishes.
    pub calls_out: bool,
    pub telemetry: Telemetry<'a>,
}

impl Sidecar<'_> {
    pub fn start(&self, host: &Host) -> Process {
        let name = format!("envoy-{}", self.pod);
        let bootstrap = host.write(&format!("{name}.json"), self.bootstrap(host).to_string());
        let mut command = host.command(part("envoy"));
        command.args([
            "-c",
            &bootstrap,
            "--concurrency",
            "1",
            "--disable-hot-restart",
            "-l",
            "warn",
        ]);
        command.env("POD_NAME", self.pod).env("POD_NAMESPACE", NAMESPACE);
        command.env("INSTANCE_IP", self.address.to_string());
        command.env("CANONICAL_SERVICE", self.service);
        host.serve(&name, &mut command)
    }

    fn bootstrap(&self, host: &Host) -> Value {
        let Self { pod, service, address, .. } = *self;
        let inbound = "inbound|18080||";
        let mut clusters = vec![json!({
            "name": inbound,
            "alt_stat_name": format!("{inbound};"),
            "load_assignment": assignment(inbound, [(address, APP_PORT)]),
        })];
        clusters.extend(match self.telemetry {
            Telemetry::Spans { to, .. } => vec![to.cluster()],
            Telemetry::AccessLogs(all) => all.iter().map(|to| to.cluster()).collect(),
        });

        let route = json!({
            "name": "default",
            "match": {"prefix": "/"},
            "route": {"cluster": inbound, "timeout": "0s"},
            "decorator": {"operation": format!("{service}.{NAMESPACE}.svc.cluster.local:8080/*")},
        });
        let routes =
            json!({"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": [route]}]});
        let mut listeners = vec![self.listener("inbound", INBOUND_PORT, "route_config", routes)];
        let mut discovered = json!({});
        if self.calls_out {
            let published = |file| watched(host.path(&format!("xds/{pod}/{file}.json")));
            let rds =
                json!({"route_config_name": "outbound", "config_source": published("routes")});
            listeners.push(self.listener("outbound", OUTBOUND_PORT, "rds", rds));
            discovered["cds_config"] = published("clusters");
        }

        let id = format!("sidecar~{address}~{pod}.{NAMESPACE}~{NAMESPACE}.svc.cluster.local");
        json!({
            "node": {"id": id, "cluster": format!("{service}.{NAMESPACE}")},
            "admin": {"address": socket((address, ADMIN_PORT))},
            "static_resources": {"listeners": listeners, "clusters": clusters},
            "dynamic_resources": discovered,
            // Spans wait for 1 s, not Envoy's 5 s, so that short windows can close soon.
            "layered_runtime": {"layers": [{"name": "bed", "static_layer": {
                "tracing.opentelemetry.flush_interval_ms": 1000,
                "tracing.opentelemetry.min_flush_spans": 50,
            }}]},
        })
    }

    fn listener(&self, direction: &str, port: u16, routing: &str, routes: Value) -> Value {
        let router = extension("extensions.filters.http.router.v3.Router", json!({}));
        let mut manager =
            json!({"stat_prefix": direction, routing: routes, "http_filters": [router]});
        match self.telemetry {
            Telemetry::Spans { to, percent } => manager["tracing"] = self.tracing(to, percent),
            Telemetry::AccessLogs(all) => {
                manager["access_log"] = all.iter().map(access_log).collect()
            }
        }
        let filter = "extensions.filters.network.http_connection_manager.v3.HttpConnectionManager";
        json!({
            "name": direction,
            "traffic_direction": direction.to_uppercase(),
            "address": socket((self.address, port)),
            "filter_chains": [{"filters": [extension(filter, manager)]}],
        })
    }

    fn tracing(&self, to: &Collector, percent: f64) -> Value {
        let tags = [
            ("istio.canonical_service", self.service),
            ("istio.canonical_revision", "latest"),
            ("istio.namespace", NAMESPACE),
            ("istio.mesh_id", "cluster.local"),
            ("istio.cluster_id", "Kubernetes"),
        ];
        let name = format!("{}.{NAMESPACE}", self.service);
        let provider = json!({"grpc_service": to.grpc_service(), "service_name": name});
        json!({
            "random_sampling": {"value": percent},
            "custom_tags": tags.map(|(tag, value)| json!({"tag": tag, "literal": {"value": value}})),
            "provider": extension("config.trace.v3.OpenTelemetryConfig", provider),
        })
    }
}

/// What Istio makes of the `envoyOtelAls` provider that the docs tell users to add.
fn access_log(to: &&Collector) -> Value {
    let example = std::fs::read_to_string(checkout("examples/telemetry/mesh-config.yaml")).unwrap();
    let config = &documents(&example)[0];
    let providers =
        config.get("spec").unwrap_or(config)["meshConfig"]["extensionProviders"].clone();
    let provider = items(&providers).iter().find_map(|provider| provider.get("envoyOtelAls"));
    let format = &provider.unwrap()["logFormat"];
    let label = |(key, value)| json!({"key": key, "value": {"string_value": value}});
    let labels: Vec<_> = format["labels"].as_object().unwrap().iter().map(label).collect();
    extension(
        "extensions.access_loggers.open_telemetry.v3.OpenTelemetryAccessLogConfig",
        json!({
            "log_name": to.name,
            "grpc_service": to.grpc_service(),
            "disable_builtin_labels": true,
            "body": {"string_value": text(&format["text"])},
            "attributes": {"values": labels},
        }),
    )
}

fn kind(message: &str) -> Value {
    format!("type.googleapis.com/envoy.{message}").into()
}

pub fn extension(message: &str, mut config: Value) -> Value {
    config["@type"] = kind(message);
    json!({"name": message, "typed_config": config})
}

fn watched(path: String) -> Value {
    json!({"path_config_source": {"path": path}})
}

pub fn socket(address: impl Into<SocketAddr>) -> Value {
    let address = address.into();
    json!({"socket_address": {"address": address.ip(), "port_value": address.port()}})
}

pub fn assignment(cluster: &str, addresses: impl IntoIterator<Item = (IpAddr, u16)>) -> Value {
    let endpoint = |address| json!({"endpoint": {"address": socket(address)}});
    let endpoints: Vec<_> = addresses.into_iter().map(endpoint).collect();
    json!({"cluster_name": cluster, "endpoints": [{"lb_endpoints": endpoints}]})
}
