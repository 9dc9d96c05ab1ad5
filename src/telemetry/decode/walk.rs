//! JSON read as it streams past, without building a tree.
//!
//! The walk is lenient about shape: an object, a list of objects and `null` are all welcome where
//! any of them is expected, and a value of the wrong type is absent. So only broken syntax fails a
//! document, and one odd span never costs its neighbours.

use std::borrow::Cow;
use std::fmt;

use serde::de::{
    Deserialize, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor,
};
use serde_json::value::RawValue;

use super::attributes::{Attributes, Key, Value};
use super::vocabulary::Vocabulary;

/// Takes in the members of JSON objects, one object after another.
pub trait Object<'de>: Sized {
    /// Reads the value of the member `key`, or passes it to [`skip`].
    fn member<M: MapAccess<'de>>(&mut self, key: &str, map: &mut M) -> Result<(), M::Error>;

    /// Called at the end of each object.
    fn end(&mut self) -> serde_json::Result<()> {
        Ok(())
    }

    /// Takes in the next value of `map`.
    fn read<M: MapAccess<'de>>(&mut self, map: &mut M) -> Result<(), M::Error> {
        map.next_value_seed(Walk(self))
    }

    /// Takes in a value that was put aside until what it refers to had been read.
    fn read_raw(&mut self, raw: &'de RawValue) -> serde_json::Result<()> {
        Walk(self).deserialize(raw)
    }
}

/// Passes over the next value of `map`.
pub fn skip<'de, M: MapAccess<'de>>(map: &mut M) -> Result<(), M::Error> {
    map.next_value::<IgnoredAny>().map(drop)
}

/// Stores the next value of `map`.
pub fn store<'de, M: MapAccess<'de>>(slot: &mut Value<'de>, map: &mut M) -> Result<(), M::Error> {
    map.next_value().map(|value| *slot = value)
}

/// Stores the next value of `map` under `key`, if there is one.
pub fn set<'de, M: MapAccess<'de>>(
    attributes: &mut Attributes<'de>,
    key: Option<Key>,
    map: &mut M,
) -> Result<(), M::Error> {
    match key {
        Some(key) => map.next_value::<Value>().map(|value| attributes.set(key, value)),
        None => skip(map),
    }
}

/// Feeds every object in a value to an [`Object`].
pub struct Walk<'o, O>(pub &'o mut O);

impl<'de, O: Object<'de>> DeserializeSeed<'de> for Walk<'_, O> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

/// Visitor methods that give the same answer whatever they are shown.
macro_rules! visit_as {
    ($answer:expr; $($method:ident($($shown:ty)?)),+) => {
        $(fn $method<E>(self $(, _: $shown)?) -> Result<Self::Value, E> { Ok($answer) })+
    };
}

impl<'de, O: Object<'de>> Visitor<'de> for Walk<'_, O> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("any JSON")
    }

    fn visit_map<M: MapAccess<'de>>(self, mut map: M) -> Result<(), M::Error> {
        while let Some(MemberName(key)) = map.next_key()? {
            self.0.member(&key, &mut map)?;
        }
        self.0.end().map_err(serde::de::Error::custom)
    }

    fn visit_seq<S: SeqAccess<'de>>(self, mut list: S) -> Result<(), S::Error> {
        while list.next_element_seed(Walk(&mut *self.0))?.is_some() {}
        Ok(())
    }

    visit_as!((); visit_unit(), visit_bool(bool), visit_u64(u64), visit_i64(i64), visit_f64(f64), visit_str(&str));
}

/// The name of a member, borrowed unless it has escapes.
pub struct MemberName<'a>(pub Cow<'a, str>);

impl<'de> Deserialize<'de> for MemberName<'de> {
    #[inline]
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_str(NameVisitor)
    }
}

struct NameVisitor;

impl<'de> Visitor<'de> for NameVisitor {
    type Value = MemberName<'de>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a name")
    }

    #[inline]
    fn visit_borrowed_str<E>(self, name: &'de str) -> Result<Self::Value, E> {
        Ok(MemberName(Cow::Borrowed(name)))
    }

    fn visit_str<E>(self, name: &str) -> Result<Self::Value, E> {
        Ok(MemberName(Cow::Owned(name.to_owned())))
    }
}

/// Reads nothing. Unlike [`skip`], it holds the JSON to the limit on nesting.
pub struct Passed;

impl<'de> Object<'de> for Passed {
    fn member<M: MapAccess<'de>>(&mut self, _: &str, map: &mut M) -> Result<(), M::Error> {
        self.read(map)
    }
}

