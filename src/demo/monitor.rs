//! The truth by the half-minute, as an alert would see it.

use serde::Serialize;

use super::measure::Judge;
use crate::sim::Truth;

const HALF_MINUTE_SECONDS: f64 = 30.0;

/// What really happened in half a minute.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct HalfMinute {
    pub start_seconds: f64,
    /// Each objective's percentile, of failed requests too; none if no request ended.
    pub percentile_seconds: Vec<Option<f64>>,
    /// Whether one of them is over its limit, or absent.
    pub over: bool,
    /// The requests to the objectives' services that ended.
    pub requests: u64,
    pub failures: u64,
    pub cross_zone_bytes: u64,
}

#[derive(Default)]
pub(super) struct Monitor {
    pub half_minutes: Vec<HalfMinute>,
    /// The half-minute under way. Its latencies include those of failed requests.
    open: Option<Truth>,
}

impl Monitor {
    /// Takes in the next stretch, which ends `now`, with its failed requests' endpoints and times.
    pub fn add(&mut self, now: f64, mut truth: Truth, failed: &[(usize, f64)], judge: Judge) {
        for &(endpoint, seconds) in failed {
            truth.endpoints[endpoint].latencies.push(seconds);
        }
        let truth = truth.after(self.open.take());
        let start_seconds = HALF_MINUTE_SECONDS * self.half_minutes.len() as f64;
        if now < start_seconds + HALF_MINUTE_SECONDS {
            self.open = Some(truth);
            return;
        }
        let measured = judge.measure(&truth);
        let crossing = truth.calls.iter().filter(|calls| calls.from != calls.to);
        self.half_minutes.push(HalfMinute {
            start_seconds,
            percentile_seconds: measured.percentile_seconds,
            over: measured.missed,
            requests: judge.watched(&truth).map(|endpoint| endpoint.latencies.len() as u64).sum(),
            failures: judge.watched(&truth).map(|endpoint| endpoint.failures).sum(),
            cross_zone_bytes: crossing.map(|calls| calls.bytes).sum(),
        });
    }
}
