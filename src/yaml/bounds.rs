//! Bounds on the time and memory that a small YAML text can take.

use std::fmt;

use serde::Deserialize;
use serde::de::{
    DeserializeSeed, Deserializer, EnumAccess, Error, MapAccess, SeqAccess, VariantAccess, Visitor,
};

/// The parser's own limit, which it applies only after a scan that is quadratic in the depth.
const DEPTH: usize = 128;

/// With its aliases written out, a text may be this many times as long, and this much besides.
const GROWTH: usize = 8;
const ALLOWANCE: usize = 4 << 20;

/// What a value counts as, besides its text. Without aliases, none takes under two bytes to write.
const VALUE_BYTES: usize = 8;

/// Fails with the reason if `text` nests too deep or expands too far.
pub fn check(text: &str) -> Result<(), String> {
    if nests_too_deep(text) {
        return Err(format!("it is nested deeper than the limit of {DEPTH}"));
    }
    if expands_too_far(text) {
        return Err(format!(
            "its aliases expand past the limit of {GROWTH} times its size plus {} MiB",
            ALLOWANCE >> 20
        ));
    }
    Ok(())
}

/// Brackets in a block of text look like nesting, so the parser has the last word, on the text up
/// to the suspect place.
fn nests_too_deep(text: &str) -> bool {
    let (mut depth, mut suspect) = (0_usize, 2 * DEPTH);
    let (mut quote, mut last) = (None, b'\n');
    for (at, byte) in text.bytes().enumerate() {
        match (quote, byte) {
            (_, b'\n') => quote = None,
            (Some(b'#'), _) => {}
            (Some(open), _) if byte == open && last != b'\\' => quote = None,
            (Some(_), _) => {}
            (None, b'"' | b'\'') if b" \n[{,:".contains(&last) => quote = Some(byte),
            (None, b'#') if last.is_ascii_whitespace() => quote = Some(byte),
            (None, b'[' | b'{') => depth += 1,
            (None, b']' | b'}') => depth = depth.saturating_sub(1),
            (None, _) => {}
        }
        last = byte;
        if depth > suspect {
            let mut documents = serde_yaml::Deserializer::from_str(&text[..=at]);
            let error =
                documents.find_map(|document| serde_yaml::Value::deserialize(document).err());
            if error.is_some_and(|error| error.to_string().contains("recursion limit")) {
                return true;
            }
            suspect *= 2;
        }
    }
    false
}

fn expands_too_far(text: &str) -> bool {
    // Most texts have no anchor, and are spared a second parse.
    let has = |sign: u8| {
        let bytes = text.as_bytes();
        memchr::memchr_iter(sign, bytes).any(|at| {
            (at == 0 || b" \t\r\n[{,:".contains(&bytes[at - 1]))
                && bytes.get(at + 1).is_some_and(|b| b.is_ascii_alphanumeric() || b"_-".contains(b))
        })
    };
    if !(has(b'&') && has(b'*')) {
        return false;
    }
    let mut room = Some(GROWTH * text.len() + ALLOWANCE);
    let mut documents = serde_yaml::Deserializer::from_str(text);
    let error = documents.find_map(|document| Measure(&mut room).deserialize(document).err());
    room.is_none() || error.is_some_and(|error| error.to_string().contains("repetition limit"))
}

/// Walks a value as it would be built, and takes its size from the room that is left.
struct Measure<'a>(&'a mut Option<usize>);

impl Measure<'_> {
    fn take<E: Error>(&mut self, text: usize) -> Result<(), E> {
        *self.0 = self.0.and_then(|room| room.checked_sub(text + VALUE_BYTES));
        self.0.map(drop).ok_or_else(|| E::custom("no room"))
    }
}

impl<'de> DeserializeSeed<'de> for Measure<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, value: D) -> Result<(), D::Error> {
        value.deserialize_any(self)
    }
}

macro_rules! take_scalars {
    ($($method:ident($($kind:ty)?)),+) => {
        $(fn $method<E: Error>(mut self $(, _: $kind)?) -> Result<(), E> { self.take(0) })+
    };
}

impl<'de> Visitor<'de> for Measure<'_> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("any YAML")
    }

    take_scalars!(visit_unit(), visit_none(), visit_bool(bool), visit_f64(f64));
    take_scalars!(visit_u64(u64), visit_i64(i64), visit_u128(u128), visit_i128(i128));

    fn visit_str<E: Error>(mut self, text: &str) -> Result<(), E> {
        self.take(text.len())
    }

    fn visit_seq<S: SeqAccess<'de>>(mut self, mut items: S) -> Result<(), S::Error> {
        while items.next_element_seed(Measure(self.0))?.is_some() {}
        self.take(0)
    }

    fn visit_map<M: MapAccess<'de>>(mut self, mut entries: M) -> Result<(), M::Error> {
        while entries.next_key_seed(Measure(self.0))?.is_some() {
            entries.next_value_seed(Measure(self.0))?;
        }
        self.take(0)
    }

    fn visit_enum<E: EnumAccess<'de>>(self, tagged: E) -> Result<(), E::Error> {
        let ((), value) = tagged.variant_seed(Measure(self.0))?;
        value.newtype_variant_seed(self)
    }
}
