//! The cores of pods that declare none, from how their requests slow one another down.

use foldhash::HashMap;
use itertools::Itertools;

use super::overlap::{Stretch, Timeline};
use crate::fit::history::History;
use crate::fit::topology::observed::Observed;
use crate::stats::estimate::Estimate;
use crate::stats::moments::Moments;

/// The numbers of cores that are tried.
const CANDIDATES: [f64; 18] =
    [1., 2., 3., 4., 5., 6., 8., 10., 12., 16., 20., 24., 32., 48., 64., 128., 256., 1024.];
/// Standard errors within which a number of cores fits, and from which it clearly does not.
const FITS: f64 = 2.0;
const CLEAR: f64 = 4.0;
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

/// The cores at each of `pools`, which are those of one service. They are taken to be alike until
/// one clearly shows otherwise.
pub(crate) fn estimate(
    observed: &Observed,
    pools: &[usize],
    timelines: &[Vec<Timeline>],
    history: &mut History,
) -> Vec<Cores> {
    let facts = &observed.pools.facts;
    let of_service = format!("cores of {}", facts[pools[0]].site.service);
    let pods = |pool: usize| timelines[pool].iter().map(PodTimeline::new).collect_vec();
    let pods = pools.iter().map(|&pool| pods(pool)).collect_vec();
    let all = Evidence::new(observed, pods.iter().flatten());
    let common = with_memory(of_service, history, |earlier| {
        if observed.coverage.is_complete() {
            all.cores(earlier)
        } else {
            in_flight(observed, pools)
        }
    });
    let of_pool = |(&pool, pods): (&usize, &Vec<PodTimeline>)| {
        let (key, own) = (format!("cores at {}", facts[pool].site), Evidence::new(observed, pods));
        let differs = history.recall(&key, 0.0).is_some()
            || (pools.len() > 1 && own.score(common.count()).abs() > CLEAR);
        if differs { with_memory(key, history, |earlier| own.cores(earlier)) } else { common }
    };
    pools.iter().zip(&pods).map(of_pool).collect()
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
fn in_flight(observed: &Observed, pools: &[usize]) -> Cores {
    let in_a_pod = |&pool: &usize| {
        let own = observed.visits_at[pool].iter().map(|&visit| observed.own[visit]).sum();
        observed.coverage.rate(own) / f64::from(observed.pools.facts[pool].pods)
    };
    let busiest = pools.iter().map(in_a_pod).fold(0.0, f64::max);
    Cores::AtLeast((busiest + busiest.sqrt()).ceil())
}

struct PodTimeline<'a> {
    timeline: &'a Timeline,
    /// How many other stretches each one met at its start.
    concurrency: Vec<f64>,
}

impl<'a> PodTimeline<'a> {
    fn new(timeline: &'a Timeline) -> Self {
        Self { timeline, concurrency: timeline.concurrency() }
    }

    /// How long its stretches took: their demands on a pod with cores for all.
    fn lengths(&self) -> Moments {
        self.timeline.demands(f64::from(u32::MAX)).into_iter().collect()
    }

    fn has_backlog(&self, observed: &Observed) -> bool {
        let concurrency: Moments = self.concurrency.iter().copied().collect();
        concurrency.variance() > BACKLOG_DISPERSION * concurrency.mean()
            && self.lengths().mean() > BACKLOG_STAY * observed.coverage.seconds
    }

    /// Adds the products of demand and concurrency, each taken from the mean of like stretches.
    fn add_products(&self, observed: &Observed, cores: f64, products: &mut Moments) {
        /// So that one stalled request cannot decide.
        const LONGEST: f64 = 5.0;
        let demands = self.timeline.demands(cores);
        let kind =
            |stretch: &Stretch| (observed.graph.of_visit[stretch.visit], stretch.order.min(8));
        let samples = || {
            let all = self.timeline.stretches.iter().zip(demands.iter().zip(&self.concurrency));
            all.filter(|(stretch, _)| observed.typical[stretch.visit])
        };
        let mut means = HashMap::<_, (Moments, Moments)>::default();
        for (stretch, (&demand, &concurrency)) in samples() {
            let (demands, concurrencies) = means.entry(kind(stretch)).or_default();
            demands.add(demand);
            concurrencies.add(concurrency);
        }
        for (stretch, (&demand, &concurrency)) in samples() {
            let (demands, concurrencies) = &means[&kind(stretch)];
            let surplus = demand.min(LONGEST * demands.mean()) - demands.mean();
            products.add(surplus * (concurrency - concurrencies.mean()));
        }
    }
}

/// Some pods. Of a backlog only the requests that got through are reported, the short ones first,
/// so such a pod shows its throughput and no more.
struct Evidence<'a> {
    observed: &'a Observed<'a>,
    calm: Vec<&'a PodTimeline<'a>>,
    backlogged: Vec<&'a PodTimeline<'a>>,
}

impl<'a> Evidence<'a> {
    fn new(
        observed: &'a Observed<'a>,
        pods: impl IntoIterator<Item = &'a PodTimeline<'a>>,
    ) -> Self {
        let (backlogged, calm) = pods.into_iter().partition(|pod| pod.has_backlog(observed));
        Self { observed, calm, backlogged }
    }

    /// The correlation of demand on `cores` with concurrency, in standard errors. Too many cores make
    /// it positive.
    fn score(&self, cores: f64) -> f64 {
        let mut products = Moments::default();
        self.calm.iter().for_each(|pod| pod.add_products(self.observed, cores, &mut products));
        products.sum / (products.count * products.variance()).sqrt().max(f64::MIN_POSITIVE)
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
            return Cores::AtLeast(CANDIDATES[possible].max(self.usual()).max(self.kept_busy()));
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
        let calm = self.calm.iter().map(|pod| pod.lengths()).collect_vec();
        let total = |part: fn(&Moments) -> f64| calm.iter().map(part).sum::<f64>();
        let pace = total(|lengths| lengths.sum) / total(|lengths| lengths.count).max(1.0);
        (self.observed.coverage.rate(most as f64) * pace).round()
    }
}
