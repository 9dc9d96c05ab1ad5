//! The OTLP receiver: traces and logs, over gRPC and HTTP.
//!
//! A unary gRPC call is an HTTP/2 POST with five bytes before its message, so both transports share
//! one path, with one set of limits.

mod wire;

use std::io::Read;
use std::num::NonZero;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::response::Response;
use axum::routing::post;
use http_body_util::BodyExt;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::counters::Counters;
use super::runtime::{blocking, lock, now_ns};
use super::secrets::Tokens;
use super::store::Store;
use crate::telemetry::decode::{Decoder, LogFormats};
use crate::telemetry::{Signal, Tally, Window, decode};
use wire::{Compression, Encoding, Refusal};

/// A plain message up to this size decodes in less time than another thread takes to wake.
const SMALL: usize = 128 << 10;

/// At most this many large or compressed messages are decoded at once.
const DECODERS: usize = 4;

/// How long a message may wait for its turn. A longer queue would only fill memory.
const QUEUEING: Duration = Duration::from_secs(2);

/// How long a sender may take over one message.
const UPLOAD: Duration = Duration::from_secs(30);

/// Takes in export requests.
pub struct Receiver {
    store: Arc<Mutex<Store>>,
    counters: Arc<Mutex<Counters>>,
    tokens: Option<Tokens>,
    formats: LogFormats,
    max_bytes: usize,
    /// A permit for each byte of the messages that are arriving or waiting.
    memory: Arc<Semaphore>,
    decoders: Arc<Semaphore>,
}

impl Receiver {
    pub fn new(
        store: Arc<Mutex<Store>>,
        counters: Arc<Mutex<Counters>>,
        tokens: Option<Tokens>,
        formats: LogFormats,
        max_bytes: usize,
    ) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        let memory = Arc::new(Semaphore::new(max_bytes.max(32 << 20) * 2));
        Self {
            store,
            counters,
            tokens,
            formats,
            max_bytes,
            memory,
            decoders: Arc::new(Semaphore::new(cores.min(DECODERS))),
        }
    }

    pub fn router(self: &Arc<Self>) -> Router {
        let route =
            |signal| post(move |State(receiver), request| export(receiver, signal, request));
        Router::new()
            .route("/v1/traces", route(Signal::Span))
            .route("/v1/logs", route(Signal::Log))
            .route(
                "/opentelemetry.proto.collector.trace.v1.TraceService/Export",
                route(Signal::Span),
            )
            .route("/opentelemetry.proto.collector.logs.v1.LogsService/Export", route(Signal::Log))
            .with_state(Arc::clone(self))
    }

    /// Counts a message or a connection that was turned away.
    pub fn refuse(&self, reason: &'static str, loses_records: bool) {
        if loses_records {
            lock(&self.counters).lose_message(now_ns());
        }
        lock(&self.store).refuse(reason, loses_records, now_ns());
    }

    async fn receive(self: &Arc<Self>, signal: Signal, request: Request) -> Result<Tally, Refusal> {
        let headers = request.headers();
        if self.tokens.as_ref().is_some_and(|tokens| !tokens.admit(headers)) {
            return Err(Refusal::Unauthenticated);
        }
        let encoding = Encoding::of(headers).ok_or(Refusal::MediaType)?;
        let compression = Compression::of(headers, encoding)?;
        let upload = tokio::time::timeout(UPLOAD, self.upload(request.into_body(), encoding));
        let (body, memory) = upload.await.map_err(|_| Refusal::Interrupted)??;
        let message = Message { signal, encoding, compression, body };
        if compression == Compression::None && message.body.len() <= SMALL {
            return self.take_in(&message);
        }
        let turn = tokio::time::timeout(QUEUEING, Arc::clone(&self.decoders).acquire_owned());
        let turn = turn.await.map_err(|_| Refusal::Busy)?;
        let receiver = Arc::clone(self);
        blocking(move || {
            let _held = (turn, memory);
            receiver.take_in(&message)
        })
        .await
    }

    async fn upload(
        &self,
        mut body: Body,
        encoding: Encoding,
    ) -> Result<(Vec<u8>, OwnedSemaphorePermit), Refusal> {
        let reserve = |bytes: usize| {
            let permits = u32::try_from(bytes).unwrap_or(u32::MAX);
            Arc::clone(&self.memory).try_acquire_many_owned(permits).map_err(|_| Refusal::Busy)
        };
        let (mut bytes, mut memory) = (Vec::new(), reserve(0)?);
        let announced = axum::body::HttpBody::size_hint(&body).lower();
        while let Some(frame) = body.frame().await {
            let Ok(data) = frame.map_err(|_| Refusal::Interrupted)?.into_data() else { continue };
            memory.merge(reserve(data.len())?);
            bytes.extend_from_slice(&data);
            if encoding.least_length(&bytes, announced) > self.max_bytes as u64 {
                return Err(Refusal::TooLarge(self.max_bytes));
            }
        }
        Ok((bytes, memory))
    }

    /// Decodes a message and stores its records. Tells what became of them.
    fn take_in(&self, message: &Message) -> Result<Tally, Refusal> {
        let (bytes, compression) = message.encoding.unframe(&message.body, message.compression)?;
        let bytes = match compression {
            Compression::None => bytes,
            Compression::Gzip => &self.inflate(flate2::bufread::MultiGzDecoder::new(bytes))?,
            Compression::Zstd => {
                &self.inflate(zstd::Decoder::with_buffer(bytes).map_err(Refusal::invalid)?)?
            }
        };
        let mut batch = Window::default();
        let mut decoder = Decoder::new(&self.formats, &mut batch);
        match message.encoding {
            Encoding::Json => decoder.otlp_json(&decode::text(bytes)),
            _ => decoder.otlp_protobuf(bytes, Some(message.signal)),
        }
        .map_err(Refusal::invalid)?;
        lock(&self.counters).add(&batch, now_ns());
        Ok(lock(&self.store).add(&batch, now_ns()))
    }

    fn inflate(&self, decoder: impl Read) -> Result<Vec<u8>, Refusal> {
        let mut bytes = Vec::new();
        decoder
            .take(self.max_bytes as u64 + 1)
            .read_to_end(&mut bytes)
            .map_err(Refusal::invalid)?;
        if bytes.len() > self.max_bytes {
            Err(Refusal::TooLarge(self.max_bytes))
        } else {
            Ok(bytes)
        }
    }
}

struct Message {
    signal: Signal,
    encoding: Encoding,
    compression: Compression,
    body: Vec<u8>,
}

async fn export(receiver: Arc<Receiver>, signal: Signal, request: Request) -> Response {
    let encoding = Encoding::of(request.headers()).unwrap_or(Encoding::Json);
    let mut outcome = Outcome { receiver: &receiver, refusal: Some(Refusal::Interrupted) };
    let received = receiver.receive(signal, request).await;
    let response = match &received {
        Ok(tally) => encoding.accept(signal, tally),
        Err(refusal) => encoding.refuse(refusal),
    };
    outcome.refusal = received.err();
    response
}

/// Counts a refusal when it is dropped. A sender that gives up waiting has its request dropped
/// unanswered, and that is often the only sign that the receiver is overloaded.
struct Outcome<'a> {
    receiver: &'a Receiver,
    refusal: Option<Refusal>,
}

impl Drop for Outcome<'_> {
    fn drop(&mut self) {
        if let Some(refusal) = &self.refusal {
            tracing::debug!(%refusal, "refused an OTLP request");
            self.receiver.refuse(refusal.label(), refusal.loses_records());
        }
    }
}
