//! Spans with the attributes that Istio's sidecars give theirs, and the CPU time of a process.

use std::time::Duration;

use opentelemetry_proto::tonic::common::v1::{AnyValue, KeyValue, any_value};
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1::{ResourceSpans, ScopeSpans, Span};
use rand::{RngExt, SeedableRng};
use rand_distr::{Distribution, Exp, LogNormal};
use rand_pcg::Pcg64;

const RATE: f64 = 400.0;
const HOST: &str = "backend.demo.svc.cluster.local";

/// The frontend, then the backends with their round trips in seconds.
const PODS: [(&str, f64); 4] = [("frontend", 0.0), ("b1", 0.001), ("b2", 0.02), ("b3", 0.05)];

/// The spans of `requests` requests from `start_ns` on, three each, as each pod's proxy would
/// flush them in batches of `size`.
pub fn batches(requests: usize, start_ns: u64, size: usize, mut flush: impl FnMut(ResourceSpans)) {
    let mut random = Pcg64::seed_from_u64(start_ns);
    let (gaps, demands) = (Exp::new(RATE).unwrap(), LogNormal::new(-3.7, 0.55).unwrap());
    let mut waiting: [Vec<Span>; 4] = Default::default();
    let mut now = 0.0;
    for request in 0..requests {
        now += gaps.sample(&mut random);
        let (backend, trace) = (1 + request % 3, random.random());
        let (trip, work) = (PODS[backend].1, demands.sample(&mut random));
        let hops = [
            (0, now, 0.006 + trip + work),
            (0, now + 0.004, trip + work),
            (backend, now + 0.004 + trip / 2.0, work),
        ];
        for (depth, (pod, start, duration)) in hops.into_iter().enumerate() {
            waiting[pod].push(Span {
                start_time_unix_nano: start_ns + (start * 1e9) as u64,
                end_time_unix_nano: start_ns + ((start + duration) * 1e9) as u64,
                ..span(trace, depth as u64, pod)
            });
            if waiting[pod].len() == size {
                flush(batch(pod, std::mem::take(&mut waiting[pod])));
            }
        }
    }
    waiting.into_iter().enumerate().for_each(|(pod, spans)| flush(batch(pod, spans)));
}

fn service(pod: usize) -> &'static str {
    if pod == 0 { "frontend" } else { "backend" }
}

fn batch(pod: usize, spans: Vec<Span>) -> ResourceSpans {
    let attributes = attributes(&[
        ("service.name", &format!("{}.demo", service(pod))),
        ("telemetry.sdk.name", "envoy"),
        ("telemetry.sdk.language", "cpp"),
    ]);
    ResourceSpans {
        resource: Some(Resource { attributes, ..Resource::default() }),
        scope_spans: vec![ScopeSpans { spans, ..ScopeSpans::default() }],
        ..ResourceSpans::default()
    }
}

fn span(trace: u128, depth: u64, pod: usize) -> Span {
    let id = |depth: u64| (trace as u64 ^ depth).to_be_bytes().to_vec();
    let sends = depth == 1;
    let cluster = if sends { format!("outbound|8080||{HOST}") } else { "inbound|8080||".into() };
    let node = format!("sidecar~10.0.0.1{pod}~{}.demo~demo.svc.cluster.local", PODS[pod].0);
    Span {
        trace_id: trace.to_be_bytes().into(),
        span_id: id(depth),
        parent_span_id: depth.checked_sub(1).map(id).unwrap_or_default(),
        name: format!("{HOST}:8080/*"),
        kind: if sends { 3 } else { 2 },
        attributes: attributes(&[
            ("node_id", &node),
            ("zone", "a"),
            ("guid:x-request-id", &format!("{:036x}", trace.rotate_left(9))),
            ("http.url", &format!("http://{HOST}:8080/work")),
            ("http.method", "GET"),
            ("downstream_cluster", "-"),
            ("user_agent", "frontend/1.0"),
            ("http.protocol", "HTTP/1.1"),
            ("peer.address", if depth == 0 { "10.0.0.9" } else { "10.0.0.10" }),
            ("request_size", "0"),
            ("response_size", "3"),
            ("component", "proxy"),
            ("upstream_cluster", &cluster),
            ("upstream_cluster.name", &format!("{cluster};")),
            ("http.status_code", "200"),
            ("response_flags", "-"),
            ("istio.mesh_id", "cluster.local"),
            ("istio.cluster_id", "Kubernetes"),
            ("istio.canonical_revision", "latest"),
            ("istio.canonical_service", service(pod)),
            ("istio.namespace", "demo"),
        ]),
        ..Span::default()
    }
}

fn attributes(pairs: &[(&str, &str)]) -> Vec<KeyValue> {
    let attribute = |&(key, text): &(&str, &str)| KeyValue {
        key: key.into(),
        value: Some(AnyValue { value: Some(any_value::Value::StringValue(text.into())) }),
        ..KeyValue::default()
    };
    pairs.iter().map(attribute).collect()
}

/// The user and system time of a process and of the children it has waited for. Linux only.
pub fn cpu_time(process: u32) -> anyhow::Result<Duration> {
    let stat = std::fs::read_to_string(format!("/proc/{process}/stat"))?;
    let after_name = stat.rsplit(") ").next().unwrap_or_default();
    let ticks = after_name.split(' ').skip(11).take(4).map(str::parse::<u64>);
    Ok(Duration::from_millis(10 * ticks.sum::<Result<u64, _>>()?))
}
