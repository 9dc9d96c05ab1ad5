//! The self-contained HTML page of `--report`.

mod chart;
mod graph;
mod history;
mod page;
#[cfg(test)]
mod tests;

use std::path::Path;

use anyhow::Context;

use crate::control::Outcome;
use crate::demo::Run;
use history::History;

/// Writes a page about `outcomes`, one for each window and the oldest first. With the simulator's
/// `truth`, its costs and percentiles stand in for those that the controller saw. A path that ends
/// in `.svg` gets the plots alone.
pub fn write(
    path: &Path,
    title: &str,
    outcomes: &[Outcome],
    truth: Option<&Run>,
) -> anyhow::Result<()> {
    let history = History { outcomes, truth };
    let text = match path.extension() {
        Some(extension) if extension.eq_ignore_ascii_case("svg") => history.figure()?,
        _ => page::render(title, &history)?.into_string(),
    };
    std::fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
}
