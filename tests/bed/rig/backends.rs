//! Real Jaeger, real Prometheus and a real OpenTelemetry Collector.

use std::net::IpAddr;

use serde_json::{Value, json};

use super::host::Host;
use super::mesh::Mesh;
use super::process::{Process, checkout, part};
use super::sidecar::ADMIN_PORT;

/// A server that the operator queries.
pub struct Backend {
    pub address: IpAddr,
    pub url: String,
    _process: Process,
}

/// Takes OTLP on port 4317, and keeps the traces in memory.
pub fn jaeger(host: &Host) -> Backend {
    let address = host.address();
    let endpoint = |port: u16| json!({"endpoint": format!("{address}:{port}")});
    let config = json!({
        "service": {
            "extensions": ["jaeger_storage", "jaeger_query"],
            "pipelines": {"traces": {"receivers": ["otlp"], "exporters": ["jaeger_storage_exporter"]}},
            "telemetry": {"metrics": {"level": "none"}},
        },
        "extensions": {
            "jaeger_storage": {"backends": {"memory": {"memory": {"max_traces": 100_000}}}},
            "jaeger_query": {
                "storage": {"traces": "memory"},
                "http": endpoint(16686),
                "grpc": endpoint(16685),
            },
        },
        "receivers": {"otlp": {"protocols": {"grpc": endpoint(4317)}}},
        "exporters": {"jaeger_storage_exporter": {"trace_storage": "memory"}},
    });
    let mut command = host.command(part("jaeger"));
    command.arg("--config").arg(host.write("jaeger.yaml", config.to_string()));
    // Jaeger would otherwise send traces of its own queries to localhost.
    command.env("OTEL_TRACES_SAMPLER", "always_off");
    let (process, url) = (host.serve("jaeger", &mut command), format!("http://{address}:16686"));
    host.wait_for("Jaeger", || host.get(&format!("{url}/api/v3/services")));
    Backend { address, url, _process: process }
}

/// Scrapes the sidecars each second. Plain Envoy lacks Istio's statistics filter, so its own count
/// of inbound requests is given the name and labels of `istio_requests_total`.
pub fn prometheus(host: &Host, mesh: &Mesh) -> Backend {
    let sidecars = mesh.pods().map(|pod| {
        json!({
            "targets": [format!("{}:{ADMIN_PORT}", pod.address)],
            "labels": {
                "destination_service": format!("{}.demo.svc.cluster.local", pod.service),
                "destination_canonical_service": pod.service,
                "destination_workload_namespace": "demo",
            },
        })
    });
    let reporter = |(direction, reporter)| {
        json!({
            "source_labels": ["envoy_http_conn_manager_prefix"],
            "regex": direction,
            "target_label": "reporter",
            "replacement": reporter,
        })
    };
    let [inbound, outbound] = [("inbound", "destination"), ("outbound", "source")].map(reporter);
    let rename = json!({"target_label": "__name__", "replacement": "istio_requests_total"});
    let config = json!({"scrape_configs": [{
        "job_name": "sidecars",
        "scrape_interval": "1s",
        "metrics_path": "/stats/prometheus",
        "params": {"filter": [r"^http\..*bound\.downstream_rq_total$"]},
        "static_configs": sidecars.collect::<Value>(),
        "metric_relabel_configs": [inbound, outbound, rename],
    }]});

    let address = host.address();
    let mut command = host.command(part("prometheus"));
    command.args([
        format!("--config.file={}", host.write("prometheus.yaml", config.to_string())),
        format!("--storage.tsdb.path={}", host.path("prometheus")),
        format!("--web.listen-address={address}:19090"),
    ]);
    let (process, url) =
        (host.serve("prometheus", &mut command), format!("http://{address}:19090"));
    host.wait_for("Prometheus", || host.get(&format!("{url}/-/ready")));
    Backend { address, url, _process: process }
}

/// A Collector under the configuration that we ship, with the bed's addresses in place of its names.
pub fn collector(host: &Host, jaeger: IpAddr, fluidlb: IpAddr) -> Backend {
    let address = host.address();
    let config = std::fs::read_to_string(checkout("examples/telemetry/collector.yaml")).unwrap();
    let config = config
        .replace("0.0.0.0", &address.to_string())
        .replace("jaeger-collector.observability.svc.cluster.local", &jaeger.to_string())
        .replace("fluidlb.fluidlb-system.svc.cluster.local", &fluidlb.to_string());
    let mut command = host.command(part("collector"));
    command.arg("--config").arg(host.write("collector.yaml", config));
    let process =
        host.serve("collector", command.arg("--set=service.telemetry.metrics.level=none"));
    let connect = || std::net::TcpStream::connect((address, 4317)).map_err(|it| it.to_string());
    host.wait_for("Collector", connect);
    Backend { address, url: format!("http://{address}:4317"), _process: process }
}
