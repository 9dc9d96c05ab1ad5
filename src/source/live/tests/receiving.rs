use std::io::Write;

use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceResponse;
use serde_json::Value;
use tonic::codec::CompressionEncoding;
use tonic::{Code, Status};

use super::*;
use crate::source::live::secrets::Tokens;
use crate::telemetry::fixtures::{BANK, WEB, checkout, checkouts, outline};

const TRACES: &str = "/opentelemetry.proto.collector.trace.v1.TraceService/Export";
const LOGS: &str = "/opentelemetry.proto.collector.logs.v1.LogsService/Export";

/// Calls the receiver with tonic's own client.
async fn grpc(
    live: &Live,
    path: &'static str,
    message: impl Message + 'static,
    compression: Option<CompressionEncoding>,
) -> Result<ExportTraceServiceResponse, Status> {
    let address = tonic::transport::Endpoint::new(format!("http://{}", live.addresses().grpc));
    let mut client = tonic::client::Grpc::new(address.unwrap().connect().await.unwrap());
    if let Some(compression) = compression {
        client = client.send_compressed(compression);
    }
    client.ready().await.unwrap();
    let (request, codec) = (tonic::Request::new(message), tonic_prost::ProstCodec::default());
    Ok(client.unary(request, http::uri::PathAndQuery::from_static(path), codec).await?.into_inner())
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[tokio::test]
async fn every_transport_encoding_and_compression_is_received() {
    let live = start(&[]).await;
    let trace = |id| checkout(id, beginning(&live));
    for (id, compression) in
        (1..).zip([None, Some(CompressionEncoding::Gzip), Some(CompressionEncoding::Zstd)])
    {
        let reply = grpc(&live, TRACES, fixtures::otlp_spans(&trace(id)), compression).await;
        assert_eq!(reply.unwrap().partial_success, None);
    }
    grpc(&live, LOGS, fixtures::otlp_logs(&trace(4)), None).await.unwrap();
    send(&live, &trace(5)).await;
    let json = gzip(fixtures::otlp_json(&trace(6)).to_string().as_bytes());
    let request = post(&live, "/v1/traces", "application/json; charset=utf-8");
    let reply = request.header("content-encoding", "gzip").body(json).send().await.unwrap();
    assert_eq!(reply.text().await.unwrap(), "{}");

    let window = window(&live).await;
    assert_eq!(outline(&window), ["web.shop(->(cart.shop))"; 6].join("; "));
    assert_eq!((&window.gap, live.stats().spans, live.stats().logs), (&None, 15, 3));
}

#[tokio::test]
async fn a_message_over_the_limit_gets_otlps_codes_and_leaves_a_gap() {
    let live = start(&["--max-message-bytes=4096"]).await;
    let large = fixtures::otlp_spans(&checkouts(10, beginning(&live)));
    until(|| now_ns() >= live.complete_since()).await;
    for compression in [None, Some(CompressionEncoding::Gzip)] {
        let refusal = grpc(&live, TRACES, large.clone(), compression).await.unwrap_err();
        assert_eq!(refusal.code(), Code::ResourceExhausted, "{refusal}");
    }
    let bomb = post(&live, "/v1/logs", "application/json").header("content-encoding", "gzip");
    let reply = bomb.body(gzip(&[b' '; 100_000])).send().await.unwrap();
    assert_eq!(reply.status(), 413);
    assert!(reply.json::<Value>().await.unwrap()["message"].as_str().unwrap().contains("4096"));
    assert_eq!(live.stats().refused["tooLarge"], 3);
    assert!(window(&live).await.gap.unwrap().contains("refused 100%"));
}

#[tokio::test]
async fn a_message_that_its_sender_gives_up_on_is_counted_as_lost() {
    let live = start(&[]).await;
    until(|| now_ns() >= live.complete_since()).await;
    let address = tonic::transport::Endpoint::new(format!("http://{}", live.addresses().grpc));
    let mut client = tonic::client::Grpc::new(address.unwrap().connect().await.unwrap());
    client.ready().await.unwrap();
    let stalled = tonic::Request::new(futures::stream::pending::<()>());
    let (path, codec) = (TRACES.parse().unwrap(), tonic_prost::ProstCodec::<(), ()>::default());
    let call = client.client_streaming(stalled, path, codec);
    assert!(tokio::time::timeout(Duration::from_millis(500), call).await.is_err());
    until(|| !live.stats().refused.is_empty()).await;
    assert!(window(&live).await.gap.unwrap().contains("senders gave up"));
}

#[tokio::test]
async fn bad_requests_are_refused_and_empty_ones_are_not() {
    let live = start(&[]).await;
    for (media_type, body, status) in [
        ("application/json", "{\"resourceSpans\": [", 400),
        ("application/json", "[]", 400),
        ("application/x-protobuf", "\n\x7f", 400),
        ("text/plain", "", 415),
        ("application/json", "{}", 200),
        ("application/x-protobuf", "", 200),
    ] {
        let reply = post(&live, "/v1/traces", media_type).body(body).send().await.unwrap();
        assert_eq!(reply.status(), status, "{body}");
    }
}

#[tokio::test]
async fn rejected_spans_are_a_partial_success() {
    let live = start(&[]).await;
    let now = beginning(&live);
    let hops = [now, now - 3_600_000_000, now + 3_600_000_000].map(|at| Hop::entry(at, WEB, at, 9));
    let reply = grpc(&live, TRACES, fixtures::otlp_spans(&hops), None).await.unwrap();
    assert_eq!(reply.partial_success.unwrap().rejected_spans, 2);
    assert_eq!(live.stats().skipped, [("future", 1), ("late", 1)].into());
}

#[tokio::test]
async fn with_tls_and_a_token_nobody_else_is_heard() {
    let ([chain, key], tokens) = (certificate(), file("old\nnew\n"));
    let flags =
        [("otlp-tls-cert-file", &chain), ("otlp-tls-key-file", &key), ("otlp-token-file", &tokens)];
    let live =
        start(&flags.map(|(name, file)| flag(name, file)).each_ref().map(|flag| &**flag)).await;
    let client = client::builder(true, Some(chain.path()), Duration::from_secs(60)).unwrap();
    let client = client.no_proxy().resolve("localhost", live.addresses().http).build().unwrap();
    let url = format!("https://localhost:{}/v1/traces", live.addresses().http.port());
    let body = fixtures::otlp_json(&checkout(1, beginning(&live)));
    for (token, status) in [("", 401), ("ne", 401), ("newer", 401), ("new", 200)] {
        let reply = client.post(&url).bearer_auth(token).json(&body).send().await.unwrap();
        assert_eq!(reply.status(), status, "{token}");
    }
    assert!(post(&live, "/v1/traces", "application/json").bearer_auth("new").send().await.is_err());
    assert_eq!(live.stats().spans, 3);
    assert_eq!(window(&live).await.gap, None);
}

#[tokio::test(start_paused = true)]
async fn a_token_follows_its_file_but_outlives_an_empty_one() {
    let stored = file("first");
    let tokens = Tokens::open(stored.path()).unwrap();
    for written in ["second\r\n", ""] {
        std::fs::write(&stored, written).unwrap();
        tokio::time::advance(Duration::from_secs(6)).await;
        assert_eq!(tokens.authorization(), "Bearer second");
    }
}

#[tokio::test]
async fn bad_settings_are_named_and_secrets_are_not() {
    let empty = file("\n");
    for (flags, expected) in [
        (vec![&*flag("otlp-token-file", &empty)], "it holds no token"),
        (vec!["--jaeger-url=jaeger:16686"], "--jaeger-url: it must start with http"),
        (
            vec!["--zipkin-url=http://127.0.0.1", "--zipkin-header=secret"],
            "--zipkin-header: it must",
        ),
    ] {
        let error = try_start(&flags, &CancellationToken::new()).await.err().unwrap().to_string();
        assert!(error.contains(expected) && !error.contains("secret"), "{error}");
    }
}

#[tokio::test]
async fn a_policy_sees_only_the_traces_that_pass_through_its_namespace() {
    let live = start(&[]).await;
    let entry = Hop::entry(2, WEB, beginning(&live), 9_000);
    send(&live, &checkout(1, beginning(&live))).await;
    send(&live, &entry.call(BANK, 1_000, 5_000)).await;
    send(&live, &[entry, Hop::entry(3, BANK, beginning(&live), 9_000)]).await;

    let bank = window_from(&live, "bank", beginning(&live)).await;
    assert_eq!(outline(&bank), "pay.bank; web.shop(->(pay.bank))");
    assert_eq!((bank.names.find("cart-0"), requests(&bank)), (None, vec![2]));
    assert!(window_from(&live, "other", beginning(&live)).await.records.is_empty());
}

#[tokio::test]
async fn a_trace_belongs_whole_to_the_window_in_which_it_began() {
    let live = start(&[]).await;
    let boundary = beginning(&live) + 10_000_000;
    send(&live, &checkout(1, boundary - 1_000)).await;
    assert_eq!(outline(&window(&live).await), "web.shop(->(cart.shop))");
    assert!(window_from(&live, "shop", boundary).await.records.is_empty());
}

#[tokio::test]
async fn a_window_that_began_before_the_process_has_a_gap() {
    let live = start(&[]).await;
    let gap = window_from(&live, "shop", beginning(&live) - 2_000_000).await.gap;
    assert_eq!(gap.unwrap(), "the operator started after the window began");
}
