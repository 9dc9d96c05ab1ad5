//! What the fit found that a reader would not expect, in words.

use itertools::{Itertools, izip};

use crate::control::forecast::forecaster::Forecast;
use crate::control::problem::fitted::Problem;
use crate::fit::PoolFacts;
use crate::units::{self, joined, listed};

/// A shared wait is named once it is this busy, or this share of an objective's mean.
const BUSY: f64 = 0.7;
const NOTABLE_WAIT: f64 = 0.1;
/// The model gives back its window if it is within this logarithm of it, or this much noise.
const CLOSE: f64 = 0.15;
const NOISE: f64 = 3.0;

/// A clause for each finding.
pub fn warnings(problem: &Problem) -> Vec<String> {
    let as_seen = problem.forecaster(&problem.seen).at_shares(&problem.fit.shares).ok();
    let modelled = as_seen
        .iter()
        .flat_map(|as_seen| [misfit(problem, as_seen), shared_wait(problem, as_seen)]);
    let found = [streams(problem), overruled(problem), mixed_sizes(problem)];
    modelled.chain(found).flatten().collect()
}

/// The shared wait that holds requests up most in `forecast`, if one matters.
pub fn shared_wait(problem: &Problem, forecast: &Forecast<f64>) -> Option<String> {
    let pools = izip!(&problem.fit.pools, &problem.fit.application.pools, &forecast.state.pools);
    let queues = pools
        .filter(|(_, pool, _)| pool.is_shared_wait())
        .map(|(facts, _, state)| (facts, state, state.inflow.offered * state.congestion.excess));
    let (facts, state, queue) = queues.max_by(|a, b| a.2.total_cmp(&b.2))?;
    let (wait, busy) = (queue / state.rate.max(1e-9), state.congestion.utilisation);
    let shortest =
        forecast.latencies.iter().map(|latency| latency.mean).fold(f64::INFINITY, f64::min);
    (busy > BUSY || wait > NOTABLE_WAIT * shortest).then(|| {
        format!(
            "{} has a {} of {}: all its pods queue for one thing, such as a database or a lock, which is {} busy; neither weights nor pods relieve that",
            facts.site.service,
            facts.site.variant,
            units::latency(wait),
            units::percent(busy)
        )
    })
}

fn misfit(problem: &Problem, as_seen: &Forecast<f64>) -> Option<String> {
    let objectives =
        izip!(&problem.snapshot.policy.objectives, &problem.measured, &as_seen.latencies);
    let missed = objectives.filter(|(_, measured, modelled)| {
        (modelled.percentile / measured.percentile).ln().abs() > CLOSE.max(NOISE * measured.noise)
    });
    let missed = missed.map(|(objective, measured, modelled)| {
        let [modelled, measured] = [modelled.percentile, measured.percentile].map(units::latency);
        format!("{modelled} for {}, which took {measured}", objective.name)
    });
    let missed = joined(missed, "; ");
    (!missed.is_empty()).then(|| {
        format!("the model cannot give back the window that it was fitted on: it has {missed}; trust its other figures no more than that")
    })
}

fn services<'a>(pools: impl Iterator<Item = &'a PoolFacts>) -> String {
    listed(pools.map(|pool| pool.site.service.clone()).unique())
}

fn streams(problem: &Problem) -> Option<String> {
    let services = services(problem.fit.pools.iter().filter(|pool| pool.findings.streams > 0));
    (!services.is_empty()).then(|| {
        format!("long-lived streams or WebSockets at {services} count for their bytes, and not as work or latency")
    })
}

fn overruled(problem: &Problem) -> Option<String> {
    let pools = problem.fit.pools.iter().zip(&problem.fit.application.pools);
    let overruled = pools.filter_map(|(facts, pool)| {
        let limit = facts.findings.overruled_limit?;
        Some(format!("{} ({} of {limit})", facts.site.service, pool.cores))
    });
    let overruled = listed(overruled.unique());
    (!overruled.is_empty()).then(|| {
        format!("requests share fewer cores than the CPU limit of {overruled}, and no more are counted on; spec.services[].cores overrides that")
    })
}

fn mixed_sizes(problem: &Problem) -> Option<String> {
    let sites =
        problem.sites(problem.fit.pools.iter().positions(|pool| pool.findings.has_mixed_sizes));
    (!sites.is_empty()).then(|| {
        format!(
            "the pods of {sites} differ in size, so the pool counts as busy as its fullest pods"
        )
    })
}
