//! `--state`: the controller's memory, kept in a file between calls.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;

use crate::control::memory::Memory;

#[derive(Debug, clap::Args)]
#[group(skip)]
pub struct Args {
    /// Keep what earlier windows taught in this file, between calls; it is made if missing
    #[arg(long, value_name = "FILE")]
    state: Option<PathBuf>,
}

impl Args {
    /// What the file holds; nothing, if there is none.
    pub fn load(&self) -> anyhow::Result<Memory> {
        Ok(self.state.as_deref().map(read).transpose()?.unwrap_or_default())
    }

    /// Puts `memory` in the file, if one was named.
    pub fn save(&self, memory: &Memory) -> anyhow::Result<()> {
        let Some(path) = &self.state else { return Ok(()) };
        replace(path, memory)
            .with_context(|| format!("cannot write the state to {}", path.display()))
    }
}

fn read(path: &Path) -> anyhow::Result<Memory> {
    let opened = || {
        let bytes = match std::fs::read(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            read => read?,
        };
        let (text, ..) = encoding_rs::UTF_8.decode(&bytes);
        anyhow::Ok(if text.trim().is_empty() {
            Memory::default()
        } else {
            Memory::from_json(&text)?
        })
    };
    opened().with_context(|| {
        format!("cannot read the state in {}; name another file to start afresh", path.display())
    })
}

/// Replaces the file whole, so that a crash leaves the old state or the new one.
fn replace(path: &Path, memory: &Memory) -> io::Result<()> {
    let path = path.canonicalize().unwrap_or_else(|_| path.to_owned());
    if path.exists() && !path.is_file() {
        return std::fs::write(path, memory.to_json());
    }
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
    let mut file = tempfile::NamedTempFile::new_in(folder.unwrap_or(Path::new(".")))?;
    writeln!(file, "{}", memory.to_json())?;
    file.persist(path)?;
    Ok(())
}
