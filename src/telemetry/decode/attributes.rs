//! The attributes that matter, under all the names that proxies and tracers give them.

use std::borrow::Cow;

/// What an attribute tells us.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Key {
    // The reporter.
    Service,
    CanonicalService,
    Namespace,
    Pod,
    Hostname,
    Instance,
    Address,
    Region,
    Zone,
    Revision,
    NodeId,
    // The request.
    RequestId,
    Method,
    Url,
    Route,
    Authority,
    ServerName,
    UserAgent,
    ContentType,
    RequestBytes,
    ResponseBytes,
    // How it ended.
    Status,
    GrpcStatus,
    Flags,
    Error,
    // The two ends.
    SpanKind,
    Cluster,
    Callee,
    Upstream,
    UpstreamLocal,
    Downstream,
    DownstreamLocal,
    OtherEnd,
    // Only in logs.
    TraceId,
    Start,
    FineStart,
    Stamp,
    Duration,
    DurationMicros,
    ServiceTime,
    Body,
    Ztunnel,
}

/// Tells which key, if any, a name stands for.
pub type Vocabulary = fn(&[u8]) -> Option<Key>;

impl Key {
    const COUNT: usize = Self::Ztunnel as usize + 1;

    /// The names used by Envoy, Istio, OpenTracing and OpenTelemetry's conventions, old and new.
    pub fn of_span(name: &[u8]) -> Option<Self> {
        Some(match name {
            b"service.name" => Self::Service,
            b"istio.canonical_service" => Self::CanonicalService,
            b"istio.namespace" | b"k8s.namespace.name" => Self::Namespace,
            b"k8s.pod.name" => Self::Pod,
            b"host.name" => Self::Hostname,
            b"service.instance.id" => Self::Instance,
            b"k8s.pod.ip" => Self::Address,
            b"cloud.region" => Self::Region,
            b"cloud.availability_zone" => Self::Zone,
            b"istio.canonical_revision" => Self::Revision,
            b"node_id" => Self::NodeId,
            b"guid:x-request-id" => Self::RequestId,
            b"http.url" | b"url.full" | b"url.path" | b"http.target" | b"http.path" => Self::Url,
            b"http.method" | b"http.request.method" => Self::Method,
            b"user_agent" | b"http.user_agent" | b"user_agent.original" => Self::UserAgent,
            b"http.route" => Self::Route,
            b"request_size" | b"http.request.body.size" | b"http.request_content_length" => {
                Self::RequestBytes
            }
            b"response_size" | b"http.response.body.size" | b"http.response_content_length" => {
                Self::ResponseBytes
            }
            b"http.status_code" | b"http.response.status_code" => Self::Status,
            b"grpc.status_code" | b"rpc.grpc.status_code" => Self::GrpcStatus,
            b"response_flags" => Self::Flags,
            b"error" => Self::Error,
            b"span.kind" => Self::SpanKind,
            b"upstream_cluster" => Self::Cluster,
            b"peer.service" | b"server.address" | b"net.peer.name" => Self::Callee,
            b"upstream_address" => Self::Upstream,
            b"peer.address" | b"client.address" => Self::Downstream,
            b"network.peer.address" | b"net.sock.peer.addr" | b"net.peer.ip" => Self::OtherEnd,
            _ => return None,
        })
    }

    /// The names on a resource or a Jaeger process. On a span, the bare ones could mean anything.
    pub fn of_process(name: &[u8]) -> Option<Self> {
        match name {
            b"hostname" => Some(Self::Hostname),
            b"ip" => Some(Self::Address),
            _ => Self::of_span(name),
        }
    }

    /// The keys of Istio's and Envoy Gateway's JSON logs, our labels, and log shippers' envelopes.
    pub fn of_log(name: &[u8]) -> Option<Self> {
        Some(match name {
            b"service" => Self::Service,
            b"namespace" => Self::Namespace,
            b"pod" | b"pod_name" => Self::Pod,
            b"address" => Self::Address,
            b"request_id" | b"x-request-id" | b"x_request_id" => Self::RequestId,
            b"method" => Self::Method,
            b"path" | b"x-envoy-origin-path" => Self::Url,
            b"authority" | b":authority" => Self::Authority,
            b"requested_server_name" => Self::ServerName,
            b"bytes_received" => Self::RequestBytes,
            b"bytes_sent" => Self::ResponseBytes,
            b"response_code" | b"status_code" | b"code" => Self::Status,
            b"grpc_status" => Self::GrpcStatus,
            b"upstream_host" => Self::Upstream,
            b"upstream_local_address" => Self::UpstreamLocal,
            b"downstream_remote_address" | b"peer" => Self::Downstream,
            b"downstream_local_address" => Self::DownstreamLocal,
            b"trace_id" | b"traceId" => Self::TraceId,
            b"start_time" => Self::Start,
            b"start_us" => Self::FineStart,
            b"@timestamp" => Self::Stamp,
            b"duration" => Self::Duration,
            b"duration_us" => Self::DurationMicros,
            b"upstream_service_time" | b"x-envoy-upstream-service-time" => Self::ServiceTime,
            b"user-agent" => Self::UserAgent,
            b"content_type" | b"content-type" => Self::ContentType,
            b"flags" => Self::Flags,
            b"log" | b"line" | b"message" | b"textPayload" => Self::Body,
            b"src.addr" => Self::Ztunnel,
            _ => return Self::of_span(name),
        })
    }
}

