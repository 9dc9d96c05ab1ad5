//! The names that proxies, tracers and log stores give the attributes that matter.

use super::attributes::{Key, Value};
use super::{time, url};

/// Tells which key, if any, a name stands for.
pub type Vocabulary = fn(&[u8]) -> Option<Key>;

impl Key {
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
            b"x_forwarded_for" | b"x-forwarded-for" => Self::ForwardedFor,
            b"flags" => Self::Flags,
            b"log" | b"line" | b"message" | b"textPayload" => Self::Body,
            b"src.addr" => Self::Ztunnel,
            _ => return Self::of_span(name),
        })
    }
}

/// Whether this is a key of Istio's default JSON that tells us nothing.
pub fn is_unread(name: &str) -> bool {
    matches!(
        name,
        "protocol"
            | "route_name"
            | "response_code_details"
            | "connection_termination_details"
            | "upstream_transport_failure_reason"
    )
}

/// The key that a log's field most likely is, if its value bears that out.
pub fn guess(parent: &str, name: &str, value: &Value) -> Option<Key> {
    by_spelling(parent, name).filter(|&key| match key {
        Key::Status => matches!(value.number(), Some(0 | 100..600)),
        Key::Upstream | Key::UpstreamLocal | Key::Downstream | Key::DownstreamLocal => {
            !url::ip(value.text()).is_empty()
        }
        Key::Duration => value.number().or_else(|| time::duration(value.text())).is_some(),
        Key::Start | Key::Stamp => time::instant(value).is_some(),
        Key::Url => value.text().starts_with('/') || value.text().starts_with("http"),
        _ => true,
    })
}

/// The key that a name stands for in any case and with any separators: `upstream.host`,
/// `upstreamHost`, or `host` in an object called `upstream`.
pub fn by_spelling(parent: &str, name: &str) -> Option<Key> {
    let spelt = |parts: [&str; 2]| {
        let (mut letters, mut length) = ([0; 40], 0);
        for byte in parts.into_iter().flat_map(str::bytes).filter(u8::is_ascii_alphanumeric) {
            *letters.get_mut(length)? = byte.to_ascii_lowercase();
            length += 1;
        }
        of_letters(&letters[..length])
    };
    let (parent, leaf) = match name.rsplit_once('.') {
        Some((path, leaf)) => (path.rsplit('.').next().unwrap_or(path), leaf),
        None => (parent, name),
    };
    let joined = (!parent.is_empty()).then(|| spelt([parent, leaf])).flatten();
    let whole = || (leaf.len() < name.len()).then(|| spelt(["", name])).flatten();
    joined.or_else(whole).or_else(|| spelt(["", leaf]))
}

fn of_letters(name: &[u8]) -> Option<Key> {
    Some(match name {
        b"pod" | b"podname" | b"k8spodname" | b"kubernetespodname" | b"kubepodname" => Key::Pod,
        b"namespace" | b"namespacename" | b"podnamespace" | b"k8snamespacename" => Key::Namespace,
        b"kubenamespace" | b"kubernetesnamespace" | b"kubernetesnamespacename" => Key::Namespace,
        b"requestid" | b"xrequestid" | b"reqid" | b"httprequestid" => Key::RequestId,
        b"traceid" | b"xb3traceid" | b"traceparent" => Key::TraceId,
        b"method" | b"httpmethod" | b"requestmethod" | b"reqmethod" | b"verb" => Key::Method,
        b"path" | b"uri" | b"url" | b"uripath" | b"urlpath" | b"httppath" | b"reqpath" => Key::Url,
        b"requestpath" | b"requesturi" | b"requesturl" | b"xenvoyoriginalpath" => Key::Url,
        b"authority" | b"host" | b"httphost" | b"requesthost" | b"requestauthority" => {
            Key::Authority
        }
        b"destinationservicehost" => Key::Callee,
        b"requestedservername" | b"sni" => Key::ServerName,
        b"useragent" | b"httpuseragent" | b"ua" => Key::UserAgent,
        b"xforwardedfor" | b"forwardedfor" | b"httpxforwardedfor" | b"xff" => Key::ForwardedFor,
        b"contenttype" | b"responsecontenttype" => Key::ContentType,
        b"bytesreceived" | b"receivedbytes" | b"bytesin" | b"requestsize" | b"requestbytes" => {
            Key::RequestBytes
        }
        b"bytessent" | b"sentbytes" | b"bytesout" | b"responsesize" | b"responsebytes" => {
            Key::ResponseBytes
        }
        b"status" | b"statuscode" | b"code" | b"responsecode" | b"responsestatus" => Key::Status,
        b"httpstatus" | b"httpstatuscode" | b"httpcode" | b"respcode" => Key::Status,
        b"responsestatuscode" | b"httpresponsecode" => Key::Status,
        b"grpcstatus" | b"grpcstatuscode" | b"grpcstatusnumber" | b"grpccode" => Key::GrpcStatus,
        b"responseflags" | b"responseflag" | b"respflags" | b"envoyflags" => Key::Flags,
        b"upstreamcluster" | b"upstreamclusterraw" | b"upstreamclustername" => Key::Cluster,
        b"upstreamhost" | b"upstream" | b"upstreamaddr" | b"upstreamaddress" | b"upstreamip" => {
            Key::Upstream
        }
        b"upstreamremoteaddress" | b"serverip" => Key::Upstream,
        b"upstreamlocaladdress" | b"upstreamlocaladdr" | b"upstreamlocal" => Key::UpstreamLocal,
        b"downstreamlocaladdress" | b"downstreamlocaladdr" | b"downstreamlocal" => {
            Key::DownstreamLocal
        }
        b"downstreamremoteaddress" | b"downstreamremoteaddr" | b"downstreamremote" => {
            Key::Downstream
        }
        b"downstreamdirectremoteaddress" | b"remoteaddress" | b"remoteaddr" | b"remoteip" => {
            Key::Downstream
        }
        b"clientip" | b"clientaddress" => Key::Downstream,
        b"starttime" | b"start" | b"requeststarttime" | b"startedat" => Key::Start,
        b"timestamp" | b"time" | b"ts" => Key::Stamp,
        b"duration" | b"durationms" | b"durationmillis" | b"totalduration" | b"latency" => {
            Key::Duration
        }
        b"latencyms" | b"responsetime" | b"responsetimems" | b"requestdurationms" => Key::Duration,
        b"durationus" | b"durationmicros" => Key::DurationMicros,
        b"durationns" | b"durationnanos" => Key::DurationNanos,
        b"upstreamservicetime" | b"xenvoyupstreamservicetime" | b"upstreamservicetimems" => {
            Key::ServiceTime
        }
        _ => return None,
    })
}
