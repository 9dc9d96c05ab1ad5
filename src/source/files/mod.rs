//! Telemetry read from files, folders, archives and standard input.
//!
//! The calling thread unwraps each input and cuts it into pieces, which every core decodes. They
//! are merged in the order they were cut, so the result does not depend on timing.

mod bounds;
mod overlap;
mod piece;
#[cfg(test)]
mod tests;
mod text;
mod unwrap;

use std::collections::VecDeque;
use std::fmt;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};

use itertools::Itertools;
use walkdir::WalkDir;

use crate::telemetry::decode::{DecodeError, LogFormats};
use crate::telemetry::{Tally, Window};
use piece::{Piece, Pieces};
use unwrap::is_hidden;

/// Past this many records (under a gigabyte), the input is thinned by trace.
const MAX_RECORDS: usize = 10_000_000;

/// How many pieces, and how many of their bytes, may wait to be decoded or merged.
const QUEUE: (usize, usize) = (64, 16 << 20);

/// How many troubled files are named.
const NAMED: usize = 10;

/// Why there is no window.
#[derive(Debug, thiserror::Error)]
pub enum FileError {
    /// A path could not be listed.
    #[error("cannot read {}", path.display())]
    Unreadable {
        /// The path.
        path: PathBuf,
        /// What the system said.
        source: io::Error,
    },
    /// A folder without files.
    #[error("{} holds no files", .0.display())]
    EmptyFolder(PathBuf),
    /// No input held a span or an access-log line that could be used.
    #[error("no usable telemetry\n{}", .0.lines().join("\n"))]
    NothingUsable(Troubles),
}

/// The files that could not be read whole, or held nothing usable, each with its cause.
#[derive(Debug, Default)]
pub struct Troubles {
    named: Vec<String>,
    more: usize,
}

impl Troubles {
    /// A line for each.
    pub fn lines(&self) -> impl Iterator<Item = String> {
        let more = (self.more > 0).then(|| format!("and {} more files", self.more));
        self.named.iter().cloned().chain(more)
    }

    fn add(&mut self, file: &str, cause: impl fmt::Display) {
        if self.named.len() < NAMED {
            self.named.push(format!("{file}: {cause}"));
        } else {
            self.more += 1;
        }
    }
}

/// The files at `path`: itself, or those in and under a folder, less the hidden ones.
pub fn list(path: &Path) -> Result<Vec<PathBuf>, FileError> {
    let unreadable = |path: &Path, source| FileError::Unreadable { path: path.into(), source };
    if !path.metadata().map_err(|source| unreadable(path, source))?.is_dir() {
        return Ok(vec![path.into()]);
    }
    let walk = WalkDir::new(path).follow_links(true).sort_by_file_name().into_iter();
    let mut files = Vec::new();
    for entry in walk.filter_entry(|entry| entry.depth() == 0 || !is_hidden(entry.path())) {
        let entry = entry.map_err(|error| unreadable(path, error.into()))?;
        if entry.file_type().is_file() {
            files.push(entry.into_path());
        }
    }
    if files.is_empty() { Err(FileError::EmptyFolder(path.into())) } else { Ok(files) }
}

/// Reads any number of inputs, of any format, into one window.
#[derive(Default)]
pub struct Reader {
    window: Window,
    formats: Arc<LogFormats>,
    troubles: Troubles,
    queue: VecDeque<Pending>,
    queued_bytes: usize,
    file: FileSoFar,
}

enum Pending {
    Piece { bytes: usize, decoded: mpsc::Receiver<(Window, Option<DecodeError>)> },
    End { file: String, error: Option<io::Error> },
}

/// What has been merged of the file at the head of the queue.
#[derive(Default)]
struct FileSoFar {
    usable: usize,
    tally: Tally,
    error: Option<DecodeError>,
}

impl Reader {
    /// A reader of logs that may be in these formats.
    pub(crate) fn with_formats(formats: LogFormats) -> Self {
        Self { formats: Arc::new(formats), ..Self::default() }
    }

    /// Reads `input` to its end. `name` is what messages call it.
    pub fn add(&mut self, name: &str, input: impl Read) {
        unwrap::read(name, input, self);
    }

    /// The assembled window, and what went wrong on the way.
    pub fn finish(mut self) -> Result<(Window, Troubles), FileError> {
        while self.merge_next() {}
        if self.window.records.is_empty() {
            return Err(FileError::NothingUsable(self.troubles));
        }
        self.window.assemble();
        self.window.untrimmed_ns = overlap::keep(&mut self.window);
        Ok((self.window, self.troubles))
    }

    fn enqueue(&mut self, pending: Pending) {
        self.queue.push_back(pending);
        while self.queue.len() > QUEUE.0 || self.queued_bytes > QUEUE.1 && self.queue.len() > 2 {
            self.merge_next();
        }
    }

    fn merge_next(&mut self) -> bool {
        match self.queue.pop_front() {
            Some(Pending::Piece { bytes, decoded }) => {
                let (window, error) = decoded.recv().expect("every piece is decoded");
                self.queued_bytes -= bytes;
                self.file.usable += window.records.len();
                self.file.tally.add(&window.tally);
                self.file.error = self.file.error.take().or(error);
                self.window.absorb(&window);
                self.window.thin_to_fit(MAX_RECORDS);
            }
            Some(Pending::End { file, error }) => {
                if let Some(cause) = std::mem::take(&mut self.file).trouble(error) {
                    self.troubles.add(&file, cause);
                }
            }
            None => return false,
        }
        true
    }
}

impl Pieces for Reader {
    fn formats(&self) -> &LogFormats {
        &self.formats
    }

    fn decode(&mut self, piece: Piece) {
        let (sender, decoded) = mpsc::sync_channel(1);
        let (bytes, formats) = (piece.len(), Arc::clone(&self.formats));
        rayon::spawn(move || drop(sender.send(piece.decode(&formats))));
        self.queued_bytes += bytes;
        self.enqueue(Pending::Piece { bytes, decoded });
    }

    fn end(&mut self, file: &str, error: Option<io::Error>) {
        self.enqueue(Pending::End { file: file.to_owned(), error });
    }
}

impl FileSoFar {
    fn trouble(self, error: Option<io::Error>) -> Option<String> {
        let error = error.map(|error| error.to_string()).or(self.error.map(|e| e.to_string()));
        match (error, self.usable) {
            (Some(error), 0) => Some(error),
            (Some(error), usable) => Some(format!("{error}; {usable} records were read")),
            (None, 0) => Some(match self.tally.skipped.iter().max_by_key(|(_, count)| **count) {
                Some((reason, count)) => format!("skipped {count}: {}", reason.explanation()),
                None => "holds no spans or access-log lines".into(),
            }),
            (None, _) => None,
        }
    }
}
