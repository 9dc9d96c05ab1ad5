//! OTLP traces and logs in JSON.

#![no_main]

use fluidlb_fuzz::decoding;
use fluidlb_fuzz::telemetry::decode;

libfuzzer_sys::fuzz_target!(|text: &str| decoding(|window| decode::otlp_json(text, window)));
