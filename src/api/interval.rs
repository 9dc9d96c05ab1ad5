//! A length of time, written as `600ms` or `5m`.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::limits::rule;
use crate::units;

const FORM: &str = "a duration with a unit (h, m, s, ms, us or ns), such as 600ms, 1.25s or 1h30m";
const MAX_LENGTH: usize = 40;

/// A length of time, written as Kubernetes writes them: `600ms`, `1.25s` or `1h30m`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Interval(pub Duration);

impl Interval {
    /// The length in seconds.
    pub fn seconds(self) -> f64 {
        self.0.as_secs_f64()
    }

    /// From a flag, which takes more forms than a resource does.
    pub(crate) fn of_flag(text: &str) -> Result<Self, String> {
        let duration = units::duration(text)?;
        let fits = duration.as_nanos() < i64::MAX as u128;
        fits.then_some(Self(duration)).ok_or_else(|| too_long(text))
    }
}

impl FromStr for Interval {
    type Err = String;

    /// Go's grammar, as CEL's `duration()` reads it, so that a file and the API server agree.
    fn from_str(text: &str) -> Result<Self, String> {
        let parsed = if text.len() <= MAX_LENGTH { units::go_nanoseconds(text) } else { None };
        match parsed {
            Some(nanos) if nanos < i64::MAX as f64 => {
                Ok(Self(Duration::from_nanos(nanos.round() as u64)))
            }
            Some(_) => Err(too_long(text)),
            None => Err(format!("`{text}` is not {FORM}")),
        }
    }
}

fn too_long(text: &str) -> String {
    format!("`{text}` is too long; the limit is 292 years")
}

impl fmt::Display for Interval {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (seconds, nanos) = (self.0.as_secs(), u64::from(self.0.subsec_nanos()));
        if seconds == 0 {
            return write!(f, "{}ms", nanos as f64 / 1e6);
        }
        let parts = [
            ((seconds / 3600) as f64, "h"),
            ((seconds / 60 % 60) as f64, "m"),
            ((seconds % 60 * 1_000_000_000 + nanos) as f64 / 1e9, "s"),
        ];
        parts.iter().filter(|(n, _)| *n > 0.0).try_for_each(|(n, unit)| write!(f, "{n}{unit}"))
    }
}

impl Serialize for Interval {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Interval {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Text;

        impl de::Visitor<'_> for Text {
            type Value = Interval;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str(FORM)
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Interval, E> {
                text.parse().map_err(E::custom)
            }
        }

        deserializer.deserialize_str(Text)
    }
}

impl JsonSchema for Interval {
    fn schema_name() -> Cow<'static, str> {
        "Interval".into()
    }

    fn inline_schema() -> bool {
        true
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        let mut schema = json_schema!({"type": "string", "maxLength": MAX_LENGTH});
        rule(
            "self.matches('^([0-9.]+(h|m|s|ms|us|µs|ns))+$')",
            "must be a duration with a unit, such as 600ms, 1.25s or 1h30m",
        )(&mut schema);
        schema
    }
}
