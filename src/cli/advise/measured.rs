//! A service's values from telemetry, for the numbers that are not given as flags.

use std::path::PathBuf;

use anyhow::ensure;

use super::wrong_usage;
use crate::cli::{access_log, telemetry};
use crate::fit::{Coverage, ServiceProfile, service_profile};

#[derive(Debug, clap::Args)]
#[group(skip)]
pub struct Args {
    /// Take the numbers that are not given from this service's telemetry
    #[arg(long = "for", id = "for", value_name = "SERVICE", requires = "telemetry")]
    service: Option<String>,
    /// The percentage of requests that were traced
    #[arg(long, value_name = "PERCENT", default_value_t = 100.0, requires = "for")]
    sampling: f64,
    /// Traces or access logs: files, folders or archives, or - for standard input
    #[arg(value_name = "TELEMETRY", requires = "for")]
    telemetry: Vec<PathBuf>,
    #[command(flatten)]
    access_log: access_log::Args,
}

impl Args {
    pub fn read(self) -> anyhow::Result<Option<ServiceProfile>> {
        let Some(service) = self.service else { return Ok(None) };
        if !(self.sampling > 0.0 && self.sampling <= 100.0) {
            return Err(wrong_usage("--sampling must be above 0 and at most 100").into());
        }
        let window =
            telemetry::Args { telemetry: self.telemetry, access_log: self.access_log }.read()?;
        let profile = service_profile(&window, &service, self.sampling / 100.0)?;
        let (requests, least) = (profile.demands.len(), Coverage::LEAST_REQUESTS);
        ensure!(
            requests >= least,
            "it takes {least} requests to measure {service}, and the telemetry has {requests}"
        );
        Ok(Some(profile))
    }
}

pub fn mean_demand(profile: &ServiceProfile) -> f64 {
    profile.demands.iter().sum::<f64>() / profile.demands.len() as f64
}

/// How long a request holds a worker or an instance.
pub fn service_time(profile: &ServiceProfile) -> f64 {
    mean_demand(profile) + profile.mean_in_calls
}

/// The requests in service at a time, if none had to wait.
pub fn load(profile: &ServiceProfile) -> f64 {
    profile.requests_per_second * service_time(profile)
}
