use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use prost::Message;
use serde_json::{Value, json};

use super::*;
use crate::telemetry::fixtures::{self, CART, Hop, NOON, WEB, checkout, outline, spelt_out};
use crate::telemetry::{Kind, Skip, limits};

fn from_lines(text: &str) -> Window {
    let mut window = Window::default();
    lines(text, &mut window);
    window.assemble();
    window
}

fn from_json(document: &Value) -> Window {
    from_lines(&document.to_string())
}

fn from_protobuf(message: &impl Message) -> Window {
    let mut window = Window::default();
    otlp_protobuf(&message.encode_to_vec(), None, &mut window).unwrap();
    window.assemble();
    window
}

fn skipped(window: &Window) -> Vec<(Skip, u64)> {
    window.tally.skipped.clone().into_iter().collect()
}

#[test]
fn a_sidecars_span_gives_its_pod_and_call_but_no_query_or_header() {
    let mut hops = checkout(7, NOON);
    hops[0].path = "/carts/42?token=secret".into();
    hops[0].status = 503;
    let window = from_protobuf(&fixtures::otlp_spans(&hops[..1]));
    let (record, names) = &spelt_out(&window)[0];
    let reporter = ["web.shop", "shop", "web-0", "10.0.0.1", "", ""];
    let call = ["ingress", "/carts/{id}", "cart.shop.svc.cluster.local", "", "", ""];
    assert_eq!(*names, [reporter, call].concat());
    assert_eq!((record.start_ns, record.duration_ns), ((NOON + 5_000) * 1_000, 20_500_000));
    assert_eq!((record.kind, record.parent, record.failed), (Kind::Client, 1, true));
    assert_eq!((record.request_bytes, record.response_bytes), (10, 200));
    assert!(window.names.texts().iter().all(|name| !name.contains("secret")));
}

#[test]
fn tempos_dialect_is_read_even_with_the_resource_last() {
    let span = json!({
        "traceId": "AAAAAAAAAAAAAAAAAAAABw==", "spanId": "AAAAAAAAAAI=", "parentSpanId": "AAAAAAAAAAE=",
        "kind": "SPAN_KIND_CONSUMER", "startTimeUnixNano": "1767268800000000001",
        "endTimeUnixNano": "1767268800000000004", "status": {"code": "STATUS_CODE_ERROR"},
    });
    let pair = |key, text| json!({"value": {"stringValue": text}, "key": key});
    let place = [pair("cloud.region", "eu"), pair("cloud.availability_zone", "a")];
    let batch = json!({"scopeSpans": [{"spans": [span]}], "resource": {"attributes": place}});
    let window = from_json(&json!({"trace": {"batches": [batch]}}));
    let record = window.records[0];
    assert_eq!(record.trace, crate::telemetry::digest::of_trace(7));
    assert_eq!((record.id, record.parent, record.duration_ns), (2, 1, 3));
    assert_eq!((record.kind, record.failed), (Kind::Consumer, true));
    assert_eq!(&window.names[window.reporters()[0].locality], "eu/a");
}

#[test]
fn a_bad_span_is_counted_by_reason_and_costs_only_itself() {
    let mut spans = fixtures::zipkin(&fixtures::checkouts(2, NOON));
    spans[0]["id"] = "not hex".into();
    spans[1]["duration"] = json!(-5);
    spans[2]["duration"] = json!(u64::MAX);
    spans[3]["tags"] = json!([[1.5, true]]);
    let window = from_json(&spans);
    assert_eq!((window.tally.spans, window.records.len()), (6, 3));
    assert_eq!(skipped(&window), [(Skip::BadId, 1), (Skip::NoTime, 1), (Skip::BadTime, 1)]);
}

#[test]
fn a_line_cut_short_adds_none_of_its_spans() {
    let line = |trace| fixtures::otlp_json(&checkout(trace, NOON)).to_string();
    let window = from_lines(&format!("{}\n{}", line(1), line(2).strip_suffix("]}").unwrap()));
    assert_eq!((window.tally.spans, window.records.len()), (3, 3));
    assert_eq!(skipped(&window), [(Skip::CutShort, 1)]);
}

#[test]
fn a_download_cut_short_keeps_the_traces_before_the_cut() {
    let whole = fixtures::jaeger(&fixtures::checkouts(2, NOON)).to_string();
    let window = from_lines(&whole[..whole.rfind("processes").unwrap()]);
    assert_eq!((window.records.len(), skipped(&window)), (5, vec![(Skip::CutShort, 1)]));
}

