//! A format of the user's own on the first line, and a log to read by it.

#![no_main]

use fluidlb_fuzz::telemetry::decode;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Some((format, log)) = decode::text(bytes).split_once('\n') {
        fluidlb_fuzz::decoding_by(format, log);
    }
});
