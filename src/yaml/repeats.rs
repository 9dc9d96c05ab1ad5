//! A YAML value in which a key may be given twice, as two templates of one chart often give a label.
//! The last one counts, as it does for Helm.

use std::fmt;

use serde::Deserialize;
use serde::de::{
    DeserializeSeed, Deserializer, EnumAccess, Error, MapAccess, SeqAccess, VariantAccess, Visitor,
};
use serde_yaml::{Mapping, Value as Yaml};

/// Reads a value, whatever keys it repeats.
#[derive(Clone, Copy)]
pub struct Lenient;

impl<'de> DeserializeSeed<'de> for Lenient {
    type Value = Yaml;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Yaml, D::Error> {
        deserializer.deserialize_any(self)
    }
}

macro_rules! scalars {
    ($($visit:ident: $type:ty),*) => {
        $(fn $visit<E: Error>(self, value: $type) -> Result<Yaml, E> {
            Ok(value.into())
        })*
    };
}

impl<'de> Visitor<'de> for Lenient {
    type Value = Yaml;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("any YAML value")
    }

    scalars!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_f64: f64, visit_str: &str);

    fn visit_u128<E: Error>(self, value: u128) -> Result<Yaml, E> {
        Ok(value.to_string().into())
    }

    fn visit_unit<E: Error>(self) -> Result<Yaml, E> {
        Ok(Yaml::Null)
    }

    fn visit_none<E: Error>(self) -> Result<Yaml, E> {
        Ok(Yaml::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Yaml, A::Error> {
        std::iter::from_fn(|| items.next_element_seed(self).transpose())
            .collect::<Result<_, _>>()
            .map(Yaml::Sequence)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Yaml, A::Error> {
        let entries = std::iter::from_fn(|| entries.next_entry_seed(self, self).transpose());
        entries.collect::<Result<Mapping, _>>().map(Yaml::Mapping)
    }

    /// A value with a tag, which is dropped.
    fn visit_enum<A: EnumAccess<'de>>(self, tagged: A) -> Result<Yaml, A::Error> {
        tagged.variant::<String>()?.1.newtype_variant_seed(self)
    }
}

/// Reads `document` strictly, or else from its `copy` if it is a Kubernetes object of another group
/// than ours. In our own files a repeated key is a slip that would lose a setting.
pub fn read<'de>(
    document: serde_yaml::Deserializer<'de>,
    copy: impl FnOnce() -> Option<serde_yaml::Deserializer<'de>>,
) -> Result<Yaml, serde_yaml::Error> {
    Yaml::deserialize(document).or_else(|error| {
        let lenient = copy().and_then(|copy| Lenient.deserialize(copy).ok());
        let is_foreign =
            |it: &Yaml| it["apiVersion"].as_str().is_some_and(|it| !it.contains("fluidlb"));
        lenient.filter(is_foreign).ok_or(error)
    })
}
