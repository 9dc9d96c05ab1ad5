//! OTLP in protobuf, read straight off the wire format.
//!
//! Generated types would allocate some sixty strings for each of Envoy's spans. The walk borrows,
//! and never descends further than OTLP's fixed nesting. The tests hold it to `prost`'s encoding.

use super::attributes::{Attributes, Key, Scope, Value};
use super::entry::Entry;
use super::format::LogFormats;
use super::line;
use super::sink::{DecodeError, Sink};
use super::span::{self, Span};
use super::vocabulary::Vocabulary;
use crate::telemetry::{Signal, Window};

type Result<T> = std::result::Result<T, DecodeError>;

/// Adds one export request. Those for traces and for logs number their outer fields alike.
pub fn export(bytes: &[u8], signal: Option<Signal>, sink: &mut Sink) -> Result<()> {
    each(bytes, 1, |batch| {
        // Fields come in any order, so the resource is found first.
        let mut resource = Attributes::default();
        each(batch, 1, |fields| {
            each(fields, 1, |pair| key_value(pair, Key::of_process, &mut resource))
        })?;
        let resource = Scope::EMPTY.with(&resource);
        each(batch, 2, |scope| {
            each(scope, 2, |item| match signal.map_or_else(|| signal_of(item), Ok)? {
                Signal::Span => add_span(item, &resource, sink.window),
                Signal::Log => add_log(item, &resource, sink),
            })
        })
    })
}

/// Field 1 is a span's trace id, and a log record's time.
fn signal_of(item: &[u8]) -> Result<Signal> {
    let mut signal = Signal::Log;
    each(item, 1, |_| {
        signal = Signal::Span;
        Ok(())
    })?;
    Ok(signal)
}

fn add_span(bytes: &[u8], resource: &Scope, window: &mut Window) -> Result<()> {
    let (mut span, mut attributes) = (Span::default(), Attributes::default());
    let mut fields = Fields(bytes);
    while let Some(field) = fields.next()? {
        match field {
            (1, Wire::Bytes(id)) => span.trace = span::raw_id(id),
            (2, Wire::Bytes(id)) => span.id = span::raw_id(id) as u64,
            (4, Wire::Bytes(id)) => span.parent = span::raw_id(id) as u64,
            (5, Wire::Bytes(name)) => span.name = text(name),
            (6, Wire::Number(kind)) => span.kind = span::numbered_kind(kind),
            (7, Wire::Number(time)) => span.start_ns = Some(time),
            (8, Wire::Number(time)) => span.end_ns = Some(time),
            (9, Wire::Bytes(pair)) => key_value(pair, Key::of_span, &mut attributes)?,
            (15, Wire::Bytes(status)) => span.error = is_error(status)?,
            _ => {}
        }
    }
    span.add(&resource.with(&attributes), window);
    Ok(())
}

fn is_error(status: &[u8]) -> Result<bool> {
    let (mut fields, mut error) = (Fields(status), false);
    while let Some(field) = fields.next()? {
        error |= matches!(field, (3, Wire::Number(2)));
    }
    Ok(error)
}

fn add_log(bytes: &[u8], resource: &Scope, sink: &mut Sink) -> Result<()> {
    let mut entry = Entry::default();
    let mut fields = Fields(bytes);
    while let Some(field) = fields.next()? {
        match field {
            (1, Wire::Number(time)) => entry.fields.set(Key::FineStart, Value::Number(time)),
            (5, Wire::Bytes(body)) => {
                entry.fields.set(Key::Body, any_value(body)?);
                // A Collector may have parsed the line into a list of pairs.
                each(body, 6, |list| each(list, 1, |pair| offer(pair, sink.formats, &mut entry)))?;
            }
            (6, Wire::Bytes(pair)) => offer(pair, sink.formats, &mut entry)?,
            (9, Wire::Bytes(id)) => entry.fields.set(Key::TraceId, Value::RawId(id)),
            _ => {}
        }
    }
    line::read_entry(&mut entry, resource, sink);
    Ok(())
}

fn offer<'a>(pair: &'a [u8], formats: &LogFormats, entry: &mut Entry<'a>) -> Result<()> {
    let (name, value) = halves(pair)?;
    entry.offer(formats, "", text(name), any_value(value)?);
    Ok(())
}

