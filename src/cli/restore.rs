//! `fluidlb restore`.

use std::io;
use std::time::Duration;

use anyhow::{Context, ensure};
use futures::StreamExt;
use itertools::Itertools;
use kube::{Client, ResourceExt};
use serde::Serialize;

use super::connection;
use super::output::{self, Format};
use crate::api::row::Row;
use crate::operator::restore::{self, Restoration, Restorer};

/// For the list of policies, and for each policy.
const TIMEOUT: Duration = Duration::from_secs(240);
const POLICIES_AT_ONCE: usize = 8;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The policy whose targets to restore
    #[arg(required_unless_present = "all")]
    policy: Option<String>,
    /// Every policy that has written weights or is in Apply mode, in all namespaces unless one is given
    #[arg(long, conflicts_with = "policy")]
    all: bool,
    /// The policy is a ClusterBalancingPolicy
    #[arg(long, conflicts_with_all = ["all", "namespace"])]
    cluster_policy: bool,
    /// Then delete the policy, if it exists and all was restored
    #[arg(long, conflicts_with_all = ["all", "dry_run"])]
    delete: bool,
    /// Show the change, and make none
    #[arg(long)]
    dry_run: bool,
    /// The namespace [default for one policy: the context's]
    #[arg(short, long)]
    namespace: Option<String>,
    #[command(flatten)]
    connection: connection::Args,
    /// How to print
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
}

/// What became of one policy.
#[derive(Debug, Serialize)]
struct Report {
    namespace: String,
    name: String,
    targets: Vec<Restoration>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let reports = runtime.block_on(restore_all(&args))?;
    let printed = match args.output {
        Format::Json => {
            output::json(&serde_json::json!({"dryRun": args.dry_run, "policies": reports}))
        }
        Format::Table => print(&reports),
    };
    let failures = reports.iter().flat_map(failures).join("\n");
    ensure!(failures.is_empty(), "not everything was restored:\n{failures}");
    output::note(match (&reports[..], args.dry_run) {
        ([], _) => "No policy has written weights, or is in Apply mode.",
        (_, true) => "This was a dry run; nothing has changed.",
        (_, false) => {
            "The weights stay so until spec.restore is unset (under an older CRD, spec.suspend)."
        }
    });
    Ok(printed?)
}

async fn restore_all(args: &Args) -> anyhow::Result<Vec<Report>> {
    let (client, server) = args.connection.connect().await?;
    let namespace = args.namespace.as_deref().or(args.cluster_policy.then_some(""));
    let names = match &args.policy {
        Some(name) => {
            vec![(namespace.unwrap_or(client.default_namespace()).to_owned(), name.clone())]
        }
        None => {
            let listed = tokio::time::timeout(TIMEOUT, restore::writers(&client, namespace)).await;
            let listed = listed.context("the API server did not answer")?;
            let listed = listed.with_context(|| format!("cannot list the policies at {server}"))?;
            listed.iter().map(|it| (it.namespace().unwrap_or_default(), it.name_any())).collect()
        }
    };
    let reports =
        names.into_iter().map(|(namespace, name)| restore(&client, namespace, name, args));
    Ok(futures::stream::iter(reports).buffered(POLICIES_AT_ONCE).collect().await)
}

async fn restore(client: &Client, namespace: String, name: String, args: &Args) -> Report {
    let restorer =
        Restorer { client, namespace: &namespace, policy: &name, is_dry_run: args.dry_run };
    let run = async {
        let targets = restorer.run().await?;
        if args.delete && targets.iter().all(|target| target.error.is_none()) {
            restorer.delete().await?;
        }
        Ok(targets)
    };
    let (targets, error) = match tokio::time::timeout(TIMEOUT, run).await {
        Ok(Err(restore::Error::Refused(status))) if status.code == 404 && args.delete => {
            (Vec::new(), None)
        }
        Ok(Ok(targets)) => (targets, None),
        Ok(Err(error)) => (Vec::new(), Some(error.to_string())),
        Err(_) => (Vec::new(), Some("the API server did not answer".to_owned())),
    };
    Report { namespace, name, targets, error }
}

fn failures(Report { namespace, name, targets, error }: &Report) -> Vec<String> {
    let of_target =
        |it: &Restoration| Some(format!("{} {}: {}", it.kind, it.name, it.error.as_ref()?));
    let all = error.iter().cloned().chain(targets.iter().filter_map(of_target));
    all.map(|why| format!("{namespace}/{name}: {why}")).collect()
}

fn print(reports: &[Report]) -> io::Result<()> {
    let weights = |rows: &[Row], from: &str| match rows.iter().find(|row| row.from == from) {
        Some(row) => row.to.iter().map(|(to, weight)| format!("{to} {weight}")).join(", "),
        None => "-".to_owned(),
    };
    let mut lines = Vec::new();
    for Report { namespace, name: policy, targets, .. } in reports {
        for Restoration { kind, name, before, after, .. } in targets {
            for from in before.iter().chain(after).map(|row| &row.from).unique() {
                let names =
                    [format!("{namespace}/{policy}"), format!("{kind} {name}"), from.clone()];
                lines.push(
                    names
                        .into_iter()
                        .chain([weights(before, from), weights(after, from)])
                        .collect(),
                );
            }
        }
    }
    if lines.is_empty() {
        Ok(())
    } else {
        output::table(&["POLICY", "TARGET", "FROM", "WAS", "RESTORED"], lines)
    }
}
