//! Bytes become records.
//!
//! Each format is walked in place and reduced to the few attributes that matter, borrowed from the
//! input. Two modules then make records of them: `span` and `access`. Nothing is allocated for a
//! span, and nothing else of it is kept.

mod access;
mod attributes;
mod compact;
mod default_text;
mod document;
mod entry;
mod format;
mod hop;
mod jaeger;
mod line;
mod otlp_json;
mod otlp_proto;
mod outcome;
mod sink;
mod span;
mod table;
#[cfg(test)]
mod tests;
mod time;
mod url;
mod vocabulary;
mod walk;
mod zipkin;

use std::borrow::Cow;

use super::{Signal, Window};
use attributes::Scope;
pub(crate) use format::{FormatError, LogFormats};
pub(crate) use line::opens_json;
pub use sink::DecodeError;
use sink::Sink;
pub(crate) use table::Columns;

/// Adds an OTLP export request in protobuf. Without a `signal`, spans and logs are told apart by
/// their fields.
pub fn otlp_protobuf(
    bytes: &[u8],
    signal: Option<Signal>,
    window: &mut Window,
) -> Result<(), DecodeError> {
    Decoder::new(&LogFormats::NONE, window).otlp_protobuf(bytes, signal)
}

/// Adds an OTLP export request in JSON.
pub fn otlp_json(text: &str, window: &mut Window) -> Result<(), DecodeError> {
    Decoder::new(&LogFormats::NONE, window).otlp_json(text)
}

/// Adds JSON documents of any format we read: OTLP, Tempo, Jaeger, Zipkin or access logs, bare or
/// as a log store exports them. What came whole before an error stays: export requests, Jaeger's
/// traces, Zipkin's spans and lines.
pub fn json(text: &str, window: &mut Window) -> Result<(), DecodeError> {
    Decoder::new(&LogFormats::NONE, window).json(text)
}

/// Adds lines, each of them JSON or an access-log line, after any prefix. Lines that are neither
/// are counted in the window's tally.
pub fn lines(text: &str, window: &mut Window) {
    Decoder::new(&LogFormats::NONE, window).lines(text);
}

/// `bytes` as text, with U+FFFD for whatever is not UTF-8.
pub fn text(bytes: &[u8]) -> Cow<'_, str> {
    // Strict validation is several times faster than the lossy kind, and nearly always succeeds.
    str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::Borrowed)
}

/// The functions of this module, for logs that may be in formats of the user's own.
pub(crate) struct Decoder<'a>(Sink<'a>);

impl<'a> Decoder<'a> {
    pub fn new(formats: &'a LogFormats, window: &'a mut Window) -> Self {
        Self(Sink { window, formats, read_json: document::read_all, wrappings: 0, depth: 0 })
    }

    /// See [`otlp_protobuf`].
    pub fn otlp_protobuf(
        &mut self,
        bytes: &[u8],
        signal: Option<Signal>,
    ) -> Result<(), DecodeError> {
        self.0.all_or_nothing(|sink| otlp_proto::export(bytes, signal, sink))
    }

    /// See [`otlp_json()`].
    pub fn otlp_json(&mut self, text: &str) -> Result<(), DecodeError> {
        if compact::export(text, &mut self.0) {
            return Ok(());
        }
        self.0.all_or_nothing(|sink| otlp_json::export(text, sink).map_err(DecodeError::Json))
    }

    /// See [`json`].
    pub fn json(&mut self, text: &str) -> Result<(), DecodeError> {
        document::read_all(text, &Scope::EMPTY, &mut self.0)
    }

    /// See [`lines`].
    pub fn lines(&mut self, text: &str) {
        let mut start = 0;
        for end in memchr::memchr2_iter(b'\n', b'\r', text.as_bytes()).chain([text.len()]) {
            line::read(&text[start..end], &Scope::EMPTY, &mut self.0);
            start = end + 1;
        }
    }

    /// Adds a row of a table.
    pub fn row<'c>(&mut self, columns: &Columns, cells: impl Iterator<Item = Cow<'c, str>>) {
        columns.read(cells, &mut self.0);
    }
}
