//! The decoders, built without the rest of fluidlb, and what must hold whatever they are fed.

#![allow(dead_code, unused_imports, reason = "some of it serves parts that are left out here")]

#[path = "../../src/source/files/mod.rs"]
pub mod files;
#[path = "../../src/telemetry/mod.rs"]
pub mod telemetry;
#[path = "../../src/yaml/mod.rs"]
pub mod yaml;

use std::collections::HashSet;

use telemetry::Window;
use telemetry::decode::{Decoder, LogFormats};

/// Decodes into an empty window, assembles it and checks it.
pub fn decoding<T>(decode: impl FnOnce(&mut Window) -> T) {
    let mut window = Window::default();
    decode(&mut window);
    let unpacked = Window::unpack(&window.pack()).expect("what was packed unpacks");
    assert_eq!(unpacked.records, window.records);
    for (unpacked, record) in unpacked.records.iter().zip(&window.records) {
        assert_eq!((unpacked.marks(), unpacked.port()), (record.marks(), record.port()));
    }
    window.assemble();
    check(&window);
}

/// Reads a log by a format, if that can be used.
pub fn decoding_by(format: &str, log: &str) {
    if let Ok(formats) = LogFormats::parse(format) {
        decoding(|window| Decoder::new(&formats, window).lines(log));
    }
}

/// Every record that was read is there or counted, in traces whose ids are unique.
pub fn check(window: &Window) {
    let skipped: u64 = window.tally.skipped.values().sum();
    assert!(window.records.len() as u64 + skipped >= window.tally.spans + window.tally.logs);
    assert!(window.records.is_sorted_by_key(|record| (record.trace, record.start_ns)));
    for trace in window.traces() {
        let ids: HashSet<u64> = trace.iter().map(|record| record.id).collect();
        assert_eq!(ids.len(), trace.len());
        for record in trace {
            assert_ne!(record.id, record.parent);
            assert!(!window.names[record.path].contains('?'));
        }
    }
}
