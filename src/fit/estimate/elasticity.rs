//! How much longer requests would take under more load, read off the chance bursts of one window.
//!
//! Both estimates are of `dT / d ln λ`, in seconds. They assume no model, and hold under sampling.

use foldhash::HashMap;
use itertools::Itertools;

use super::overlap::{Stretch, Timeline};
use crate::fit::topology::observed::{Observed, seconds};
use crate::fit::traces::coverage::{Coverage, part_at};
use crate::stats::estimate::Estimate;
use crate::stats::moments::Moments;

/// The scatter of this many parts of the window shows the noise that neighbours have in common.
const BATCHES: usize = 16;
/// No time counts for more than this many times its mean, so that one stall cannot decide.
const LONGEST: f64 = 8.0;
/// A request that meets more than this many is paired with the latest of them.
const MOST_PAIRS: usize = 64;

/// One request's time in something.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Stay {
    pub start_ns: u64,
    pub seconds: f64,
    /// Times are compared only within a kind.
    pub kind: usize,
}

/// The variance of a sum of `terms`, each with its progress through the window.
fn variance_of_sum(terms: &[(f64, f64)]) -> f64 {
    let mut batches = [0.0; BATCHES];
    terms.iter().for_each(|&(progress, term)| batches[part_at(progress, BATCHES)] += term);
    let each: Moments = terms.iter().map(|&(_, term)| term).collect();
    let scatter = BATCHES as f64 * batches.into_iter().collect::<Moments>().variance();
    scatter.max(each.count * each.variance())
}

/// From how `stays`, in order of their start, grow with the arrivals from `before` seconds before
/// each to `after` seconds after it (Reiman and Weiss). Those must cover what can hold it up.
pub(crate) fn by_arrivals(
    stays: &[Stay],
    [before, after]: [f64; 2],
    coverage: &Coverage,
) -> Option<Estimate> {
    let (first, last) = (stays.first()?.start_ns, stays.last()?.start_ns);
    let (back, ahead) = ((before * 1e9) as u64, (after * 1e9) as u64);
    let arrived_by = |time: u64| stays.partition_point(|stay| stay.start_ns < time) as f64;
    let longest = stays.iter().map(|stay| stay.seconds).fold(0.0, f64::max);
    let edge = coverage.edge_ns((longest * 1e9) as u64);
    let inside =
        |stay: &&Stay| stay.start_ns - first >= back + edge && last - stay.start_ns >= ahead + edge;
    let neighbours =
        |stay: &Stay| arrived_by(stay.start_ns + ahead) - arrived_by(stay.start_ns - back);
    let samples = stays.iter().filter(inside).map(|stay| (stay, neighbours(stay))).collect_vec();

    let mut kinds = HashMap::<usize, (Moments, Moments)>::default();
    for &(stay, neighbours) in &samples {
        let (times, counts) = kinds.entry(stay.kind).or_default();
        times.add(stay.seconds);
        counts.add(neighbours);
    }
    let centred = |&(stay, neighbours): &(&Stay, f64)| {
        let (times, counts) = &kinds[&stay.kind];
        let surplus = stay.seconds.min(LONGEST * times.mean()) - times.mean();
        (coverage.progress(stay.start_ns), neighbours - counts.mean(), surplus)
    };
    let samples = samples.iter().map(centred).collect_vec();
    let squares: f64 = samples.iter().map(|(_, more, _)| more * more).sum();
    let slope = samples.iter().map(|(_, more, surplus)| more * surplus).sum::<f64>() / squares;
    let misses = samples.iter().map(|&(at, more, surplus)| (at, more * (surplus - slope * more)));
    let error = variance_of_sum(&misses.collect_vec()).sqrt() / squares;
    let usual = coverage.rate(stays.len() as f64) * (before + after);
    (squares > BATCHES as f64).then(|| Estimate::new(slope * usual, error * usual))
}

/// From how much longer two requests in one of `pods` overlap than two independent ones would. In
/// a network of product form that is the variance of the concurrency less its mean, which is
/// `λ² dT/dλ`. Other arrivals than Poisson's multiply it by their peakedness.
pub(crate) fn by_overlaps<'a>(
    observed: &Observed,
    pods: impl IntoIterator<Item = &'a Timeline>,
) -> Estimate {
    let kind = |stretch: &Stretch| (observed.graph.of_visit[stretch.visit], stretch.order.min(1));
    let length = |stretch: &Stretch| seconds(stretch.period.end - stretch.period.start);
    let trace = |stretch: &Stretch| observed.traffic.visits[stretch.visit].record.trace;
    let (mut terms, mut visits) = (Vec::new(), 0.0);
    for pod in pods {
        let of_kind = pod.stretches.iter().map(|stretch| (kind(stretch), length(stretch)));
        let lengths = of_kind.into_group_map().into_iter();
        let lengths: HashMap<_, _> = lengths.map(|(kind, all)| (kind, Lengths::new(all))).collect();
        let mut present: Vec<&Stretch> = Vec::new();
        for stretch in pod.starts().map(|(position, _)| &pod.stretches[position]) {
            present.retain(|earlier| earlier.period.end > stretch.period.start);
            let skipped = present.len().saturating_sub(MOST_PAIRS);
            present.drain(..skipped);
            // The calls of one trace are sampled together, and so are no chance meeting.
            let others = present.iter().filter(|earlier| trace(earlier) != trace(stretch));
            let surplus = |earlier: &&Stretch| {
                let left = seconds(earlier.period.end - stretch.period.start);
                length(stretch).min(left) - lengths[&kind(stretch)].mean_up_to(left)
            };
            let progress = observed.coverage.progress(stretch.period.start);
            terms.push((progress, others.map(surplus).sum::<f64>()));
            visits += f64::from(stretch.order == 0);
            present.push(stretch);
        }
    }
    let scale = 2.0 / (observed.coverage.sampling * f64::max(visits, 1.0));
    let sum: f64 = terms.iter().map(|(_, term)| term).sum();
    // A few meetings understate their own scatter.
    let longest = terms.iter().map(|(_, term)| term.abs()).fold(0.0, f64::max);
    let meetings = terms.iter().filter(|(_, term)| *term != 0.0).count();
    let error = (variance_of_sum(&terms) + longest * longest).sqrt();
    Estimate::new(scale * sum, if meetings < BATCHES { f64::INFINITY } else { scale * error })
}

/// Some lengths of time in rising order, each with the sum of those before it.
struct Lengths(Vec<(f64, f64)>);

impl Lengths {
    fn new(lengths: Vec<f64>) -> Self {
        let rising = lengths.into_iter().sorted_by(f64::total_cmp);
        Self(
            rising
                .scan(0.0, |sum, length| Some((length, std::mem::replace(sum, *sum + length))))
                .collect(),
        )
    }

    /// Their mean, if none counts for more than `limit`.
    fn mean_up_to(&self, limit: f64) -> f64 {
        let under = self.0.partition_point(|&(length, _)| length < limit);
        let sum = self.0[..under].last().map_or(0.0, |(length, before)| length + before);
        (sum + limit * (self.0.len() - under) as f64) / self.0.len() as f64
    }
}
