//! Interned strings, so that a record holds four bytes for each name.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Index;
use std::sync::Arc;

use foldhash::HashMap;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::limits;

/// A string held by [`Names`]. The default is the empty string, which stands for "not reported".
// A position takes the low three bytes. A record keeps its marks and port in the fourth byte of
// its names, where no comparison, hash or serialiser sees them.
#[derive(Clone, Copy, Default)]
pub struct Name(u32);

impl Name {
    /// The empty string.
    pub const NONE: Self = Self(0);

    const POSITION_BITS: u32 = 24;

    fn at(position: usize) -> Option<Self> {
        (position < 1 << Self::POSITION_BITS).then_some(Self(position as u32))
    }

    /// Whether the telemetry left this name out.
    pub fn is_none(self) -> bool {
        self == Self::NONE
    }

    /// This name, or `other` if it was left out.
    pub fn or(self, other: Self) -> Self {
        if self.is_none() { other } else { self }
    }

    /// Its position in a table with a row for each name, the empty one first.
    #[inline]
    pub(super) fn position(self) -> usize {
        (self.0 & ((1 << Self::POSITION_BITS) - 1)) as usize
    }

    #[inline]
    pub(super) fn spare_byte(self) -> u8 {
        (self.0 >> Self::POSITION_BITS) as u8
    }

    #[inline]
    pub(super) fn with_spare_byte(self, byte: u8) -> Self {
        Self(self.position() as u32 | u32::from(byte) << Self::POSITION_BITS)
    }
}

impl PartialEq for Name {
    fn eq(&self, other: &Self) -> bool {
        self.position() == other.position()
    }
}

impl Eq for Name {}

impl PartialOrd for Name {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Name {
    fn cmp(&self, other: &Self) -> Ordering {
        self.position().cmp(&other.position())
    }
}

impl Hash for Name {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u32(self.position() as u32);
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.debug_tuple("Name").field(&self.position()).finish()
    }
}

impl Serialize for Name {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_u32(self.position() as u32)
    }
}

impl<'de> Deserialize<'de> for Name {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let position = u32::deserialize(deserializer)?;
        Self::at(position as usize).ok_or_else(|| D::Error::custom("no name has this position"))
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
        if text.is_empty() {
            return Some(Name::NONE);
        }
        let text = &text[..text.floor_char_boundary(limits::NAME_BYTES)];
        self.find(text).or_else(|| (self.texts.len() < limit).then(|| self.add(text)))
    }

    fn add(&mut self, text: &str) -> Name {
        let text: Arc<str> = text.into();
        self.texts.push(Arc::clone(&text));
        let name = Name::at(self.texts.len()).expect("outside text is limited to far fewer names");
        self.ids.insert(text, name);
        name
    }
}

impl Index<Name> for Names {
    type Output = str;

    fn index(&self, name: Name) -> &str {
        match name.position().checked_sub(1) {
            Some(position) => &self.texts[position],
            None => "",
        }
    }
}
