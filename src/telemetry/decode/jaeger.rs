//! Jaeger's own JSON, as its older API and its UI write it.

use foldhash::HashMap;
use serde::de::MapAccess;
use serde_json::value::RawValue;

use super::attributes::{Attributes, Key, Scope, Value};
use super::span::{self, Span};
use super::walk::{Object, key_values, set, skip, store};
use crate::telemetry::Window;

/// No trace passes through more processes, and each takes memory.
const MAX_PROCESSES: usize = 20_000;

/// Adds the spans of one trace.
pub fn trace<'de>(
    spans: &'de RawValue,
    processes: Option<&'de RawValue>,
    window: &mut Window,
) -> serde_json::Result<()> {
    let mut known = Processes::default();
    if let Some(processes) = processes {
        known.read_raw(processes)?;
    }
    Spans { window, processes: &known, span: SpanMembers::default() }.read_raw(spans)
}

#[derive(Default)]
struct Processes<'de>(HashMap<String, Attributes<'de>>);

impl<'de> Object<'de> for Processes<'de> {
    fn member<M: MapAccess<'de>>(&mut self, id: &str, map: &mut M) -> Result<(), M::Error> {
        if self.0.len() == MAX_PROCESSES {
            return skip(map);
        }
        Process(self.0.entry(id.to_owned()).or_default()).read(map)
    }
}

struct Process<'a, 'de>(&'a mut Attributes<'de>);

impl<'de> Object<'de> for Process<'_, 'de> {
    fn member<M: MapAccess<'de>>(&mut self, key: &str, map: &mut M) -> Result<(), M::Error> {
        match key {
            "tags" => key_values(self.0, Key::of_process, map),
            _ => set(self.0, (key == "serviceName").then_some(Key::Service), map),
        }
    }
}

#[derive(Default)]
struct SpanMembers<'de> {
    trace: Value<'de>,
    id: Value<'de>,
    parent: Value<'de>,
    name: Value<'de>,
    start: Value<'de>,
    duration: Value<'de>,
    process: Value<'de>,
    references: References<'de>,
    tags: Attributes<'de>,
}

struct Spans<'a, 'de> {
    window: &'a mut Window,
    processes: &'a Processes<'de>,
    span: SpanMembers<'de>,
}

impl<'de> Object<'de> for Spans<'_, 'de> {
    fn member<M: MapAccess<'de>>(&mut self, key: &str, map: &mut M) -> Result<(), M::Error> {
        let span = &mut self.span;
        let slot = match key {
            "traceID" => &mut span.trace,
            "spanID" => &mut span.id,
            "parentSpanID" => &mut span.parent,
            "operationName" => &mut span.name,
            "startTime" => &mut span.start,
            "duration" => &mut span.duration,
            "processID" => &mut span.process,
            "references" => return span.references.read(map),
            "tags" => return key_values(&mut span.tags, Key::of_span, map),
            "process" => return Process(&mut span.tags).read(map),
            _ => return skip(map),
        };
        store(slot, map)
    }

    fn end(&mut self) -> serde_json::Result<()> {
        let read = std::mem::take(&mut self.span);
        let trace = span::id(read.trace.text());
        let parent = match read.references.best {
            Some(Reference { trace: other, id, .. }) if other == trace || other == 0 => id,
            _ => span::id(read.parent.text()) as u64,
        };
        let span = Span {
            trace,
            id: span::id(read.id.text()) as u64,
            parent,
            name: read.name.text(),
            kind: span::kind(read.tags.get(Key::SpanKind).text()),
            ..Span::default()
        };
        let process = self.processes.0.get(read.process.text());
        let process = process.map_or(Scope::EMPTY, |process| Scope::EMPTY.with(process));
        span.timed_in_micros(read.start.number(), read.duration.number())
            .add(&process.with(&read.tags), self.window);
        Ok(())
    }
}

#[derive(Clone, Copy)]
struct Reference {
    child_of: bool,
    trace: u128,
    id: u64,
}

/// Finds the parent: the first `CHILD_OF` reference, or else the first of any type.
#[derive(Default)]
struct References<'de> {
    members: [Value<'de>; 3],
    best: Option<Reference>,
}

impl<'de> Object<'de> for References<'de> {
    fn member<M: MapAccess<'de>>(&mut self, key: &str, map: &mut M) -> Result<(), M::Error> {
        match ["refType", "traceID", "spanID"].iter().position(|&name| name == key) {
            Some(position) => store(&mut self.members[position], map),
            None => skip(map),
        }
    }

    fn end(&mut self) -> serde_json::Result<()> {
        let [kind, trace, id] = std::mem::take(&mut self.members);
        let child_of = kind.text() == "CHILD_OF";
        if self.best.is_none_or(|best| child_of && !best.child_of) {
            let (trace, id) = (span::id(trace.text()), span::id(id.text()) as u64);
            self.best = Some(Reference { child_of, trace, id });
        }
        Ok(())
    }
}
