//! `fluidlb operator`.

use std::io::{self, IsTerminal};
use std::time::Duration;

use anyhow::Context;
use tokio_util::sync::CancellationToken;
use tracing_subscriber::EnvFilter;

use super::access_log;
use crate::operator::{self, RuleSettings, Settings};

#[derive(Debug, clap::Args)]
// A flag in the chart's `extraArgs` replaces the chart's own.
#[command(args_override_self = true)]
pub struct Args {
    /// The form of the log, on standard error. RUST_LOG sets its level
    #[arg(long, value_enum, default_value_t)]
    log_format: LogFormat,
    #[command(flatten)]
    settings: Settings,
    #[command(flatten)]
    rules: RuleSettings,
    #[command(flatten)]
    formats: access_log::Args,
}

#[derive(Debug, Clone, Copy, Default, clap::ValueEnum)]
enum LogFormat {
    #[default]
    Text,
    Json,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    start_logging(args.log_format);
    let formats = args.formats.read()?;
    let runtime = tokio::runtime::Runtime::new()?;
    let result = runtime.block_on(async {
        let config = kube::Config::infer().await;
        let client = connect(config.context("found no cluster; run in a pod, or set KUBECONFIG")?)?;
        let shutdown = CancellationToken::new();
        let signalled = terminated()?;
        let guard = shutdown.clone().drop_guard();
        tokio::spawn(async move {
            signalled.await;
            drop(guard);
        });
        Ok(operator::run_with(client, args.settings, args.rules, formats, shutdown).await?)
    });
    // A fit that outlasted the drain has nobody left to read it.
    runtime.shutdown_timeout(Duration::from_secs(1));
    result
}

pub fn connect(config: kube::Config) -> anyhow::Result<kube::Client> {
    kube::Client::try_from(config).context("cannot use the cluster's credentials")
}

fn start_logging(format: LogFormat) {
    let filter =
        EnvFilter::try_from_default_env().unwrap_or_else(|_| "warn,fluidlb=info,kube=off".into());
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_writer(io::stderr);
    match format {
        LogFormat::Text => log.with_ansi(io::stderr().is_terminal()).with_target(false).init(),
        LogFormat::Json => log.json().flatten_event(true).with_span_list(false).init(),
    }
}

#[cfg(unix)]
fn terminated() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

#[cfg(not(unix))]
fn terminated() -> io::Result<impl Future<Output = ()>> {
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}
