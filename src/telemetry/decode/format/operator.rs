//! Envoy's command operators, such as `%REQ(:PATH)%`, and what each one writes.

use jiff::fmt::strtime;
use jiff::tz::Offset;

use crate::telemetry::decode::attributes::{Key, Value};
use crate::telemetry::decode::time;

/// One operator of a format.
#[derive(Debug, Clone, PartialEq)]
pub struct Operator {
    /// What it tells us, if anything.
    pub key: Option<Key>,
    shape: Shape,
}

/// What an operator's output looks like. It settles where one field ends and the next begins.
#[derive(Debug, Clone, PartialEq)]
enum Shape {
    Number,
    /// Text without spaces.
    Word,
    Text,
    /// A time, in this pattern of `strftime` unless it is empty.
    Time(String),
}

impl Operator {
    /// Text that tells us nothing.
    pub const UNREAD: Self = Self { key: None, shape: Shape::Text };

    /// The operator at the start of `text`, which follows a `%`, and the text after its own `%`.
    pub fn parse(text: &str) -> Option<(Self, &str)> {
        let rest = text.trim_start_matches(|c: char| matches!(c, 'A'..='Z' | '0'..='9' | '_'));
        let name = &text[..text.len() - rest.len()];
        let (argument, rest) = match rest.strip_prefix('(') {
            Some(open) => open.split_once(')')?,
            None => ("", rest),
        };
        let uncapped = rest.strip_prefix(':').map(|cap| cap.trim_start_matches(char::is_numeric));
        let rest = uncapped.unwrap_or(rest).strip_prefix('%').filter(|_| !name.is_empty())?;
        Some((Self::named(name, argument), rest))
    }

    fn named(name: &str, argument: &str) -> Self {
        let number = |key| (Some(key), Shape::Number);
        let word = |key| (Some(key), Shape::Word);
        let (key, shape) = match name.trim_end_matches("_WITHOUT_PORT") {
            "START_TIME" | "START_TIME_LOCAL" => {
                (Some(Key::Start), Shape::Time(for_strptime(argument)))
            }
            "DURATION" => number(Key::Duration),
            "COMMON_DURATION" => match argument.strip_prefix("DS_RX_BEG:DS_TX_END") {
                Some("" | ":ms") => number(Key::Duration),
                Some(":us") => number(Key::DurationMicros),
                Some(":ns") => number(Key::DurationNanos),
                _ => (None, Shape::Number),
            },
            "RESPONSE_CODE" => number(Key::Status),
            "BYTES_RECEIVED" => number(Key::RequestBytes),
            "BYTES_SENT" => number(Key::ResponseBytes),
            "GRPC_STATUS" | "GRPC_STATUS_NUMBER" => word(Key::GrpcStatus),
            "RESPONSE_FLAGS" | "RESPONSE_FLAGS_LONG" => word(Key::Flags),
            "UPSTREAM_CLUSTER" | "UPSTREAM_CLUSTER_RAW" => word(Key::Cluster),
            "UPSTREAM_HOST" | "UPSTREAM_REMOTE_ADDRESS" => word(Key::Upstream),
            "UPSTREAM_LOCAL_ADDRESS" => word(Key::UpstreamLocal),
            "DOWNSTREAM_LOCAL_ADDRESS" | "DOWNSTREAM_DIRECT_LOCAL_ADDRESS" => {
                word(Key::DownstreamLocal)
            }
            "DOWNSTREAM_REMOTE_ADDRESS" | "DOWNSTREAM_DIRECT_REMOTE_ADDRESS" => {
                word(Key::Downstream)
            }
            "REQUESTED_SERVER_NAME" => word(Key::ServerName),
            "STREAM_ID" => word(Key::RequestId),
            "TRACE_ID" => word(Key::TraceId),
            "PATH" => word(Key::Url),
            "HOSTNAME" => word(Key::Pod),
            "PROTOCOL" | "RESPONSE_CODE_DETAILS" => (None, Shape::Word),
            "ENVIRONMENT" => match argument {
                "POD_NAME" | "HOSTNAME" => word(Key::Pod),
                "POD_NAMESPACE" => word(Key::Namespace),
                "INSTANCE_IP" | "POD_IP" => word(Key::Address),
                _ => (None, Shape::Text),
            },
            "REQ" | "REQUEST_HEADER" | "REQ_WITHOUT_QUERY" => request_header(argument),
            "RESP" | "RESPONSE_HEADER" => match &*argument.to_ascii_lowercase() {
                "x-envoy-upstream-service-time" => number(Key::ServiceTime),
                "content-type" => (Some(Key::ContentType), Shape::Text),
                "grpc-status" => word(Key::GrpcStatus),
                ":status" => number(Key::Status),
                _ => (None, Shape::Text),
            },
            "TRAILER" if argument.eq_ignore_ascii_case("grpc-status") => word(Key::GrpcStatus),
            other if other.ends_with("_DURATION") => (None, Shape::Number),
            _ => (None, Shape::Text),
        };
        Self { key, shape }
    }

    /// Whether what it writes can hold a space, so that the first one need not end it.
    pub fn spans_words(&self) -> bool {
        match &self.shape {
            Shape::Number | Shape::Word => false,
            Shape::Time(pattern) => !pattern.is_empty(),
            Shape::Text => true,
        }
    }

    /// The value in `text`, if this operator can have written it.
    pub fn read<'a>(&self, text: &'a str) -> Option<Value<'a>> {
        match &self.shape {
            _ if matches!(text, "" | "-") => Some(Value::Absent),
            Shape::Number => text.parse().ok().map(Value::Number),
            Shape::Word if text.contains(' ') => None,
            Shape::Word | Shape::Text => Some(text.into()),
            Shape::Time(pattern) => {
                time::instant(&text.into()).or_else(|| instant(pattern, text)).map(Value::Number)
            }
        }
    }
}

/// `headers` may name two, as `X-ENVOY-ORIGINAL-PATH?:PATH` does.
fn request_header(headers: &str) -> (Option<Key>, Shape) {
    let known = |header: &str| {
        Some(match &*header.to_ascii_lowercase() {
            ":method" => (Key::Method, Shape::Word),
            ":path" | "x-envoy-original-path" => (Key::Url, Shape::Word),
            ":authority" | "host" => (Key::Authority, Shape::Word),
            "x-request-id" => (Key::RequestId, Shape::Text),
            "x-b3-traceid" | "traceparent" => (Key::TraceId, Shape::Word),
            "user-agent" => (Key::UserAgent, Shape::Text),
            "x-forwarded-for" => (Key::ForwardedFor, Shape::Text),
            _ => return None,
        })
    };
    headers
        .split('?')
        .find_map(known)
        .map_or((None, Shape::Text), |(key, shape)| (Some(key), shape))
}

/// Envoy's ways to ask for fractions of a second, in the terms of `strptime`.
fn for_strptime(pattern: &str) -> String {
    let mut pattern = pattern.replace("%Ez", "%:z");
    for digits in "123456789*".chars() {
        pattern = (pattern.replace(&format!("%E{digits}S"), "%S%.f"))
            .replace(&format!("%E{digits}f"), "%f")
            .replace(&format!("%{digits}f"), "%f");
    }
    pattern
}

fn instant(pattern: &str, text: &str) -> Option<u64> {
    let written = strtime::parse(pattern, text).ok()?;
    let in_utc = || Offset::UTC.to_timestamp(written.to_datetime().ok()?).ok();
    written.to_timestamp().ok().or_else(in_utc)?.as_nanosecond().try_into().ok()
}