fn key_value<'a>(pair: &'a [u8], vocabulary: Vocabulary, into: &mut Attributes<'a>) -> Result<()> {
    let (name, value) = halves(pair)?;
    if let Some(key) = vocabulary(name) {
        into.set(key, any_value(value)?);
    }
    Ok(())
}

/// The key and the value of a pair.
#[inline]
fn halves(pair: &[u8]) -> Result<(&[u8], &[u8])> {
    let (mut fields, mut name, mut value) = (Fields(pair), &[][..], &[][..]);
    while let Some(field) = fields.next()? {
        match field {
            (1, Wire::Bytes(bytes)) => name = bytes,
            (2, Wire::Bytes(bytes)) => value = bytes,
            _ => {}
        }
    }
    Ok((name, value))
}

fn any_value(bytes: &[u8]) -> Result<Value<'_>> {
    Ok(match Fields(bytes).next()? {
        Some((1, Wire::Bytes(string))) => text(string).into(),
        Some((2 | 3, Wire::Number(number))) if number.cast_signed() >= 0 => Value::Number(number),
        Some((4, Wire::Number(bits))) if f64::from_bits(bits) >= 0.0 => {
            Value::Number(f64::from_bits(bits) as u64)
        }
        _ => Value::Absent,
    })
}

/// Envoy passes on whatever bytes a client put in a header. They must not cost the whole batch.
fn text(bytes: &[u8]) -> &str {
    let valid_start = |_| bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    str::from_utf8(bytes).unwrap_or_else(valid_start)
}

/// Visits each nested message, or string, that has this field number.
fn each<'a>(
    bytes: &'a [u8],
    number: u64,
    mut visit: impl FnMut(&'a [u8]) -> Result<()>,
) -> Result<()> {
    let mut fields = Fields(bytes);
    while let Some(field) = fields.next()? {
        match field {
            (found, Wire::Bytes(message)) if found == number => visit(message)?,
            _ => {}
        }
    }
    Ok(())
}

enum Wire<'a> {
    Number(u64),
    Bytes(&'a [u8]),
}

/// The fields of one message that are still to be read.
struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    /// Nearly every field is a short string or message, whose tag and length take a byte each.
    #[inline(always)]
    fn next(&mut self) -> Result<Option<(u64, Wire<'a>)>> {
        match *self.0 {
            [] => Ok(None),
            [tag @ 8..0x80, length @ ..0x80, ref rest @ ..] if tag & 7 == 2 => {
                self.0 = rest;
                Ok(Some((u64::from(tag >> 3), Wire::Bytes(self.take(length.into())?))))
            }
            _ => self.any().map(Some),
        }
    }

    fn any(&mut self) -> Result<(u64, Wire<'a>)> {
        let tag = self.varint()?;
        let value = match (tag >> 3, tag & 7) {
            (1.., 0) => Wire::Number(self.varint()?),
            (1.., 1) => Wire::Number(self.fixed(8)?),
            (1.., 2) => Wire::Bytes(self.varint().and_then(|length| self.take(length))?),
            (1.., 5) => Wire::Number(self.fixed(4)?),
            _ => return Err(DecodeError::Protobuf("a field has an impossible tag")),
        };
        Ok((tag >> 3, value))
    }

    #[inline]
    fn varint(&mut self) -> Result<u64> {
        let mut value = 0;
        for (position, &byte) in self.0.iter().take(10).enumerate() {
            value |= u64::from(byte & 0x7f) << (7 * position);
            if byte < 0x80 {
                self.0 = &self.0[position + 1..];
                return Ok(value);
            }
        }
        Err(DecodeError::Protobuf("a number does not end"))
    }

    fn fixed(&mut self, width: u64) -> Result<u64> {
        Ok(self.take(width)?.iter().rfold(0, |value, &byte| value << 8 | u64::from(byte)))
    }

    #[inline]
    fn take(&mut self, length: u64) -> Result<&'a [u8]> {
        match usize::try_from(length).ok().and_then(|length| self.0.split_off(..length)) {
            Some(bytes) => Ok(bytes),
            None => Err(DecodeError::Protobuf("a field runs past the end of its message")),
        }
    }
}
