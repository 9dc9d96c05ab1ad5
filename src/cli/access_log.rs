//! The user's own access-log formats: `--access-log-format`, and Istio's configuration among the
//! manifests.

use std::fs::File;
use std::io::Read;

use anyhow::{Context, ensure};
use serde_json::Value;

use crate::telemetry::decode::{FormatError, LogFormats};
use crate::yaml;

/// Above any mesh's configuration, which must fit in a ConfigMap.
const MAX_FILE_BYTES: u64 = 16 << 20;

#[derive(Debug, Clone, Default, clap::Args)]
#[group(skip)]
pub struct Args {
    /// Your own access-log format: Envoy's format string or JSON map, or a file that holds one or
    /// Istio's mesh configuration. Repeatable
    #[arg(long = "access-log-format", value_name = "FORMAT|FILE", allow_hyphen_values = true)]
    formats: Vec<String>,
}

impl Args {
    pub fn read(&self) -> anyhow::Result<LogFormats> {
        let mut formats = LogFormats::NONE;
        for given in &self.formats {
            formats.extend(match given.contains('%') {
                true => of_text(given).context("--access-log-format")?,
                false => of_file(given).with_context(|| format!("--access-log-format {given}"))?,
            });
        }
        Ok(formats)
    }
}

fn of_file(path: &str) -> anyhow::Result<LogFormats> {
    let mut bytes = Vec::new();
    let file = File::open(path).context("neither a format, which has a %, nor a file")?;
    let length = file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(length as u64 <= MAX_FILE_BYTES, "is over {} MiB", MAX_FILE_BYTES >> 20);
    of_text(&yaml::decode(&bytes)?)
}

fn of_text(text: &str) -> anyhow::Result<LogFormats> {
    let mut found = find(text).into_iter().peekable();
    if found.peek().is_none() {
        return match yaml::documents(text).as_deref() {
            Ok([Value::Object(map)]) if text.trim().contains('\n') => LogFormats::of_map(map),
            _ => LogFormats::parse(text),
        }
        .map_err(Into::into);
    }
    // A mesh may have other logs, for other readers, that say too little.
    let (usable, mut unusable): (Vec<_>, Vec<_>) = found.partition(Result::is_ok);
    unusable.truncate(usize::from(usable.is_empty()));
    Ok(usable.into_iter().chain(unusable).collect::<Result<_, _>>()?)
}

/// The usable formats that some manifests configure.
pub fn in_manifests(text: &str) -> LogFormats {
    find(text).into_iter().flatten().collect()
}

type Found = Result<LogFormats, FormatError>;

fn find(text: &str) -> Vec<Found> {
    let mut found = Vec::new();
    // Most manifests have none, and are spared a second parse.
    if ["%RESPONSE_CODE%", "DURATION%", "%COMMON_DURATION"].iter().any(|sign| text.contains(sign)) {
        for document in yaml::documents(text).unwrap_or_default() {
            search(&document, true, &mut found);
        }
    }
    found
}

/// Goes by the names that Istio, Envoy Gateway and Envoy give a format, wherever they stand: in an
/// IstioOperator, the values of istiod's chart, or the text under `mesh` in its ConfigMap.
fn search(value: &Value, may_nest: bool, found: &mut Vec<Found>) {
    let members = match value {
        Value::Array(items) => return items.iter().for_each(|item| search(item, may_nest, found)),
        Value::Object(members) => members,
        _ => return,
    };
    let has_operator = |value: &Value| value.as_str().is_some_and(|text| text.contains('%'));
    for (name, value) in members {
        match (name.as_str(), value) {
            (
                "accessLogFormat" | "text" | "text_format" | "inline_string",
                Value::String(format),
            ) => {
                found.extend(has_operator(value).then(|| LogFormats::parse(format)));
            }
            ("labels" | "json" | "json_format" | "typed_json_format", Value::Object(map)) => {
                found.extend(map.values().any(has_operator).then(|| LogFormats::of_map(map)));
            }
            ("mesh", Value::String(text)) if may_nest => {
                let documents = yaml::documents(text).unwrap_or_default();
                documents.iter().for_each(|document| search(document, false, found));
            }
            _ => search(value, may_nest, found),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &str = "[%START_TIME%] %DURATION% %UPSTREAM_HOST%";
    const MAP: &str = r#"{"took": "%DURATION%", "to": "%UPSTREAM_HOST%"}"#;

    #[test]
    fn a_format_is_found_wherever_istio_keeps_it() {
        let [text, map] = [TEXT, MAP].map(|format| LogFormats::parse(format).unwrap());
        for (manifest, expected) in [
            (format!("kind: ConfigMap\ndata:\n  mesh: |\n    accessLogFormat: '{TEXT}'"), &text),
            (format!("spec:\n  meshConfig:\n    accessLogFormat: |\n      {MAP}"), &map),
            (
                format!(
                    "meshConfig:\n  extensionProviders:\n  - envoyFileAccessLog: {{logFormat: {{text: '%RESPONSE_CODE%'}}}}\n  \
                     - envoyOtelAls: {{logFormat: {{text: '-', labels: {MAP}}}}}"
                ),
                &map,
            ),
        ] {
            assert_eq!(&in_manifests(&manifest), expected, "{manifest}");
            assert_eq!(&of_text(&manifest).unwrap(), expected, "{manifest}");
        }
        assert_eq!(of_text(&format!("{TEXT}\n")).unwrap(), text);
        assert_eq!(of_text("took: '%DURATION%'\nto: '%UPSTREAM_HOST%'").unwrap(), map);
    }

    #[test]
    fn a_format_that_is_given_but_says_too_little_is_refused() {
        let manifest = "meshConfig:\n  accessLogFormat: '%RESPONSE_CODE% %UPSTREAM_HOST%'";
        assert!(of_text(manifest).unwrap_err().to_string().ends_with("it lacks %DURATION%"));
        assert_eq!(in_manifests(manifest), LogFormats::NONE);
    }
}
