//! The part of a sidecar's span that is the sidecar's own, and takes none of the application's cores.
//!
//! No span shows it. But a call inside one zone crosses as much proxy as an inbound span holds, and
//! its delay is a steady wire plus waits in proxies. Such a wait's mean is near its standard
//! deviation, so the deviation of those delays is taken for it. Left in the demand, two
//! milliseconds in thirty would add a seventh to the p95 of a pod that is 80% busy.

use super::sites::Pools;
use crate::fit::traces::traffic::Traffic;
use crate::stats::moments::Moments;

const LEAST_CALLS: usize = 100;
const MAX_SAMPLES: usize = 5_000;
/// Delays above this percentile are stalls, and count as no longer than it.
const CLIPPED_AT: f64 = 0.995;
/// The variance, in ns², that two durations in whole milliseconds add to their difference.
const ROUNDING_VARIANCE: f64 = 1e12 / 3.0;

/// The nanoseconds that a sidecar adds to a visit; zero if the window cannot tell.
pub(crate) fn overhead_ns(traffic: &Traffic, pools: &Pools) -> u64 {
    let locality = |visit: usize| &pools.facts[pools.of_visit(traffic, visit)].site.locality;
    let through_sidecars =
        traffic.legs.iter().filter(|leg| !leg.record.host.is_none() && !leg.record.failed);
    let local = through_sidecars.filter_map(|leg| {
        let callee = leg.callee.filter(|&callee| {
            !locality(callee).is_empty() && locality(callee) == locality(leg.caller)
        })?;
        let delay = (leg.period.end - leg.period.start)
            .saturating_sub(traffic.visits[callee].record.duration_ns);
        Some((delay, leg.record.dithered))
    });
    let mut delays: Vec<(u64, bool)> = local.take(MAX_SAMPLES).collect();
    if delays.len() < LEAST_CALLS {
        return 0;
    }
    let rank = (CLIPPED_AT * delays.len() as f64) as usize;
    let (longest, dithered) = *delays.select_nth_unstable(rank).1;
    let spread: Moments = delays.iter().map(|&(delay, _)| delay.min(longest) as f64).collect();
    let variance = spread.variance() - if dithered { ROUNDING_VARIANCE } else { 0.0 };
    variance.max(0.0).sqrt().min(spread.mean()) as u64
}