#[test]
fn zipkins_first_api_is_refused_by_name() {
    let span = json!({"traceId": "1", "id": "1", "timestamp": NOON, "duration": 5, "binaryAnnotations": []});
    assert_eq!(skipped(&from_json(&json!([span]))), [(Skip::ZipkinV1, 1)]);
}

#[test]
fn a_grpc_call_can_fail_with_status_200() {
    let hop = &checkout(1, NOON)[0];
    let fails = |key: &str, value: &str| {
        let mut fields = hop.log_fields();
        fields[key] = value.into();
        from_json(&fields).records[0].failed
    };
    for (status, failed) in [
        ("14", true),
        ("Unavailable", true),
        ("DEADLINE_EXCEEDED", true),
        ("OK", false),
        ("NotFound", false),
        ("-", false),
    ] {
        assert_eq!(fails("grpc_status", status), failed, "{status}");
    }
    for (flags, failed) in [("UF,URX", true), ("UH", true), ("DI", false), ("-", false)] {
        assert_eq!(fails("response_flags", flags), failed, "{flags}");
        let line = hop.log_line().replace("200 - via", &format!("200 {flags} via"));
        assert_eq!(from_lines(&line).records[0].failed, failed, "{line}");
    }
}

#[test]
fn a_start_time_is_read_however_a_custom_format_writes_it() {
    let fields = checkout(1, NOON)[1].log_fields();
    let expected = from_json(&fields);
    for (key, time) in [
        ("start_time", "[2026-01-01T12:00:00.006Z]"),
        ("start_time", "1767268800.006"),
        ("timestamp", "2026-01-01T13:00:00.006+0100"),
        ("@timestamp", "1767268800006"),
    ] {
        let mut written = fields.clone();
        written["start_time"] = Value::Null;
        written[key] = time.into();
        assert_eq!(spelt_out(&from_json(&written)), spelt_out(&expected), "{key} {time}");
    }
}

#[test]
fn a_gateway_that_could_not_connect_is_not_taken_for_its_client() {
    let line = |authority, at| {
        from_lines(&format!(
            r#"[2026-01-01T12:00:00.000Z] "GET / HTTP/2" 503 UF - - "-" 0 9 7 - "-" "curl" "id" "{authority}" "10.0.0.2:80" outbound|80||cart.shop.svc.cluster.local - {at} 192.0.2.1:5 - -"#
        ))
    };
    assert_eq!(spelt_out(&line("example.com", "10.0.0.9:8443"))[0].1[3], "10.0.0.9");
    assert_eq!(spelt_out(&line("cart.shop", "10.96.0.9:80"))[0].1[3], "192.0.2.1");
}

#[test]
fn nesting_past_the_limit_is_refused() {
    let deep = format!("{}{}", "{\"data\":".repeat(100_000), "}".repeat(100_000));
    let error = json(&deep, &mut Window::default()).unwrap_err();
    assert!(error.to_string().contains("recursion limit"), "{error}");

    let wrap = |line: String, _| json!({"log": line}).to_string();
    let wrapped = |times| from_lines(&(0..times).fold(checkout(1, NOON)[0].log_line(), wrap));
    assert_eq!(wrapped(limits::WRAPPINGS).records.len(), 1);
    assert_eq!(wrapped(3 * limits::WRAPPINGS).records.len(), 0);
}

#[test]
fn a_flood_of_paths_costs_detail_and_a_flood_of_pods_costs_records() {
    let request = fixtures::otlp_spans(&checkout(1, NOON)[..1]).encode_to_vec();
    let after = |names: usize| {
        let mut window = Window::default();
        for name in 0..names {
            window.names.intern(&name.to_string());
        }
        otlp_protobuf(&request, None, &mut window).unwrap();
        window
    };
    let crowded = after(limits::DETAIL_NAMES);
    assert!(crowded.records[0].path.is_none() && !crowded.records[0].host.is_none());
    assert_eq!(skipped(&after(limits::NAMES)), [(Skip::TooManyNames, 1)]);
}

