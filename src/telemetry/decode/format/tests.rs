use prost::Message;
use serde_json::json;

use super::LogFormats;
use crate::telemetry::decode::Decoder;
use crate::telemetry::fixtures::{self, Hop, NOON, checkout, spelt_out, written_as};
use crate::telemetry::{Mark, Window};

const ADDRESSES: &str = "%UPSTREAM_CLUSTER% %UPSTREAM_HOST% %UPSTREAM_LOCAL_ADDRESS% \
    %DOWNSTREAM_LOCAL_ADDRESS% %DOWNSTREAM_REMOTE_ADDRESS%";

fn hops() -> Vec<Hop> {
    checkout(1, NOON).into_iter().map(|hop| Hop { status: 503, ..hop }).collect()
}

fn read(format: Option<&str>, text: &str) -> Window {
    let formats = format.map_or(LogFormats::NONE, |format| LogFormats::parse(format).unwrap());
    let mut window = Window::default();
    Decoder::new(&formats, &mut window).lines(text);
    window.assemble();
    window
}

fn assert_as_default(window: &Window, what: &str) {
    let expected = read(None, &fixtures::text_log(&hops()));
    assert_eq!(expected.records.len(), 3);
    assert_eq!(spelt_out(window), spelt_out(&expected), "{what}");
}

#[test]
fn a_given_format_reads_as_the_default_does() {
    let rest = "%BYTES_SENT% %BYTES_RECEIVED% %REQ(X-REQUEST-ID)% %REQ(:AUTHORITY):99%";
    let request = "%REQ(:METHOD)% %REQ(X-ENVOY-ORIGINAL-PATH?:PATH)%";
    for format in [
        format!("[%START_TIME%] %RESPONSE_CODE% \"{request}\" %DURATION% {rest} {ADDRESSES}\n"),
        format!("%START_TIME% \"%REQ(USER-AGENT)%\" {request} took=%DURATION%ms 100%% {ADDRESSES} {rest} %RESPONSE_CODE%"),
        format!("%START_TIME(%d/%b/%Y %H:%M:%S.%3f)%|%RESPONSE_CODE%|{ADDRESSES}|%DURATION%|{request} {rest}"),
        json!({"t": "%START_TIME%", "rc": "%RESPONSE_CODE%", "duration": "%RESPONSE_DURATION%",
            "whole": {"ms": "%DURATION%"}, "message": format!("{request} {rest}"), "path": ADDRESSES})
        .to_string(),
    ] {
        let lines: Vec<String> = hops().iter().map(|hop| written_as(&format, hop)).collect();
        let wrappings: [fn(&String) -> String; 3] = [
            |line| line.clone(),
            |line| format!("2026-01-01T12:00:01.5Z stdout F {line}"),
            |line| json!({"hits": [{"_source": {"raw": line}}]}).to_string(),
        ];
        for wrap in wrappings {
            let log = lines.iter().map(wrap).collect::<Vec<_>>().join("\n");
            assert_as_default(&read(Some(&format), &log), &log);
        }
        assert_as_default(&read(Some(&format), &fixtures::text_log(&hops())), "beside the default");
    }
}

#[test]
fn a_given_map_names_the_attributes_of_otlp_logs() {
    let mut request = fixtures::otlp_logs(&hops());
    for record in &mut request.resource_logs[0].scope_logs[0].log_records {
        let status = record.attributes.iter_mut().find(|pair| pair.key == "response_code");
        status.unwrap().key = "rc".into();
    }
    let map = r#"{"rc": "%RESPONSE_CODE%", "duration": "%DURATION%", "upstream_host": "%UPSTREAM_HOST%"}"#;
    for (formats, is_told) in [(LogFormats::parse(map).unwrap(), true), (LogFormats::NONE, false)] {
        let mut window = Window::default();
        Decoder::new(&formats, &mut window).otlp_protobuf(&request.encode_to_vec(), None).unwrap();
        let record = window.records[0];
        assert_eq!((record.failed, record.is(Mark::NoStatus)), (is_told, !is_told));
    }
}

#[test]
fn the_usual_spellings_of_keys_need_no_format() {
    let camel = |key: &str| {
        let words = key.split('_').map(|word| word[..1].to_uppercase() + &word[1..]);
        key[..1].to_owned() + &words.collect::<String>()[1..]
    };
    let usual = |key: &str| match key {
        "response_code" => "status".into(),
        "duration" => "duration_ms".into(),
        "upstream_host" => "upstream_addr".into(),
        "authority" => "host".into(),
        "path" => "http.uri".into(),
        other => other.into(),
    };
    let spellings: [&dyn Fn(&str) -> String; 4] =
        [&camel, &usual, &str::to_uppercase, &|key| key.replace('_', ".")];
    for spell in spellings {
        let respelt = |hop: &Hop| {
            let fields = hop.log_fields();
            let fields =
                fields.as_object().unwrap().iter().map(|(key, value)| (spell(key), value.clone()));
            fields.collect::<serde_json::Value>().to_string() + "\n"
        };
        let log: String = hops().iter().map(respelt).collect();
        assert_as_default(&read(None, &log), &log);
    }
}

#[test]
fn an_entry_is_read_beside_its_request_line_or_its_own_text() {
    let camel = |hop: &Hop| hop.log_fields().to_string().replace("upstream_host", "upstreamHost");
    let beside = |extra: &dyn Fn(&Hop) -> String| {
        let entry = |hop: &Hop| format!("{{\"extra\":{},{}\n", json!(extra(hop)), &camel(hop)[1..]);
        read(None, &hops().iter().map(entry).collect::<String>())
    };
    assert_as_default(
        &beside(&|_| "GET /a/rather/long/path/to/something HTTP/1.1".into()),
        "request",
    );
    assert_as_default(&beside(&camel), "text");
}

#[test]
fn fields_that_contradict_one_another_are_marked() {
    let line = checkout(1, NOON)[1].log_line();
    for (counts, is_garbled) in [
        ("10 200 18 17", false),
        ("0 9000000 4000 17", false),
        ("18 10 200 17", true),
        ("10 18 2 17", true),
        ("10 200 18500 17", true),
    ] {
        let window = read(None, &line.replace("10 200 18 0", counts));
        assert_eq!(window.records[0].is(Mark::Garbled), is_garbled, "{counts}");
    }
}

#[test]
fn a_format_that_cannot_be_used_says_why() {
    for (format, why) in [
        ("%START_TIME% %UPSTREAM_HOST%", "it lacks %DURATION%"),
        ("%DURATION%%BYTES_SENT% %UPSTREAM_HOST%", "it lacks %DURATION%"),
        (r#"{"took": "%DURATION%"}"#, "it lacks %UPSTREAM_CLUSTER% and %UPSTREAM_HOST%"),
        ("%DURATION %UPSTREAM_HOST%", "`%DURATION %UPSTREAM_HOST%` is not an operator"),
        (&"%DURATION% ".repeat(999), "it has over 200 operators"),
    ] {
        let error = LogFormats::parse(format).unwrap_err().to_string();
        assert!(error.contains(why), "{error}");
    }
}