/// An attribute's value. Booleans are the numbers 0 and 1.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum Value<'a> {
    #[default]
    Absent,
    Text(Cow<'a, str>),
    Number(u64),
    /// An id as protobuf carries it.
    RawId(&'a [u8]),
}

impl Value<'_> {
    /// The text; empty for anything else.
    pub fn text(&self) -> &str {
        if let Self::Text(text) = self { text } else { "" }
    }

    /// The number, which may be written as a string.
    pub fn number(&self) -> Option<u64> {
        match self {
            Self::Absent | Self::RawId(_) => None,
            Self::Text(text) => text.parse().ok(),
            Self::Number(number) => Some(*number),
        }
    }
}

impl<'a> From<&'a str> for Value<'a> {
    fn from(text: &'a str) -> Self {
        Self::Text(text.into())
    }
}

/// The attributes of one span, log line or resource.
#[derive(Debug)]
pub struct Attributes<'a>([Value<'a>; Key::COUNT]);

impl Default for Attributes<'_> {
    fn default() -> Self {
        Self::NONE
    }
}

impl<'a> Attributes<'a> {
    const NONE: Self = Self([const { Value::Absent }; Key::COUNT]);

    /// Sets an attribute. The first value stands, and Envoy's `-` is none.
    pub fn set(&mut self, key: Key, value: impl Into<Value<'a>>) {
        let (slot, value) = (&mut self.0[key as usize], value.into());
        let blank = matches!(&value, Value::Text(text) if text.is_empty() || text == "-");
        // Zipkin marks a failure by the tag alone, whatever its text.
        if *slot == Value::Absent && (!blank || key == Key::Error) {
            *slot = value;
        }
    }

    /// The value of an attribute.
    pub fn get(&self, key: Key) -> &Value<'a> {
        &self.0[key as usize]
    }
}

/// Attributes, with those of whatever encloses them to fall back on.
#[derive(Debug, Clone, Copy)]
pub struct Scope<'a> {
    own: &'a Attributes<'a>,
    outer: Option<&'a Scope<'a>>,
}

static NO_ATTRIBUTES: Attributes = Attributes::NONE;

impl<'a> Scope<'a> {
    /// The scope around everything.
    pub const EMPTY: Scope<'static> = Scope { own: &NO_ATTRIBUTES, outer: None };

    /// The scope of `own`, inside this one.
    pub fn with(&'a self, own: &'a Attributes<'a>) -> Self {
        Self { own, outer: Some(self) }
    }

    /// How many scopes enclose this one.
    pub fn depth(&self) -> usize {
        self.outer.map_or(0, |outer| outer.depth() + 1)
    }

    /// The innermost value of `key`.
    pub fn get(&self, key: Key) -> &'a Value<'a> {
        match (self.own.get(key), self.outer) {
            (Value::Absent, Some(outer)) => outer.get(key),
            (value, _) => value,
        }
    }

    /// The value of `key` in this scope itself.
    pub fn own(&self, key: Key) -> &'a Value<'a> {
        self.own.get(key)
    }

    /// Whether `key` has a value.
    pub fn has(&self, key: Key) -> bool {
        *self.get(key) != Value::Absent
    }

    /// The text of `key`; empty if there is none.
    pub fn text(&self, key: Key) -> &'a str {
        self.get(key).text()
    }

    /// The number of `key`.
    pub fn number(&self, key: Key) -> Option<u64> {
        self.get(key).number()
    }

    /// A size in bytes; 0 if there is none.
    pub fn bytes(&self, key: Key) -> u32 {
        self.number(key).map_or(0, |bytes| bytes.try_into().unwrap_or(u32::MAX))
    }
}

/// The first of `texts` that is not empty.
pub fn first<const N: usize>(texts: [&str; N]) -> &str {
    texts.into_iter().find(|text| !text.is_empty()).unwrap_or_default()
}
