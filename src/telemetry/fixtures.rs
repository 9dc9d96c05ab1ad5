//! Requests through an imagined mesh, written out in each format for the tests.

use itertools::Itertools;
use opentelemetry_proto::tonic::collector::logs::v1::ExportLogsServiceRequest;
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::common::v1::{AnyValue, KeyValue, any_value};
use opentelemetry_proto::tonic::logs::v1::{LogRecord, ResourceLogs, ScopeLogs};
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1::{ResourceSpans, ScopeSpans, Span};
use serde_json::{Map, Value, json};

use super::{Record, Window};

/// 2026-01-01T12:00:00Z, in microseconds.
pub const NOON: u64 = 1_767_268_800_000_000;

#[derive(Debug, Clone, Copy)]
pub struct Pod {
    pub service: &'static str,
    pub namespace: &'static str,
    pub name: &'static str,
    pub address: &'static str,
}

pub const WEB: Pod = Pod { service: "web", namespace: "shop", name: "web-0", address: "10.0.0.1" };
pub const CART: Pod = Pod { service: "cart", name: "cart-0", address: "10.0.0.2", ..WEB };
pub const OTHER_CART: Pod = Pod { name: "cart-1", address: "10.0.0.3", ..CART };
pub const BANK: Pod = Pod { service: "pay", namespace: "bank", name: "pay-0", address: "10.0.1.1" };

impl Pod {
    fn host(&self) -> String {
        format!("{}.{}.svc.cluster.local", self.service, self.namespace)
    }
}

/// One request as one sidecar saw it. Times are in microseconds.
#[derive(Debug, Clone)]
pub struct Hop {
    pub trace: u64,
    pub id: u64,
    pub parent: u64,
    pub pod: Pod,
    /// The pod that it was sent to; `None` for a request received.
    pub to: Option<Pod>,
    /// The address that the sidecar got it from.
    pub from: &'static str,
    pub start: u64,
    pub duration: u64,
    pub path: String,
    pub status: u16,
    /// Envoy's response flags.
    pub flags: &'static str,
    pub agent: &'static str,
}

impl Hop {
    /// A request from outside the mesh.
    pub fn entry(trace: u64, pod: Pod, start: u64, duration: u64) -> Self {
        let (from, path) = ("192.0.2.1", "/".into());
        let (status, flags, agent) = (200, "-", "a \"secret\" agent");
        Self {
            trace,
            id: 1,
            parent: 0,
            pod,
            to: None,
            from,
            start,
            duration,
            path,
            status,
            flags,
            agent,
        }
    }

    /// Both ends of a call made `after` this request began. The network takes 1 ms each way.
    pub fn call(&self, to: Pod, after: u64, duration: u64) -> [Self; 2] {
        let (id, start, from) = (self.id + after * 2, self.start + after, self.pod.address);
        let sent =
            Self { id, parent: self.id, to: Some(to), from, start, duration, ..self.clone() };
        let (start, duration) = (start + 1_000, duration - 2_000);
        let received =
            Self { id: id + 1, parent: id, pod: to, to: None, start, duration, ..sent.clone() };
        [sent, received]
    }

    fn service(&self) -> String {
        format!("{}.{}", self.pod.service, self.pod.namespace)
    }

    fn kind(&self) -> (i32, &'static str) {
        if self.to.is_some() { (3, "CLIENT") } else { (2, "SERVER") }
    }

    fn cluster(&self) -> String {
        self.to.map_or("inbound|80||".into(), |to| format!("outbound|80||{}", to.host()))
    }

    fn tags(&self) -> Vec<(&'static str, String)> {
        let Pod { namespace, name, address, .. } = self.pod;
        vec![
            (
                "node_id",
                format!("sidecar~{address}~{name}.{namespace}~{namespace}.svc.cluster.local"),
            ),
            ("guid:x-request-id", format!("request-{}", self.trace)),
            ("http.url", format!("http://example.com{}", self.path)),
            ("http.status_code", self.status.to_string()),
            ("user_agent", self.agent.into()),
            ("response_flags", self.flags.into()),
            ("peer.address", self.from.into()),
            ("request_size", "10".into()),
            ("response_size", "200".into()),
            ("upstream_cluster", self.cluster()),
        ]
    }

