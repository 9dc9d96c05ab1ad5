//! The members of a trace in Jaeger's JSON.

#![no_main]

use fluidlb_fuzz::decoding;
use fluidlb_fuzz::telemetry::decode;

libfuzzer_sys::fuzz_target!(|members: &str| {
    decoding(|window| decode::json(&format!("{{\"data\":[{{{members}}}]}}"), window));
});
