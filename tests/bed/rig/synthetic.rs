//! Spans in the shape of the mesh's own, for more traffic than real Envoy could carry here.

use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use opentelemetry_proto::tonic::common::v1::{AnyValue, KeyValue, any_value};
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1::span::SpanKind;
use opentelemetry_proto::tonic::trace::v1::{ResourceSpans, ScopeSpans, Span, TracesData};
use prost::Message;
use rand::distr::weighted::WeightedIndex;
use rand::{RngExt, SeedableRng};
use rand_distr::LogNormal;
use rand_pcg::Pcg64;
use serde_json::{Value, json};

use super::mesh::SITES;

const MILLISECOND: u64 = 1_000_000;

/// What a policy must say of pods that the API server does not have.
pub fn placement() -> Value {
    let locality = |site| json!({"name": format!("{site}/a"), "pods": [format!("*-{site}")]});
    let service = |name| json!({"name": name, "cores": 1000});
    json!({"localities": SITES.map(locality), "services": (["frontend", "backend"].map(service))})
}

/// The requests of one namespace.
pub struct Traffic {
    traces: [Template; 3],
    rng: Pcg64,
}

impl Traffic {
    pub fn new(namespace: &str, seed: u64) -> Self {
        let traces = [0, 1, 2].map(|site| Template::new(namespace, site));
        Self { traces, rng: Pcg64::seed_from_u64(seed) }
    }

    /// Appends requests that began in the `period` that ended half a second ago, split by
    /// `weights`. Protobuf messages that are joined end to end are one message.
    pub fn append(
        &mut self,
        export: &mut Vec<u8>,
        count: usize,
        period: Duration,
        weights: [u64; 3],
    ) {
        let latest =
            SystemTime::UNIX_EPOCH.elapsed().unwrap().as_nanos() as u64 - 500 * MILLISECOND;
        let sites = WeightedIndex::new(weights).unwrap();
        let work = LogNormal::from_mean_cv(40.0 * MILLISECOND as f64, 0.5).unwrap();
        for _ in 0..count {
            let trace = &mut self.traces[self.rng.sample(&sites)];
            let start = latest - self.rng.random_range(0..period.as_nanos() as u64);
            let end = start + 20 * MILLISECOND + self.rng.sample(work) as u64;
            export.extend_from_slice(trace.fill(self.rng.random(), start, end));
        }
    }
}

/// The three spans of a request, encoded once. Ids and times have a fixed width, so they can be
/// written over, and sending a span costs much less than receiving it.
struct Template {
    bytes: Vec<u8>,
    /// Where each span has its trace id, its start and its end.
    blanks: [[usize; 3]; 3],
}

impl Template {
    fn new(namespace: &str, site: usize) -> Self {
        const MARKS: [[u8; 8]; 3] = [*b"trace id", *b"starting", *b"finished"];
        let outbound = format!("outbound|8080||backend.{namespace}.svc.cluster.local");
        let frontend = ("frontend", "edge", 9);
        let mut resource_spans = vec![
            span(namespace, frontend, SpanKind::Server, "inbound|8080||"),
            span(namespace, frontend, SpanKind::Client, &outbound),
            span(namespace, ("backend", SITES[site], site), SpanKind::Server, "inbound|8080||"),
        ];
        for (depth, spans) in (0..).zip(&mut resource_spans) {
            let span = &mut spans.scope_spans[0].spans[0];
            span.trace_id = [MARKS[0], [1; 8]].concat();
            span.span_id = vec![depth + 1; 8];
            span.parent_span_id = if depth == 0 { Vec::new() } else { vec![depth; 8] };
            span.start_time_unix_nano = u64::from_le_bytes(MARKS[1]);
            span.end_time_unix_nano = u64::from_le_bytes(MARKS[2]);
        }
        let bytes = TracesData { resource_spans }.encode_to_vec();
        let find =
            |depth, mark: [u8; 8]| memchr::memmem::find_iter(&bytes, &mark).nth(depth).unwrap();
        Self { blanks: [0, 1, 2].map(|depth| MARKS.map(|mark| find(depth, mark))), bytes }
    }

    fn fill(&mut self, trace: u64, mut start: u64, mut end: u64) -> &[u8] {
        for blanks in self.blanks {
            for (at, value) in blanks.into_iter().zip([trace, start, end]) {
                self.bytes[at..at + 8].copy_from_slice(&value.to_le_bytes());
            }
            (start, end) = (start + 5 * MILLISECOND, end - 5 * MILLISECOND);
        }
        &self.bytes
    }
}

fn span(
    namespace: &str,
    (service, site, number): (&str, &str, usize),
    kind: SpanKind,
    cluster: &str,
) -> ResourceSpans {
    let callee = if kind == SpanKind::Client { "backend" } else { service };
    let authority = format!("{callee}.{namespace}.svc.cluster.local:8080");
    let pod = format!("{service}-{site}.{namespace}");
    let attributes = [
        ("node_id", &*format!("sidecar~127.0.1.{number}~{pod}~{namespace}.svc.cluster.local")),
        ("http.url", &format!("http://{authority}/")),
        ("http.method", "GET"),
        ("http.protocol", "HTTP/1.1"),
        ("http.status_code", "200"),
        ("request_size", "0"),
        ("response_size", "0"),
        ("response_flags", "-"),
        ("component", "proxy"),
        ("upstream_cluster", cluster),
        ("istio.canonical_service", service),
        ("istio.namespace", namespace),
    ]
    .map(attribute);
    let name = format!("{authority}/*");
    let span = Span { name, kind: kind.into(), attributes: attributes.into(), ..Span::default() };
    let attributes = vec![attribute(("service.name", &format!("{service}.{namespace}")))];
    ResourceSpans {
        resource: Some(Resource { attributes, ..Resource::default() }),
        scope_spans: vec![ScopeSpans { spans: vec![span], ..ScopeSpans::default() }],
        ..ResourceSpans::default()
    }
}

fn attribute((key, value): (&str, &str)) -> KeyValue {
    let value = Some(AnyValue { value: Some(any_value::Value::StringValue(value.into())) });
    KeyValue { key: key.into(), value, ..KeyValue::default() }
}

/// One connection to a replica's OTLP/gRPC port.
pub struct Exporter {
    client: reqwest::Client,
    url: String,
}

impl Exporter {
    pub fn new(replica: IpAddr) -> Self {
        let client = reqwest::Client::builder().no_proxy().http2_prior_knowledge();
        let method = "opentelemetry.proto.collector.trace.v1.TraceService/Export";
        Self {
            client: client.timeout(Duration::from_secs(5)).build().unwrap(),
            url: format!("http://{replica}:4317/{method}"),
        }
    }

    /// Like Envoy, it does not retry. The operator's metrics tell what arrived.
    pub fn export(&self, message: &[u8]) -> impl Future<Output = ()> + use<> {
        let frame = [&[0], &(message.len() as u32).to_be_bytes()[..], message].concat();
        let request = self.client.post(&self.url).header("content-type", "application/grpc");
        let request = request.header("te", "trailers").body(frame);
        async { drop(request.send().await) }
    }
}
