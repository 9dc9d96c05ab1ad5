//! The controller's memory as `status.memory` holds it: small enough for `kubectl describe`.

use std::io::{Read, Write};

use base64::prelude::{BASE64_STANDARD, Engine};
use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;

use super::fault::Fault;
use crate::control::memory::Memory;

/// Far above the memory of the largest mesh.
const MAX_BYTES: u64 = 16 << 20;

pub fn pack(memory: &Memory) -> String {
    let mut gzip = GzEncoder::new(Vec::new(), Compression::default());
    let packed = gzip.write_all(memory.to_json().as_bytes()).and_then(|()| gzip.finish());
    BASE64_STANDARD.encode(packed.expect("a Vec takes every write"))
}

/// Memory that cannot be read is kept, since a newer version may come back for it.
pub fn unpack(stored: Option<&str>) -> Result<Memory, Fault> {
    let read = |stored| -> Result<Memory, Box<dyn std::error::Error>> {
        let mut json = String::new();
        GzDecoder::new(&BASE64_STANDARD.decode(stored)?[..])
            .take(MAX_BYTES)
            .read_to_string(&mut json)?;
        Ok(Memory::from_json(&json)?)
    };
    stored.map_or(Ok(Memory::default()), read).map_err(|error| {
        let fix = "run the version that wrote it, or remove the field to start afresh";
        Fault::new("MemoryUnreadable", format!("status.memory cannot be read ({error}); {fix}"))
    })
}
