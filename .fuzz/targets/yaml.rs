//! Manifests in any encoding, within the bounds on nesting and aliases.

#![no_main]

use fluidlb_fuzz::yaml;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(documents) = yaml::decode(bytes).and_then(|text| yaml::documents(&text)) {
        // JSON takes six bytes for a control character.
        let written: usize = documents.iter().map(|document| document.to_string().len()).sum();
        assert!(written <= 6 * (16 * bytes.len() + (4 << 20)));
    }
});
