//! Input that would fill any memory is refused, under a cap on memory and on CPU time.
#![cfg(target_os = "linux")]

use std::io::Write;
use std::process::Command;

use flate2::Compression;
use flate2::write::GzEncoder;

const SPANS: &str = "examples/recording/spans.jsonl.gz";

/// What `fluidlb` says when it fails on `input`, given last. A cap that it hits would kill it.
fn refusal(args: &[&str], input: &[u8]) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, input).unwrap();
    let mut capped = Command::new("prlimit");
    capped.args([&format!("--data={}", 1_500 << 20), "--cpu=30", env!("CARGO_BIN_EXE_fluidlb")]);
    capped.env("RAYON_NUM_THREADS", "2").env("MIMALLOC_ARENA_RESERVE", "64MiB");
    let output = capped.args(args).arg(file.path()).output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr).into_owned();
    assert!(output.status.code() == Some(1) && said.len() < 600, "{}: {said:.600}", output.status);
    said
}

/// Four gigabytes of `pattern`, in gzip members of a megabyte.
fn bomb(pattern: &str) -> Vec<u8> {
    let mut member = GzEncoder::new(Vec::new(), Compression::best());
    member.write_all(pattern.repeat((1 << 20) / pattern.len()).as_bytes()).unwrap();
    member.finish().unwrap().repeat(4_096)
}

#[test]
fn aliases_and_nesting_in_manifests() {
    let level = |at: usize| format!("a{at}: &a{at} [{}]\n", format!("*a{},", at - 1).repeat(9));
    let aliases = format!("a0: &a0 [x]\n{}", (1..30).map(level).collect::<String>());
    assert!(refusal(&["plan", SPANS, "-f"], aliases.as_bytes()).contains("alias"));
    let nested = format!("a: {}", "[".repeat(2_000_000));
    assert!(refusal(&["plan", SPANS, "-f"], nested.as_bytes()).contains("deep"));
}

#[test]
fn an_endless_line_and_an_archive_of_nothing() {
    assert!(refusal(&["inspect"], &bomb("x")).contains("line"));
    assert!(refusal(&["inspect"], &bomb("the same line again\n")).contains("times"));
}
