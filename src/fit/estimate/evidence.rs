//! What one service's window says of its share of work, its cores and a shared wait.

use itertools::Itertools;

use super::contention::{self, Against, CLEAR, Census, Met};
use super::cores::{self, Cores, Usage};
use super::load::Load;
use super::overlap::Timeline;
use super::pace::Pace;
use super::resource::Suspicion;
use super::share::{self, RULED_OUT, Share};
use super::{elasticity, loads_seen, quota};
use crate::fit::history::History;
use crate::fit::premises::{Lean, Stated};
use crate::fit::setup::Capacity;
use crate::model::application::Pool;
use crate::model::root::crossing;
use crate::stats::estimate::Estimate;

/// A CPU limit is overruled if the telemetry speaks for less than this share of it.
const OVERRULING: f64 = 0.75;
/// The model's slope is this far off for other reasons than the share of work.
const SLOPE_ERROR: f64 = 0.15;
/// Where only some neighbours are seen, a wait is shared if other pools' requests add at least this
/// share of what the pod's own do. Dispatch alone ties pools together a little.
const SHARED_RATIO: f64 = 0.6;
/// Until this share of a quota is used, it stops more requests than their overlaps tell.
const QUOTA_SHOWS: f64 = 0.7;
/// Loads are remembered for this many services, the first that the window shows.
const MAX_SERVICES_WITH_LOADS: usize = 50;

/// The evidence on one service.
pub(crate) struct Service<'a> {
    pub loads: &'a [Load<'a>],
    /// What the pods of each pool met.
    met: Vec<Vec<Met<'a>>>,
    /// Whether the window shows each request's slowdown in all of them.
    shows_pace: bool,
    pub against: Against,
}

