use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use prost::Message;

use super::*;
use crate::telemetry::Skip;
use crate::telemetry::fixtures::{self, NOON, checkout, checkouts, spelt_out};

fn read(bytes: &[u8]) -> Result<(Window, Troubles), FileError> {
    let mut reader = Reader::default();
    reader.add("input", bytes);
    reader.finish()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    zstd::encode_all(bytes, 1).unwrap()
}

fn tar(members: &[(&str, &[u8])]) -> Vec<u8> {
    let mut archive = tar::Builder::new(Vec::new());
    for (name, bytes) in members {
        let mut header = tar::Header::new_gnu();
        header.set_size(bytes.len() as u64);
        archive.append_data(&mut header, name, *bytes).unwrap();
    }
    archive.into_inner().unwrap()
}

fn framed(message: &[u8]) -> Vec<u8> {
    [&(message.len() as u32).to_be_bytes(), message].concat()
}

#[test]
fn every_wrapping_gives_the_same_window() {
    let traces = [checkout(1, NOON), checkout(2, NOON)];
    let [a, b] = traces.each_ref().map(|hops| fixtures::otlp_json(hops).to_string());
    let [x, y] = traces.each_ref().map(|hops| fixtures::otlp_spans(hops).encode_to_vec());
    let (lines, pretty) =
        (format!("{a}\n{b}\n"), format!("{:#}", fixtures::jaeger(&traces.concat())));
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    let forms: [(&str, Vec<u8>); _] = [
        ("CRLF and a mark", format!("\u{feff}{a}\r\n\r\n{b}").into()),
        ("no line end between", format!("{a}{b}").into()),
        ("a pretty document", format!("\n{pretty}").into()),
        ("PowerShell", utf16(&format!("\u{feff}{pretty}"), u16::to_le_bytes)),
        ("UTF-16 without a mark", utf16(&lines, u16::to_be_bytes)),
        ("two gzip members", [gzip(format!("{a}\n").as_bytes()), gzip(b.as_bytes())].concat()),
        ("zstd", zstd(lines.as_bytes())),
        ("protobuf", [&*x, &*y].concat()),
        ("framed", [framed(&x), framed(&y)].concat()),
        ("framed zstd", [framed(&zstd(&x)), framed(&zstd(b.as_bytes()))].concat()),
        ("mixed archive", gzip(&tar(&[("a", &gzip(a.as_bytes())), ("._a", &[0]), ("b", &y)]))),
    ];
    let (expected, _) = read(lines.as_bytes()).unwrap();
    assert_eq!(expected.records.len(), 6);
    for (form, bytes) in forms {
        let (window, troubles) = read(&bytes).unwrap_or_else(|error| panic!("{form}: {error}"));
        assert_eq!(spelt_out(&window), spelt_out(&expected), "{form}");
        assert_eq!((troubles.lines().count(), window.tally.skipped.len()), (0, 0), "{form}");
    }
}

#[test]
fn lines_that_cross_blocks_are_read_whole() {
    let log = fixtures::text_log(&checkouts(1_500, NOON));
    assert!(log.len() > 2 * piece::BLOCK);
    let (window, _) = read(log.as_bytes()).unwrap();
    assert_eq!((window.records.len(), window.tally.skipped.len()), (4_500, 0));
}

#[test]
fn a_line_may_end_in_a_carriage_return_alone() {
    let log = fixtures::text_log(&checkout(1, NOON)).replace('\n', "\r");
    assert_eq!(read(log.as_bytes()).unwrap().0.records.len(), 3);
}

#[test]
fn a_damaged_first_line_costs_only_itself() {
    let log = fixtures::json_log(&checkouts(2, NOON));
    let (window, _) = read(format!("{{\"start_time\":\n{log}").as_bytes()).unwrap();
    assert_eq!((window.records.len(), window.tally.count(Skip::CutShort)), (6, 1));
}

#[test]
fn a_file_that_is_cut_short_keeps_its_start_and_is_named() {
    let compressed = gzip(fixtures::text_log(&checkouts(200, NOON)).as_bytes());
    let message = framed(&fixtures::otlp_spans(&checkout(1, NOON)).encode_to_vec());
    for whole in [compressed, message.repeat(3)] {
        let (window, troubles) = read(&whole[..whole.len() / 2]).unwrap();
        let trouble = troubles.lines().next().unwrap();
        assert!(
            trouble.starts_with("input: ") && trouble.ends_with("records were read"),
            "{trouble}"
        );
        assert!(window.records.len() >= 3);
    }
}

#[test]
fn input_with_nothing_usable_names_the_file_and_the_cause() {
    let nested = (0..8).fold(Vec::from("{}"), |bytes, _| gzip(&bytes));
    let cases: [(&[u8], &str); _] = [
        (b"", "input: holds no spans or access-log lines"),
        (b"{\"data\":[],\"total\":0}", "input: holds no spans or access-log lines"),
        (b"kind: Pod\n", "input: skipped 1: neither spans nor access-log lines"),
        (b"{\n \"data\": [oops]\n}", "input: invalid JSON: expected value at line 2"),
        (b"PK\x03\x04", "input: zip, xz and bzip2 are not read"),
        (b"\n\x05\x12", "input: invalid OTLP protobuf"),
        (&gzip(&[0; 1 << 20]), "input: a binary file"),
        (&nested, "input: packed more than 5 deep"),
        (&tar(&[("notes.txt", b"hello")]), "input: notes.txt: skipped 1"),
    ];
    for (bytes, cause) in cases {
        let error = read(bytes).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
