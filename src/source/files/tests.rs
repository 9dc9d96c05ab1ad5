use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use prost::Message;

use super::*;
use crate::telemetry::Skip;
use crate::telemetry::fixtures::{self, Hop, NOON, WEB, checkout, checkouts, exports, spelt_out};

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

#[test]
fn every_export_of_a_log_store_gives_the_same_window() {
    let hops = checkouts(3, NOON);
    for write in [Hop::log_line, |hop: &Hop| hop.log_fields().to_string()] {
        let prefixed = |hop: &Hop| format!("[pod/{}/istio-proxy] {}\n", hop.pod.name, write(hop));
        let (expected, _) = read(hops.iter().map(prefixed).collect::<String>().as_bytes()).unwrap();
        assert_eq!(expected.records.len(), 9);
        for (store, export) in exports::of_lines(&hops, write) {
            let (window, _) = read(export.as_bytes()).unwrap_or_else(|e| panic!("{store}: {e}"));
            assert_eq!(spelt_out(&window), spelt_out(&expected), "{store}");
            assert_eq!(window.tally, expected.tally, "{store}");
        }
    }
}

#[test]
fn a_table_of_fields_is_read_as_a_spreadsheet_saves_it() {
    let hops: Vec<Hop> = checkout(1, NOON)
        .into_iter()
        .map(|hop| Hop { status: 503, agent: "curl", ..hop })
        .collect();
    let row = |hop: &Hop| {
        let cell = |value: &serde_json::Value| match value.as_u64() {
            Some(number) => format!("{number}.0"),
            None => value.as_str().unwrap_or_default().to_owned(),
        };
        hop.log_fields().as_object().unwrap().values().map(cell).join(", ")
    };
    let header = hops[0].log_fields().as_object().unwrap().keys().join(", ");
    let table =
        format!("Proxy log\nExported today\n{header}\n{}\n,,\n", hops.iter().map(row).join("\n"));
    let [table, lines] =
        [table, fixtures::json_log(&hops)].map(|text| read(text.as_bytes()).unwrap().0);
    assert_eq!((spelt_out(&table), &table.tally), (spelt_out(&lines), &lines.tally));
}

#[test]
fn spans_are_found_in_the_hits_of_a_store() {
    let hops = checkout(1, NOON);
    let (expected, _) = read(fixtures::zipkin(&hops).to_string().as_bytes()).unwrap();
    for (store, export) in exports::of_spans(&hops) {
        let (window, _) = read(export.as_bytes()).unwrap_or_else(|e| panic!("{store}: {e}"));
        assert_eq!(spelt_out(&window), spelt_out(&expected), "{store}");
    }
}

#[test]
fn an_entry_may_be_spread_over_several_objects() {
    let entry = serde_json::json!([{
        "httpRequest": {"latency": "0.045492s", "requestMethod": "GET", "status": 503,
            "requestUrl": "http://cart:80/items", "serverIp": "10.0.0.2:80"},
        "labels": {"request_id": "a", "upstream_cluster": "inbound|80||",
            "destination_service_host": "cart.shop.svc.cluster.local"},
        "resource": {"labels": {"pod_name": "cart-0"}}, "timestamp": "2026-01-01T12:00:00.000001Z",
    }]);
    let (window, _) = read(entry.to_string().as_bytes()).unwrap();
    let (record, names) = &spelt_out(&window)[0];
    assert_eq!((record.start_ns, record.duration_ns), ((NOON + 1) * 1_000, 45_492_000));
    assert_eq!(
        (record.failed, &names[..4]),
        (true, &["cart.shop", "shop", "cart-0", "10.0.0.2"][..])
    );
}

#[test]
fn an_endless_line_is_refused_soon_after_the_limit() {
    for start in ["", "{\"log\":\"", "[\n{\"log\":\"", "time,log\n1,\"a\"\n2,\""] {
        let mut endless = start.as_bytes().chain(io::repeat(b'a')).take(u64::MAX);
        let mut reader = Reader::default();
        reader.add("input", &mut endless);
        let error = reader.finish().unwrap_err().to_string();
        assert!(error.ends_with("a line or a value is over the limit of 16 MiB"), "{error}");
        assert!(u64::MAX - endless.limit() < 19 << 20);
    }
}

#[test]
fn a_bomb_is_refused_however_it_is_wrapped() {
    let line = [[b' '; 1 << 18].as_slice(), b"\n"].concat();
    let bomb = zstd(&line).repeat(40_000);
    for bytes in [gzip(&bomb), framed(&bomb)] {
        let error = read(&bytes).unwrap_err().to_string();
        assert!(error.contains("unpacks to over 300 times its size"), "{error}");
    }
}

#[test]
fn logs_that_cover_different_times_are_cut_to_the_time_they_share() {
    let second = |at: u64| checkout(at + 1, NOON + at * 1_000_000);
    let hops: Vec<Hop> = (0..100).flat_map(second).collect();
    let counted = |is_kept: &dyn Fn(&Hop) -> bool| {
        let kept: Vec<Hop> = hops.iter().filter(|hop| is_kept(hop)).cloned().collect();
        let (window, _) = read(fixtures::text_log(&kept).as_bytes()).unwrap();
        let whole = window.traces().filter(|trace| trace.len() == 3).count();
        (window.traces().count(), whole, window.untrimmed_ns.is_some())
    };
    assert_eq!(counted(&|_| true), (100, 100, false));
    assert_eq!(counted(&|hop| hop.pod.name != WEB.name || hop.trace > 60), (39, 39, true));
    assert_eq!(counted(&|hop| hop.pod.name == WEB.name || hop.trace <= 60), (59, 59, true));
}
