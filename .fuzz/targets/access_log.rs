//! Access logs in text and JSON, with their prefixes and in the exports of log stores.

#![no_main]

use fluidlb_fuzz::decoding;
use fluidlb_fuzz::telemetry::decode;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| decoding(|window| decode::lines(
    &decode::text(bytes),
    window
)));
