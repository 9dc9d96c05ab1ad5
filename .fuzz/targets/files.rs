//! Compression, archives, encodings, framing and CSV, around any format.

#![no_main]

use fluidlb_fuzz::files::Reader;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut reader = Reader::default();
    reader.add("input", bytes);
    if let Ok((window, _)) = reader.finish() {
        fluidlb_fuzz::check(&window);
    }
});