    /// The fields of Istio's JSON access log that we read.
    pub fn log_fields(&self) -> Value {
        let start = jiff::Timestamp::from_microsecond(self.start as i64).unwrap();
        let (target, own) = (self.to.unwrap_or(self.pod), self.pod.address);
        let (upstream_local, local) =
            if self.to.is_some() { (own, "10.96.0.9") } else { ("127.0.0.6", own) };
        json!({
            "start_time": format!("{start:.3}"), "method": "GET", "path": self.path,
            "response_code": self.status, "bytes_received": 10, "bytes_sent": 200,
            "duration": self.duration / 1_000, "request_id": format!("request-{}", self.trace),
            "authority": target.host(), "upstream_host": format!("{}:80", target.address),
            "upstream_cluster": self.cluster(), "upstream_local_address": format!("{upstream_local}:40000"),
            "downstream_local_address": format!("{local}:80"),
            "downstream_remote_address": format!("{}:50000", self.from), "route_name": null,
            "response_flags": self.flags, "user_agent": self.agent,
        })
    }

    /// Its line in Istio's text access log.
    pub fn log_line(&self) -> String {
        let template = "[start_time] \"method path HTTP/1.1\" response_code response_flags via_upstream - \"-\" \
            bytes_received bytes_sent duration 0 \"-\" \"user_agent\" \"request_id\" \"authority\" \
            \"upstream_host\" upstream_cluster upstream_local_address downstream_local_address \
            downstream_remote_address - default";
        let fields = self.log_fields();
        let is_name = |c: &char| c.is_alphabetic() || *c == '_';
        let words = template.chars().chunk_by(is_name);
        let fill = |word: String| fields.get(&word).map_or(word, plain);
        words.into_iter().map(|(_, word)| fill(word.collect())).collect()
    }
}

/// A request to [`WEB`] that calls [`CART`].
pub fn checkout(trace: u64, start: u64) -> Vec<Hop> {
    let entry = Hop::entry(trace, WEB, start, 30_250);
    entry.call(CART, 5_000, 20_500).into_iter().chain([entry]).collect()
}

/// `count` checkouts, one every 100 microseconds from `start`.
pub fn checkouts(count: u64, start: u64) -> Vec<Hop> {
    (1..=count).flat_map(|trace| checkout(trace, start + trace * 100)).collect()
}

fn plain(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), Into::into)
}

fn any_value(text: String) -> Option<AnyValue> {
    Some(AnyValue { value: Some(any_value::Value::StringValue(text)) })
}

fn key_values<'a>(pairs: impl IntoIterator<Item = (&'a str, String)>) -> Vec<KeyValue> {
    let pair = |(key, text): (&str, _)| KeyValue {
        key: key.into(),
        value: any_value(text),
        ..KeyValue::default()
    };
    pairs.into_iter().map(pair).collect()
}

pub fn otlp_spans(hops: &[Hop]) -> ExportTraceServiceRequest {
    let batch = |hop: &Hop| {
        let span = Span {
            trace_id: u128::from(hop.trace).to_be_bytes().into(),
            span_id: hop.id.to_be_bytes().into(),
            parent_span_id: if hop.parent == 0 {
                Vec::new()
            } else {
                hop.parent.to_be_bytes().into()
            },
            name: "ingress".into(),
            kind: hop.kind().0,
            start_time_unix_nano: hop.start * 1_000,
            end_time_unix_nano: (hop.start + hop.duration) * 1_000,
            attributes: key_values(hop.tags()),
            flags: 1,
            ..Span::default()
        };
        let attributes = key_values([("service.name", hop.service())]);
        ResourceSpans {
            resource: Some(Resource { attributes, ..Resource::default() }),
            scope_spans: vec![ScopeSpans { spans: vec![span], ..ScopeSpans::default() }],
            ..ResourceSpans::default()
        }
    };
    ExportTraceServiceRequest { resource_spans: hops.iter().map(batch).collect() }
}

/// Access logs as `envoyOtelAls` sends them with the labels that we ship.
pub fn otlp_logs(hops: &[Hop]) -> ExportLogsServiceRequest {
    let record = |hop: &Hop| {
        let fields = hop.log_fields();
        let fields = fields.as_object().unwrap().iter().filter(|(key, _)| *key != "start_time");
        let more = [
            ("pod", hop.pod.name.into()),
            ("namespace", hop.pod.namespace.into()),
            ("duration_us", hop.duration.to_string()),
        ];
        LogRecord {
            time_unix_nano: hop.start * 1_000,
            body: any_value("-".into()),
            attributes: key_values(fields.map(|(key, value)| (&**key, plain(value))).chain(more)),
            ..LogRecord::default()
        }
    };
    let scope =
        ScopeLogs { log_records: hops.iter().map(record).collect(), ..ScopeLogs::default() };
    let batch = ResourceLogs { scope_logs: vec![scope], ..ResourceLogs::default() };
    ExportLogsServiceRequest { resource_logs: vec![batch] }
}

