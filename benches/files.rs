//! The whole of `fluidlb plan` on 300,000 spans of OTLP/JSON, against Python merely parsing them.

mod envoy;

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::{self, Command};
use std::time::Instant;

use anyhow::{Result, ensure};
use opentelemetry_proto::tonic::common::v1::{KeyValue, any_value};
use opentelemetry_proto::tonic::trace::v1::{ResourceSpans, Span};
use serde_json::{Value, json};

const SPANS: usize = 300_000;
const ROUNDS: usize = 3;

const PARSE: &str = "import json, sys\nfor line in open(sys.argv[1]): json.loads(line)";

const MANIFESTS: &str = "
apiVersion: fluidlb.dev/v1alpha1
kind: CostModel
metadata: {name: sites, namespace: demo}
spec: {compute: [{locality: edge/*, perCoreHour: 3}, {locality: '*', perCoreHour: 1}]}
---
apiVersion: fluidlb.dev/v1alpha1
kind: BalancingPolicy
metadata: {name: shop, namespace: demo}
spec:
  costModel: sites
  targets: [{kind: DestinationRule, name: backend}]
  objectives: [{name: p95, service: frontend, percentile: 95, latency: 200ms}]
  services: [{name: frontend, cores: 16}, {name: backend, cores: 16}]
  localities:
    - {name: edge/a, pods: [frontend, b1]}
    - {name: metro/a, pods: [b2]}
    - {name: cloud/a, pods: [b3]}
---
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata: {name: backend, namespace: demo}
spec: {host: backend}
";

fn main() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let (spans, manifests) = (folder.path().join("spans.jsonl"), folder.path().join("policy.yaml"));
    write_spans(&spans)?;
    fs::write(&manifests, MANIFESTS)?;
    let mut plan = Command::new(env!("CARGO_BIN_EXE_fluidlb"));
    plan.args(["plan", "-o", "json", "-f"]).args([&manifests, &spans]);
    let mut python = Command::new("python3");
    python.args(["-c", PARSE]).arg(&spans);

    let answer: Value = serde_json::from_slice(&plan.output()?.stdout)?;
    ensure!(answer["decision"] == "Shift", "plan must take a whole step, but said {answer}");
    let mut best = [[f64::INFINITY; 2]; 2];
    for _ in 0..ROUNDS {
        for (command, best) in [&mut plan, &mut python].into_iter().zip(&mut best) {
            let [wall, cpu] = time(command)?;
            *best = [best[0].min(wall), best[1].min(cpu)];
        }
    }
    let [ours, theirs] = best;
    println!("{SPANS} spans, {} MB, best of {ROUNDS}", fs::metadata(&spans)?.len() / 1_000_000);
    println!("fluidlb plan   {:.2} s, {:.2} s of CPU", ours[0], ours[1]);
    println!("json.loads     {:.2} s, {:.2} s of CPU", theirs[0], theirs[1]);
    println!("ratio          {:.2},   {:.2} of CPU", ours[0] / theirs[0], ours[1] / theirs[1]);
    Ok(())
}

/// The seconds that a command takes: on the clock, and of CPU.
fn time(command: &mut Command) -> Result<[f64; 2]> {
    let (started, cpu) = (Instant::now(), envoy::cpu_time(process::id())?);
    ensure!(command.output()?.status.success(), "{command:?} failed");
    Ok([started.elapsed(), envoy::cpu_time(process::id())? - cpu].map(|time| time.as_secs_f64()))
}

/// A line for each five spans, which is when Envoy flushes.
fn write_spans(path: &Path) -> Result<()> {
    let mut file = BufWriter::new(File::create(path)?);
    envoy::batches(SPANS / 3, 1_767_268_800_000_000_000, 5, |batch| {
        writeln!(file, "{}", line(&batch)).expect("the disk has room");
    });
    Ok(file.flush()?)
}

fn line(batch: &ResourceSpans) -> Value {
    let span = |span: &Span| {
        json!({
            "traceId": hex::encode(&span.trace_id),
            "spanId": hex::encode(&span.span_id),
            "parentSpanId": hex::encode(&span.parent_span_id),
            "name": span.name,
            "kind": span.kind,
            "startTimeUnixNano": span.start_time_unix_nano.to_string(),
            "endTimeUnixNano": span.end_time_unix_nano.to_string(),
            "attributes": attributes(&span.attributes),
        })
    };
    let resource = batch.resource.as_ref().map(|resource| attributes(&resource.attributes));
    let spans: Value = batch.scope_spans[0].spans.iter().map(span).collect();
    json!({"resourceSpans": [{"resource": {"attributes": resource}, "scopeSpans": [{"spans": spans}]}]})
}

fn attributes(pairs: &[KeyValue]) -> Value {
    let attribute = |pair: &KeyValue| match pair.value.as_ref()?.value.as_ref()? {
        any_value::Value::StringValue(text) => {
            Some(json!({"key": pair.key, "value": {"stringValue": text}}))
        }
        _ => None,
    };
    pairs.iter().filter_map(attribute).collect()
}
