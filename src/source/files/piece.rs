//! A stretch of input that can be decoded on its own.

use std::io::{self, Read};

use crate::telemetry::Window;
use crate::telemetry::decode::{self, DecodeError, text};

/// The longest line, JSON document or protobuf message, after decompression.
pub const MAX_BYTES: usize = 1 << 30;

/// Input is cut into pieces of about this size.
pub const BLOCK: usize = 1 << 19;

/// A stretch of input, by its format.
pub enum Piece {
    /// Whole lines.
    Lines(Vec<u8>),
    /// JSON that spans lines.
    Json(Vec<u8>),
    /// OTLP export requests, each in protobuf or JSON.
    Messages(Vec<Vec<u8>>),
}

impl Piece {
    /// Its size in bytes.
    pub fn len(&self) -> usize {
        match self {
            Self::Lines(bytes) | Self::Json(bytes) => bytes.len(),
            Self::Messages(messages) => messages.iter().map(Vec::len).sum(),
        }
    }

    /// Its records, and the first error that cost more than a line.
    pub fn decode(self) -> (Window, Option<DecodeError>) {
        let mut window = Window::default();
        let mut errors = Vec::new();
        match self {
            Self::Lines(bytes) => decode::lines(&text(&bytes), &mut window),
            Self::Json(bytes) => errors.extend(document(&text(&bytes), &mut window).err()),
            Self::Messages(messages) => {
                errors
                    .extend(messages.iter().filter_map(|bytes| message(bytes, &mut window).err()));
            }
        }
        errors.iter().for_each(|error| window.tally.skip(error.reason(), 1));
        (window, errors.into_iter().next())
    }
}

/// JSON Lines whose first line is damaged look like the start of one long document.
fn document(text: &str, window: &mut Window) -> Result<(), DecodeError> {
    let result = decode::json(text, window);
    if result.is_err() {
        let mut by_lines = Window::default();
        decode::lines(text, &mut by_lines);
        if by_lines.records.len() > window.records.len() {
            *window = by_lines;
            return Ok(());
        }
    }
    result
}

fn message(bytes: &[u8], window: &mut Window) -> Result<(), DecodeError> {
    match bytes.first() {
        Some(b'{') => decode::json(&text(bytes), window),
        _ => decode::otlp_protobuf(bytes, None, window),
    }
}

/// Appends the rest of `input` to `bytes`, up to [`MAX_BYTES`].
pub fn read_rest(input: impl Read, mut bytes: Vec<u8>) -> io::Result<Vec<u8>> {
    input.take((MAX_BYTES + 1).saturating_sub(bytes.len()) as u64).read_to_end(&mut bytes)?;
    if bytes.len() > MAX_BYTES { Err(too_long()) } else { Ok(bytes) }
}

/// The error for passing [`MAX_BYTES`].
pub fn too_long() -> io::Error {
    let limit = MAX_BYTES >> 30;
    io::Error::other(format!("a line, document or message is over the limit of {limit} GiB"))
}
