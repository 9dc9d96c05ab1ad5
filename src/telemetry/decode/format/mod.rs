//! Access-log formats of the user's own, as Envoy is given them: a format string or a JSON map.

mod operator;
mod template;
#[cfg(test)]
mod tests;

use serde_json::{Map, Value};

use super::attributes::{Attributes, Key};
use template::Template;

/// A line may follow this many words that a container runtime or a log viewer put before it.
const PREFIX_WORDS: usize = 4;

/// Why a format cannot be read by.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error("the log format cannot be used: {0}")]
pub struct FormatError(String);

/// The formats that logs may be in, besides those that are recognised without being told.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct LogFormats {
    lines: Vec<Template>,
    members: Vec<Member>,
}

/// A member of a JSON format.
#[derive(Debug, Clone, PartialEq)]
struct Member {
    /// The name of the object that it is in, if that is nested.
    parent: String,
    name: String,
    template: Template,
}

impl LogFormats {
    /// None but those that are recognised.
    pub const NONE: Self = Self { lines: Vec::new(), members: Vec::new() };

    /// One format, as `meshConfig.accessLogFormat` holds it.
    pub fn parse(format: &str) -> Result<Self, FormatError> {
        match serde_json::from_str(format) {
            Ok(Value::Object(map)) => Self::of_map(&map),
            _ => {
                let lines = vec![Template::parse(format).map_err(FormatError)?];
                Self { lines, members: Vec::new() }.checked()
            }
        }
    }

    /// One format, as a map from names to operators.
    pub fn of_map(map: &Map<String, Value>) -> Result<Self, FormatError> {
        let mut formats = Self::NONE;
        formats.add_members("", map)?;
        formats.checked()
    }

    fn add_members(&mut self, parent: &str, map: &Map<String, Value>) -> Result<(), FormatError> {
        for (name, value) in map {
            match value {
                Value::Object(nested) => self.add_members(name, nested)?,
                Value::String(format) => {
                    let template = Template::parse(format).map_err(FormatError)?;
                    self.members.push(Member {
                        parent: parent.into(),
                        name: name.into(),
                        template,
                    });
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn checked(self) -> Result<Self, FormatError> {
        let templates = self.lines.iter().chain(self.members.iter().map(|member| &member.template));
        let keys: Vec<Key> = templates.flat_map(Template::keys).collect();
        let needs = [
            (&Key::DURATIONS[..], "%DURATION%"),
            (&[Key::Cluster, Key::Upstream], "%UPSTREAM_CLUSTER% and %UPSTREAM_HOST%"),
        ];
        match needs.iter().find(|(any, _)| !any.iter().any(|key| keys.contains(key))) {
            Some((_, operators)) => Err(FormatError(format!("it lacks {operators}"))),
            None => Ok(self),
        }
    }

    /// Adds other formats, which are tried after these.
    pub fn extend(&mut self, others: Self) {
        self.lines.extend(others.lines);
        self.members.extend(others.members);
    }

    /// Whether any is a format of lines of text.
    pub(super) fn has_lines(&self) -> bool {
        !self.lines.is_empty()
    }

    /// Whether any is a JSON map.
    pub(super) fn has_members(&self) -> bool {
        !self.members.is_empty()
    }

    /// The fields of a line in one of the formats, after any prefix.
    pub(super) fn read<'a>(&self, line: &'a str) -> Option<Attributes<'a>> {
        let later = line.match_indices([' ', '\t']).map(|(at, _)| at + 1).take(PREFIX_WORDS);
        let starts = std::iter::once(0).chain(later);
        self.lines.iter().find_map(|format| starts.clone().find_map(|at| format.read(&line[at..])))
    }

    /// Whether `text` is a line in one of the formats, or JSON with the members of one.
    pub(super) fn may_have_written(&self, text: &str) -> bool {
        let named = || self.members.iter().filter(|member| text.contains(&member.name)).count();
        text.contains("{\"") && named() >= 2 || self.read(text.trim()).is_some()
    }

    /// What writes the member `name` of the object `parent`. An envelope may have put the whole
    /// entry under any name, and a store may have joined the two with a dot.
    pub(super) fn field(&self, parent: &str, name: &str) -> Option<&Template> {
        if !self.has_members() {
            return None;
        }
        let find = |parent: &str, name: &str| {
            self.members.iter().find(|member| member.name == name && member.parent == parent)
        };
        let joined = || name.split_once('.').and_then(|(parent, name)| find(parent, name));
        find(parent, name).or_else(|| find("", name)).or_else(joined).map(|member| &member.template)
    }
}

impl FromIterator<Self> for LogFormats {
    fn from_iter<I: IntoIterator<Item = Self>>(formats: I) -> Self {
        let mut all = Self::NONE;
        formats.into_iter().for_each(|more| all.extend(more));
        all
    }
}
