//! OTLP traces and logs in protobuf.

#![no_main]

use fluidlb_fuzz::decoding;
use fluidlb_fuzz::telemetry::decode;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| decoding(|window| decode::otlp_protobuf(
    bytes, None, window
)));
