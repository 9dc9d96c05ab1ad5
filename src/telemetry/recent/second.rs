//! The counters of one second, as one receiver keeps them and hands them to another.

use std::sync::Arc;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::key::Key;
use super::series::Count;
use crate::telemetry::{Name, Names, Record, Window};

/// How many series one second may hold.
pub const MAX_SERIES: usize = 20_000;

/// The requests that ended in one second. It has its own names, which are forgotten with it.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(into = "Packed", try_from = "Packed")]
pub(crate) struct Second {
    pub(super) names: Names,
    pub(super) counts: HashMap<Key, Count>,
    /// Whether requests were left out for want of room.
    pub(super) overflowed: bool,
}

impl Second {
    /// Counts some of the records of `batch`.
    pub fn count<'a>(&mut self, records: impl IntoIterator<Item = &'a Record>, batch: &Window) {
        let mut renaming = Renaming::new(&batch.names);
        for record in records.into_iter().filter(|record| record.is_users()) {
            for key in Key::all_of(record, batch.reporter(record.reporter)) {
                let full = self.counts.len() >= MAX_SERIES;
                match renaming.key(key, &mut self.names, full) {
                    Some(key) if !full || self.counts.contains_key(&key) => {
                        *self.counts.entry(key).or_default() += Count::of(record);
                    }
                    _ => self.overflowed = true,
                }
            }
        }
    }
}

/// Rewrites the names of one table as those of another, each on first use.
pub(super) struct Renaming<'a> {
    from: &'a Names,
    known: Vec<Option<Name>>,
}

impl<'a> Renaming<'a> {
    pub fn new(from: &'a Names) -> Self {
        Self { from, known: vec![None; from.texts().len() + 1] }
    }

    /// `key` in the terms of `into`, which gets no new name if it is `full`.
    pub fn key(&mut self, key: Key, into: &mut Names, full: bool) -> Option<Key> {
        key.renamed(|name| {
            let known = &mut self.known[name.position()];
            *known = known.or_else(|| match full {
                true => into.find(&self.from[name]),
                false => into.essential(&self.from[name]),
            });
            *known
        })
    }
}

/// Postcard goes by position, so a change here, in a key or in a count needs a new version of the
/// peers' endpoint.
#[derive(Serialize, Deserialize)]
struct Packed {
    names: Vec<Arc<str>>,
    counts: HashMap<Key, Count>,
    overflowed: bool,
}

impl From<Second> for Packed {
    fn from(Second { names, counts, overflowed }: Second) -> Self {
        Self { names: names.texts().to_vec(), counts, overflowed }
    }
}

impl TryFrom<Packed> for Second {
    type Error = &'static str;

    fn try_from(packed: Packed) -> Result<Self, Self::Error> {
        let mut names = Names::default();
        packed.names.iter().for_each(|text| _ = names.intern(text));
        let listed = |name: Name| (name.position() <= names.texts().len()).then_some(name);
        if packed.counts.keys().any(|key| key.renamed(listed).is_none()) {
            return Err("a series has a name that is not listed");
        }
        Ok(Self { names, counts: packed.counts, overflowed: packed.overflowed })
    }
}
