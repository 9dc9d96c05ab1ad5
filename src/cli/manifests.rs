//! `-f`, as kubectl takes it.

use std::cell::RefCell;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::Context;
use itertools::Itertools;

use super::{access_log, refused};
use crate::control::diagnose::implied;
use crate::control::snapshot::Snapshot;
use crate::mesh::bundle::Bundle;
use crate::mesh::manifests::{Glimpse, Manifests};
use crate::telemetry::Window;
use crate::telemetry::decode::LogFormats;
use crate::yaml;

/// Above `kubectl get pods,nodes -A -o yaml` of a large cluster.
const MAX_FILE_BYTES: u64 = 256 << 20;

#[derive(Debug, Default, clap::Args)]
#[group(id = "manifests")]
pub struct Args {
    /// Manifests: a file, a folder, or - for standard input. They hold a BalancingPolicy, its
    /// CostModel and its targets, and may hold Pods and Nodes
    #[arg(short = 'f', long = "filename", value_name = "FILE", required = true)]
    pub filenames: Vec<PathBuf>,
    /// The policy to use, when the manifests hold several
    #[arg(long, value_name = "NAME")]
    pub policy: Option<String>,
    /// The namespace of manifests that name none
    #[arg(short, long)]
    pub namespace: Option<String>,
    /// Noted on reading, since standard input cannot be read twice.
    #[arg(skip)]
    log_formats: RefCell<LogFormats>,
}

impl Args {
    /// These files, with no policy chosen.
    pub fn of(filenames: Vec<PathBuf>) -> Self {
        Self { filenames, ..Self::default() }
    }

    /// The policy, valid, with all that it refers to, and the window that `telemetry` reads. That
    /// stands in where the manifests hold no Services or Nodes.
    pub fn read(
        &self,
        telemetry: impl FnOnce() -> anyhow::Result<Window>,
    ) -> anyhow::Result<(Bundle, Window)> {
        let manifests = self.load()?;
        let chosen = manifests.choose(self.policy.as_deref(), self.namespace.as_deref())?;
        let window = telemetry()?;
        let mut bundle = manifests.bundle_of(chosen, &glimpse(&window))?;
        refused::reconsider(&mut bundle, &window);
        Ok((bundle, window))
    }

    /// The same for a question about one window, in which a policy that states no objectives gets
    /// those that the window implies.
    pub fn read_with_objectives(
        &self,
        telemetry: impl FnOnce() -> anyhow::Result<Window>,
    ) -> anyhow::Result<(Bundle, Window)> {
        let (mut bundle, window) = self.read(telemetry)?;
        if let Some(policy) = implied::drafted(&Snapshot::of(&bundle, &window)) {
            bundle.policy = policy;
        }
        Ok((bundle, window))
    }

    /// The objects of all the files.
    pub fn load(&self) -> anyhow::Result<Manifests> {
        let mut manifests = Manifests::default();
        for given in &self.filenames {
            for path in files(given).with_context(|| given.display().to_string())? {
                let name =
                    if is_stdin(&path) { "standard input".into() } else { path.to_string_lossy() };
                let text = text(&path).with_context(|| name.to_string())?;
                manifests.add(&name, &text)?;
                self.log_formats.borrow_mut().extend(access_log::in_manifests(&text));
            }
        }
        Ok(manifests)
    }

    /// The access-log formats that the manifests read so far configure.
    pub fn log_formats(&self) -> LogFormats {
        self.log_formats.borrow().clone()
    }
}

/// What `window` shows of the cluster.
pub fn glimpse(window: &Window) -> Glimpse {
    let texts = |names: Vec<_>| {
        names
            .into_iter()
            .unique()
            .map(|name| window.names[name].to_owned())
            .filter(|text: &String| !text.is_empty())
            .collect()
    };
    Glimpse {
        hosts: texts(window.records.iter().map(|record| record.host).dedup().collect()),
        localities: texts(window.reporters().iter().map(|reporter| reporter.locality).collect()),
    }
}

fn is_stdin(path: &Path) -> bool {
    path == Path::new("-")
}

/// The file itself, or a folder's manifests by name.
fn files(path: &Path) -> io::Result<Vec<PathBuf>> {
    if !path.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let mut files = Vec::new();
    for entry in path.read_dir()? {
        let file = entry?.path();
        let extension = file.extension().unwrap_or_default().to_ascii_lowercase();
        if file.is_file() && ["yaml", "yml", "json"].iter().any(|&known| extension == known) {
            files.push(file);
        }
    }
    files.sort();
    Ok(files)
}

pub fn text(path: &Path) -> anyhow::Result<String> {
    let source: Box<dyn Read> =
        if is_stdin(path) { Box::new(io::stdin()) } else { Box::new(std::fs::File::open(path)?) };
    let mut bytes = Vec::new();
    let length = source.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    anyhow::ensure!(length as u64 <= MAX_FILE_BYTES, "is over {} MiB", MAX_FILE_BYTES >> 20);
    Ok(yaml::decode(&bytes)?)
}
