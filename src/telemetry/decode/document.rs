//! JSON of any format, searched for records.
//!
//! No log store has a reader of its own. A record is an item of a list, or a whole document. What
//! its nested objects hold counts as its own, so the line and its pod are found under any names.
//! A list of name-value pairs, or a row under named columns, is taken as an object.

use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::attributes::{Key, Scope, Value};
use super::entry::{Entry, is_line};
use super::jaeger::{self, JaegerSpan};
use super::otlp_json::{Export, holds_resources};
use super::sink::{DecodeError, Sink};
use super::table::Columns;
use super::walk::{MemberName, Object, Passed, Walk, set, skip, store, visit_scalars};
use super::zipkin::ZipkinSpan;
use super::{compact, line, vocabulary};
use crate::telemetry::limits;

/// Adds each of the documents that follow one another in `text`.
pub fn read_all(text: &str, outer: &Scope, sink: &mut Sink) -> Result<(), DecodeError> {
    if compact::export(text, sink) {
        return Ok(());
    }
    let mut deserializer = serde_json::Deserializer::from_str(text);
    read_one(&mut deserializer, outer, sink)?;
    for next in deserializer.into_iter::<&RawValue>() {
        read_one(next.map_err(DecodeError::Json)?, outer, sink)?;
    }
    Ok(())
}

fn read_one<'de>(
    json: impl Deserializer<'de, Error = serde_json::Error>,
    outer: &Scope,
    sink: &mut Sink,
) -> Result<(), DecodeError> {
    let (depth, list) = (sink.depth, &mut List::default());
    let place = Place::Item { list, name: "", columns: &Columns::default(), is_top: true };
    let read = json.deserialize_any(Search { sink, outer, place });
    sink.depth = depth;
    read.map_err(DecodeError::Json)
}

/// What the members of one object have shown.
#[derive(Default)]
struct Seen<'de> {
    entry: Entry<'de>,
    /// A member that is a whole access-log entry, for which this object is only the envelope.
    inner: Option<Box<Entry<'de>>>,
    zipkin: ZipkinSpan<'de>,
    jaeger: Option<Box<JaegerSpan<'de>>>,
    /// The spans and the processes of one of Jaeger's traces.
    trace: [Option<&'de RawValue>; 2],
    /// The name and the value, if it is such a pair.
    pair: [Value<'de>; 2],
    columns: Columns,
    /// Whether it is around records, which have been read, or around an empty list of them.
    is_wrapper: bool,
}

/// What the items of one list have shown.
#[derive(Default)]
struct List<'de> {
    /// The fields that its pairs or cells make up.
    row: Option<Box<Entry<'de>>>,
    /// The items, if they name the columns of a table.
    names: Columns,
    length: usize,
    has_records: bool,
}

/// Where a value stands.
enum Place<'a, 'de> {
    /// As the member `name` of an object, which is itself the member `parent`.
    Member { of: &'a mut Seen<'de>, parent: &'a str, name: &'a str },
    /// In a list that is the member `name`; or, without a name, in a row or at the top.
    Item { list: &'a mut List<'de>, name: &'a str, columns: &'a Columns, is_top: bool },
}

struct Search<'a, 'w, 'de> {
    sink: &'a mut Sink<'w>,
    outer: &'a Scope<'a>,
    place: Place<'a, 'de>,
}

impl<'de> DeserializeSeed<'de> for Search<'_, '_, 'de> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, json: D) -> Result<(), D::Error> {
        match self.sink.depth < limits::SEARCH_DEPTH {
            true => json.deserialize_any(self),
            false => Walk(&mut Passed).deserialize(json),
        }
    }
}

