//! The spans of a trace in Zipkin's JSON.

#![no_main]

use fluidlb_fuzz::decoding;
use fluidlb_fuzz::telemetry::decode;

libfuzzer_sys::fuzz_target!(|spans: &str| decoding(|window| decode::json(
    &format!("[[{spans}]]"),
    window
)));
