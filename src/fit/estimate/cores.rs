//! The cores of pods that declare none, from how their requests slow one another down.

use itertools::Itertools;

use super::contention::{self, Against, CLEAR, Met};
use super::load::Load;
use super::pace::Pace;
use crate::fit::history::History;
use crate::fit::topology::observed::Observed;
use crate::stats::estimate::Estimate;
use crate::stats::moments::Moments;

/// The numbers of cores that are tried.
const CANDIDATES: [f64; 18] =
    [1., 2., 3., 4., 5., 6., 8., 10., 12., 16., 20., 24., 32., 48., 64., 128., 256., 1024.];
/// Standard errors within which a number of cores fits.
const FITS: f64 = 2.0;
/// Where nothing slows down, a pod has room for the concurrency that this share of requests meet.
const USUAL_SHARE: f64 = 0.9;
/// A pod has a backlog if that concurrency varies this much more than a Poisson count, and its requests
/// take this share of the window.
const BACKLOG_DISPERSION: f64 = 10.0;
const BACKLOG_STAY: f64 = 0.005;

/// How many cores the telemetry speaks for.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Cores {
    About(f64),
    AtLeast(f64),
}

impl Cores {
    pub fn count(self) -> f64 {
        let (Self::About(count) | Self::AtLeast(count)) = self;
        count
    }
}

/// How a service's requests are taken to use their cores.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Usage {
    /// The share of their own time that is work.
    pub share: f64,
    /// The concurrency that tells of the cores.
    pub against: Against,
}

/// The cores at each of `pools`, which are those of one service, each with what its pods met. They
/// are taken to be alike until one clearly shows otherwise.
pub(crate) fn estimate(
    pools: &[(&Load, &[Met])],
    usage: Usage,
    history: &mut History,
) -> Vec<Cores> {
    let observed = pools[0].0.observed;
    let all = Evidence::new(observed, usage, pools.iter().flat_map(|(_, pods)| *pods));
    let common = with_memory(key(pools[0].0), history, |earlier| {
        if observed.coverage.is_complete() {
            all.cores(earlier)
        } else {
            in_flight(pools.iter().map(|(load, _)| *load), usage.share)
        }
    });
    let of_pool = |&(load, pods): &(&Load, &[Met])| {
        let key = format!("cores at {}", load.facts().site);
        let own = Evidence::new(observed, usage, pods);
        // A pool whose pods came or went was pressed too briefly, and too hard, to learn from.
        let can_tell = observed.coverage.is_complete() && load.staffing.is_steady;
        match history.recall(&key, 0.0) {
            Some(earlier) if !can_tell => Cores::About(earlier.value),
            None if !can_tell || pools.len() == 1 || own.score(common.count()).abs() <= CLEAR => {
                common
            }
            _ => with_memory(key, history, |earlier| own.cores(earlier)),
        }
    };
    pools.iter().map(of_pool).collect()
}

/// Whether a recent window has shown how many cores the pods of a pool's service use.
pub(crate) fn were_seen(load: &Load, history: &History) -> bool {
    history.recall(&key(load), 0.0).is_some()
}

fn key(load: &Load) -> String {
    format!("cores of {}", load.facts().site.service)
}

/// What the window shows, or else an earlier estimate that the window does not rule out.
fn with_memory(
    key: String,
    history: &mut History,
    seen: impl FnOnce(Option<f64>) -> Cores,
) -> Cores {
    let earlier = history.recall(&key, 0.0).map(|earlier| earlier.value);
    let seen = seen(earlier);
    match (seen, earlier) {
        (Cores::About(cores), _) => history.remember(key, Estimate::new(cores, 0.0)),
        (Cores::AtLeast(least), Some(earlier)) if earlier >= least => return Cores::About(earlier),
        _ => {}
    }
    seen
}

/// A sampled window does not show who shared a pod, only how many did on average.
fn in_flight<'a>(pools: impl Iterator<Item = &'a Load<'a>>, share: f64) -> Cores {
    let busiest = share * pools.map(Load::in_a_pod).fold(0.0, f64::max);
    Cores::AtLeast((busiest + busiest.sqrt()).ceil().max(1.0))
}

