//! OTLP/gRPC ingest of Envoy's spans, by the CPU time of the process that receives them: against
//! a plain `prost` decode and, if `JAEGER` names its binary, against Jaeger taking the same stream.

mod envoy;

use std::hint::black_box;
use std::io::{BufRead, BufReader, Read};
use std::net::TcpListener;
use std::process::{self, Child, Command, Stdio};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use clap::Parser;
use fluidlb::source::live::{Live, Settings};
use futures::{StreamExt, TryStreamExt, stream};
use http::uri::PathAndQuery;
use opentelemetry_proto::tonic::collector::trace::v1::{
    ExportTraceServiceRequest, ExportTraceServiceResponse,
};
use prost::Message;
use tokio_util::sync::CancellationToken;
use tonic::transport::{Channel, Endpoint};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const SPANS: usize = 600_000;

/// Envoy flushes at 5 spans unless told otherwise; OpenTelemetry's SDKs at 512.
const BATCHES: [usize; 3] = [5, 50, 512];

const IN_FLIGHT: usize = 32;
const EXPORT: &str = "/opentelemetry.proto.collector.trace.v1.TraceService/Export";

/// An export request whose one batch is encoded already, so that sending it costs little.
#[derive(Clone, Message)]
struct Encoded {
    #[prost(bytes = "bytes", tag = "1")]
    resource_spans: Bytes,
}

/// A receiving process, which ends with this value.
struct Server {
    process: Child,
    port: u16,
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    if std::env::args().nth(1).as_deref() == Some("receive") {
        return receive().await;
    }
    println!("{SPANS} spans; rates are spans per second of CPU");
    for size in BATCHES {
        let start = SystemTime::UNIX_EPOCH.elapsed()? - Duration::from_secs(900);
        let mut requests = Vec::new();
        envoy::batches(SPANS / 3, start.as_nanos() as u64, size, |batch| {
            requests.push(Encoded { resource_spans: batch.encode_to_vec().into() });
        });
        let Intake { rate: ours, bytes_a_record, bytes_in_all } = fluidlb(&requests).await?;
        println!("batches of {size}: {ours:.0}");
        println!(
            "  {bytes_a_record:.0} bytes a further record, {:.0} MB in all",
            bytes_in_all / 1e6
        );
        let compare =
            |name, theirs: f64| println!("  {:.2} times {name}: {theirs:.0}", ours / theirs);
        compare("a prost decode, without the network", prost_decode(&requests)?);
        match std::env::var("JAEGER") {
            Ok(binary) => compare("Jaeger, storing in memory", jaeger(&binary, &requests).await?),
            Err(_) => println!("  Jaeger not measured: JAEGER is not set"),
        }
    }
    Ok(())
}

/// Prints its port, and at the end of standard input how many records it holds.
async fn receive() -> Result<()> {
    #[derive(Parser)]
    struct Flags {
        #[command(flatten)]
        settings: Settings,
    }
    let flags = ["", "--bind-address=127.0.0.1", "--otlp-grpc-port=0", "--otlp-http-port=0"];
    let live = Live::start(Flags::parse_from(flags).settings, CancellationToken::new()).await?;
    live.retain(Duration::from_secs(3600));
    println!("{}", live.addresses().grpc.port());
    std::io::stdin().read_to_end(&mut Vec::new())?;
    println!("{}", live.stats().held);
    Ok(())
}

/// How the receiver took a stream.
struct Intake {
    rate: f64,
    /// The growth of resident memory, for each further record and in all.
    bytes_a_record: f64,
    bytes_in_all: f64,
}

async fn fluidlb(requests: &[Encoded]) -> Result<Intake> {
    let mut command = Command::new(std::env::current_exe()?);
    let mut process =
        command.arg("receive").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
    let mut said = BufReader::new(process.stdout.take().context("a pipe")?).lines();
    let mut server = Server { port: said.next().context("a port")??.parse()?, process };
    // The first requests also fill buffers, whose size does not depend on the records held.
    let (first, rest) = requests.split_at(requests.len() / 6);
    let idle = server.resident_bytes()?;
    let mut seconds = server.take(first).await?;
    let warm = server.resident_bytes()?;
    seconds += server.take(rest).await?;
    let full = server.resident_bytes()?;
    drop(server.process.stdin.take());
    ensure!(said.next().context("a count")??.parse::<usize>()? == SPANS, "spans were lost");
    let later_spans = (SPANS * rest.len()) as f64 / requests.len() as f64;
    Ok(Intake {
        rate: SPANS as f64 / seconds,
        bytes_a_record: (full - warm) / later_spans,
        bytes_in_all: full - idle,
    })
}

fn prost_decode(requests: &[Encoded]) -> Result<f64> {
    let messages: Vec<_> = requests.iter().map(Message::encode_to_vec).collect();
    let before = envoy::cpu_time(process::id())?;
    for message in &messages {
        black_box(ExportTraceServiceRequest::decode(message.as_slice())?);
    }
    Ok(SPANS as f64 / (envoy::cpu_time(process::id())? - before).as_secs_f64())
}

async fn jaeger(binary: &str, requests: &[Encoded]) -> Result<f64> {
    let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
    let config = serde_json::json!({
        "extensions": {"jaeger_storage": {"backends": {"all": {"memory": {"max_traces": SPANS}}}}},
        "receivers": {"otlp": {"protocols": {"grpc": {"endpoint": format!("127.0.0.1:{port}")}}}},
        "exporters": {"jaeger_storage_exporter": {"trace_storage": "all"}},
        "service": {
            "extensions": ["jaeger_storage"],
            "pipelines": {"traces": {"receivers": ["otlp"], "exporters": ["jaeger_storage_exporter"]}},
            "telemetry": {"metrics": {"level": "none"}, "logs": {"level": "error"}},
        },
    });
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, config.to_string())?;
    let process =
        Command::new(binary).arg("--config").arg(file.path()).stderr(Stdio::null()).spawn()?;
    Ok(SPANS as f64 / Server { process, port }.take(requests).await?)
}

impl Server {
    /// Sends every request, and tells the seconds of CPU that the server spent.
    async fn take(&self, requests: &[Encoded]) -> Result<f64> {
        let channel = self.connect().await?;
        let before = envoy::cpu_time(self.process.id())?;
        let calls = stream::iter(requests).map(|request| export(channel.clone(), request.clone()));
        calls.buffer_unordered(IN_FLIGHT).try_collect::<()>().await?;
        Ok((envoy::cpu_time(self.process.id())? - before).as_secs_f64())
    }

    async fn connect(&self) -> Result<Channel> {
        let endpoint = Endpoint::new(format!("http://127.0.0.1:{}", self.port))?;
        for _ in 0..300 {
            match endpoint.connect().await {
                Ok(channel) => return Ok(channel),
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
        anyhow::bail!("the receiver did not start")
    }

    fn resident_bytes(&self) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.process.id()))?;
        let line =
            status.lines().find_map(|line| line.strip_prefix("RssAnon:")).context("RssAnon")?;
        Ok(line.trim_end_matches("kB").trim().parse::<f64>()? * 1024.0)
    }
}

async fn export(channel: Channel, request: Encoded) -> Result<()> {
    let mut client = tonic::client::Grpc::new(channel);
    client.ready().await?;
    let codec = tonic_prost::ProstCodec::<Encoded, ExportTraceServiceResponse>::default();
    let reply =
        client.unary(tonic::Request::new(request), PathAndQuery::from_static(EXPORT), codec);
    ensure!(reply.await?.get_ref().partial_success.as_ref().is_none_or(|p| p.rejected_spans == 0));
    Ok(())
}
