//! `fluidlb status`.

use std::io;
use std::time::Duration;

use anyhow::{Context, bail};
use itertools::Itertools;
use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::ResourceExt;
use kube::api::{Api, ListParams};

use super::connection;
use super::output::{self, Format};
use crate::api::policy::{BalancingPolicy, Mode};
use crate::api::status::{BalancingPolicyStatus, DecisionRecord};
use crate::operator::{self, Kind};
use crate::units;
use kube::api::DynamicObject;

const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The policy to explain [default: the namespace's only one, or else a list]
    policy: Option<String>,
    /// The namespace [default: the context's]
    #[arg(short, long)]
    namespace: Option<String>,
    /// List the policies of every namespace
    #[arg(short = 'A', long, conflicts_with = "policy")]
    all_namespaces: bool,
    /// Read the ClusterBalancingPolicies
    #[arg(long, conflicts_with_all = ["namespace", "all_namespaces"])]
    cluster_policy: bool,
    #[command(flatten)]
    connection: connection::Args,
    /// How to print
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let fetched = runtime.block_on(async { tokio::time::timeout(TIMEOUT, fetch(&args)).await });
    let mut policies = fetched.context("the API server did not answer")??;
    for policy in &mut policies {
        policy.metadata.managed_fields = None;
    }
    match (args.output, &args.policy, &policies[..]) {
        (Format::Json, Some(_), [policy]) => output::json(policy)?,
        (Format::Json, ..) => output::json(&serde_json::json!({"items": policies}))?,
        (Format::Table, _, []) => output::warn("no policies here; try --namespace or -A"),
        (Format::Table, _, [policy]) if !args.all_namespaces => explain(policy)?,
        (Format::Table, ..) => list(&policies)?,
    }
    Ok(())
}

async fn fetch(args: &Args) -> anyhow::Result<Vec<BalancingPolicy>> {
    let (client, server) = args.connection.connect().await?;
    let namespace = args.namespace.as_deref().unwrap_or(client.default_namespace()).to_owned();
    let read = async |kind: Kind, namespace: &str| {
        let api: Api<DynamicObject> = operator::api(&client, &kind.resource(0), namespace);
        match &args.policy {
            Some(name) => api.get(name).await.map(|policy| vec![policy]),
            None => api.list(&ListParams::default()).await.map(|list| list.items),
        }
    };
    let own = if args.cluster_policy { "" } else { &namespace };
    let mut found =
        read(operator::of_policy(own), if args.all_namespaces { "" } else { own }).await;
    if let (Ok(policies), true) = (&mut found, args.all_namespaces) {
        // Neither that kind nor the right to read it need exist.
        policies.extend(read(operator::of_policy(""), "").await.unwrap_or_default());
    }
    match (found, &args.policy) {
        (Ok(policies), _) => Ok(serde_json::from_value(serde_json::json!(policies))
            .context("a policy cannot be read")?),
        (Err(kube::Error::Api(status)), Some(name))
            if args.cluster_policy && status.code == 404 =>
        {
            bail!("no ClusterBalancingPolicy {name}")
        }
        (Err(kube::Error::Api(status)), Some(name))
            if status.reason == "NotFound" && status.message.contains(name) =>
        {
            bail!(
                "no BalancingPolicy {name} in the namespace {namespace}; `fluidlb status -A` lists all"
            )
        }
        (Err(kube::Error::Api(status)), _) if status.code == 404 => {
            bail!("fluidlb's CRDs are not installed at {server}; install the chart")
        }
        (Err(kube::Error::Api(status)), _) => bail!("{}", status.message),
        (Err(error), _) => Err(error).context(format!("cannot read policies from {server}")),
    }
}

fn list(policies: &[BalancingPolicy]) -> io::Result<()> {
    let row = |policy: &BalancingPolicy| {
        let status = policy.status.clone().unwrap_or_default();
        let ready = status.conditions.into_iter().find(|condition| condition.type_ == "Ready");
        let (ready, reason) = ready.map(|ready| (ready.status, ready.reason)).unzip();
        let summary = status.summary.unwrap_or_default();
        let mode = Some(format!("{:?}", policy.spec.mode));
        let name = policy.metadata.name.clone();
        [
            policy.namespace(),
            name,
            mode,
            ready,
            reason,
            summary.latency,
            summary.cost,
            summary.saving,
            status.savings.map(|savings| savings.summary).filter(|text| !text.is_empty()),
        ]
        .map(|cell| cell.unwrap_or_else(|| "-".into()))
        .into()
    };
    let header = [
        "NAMESPACE",
        "NAME",
        "MODE",
        "READY",
        "REASON",
        "LATENCY",
        "COST/H",
        "SAVING",
        "SAVING/MONTH",
    ];
    output::table(&header, policies.iter().map(row))
}