#[test]
fn a_log_line_is_found_after_any_prefix_or_inside_any_envelope() {
    let hop = &checkout(1, NOON)[1];
    let expected = from_lines(&hop.log_line());
    assert_eq!(outline(&expected), "cart.shop");
    for line in [hop.log_line(), hop.log_fields().to_string()] {
        for written in [
            format!("2026-01-01T12:00:01.123456789Z {line}\r\n"),
            format!("2026-01-01T12:00:01.123456789+01:00 stdout F {line}"),
            format!("cart-0 istio-proxy {line}"),
            json!({"log": format!("{line}\n"), "stream": "stdout", "time": "2026"}).to_string(),
            json!({"labels": {}, "line": line, "timestamp": "2026-01-01T12:00:09Z"}).to_string(),
            json!({"events": [{"timestamp": 1_767_268_809_000_u64, "message": line}]}).to_string(),
        ] {
            assert_eq!(spelt_out(&from_lines(&written)), spelt_out(&expected), "{written}");
        }
        let window = from_lines(&format!("[pod/cart-0/istio-proxy] {line}"));
        assert_eq!(&window.names[window.reporters()[0].pod], "cart-0");
    }
}

#[test]
fn the_text_formats_of_older_releases_are_read() {
    let tail = r#""-" "curl/7.1" "id" "cart:80" "127.0.0.1:80" inbound|80|http|cart.shop.svc.cluster.local - 10.0.0.2:80 10.0.0.1:5 -"#;
    for middle in ["-", r#"- "-""#, r#"UF,URX "-" "TLS error: 1 2 3""#, r#"- via_upstream - "-""#] {
        let line =
            format!(r#"[2026-01-01T12:00:00.000Z] "GET / HTTP/1.1" 200 {middle} 5 6 7 - {tail}"#);
        let window = from_lines(&line);
        let (record, names) = &spelt_out(&window)[0];
        assert_eq!((record.response_bytes, record.duration_ns / 1_000_000), (6, 7), "{line}");
        assert_eq!(names[..4], ["cart.shop", "shop", "", "10.0.0.2"], "{line}");
    }
}

#[test]
fn a_plain_envoy_speaks_for_the_hosts_behind_it() {
    let line = r#"[pod/edge/envoy] [2026-01-01T12:00:00.000Z] "GET / HTTP/2" 200 - 0 9 7 6 "-" "curl" "id" "cart" "10.0.0.2:80""#;
    assert_eq!(spelt_out(&from_lines(line))[0].1[..4], ["cart", "", "", "10.0.0.2"]);
}

#[test]
fn the_proxys_other_lines_are_counted_by_reason() {
    let whole = checkout(1, NOON)[0].log_line();
    let log = [
        "2026-01-01T12:00:00.000000Z\tinfo\tEnvoy proxy is ready",
        r#"2026-01-01T12:00:00.000000Z info config {"a": b}"#,
        r#"{"level":"info","time":"2026-01-01T12:00:00Z","msg":"ready"}"#,
        r#"[2026-01-01T12:00:00.000Z] "- - -" 0 - - - "-" 9 9 9000 - "-" "-" "-" "-" "10.0.0.5:5432" outbound|5432||db 10.0.0.1:1 10.96.0.1:5432 10.0.0.1:2 - -"#,
        r#"[2026-01-01T12:00:00.000Z] "GET / HTTP/1.1" 404 NR route_not_found - "-" 0 0 0 - "-" "curl" "id" "x" "-" - - 10.0.0.1:80 10.0.0.9:2 - -"#,
        "2026-01-01T12:00:00Z\tinfo\taccess\tconnection complete\tsrc.addr=10.0.0.1:5",
        &whole[..whole.len() - 20],
    ];
    let reasons = [
        (Skip::CutShort, 1),
        (Skip::Unrecognised, 3),
        (Skip::Tcp, 1),
        (Skip::Ztunnel, 1),
        (Skip::NoRoute, 1),
    ];
    assert_eq!(skipped(&from_lines(&log.join("\n"))), reasons);
}

#[test]
fn whole_milliseconds_keep_the_true_mean() {
    let hop = |trace| Hop::entry(trace, WEB, NOON, 2_000 + trace * 7 % 3_000);
    let window = from_lines(&fixtures::text_log(&(1..=3_000).map(hop).collect::<Vec<_>>()));
    let mean = window.records.iter().map(|record| record.duration_ns as f64).sum::<f64>() / 3e3;
    // Truncated, the mean would be 3 ms. The dither's standard error is 5 microseconds.
    assert!((mean - 3.5e6).abs() < 2e4, "{mean}");
}

fn seeded() -> ProptestConfig {
    let seed = RngSeed::Fixed(5);
    ProptestConfig { cases: 128, rng_seed: seed, failure_persistence: None, ..Default::default() }
}

prop_compose! {
    fn any_trace()(
        trace in 1_u64..,
        start in NOON..2 * NOON,
        duration in 2_000_u64..10_000_000,
        path in "(/[a-zé0-9.%-]{0,12}){1,4}(\\?[a-z=&]{0,9})?",
        status in prop::sample::select(vec![0, 200, 404, 503]),
    ) -> Vec<Hop> {
        let entry = Hop { path, status, ..Hop::entry(trace, WEB, start, duration + 9_000) };
        entry.call(CART, 3_000, duration).into_iter().chain([entry]).collect()
    }
}

/// A valid input of each decoder.
fn every_format(hops: &[Hop]) -> Vec<Vec<u8>> {
    let json = [fixtures::otlp_json, fixtures::jaeger, fixtures::zipkin]
        .map(|write| write(hops).to_string());
    let text = json.into_iter().chain([fixtures::text_log(hops), fixtures::json_log(hops)]);
    let protobuf =
        [fixtures::otlp_spans(hops).encode_to_vec(), fixtures::otlp_logs(hops).encode_to_vec()];
    let packed = from_json(&fixtures::zipkin(hops)).pack();
    text.map(String::into_bytes).chain(protobuf).chain([packed]).collect()
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn every_span_format_gives_the_same_records(hops in any_trace()) {
        let expected = from_protobuf(&fixtures::otlp_spans(&hops));
        prop_assert_eq!(outline(&expected), "web.shop(->(cart.shop))");
        prop_assert_eq!(expected.records[0].duration_ns, hops[2].duration * 1_000);
        for write in [fixtures::otlp_json, fixtures::jaeger, fixtures::zipkin] {
            let window = from_json(&write(&hops));
            prop_assert_eq!(spelt_out(&window), spelt_out(&expected));
        }
        let unpacked = Window::unpack(&expected.pack()).unwrap();
        prop_assert_eq!(spelt_out(&unpacked), spelt_out(&expected));
    }

    #[test]
    fn every_log_format_gives_the_spans_tree_within_a_millisecond(hops in any_trace()) {
        let spans = from_json(&fixtures::zipkin(&hops));
        let (text, json) = (fixtures::text_log(&hops), fixtures::json_log(&hops));
        for logs in [from_lines(&text), from_lines(&json), from_protobuf(&fixtures::otlp_logs(&hops))] {
            prop_assert_eq!(outline(&logs), outline(&spans));
            for (line, span) in logs.records.iter().zip(&spans.records) {
                prop_assert!(line.start_ns.abs_diff(span.start_ns) < 1_000_000);
                prop_assert!(line.duration_ns.abs_diff(span.duration_ns) < 1_000_000);
                prop_assert_eq!((line.failed, &logs.names[line.path]), (span.failed, &spans.names[span.path]));
            }
        }
    }

    #[test]
    fn damaged_input_never_panics_and_never_loses_count(
        hops in any_trace(),
        damage in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..6),
        cut in any::<Option<prop::sample::Index>>(),
    ) {
        for mut bytes in every_format(&hops) {
            for (at, byte) in &damage {
                *at.get_mut(&mut bytes) = *byte;
            }
            bytes.truncate(cut.map_or(usize::MAX, |at| at.index(bytes.len())));
            let mut window = Window::default();
            lines(&text(&bytes), &mut window);
            let _ = otlp_protobuf(&bytes, None, &mut window);
            window.assemble();
            let accounted = window.records.len() as u64 + window.tally.skipped.values().sum::<u64>();
            prop_assert!(accounted >= window.tally.spans + window.tally.logs);
            if let Ok(unpacked) = Window::unpack(&bytes) {
                window.absorb(&unpacked);
            }
        }
    }
}

#[test]
fn the_compact_reader_agrees_with_the_general_one_or_leaves_the_line_to_it() {
    let mut hops = fixtures::checkouts(3, fixtures::NOON);
    hops[0].path = "/say/\"ja\"\\é".into();
    let document = fixtures::otlp_json(&hops);
    let (compact, mut window) = (document.to_string(), Window::default());
    assert!(compact::export(&compact, &mut Decoder::new(&LogFormats::NONE, &mut window).0));
    let mut general = Window::default();
    json(&format!("{document:#}"), &mut general).unwrap();
    assert_eq!(fixtures::spelt_out(&window), fixtures::spelt_out(&general));

    for end in (0..compact.len()).filter(|&end| compact.is_char_boundary(end)) {
        let mut window = Window::default();
        assert!(!compact::export(
            &compact[..end],
            &mut Decoder::new(&LogFormats::NONE, &mut window).0
        ));
        assert!(window.records.is_empty());
    }
}
