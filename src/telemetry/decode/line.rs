//! One line of a log as it really arrives: after a prefix, among the proxy's other lines.

use super::attributes::{Attributes, Key, Scope};
use super::entry::Entry;
use super::format::LogFormats;
use super::sink::Sink;
use super::{access, default_text};
use crate::telemetry::{Skip, limits};

/// Adds what a line holds, or counts why not.
pub fn read(line: &str, outer: &Scope, sink: &mut Sink) {
    // Files joined with `cat` keep their byte-order marks.
    let line = line.trim_start_matches('\u{feff}').trim();
    if line.is_empty() {
        return;
    }
    if let Err(reason) = read_trimmed(line, outer, sink) {
        sink.window.tally.logs += u64::from(reason == Skip::Ztunnel);
        sink.window.tally.skip(reason, 1);
    }
}

/// Like [`read`], for a line that an envelope holds as a string.
pub fn read_quoted(line: &str, outer: &Scope, sink: &mut Sink) {
    if sink.wrappings == limits::WRAPPINGS {
        return sink.window.tally.skip(Skip::Unrecognised, 1);
    }
    sink.wrappings += 1;
    read(line, outer, sink);
    sink.wrappings -= 1;
}

/// Adds a log entry: named fields, a body that is itself a line, or both.
pub fn read_entry(entry: &mut Entry, outer: &Scope, sink: &mut Sink) {
    let named = outer.with(&entry.fields);
    let is_envelope =
        entry.has_line() && !(named.has(Key::Upstream) && access::has_duration(&named));
    let fields = entry.settle();
    let (scope, body) = (outer.with(fields), fields.get(Key::Body).text());
    if scope.has(Key::Ztunnel) {
        sink.window.tally.logs += 1;
        sink.window.tally.skip(Skip::Ztunnel, 1);
    } else if is_envelope || !access::recognises(&scope) {
        match body {
            "" => sink.window.tally.skip(Skip::Unrecognised, 1),
            _ => read_quoted(body, &scope, sink),
        }
    } else if let Ok(more) = text_fields(body, sink.formats) {
        access::add(&scope.with(&more), sink.window);
    } else {
        access::add(&scope, sink.window);
    }
}

/// Whether these are the fields of an entry of any log, so that it is counted if it is of no use.
pub fn is_log(fields: &Attributes) -> bool {
    fields.get(Key::Body).is_present() || access::recognises(&Scope::EMPTY.with(fields))
}

fn text_fields<'a>(line: &'a str, formats: &LogFormats) -> Result<Attributes<'a>, Skip> {
    formats.read(line.trim()).map_or_else(|| default_text::fields(line), Ok)
}

fn read_trimmed(line: &str, outer: &Scope, sink: &mut Sink) -> Result<(), Skip> {
    if !sink.formats.has_lines() && opens_json(line) {
        return (sink.read_json)(line, outer, sink).map_err(|error| error.reason());
    }
    let (prefix, line) = without_prefix(line);
    let scope = prefix.as_ref().map_or(*outer, |prefix| outer.with(prefix));
    if sink.formats.has_lines() {
        // An envelope's own words could pass for a prefix, or for a format's first field.
        let is_envelope = || opens_json(line) && line.contains("\\\"");
        if let Some(fields) = sink.formats.read(line).filter(|_| !is_envelope()) {
            access::add(&scope.with(&fields), sink.window);
            return Ok(());
        } else if opens_json(line) {
            return (sink.read_json)(line, &scope, sink).map_err(|error| error.reason());
        }
    }
    let json = memchr::memchr_iter(b'{', line.as_bytes()).find(|&at| line[at..].starts_with("{\""));
    if json.is_none_or(|at| line[..at].contains("] \"")) {
        return match &default_text::fields(line) {
            Ok(fields) => {
                access::add(&scope.with(fields), sink.window);
                Ok(())
            }
            Err(_) if line.contains("src.addr=") && line.contains("access") => Err(Skip::Ztunnel),
            Err(reason) => Err(*reason),
        };
    }
    (sink.read_json)(&line[json.unwrap_or(0)..], &scope, sink).map_err(|error| {
        // The proxy's own messages quote JSON too.
        if error.reason() == Skip::CutShort { Skip::CutShort } else { Skip::Unrecognised }
    })
}

/// Whether `text` starts as our JSON formats do. A text access log starts with `[` too.
pub fn opens_json(text: &str) -> bool {
    let inside = text.trim_start_matches(|c: char| c == '[' || c.is_ascii_whitespace());
    inside.is_empty()
        || inside.starts_with(['{', ']'])
        || text.starts_with('[') && inside.starts_with('"')
}

/// The pod in the prefix of `kubectl logs --prefix`, `[pod/NAME/CONTAINER]`, and the line after it.
fn without_prefix(line: &str) -> (Option<Attributes<'_>>, &str) {
    let split = || {
        let (pod, rest) = line.strip_prefix("[pod/")?.split_once('/')?;
        let mut fields = Attributes::default();
        fields.set(Key::Pod, pod);
        Some((Some(fields), rest.split_once(']')?.1.trim_start()))
    };
    split().unwrap_or((None, line))
}
