//! Interned strings, so that a record holds four bytes for each name.

use std::ops::Index;
use std::sync::Arc;

use foldhash::HashMap;

/// A string held by [`Names`]. The default is the empty string, which stands for "not reported".
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(u32);

impl Name {
    /// The empty string.
    pub const NONE: Self = Self(0);

    /// Whether the telemetry left this name out.
    pub fn is_none(self) -> bool {
        self == Self::NONE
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
        if text.is_empty() {
            return Name::NONE;
        }
        if let Some(&name) = self.ids.get(text) {
            return name;
        }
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