impl<'a> Service<'a> {
    /// `loads` are the pools of one service.
    pub fn new(loads: &'a [Load<'a>], lean: Lean) -> Self {
        let observed = loads[0].observed;
        let is_throttled = |load: &Load| matches!(load.staffing.capacity, Capacity::Cores(..1.0));
        let shows_pace = observed.coverage.is_complete() && !loads.iter().any(is_throttled);
        let whole = Census::of(loads.iter().flat_map(|load| &load.timelines));
        // Dispatch ties the pods of a pool together, which only their pace can tell from sharing.
        let together = |pods: &'a [Timeline]| {
            let part = Census::of(pods);
            let met = |pod| Met::new(observed, pod, |time| whole.at(time) - part.at(time));
            pods.iter().map(met).collect_vec()
        };
        let of_pool = |load: &'a Load| {
            let size = if shows_pace { 1 } else { load.timelines.len().max(1) };
            load.timelines.chunks(size).flat_map(together).collect()
        };
        let met = loads.iter().map(of_pool).collect();
        let mut service = Self { loads, met, shows_pace, against: Against::Pod };
        if service.raw_slope(Against::Others).score() > clear_sharing(lean) {
            service.against = Against::PodAlone;
        }
        service
    }

    /// The seconds that one more request adds to the times as they were.
    fn raw_slope(&self, against: Against) -> Estimate {
        contention::slope(self.met.iter().flatten().map(|pod| (pod, Pace::FULL)), against)
    }

    /// What one more request adds beyond what `pools` explain, if a `share` of own time is work.
    fn slope(&self, pools: &[Option<Pool>], share: f64, against: Against) -> Estimate {
        let observed = self.loads[0].observed;
        let modelled = itertools::izip!(self.loads, pools, &self.met);
        let pods = modelled.filter_map(|(load, pool, met)| Some((load, pool.as_ref()?, met)));
        let pods = pods.flat_map(|(load, pool, met)| met.iter().map(move |pod| (load, pool, pod)));
        let calm = pods.filter(|(.., pod)| !cores::has_backlog(pod, observed));
        let paced = calm.map(|(load, pool, pod)| (pod, load.pace(pool, pod.timeline, share)));
        contention::slope(paced, against)
    }

    /// The pools whose `cores` are known.
    fn modelled(&self, cores: &[Option<Cores>]) -> Vec<Option<Pool>> {
        let pools = self.loads.iter().zip(cores);
        pools
            .map(|(load, cores)| cores.map(|cores| pool(self.loads, load, cores.count())))
            .collect()
    }

    /// What this window and earlier ones allow. Without cores to set it against, waiting is the
    /// same as work on more of them.
    pub fn share(&self, cores: &[Option<Cores>], lean: Lean, history: &mut History) -> Share {
        let pools = self.modelled(cores);
        let known =
            self.loads.iter().zip(&pools).filter_map(|(load, pool)| Some((load, pool.as_ref()?)));
        let known = known.filter(|(load, _)| load.own.sum > 0.0).collect_vec();
        let pressure = |(load, pool): &&(&Load, &Pool)| load.in_a_pod() / pool.cores;
        let Some(&(busiest, pool)) =
            known.iter().max_by(|a, b| pressure(a).total_cmp(&pressure(b)))
        else {
            return Share::UNKNOWN;
        };
        let name = &busiest.facts().site.service;
        // A shared wait is part of own time too, and it changes with the load.
        let lasts = self.against == Against::Pod;
        let earlier = Share::recalled(name, history).filter(|_| lasts);
        let plausibility = |share: f64| busiest.steadiness(pool, share);
        let by_overlaps = || self.share_by_overlaps(&known, plausibility);
        let mut share = if self.shows_pace {
            let score = |share: f64| self.slope(&pools, share, self.against).score();
            // Steering has no use for the least share, which takes many more passes to find.
            let is_enough = lean == Lean::Safe && earlier.is_none();
            let by_pace = match is_enough.then(|| score(1.0)) {
                Some(all) if all.abs() < RULED_OUT => Share::UNKNOWN,
                _ => Share::scored(score, plausibility),
            };
            // Where no slowdown shows, the overlaps may bound the work better. They rest on the
            // model of the arrivals, so traffic is not steered by them if the pace can be seen.
            let second = (lean != Lean::Safe && by_pace.least == 0.0).then(by_overlaps);
            second.filter(|it| it.most < by_pace.most).map_or(by_pace, |it| by_pace.narrowed(it))
        } else {
            self.share_by_throttling(&known, cores).unwrap_or_else(by_overlaps)
        };
        if !self.shows_pace && lasts && busiest.facts().service < MAX_SERVICES_WITH_LOADS {
            share = share.narrowed(loads_seen::share(busiest, pool, history));
        }
        share.safe = under_a_quota(busiest, pool, share.most);
        share = earlier.map_or(share, |earlier| share.narrowed(earlier));
        if lasts && (share.most < 1.0 || earlier.is_some()) {
            share.remember(name, history);
        }
        share
    }

    /// The shares under which a quota runs out when the window shows that it did.
    fn share_by_throttling(
        &self,
        pools: &[(&Load, &Pool)],
        cores: &[Option<Cores>],
    ) -> Option<Share> {
        let is_told = |(load, pool): &&(&Load, &Pool)| {
            load.observed.coverage.is_complete() && pool.is_throttled()
        };
        let pools = pools.iter().filter(is_told).map(|(load, pool)| (*load, pool.cores));
        let share = |work: f64| if work > 0.0 { self.share_of(work, cores) } else { 0.0 };
        let [least, best, most] = quota::work(&pools.collect_vec())?.map(share);
        Some(Share::between(least, best, most, most))
    }

    /// The shares under which the model's own time grows with load as the window's did.
    fn share_by_overlaps(
        &self,
        pools: &[(&Load, &Pool)],
        plausibility: impl Fn(f64) -> f64,
    ) -> Share {
        let pods = pools.iter().flat_map(|(load, _)| &load.timelines);
        let mut measured = elasticity::by_overlaps(self.loads[0].observed, pods);
        if let Some(shared) = self.shared_ratio() {
            let value = measured.value * (1.0 - shared.min(1.0));
            measured = Estimate { value, ..measured }.widened(SLOPE_ERROR * measured.value);
        }
        let visits: f64 = pools.iter().map(|(load, _)| load.own.count).sum();
        let is_hidden = |share: f64| {
            pools.iter().all(|(load, pool)| {
                let cores = load.in_a_pod() * load.mean_work(pool, share) / load.own.mean();
                pool.is_throttled() && cores < QUOTA_SHOWS * pool.cores
            })
        };
        let score = |share: f64| {
            let growth = |&(load, pool): &(&Load, &Pool)| {
                let work = load.mean_work(pool, share);
                let growth = load.growth(work, |inflow| pool.congestion_at(inflow, work));
                load.own.count / visits * load.peakedness(pool, work) * growth
            };
            let modelled: f64 = pools.iter().map(growth).sum();
            let miss = Estimate { value: measured.value - modelled, ..measured };
            let score = miss.widened(SLOPE_ERROR * modelled).score();
            if is_hidden(share) { score.max(0.0) } else { score }
        };
        Share::scored(score, plausibility)
    }

    /// What a request elsewhere adds over what one in the same pod does, if that shows sharing.
    fn shared_ratio(&self) -> Option<f64> {
        let ratio = || {
            let [others, alone] =
                [Against::Others, Against::PodAlone].map(|by| self.raw_slope(by).value);
            others / (others + alone.max(0.0))
        };
        (self.against == Against::PodAlone).then(ratio).filter(|&ratio| ratio >= SHARED_RATIO)
    }

    /// The share of the time alone that `work` seconds are.
    pub fn share_of(&self, work: f64, cores: &[Option<Cores>]) -> f64 {
        let pools = self.modelled(cores);
        let visits: f64 = self.loads.iter().map(|load| load.own.count).sum();
        crossing(share::LEAST..1.0, 1e-4, |share| {
            let of_pool = |(load, pool): (&Load, &Option<Pool>)| match pool {
                Some(pool) => load.own.count * load.mean_work(pool, share),
                None => share * load.own.sum,
            };
            self.loads.iter().zip(&pools).map(of_pool).sum::<f64>() - work * visits
        })
    }

    /// An estimate for each pool that `is_wanted`.
    fn estimates(
        &self,
        is_wanted: impl Fn(usize) -> bool,
        usage: Usage,
        history: &mut History,
    ) -> Vec<(usize, Cores)> {
        let wanted = (0..self.loads.len()).filter(|&pool| is_wanted(pool)).collect_vec();
        let pools =
            wanted.iter().map(|&pool| (&self.loads[pool], &self.met[pool][..])).collect_vec();
        let found =
            if pools.is_empty() { Vec::new() } else { cores::estimate(&pools, usage, history) };
        wanted.into_iter().zip(found).collect()
    }

    /// Believes the telemetry where it shows far fewer cores than the limits: a single thread, or
    /// a limit that is another container's.
    pub fn overrule_limits(
        &self,
        cores: &mut [Option<Cores>],
        usage: Usage,
        stated: Stated,
        history: &mut History,
    ) {
        let is_limited = |pool: usize| {
            !stated.has_cores
                && self.loads[pool].staffing.on_the_fullest == 1.0
                && cores[pool].is_some_and(|limit| OVERRULING * limit.count() > 1.0)
        };
        let is_contradicted = cores::were_seen(&self.loads[0], history)
            || self.shows_pace
                && self.slope(&self.modelled(cores), usage.share, usage.against).score() > CLEAR;
        for (pool, found) in
            self.estimates(|pool| is_contradicted && is_limited(pool), usage, history)
        {
            let is_fewer = |limit: Cores| found.count() < OVERRULING * limit.count();
            if matches!(found, Cores::About(_)) && cores[pool].is_some_and(is_fewer) {
                cores[pool] = Some(found);
            }
        }
    }

    /// `cores`, with estimates for those that nothing declares.
    pub fn with_estimates(
        &self,
        mut cores: Vec<Option<Cores>>,
        usage: Usage,
        lean: Lean,
        history: &mut History,
    ) -> Vec<Cores> {
        // Of all the pods that a bound allows, few are as small as it.
        let room = match lean {
            Lean::Hopeful => 8.0,
            Lean::Likely => 2.0,
            Lean::Gloomy | Lean::Safe => 1.0,
        };
        for (pool, found) in self.estimates(|pool| cores[pool].is_none(), usage, history) {
            cores[pool] = Some(match found {
                Cores::AtLeast(least) => Cores::AtLeast(room * least),
                about => about,
            });
        }
        cores.into_iter().flatten().collect()
    }

    /// Whether requests in other pods still hold one up once its own pod is allowed for.
    pub fn suspicion(&self, pools: &[Pool], share: f64, lean: Lean) -> Suspicion {
        let pools = pools.iter().cloned().map(Some).collect_vec();
        let is_shared = match self.against {
            Against::PodAlone if self.shows_pace => {
                self.slope(&pools, share, Against::Others).score() > clear_sharing(lean)
            }
            _ => self.shared_ratio().is_some(),
        };
        if is_shared { Suspicion::Strong } else { Suspicion::None }
    }
}

