//! The sources as a sender and the operator see them, over loopback.

mod counting;
mod peers;
mod polling;
mod receiving;
mod storing;

use std::time::Duration;

use clap::Parser;
use prost::Message;
use tempfile::NamedTempFile;
use tokio_util::sync::CancellationToken;

use super::runtime::{SECOND, now_ns};
use super::*;
use crate::telemetry::Window;
use crate::telemetry::fixtures::{self, Hop};

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    settings: Settings,
}

async fn try_start(flags: &[&str], shutdown: &CancellationToken) -> Result<Live, StartError> {
    let ports =
        ["operator", "--bind-address=127.0.0.1", "--otlp-grpc-port=0", "--otlp-http-port=0"];
    let flags = Flags::try_parse_from([&ports, flags].concat()).unwrap();
    Live::start(flags.settings, shutdown.clone()).await
}

async fn start(flags: &[&str]) -> Live {
    try_start(flags, &CancellationToken::new()).await.unwrap()
}

/// When the tests' traffic begins, in microseconds. Records may be stamped a little ahead, so no
/// test waits for its period to pass.
fn beginning(live: &Live) -> u64 {
    live.complete_since() / 1_000
}

/// The ten seconds from `start`, which is in microseconds.
async fn window_from(live: &Live, namespace: &str, start: u64) -> Window {
    let period = start * 1_000..start * 1_000 + 10 * SECOND;
    live.window(&Request { namespace: namespace.into(), services: Vec::new(), period }).await.window
}

async fn window(live: &Live) -> Window {
    window_from(live, "shop", beginning(live)).await
}

fn post(live: &Live, path: &str, media_type: &str) -> reqwest::RequestBuilder {
    let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
    client
        .post(format!("http://{}{path}", live.addresses().http))
        .header("content-type", media_type)
}

async fn send(live: &Live, hops: &[Hop]) {
    let body = fixtures::otlp_spans(hops).encode_to_vec();
    let reply = post(live, "/v1/traces", "application/x-protobuf").body(body).send().await.unwrap();
    assert_eq!(reply.status(), 200);
}

async fn until(condition: impl Fn() -> bool) {
    let deadline = tokio::time::Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(tokio::time::Instant::now() < deadline, "waited a minute in vain");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

fn file(text: &str) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    file
}

fn flag(name: &str, file: &NamedTempFile) -> String {
    format!("--{name}={}", file.path().display())
}

/// A certificate for `localhost` that is its own authority, and its key.
fn certificate() -> [NamedTempFile; 2] {
    let pair = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    [file(&pair.cert.pem()), file(&pair.signing_key.serialize_pem())]
}

fn requests(window: &Window) -> Vec<u64> {
    window.totals.values().map(|totals| totals.requests).collect()
}