impl<'de> Visitor<'de> for Search<'_, '_, 'de> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("any JSON")
    }

    visit_scalars!(Self::scalar);

    fn visit_map<M: MapAccess<'de>>(self, mut map: M) -> Result<(), M::Error> {
        let Self { sink, outer, place } = self;
        let own_name = if let Place::Member { name, .. } = place { name } else { "" };
        let mut seen = Seen::default();
        sink.depth += 1;
        while let Some(MemberName(name)) = map.next_key()? {
            seen.member(own_name, &name, &mut map, outer, sink)?;
        }
        sink.depth -= 1;
        seen.is_wrapper |= seen.add_spans(outer, sink).map_err(serde::de::Error::custom)?;
        match place {
            Place::Member { of, parent, name } => of.absorb(&mut seen, parent, name, outer, sink),
            Place::Item { list, name, is_top, .. } => {
                list.add(&mut seen, name, is_top, outer, sink)
            }
        }
        Ok(())
    }

    fn visit_seq<S: SeqAccess<'de>>(self, items: S) -> Result<(), S::Error> {
        let Self { sink, outer, place } = self;
        match place {
            Place::Member { of, name, .. } => {
                let origin = of.entry.origin();
                let list = List::read(items, name, &of.columns, false, &outer.with(&origin), sink)?;
                of.is_wrapper |= list.has_records || list.length == 0 && names_results(name);
                list.row.into_iter().for_each(|mut row| of.entry.absorb(&mut row));
                if names_columns(name) {
                    of.columns = list.names;
                }
            }
            Place::Item { list: around, columns, is_top, .. } => {
                let list = List::read(items, "", columns, is_top, outer, sink)?;
                let row = list.row.filter(|row| row.has_line() || row.is_whole());
                around.has_records |= list.has_records || row.is_some();
                row.into_iter().for_each(|mut row| line::read_entry(&mut row, outer, sink));
            }
        }
        Ok(())
    }
}

impl<'de> Search<'_, '_, 'de> {
    fn scalar(self, value: Value<'de>) {
        let Self { sink, outer, place } = self;
        let (list, name) = match place {
            Place::Member { of, parent, name } => {
                return of.entry.offer(sink.formats, parent, name, value);
            }
            Place::Item { list, name: "", columns, .. } => {
                let name = columns.name(list.length);
                (list, name)
            }
            Place::Item { list, name, .. } => {
                if names_columns(name) {
                    list.names.push(value.text());
                }
                // Elasticsearch puts the one value of a field in a list.
                (list, Some(name).filter(|_| !is_line(value.text(), sink.formats)))
            }
        };
        if let Some(name) = name {
            list.row.get_or_insert_default().offer(sink.formats, "", name, value);
        } else if is_line(value.text(), sink.formats) {
            list.has_records = true;
            line::read_quoted(value.text(), outer, sink);
        }
    }
}

/// Whether an empty list of this name is a reply that found nothing, rather than some other JSON.
fn names_results(list: &str) -> bool {
    matches!(list, "data" | "result" | "results" | "hits" | "events" | "entries" | "rows")
}

fn names_columns(list: &str) -> bool {
    matches!(list, "columns" | "fields")
}

impl<'de> List<'de> {
    fn read<S: SeqAccess<'de>>(
        mut items: S,
        name: &str,
        columns: &Columns,
        is_top: bool,
        outer: &Scope,
        sink: &mut Sink,
    ) -> Result<Self, S::Error> {
        let mut list = Self::default();
        sink.depth += 1;
        loop {
            let place = Place::Item { list: &mut list, name, columns, is_top };
            if items.next_element_seed(Search { sink, outer, place })?.is_none() {
                sink.depth -= 1;
                return Ok(list);
            }
            list.length += 1;
        }
    }

    /// Takes in an item that is an object.
    fn add(
        &mut self,
        item: &mut Seen<'de>,
        name: &str,
        is_top: bool,
        outer: &Scope,
        sink: &mut Sink,
    ) {
        if item.add_entry(outer, sink) || item.is_wrapper {
            self.has_records = true;
        } else if !item.pair[0].text().is_empty() && item.pair[1] != Value::Absent {
            let [name, value] = std::mem::take(&mut item.pair);
            self.row.get_or_insert_default().offer(sink.formats, "", name.text(), value);
        } else if is_line(item.pair[1].text(), sink.formats) {
            self.has_records = true;
            line::read_quoted(item.pair[1].text(), outer, sink);
        } else if names_columns(name) {
            self.names.push(item.pair[0].text());
        } else if is_top || line::is_log(item.entry.settle()) {
            self.has_records = true;
            line::read_entry(&mut item.entry, outer, sink);
        }
    }
}