/// The share of work that under a quota makes own time grow with load as `share` does on cores.
/// Nothing says which of the two a limit is, and a quota hides more work.
fn under_a_quota(load: &Load, pool: &Pool, share: f64) -> f64 {
    if share >= 1.0 || pool.is_throttled() {
        return share;
    }
    let work = load.mean_work(pool, share.max(share::LEAST));
    let (alone, allowed) =
        (work / share.max(share::LEAST), load.growth(work, |inflow| pool.congestion(inflow)));
    crossing(share..1.0, 1e-4, |share| {
        load.growth(share * alone, |inflow| pool.throttling(inflow, share * alone)) - allowed
    })
}

/// The pools of one service, if their pods have `cores`.
pub(crate) fn pools(loads: &[Load], cores: &[Cores]) -> Vec<Pool> {
    loads.iter().zip(cores).map(|(load, cores)| pool(loads, load, cores.count())).collect()
}

/// The standard errors by which a shared wait must show. It takes work off the cores, so steering
/// asks for more.
fn clear_sharing(lean: Lean) -> f64 {
    if lean == Lean::Safe { CLEAR } else { RULED_OUT }
}

/// `load`, which is one of its service's `loads`, as a pool of pods with `cores`.
fn pool(loads: &[Load], load: &Load, cores: f64) -> Pool {
    let mut pool = load.pool(cores);
    if pool.is_throttled() {
        // A quota runs out by the sum of a period's work, so even work throttles less (as Allen
        // and Cunneen have it). The calmest pool shows best how even it is.
        let shown = loads.iter().filter(|load| load.own.count >= 30.0);
        let spread = shown.map(|load| load.core_spread).fold(1.0, f64::min);
        pool.variability.residual += spread.midpoint(1.0).ln();
    }
    pool
}
