//! The attributes that matter in a span or a log entry.

use std::borrow::Cow;

use strum::{EnumCount, VariantArray};

/// What an attribute tells us.
#[derive(Debug, Clone, Copy, PartialEq, Eq, EnumCount, VariantArray)]
pub enum Key {
    // The reporter.
    Service,
    CanonicalService,
    Namespace,
    Pod,
    Hostname,
    Instance,
    Address,
    Region,
    Zone,
    Revision,
    NodeId,
    // The request.
    RequestId,
    Method,
    Url,
    Route,
    Authority,
    ServerName,
    UserAgent,
    ForwardedFor,
    ContentType,
    RequestBytes,
    ResponseBytes,
    // How it ended.
    Status,
    GrpcStatus,
    Flags,
    Error,
    // The two ends.
    SpanKind,
    Cluster,
    Callee,
    Upstream,
    UpstreamLocal,
    Downstream,
    DownstreamLocal,
    OtherEnd,
    // Only in logs.
    TraceId,
    Start,
    FineStart,
    Stamp,
    Duration,
    DurationMicros,
    DurationNanos,
    ServiceTime,
    Body,
    Ztunnel,
}

impl Key {
    /// The ways in which a log gives a duration.
    pub const DURATIONS: [Self; 3] = [Self::Duration, Self::DurationMicros, Self::DurationNanos];

    /// Whether it describes who wrote a record, rather than the request.
    #[inline]
    pub fn is_of_reporter(self) -> bool {
        self as u8 <= Self::NodeId as u8
    }
}

/// An attribute's value. Booleans are the numbers 0 and 1.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum Value<'a> {
    #[default]
    Absent,
    Text(Cow<'a, str>),
    Number(u64),
    /// An id as protobuf carries it.
    RawId(&'a [u8]),
}

impl Value<'_> {
    /// Whether there is a value.
    #[inline]
    pub fn is_present(&self) -> bool {
        !matches!(self, Self::Absent)
    }

    /// The text; empty for anything else.
    #[inline]
    pub fn text(&self) -> &str {
        if let Self::Text(text) = self { text } else { "" }
    }

    /// The same, no longer borrowed from the input.
    pub fn into_owned(self) -> Value<'static> {
        match self {
            Self::Absent | Self::RawId(_) => Value::Absent,
            Self::Text(text) => Value::Text(text.into_owned().into()),
            Self::Number(number) => Value::Number(number),
        }
    }

    /// The number, which may be written as a string.
    #[inline]
    pub fn number(&self) -> Option<u64> {
        match self {
            Self::Absent | Self::RawId(_) => None,
            // A spreadsheet or a data frame gives whole numbers a point.
            Self::Text(text) => text.parse().or_else(|_| text.trim_end_matches(".0").parse()).ok(),
            Self::Number(number) => Some(*number),
        }
    }
}

impl<'a> From<&'a str> for Value<'a> {
    fn from(text: &'a str) -> Self {
        Self::Text(text.into())
    }
}

/// The attributes of one span, log line or resource.
#[derive(Debug)]
pub struct Attributes<'a>([Value<'a>; Key::COUNT]);

impl Default for Attributes<'_> {
    fn default() -> Self {
        Self::NONE
    }
}

impl<'a> Attributes<'a> {
    const NONE: Self = Self([const { Value::Absent }; Key::COUNT]);

    /// Sets an attribute. The first value stands, and Envoy's `-` is none.
    #[inline]
    pub fn set(&mut self, key: Key, value: impl Into<Value<'a>>) {
        let (slot, value) = (&mut self.0[key as usize], value.into());
        let blank = matches!(&value, Value::Text(text) if matches!(text.as_bytes(), [] | [b'-']));
        // Zipkin marks a failure by the tag alone, whatever its text.
        if !slot.is_present() && (!blank || key == Key::Error) {
            *slot = value;
        }
    }

    /// Takes the value of an attribute out.
    pub fn take(&mut self, key: Key) -> Value<'a> {
        std::mem::take(&mut self.0[key as usize])
    }

    /// Takes out all that have a value.
    pub fn drain(&mut self) -> impl Iterator<Item = (Key, Value<'a>)> {
        let held = Key::VARIANTS.iter().zip(&mut self.0).filter(|(_, value)| value.is_present());
        held.map(|(&key, value)| (key, std::mem::take(value)))
    }

    /// The value of an attribute.
    #[inline]
    pub fn get(&self, key: Key) -> &Value<'a> {
        &self.0[key as usize]
    }
}

/// Attributes, with those of whatever encloses them to fall back on.
#[derive(Debug, Clone, Copy)]
pub struct Scope<'a> {
    own: &'a Attributes<'a>,
    outer: Option<&'a Scope<'a>>,
}

static NO_ATTRIBUTES: Attributes = Attributes::NONE;

impl<'a> Scope<'a> {
    /// The scope around everything.
    pub const EMPTY: Scope<'static> = Scope { own: &NO_ATTRIBUTES, outer: None };

    /// The scope of `own`, inside this one.
    pub fn with(&'a self, own: &'a Attributes<'a>) -> Self {
        Self { own, outer: Some(self) }
    }

    /// The innermost value of `key`.
    #[inline]
    pub fn get(&self, key: Key) -> &'a Value<'a> {
        let mut scope = self;
        loop {
            match (scope.own.get(key), scope.outer) {
                (Value::Absent, Some(outer)) => scope = outer,
                (value, _) => return value,
            }
        }
    }

    /// The value of `key` in this scope itself.
    pub fn own(&self, key: Key) -> &'a Value<'a> {
        self.own.get(key)
    }

    /// Whether `key` has a value.
    #[inline]
    pub fn has(&self, key: Key) -> bool {
        self.get(key).is_present()
    }

    /// The text of `key`; empty if there is none.
    #[inline]
    pub fn text(&self, key: Key) -> &'a str {
        self.get(key).text()
    }

    /// The number of `key`.
    #[inline]
    pub fn number(&self, key: Key) -> Option<u64> {
        self.get(key).number()
    }

    /// A size in bytes; 0 if there is none.
    #[inline]
    pub fn bytes(&self, key: Key) -> u32 {
        self.number(key).map_or(0, |bytes| bytes.try_into().unwrap_or(u32::MAX))
    }
}

/// The first of `texts` that is not empty.
pub fn first<const N: usize>(texts: [&str; N]) -> &str {
    texts.into_iter().find(|text| !text.is_empty()).unwrap_or_default()
}
