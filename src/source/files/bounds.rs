//! Bounds on what one input can make us read and hold.

use std::cell::Cell;
use std::io::{self, Read};

/// The longest line that is not JSON, row of CSV, or string in JSON. Envoy takes 8 MiB of headers
/// at the very most, and log stores take far less.
pub const LINE_BYTES: usize = 16 << 20;

/// The longest JSON document or protobuf message, after decompression.
pub const DOCUMENT_BYTES: usize = 512 << 20;

/// An input may unpack to this many times its size. Real telemetry gives 10 to 100.
pub const RATIO: u64 = 300;

/// Whatever its size, it may unpack to this many bytes.
pub const UNPACKED_BYTES: u64 = 64 << 20;

pub fn line_too_long() -> io::Error {
    io::Error::other(format!("a line or a value is over the limit of {} MiB", LINE_BYTES >> 20))
}

pub fn document_too_long() -> io::Error {
    io::Error::other(format!(
        "a document or message is over the limit of {} MiB; put each record on a line of its own, \
         or export it in parts",
        DOCUMENT_BYTES >> 20
    ))
}

/// Appends the rest of `input` to `bytes`, up to [`DOCUMENT_BYTES`].
pub fn read_rest(input: impl Read, mut bytes: Vec<u8>) -> io::Result<Vec<u8>> {
    let mut input = input.take(DOCUMENT_BYTES.saturating_sub(bytes.len()) as u64);
    while input.limit() > 0 {
        // Left to itself, the buffer would double past the limit.
        let more = (bytes.len() as u64).max(1 << 10).min(input.limit());
        bytes.try_reserve_exact(more as usize)?;
        if (input.by_ref().take(more).read_to_end(&mut bytes)? as u64) < more {
            return Ok(bytes);
        }
    }
    if input.into_inner().read(&mut [0])? == 0 { Ok(bytes) } else { Err(document_too_long()) }
}

/// How many bytes one input has given, and how many all its layers of compression have.
#[derive(Default)]
pub struct Inflation {
    packed: Cell<u64>,
    unpacked: Cell<u64>,
}

impl Inflation {
    /// Counts the input itself.
    pub fn packed(&self, input: impl Read) -> impl Read {
        Watched::new(input, |bytes: &[u8]| {
            self.packed.update(|count| count + bytes.len() as u64);
            Ok(())
        })
    }

    /// Counts what a decompressor gives, and fails once that is too much.
    pub fn unpacked(&self, input: impl Read) -> impl Read {
        Watched::new(input, |bytes: &[u8]| {
            self.unpacked.update(|count| count + bytes.len() as u64);
            if self.unpacked.get() <= UNPACKED_BYTES.max(RATIO * self.packed.get()) {
                return Ok(());
            }
            Err(io::Error::other(format!(
                "it unpacks to over {RATIO} times its size, which is the limit; if it is telemetry, \
                 unpack it first"
            )))
        })
    }
}

/// JSON that fails once a string, or whatever stands between two, is over [`LINE_BYTES`].
pub fn json(input: impl Read) -> impl Read {
    let mut unquoted = 0;
    Watched::new(input, move |bytes: &[u8]| {
        unquoted =
            memchr::memrchr(b'"', bytes).map_or(unquoted + bytes.len(), |at| bytes.len() - at);
        if unquoted > LINE_BYTES { Err(line_too_long()) } else { Ok(()) }
    })
}

/// Shows what is read to a function that can stop it.
struct Watched<R, F> {
    input: R,
    watch: F,
}

impl<R, F> Watched<R, F> {
    fn new(input: R, watch: F) -> Self {
        Self { input, watch }
    }
}

impl<R: Read, F: FnMut(&[u8]) -> io::Result<()>> Read for Watched<R, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let most = buffer.len().min(1 << 20);
        let length = self.input.read(&mut buffer[..most])?;
        (self.watch)(&buffer[..length]).map(|()| length)
    }
}
