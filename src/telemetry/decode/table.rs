//! Rows under named columns, as in CSV and in the replies of query languages.

use std::borrow::Cow;

use super::attributes::{Key, Scope, Value};
use super::entry::{Entry, is_line};
use super::format::LogFormats;
use super::sink::Sink;
use super::{line, vocabulary};

/// No export has more columns.
const MAX_COLUMNS: usize = 1_000;

/// The names of a table's columns.
#[derive(Debug, Default)]
pub struct Columns(Vec<String>);

impl Columns {
    /// The columns of a table that begins with these two rows, and whether the first row is their
    /// names. `None` unless the table holds a log.
    pub fn of(first: &[&str], second: &[&str], formats: &LogFormats) -> Option<(Self, bool)> {
        let has_line = |row: &[&str]| row.iter().any(|cell| is_line(cell, formats));
        let is_name = |cell: &&str| {
            let is_plain = |c: char| c.is_alphanumeric() || " _-.@:/()#".contains(c);
            cell.len() <= 120 && cell.chars().all(is_plain) && !cell.starts_with(char::is_numeric)
        };
        if !first.iter().all(is_name) {
            return has_line(first).then(|| (Self::default(), false));
        }
        let tells = |name: &&str| {
            let key = Key::of_log(name.trim_start_matches('@').as_bytes());
            key == Some(Key::Body)
                || first.len() > 1
                    && (key.or(vocabulary::by_spelling("", name)).is_some()
                        || formats.field("", name).is_some())
        };
        let holds_log = first.iter().any(tells) || first.len() > 1 && has_line(second);
        let mut columns = Self::default();
        first.iter().for_each(|name| columns.push(name));
        (holds_log && first.len() == second.len()).then_some((columns, true))
    }

    pub(super) fn push(&mut self, name: &str) {
        if self.0.len() < MAX_COLUMNS {
            self.0.push(name.trim().to_owned());
        }
    }

    /// The name of a column, if it has one.
    pub(super) fn name(&self, position: usize) -> Option<&str> {
        self.0.get(position).map(String::as_str)
    }

    pub(super) fn read<'c>(&self, cells: impl Iterator<Item = Cow<'c, str>>, sink: &mut Sink) {
        let mut entry = Entry::default();
        for (position, cell) in cells.enumerate() {
            let name = self.name(position).unwrap_or_default();
            entry.offer(sink.formats, "", name, Value::Text(cell));
        }
        line::read_entry(&mut entry, &Scope::EMPTY, sink);
    }
}
