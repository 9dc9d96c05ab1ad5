//! OTLP in JSON, with the dialects of Tempo and of protobuf's own JSON printers.

use serde::de::{DeserializeSeed, Error, MapAccess};
use serde_json::value::RawValue;

use super::attributes::{Attributes, Key, Scope, Value};
use super::entry::Entry;
use super::format::LogFormats;
use super::line;
use super::sink::Sink;
use super::span::{self, Span};
use super::walk::{Object, Walk, key_values, set, skip, store};
use crate::telemetry::Window;

/// Adds one export request.
pub fn export(text: &str, sink: &mut Sink) -> serde_json::Result<()> {
    if !text.trim_start().starts_with('{') {
        return Err(Error::custom("an export request is an object"));
    }
    let mut deserializer = serde_json::Deserializer::from_str(text);
    Walk(&mut Export(sink)).deserialize(&mut deserializer)?;
    deserializer.end()
}

/// Whether a member of this name holds a list of resources.
pub fn holds_resources(key: &str) -> bool {
    matches!(key, "resourceSpans" | "resourceLogs" | "batches" | "resource_spans" | "resource_logs")
}

/// An export request.
pub struct Export<'a, 'w>(pub &'a mut Sink<'w>);

impl<'de> Object<'de> for Export<'_, '_> {
    fn member<M: MapAccess<'de>>(&mut self, key: &str, map: &mut M) -> Result<(), M::Error> {
        if !holds_resources(key) {
            return skip(map);
        }
        Batch { sink: self.0, resource: None, early: None }.read(map)
    }
}

/// One resource with its spans or logs.
struct Batch<'a, 'w, 'de> {
    sink: &'a mut Sink<'w>,
    resource: Option<Attributes<'de>>,
    /// Scopes that came before their resource.
    early: Option<&'de RawValue>,
}

impl<'de> Object<'de> for Batch<'_, '_, 'de> {
    fn member<M: MapAccess<'de>>(&mut self, key: &str, map: &mut M) -> Result<(), M::Error> {
        match key {
            "resource" => Resource(self.resource.insert(Attributes::default())).read(map),
            "scopeSpans"
            | "scopeLogs"
            | "scope_spans"
            | "scope_logs"
            | "instrumentationLibrarySpans" => match &self.resource {
                Some(resource) => Items(self.sink, Scope::EMPTY.with(resource)).read(map),
                None => map.next_value().map(|raw| self.early = Some(raw)),
            },
            _ => skip(map),
        }
    }

    fn end(&mut self) -> serde_json::Result<()> {
        let resource = self.resource.take();
        let Some(early) = self.early.take() else { return Ok(()) };
        Items(self.sink, Scope::EMPTY.with(&resource.unwrap_or_default())).read_raw(early)
    }
}

struct Resource<'a, 'de>(&'a mut Attributes<'de>);

impl<'de> Object<'de> for Resource<'_, 'de> {
    fn member<M: MapAccess<'de>>(&mut self, key: &str, map: &mut M) -> Result<(), M::Error> {
        if key == "attributes" { key_values(self.0, Key::of_process, map) } else { skip(map) }
    }
}

/// The spans or logs of one instrumentation scope.
struct Items<'a, 'w>(&'a mut Sink<'w>, Scope<'a>);

impl<'de> Object<'de> for Items<'_, '_> {
    fn member<M: MapAccess<'de>>(&mut self, key: &str, map: &mut M) -> Result<(), M::Error> {
        let (sink, resource) = (&mut *self.0, self.1);
        match key {
            "spans" => {
                Spans { window: sink.window, resource, span: SpanMembers::default() }.read(map)
            }
            "logRecords" | "log_records" => {
                Logs { sink, resource, entry: Entry::default() }.read(map)
            }
            _ => skip(map),
        }
    }
}

/// What has been read of a span.
#[derive(Default)]
pub struct SpanMembers<'de> {
    trace: Value<'de>,
    id: Value<'de>,
    parent: Value<'de>,
    name: Value<'de>,
    kind: Value<'de>,
    start: Value<'de>,
    end: Value<'de>,
    status: Value<'de>,
    pub attributes: Attributes<'de>,
}

