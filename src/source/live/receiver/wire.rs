//! How OTLP frames a message, and how it says yes and no.

use std::future::ready;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, StatusCode};
use http_body_util::{BodyExt, Full};
use itertools::Itertools;
use opentelemetry_proto::tonic::collector::trace::v1::{
    ExportTracePartialSuccess, ExportTraceServiceResponse,
};
use prost::Message;
use serde_json::json;
use tonic::{Code, Status};

use crate::telemetry::{Signal, Skip, Tally};

/// A flag for compression, then the length.
const GRPC_PREFIX: usize = 5;

/// Why a whole request was turned away.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("a valid bearer token is required")]
    Unauthenticated,
    #[error(
        "the content type must be application/x-protobuf, application/json or application/grpc"
    )]
    MediaType,
    #[error("the compression must be gzip, zstd or none")]
    Compression,
    #[error("the message is over the limit of {0} bytes; send smaller batches")]
    TooLarge(usize),
    #[error("{0}")]
    Invalid(String),
    #[error("too many messages are waiting; send this one again later")]
    Busy,
    #[error("the message did not arrive whole")]
    Interrupted,
}

impl Refusal {
    pub fn invalid(cause: impl ToString) -> Self {
        Self::Invalid(cause.to_string())
    }

    /// A fixed word, for metric labels.
    pub fn label(&self) -> &'static str {
        self.codes().0
    }

    /// Whether good records from a rightful sender may be gone. Envoy does not send them again.
    pub fn loses_records(&self) -> bool {
        matches!(self, Self::TooLarge(_) | Self::Busy | Self::Interrupted)
    }

    /// Senders retry only `UNAVAILABLE` and 503.
    fn codes(&self) -> (&'static str, StatusCode, Code) {
        use StatusCode as Http;
        match self {
            Self::Unauthenticated => ("unauthenticated", Http::UNAUTHORIZED, Code::Unauthenticated),
            Self::MediaType | Self::Compression => {
                ("unsupported", Http::UNSUPPORTED_MEDIA_TYPE, Code::Unimplemented)
            }
            Self::TooLarge(_) => ("tooLarge", Http::PAYLOAD_TOO_LARGE, Code::ResourceExhausted),
            Self::Invalid(_) => ("invalid", Http::BAD_REQUEST, Code::InvalidArgument),
            Self::Busy => ("busy", Http::SERVICE_UNAVAILABLE, Code::Unavailable),
            Self::Interrupted => ("interrupted", Http::SERVICE_UNAVAILABLE, Code::Unavailable),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Compression {
    None,
    Gzip,
    Zstd,
}

impl Compression {
    pub fn of(headers: &HeaderMap, encoding: Encoding) -> Result<Self, Refusal> {
        let name = match encoding {
            Encoding::Grpc => headers.get("grpc-encoding"),
            _ => headers.get(CONTENT_ENCODING),
        };
        match name.map(|name| name.as_bytes().to_ascii_lowercase()).as_deref() {
            None | Some(b"" | b"identity") => Ok(Self::None),
            Some(b"gzip") => Ok(Self::Gzip),
            Some(b"zstd") => Ok(Self::Zstd),
            Some(_) => Err(Refusal::Compression),
        }
    }
}

/// The form of a request, and so of its reply.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Encoding {
    Grpc,
    Protobuf,
    Json,
}

/// `google.rpc.Status`, the body of a refusal over HTTP.
#[derive(Message)]
struct RpcStatus {
    #[prost(int32, tag = "1")]
    code: i32,
    #[prost(string, tag = "2")]
    message: String,
}

impl Encoding {
    pub fn of(headers: &HeaderMap) -> Option<Self> {
        let media_type = headers.get(CONTENT_TYPE)?.to_str().ok()?.split([';', '+']).next()?.trim();
        let is_named = |known: &Self| media_type.eq_ignore_ascii_case(known.media_type());
        [Self::Grpc, Self::Protobuf, Self::Json].into_iter().find(is_named)
    }

    fn media_type(self) -> &'static str {
        match self {
            Self::Grpc => "application/grpc",
            Self::Protobuf => "application/x-protobuf",
            Self::Json => "application/json",
        }
    }

    /// The least length of the message whose body starts with `bytes`, so that one that is too
    /// long is refused at its first bytes.
    pub fn least_length(self, bytes: &[u8], announced: u64) -> u64 {
        match (self, bytes.split_first_chunk::<GRPC_PREFIX>()) {
            (Self::Grpc, Some(([_, length @ ..], message))) => {
                u64::from(u32::from_be_bytes(*length)).max(message.len() as u64)
            }
            _ => announced.max(bytes.len() as u64),
        }
    }

    /// The message in a body, and how it is compressed.
    pub fn unframe(
        self,
        body: &[u8],
        stated: Compression,
    ) -> Result<(&[u8], Compression), Refusal> {
        match (self, body.split_first_chunk::<GRPC_PREFIX>()) {
            (Self::Protobuf | Self::Json, _) => Ok((body, stated)),
            (Self::Grpc, Some(([compressed, length @ ..], message)))
                if u32::from_be_bytes(*length) as usize == message.len() =>
            {
                Ok((message, if *compressed == 0 { Compression::None } else { stated }))
            }
            (Self::Grpc, _) => Err(Refusal::invalid("the body is not one gRPC message")),
        }
    }

    /// Success, or partial success if records were rejected.
    pub fn accept(self, signal: Signal, tally: &Tally) -> Response {
        // A log holds other lines too, and it is no fault of the sender's that we need none of them.
        let expected = |why: &Skip| matches!(why, Skip::Tcp | Skip::NoRoute) || why.is_harmless();
        let rejected = || tally.skipped.iter().filter(|(why, _)| !expected(why));
        let partial = rejected().next().map(|_| ExportTracePartialSuccess {
            rejected_spans: rejected().map(|(_, &count)| count.cast_signed()).sum(),
            error_message: rejected().map(|(why, _)| why.explanation()).join("; "),
        });
        // The replies for traces and for logs differ only in the name of one field.
        let field = if signal == Signal::Span { "rejectedSpans" } else { "rejectedLogRecords" };
        self.reply(match (self, partial) {
            (Self::Json, None) => b"{}".into(),
            (Self::Json, Some(ExportTracePartialSuccess { rejected_spans, error_message })) => {
                let partial =
                    json!({field: rejected_spans.to_string(), "errorMessage": error_message});
                json!({"partialSuccess": partial}).to_string().into()
            }
            (_, partial_success) => ExportTraceServiceResponse { partial_success }.encode_to_vec(),
        })
    }

    /// A refusal, in the transport's own codes.
    pub fn refuse(self, refusal: &Refusal) -> Response {
        let ((_, status, code), message) = (refusal.codes(), refusal.to_string());
        let mut response = self.reply(match self {
            Self::Grpc => return Status::new(code, message).into_http(),
            Self::Protobuf => RpcStatus { code: code.into(), message }.encode_to_vec(),
            Self::Json => json!({"code": i32::from(code), "message": message}).to_string().into(),
        });
        *response.status_mut() = status;
        let mut hint =
            |name, text| response.headers_mut().insert(name, HeaderValue::from_static(text));
        match code {
            Code::Unavailable => hint(RETRY_AFTER, "1"),
            Code::Unauthenticated => hint(WWW_AUTHENTICATE, "Bearer"),
            _ => None,
        };
        response
    }

    fn reply(self, message: Vec<u8>) -> Response {
        let body = match self {
            Self::Grpc => {
                let framed = [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat();
                let mut trailers = HeaderMap::new();
                trailers.insert(Status::GRPC_STATUS, HeaderValue::from_static("0"));
                Body::new(Full::new(Bytes::from(framed)).with_trailers(ready(Some(Ok(trailers)))))
            }
            Self::Protobuf | Self::Json => message.into(),
        };
        ([(CONTENT_TYPE, HeaderValue::from_static(self.media_type()))], body).into_response()
    }
}
