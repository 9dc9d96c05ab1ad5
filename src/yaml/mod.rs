//! YAML and JSON as people save them. The only place that names `serde_yaml`, which is no longer
//! maintained.

mod bounds;
mod repeats;
mod strict;
#[cfg(test)]
mod tests;

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use serde_yaml::Value as Yaml;

pub use strict::closest;
use strict::old_boolean;

/// Why a text could not be read. The caller adds the file's name.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum Error {
    /// The bytes are in no encoding that can be told.
    #[error("line {line} is not UTF-8 text; save the file as UTF-8")]
    Encoding {
        /// The first such line, from 1.
        line: usize,
    },
    /// The text is neither YAML nor JSON.
    #[error("not valid YAML: {0}")]
    Syntax(String),
    /// Reading it would take too much time or memory.
    #[error("this YAML is not read: {0}")]
    TooLarge(String),
    /// One document was wanted.
    #[error("expected one YAML document, found {0}")]
    Documents(usize),
    /// A field is missing, unknown or of the wrong type.
    #[error("{path}{}{problem}", if .path.is_empty() { "" } else { ": " })]
    Field {
        /// Where, as in `spec.targets[0].kind`; empty at the top.
        path: String,
        /// What is wrong, and what was expected.
        problem: String,
    },
}

impl From<serde_yaml::Error> for Error {
    fn from(error: serde_yaml::Error) -> Self {
        Self::Syntax(error.to_string())
    }
}

/// The text of a file in UTF-8 or UTF-16, with or without a byte-order mark. A legacy code page
/// passes where it touches only comments.
pub fn decode(bytes: &[u8]) -> Result<String, Error> {
    let encoding = match (Encoding::for_bom(bytes), bytes) {
        (Some((encoding, _)), _) => encoding,
        (None, [1..=127, 0, ..]) => UTF_16LE,
        (None, [0, 1..=127, ..]) => UTF_16BE,
        (None, _) => encoding_rs::UTF_8,
    };
    let (text, damaged) = encoding.decode_with_bom_removal(bytes);
    let damaged_outside_comment = |line: &str| {
        line.split_once(char::REPLACEMENT_CHARACTER)
            .is_some_and(|(before, _)| !before.starts_with('#') && !before.contains(" #"))
    };
    match text.lines().position(damaged_outside_comment) {
        Some(index) if damaged => Err(Error::Encoding { line: index + 1 }),
        // Files joined with `cat` keep their marks, and DOS tools leave an end-of-file character.
        _ => Ok(text.replace("\n\u{feff}", "\n").trim_end_matches('\u{1a}').to_owned()),
    }
}

/// Every document of a YAML or JSON stream that is not empty.
pub fn documents(text: &str) -> Result<Vec<Value>, Error> {
    let text = text.trim_start_matches('\u{feff}');
    if let Ok(values) = serde_json::Deserializer::from_str(text).into_iter().collect() {
        return Ok(values);
    }
    bounds::check(text).map_err(Error::TooLarge)?;
    let mut documents = Vec::new();
    let mut copies = serde_yaml::Deserializer::from_str(text).enumerate();
    for (position, document) in serde_yaml::Deserializer::from_str(text).enumerate() {
        let copy = || Some(copies.find(|(other, _)| *other == position)?.1);
        let mut yaml = repeats::read(document, copy).map_err(|error| with_hint(&error, text))?;
        yaml.apply_merge()?;
        if !yaml.is_null() {
            documents.push(to_json(yaml));
        }
    }
    Ok(documents)
}

/// The parser's words, and the cause if it is one that cannot be seen or that pasting brings.
fn with_hint(error: &serde_yaml::Error, text: &str) -> Error {
    let hint = |line: &str| match line.trim_start_matches(' ').chars().next() {
        Some('\t') => Some("is indented with a tab; use spaces"),
        Some('`') => Some("is a Markdown fence; remove it"),
        _ => line.contains('\u{a0}').then_some("has a no-break space; use a plain one"),
    };
    let read = error.location().map_or(0, |location| location.line());
    match (1..=read).zip(text.lines()).filter_map(|(n, line)| Some((n, hint(line)?))).last() {
        Some((number, hint)) => Error::Syntax(format!("{error}; line {number} {hint}")),
        None => Error::Syntax(error.to_string()),
    }
}

/// Reads a text of one document. An unknown field is an error that suggests the right one.
pub fn from_str<T: DeserializeOwned>(text: &str) -> Result<T, Error> {
    match documents(text)?.as_slice() {
        [document] => from_value(document),
        others => Err(Error::Documents(others.len())),
    }
}

/// Reads one document, as strictly as [`from_str`].
pub fn from_value<T: DeserializeOwned>(document: &Value) -> Result<T, Error> {
    serde_path_to_error::deserialize(strict::Strict(document)).map_err(|error| Error::Field {
        path: error.path().to_string().trim_start_matches('.').to_owned(),
        problem: error.into_inner().to_string(),
    })
}

/// `value` as one YAML document, with no leading `---`.
pub fn to_string(value: &impl Serialize) -> Result<String, Error> {
    let mut yaml = serde_yaml::to_value(value)?;
    mark_ambiguous(&mut yaml);
    Ok(serde_yaml::to_string(&yaml)?.replace(QUOTE_MARK_AS_WRITTEN, "\""))
}

/// Several values as one YAML stream.
pub fn to_stream<T: Serialize>(values: impl IntoIterator<Item = T>) -> Result<String, Error> {
    let documents: Result<Vec<_>, _> = values.into_iter().map(|value| to_string(&value)).collect();
    Ok(documents?.join("---\n"))
}

// kubectl reads YAML 1.1, where a bare `on` or `1_000` is not a string. `serde_yaml` cannot be asked
// for quotes, but it does quote control characters.
const QUOTE_MARK: &str = "\u{1}\u{2}";
const QUOTE_MARK_AS_WRITTEN: &str = r#""\x01\x02"#;

fn mark_ambiguous(yaml: &mut Yaml) {
    match yaml {
        Yaml::String(text) => {
            let grouped_digits =
                text.contains('_') && text.bytes().all(|b| b.is_ascii_digit() || b == b'_');
            if grouped_digits || old_boolean(text).is_some() {
                text.insert_str(0, QUOTE_MARK);
            }
        }
        Yaml::Sequence(items) => items.iter_mut().for_each(mark_ambiguous),
        Yaml::Mapping(entries) => entries.values_mut().for_each(mark_ambiguous),
        _ => {}
    }
}

/// JSON has no infinity, so `.inf` and `.nan` become text, which no numeric field accepts.
fn to_json(yaml: Yaml) -> Value {
    match yaml {
        Yaml::Null => Value::Null,
        Yaml::Bool(flag) => flag.into(),
        Yaml::Number(number) => match serde_json::to_value(&number) {
            Ok(finite @ Value::Number(_)) => finite,
            _ => number.to_string().into(),
        },
        Yaml::String(text) => text.into(),
        Yaml::Sequence(items) => items.into_iter().map(to_json).collect(),
        Yaml::Mapping(entries) => entries
            .into_iter()
            .map(|(key, value)| match to_json(key) {
                Value::String(key) => (key, to_json(value)),
                // As `{{ x }}` in a template gives. Written out, keys within keys would double
                // their quoting at each level.
                Value::Object(_) => ("{…}".to_owned(), to_json(value)),
                Value::Array(_) => ("[…]".to_owned(), to_json(value)),
                key => (key.to_string(), to_json(value)),
            })
            .collect(),
        Yaml::Tagged(tagged) => to_json(tagged.value),
    }
}
