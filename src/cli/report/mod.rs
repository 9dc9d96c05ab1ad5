//! The self-contained HTML page of `--report`.

mod chart;
mod graph;
mod page;
mod plots;
mod savings;
#[cfg(test)]
mod tests;
mod tree;

use std::path::Path;

use anyhow::Context;

use self::plots::Plots;
use crate::control::assess::assessment::Assessment;
use crate::control::outcome::Outcome;
use crate::demo::run::Run;

/// Writes a page about `outcomes`, one for each window and the oldest first. With the simulator's
/// `truth`, its costs and percentiles stand in for those that the controller saw. A path that ends
/// in `.svg` gets the plots alone.
pub fn write(
    path: &Path,
    title: &str,
    outcomes: &[Outcome],
    truth: Option<&Run>,
) -> anyhow::Result<()> {
    let plots = Plots { outcomes, truth };
    let text = match path.extension() {
        Some(extension) if extension.eq_ignore_ascii_case("svg") => plots.figure()?,
        _ => page::render(title, &plots)?.into_string(),
    };
    save(path, &text)
}

/// Writes the page of `assess`.
pub fn write_assessment(path: &Path, assessment: &Assessment) -> anyhow::Result<()> {
    save(path, &savings::render(assessment).into_string())
}

fn save(path: &Path, text: &str) -> anyhow::Result<()> {
    std::fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
}