impl<'de> Seen<'de> {
    fn member<M: MapAccess<'de>>(
        &mut self,
        parent: &str,
        name: &str,
        map: &mut M,
        outer: &Scope,
        sink: &mut Sink,
    ) -> Result<(), M::Error> {
        if parent.is_empty() && !sink.formats.has_members() {
            // Istio's own keys hold nothing to search.
            match Key::of_log(name.as_bytes()) {
                Some(key) if key != Key::Body && !key.is_of_reporter() => {
                    return set(&mut self.entry.fields, Some(key), map);
                }
                None if vocabulary::is_unread(name) => return skip(map),
                _ => {}
            }
        }
        match name {
            _ if holds_resources(name) => {
                self.is_wrapper = true;
                sink.all_or_nothing(|sink| Export(sink).member(name, map))
            }
            "spans" => map.next_value().map(|raw| self.trace[0] = Some(raw)),
            "processes" => map.next_value().map(|raw| self.trace[1] = Some(raw)),
            "annotations" => skip(map),
            "field" | "key" => store(&mut self.pair[0], map),
            _ if sink.formats.field(parent, name).is_some() => {
                self.search(parent, name, map, outer, sink)
            }
            "name" | "id" | "value" | "stringValue" | "traceID" | "startTime" => {
                self.shared_member(parent, name, map.next_value()?, sink);
                Ok(())
            }
            _ if JaegerSpan::owns(name) => self.jaeger.get_or_insert_default().member(name, map),
            _ if self.zipkin.member(name, &mut self.entry.fields, map)? => Ok(()),
            "logs" if self.jaeger.is_some() => skip(map),
            _ => self.search(parent, name, map, outer, sink),
        }
    }

    fn search<M: MapAccess<'de>>(
        &mut self,
        parent: &str,
        name: &str,
        map: &mut M,
        outer: &Scope,
        sink: &mut Sink,
    ) -> Result<(), M::Error> {
        map.next_value_seed(Search { sink, outer, place: Place::Member { of: self, parent, name } })
    }

    /// A member that spans, pairs and log entries each have a use for.
    fn shared_member(&mut self, parent: &str, name: &str, value: Value<'de>, sink: &Sink) {
        match name {
            "value" | "stringValue" => return self.pair[1] = value,
            "traceID" => return self.entry.fields.set(Key::TraceId, value),
            "startTime" => return self.entry.fields.set(Key::Start, value),
            _ if parent.is_empty() => {}
            _ => self.entry.offer(sink.formats, parent, name, value.clone()),
        }
        if name == "id" { self.zipkin.id = value } else { self.pair[0] = value }
    }

    /// Adds the span or the trace that the object is, and tells whether it is one.
    fn add_spans(&mut self, outer: &Scope, sink: &mut Sink) -> serde_json::Result<bool> {
        let fields = &self.entry.fields;
        if let [Some(spans), processes] = self.trace {
            jaeger::trace(spans, processes, sink.window)?;
        } else if let Some(span) = self.jaeger.as_ref().filter(|span| span.is_present()) {
            span.add_stored(fields, sink.window);
        } else if self.zipkin.is_present(fields) {
            self.zipkin.add(self.pair[0].text(), &outer.with(fields), sink.window);
        } else {
            self.entry.fields.set(Key::Stamp, self.zipkin.take_timestamp());
            return Ok(false);
        }
        *self = Self::default();
        Ok(true)
    }

    /// Adds the access-log entry that the object is or holds, and tells whether there is one.
    fn add_entry(&mut self, outer: &Scope, sink: &mut Sink) -> bool {
        if let Some(mut inner) = self.inner.take() {
            line::read_entry(&mut inner, &outer.with(&self.entry.origin()), sink);
        } else if self.entry.has_line() || self.entry.is_whole() {
            line::read_entry(&mut self.entry, outer, sink);
        } else {
            return false;
        }
        true
    }

    /// Takes in a member that is an object.
    fn absorb(
        &mut self,
        member: &mut Self,
        parent: &str,
        name: &str,
        outer: &Scope,
        sink: &mut Sink,
    ) {
        self.is_wrapper |= member.is_wrapper;
        self.entry.offer(sink.formats, parent, name, std::mem::take(&mut member.pair[1]));
        let inner = match member.inner.take() {
            None if member.entry.is_whole() => Some(Box::new(std::mem::take(&mut member.entry))),
            inner => inner,
        };
        self.entry.absorb(&mut member.entry);
        if inner.is_some() {
            // Several of them are records that an object holds under their ids.
            if self.inner.is_some() {
                self.add_entry(outer, sink);
            }
            self.inner = inner;
        }
    }
}
