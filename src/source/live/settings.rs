//! The operator's flags for telemetry.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::builder::RangedU64ValueParser;

use crate::units;

/// Where telemetry comes from, and how much of it to hold.
#[derive(Debug, Clone, clap::Args)]
#[group(id = "live-telemetry")]
#[command(next_help_heading = "Telemetry")]
pub struct Settings {
    /// The address that every port listens on [default: all, in IPv4 and IPv6]
    #[arg(long, env = "FLUIDLB_BIND_ADDRESS", value_name = "IP")]
    pub bind_address: Option<IpAddr>,
    /// The port for OTLP over gRPC
    #[arg(long, value_name = "PORT", default_value_t = 4317)]
    pub otlp_grpc_port: u16,
    /// The port for OTLP over HTTP
    #[arg(long, value_name = "PORT", default_value_t = 4318)]
    pub otlp_http_port: u16,
    /// Serve OTLP over TLS with this PEM certificate chain
    #[arg(long, value_name = "FILE", requires = "otlp_tls_key_file")]
    pub otlp_tls_cert_file: Option<PathBuf>,
    /// The certificate's PEM key
    #[arg(long, value_name = "FILE", requires = "otlp_tls_cert_file")]
    pub otlp_tls_key_file: Option<PathBuf>,
    /// Take OTLP only with one of these bearer tokens, one a line
    #[arg(long, value_name = "FILE")]
    pub otlp_token_file: Option<PathBuf>,
    /// How long after a window ends its records may still arrive
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = up_to_an_hour)]
    pub telemetry_grace: Duration,
    /// How many records to hold; past it, traces are thinned and the rates corrected
    #[arg(long, value_name = "COUNT", default_value_t = 1_000_000)]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(100..=100_000_000))]
    pub max_records: usize,
    /// The largest OTLP message, after decompression
    #[arg(long, value_name = "BYTES", default_value_t = 64 << 20)]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(1024..=1 << 30))]
    pub max_message_bytes: usize,

    /// Jaeger's query service.
    #[command(flatten)]
    pub jaeger: Jaeger,
    /// Zipkin.
    #[command(flatten)]
    pub zipkin: Zipkin,
    /// Prometheus.
    #[command(flatten)]
    pub prometheus: Prometheus,
    /// How long one query to Jaeger, Zipkin, Prometheus or a peer may take
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = up_to_an_hour)]
    pub poll_timeout: Duration,
    /// How many traces to ask Jaeger or Zipkin for at a time; a full reply is asked again in halves
    #[arg(long, value_name = "COUNT", default_value_t = 1000)]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(2..=1_000_000))]
    pub poll_limit: usize,

    /// Share telemetry with the replicas that hold one of these tokens, one a line
    #[arg(long, value_name = "FILE")]
    pub peer_token_file: Option<PathBuf>,
    /// The port on which replicas share telemetry
    #[arg(long, value_name = "PORT", default_value_t = 4319)]
    pub peer_port: u16,
    /// A replica besides those found as Pods; a name counts as all of its addresses
    #[arg(long = "peer", value_name = "HOST:PORT", requires = "peer_token_file")]
    pub peers: Vec<String>,
    /// Share over TLS with the OTLP certificate, which must hold this name
    #[arg(long, value_name = "NAME", requires_all = ["peer_token_file", "otlp_tls_cert_file"])]
    pub peer_tls_name: Option<String>,
    /// The PEM certificate of the authority that signed it
    #[arg(long, value_name = "FILE", requires = "peer_tls_name")]
    pub peer_ca_file: Option<PathBuf>,
}

impl Settings {
    /// The address to bind. IPv6's wildcard takes IPv4 too, but not every kernel has IPv6.
    pub fn listening_address(&self) -> IpAddr {
        self.bind_address.unwrap_or_else(|| match UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)) {
            Ok(_) => Ipv6Addr::UNSPECIFIED.into(),
            Err(_) => Ipv4Addr::UNSPECIFIED.into(),
        })
    }
}

/// How to reach a server that we query.
pub(super) struct Access<'a> {
    pub name: &'static str,
    pub url: &'a str,
    pub token_file: Option<&'a Path>,
    pub ca_file: Option<&'a Path>,
    pub headers: &'a [Hidden],
}

/// Text that may hold a credential, and so is never printed.
#[derive(Clone)]
pub(super) struct Hidden(pub String);

impl From<String> for Hidden {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl fmt::Debug for Hidden {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("…")
    }
}

/// The four flags of one server, which differ only in their prefix.
macro_rules! server_flags {
    ($name:ident, $flag:literal, $env:literal, $help:literal) => {
        #[derive(Debug, Clone, clap::Args)]
        pub struct $name {
            #[arg(id = concat!($flag, "-url"), long, value_name = "URL", help = $help)]
            url: Option<Hidden>,
            /// A bearer token to send it
            #[arg(id = concat!($flag, "-token-file"), long, value_name = "FILE")]
            #[arg(requires = concat!($flag, "-url"))]
            token_file: Option<PathBuf>,
            /// The PEM certificate of the authority that signed its own
            #[arg(id = concat!($flag, "-ca-file"), long, value_name = "FILE")]
            #[arg(requires = concat!($flag, "-url"))]
            ca_file: Option<PathBuf>,
            /// A header to send it
            #[arg(id = concat!($flag, "-header"), long, value_name = "NAME=VALUE")]
            #[arg(env = $env, hide_env_values = true, requires = concat!($flag, "-url"))]
            headers: Vec<Hidden>,
        }

        impl $name {
            pub(super) fn access(&self) -> Option<Access<'_>> {
                Some(Access {
                    name: stringify!($name),
                    url: &self.url.as_ref()?.0,
                    token_file: self.token_file.as_deref(),
                    ca_file: self.ca_file.as_deref(),
                    headers: &self.headers,
                })
            }
        }
    };
}

server_flags!(Jaeger, "jaeger", "FLUIDLB_JAEGER_HEADER", "Read traces from this Jaeger");
server_flags!(Zipkin, "zipkin", "FLUIDLB_ZIPKIN_HEADER", "Read traces from this Zipkin");
server_flags!(
    Prometheus,
    "prometheus",
    "FLUIDLB_PROMETHEUS_HEADER",
    "Read true request rates from this Prometheus"
);

fn up_to_an_hour(text: &str) -> Result<Duration, String> {
    match units::duration(text)? {
        duration if duration > Duration::from_secs(3600) => Err("must be an hour or less".into()),
        duration => Ok(duration),
    }
}
