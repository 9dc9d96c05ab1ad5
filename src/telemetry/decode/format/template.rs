//! A format string, run backwards: from the text that it wrote to the values in it.

use super::operator::Operator;
use crate::telemetry::decode::attributes::{Attributes, Key, Value};

/// No format has more operators, and matching takes stack for each.
const MAX_OPERATORS: usize = 200;

/// How many ends of fields are tried in one line before it counts as no match.
const TRIES: usize = 5 * MAX_OPERATORS;

/// Fixed text and operators in turn.
#[derive(Debug, Clone, PartialEq)]
pub struct Template {
    lead: String,
    /// Each operator, with the fixed text after it.
    parts: Vec<(Operator, String)>,
}

impl Template {
    /// Fails with what is wrong.
    pub fn parse(format: &str) -> Result<Self, String> {
        let mut template = Self { lead: String::new(), parts: Vec::new() };
        // A shell leaves the line end that Istio's documentation shows as two characters.
        let mut rest = format.trim().trim_end_matches("\\n");
        while let Some((fixed, after)) = rest.split_once('%') {
            template.tail().push_str(fixed);
            if let Some(after) = after.strip_prefix('%') {
                template.tail().push('%');
                rest = after;
                continue;
            }
            let near: String = after.chars().take(24).collect();
            let (operator, after) = Operator::parse(after)
                .ok_or_else(|| format!("`%{near}` is not an operator such as %DURATION%"))?;
            match template.parts.last_mut() {
                // With nothing between them, neither can be told from the other.
                Some((last, fixed)) if fixed.is_empty() => *last = Operator::UNREAD,
                _ => template.parts.push((operator, String::new())),
            }
            rest = after;
        }
        template.tail().push_str(rest);
        match template.parts.len() {
            ..=MAX_OPERATORS => Ok(template),
            _ => Err(format!("it has over {MAX_OPERATORS} operators")),
        }
    }

    fn tail(&mut self) -> &mut String {
        self.parts.last_mut().map_or(&mut self.lead, |(_, fixed)| fixed)
    }

    /// What its operators tell.
    pub fn keys(&self) -> impl Iterator<Item = Key> {
        self.parts.iter().filter_map(|(operator, _)| operator.key)
    }

    pub fn tells_anything(&self) -> bool {
        self.keys().next().is_some()
    }

    /// The fields of `text`, if this template can have written all of it.
    pub fn read<'a>(&self, text: &'a str) -> Option<Attributes<'a>> {
        let text = text.strip_prefix(&self.lead)?;
        let mut fields = Attributes::default();
        read_parts(&self.parts, text, &mut { TRIES }, &mut fields).then_some(fields)
    }

    /// Adds the fields of a JSON member that this template wrote.
    pub fn fill<'a>(&self, value: Value<'a>, fields: &mut Attributes<'a>) {
        match (&value, self.keys().next()) {
            (Value::Text(text), _) => {
                for (key, value) in self.read(text).iter_mut().flat_map(Attributes::drain) {
                    fields.set(key, value.into_owned());
                }
            }
            (_, Some(key)) => fields.set(key, value),
            (_, None) => {}
        }
    }
}

/// Each field ends at the first place that lets the rest of the text match.
fn read_parts<'a>(
    parts: &[(Operator, String)],
    text: &'a str,
    tries: &mut usize,
    fields: &mut Attributes<'a>,
) -> bool {
    let Some(((operator, fixed), later)) = parts.split_first() else { return text.is_empty() };
    let last = text.strip_suffix(fixed.as_str()).filter(|_| later.is_empty()).map(str::len);
    let inner = text.match_indices(fixed.as_str()).map(|(end, _)| end);
    for end in last.into_iter().chain(inner.take(if later.is_empty() { 0 } else { usize::MAX })) {
        let Some(left) = tries.checked_sub(1) else { break };
        *tries = left;
        if fixed.starts_with('|') && is_part_of_a_cluster(operator, &text[..end]) {
            continue;
        }
        match operator.read(&text[..end]) {
            Some(value) if read_parts(later, &text[end + fixed.len()..], tries, fields) => {
                operator.key.into_iter().for_each(|key| fields.set(key, value.clone()));
                return true;
            }
            None if !operator.spans_words() && text[..end].contains(' ') => break,
            _ => {}
        }
    }
    false
}

/// Istio's cluster names have four parts between bars, which some formats also put between fields.
fn is_part_of_a_cluster(operator: &Operator, text: &str) -> bool {
    let mut parts = text.split('|');
    operator.key == Some(Key::Cluster)
        && matches!(parts.next(), Some("inbound" | "inbound-vip" | "outbound"))
        && parts.count() < 3
}