/// How long a pod's stretches took.
fn lengths(pod: &Met) -> Moments {
    pod.timeline.alone(&Pace::FULL).into_iter().collect()
}

/// Of a backlog only the requests that got through are reported, the short ones first, so such a
/// pod shows its throughput and no more.
pub(crate) fn has_backlog(pod: &Met, observed: &Observed) -> bool {
    let concurrency: Moments = pod.concurrency.iter().copied().collect();
    concurrency.variance() > BACKLOG_DISPERSION * concurrency.mean()
        && lengths(pod).mean() > BACKLOG_STAY * observed.coverage.seconds
}

/// Some pods.
struct Evidence<'a> {
    observed: &'a Observed<'a>,
    usage: Usage,
    calm: Vec<&'a Met<'a>>,
    backlogged: Vec<&'a Met<'a>>,
}

impl<'a> Evidence<'a> {
    fn new(
        observed: &'a Observed<'a>,
        usage: Usage,
        pods: impl IntoIterator<Item = &'a Met<'a>>,
    ) -> Self {
        let (backlogged, calm) = pods.into_iter().partition(|pod| has_backlog(pod, observed));
        Self { observed, usage, calm, backlogged }
    }

    /// The correlation of demand on `cores` with concurrency, in standard errors. Too many cores make
    /// it positive.
    fn score(&self, cores: f64) -> f64 {
        let pace = |pod: &Met| Pace::new(cores, self.usage.share, pod.timeline.peak);
        contention::slope(self.calm.iter().map(|&pod| (pod, pace(pod))), self.usage.against).score()
    }

    /// The cores at which that correlation vanishes. An `earlier` estimate stands while it fits.
    fn cores(&self, earlier: Option<f64>) -> Cores {
        if earlier.is_none() && self.calm.is_empty() && !self.backlogged.is_empty() {
            // With nothing else to go by. Slow work under a swinging load looks like a backlog too.
            return Self { calm: self.backlogged.clone(), backlogged: Vec::new(), ..*self }
                .cores(None);
        }
        let last = CANDIDATES.len() - 1;
        if self.score(CANDIDATES[last]) < CLEAR {
            let possible = CANDIDATES.partition_point(|&cores| self.score(cores) < -FITS).min(last);
            let seen = (self.usage.share * self.usual().max(self.kept_busy())).ceil();
            return Cores::AtLeast(CANDIDATES[possible].max(seen));
        }
        if let Some(earlier) = earlier.filter(|&earlier| self.score(earlier).abs() < FITS) {
            return Cores::About(earlier);
        }
        let above = CANDIDATES.partition_point(|&cores| self.score(cores) < 0.0).min(last);
        let (fewer, more) = (CANDIDATES[above.saturating_sub(1)], CANDIDATES[above]);
        Cores::About(if self.score(fewer).abs() < self.score(more).abs() { fewer } else { more })
    }

    /// How many requests a calm pod usually holds at most.
    fn usual(&self) -> f64 {
        let met = self.calm.iter().flat_map(|pod| &pod.concurrency);
        let met = met.copied().sorted_by(f64::total_cmp).collect_vec();
        met.get((USUAL_SHARE * met.len() as f64) as usize).map_or(1.0, |others| others + 1.0)
    }

    /// The cores that a backlogged pod's throughput needs, at the pace of the calm ones.
    fn kept_busy(&self) -> f64 {
        let Some(most) = self.backlogged.iter().map(|pod| pod.concurrency.len()).max() else {
            return 0.0;
        };
        let calm = self.calm.iter().map(|pod| lengths(pod)).collect_vec();
        let total = |part: fn(&Moments) -> f64| calm.iter().map(part).sum::<f64>();
        let pace = total(|lengths| lengths.sum) / total(|lengths| lengths.count).max(1.0);
        (self.observed.coverage.rate(most as f64) * pace).round()
    }
}
