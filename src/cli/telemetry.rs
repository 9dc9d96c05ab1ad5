//! The `TELEMETRY` arguments.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::Context;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::{access_log, manifests, output};
use crate::source::files::{self, Reader};
use crate::telemetry::Window;
use crate::telemetry::decode::LogFormats;

#[derive(Debug, Clone, clap::Args)]
#[group(id = "telemetry-files")]
pub struct Args {
    /// Traces or access logs: files, folders or archives, or - for standard input
    #[arg(value_name = "TELEMETRY", required = true)]
    pub telemetry: Vec<PathBuf>,
    #[command(flatten)]
    pub access_log: access_log::Args,
}

impl Args {
    /// Reads everything into one assembled window, and warns of what was skipped.
    pub fn read(&self) -> anyhow::Result<Window> {
        self.read_in(LogFormats::NONE).inspect(warn_of_skipped)
    }

    /// Like [`Args::read`], with the log formats in `manifests`, which have been read.
    pub fn read_beside(&self, manifests: &manifests::Args) -> anyhow::Result<Window> {
        self.read_in(manifests.log_formats()).inspect(warn_of_skipped)
    }

    /// Like [`Args::read`], for a command that reports the window's tally itself.
    pub fn read_without_tally(&self) -> anyhow::Result<Window> {
        self.read_in(LogFormats::NONE)
    }

    fn read_in(&self, configured: LogFormats) -> anyhow::Result<Window> {
        let formats = [self.access_log.read()?, configured].into_iter().collect();
        let mut paths = Vec::new();
        for path in &self.telemetry {
            paths.extend(if is_stdin(path) { vec![path.clone()] } else { files::list(path)? });
        }
        let progress = progress(&paths)?;
        let mut reader = Reader::with_formats(formats);
        for path in &paths {
            let (name, input) = open(path)?;
            reader.add(&name, progress.wrap_read(input));
        }
        let finished = reader.finish();
        progress.finish_and_clear();
        let (window, troubles) = finished?;
        troubles.lines().for_each(output::warn);
        Ok(window)
    }
}

fn warn_of_skipped(window: &Window) {
    for (reason, count) in window.tally.skipped.iter().filter(|(why, _)| !why.is_harmless()) {
        output::warn(format!("skipped {count}: {}", reason.explanation()));
    }
}

fn is_stdin(path: &Path) -> bool {
    path.as_os_str() == "-"
}

fn open(path: &Path) -> anyhow::Result<(String, Box<dyn Read>)> {
    if is_stdin(path) {
        return Ok(("standard input".into(), Box::new(io::stdin().lock())));
    }
    let file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
    Ok((path.display().to_string(), Box::new(file)))
}

/// Drawn only on a terminal. Pipes have no length, so they get a count of bytes without a bar.
fn progress(paths: &[PathBuf]) -> anyhow::Result<ProgressBar> {
    let length = |path: &PathBuf| Some(path.metadata().ok().filter(|file| file.is_file())?.len());
    let (bar, template) = match paths.iter().map(length).sum() {
        Some(total) => (ProgressBar::new(total), "reading {wide_bar} {bytes}/{total_bytes}"),
        None => (ProgressBar::no_length(), "reading {bytes}"),
    };
    Ok(bar
        .with_style(ProgressStyle::with_template(template)?)
        .with_finish(ProgressFinish::AndClear))
}
