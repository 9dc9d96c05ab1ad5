//! Spans in OTLP/JSON exactly as a Collector writes them: on one line, with no spaces.
//!
//! Most of such a file is `{"key":"…","value":{"stringValue":"…"}}`, which is matched here in three
//! comparisons, where a general parser takes fifteen tokens. Any value that is not plain is left to
//! `serde_json`, and any other layout to the general reader.

use serde::Deserialize;
use serde::de::IgnoredAny;

use super::attributes::{Attributes, Key, Scope, Value};
use super::otlp_json::SpanMembers;
use super::sink::Sink;
use super::vocabulary::Vocabulary;
use crate::telemetry::Window;

/// Adds the export request that `text` is, and tells whether it was one in this layout.
pub fn export(text: &str, sink: &mut Sink) -> bool {
    let Some(rest) = text.strip_prefix(r#"{"resourceSpans":"#) else { return false };
    let read = |sink: &mut Sink| {
        let mut rest = Rest(rest);
        rest.list(|rest| rest.batch(sink.window)).filter(|()| rest.0.trim_end() == "}").ok_or(())
    };
    sink.all_or_nothing(read).is_ok()
}

/// The text that is still to be read.
struct Rest<'de>(&'de str);

impl<'de> Rest<'de> {
    fn batch(&mut self, window: &mut Window) -> Option<()> {
        let mut resource = Attributes::default();
        self.expect(r#"{"resource":"#)?;
        self.object(|rest, key| match key {
            "attributes" => rest.attributes(&mut resource, Key::of_process),
            _ => rest.skip(),
        })?;
        let resource = Scope::EMPTY.with(&resource);
        self.expect(r#","scopeSpans":"#)?;
        self.list(|rest| {
            rest.object(|rest, key| match key {
                "spans" => rest.list(|rest| rest.span(&resource, window)),
                "scope" | "schemaUrl" => rest.skip(),
                _ => None,
            })
        })?;
        if self.expect(r#","schemaUrl":"#).is_some() {
            self.skip()?;
        }
        self.expect("}")
    }

    fn span(&mut self, resource: &Scope, window: &mut Window) -> Option<()> {
        let mut span = SpanMembers::default();
        self.object(|rest, key| match span.slot(key) {
            Some(slot) => rest.value().map(|value| *slot = value),
            None if key == "attributes" => rest.attributes(&mut span.attributes, Key::of_span),
            None => rest.skip(),
        })?;
        span.add(resource, window);
        Some(())
    }

    fn attributes(&mut self, into: &mut Attributes<'de>, vocabulary: Vocabulary) -> Option<()> {
        self.list(|rest| {
            rest.expect(r#"{"key":"#)?;
            let key = vocabulary(rest.plain()?.as_bytes());
            let (value, end) = match rest.expect(r#","value":{"stringValue":"#) {
                Some(()) => (rest.value()?, rest.expect("}}")),
                None => {
                    (rest.expect(r#","value":"#).and_then(|()| rest.parsed())?, rest.expect("}"))
                }
            };
            if let Some(key) = key {
                into.set(key, value);
            }
            end
        })
    }

    fn list(&mut self, item: impl FnMut(&mut Self) -> Option<()>) -> Option<()> {
        self.between("[", "]", item)
    }

    fn object(&mut self, mut member: impl FnMut(&mut Self, &str) -> Option<()>) -> Option<()> {
        self.between("{", "}", |rest| {
            let key = rest.plain()?;
            rest.expect(":")?;
            member(rest, key)
        })
    }

    #[inline]
    fn between(
        &mut self,
        open: &str,
        close: &str,
        mut item: impl FnMut(&mut Self) -> Option<()>,
    ) -> Option<()> {
        self.expect(open)?;
        if self.expect(close).is_some() {
            return Some(());
        }
        loop {
            item(self)?;
            if self.expect(",").is_none() {
                return self.expect(close);
            }
        }
    }

    #[inline]
    fn value(&mut self) -> Option<Value<'de>> {
        self.plain().map(Value::from).or_else(|| self.parsed())
    }

    fn skip(&mut self) -> Option<()> {
        self.parsed::<IgnoredAny>().map(drop)
    }

    /// A string without escapes.
    #[inline]
    fn plain(&mut self) -> Option<&'de str> {
        let inside = self.0.strip_prefix('"')?;
        let (text, rest) = inside.split_at(memchr::memchr2(b'"', b'\\', inside.as_bytes())?);
        self.0 = rest.strip_prefix('"')?;
        Some(text)
    }

    fn parsed<T: Deserialize<'de>>(&mut self) -> Option<T> {
        let mut values = serde_json::Deserializer::from_str(self.0).into_iter();
        let value = values.next()?.ok()?;
        self.0 = self.0.get(values.byte_offset()..)?;
        Some(value)
    }

    #[inline(always)]
    fn expect(&mut self, literal: &str) -> Option<()> {
        self.0.strip_prefix(literal).map(|rest| self.0 = rest)
    }
}
