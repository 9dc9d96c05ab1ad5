//! A span of Zipkin's v2 JSON.

use serde::de::MapAccess;

use super::attributes::{Attributes, Key, Scope, Value};
use super::span::{self, Span};
use super::walk::{Members, Object, key_values, skip, store};
use crate::telemetry::{Skip, Window};

/// The members that only a Zipkin span has. It shares `traceId` and `duration` with logs.
#[derive(Default)]
pub struct ZipkinSpan<'de> {
    pub id: Value<'de>,
    parent: Value<'de>,
    kind: Value<'de>,
    start: Value<'de>,
    is_v1: bool,
}

impl<'de> ZipkinSpan<'de> {
    /// Reads the member `key` if it is Zipkin's, and tells whether it was.
    pub fn member<M: MapAccess<'de>>(
        &mut self,
        key: &str,
        attributes: &mut Attributes<'de>,
        map: &mut M,
    ) -> Result<bool, M::Error> {
        match key {
            "parentId" => store(&mut self.parent, map),
            "kind" => store(&mut self.kind, map),
            "timestamp" => store(&mut self.start, map),
            "binaryAnnotations" => skip(map).map(|()| self.is_v1 = true),
            "tags" | "tag" => key_values(attributes, Key::of_span, map),
            "localEndpoint" => Members(attributes, endpoint(Key::Service, Key::Address)).read(map),
            "remoteEndpoint" => Members(attributes, endpoint(Key::Callee, Key::OtherEnd)).read(map),
            _ => return Ok(false),
        }?;
        Ok(true)
    }

    /// Whether the object was a span.
    pub fn is_present(&self, attributes: &Attributes) -> bool {
        let has = |key| attributes.get(key).is_present();
        self.id.is_present() && has(Key::TraceId) && !has(Key::Body) && !has(Key::Start)
    }

    /// The `timestamp` of an object that turned out to be no span.
    pub fn take_timestamp(&mut self) -> Value<'de> {
        std::mem::take(&mut self.start)
    }

    /// Adds the span to `window`, or counts why not.
    pub fn add(&self, name: &str, scope: &Scope, window: &mut Window) {
        if self.is_v1 {
            window.tally.spans += 1;
            return window.tally.skip(Skip::ZipkinV1, 1);
        }
        let span = Span {
            trace: span::id(scope.text(Key::TraceId)),
            id: span::id(self.id.text()) as u64,
            parent: span::id(self.parent.text()) as u64,
            name,
            kind: span::kind(self.kind.text()),
            ..Span::default()
        };
        span.timed_in_micros(self.start.number(), scope.number(Key::Duration)).add(scope, window);
    }
}

fn endpoint(service: Key, address: Key) -> impl Fn(&[u8]) -> Option<Key> {
    move |name| match name {
        b"serviceName" => Some(service),
        b"ipv4" | b"ipv6" => Some(address),
        _ => None,
    }
}
