//! The fields of one log entry, gathered from wherever its wrapping has put them.

use super::attributes::{Attributes, Key, Scope, Value};
use super::format::LogFormats;
use super::{access, vocabulary};

/// A log entry that is still being read.
#[derive(Default)]
pub struct Entry<'a> {
    /// The fields whose names leave no doubt.
    pub fields: Attributes<'a>,
    /// Those under looser names, or in nested objects. They only fill gaps.
    guesses: Option<Box<Attributes<'a>>>,
    /// Whether the body has the look of a line of an access log, or of JSON that holds one.
    has_line: bool,
}

impl<'a> Entry<'a> {
    /// Takes in the field `name` of an object that is itself called `parent`, if it tells anything.
    pub fn offer(&mut self, formats: &LogFormats, parent: &str, name: &str, value: Value<'a>) {
        if value == Value::Absent {
            return;
        }
        let given = formats.field(parent, name);
        let key = Key::of_log(name.as_bytes());
        if given.is_none_or(|template| !template.tells_anything())
            && matches!(key, None | Some(Key::Body))
            && is_line(value.text(), formats)
        {
            return self.hold_line(value);
        }
        match (given, key) {
            (Some(template), _) if template.tells_anything() => {
                template.fill(value, &mut self.fields)
            }
            // The format gives this name to something that we do not read.
            (Some(_), key) if !key.is_some_and(Key::is_of_reporter) => {}
            (_, Some(key)) if parent.is_empty() => self.fields.set(key, value),
            _ => match (vocabulary::guess(parent, name, &value), key) {
                (Some(guessed), key) if key != Some(guessed) => self.guess(guessed, value),
                (_, Some(key)) => self.fields.set(key, value),
                _ => {}
            },
        }
    }

    fn hold_line(&mut self, line: Value<'a>) {
        if !std::mem::replace(&mut self.has_line, true) {
            self.fields.take(Key::Body);
            self.fields.set(Key::Body, line);
        }
    }

    fn guess(&mut self, key: Key, value: Value<'a>) {
        self.guesses.get_or_insert_default().set(key, value);
    }

    /// Takes in what a nested object held.
    pub fn absorb(&mut self, nested: &mut Self) {
        if nested.has_line {
            self.hold_line(nested.fields.take(Key::Body));
        }
        let guesses = nested.guesses.iter_mut().flat_map(|guesses| guesses.drain());
        for (key, value) in nested.fields.drain().chain(guesses) {
            // Beside a line, these are the log shipper's own, or its node's.
            if !matches!(key, Key::Service | Key::Hostname | Key::Instance | Key::Address) {
                self.guess(key, value);
            }
        }
    }

    /// Whether the body is a line to read.
    pub fn has_line(&self) -> bool {
        self.has_line
    }

    /// Whether this is an access-log entry that needs nothing from the objects around it.
    pub fn is_whole(&self) -> bool {
        let sure = Scope::EMPTY.with(&self.fields);
        let all = self.guesses.as_ref().map_or(sure, |guesses| sure.with(guesses));
        let is_timed = [Key::Start, Key::FineStart, Key::Stamp].into_iter().any(|key| all.has(key));
        let is_entry = |scope| access::recognises(scope) && access::has_duration(scope);
        is_entry(&sure) || is_entry(&all) && is_timed
    }

    /// What it says, so far, of the pod that wrote it.
    pub fn origin(&self) -> Attributes<'a> {
        let mut origin = Attributes::default();
        for known in [&self.fields].into_iter().chain(self.guesses.as_deref()) {
            for key in [Key::Pod, Key::Namespace, Key::Region, Key::Zone] {
                origin.set(key, known.get(key).clone());
            }
        }
        origin
    }

    /// Fills the gaps in its fields. Around a line, a `status` or a `host` is the store's own, and
    /// only the pod is believed.
    pub fn settle(&mut self) -> &Attributes<'a> {
        if let Some(mut guesses) = self.guesses.take() {
            for (key, value) in guesses.drain() {
                if key.is_of_reporter() || !self.has_line {
                    self.fields.set(key, value);
                }
            }
        }
        &self.fields
    }
}

/// Whether some text in a log store's record is what the proxy wrote.
pub fn is_line(text: &str, formats: &LogFormats) -> bool {
    /// A time and an address alone are as long.
    const SHORTEST: usize = 32;
    let is_one_word = || memchr::memchr2(b' ', b'"', text.as_bytes()).is_none();
    if text.len() < SHORTEST || is_one_word() && !formats.has_lines() {
        return false;
    }
    let has = |signs: &[&str]| signs.iter().any(|sign| text.contains(sign));
    // A request line alone, which has two spaces, may be a field of the entry itself.
    has(&["] \"", "bound|"])
        || has(&[" HTTP/1", " HTTP/2"]) && text.matches(' ').count() > 4
        || has(&["{\""]) && has(&["pstream", "uration", "TimeUnixNano"])
        || formats.may_have_written(text)
}
