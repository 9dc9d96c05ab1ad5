//! Where the decoders put their records, and what they may need on the way.

use super::attributes::Scope;
use super::format::LogFormats;
use crate::telemetry::{Skip, Window};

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

/// Reads the JSON in a line. Lines hold JSON and JSON holds lines, so one of the two readers is
/// handed to the other.
pub type ReadJson = fn(&str, &Scope, &mut Sink) -> Result<(), DecodeError>;

/// One decoding under way.
pub struct Sink<'a> {
    pub window: &'a mut Window,
    pub formats: &'a LogFormats,
    pub read_json: ReadJson,
    /// How many lines the present one is quoted in.
    pub wrappings: usize,
    /// How many objects and lists are being searched around the present value.
    pub depth: usize,
}

impl Sink<'_> {
    /// Takes back what `decode` added if it fails, since half an export request holds halves of
    /// traces.
    pub fn all_or_nothing<E>(
        &mut self,
        decode: impl FnOnce(&mut Self) -> Result<(), E>,
    ) -> Result<(), E> {
        let (records, tally) = (self.window.records.len(), self.window.tally.clone());
        decode(self).inspect_err(|_| {
            self.window.records.truncate(records);
            self.window.tally = tally;
        })
    }
}
