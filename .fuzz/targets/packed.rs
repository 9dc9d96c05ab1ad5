//! The records that one replica hands to another.

#![no_main]

use fluidlb_fuzz::telemetry::Window;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(part) = Window::unpack(bytes) {
        let mut window = Window::default();
        window.absorb(&part);
        window.assemble();
        assert!(window.records.len() <= part.records.len());
    }
});