impl<'de> SpanMembers<'de> {
    /// Where the member `key` goes, if it is a single value that matters.
    pub fn slot(&mut self, key: &str) -> Option<&mut Value<'de>> {
        Some(match key {
            "traceId" | "trace_id" => &mut self.trace,
            "spanId" | "span_id" => &mut self.id,
            "parentSpanId" | "parent_span_id" => &mut self.parent,
            "name" => &mut self.name,
            "kind" => &mut self.kind,
            "startTimeUnixNano" | "start_time_unix_nano" => &mut self.start,
            "endTimeUnixNano" | "end_time_unix_nano" => &mut self.end,
            "status" => &mut self.status,
            _ => return None,
        })
    }

    pub fn add(&self, resource: &Scope, window: &mut Window) {
        let span = Span {
            trace: span::id(self.trace.text()),
            id: span::id(self.id.text()) as u64,
            parent: span::id(self.parent.text()) as u64,
            name: self.name.text(),
            kind: self
                .kind
                .number()
                .map_or_else(|| span::kind(self.kind.text()), span::numbered_kind),
            start_ns: self.start.number(),
            end_ns: self.end.number(),
            error: self.status.number() == Some(2) || self.status.text() == "STATUS_CODE_ERROR",
        };
        span.add(&resource.with(&self.attributes), window);
    }
}

struct Spans<'a, 'de> {
    window: &'a mut Window,
    resource: Scope<'a>,
    span: SpanMembers<'de>,
}

impl<'de> Object<'de> for Spans<'_, 'de> {
    fn member<M: MapAccess<'de>>(&mut self, key: &str, map: &mut M) -> Result<(), M::Error> {
        match self.span.slot(key) {
            Some(slot) => store(slot, map),
            None if key == "attributes" => key_values(&mut self.span.attributes, Key::of_span, map),
            None => skip(map),
        }
    }

    fn end(&mut self) -> serde_json::Result<()> {
        self.span.add(&self.resource, self.window);
        self.span = SpanMembers::default();
        Ok(())
    }
}

struct Logs<'a, 'w, 'de> {
    sink: &'a mut Sink<'w>,
    resource: Scope<'a>,
    entry: Entry<'de>,
}

impl<'de> Object<'de> for Logs<'_, '_, 'de> {
    fn member<M: MapAccess<'de>>(&mut self, key: &str, map: &mut M) -> Result<(), M::Error> {
        let key = match key {
            "attributes" | "body" => {
                let (entry, formats) = (&mut self.entry, self.sink.formats);
                return LogFields { entry, formats, pair: Default::default() }.read(map);
            }
            "timeUnixNano" | "time_unix_nano" => Some(Key::FineStart),
            "traceId" | "trace_id" => Some(Key::TraceId),
            _ => None,
        };
        set(&mut self.entry.fields, key, map)
    }

    fn end(&mut self) -> serde_json::Result<()> {
        line::read_entry(&mut self.entry, &self.resource, self.sink);
        self.entry = Entry::default();
        Ok(())
    }
}

/// A log record's attributes, or its body: a line, or the fields that a Collector has parsed it into.
struct LogFields<'a, 'de> {
    entry: &'a mut Entry<'de>,
    formats: &'a LogFormats,
    pair: [Value<'de>; 2],
}

impl<'de> Object<'de> for LogFields<'_, 'de> {
    fn member<M: MapAccess<'de>>(&mut self, key: &str, map: &mut M) -> Result<(), M::Error> {
        match key {
            "key" => store(&mut self.pair[0], map),
            "value" => store(&mut self.pair[1], map),
            "stringValue" | "string_value" => set(&mut self.entry.fields, Some(Key::Body), map),
            "kvlistValue" | "kvlist_value" | "values" => self.read(map),
            _ => skip(map),
        }
    }

    fn end(&mut self) -> serde_json::Result<()> {
        let [name, value] = std::mem::take(&mut self.pair);
        self.entry.offer(self.formats, "", name.text(), value);
        Ok(())
    }
}
