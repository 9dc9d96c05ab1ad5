//! Interned strings, so that a record holds four bytes for each name.

use std::ops::Index;
use std::sync::Arc;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::limits;

/// A string held by [`Names`]. The default is the empty string, which stands for "not reported".
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Name(u32);

impl Name {
    /// The empty string.
    pub const NONE: Self = Self(0);

    /// Whether the telemetry left this name out.
    pub fn is_none(self) -> bool {
        self == Self::NONE
    }

    /// This name, or `other` if it was left out.
    pub fn or(self, other: Self) -> Self {
        if self.is_none() { other } else { self }
    }

    /// Its position in a table with a row for each name, the empty one first.
    pub(super) fn position(self) -> usize {
        self.0 as usize
    }
}

/// The strings of one window.
#[derive(Debug, Clone, Default)]
pub struct Names {
    texts: Vec<Arc<str>>,
    ids: HashMap<Arc<str>, Name>,
}

impl Names {
    /// The name for `text`, added if it is new.
    pub fn intern(&mut self, text: &str) -> Name {
        self.find(text).unwrap_or_else(|| self.add(text))
    }

    /// The name for `text`, if it has one.
    pub fn find(&self, text: &str) -> Option<Name> {
        if text.is_empty() { Some(Name::NONE) } else { self.ids.get(text).copied() }
    }

    /// The strings, in the order they were added.
    pub(crate) fn texts(&self) -> &[Arc<str>] {
        &self.texts
    }

    /// Interns outside text that a record cannot do without. `None` if there is no room.
    pub(super) fn essential(&mut self, text: &str) -> Option<Name> {
        self.bounded(text, limits::NAMES)
    }

    /// Interns outside text that only describes a record, or leaves it out if there is no room.
    pub(super) fn detail(&mut self, text: &str) -> Name {
        self.bounded(text, limits::DETAIL_NAMES).unwrap_or_default()
    }

    fn bounded(&mut self, text: &str, limit: usize) -> Option<Name> {
        let text = &text[..text.floor_char_boundary(limits::NAME_BYTES)];
        self.find(text).or_else(|| (self.texts.len() < limit).then(|| self.add(text)))
    }

    fn add(&mut self, text: &str) -> Name {
        let text: Arc<str> = text.into();
        self.texts.push(Arc::clone(&text));
        let name = Name(self.texts.len() as u32);
        self.ids.insert(text, name);
        name
    }
}

impl Index<Name> for Names {
    type Output = str;

    fn index(&self, name: Name) -> &str {
        match name.0.checked_sub(1) {
            Some(position) => &self.texts[position as usize],
            None => "",
        }
    }
}
