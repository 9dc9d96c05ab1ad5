//! `fluidlb inspect`: what telemetry holds, and whether it can be fitted.

mod starter;
mod survey;

use std::collections::BTreeMap;
use std::io;

use itertools::Itertools;
use serde::Serialize;

use super::output::{self, Format};
use super::telemetry;
use crate::fit::Finding;
use crate::telemetry::Window;
use crate::units::{latency, percent, significant};
use survey::{Call, Load, Service, Survey};

/// The table shows this many pods of a service; JSON shows them all.
const PODS_SHOWN: usize = 8;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    telemetry: telemetry::Args,
    /// Print a starter CostModel and BalancingPolicy for what was seen
    #[arg(long, conflicts_with = "output")]
    policy: bool,
    /// How to print the answer
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Answer<'a> {
    records: u64,
    traces: usize,
    seconds: f64,
    services: Vec<&'a str>,
    skipped: BTreeMap<&'static str, u64>,
    load: &'a [Service<'a>],
    calls: &'a [Call<'a>],
    findings: &'a [Finding],
}

pub fn run(args: Args) -> anyhow::Result<()> {
    if args.policy {
        let manifests = starter::manifests(&args.telemetry.read()?)?;
        return Ok(manifests.iter().try_for_each(output::line)?);
    }
    let window = args.telemetry.read_without_tally()?;
    let survey = Survey::of(&window);
    let answer = Answer {
        records: window.tally.spans + window.tally.logs,
        traces: survey.traces,
        seconds: survey.seconds,
        services: service_names(&window),
        skipped: window.tally.skipped.iter().map(|(why, &count)| (why.label(), count)).collect(),
        load: &survey.services,
        calls: &survey.calls,
        findings: &survey.findings,
    };
    match args.output {
        Format::Json => output::json(&answer)?,
        Format::Table => print(&answer, &window)?,
    }
    Ok(())
}

fn service_names(window: &Window) -> Vec<&str> {
    let names = window.reporters().iter().map(|reporter| &window.names[reporter.service]);
    names.filter(|name| !name.is_empty()).sorted().dedup().collect()
}

fn print(answer: &Answer, window: &Window) -> io::Result<()> {
    let Answer { records, traces, seconds, .. } = *answer;
    output::line(match traces {
        1 => format!("{records} records in 1 trace"),
        _ => format!("{records} records in {traces} traces over {}", latency(seconds)),
    })?;
    let header = ["SERVICE", "LOCALITY", "REQUESTS", "PER SECOND", "FAILED", "P50", "P95", "P99"];
    section(&header, answer.load.iter().flat_map(service_rows).collect())?;
    let calls = answer.calls.iter().map(|call| {
        let callee =
            if call.reported { call.to.to_owned() } else { format!("{} (silent)", call.to) };
        let per_request = call.per_request.map_or("-".into(), |calls| significant(calls, 3));
        vec![call.from.to_owned(), callee, call.calls.to_string(), per_request]
    });
    section(&["CALLER", "CALLEE", "CALLS", "PER REQUEST"], calls.collect())?;
    let skipped = window.tally.skipped.iter();
    let skipped = skipped.map(|(why, count)| vec![count.to_string(), why.explanation().into()]);
    section(&["SKIPPED", "WHY"], skipped.collect())?;
    for finding in answer.findings {
        output::line("")?;
        output::line(&finding.problem)?;
        output::line(format!("  {}", finding.remedy))?;
    }
    Ok(())
}

fn section(header: &[&str], rows: Vec<Vec<String>>) -> io::Result<()> {
    if rows.is_empty() {
        return Ok(());
    }
    output::line("")?;
    output::table(header, rows)
}

fn service_rows(service: &Service) -> Vec<Vec<String>> {
    let mut rows = vec![row(service.name.to_owned(), "", &service.load)];
    for pod in service.pods.iter().filter(|pod| !pod.label().is_empty()).take(PODS_SHOWN) {
        let locality = if pod.locality.is_empty() { "-" } else { pod.locality };
        rows.push(row(format!("  {}", pod.label()), locality, &pod.load));
    }
    if let Some(more @ 1..) = service.pods.len().checked_sub(PODS_SHOWN) {
        rows.push(vec![format!("  and {more} more"), String::new()]);
    }
    rows
}

fn row(name: String, locality: &str, load: &Load) -> Vec<String> {
    let mut row = vec![name, locality.into(), load.requests.to_string()];
    let rate = load.per_second.map(|rate| significant(rate, 3));
    let failed = (load.requests > 0).then(|| percent(load.failures as f64 / load.requests as f64));
    let times =
        [load.p50_seconds, load.p95_seconds, load.p99_seconds].map(|time| time.map(latency));
    row.extend([rate, failed].into_iter().chain(times).map(|cell| cell.unwrap_or("-".into())));
    row
}
