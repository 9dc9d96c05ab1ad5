//! The operator's flags.

use crate::api::interval::Interval;
use crate::mesh::reach::ROOT_NAMESPACE;
use crate::source::live;

/// How the operator runs. Addresses and credentials belong here, never in a policy.
#[derive(Debug, Clone, clap::Args)]
#[group(id = "operator")]
pub struct Settings {
    /// Watch only this namespace; repeatable [default: all]
    #[arg(long = "watch-namespace", value_name = "NAMESPACE")]
    pub watch_namespaces: Vec<String>,
    /// How long new weights take to reach every proxy. The next window starts after it
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = Interval::of_flag)]
    pub propagation_delay: Interval,
    /// The longest window a policy may ask for, since all policies share the records held
    #[arg(long, value_name = "DURATION", default_value = "1h", value_parser = Interval::of_flag)]
    pub max_window: Interval,
    /// How many policies may be deciding at once
    #[arg(long, value_name = "N", default_value_t = 8, value_parser = clap::value_parser!(u16).range(1..))]
    pub concurrency: u16,
    /// The port of /healthz, /readyz and /metrics
    #[arg(long, value_name = "PORT", default_value_t = 8080)]
    pub http_port: u16,
    /// The Lease by which replicas choose the one that writes
    #[arg(long, value_name = "NAME", default_value = "fluidlb")]
    pub lease_name: String,
    /// How long a silent leader keeps the Lease. It stops writing after two thirds of this
    #[arg(long, value_name = "DURATION", default_value = "15s", value_parser = lease_duration)]
    pub lease_duration: Interval,
    /// This replica's name, unique among those running [default: a random one]
    #[arg(long, value_name = "NAME", env = "POD_NAME")]
    pub pod_name: Option<String>,
    /// The namespace of the Lease and of the other replicas [default: the client's]
    #[arg(long, value_name = "NAMESPACE", env = "POD_NAMESPACE")]
    pub pod_namespace: Option<String>,
    /// The label selector of the replicas' Pods, whose telemetry the leader collects
    #[arg(long, value_name = "SELECTOR", requires = "peer_token_file")]
    pub peer_selector: Option<String>,
    /// Where telemetry comes from.
    #[command(flatten)]
    pub telemetry: live::Settings,
}

/// Whether the operator makes rules, and what it must know for that.
#[derive(Debug, Clone, Default, clap::Args)]
pub struct RuleSettings {
    /// Make a DestinationRule for a Service that has none, and remove it afterwards
    #[arg(long)]
    pub make_rules: bool,
    /// Istio's root namespace, whose rules a new one must not hide [default: istio-system]
    #[arg(long, value_name = "NAMESPACE")]
    root_namespace: Option<String>,
}

impl RuleSettings {
    pub fn root(&self) -> &str {
        self.root_namespace.as_deref().unwrap_or(ROOT_NAMESPACE)
    }
}

fn lease_duration(text: &str) -> Result<Interval, String> {
    let duration = Interval::of_flag(text)?;
    let valid = (1.0..=3600.0).contains(&duration.seconds());
    valid.then_some(duration).ok_or_else(|| "must be from 1s to 1h".to_owned())
}
