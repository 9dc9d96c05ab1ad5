//! What the counters show beyond their noise: a surge, a pool that fails, a pool that falls behind.

use std::ops::Range;

use super::counters::{Counters, PoolCounters};
use super::moment::Moment;
use crate::control::capacity::queue::{Conditions, Queues};
use crate::control::capacity::service::{Fitted, ServiceModel};
use crate::control::watch::{Failing, Watch};
use crate::stats::estimate::Estimate;

/// The counters are looked at every second, so a change must be this many standard errors.
const SURE: f64 = 4.5;
/// Where the rate is known to change, this many are enough to follow it.
const LIKELY: f64 = 1.5;
/// Rates are averaged over the first of these that holds [`ENOUGH_CALLS`].
const HORIZONS: [usize; 6] = [1, 2, 4, 8, 16, 30];
const ENOUGH_CALLS: f64 = 800.0;
/// Callers that report under this share of their planned calls are silent, not quiet.
const SILENT: f64 = 0.2;

/// A pool fails if it does so this much more often than its peers. Less is left to the step.
const EXTRA_FAILURES: f64 = 0.1;
const LEAST_FAILURES: f64 = 6.0;
const FAILURE_HORIZONS: [usize; 3] = [1, 3, 10];
/// A pool is unreachable if it served next to none of this many calls, and its callers fail.
const MISSED_CALLS: f64 = 20.0;
/// It is well again once this many failures were due and did not come, over this many seconds. The
/// seconds double with each relapse, up to this many times.
const FAILURES_AVERTED: f64 = 10.0;
const WELL_SECONDS: u64 = 5;
const MAX_RELAPSES: u32 = 6;

/// A pool has a backlog if its queue is one that chance would give it this rarely.
const RARE: f64 = 1e-4;
const LEAST_REQUESTS: u32 = 10;

/// The counters of one service, beside what its model expects.
pub struct Evidence<'a> {
    pub model: &'a ServiceModel,
    pub fitted: &'a Fitted,
    pub counters: &'a Counters<'a>,
    pub moment: &'a Moment<'a>,
}

/// A pool that falls behind.
#[derive(Debug, Clone, Copy)]
pub struct Backlog {
    /// The seconds that a request spends in it.
    pub seconds: f64,
    /// The requests a second that it finishes, which is all that it can do.
    pub throughput: f64,
}

