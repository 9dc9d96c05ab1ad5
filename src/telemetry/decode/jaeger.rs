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
    Spans { window, processes: &known, span: JaegerSpan::default() }.read_raw(spans)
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
            "tags" | "tag" => key_values(self.0, Key::of_process, map),
            _ => set(self.0, (key == "serviceName").then_some(Key::Service), map),
        }
    }
}

/// The members of one span.
#[derive(Default)]
pub struct JaegerSpan<'de> {
    id: Value<'de>,
    parent: Value<'de>,
    name: Value<'de>,
    process: Value<'de>,
    references: References<'de>,
    tags: Attributes<'de>,
}

impl<'de> JaegerSpan<'de> {
    /// Whether only a span of Jaeger's has a member of this name.
    pub fn owns(key: &str) -> bool {
        matches!(key, "spanID" | "parentSpanID" | "operationName" | "references" | "process")
    }

    pub fn member<M: MapAccess<'de>>(&mut self, key: &str, map: &mut M) -> Result<(), M::Error> {
        let slot = match key {
            "traceID" => return set(&mut self.tags, Some(Key::TraceId), map),
            "startTime" => return set(&mut self.tags, Some(Key::Start), map),
            "duration" => return set(&mut self.tags, Some(Key::Duration), map),
            "spanID" => &mut self.id,
            "parentSpanID" => &mut self.parent,
            "operationName" => &mut self.name,
            "processID" => &mut self.process,
            "references" => return self.references.read(map),
            "tags" => return key_values(&mut self.tags, Key::of_span, map),
            "process" => return Process(&mut self.tags).read(map),
            _ => return skip(map),
        };
        store(slot, map)
    }

    /// Whether the object was a span.
    pub fn is_present(&self) -> bool {
        self.id.is_present() && self.name.is_present()
    }

    /// Adds a span that stands alone, as in Jaeger's storage. `shared` are the members that other
    /// formats have too.
    pub fn add_stored(&self, shared: &Attributes, window: &mut Window) {
        self.add(&Scope::EMPTY.with(&self.tags).with(shared), window);
    }

    fn add(&self, scope: &Scope, window: &mut Window) {
        let trace = span::id(scope.text(Key::TraceId));
        let parent = match self.references.best {
            Some(Reference { trace: other, id, .. }) if other == trace || other == 0 => id,
            _ => span::id(self.parent.text()) as u64,
        };
        let span = Span {
            trace,
            id: span::id(self.id.text()) as u64,
            parent,
            name: self.name.text(),
            kind: span::kind(scope.text(Key::SpanKind)),
            ..Span::default()
        };
        span.timed_in_micros(scope.number(Key::Start), scope.number(Key::Duration))
            .add(scope, window);
    }
}

struct Spans<'a, 'de> {
    window: &'a mut Window,
    processes: &'a Processes<'de>,
    span: JaegerSpan<'de>,
}

impl<'de> Object<'de> for Spans<'_, 'de> {
    fn member<M: MapAccess<'de>>(&mut self, key: &str, map: &mut M) -> Result<(), M::Error> {
        self.span.member(key, map)
    }

    fn end(&mut self) -> serde_json::Result<()> {
        let process = self.processes.0.get(self.span.process.text());
        let process = process.map_or(Scope::EMPTY, |process| Scope::EMPTY.with(process));
        self.span.add(&process.with(&self.span.tags), self.window);
        self.span = JaegerSpan::default();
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