fn explain(policy: &BalancingPolicy) -> io::Result<()> {
    let name = policy.namespace().into_iter().chain([policy.name_any()]).join("/");
    let spec = &policy.spec;
    output::line(format!("{name}: {:?} mode, windows of {}", spec.mode, spec.window))?;
    let Some(status) = &policy.status else {
        return output::line(
            "The operator has not seen this policy. Is it running, and watching this namespace?",
        );
    };
    if status.observed_generation != policy.metadata.generation {
        output::line("The operator has not seen the latest edit; what follows is older.")?;
    }
    let conditions = status.conditions.iter().cloned();
    let conditions = conditions.map(|c| vec![c.type_, c.status, c.reason, c.message]);
    section(&["CONDITION", "STATUS", "REASON", "MESSAGE"], conditions)?;
    measurements(status)?;
    if let Some(savings) = status.savings.as_ref().filter(|savings| !savings.summary.is_empty()) {
        let total = units::money(savings.total, Some(&savings.currency));
        output::line(format!(
            "Saving a month: {}. Saved so far: {}.",
            savings.summary,
            total.trim_end()
        ))?;
        for (name, &seconds) in &savings.original_seconds {
            output::line(format!(
                "Before the first write, {name} took {}.",
                units::latency(seconds)
            ))?;
        }
    }
    let left_alone = status.left_alone.iter().map(|left| {
        vec![
            left.count.to_string(),
            left.reason.clone(),
            format!("{}: {}", left.services.iter().take(1).join(""), left.message),
        ]
    });
    section(&["LEFT ALONE", "REASON", "THE FIRST"], left_alone)?;
    status.headroom.iter().try_for_each(|headroom| output::line(headroom.to_string()))?;
    let weights = status.weights.iter().map(|row| {
        let to = row.to.iter().map(|(to, weight)| format!("{to} {weight}")).join(", ");
        vec![format!("{} {}", row.kind, row.target), row.from.clone(), to]
    });
    let title = if spec.mode == Mode::Apply { "WEIGHTS" } else { "RECOMMENDED WEIGHTS" };
    section(&["TARGET", "FROM", title], weights)?;
    let decisions = status.last_decision.iter().chain(&status.history).map(decision);
    section(&["WINDOW ENDED", "DECISION", "APPLIED", "WHY"], decisions)?;
    let reflex = status.reflex.iter().cloned().map(|it| vec![ago(&it.time), it.code, it.reason]);
    section(&["REFLEX MOVED", "CODE", "WHY"], reflex)?;
    if let Some(advice) = &status.replica_advice {
        let pools = advice.pools.iter().cloned();
        let pools = pools
            .map(|p| vec![p.service, p.locality, p.current.to_string(), p.advised.to_string()]);
        section(&["SERVICE", "LOCALITY", "PODS", "ADVISED"], pools)?;
        output::line(&advice.summary)?;
    }
    section(&["WARNINGS"], status.warnings.iter().map(|warning| vec![warning.clone()]))
}

fn measurements(status: &BalancingPolicyStatus) -> io::Result<()> {
    let objectives = status.objectives.iter().map(|o| {
        let latencies =
            [o.limit_seconds, o.observed_seconds, o.predicted_seconds].map(units::latency);
        [o.name.clone(), format!("p{}", o.percentile)].into_iter().chain(latencies).collect()
    });
    section(&["OBJECTIVE", "PERCENTILE", "LIMIT", "OBSERVED", "PREDICTED"], objectives)?;
    let costs = status.summary.iter().filter_map(|summary| {
        let others = [status.predicted_cost_per_hour, status.even_split_cost_per_hour];
        let others = others.map(|cost| cost.map(|cost| units::significant(cost, 3)));
        let cells = others.into_iter().chain([summary.saving.clone()]);
        let cells = cells.map(|cell| cell.unwrap_or_else(|| "-".into()));
        Some([summary.cost.clone()?].into_iter().chain(cells).collect())
    });
    section(&["COST/H", "PREDICTED", "EVEN SPLIT", "SAVING"], costs)
}

fn decision(record: &DecisionRecord) -> Vec<String> {
    let applied = if record.applied { "yes" } else { "no" };
    vec![ago(&record.window_end), record.decision.clone(), applied.into(), record.reason.clone()]
}

fn ago(Time(then): &Time) -> String {
    match Timestamp::now().as_second().saturating_sub(then.as_second()).max(0) {
        age @ ..120 => format!("{age}s ago"),
        age @ 120..7200 => format!("{}m ago", age / 60),
        age => format!("{}h ago", age / 3600),
    }
}

/// A table after a blank line, or nothing if it has no rows.
fn section(header: &[&str], rows: impl Iterator<Item = Vec<String>>) -> io::Result<()> {
    let mut rows = rows.peekable();
    if rows.peek().is_none() {
        return Ok(());
    }
    output::line("")?;
    output::table(header, rows)
}