/// Visitor methods that hand each scalar to `$take` as a [`Value`].
macro_rules! visit_scalars {
    ($take:expr) => {
        fn visit_borrowed_str<E>(self, text: &'de str) -> Result<Self::Value, E> {
            Ok($take(self, text.into()))
        }

        fn visit_str<E>(self, text: &str) -> Result<Self::Value, E> {
            Ok($take(self, Value::Text(text.to_owned().into())))
        }

        fn visit_u64<E>(self, number: u64) -> Result<Self::Value, E> {
            Ok($take(self, Value::Number(number)))
        }

        fn visit_i64<E>(self, _: i64) -> Result<Self::Value, E> {
            Ok($take(self, Value::Absent))
        }

        fn visit_f64<E>(self, number: f64) -> Result<Self::Value, E> {
            Ok($take(
                self,
                if number >= 0.0 { Value::Number(number as u64) } else { Value::Absent },
            ))
        }

        fn visit_bool<E>(self, flag: bool) -> Result<Self::Value, E> {
            Ok($take(self, Value::Number(flag.into())))
        }

        fn visit_unit<E>(self) -> Result<Self::Value, E> {
            Ok($take(self, Value::Absent))
        }
    };
}

pub(super) use visit_scalars;

impl<'de> Deserialize<'de> for Value<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ValueVisitor)
    }
}

struct ValueVisitor;

impl<'de> Visitor<'de> for ValueVisitor {
    type Value = Value<'de>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("any JSON")
    }

    visit_scalars!(|_, value| value);

    /// OTLP wraps a value in an object that names its type, and a status's code likewise.
    fn visit_map<M: MapAccess<'de>>(self, mut map: M) -> Result<Self::Value, M::Error> {
        let mut value = Value::Absent;
        while let Some(MemberName(key)) = map.next_key()? {
            match &*key {
                "stringValue" | "intValue" | "boolValue" | "doubleValue" | "code"
                | "string_value" | "int_value" | "bool_value" => store(&mut value, &mut map)?,
                _ => skip(&mut map)?,
            }
        }
        Ok(value)
    }

    fn visit_seq<S: SeqAccess<'de>>(self, list: S) -> Result<Self::Value, S::Error> {
        IgnoredAny.visit_seq(list).map(|_| Value::Absent)
    }
}

/// Reads a list of `{"key": …, "value": …}`, as OTLP's attributes and Jaeger's tags are, or an
/// object whose own member names are the keys, as Zipkin's tags are.
pub fn key_values<'de, M: MapAccess<'de>>(
    attributes: &mut Attributes<'de>,
    vocabulary: Vocabulary,
    map: &mut M,
) -> Result<(), M::Error> {
    KeyValue { attributes, vocabulary, key: None, value: Value::Absent }.read(map)
}

struct KeyValue<'a, 'de> {
    attributes: &'a mut Attributes<'de>,
    vocabulary: Vocabulary,
    /// What the pair's key stands for, once that has come.
    key: Option<Option<Key>>,
    value: Value<'de>,
}

impl<'de> Object<'de> for KeyValue<'_, 'de> {
    fn member<M: MapAccess<'de>>(&mut self, key: &str, map: &mut M) -> Result<(), M::Error> {
        match key {
            "key" => {
                self.key = Some((self.vocabulary)(map.next_value::<Value>()?.text().as_bytes()));
                Ok(())
            }
            "value" if self.key == Some(None) => skip(map),
            "value" => store(&mut self.value, map),
            "type" => skip(map),
            // Elasticsearch takes a dot for nesting, so Jaeger stores it as `@`.
            _ if key.contains('@') => self.member(&key.replace('@', "."), map),
            _ => set(self.attributes, (self.vocabulary)(key.as_bytes()), map),
        }
    }

    fn end(&mut self) -> serde_json::Result<()> {
        let value = std::mem::take(&mut self.value);
        if let Some(Some(key)) = self.key.take() {
            self.attributes.set(key, value);
        }
        Ok(())
    }
}

/// An object whose own member names are attribute names.
pub struct Members<'a, 'de, F>(pub &'a mut Attributes<'de>, pub F);

impl<'de, F: Fn(&[u8]) -> Option<Key>> Object<'de> for Members<'_, 'de, F> {
    fn member<M: MapAccess<'de>>(&mut self, key: &str, map: &mut M) -> Result<(), M::Error> {
        set(self.0, self.1(key.as_bytes()), map)
    }
}
