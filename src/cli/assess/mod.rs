//! `fluidlb assess`: what a mesh's traffic costs, and what the settled weights would save.

mod resources;
mod table;

use std::io::{self, Write};
use std::path::PathBuf;

use super::output::{self, Answer};
use super::wording::Wording;
use super::{manifests, report, telemetry};
use crate::api::cloud::Cloud;
use crate::control::assess::assessment::Assessment;
use crate::control::assess::settle::assess;
use crate::control::problem::account::LOG_LINE_BYTES;
use crate::control::snapshot::Snapshot;
use crate::mesh::bundle::Bundle;
use crate::telemetry::{Signal, Skip, Window};
use crate::units::{self, percent, significant};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// What `kubectl get pods,nodes,services,destinationrules -A -o yaml` prints: a file, a folder,
    /// or - for standard input. A CostModel or a ClusterBalancingPolicy among them is used
    #[arg(short = 'f', long = "filename", value_name = "FILE")]
    filenames: Vec<PathBuf>,
    /// Whose list prices to use [default: the Nodes' cloud]
    #[arg(long, value_enum)]
    cloud: Option<Cloud>,
    /// The percentage of requests that are traced. Access logs are never sampled [default: 100]
    #[arg(long, value_name = "PERCENT", value_parser = percentage)]
    sampling: Option<f64>,
    /// Also write one self-contained HTML page, to send on
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    /// How to print the answer
    #[arg(short, long, value_enum, default_value_t)]
    output: Answer,
    #[command(flatten)]
    telemetry: telemetry::Args,
}

fn percentage(text: &str) -> Result<f64, &'static str> {
    let number = text.trim_end_matches('%').parse().ok();
    number.filter(|&it| it > 0.0 && it <= 100.0).ok_or("must be above 0 and at most 100")
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let files = manifests::Args::of(args.filenames);
    let mut manifests = files.load()?;
    let window = args.telemetry.read_beside(&files)?;
    let glimpse = manifests::glimpse(&window);
    let proposal = resources::propose(&mut manifests, &glimpse, args.cloud, args.sampling)?;
    let bundle = manifests.bundle_of(manifests.choose(Some(&proposal.name), None)?, &glimpse)?;

    let mut assessment = assess(&Snapshot::of(&bundle, &window))?;
    assessment.left_alone.extend(bundle.left_alone.iter().cloned());
    assessment.tcp_connections = window.tally.skipped.get(&Skip::Tcp).copied().unwrap_or(0);
    assessment.assumptions = assumptions(&assessment, &bundle, &window);
    assessment.warnings.splice(..0, proposal.warnings.iter().cloned());

    assessment.warnings.iter().for_each(output::warn);
    if let Some(path) = &args.report {
        report::write_assessment(path, &assessment)?;
    }
    match args.output {
        Answer::Table => table::print(&assessment)?,
        Answer::Json => output::json(&assessment)?,
        Answer::Yaml => {
            let words = Wording(&assessment);
            output::note(format!("{} {}", words.headline(), words.telemetry()));
            io::stdout().write_all(proposal.yaml(&assessment)?.as_bytes())?;
        }
    }
    Ok(())
}

fn assumptions(assessment: &Assessment, bundle: &Bundle, window: &Window) -> Vec<String> {
    let policy = &bundle.policy;
    let prices = match (&policy.cost_model, policy.cloud) {
        (None, Some(cloud)) => {
            let [zones, regions] =
                <[f64; 2]>::from(cloud.per_gb()).map(|price| significant(price, 2));
            format!(
                "Prices are the list prices of {cloud}: {zones} USD a GB between zones, and {regions} between regions."
            )
        }
        (name, _) => {
            format!("Prices are those of the CostModel {}.", name.as_deref().unwrap_or_default())
        }
    };
    let load = format!(
        "All 730 hours of a month are like these {:.0} seconds, at {} requests a second. Only the bodies of requests and responses are counted.",
        assessment.seconds,
        units::amount(assessment.requests_per_second),
    );
    let sampling = window.records.iter().any(|record| record.signal == Signal::Span).then(|| {
        format!(
            "The spans are those of {}% of the requests; --sampling says otherwise.",
            policy.telemetry.sampling_percent
        )
    });
    let objective = policy
        .objectives
        .is_empty()
        .then(|| "Each entry point's p95 may rise by at most 10%.".to_owned());
    let rules = bundle.registry.services().any(|service| service.is_presumed).then(|| {
        "Where -f gave no Services, each host that was called counts as one that weights can steer.".to_owned()
    });
    let telemetry = format!(
        "Telemetry is one log line of {LOG_LINE_BYTES} bytes at each end of every call, sent to one replica. A replica in each zone avoids its cost."
    );
    let unseen = format!(
        "{} of the calls' bytes could not be placed in a zone. {} plain TCP connections were logged, which are neither priced nor steered.",
        percent(assessment.unplaced_share),
        assessment.tcp_connections,
    );
    [Some(prices), Some(load), sampling, objective, rules, Some(telemetry), Some(unseen)]
        .into_iter()
        .flatten()
        .collect()
}
