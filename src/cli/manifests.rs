//! `-f`, as kubectl takes it.

use std::cell::RefCell;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::Context;

use super::access_log;
use crate::mesh::manifests::{Bundle, Manifests};
use crate::telemetry::decode::LogFormats;
use crate::yaml;

/// Above `kubectl get pods,nodes -A -o yaml` of a large cluster.
const MAX_FILE_BYTES: u64 = 256 << 20;

#[derive(Debug, clap::Args)]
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
    /// The policy, valid, with all that it refers to.
    pub fn read(&self) -> anyhow::Result<Bundle> {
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
        Ok(manifests.select(self.policy.as_deref(), self.namespace.as_deref())?)
    }

    /// The access-log formats that the manifests read so far configure.
    pub fn log_formats(&self) -> LogFormats {
        self.log_formats.borrow().clone()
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
