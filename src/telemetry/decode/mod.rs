//! Bytes become records.
//!
//! Each format is walked in place and reduced to the few attributes that matter, borrowed from the
//! input. Two modules then make records of them: `span` and `access`. Nothing is allocated for a
//! span, and nothing else of it is kept.

mod access;
mod attributes;
mod document;
mod jaeger;
mod line;
mod otlp_json;
mod otlp_proto;
mod outcome;
mod span;
#[cfg(test)]
mod tests;
mod url;
mod walk;
mod zipkin;

use std::borrow::Cow;

use super::{Signal, Skip, Window};
use attributes::Scope;
pub(crate) use line::opens_json;

/// Why a whole message could not be read.
#[derive(Debug, thiserror::Error)]
pub enum DecodeError {
    /// Broken JSON, or JSON nested more than 128 deep.
    #[error("invalid JSON: {0}")]
    Json(serde_json::Error),
    /// Broken protobuf.
    #[error("invalid OTLP protobuf: {0}")]
    Protobuf(&'static str),
    /// Not what [`Window::pack`] writes.
    #[error("invalid packed records")]
    Packed,
}

impl DecodeError {
    /// The reason to count the message under.
    pub fn reason(&self) -> Skip {
        match self {
            Self::Json(error) if error.is_eof() => Skip::CutShort,
            _ => Skip::Malformed,
        }
    }
}

/// Adds an OTLP export request in protobuf. Without a `signal`, spans and logs are told apart by
/// their fields.
pub fn otlp_protobuf(
    bytes: &[u8],
    signal: Option<Signal>,
    window: &mut Window,
) -> Result<(), DecodeError> {
    all_or_nothing(window, |window| otlp_proto::export(bytes, signal, window))
}

/// Adds an OTLP export request in JSON.
pub fn otlp_json(text: &str, window: &mut Window) -> Result<(), DecodeError> {
    all_or_nothing(window, |window| otlp_json::export(text, window).map_err(DecodeError::Json))
}

/// Adds JSON documents of any format we read: OTLP, Tempo, Jaeger, Zipkin or access logs. What
/// came whole before an error stays: export requests, Jaeger's traces, Zipkin's spans and lines.
pub fn json(text: &str, window: &mut Window) -> Result<(), DecodeError> {
    document::read_all(text, &Scope::EMPTY, window)
}

/// Adds lines, each of them JSON or an access-log line, after any prefix. Lines that are neither
/// are counted in the window's tally.
pub fn lines(text: &str, window: &mut Window) {
    let mut start = 0;
    for end in memchr::memchr2_iter(b'\n', b'\r', text.as_bytes()).chain([text.len()]) {
        line::read(&text[start..end], &Scope::EMPTY, window);
        start = end + 1;
    }
}

/// `bytes` as text, with U+FFFD for whatever is not UTF-8.
pub fn text(bytes: &[u8]) -> Cow<'_, str> {
    // Strict validation is several times faster than the lossy kind, and nearly always succeeds.
    str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::Borrowed)
}

/// Takes back what `decode` added if it fails, since half an export request holds halves of traces.
fn all_or_nothing<E>(
    window: &mut Window,
    decode: impl FnOnce(&mut Window) -> Result<(), E>,
) -> Result<(), E> {
    let (records, tally) = (window.records.len(), window.tally.clone());
    decode(window).inspect_err(|_| {
        window.records.truncate(records);
        window.tally = tally;
    })
}
