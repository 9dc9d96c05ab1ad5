//! The part of `advise hedge` that Envoy can carry out.

use serde::Serialize;

use crate::advice::hedge::Service;
use crate::advice::hedge::envoy::Hedging;
use crate::units::{latency, percent};

/// Without a delay, the advice is against hedging.
#[derive(Serialize, Default)]
#[serde(rename_all = "camelCase")]
pub struct OnEnvoy {
    pub delay_seconds: Option<f64>,
    share_copied: Option<f64>,
    p99_seconds: Option<f64>,
    mean_seconds: Option<f64>,
    unhedged_p99_seconds: Option<f64>,
    unhedged_mean_seconds: Option<f64>,
    pub recommendation: String,
}

impl OnEnvoy {
    /// `stops` tells whether a server stops working on a request that is cancelled.
    pub fn new(service: &Service, stops: bool) -> Self {
        let Some(Hedging { plain, hedged }) = service.under_envoy(stops) else {
            let recommendation = "On Envoy, do not hedge: the servers are overloaded.".to_owned();
            return Self { recommendation, ..Self::default() };
        };
        let servers = if stops { "stop" } else { "work on" };
        let lead = format!("On Envoy, with servers that {servers} after a cancellation");
        let recommendation = match hedged {
            Some((delay, hedged)) => format!(
                "{lead}, hedge after {}: that copies {} of requests, and the p99 falls from {} to {}.",
                latency(delay),
                percent(hedged.copied),
                latency(plain.p99),
                latency(hedged.p99),
            ),
            None => format!(
                "{lead}, do not hedge: at this load no delay takes a tenth off the p99 without raising the mean."
            ),
        };
        let responses = hedged.map(|(_, responses)| responses);
        Self {
            delay_seconds: hedged.map(|(delay, _)| delay),
            share_copied: responses.map(|it| it.copied),
            p99_seconds: responses.map(|it| it.p99),
            mean_seconds: responses.map(|it| it.mean),
            unhedged_p99_seconds: Some(plain.p99),
            unhedged_mean_seconds: Some(plain.mean),
            recommendation,
        }
    }
}
