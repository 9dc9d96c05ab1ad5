//! Text, cut into pieces that can be decoded apart: lines, rows of CSV, or one JSON document.

use std::cmp::Reverse;
use std::io::{self, Read};
use std::sync::Arc;

use csv::{ByteRecord, ReaderBuilder, Trim};
use serde::de::IgnoredAny;

use super::bounds::{self, DOCUMENT_BYTES, LINE_BYTES};
use super::piece::{BLOCK, Piece, Pieces};
use crate::telemetry::decode::{self, Columns, LogFormats};

/// A header may follow this many rows, such as a title or the `sep=;` that Excel asks for.
const TITLE_ROWS: usize = 4;

/// Hands the pieces of `input` to `pieces`.
pub fn cut(input: &mut dyn Read, pieces: &mut dyn Pieces) -> io::Result<()> {
    let mut head = Vec::new();
    let read = input.take(BLOCK as u64).read_to_end(&mut head);
    if let Err(error) = read {
        pieces.decode(Piece::Lines(head));
        return Err(error);
    }
    match Table::of(&head, pieces.formats()) {
        Some(table) => table.rows(&mut head.as_slice().chain(input), pieces),
        None => lines(&mut head.as_slice().chain(input), pieces),
    }
}

/// Cuts text at line ends, unless it turns out to be one JSON document.
fn lines(input: &mut dyn Read, pieces: &mut dyn Pieces) -> io::Result<()> {
    let (mut block, mut first, mut unquoted) = (Vec::new(), true, 0);
    loop {
        let carried = block.len();
        let read = input.take(BLOCK as u64).read_to_end(&mut block);
        let (ended, fresh) = (!matches!(read, Ok(BLOCK)), &block[carried..]);
        let line_end = memchr::memrchr2(b'\n', b'\r', fresh).map(|at| carried + at + 1);
        let Some(cut) = (if ended { Some(block.len()) } else { line_end }) else {
            unquoted = if fresh.contains(&b'"') { 0 } else { unquoted + BLOCK };
            if unquoted > LINE_BYTES || block.len() > LINE_BYTES && !opens_json(&block) {
                return Err(bounds::line_too_long());
            } else if block.len() + BLOCK > DOCUMENT_BYTES {
                return Err(bounds::document_too_long());
            }
            continue;
        };
        if std::mem::take(&mut first) && opens_document(&block, ended) {
            let whole = read.and_then(|_| bounds::read_rest(bounds::json(input), block))?;
            pieces.decode(Piece::Json(whole));
            return Ok(());
        }
        let mut rest = Vec::with_capacity(if ended { 0 } else { block.len() - cut + BLOCK });
        rest.extend(block.drain(cut..));
        pieces.decode(Piece::Lines(std::mem::replace(&mut block, rest)));
        if ended {
            return read.map(drop);
        }
    }
}

fn opens_json(text: &[u8]) -> bool {
    let text = text.trim_ascii_start();
    !text.is_empty() && decode::opens_json(&String::from_utf8_lossy(&text[..text.len().min(64)]))
}

/// Whether the first line starts JSON that it does not finish, or is JSON and all there is.
fn opens_document(block: &[u8], ended: bool) -> bool {
    let block = block.trim_ascii();
    let line = &block[..memchr::memchr(b'\n', block).unwrap_or(block.len())];
    let unfinished = || serde_json::from_slice::<IgnoredAny>(line).is_err_and(|e| e.is_eof());
    opens_json(line) && (ended && line.len() == block.len() || unfinished())
}

/// A log in CSV, or with another separator.
struct Table {
    separator: u8,
    columns: Columns,
    /// How many rows come before those of the log.
    skipped: usize,
}

impl Table {
    fn of(head: &[u8], formats: &LogFormats) -> Option<Self> {
        let places =
            (0..=TITLE_ROWS).flat_map(|titles| b"\t;,".map(|separator| (titles, separator)));
        let tables = (places.filter(|_| !opens_json(head)))
            .filter_map(|(titles, separator)| Self::after(titles, separator, head, formats));
        tables.min_by_key(|(width, table)| (Reverse(*width), table.skipped)).map(|(_, table)| table)
    }

    /// The table that begins after some rows of titles, and how many columns it has.
    fn after(
        titles: usize,
        separator: u8,
        head: &[u8],
        formats: &LogFormats,
    ) -> Option<(usize, Self)> {
        let mut rows = Self::reader(separator, head).into_byte_records().skip(titles);
        let (first, second) = (rows.next()?.ok()?, rows.next()?.ok()?);
        let texts = [&first, &second].map(|row| row.iter().map(decode::text).collect::<Vec<_>>());
        let [first, second] =
            texts.each_ref().map(|row| row.iter().map(|cell| &**cell).collect::<Vec<_>>());
        let (columns, is_named) = Columns::of(&first, &second, formats)?;
        // Without a header, only its doubled quotes tell a row from a line.
        let is_quoted = |cell: &&str| {
            let quoted = format!("\"{}", cell.replace('"', "\"\""));
            cell.contains('"') && memchr::memmem::find(head, quoted.as_bytes()).is_some()
        };
        let skipped = titles + usize::from(is_named);
        (is_named || titles == 0 && first.iter().any(is_quoted))
            .then_some((first.len(), Self { separator, columns, skipped }))
    }

    fn reader<R: Read>(separator: u8, input: R) -> csv::Reader<R> {
        ReaderBuilder::new()
            .delimiter(separator)
            .has_headers(false)
            .flexible(true)
            .trim(Trim::All)
            .from_reader(input)
    }

    fn rows(self, input: &mut dyn Read, pieces: &mut dyn Pieces) -> io::Result<()> {
        let mut reader = Self::reader(self.separator, input.take(0));
        let mut next = || {
            let mut row = ByteRecord::new();
            reader.get_mut().set_limit(LINE_BYTES as u64);
            let is_row = reader.read_byte_record(&mut row)?;
            match reader.get_ref().limit() {
                0 => Err(bounds::line_too_long()),
                _ => Ok(is_row.then_some(row)),
            }
        };
        for _ in 0..self.skipped {
            next()?;
        }
        let columns = Arc::new(self.columns);
        let size = |row: &ByteRecord| row.as_slice().len() + 8 * row.len() + 64;
        pieces.in_blocks(next, size, |rows| Piece::Rows(Arc::clone(&columns), rows))
    }
}
