//! What stands between some telemetry and a good fit, and what to do about it.

use itertools::Itertools;
use serde::Serialize;

use super::survey::{Service, Survey};
use crate::units::percent;

/// With fewer requests, fewer than ten lie beyond the 95th percentile.
const ENOUGH_REQUESTS: usize = 200;

/// The share of traces or calls that may be broken before it shows in a fit.
const TOLERATED: f64 = 0.05;

/// Below this median, a millisecond is more than a tenth of a response time.
const FAST_SECONDS: f64 = 0.01;

#[derive(Serialize)]
pub struct Finding {
    /// A fixed word, for programs.
    pub code: &'static str,
    pub problem: String,
    pub remedy: &'static str,
}

pub fn of(survey: &Survey) -> Vec<Finding> {
    let checks = [too_few, no_localities, not_forwarded, orphans, whole_milliseconds, sampled];
    checks.iter().filter_map(|check| check(survey)).collect()
}

fn too_few(survey: &Survey) -> Option<Finding> {
    let services = those(survey, |s| (1..ENOUGH_REQUESTS).contains(&s.load.requests))?;
    Some(Finding {
        code: "TooFewRequests",
        problem: format!("Too few requests: under {ENOUGH_REQUESTS} for {services}."),
        remedy: "Collect for longer, raise the sampling, or use access logs, which are complete.",
    })
}

fn no_localities(survey: &Survey) -> Option<Finding> {
    let services = those(survey, |s| s.pods.iter().any(|pod| pod.locality.is_empty()))?;
    Some(Finding {
        code: "NoLocalities",
        problem: format!("No localities: the telemetry does not place the pods of {services}."),
        remedy: "The operator reads Node labels. For files, list the pods under the policy's \
                 `localities`.",
    })
}

fn not_forwarded(survey: &Survey) -> Option<Finding> {
    let detached = |s: &Service| s.counts.detached as f64 > TOLERATED * s.counts.sent as f64;
    let services = those(survey, |s| s.load.requests > 0 && detached(s))?;
    Some(Finding {
        code: "IdsNotForwarded",
        problem: format!("Ids not forwarded: calls by {services} belong to no request received."),
        remedy: "Copy x-request-id, and traceparent or x-b3-*, from each request to the calls \
                 that it makes.",
    })
}

fn orphans(survey: &Survey) -> Option<Finding> {
    let share = survey.orphaned as f64 / survey.traces as f64;
    (share > TOLERATED).then(|| Finding {
        code: "Orphans",
        problem: format!("Orphans: {} of traces have a span whose parent is missing.", percent(share)),
        remedy: "Export the spans of every service, and whole traces rather than a stretch of time.",
    })
}

fn whole_milliseconds(survey: &Survey) -> Option<Finding> {
    let fast = |s: &Service| s.load.p50_seconds.is_some_and(|median| median < FAST_SECONDS);
    let services = those(survey, |s| s.counts.dithered > 0 && fast(s))?;
    Some(Finding {
        code: "WholeMilliseconds",
        problem: format!("Whole milliseconds: too coarse for the response times of {services}."),
        remedy: "Add duration_us: %COMMON_DURATION(DS_RX_BEG:DS_TX_END:us)% to a JSON or OTLP log.",
    })
}

fn sampled(survey: &Survey) -> Option<Finding> {
    (survey.sampled > 0).then(|| Finding {
        code: "MaybeSampled",
        problem: "Spans may be a sample (1% by Istio's default), and these rates are the sample's."
            .into(),
        remedy: "Unless every request is traced, set the policy's `telemetry.samplingPercent`.",
    })
}

/// The services that pass `test`, in words. `None` if none does.
fn those(survey: &Survey, test: impl Fn(&Service) -> bool) -> Option<String> {
    let names = survey.services.iter().filter(|s| test(s)).map(|s| s.name);
    match &names.collect_vec()[..] {
        [] => None,
        few @ ([_] | [_, _] | [_, _, _]) => Some(few.join(", ")),
        [first, second, rest @ ..] => Some(format!("{first}, {second} and {} more", rest.len())),
    }
}