impl Evidence<'_> {
    /// Each locality's calls a second: as planned, unless they are more. `before` is the service as
    /// it was last known.
    pub fn rates(&self, before: &Queues, watch: &Watch) -> Vec<Estimate> {
        let Counters { recent, calls, .. } = self.counters;
        let rate = |(position, known): (usize, &f64)| {
            let callers = &self.model.callers[position];
            let (count, share) = self.calls_from(position, before);
            let whole = recent.whole();
            let is_silent = count(0..whole) < SILENT * callers.rate * share * whole as f64;
            // A second that is not yet whole can show a surge, but not the end of one.
            let ends = whole..=self.counters.last(0).end;
            let latest = ends.filter_map(|end| self.level(&count, end, callers.rate * share));
            let is_changing =
                self.fitted.gust > 0.0 || watch.surges.contains_key(&callers.locality);
            let is_over = |level: &Estimate| {
                let noise =
                    level.variance.sqrt() * (callers.rate * share / level.value).sqrt().max(0.7);
                level.value - callers.rate * share > noise * if is_changing { LIKELY } else { SURE }
            };
            let least = if is_silent || !recent.is_complete() { *known } else { callers.rate };
            let over = latest.filter(is_over).max_by(|a, b| a.value.total_cmp(&b.value));
            // Counts show that there is a surge, but no more of it than the pods can finish.
            let scale = calls[position].begun_per_ended(whole) / share;
            let over =
                over.map(|level| Estimate::new(level.value * scale, level.variance.sqrt() * scale));
            over.filter(|level| level.value > least).unwrap_or(Estimate::new(least, 0.0))
        };
        debug_assert_eq!(calls.len(), before.conditions.rates.len());
        before.conditions.rates.iter().enumerate().map(rate).collect()
    }

    /// A locality's count of calls over any seconds, and the share of all that it is. Where callers
    /// report nothing, what each pool served is shared among those that send to it.
    fn calls_from(&self, callers: usize, before: &Queues) -> (impl Fn(Range<usize>) -> f64, f64) {
        let Counters { calls, pools, .. } = self.counters;
        let parts: Vec<_> = if calls.iter().all(|tally| tally.is_empty()) {
            pools.iter().map(|pool| &pool.served).zip(before.parts_from(callers)).collect()
        } else {
            vec![(&calls[callers], 1.0)]
        };
        let shares =
            parts.iter().map(|(tally, _)| self.counters.share_counted(tally, self.fitted.sampling));
        let share = shares.fold(1.0, f64::min);
        let count = move |seconds: Range<usize>| {
            parts
                .iter()
                .map(|(tally, part)| part * f64::from(tally.over(seconds.clone()).requests))
                .sum()
        };
        (count, share)
    }

    /// The counts a second up to `end`, over the longest time that no shorter one contradicts
    /// (Lepski's method).
    fn level(
        &self,
        count: impl Fn(Range<usize>) -> f64,
        end: usize,
        usual: f64,
    ) -> Option<Estimate> {
        let mut accepted: Option<Estimate> = None;
        for seconds in
            HORIZONS.map(|seconds| seconds.min(end)).into_iter().filter(|&seconds| seconds > 0)
        {
            let (total, length) = (count(end - seconds..end), seconds as f64);
            let variance = self.fitted.dispersion * total.max(1.0) / (length * length);
            let level = Estimate { value: total / length, variance };
            if accepted.is_some_and(|shorter| shorter.contradicts(Estimate::new(level.value, 0.0)))
            {
                break;
            }
            accepted = Some(level);
            if usual * length >= ENOUGH_CALLS {
                break;
            }
        }
        accepted
    }

    /// Whether the pods claim to have served far more than they could, as a forged sender might.
    pub fn is_absurd(&self, conditions: &Conditions) -> bool {
        const IMPOSSIBLE: f64 = 20.0;
        let seconds = self.counters.last(3);
        let served: f64 = self
            .counters
            .pools
            .iter()
            .map(|pool| f64::from(pool.served.over(seconds.clone()).requests))
            .sum();
        let capacity: f64 = self
            .model
            .pools
            .iter()
            .zip(&conditions.pods)
            .map(|(pool, &pods)| pool.capacity(pods))
            .sum();
        served > IMPOSSIBLE * capacity * seconds.len().max(1) as f64
    }

    /// For each pool, its backlog if it has one. A delay that all pools share is none, since no split
    /// can help it.
    pub fn backlogs(&self, planned: &Queues) -> Vec<Option<Backlog>> {
        let pools = 0..self.model.pools.len();
        let seen: Vec<Option<Backlog>> = pools.clone().map(|pool| self.pace(pool)).collect();
        let late = |pool: usize| {
            let expected = planned.mean_time_within(pool, self.fitted.ceiling)
                + self.model.pools[pool].waiting;
            Some(seen[pool]?.seconds - expected)
        };
        let backlog = |pool: usize| {
            let peers = pools.clone().filter(|&peer| peer != pool).filter_map(late);
            let late = late(pool)? - peers.reduce(f64::min).unwrap_or(0.0).max(0.0);
            let model = &self.model.pools[pool];
            let queue = late * model.capacity(planned.conditions.pods[pool]);
            // A busy queue exceeds n with a chance of about ρⁿ, and n stretches with the dispersion.
            let busy = planned.utilisation(pool).clamp(0.5, self.fitted.ceiling.min(0.97));
            let by_chance = RARE.ln() / busy.ln() * self.fitted.dispersion.sqrt();
            let stragglers = model.demand * (1.0 + self.fitted.squared_variation.sqrt());
            seen[pool].filter(|_| queue > by_chance && late > stragglers)
        };
        pools.clone().map(backlog).collect()
    }

    /// How a pool has served in its latest two stretches of enough requests: the better of them, so
    /// that one long request does not decide.
    fn pace(&self, pool: usize) -> Option<Backlog> {
        let PoolCounters { served, onward, .. } = &self.counters.pools[pool];
        let end = self.counters.recent.whole();
        let own = |seconds: Range<usize>| {
            let count = Some(served.over(seconds.clone()))
                .filter(|count| count.requests >= LEAST_REQUESTS)?;
            Some((count.seconds - onward.over(seconds).seconds) / f64::from(count.requests))
        };
        [1, 2, 4].into_iter().find_map(|half: usize| {
            let start = end.checked_sub(2 * half)?;
            let seconds = own(start..end - half)?.min(own(end - half..end)?);
            let counted = self.counters.share_counted(served, self.fitted.sampling);
            let throughput =
                f64::from(served.over(start..end).requests) / (counted * (2 * half) as f64);
            Some(Backlog { seconds, throughput })
        })
    }

    /// Notes the pools that have begun to fail, and forgets those that are well again. One that
    /// `is_overloaded` times out, and needs less rather than nothing.
    pub fn judge_failures(
        &self,
        queues: &Queues,
        is_overloaded: impl Fn(usize) -> bool,
        watch: &mut Watch,
    ) {
        for (position, pool) in self.model.pools.iter().enumerate() {
            let site = pool.site.to_string();
            let relapses = watch.incident.map_or(0, |incident| incident.failures.saturating_sub(1));
            if let Some(failing) = watch.failing.get_mut(&site) {
                if self.has_recovered(position, failing, relapses) {
                    watch.failing.remove(&site);
                }
            } else if !is_overloaded(position)
                && let Some(share) = self.failing_share(position, queues)
            {
                let second = self.counters.recent.whole_until;
                let since = self.moment.now_ns;
                watch.failing.insert(
                    site,
                    Failing { since, share, clean: 0.0, clean_from: second, clean_until: second },
                );
                watch.incident.get_or_insert_default().failures += 1;
            }
        }
    }

    /// A pool's requests, and its own failures among them, by whichever side saw more fail.
    fn outcomes(&self, pool: usize, seconds: Range<usize>) -> (f64, f64) {
        let PoolCounters { served, answered, onward } = &self.counters.pools[pool];
        let [served, answered, onward] =
            [served, answered, onward].map(|tally| tally.over(seconds.clone()));
        let worse = if answered.failures > served.failures { answered } else { served };
        (worse.requests.into(), worse.failures.saturating_sub(onward.failures).into())
    }

    fn failing_share(&self, pool: usize, queues: &Queues) -> Option<f64> {
        FAILURE_HORIZONS.into_iter().find_map(|seconds| {
            let seconds = self.counters.last(seconds);
            let (requests, failures) = self.outcomes(pool, seconds.clone());
            let peers = (0..self.model.pools.len()).filter(|&peer| peer != pool);
            // Two failures are forgiven, so that a peer with few requests does not look unwell.
            let shares = peers
                .map(|peer| self.outcomes(peer, seconds.clone()))
                .filter(|&(requests, _)| requests > 0.0);
            let best = shares
                .map(|(requests, failures)| (failures - 2.0).max(0.0) / requests)
                .reduce(f64::min);
            let usual = best.unwrap_or(0.0).max(self.fitted.failing);
            let noise = (usual * (1.0 - usual) / requests).sqrt();
            // The longest look still holds the failures of a pool that has just recovered.
            let fails = self.outcomes(pool, self.counters.last(FAILURE_HORIZONS[1])).1 > 0.0
                && failures >= LEAST_FAILURES
                && failures / requests > usual + EXTRA_FAILURES.max(SURE * noise);
            let share = fails.then_some(failures / requests);
            share.or_else(|| self.is_unreachable(pool, queues, seconds).then_some(1.0))
        })
    }

    /// Whether a pool is silent while the calls meant for it fail. Silence alone may be its telemetry's.
    fn is_unreachable(&self, pool: usize, queues: &Queues, seconds: Range<usize>) -> bool {
        let (mut due, mut failed) = (0.0, 0.0);
        for (callers, tally) in self.counters.calls.iter().enumerate() {
            let (count, rate) = (tally.over(seconds.clone()), queues.conditions.rates[callers]);
            let share = queues.parts_from(callers)[pool] * queues.rates[pool] / rate.max(1e-12);
            due += share * f64::from(count.requests);
            failed += (share * f64::from(count.requests)).min(count.failures.into());
        }
        let served = f64::from(self.counters.pools[pool].served.over(seconds).requests);
        due >= MISSED_CALLS && served <= 0.05 * due && failed >= 0.25 * due
    }

    /// Adds the whole seconds that are new to a failing pool's run of good requests.
    fn has_recovered(&self, pool: usize, failing: &mut Failing, relapses: u32) -> bool {
        let recent = self.counters.recent;
        for second in failing.clean_until.max(recent.seconds.start)..recent.whole_until {
            let position = (second - recent.seconds.start) as usize;
            let (requests, failures) = self.outcomes(pool, position..position + 1);
            // A failure takes back more than a good request earns, so a pool that fails a third as
            // often as it did stays where it is.
            failing.clean = (failing.clean + requests - 3.0 * failures / failing.share).max(0.0);
            if failing.clean == 0.0 {
                failing.clean_from = second + 1;
            }
        }
        failing.clean_until = failing.clean_until.max(recent.whole_until);
        let seconds = failing.clean_until.saturating_sub(failing.clean_from);
        failing.clean * failing.share >= FAILURES_AVERTED
            && seconds >= WELL_SECONDS << relapses.min(MAX_RELAPSES)
    }
}