pub fn otlp_json(hops: &[Hop]) -> Value {
    let pair = |(key, text)| json!({"key": key, "value": {"stringValue": text}});
    let batch = |hop: &Hop| {
        let span = json!({
            "traceId": format!("{:032x}", hop.trace), "spanId": format!("{:016X}", hop.id),
            "parentSpanId": format!("{:016x}", hop.parent), "name": "ingress", "kind": hop.kind().0,
            "startTimeUnixNano": (hop.start * 1_000).to_string(),
            "endTimeUnixNano": (hop.start + hop.duration) * 1_000,
            "attributes": hop.tags().into_iter().map(pair).collect_vec(), "status": {},
        });
        let resource = json!({"attributes": [pair(("service.name", hop.service()))]});
        json!({"resource": resource, "scopeSpans": [{"spans": [span]}]})
    };
    json!({"resourceSpans": hops.iter().map(batch).collect_vec()})
}

pub fn jaeger(hops: &[Hop]) -> Value {
    let trace = |hop: &Hop| {
        let tags = hop.tags().into_iter().chain([("span.kind", hop.kind().1.to_lowercase())]);
        let trace = format!("{:x}", hop.trace);
        let parent = json!([{"refType": "CHILD_OF", "traceID": trace, "spanID": format!("{:x}", hop.parent)}]);
        let span = json!({
            "traceID": trace, "spanID": format!("{:x}", hop.id), "operationName": "ingress",
            "references": (hop.parent != 0).then_some(parent), "startTime": hop.start,
            "duration": hop.duration, "processID": "p1",
            "tags": tags.map(|(key, value)| json!({"key": key, "type": "string", "value": value})).collect_vec(),
        });
        json!({"spans": [span], "processes": {"p1": {"serviceName": hop.service(), "tags": null}}})
    };
    json!({"data": hops.iter().map(trace).collect_vec(), "errors": null})
}

pub fn zipkin(hops: &[Hop]) -> Value {
    let span = |hop: &Hop| {
        json!({
            "traceId": format!("{:016x}", hop.trace), "id": format!("{:016x}", hop.id),
            "parentId": format!("{:016x}", hop.parent), "name": "ingress", "kind": hop.kind().1,
            "timestamp": hop.start, "duration": hop.duration,
            "localEndpoint": {"serviceName": hop.service()},
            "tags": hop.tags().into_iter().map(|(key, text)| (key.into(), text.into())).collect::<Map<_, _>>(),
        })
    };
    hops.iter().map(span).collect()
}

pub fn text_log(hops: &[Hop]) -> String {
    hops.iter().map(|hop| hop.log_line() + "\n").collect()
}

pub fn json_log(hops: &[Hop]) -> String {
    hops.iter().map(|hop| hop.log_fields().to_string() + "\n").collect()
}

/// Every record with its names spelt out, to compare windows whose names are numbered differently.
pub fn spelt_out(window: &Window) -> Vec<(Record, Vec<&str>)> {
    let spell = |record: &Record| {
        let (mut record, mut reporter) = (*record, *window.reporter(record.reporter));
        let Record { operation, path, host, subset, peer, upstream, .. } = &mut record;
        let names =
            reporter.names_mut().into_iter().chain([operation, path, host, subset, peer, upstream]);
        let names = names.map(|name| &window.names[std::mem::take(name)]).collect();
        (Record { reporter: Default::default(), ..record }, names)
    };
    window.records.iter().map(spell).collect()
}

/// The traces of an assembled window as nested text, such as `web.shop(->(cart.shop))`: a service
/// for each request received, and an arrow for each one sent.
pub fn outline(window: &Window) -> String {
    fn children(window: &Window, trace: &[Record], parent: u64) -> String {
        let node = |record: &Record| {
            let name = match record.kind {
                super::Kind::Client => "->",
                _ => &window.names[window.reporter(record.reporter).service],
            };
            match children(window, trace, record.id) {
                none if none.is_empty() => name.to_owned(),
                some => format!("{name}({some})"),
            }
        };
        trace.iter().filter(|record| record.parent == parent).map(node).join(" ")
    }
    window.traces().map(|trace| children(window, trace, 0)).sorted().join("; ")
}
