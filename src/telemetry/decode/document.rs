//! JSON of any format, told by the members that it turns out to have.

use serde::de::{DeserializeSeed, Deserializer, MapAccess};
use serde_json::value::RawValue;

use super::attributes::{Attributes, Key, Scope};
use super::otlp_json::{Export, holds_resources};
use super::walk::{Object, Walk, set};
use super::zipkin::ZipkinSpan;
use super::{DecodeError, all_or_nothing, jaeger, line};
use crate::telemetry::Window;

/// Adds each of the documents that follow one another in `text`.
pub fn read_all(text: &str, outer: &Scope, window: &mut Window) -> Result<(), DecodeError> {
    let mut deserializer = serde_json::Deserializer::from_str(text);
    read_one(&mut deserializer, outer, window)?;
    for next in deserializer.into_iter::<&RawValue>() {
        read_one(next.map_err(DecodeError::Json)?, outer, window)?;
    }
    Ok(())
}

fn read_one<'de>(
    json: impl Deserializer<'de, Error = serde_json::Error>,
    outer: &Scope,
    window: &mut Window,
) -> Result<(), DecodeError> {
    Walk(&mut Document::new(window, *outer)).deserialize(json).map_err(DecodeError::Json)
}

struct Document<'a, 'de> {
    window: &'a mut Window,
    outer: Scope<'a>,
    seen: Seen<'de>,
}

#[derive(Default)]
struct Seen<'de> {
    /// Whether the object only wrapped others, which have been read.
    wrapper: bool,
    jaeger_spans: Option<&'de RawValue>,
    jaeger_processes: Option<&'de RawValue>,
    zipkin: ZipkinSpan<'de>,
    fields: Attributes<'de>,
}

impl<'a> Document<'a, '_> {
    fn new(window: &'a mut Window, outer: Scope<'a>) -> Self {
        Self { window, outer, seen: Seen::default() }
    }
}

impl<'de> Object<'de> for Document<'_, 'de> {
    fn member<M: MapAccess<'de>>(&mut self, key: &str, map: &mut M) -> Result<(), M::Error> {
        let seen = &mut self.seen;
        match key {
            _ if holds_resources(key) => {
                seen.wrapper = true;
                all_or_nothing(self.window, |window| Export(window).member(key, map))
            }
            // The replies of Jaeger's two APIs and of Tempo's; Cloud Logging's entries,
            // CloudWatch's events, and the lines that Fluent Bit has parsed.
            "data" | "result" | "trace" | "jsonPayload" | "events" | "log_processed" => {
                seen.wrapper = true;
                Document::new(self.window, self.outer).read(map)
            }
            "spans" => map.next_value().map(|raw| seen.jaeger_spans = Some(raw)),
            "processes" => map.next_value().map(|raw| seen.jaeger_processes = Some(raw)),
            _ if seen.zipkin.member(key, &mut seen.fields, map)? => Ok(()),
            _ => set(&mut seen.fields, Key::of_log(key.as_bytes()), map),
        }
    }

    fn end(&mut self) -> serde_json::Result<()> {
        let mut seen = std::mem::take(&mut self.seen);
        let is_log =
            [Key::Body, Key::Start].iter().any(|&key| !seen.fields.get(key).text().is_empty());
        if let Some(spans) = seen.jaeger_spans {
            jaeger::trace(spans, seen.jaeger_processes, self.window)?;
        } else if seen.zipkin.is_present(&seen.fields) {
            seen.zipkin.add(&self.outer.with(&seen.fields), self.window);
        } else if is_log || !seen.wrapper {
            seen.fields.set(Key::Stamp, seen.zipkin.into_timestamp());
            line::read_fields(&seen.fields, &self.outer, self.window);
        }
        Ok(())
    }
}
