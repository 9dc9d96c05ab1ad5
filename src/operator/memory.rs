//! The controller's memory as `status.memory` holds it: small enough for `kubectl describe`.

use std::io::{Read, Write};
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;

use super::fault::Fault;
use crate::api::status::BalancingPolicyStatus;
use crate::control::memory::Memory;

/// Far above the memory of the largest mesh.
const MAX_BYTES: u64 = 16 << 20;

/// A policy's memory as its worker has it: that of its status, and whatever has been learnt since.
#[derive(Default)]
pub struct Remembered {
    memory: Arc<Memory>,
    /// The stored form that it descends from.
    stored: Option<String>,
    is_ahead: bool,
}

impl Remembered {
    /// Starts again from `status` unless that holds what was last stored. Someone may have removed
    /// it, or our write may have failed.
    pub fn follow(&mut self, status: &BalancingPolicyStatus) -> Result<(), Fault> {
        if status.memory != self.stored {
            let memory = Arc::new(unpack(status.memory.as_deref())?);
            *self = Self { memory, stored: status.memory.clone(), is_ahead: false };
        }
        Ok(())
    }

    pub fn shared(&self) -> Arc<Memory> {
        Arc::clone(&self.memory)
    }

    pub fn replace(&mut self, memory: Memory) {
        (self.memory, self.is_ahead) = (Arc::new(memory), true);
    }

    /// Puts it into `status`.
    pub async fn store(&mut self, status: &mut BalancingPolicyStatus) {
        let memory = self.shared();
        if self.is_ahead
            && let Ok(packed) = tokio::task::spawn_blocking(move || pack(&memory)).await
        {
            (self.stored, self.is_ahead) = (Some(packed), false);
            status.memory.clone_from(&self.stored);
        }
    }
}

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
