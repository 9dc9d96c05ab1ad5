//! A stretch of input that can be decoded on its own.

use std::io;
use std::sync::Arc;

use csv::ByteRecord;

use crate::telemetry::Window;
use crate::telemetry::decode::{Columns, DecodeError, Decoder, LogFormats, text};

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
    /// Rows of a table.
    Rows(Arc<Columns>, Vec<ByteRecord>),
}

/// Takes the pieces of each input, and then its end.
pub trait Pieces {
    /// The log formats that the pieces will be read by.
    fn formats(&self) -> &LogFormats;
    fn decode(&mut self, piece: Piece);
    fn end(&mut self, file: &str, error: Option<io::Error>);
}

impl dyn Pieces + '_ {
    /// Makes a piece of each [`BLOCK`] of the items that `next` gives, until it ends or fails.
    pub fn in_blocks<T>(
        &mut self,
        mut next: impl FnMut() -> io::Result<Option<T>>,
        size: impl Fn(&T) -> usize,
        piece: impl Fn(Vec<T>) -> Piece,
    ) -> io::Result<()> {
        let (mut block, mut bytes) = (Vec::new(), 0);
        loop {
            let item = match next() {
                Ok(Some(item)) => item,
                end => {
                    self.decode(piece(block));
                    return end.map(drop);
                }
            };
            bytes += size(&item);
            block.push(item);
            if bytes >= BLOCK {
                self.decode(piece(std::mem::take(&mut block)));
                bytes = 0;
            }
        }
    }
}

impl Piece {
    /// Its size in bytes.
    pub fn len(&self) -> usize {
        match self {
            Self::Lines(bytes) | Self::Json(bytes) => bytes.len(),
            Self::Messages(messages) => messages.iter().map(Vec::len).sum(),
            Self::Rows(_, rows) => rows.iter().map(|row| row.as_slice().len()).sum(),
        }
    }

    /// Its records, and the first error that cost more than a line.
    pub fn decode(self, formats: &LogFormats) -> (Window, Option<DecodeError>) {
        let mut window = Window::default();
        let mut decoder = Decoder::new(formats, &mut window);
        let mut errors = Vec::new();
        match self {
            Self::Lines(bytes) => decoder.lines(&text(&bytes)),
            Self::Json(bytes) => errors.extend(document(&text(&bytes), formats, &mut window).err()),
            Self::Messages(messages) => {
                errors
                    .extend(messages.iter().filter_map(|bytes| message(bytes, &mut decoder).err()));
            }
            Self::Rows(columns, rows) => {
                let rows = rows.iter().filter(|row| !row.as_slice().is_empty());
                rows.for_each(|row| decoder.row(&columns, row.iter().map(text)));
            }
        }
        errors.iter().for_each(|error| window.tally.skip(error.reason(), 1));
        (window, errors.into_iter().next())
    }
}

/// JSON Lines whose first line is damaged look like the start of one long document.
fn document(text: &str, formats: &LogFormats, window: &mut Window) -> Result<(), DecodeError> {
    let result = Decoder::new(formats, window).json(text);
    if result.is_err() {
        let mut by_lines = Window::default();
        Decoder::new(formats, &mut by_lines).lines(text);
        if by_lines.records.len() > window.records.len() {
            *window = by_lines;
            return Ok(());
        }
    }
    result
}

fn message(bytes: &[u8], decoder: &mut Decoder) -> Result<(), DecodeError> {
    match bytes.first() {
        Some(b'{') => decoder.json(&text(bytes)),
        _ => decoder.otlp_protobuf(bytes, None),
    }
}
