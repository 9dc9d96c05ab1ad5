//! Whether requests that meet more others take longer: in their own pod, or in the rest of their
//! service.
//!
//! What a request meets on arrival was settled before it came. So where nothing is contended, the
//! two are uncorrelated however requests arrive, and where the pace is known, so is the time that
//! it would have taken alone.

use std::ops::Range;

use itertools::Itertools;

use super::overlap::Timeline;
use super::pace::Pace;
use crate::fit::topology::observed::Observed;
use crate::fit::traces::coverage::part_at;
use crate::stats::counter::Counter;
use crate::stats::estimate::Estimate;
use crate::stats::moments::Moments;

/// A slope of this many standard errors is clearly there.
pub(crate) const CLEAR: f64 = 4.0;
/// Concurrency is taken from its mean over the arrivals before: this many, and this many for each
/// request present. So a pod that is slow for a while, as a cold one is, does not look contended.
const RECENT_ARRIVALS: f64 = 64.0;
const RECENT_TURNOVERS: f64 = 8.0;
/// No time counts for more than this many times its mean, so that one stall cannot decide.
const LONGEST: f64 = 5.0;
/// The scatter of this many parts of the window shows the noise that neighbours have in common.
const BATCHES: usize = 24;
/// A visit's later stretches are taken as alike.
const ORDERS: usize = 8;

/// The concurrency that times are set against.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Against {
    /// The pod's.
    Pod,
    /// The pod's, at a given concurrency of its service.
    PodAlone,
    /// That of the service's other pods, at a given concurrency of this one.
    Others,
}

/// One pod's stretches, with what each met.
pub(crate) struct Met<'a> {
    pub timeline: &'a Timeline,
    /// The pod's concurrency at each start, in order.
    pub concurrency: Vec<f64>,
    samples: Vec<Sample>,
    kinds: usize,
}

struct Sample {
    stretch: usize,
    kind: usize,
    batch: usize,
    /// The concurrency of the pod and of the others, each less its recent mean.
    here: f64,
    elsewhere: f64,
}

/// How many stretches some pods held at any time.
pub(crate) struct Census {
    starts: Vec<u64>,
    ends: Vec<u64>,
}

impl Census {
    pub fn of<'a>(pods: impl IntoIterator<Item = &'a Timeline> + Clone) -> Self {
        let times = |edge: fn(&Range<u64>) -> u64| {
            let stretches = pods.clone().into_iter().flat_map(|pod| &pod.stretches);
            stretches.map(|stretch| edge(&stretch.period)).sorted().collect()
        };
        Self { starts: times(|period| period.start), ends: times(|period| period.end) }
    }

    /// Those that began before `time` and had not ended.
    pub fn at(&self, time: u64) -> f64 {
        let begun = self.starts.partition_point(|&start| start < time);
        begun as f64 - self.ends.partition_point(|&end| end <= time) as f64
    }
}

impl<'a> Met<'a> {
    /// `elsewhere` gives the concurrency of the other pods at a time.
    pub fn new(
        observed: &Observed,
        timeline: &'a Timeline,
        elsewhere: impl Fn(u64) -> f64,
    ) -> Self {
        let (mut kinds, mut samples, mut concurrency) = (Counter::new(), Vec::new(), Vec::new());
        let mut recent = [0.0; 2];
        let lengths = timeline.stretches.iter().map(|it| it.period.end - it.period.start);
        let edge = observed.coverage.edge_ns(lengths.max().unwrap_or(0));
        let whole_until = observed.coverage.period.end - edge;
        for (position, met) in timeline.starts() {
            let stretch = &timeline.stretches[position];
            let now = [met as f64, elsewhere(stretch.period.start)];
            let is_fair = observed.typical[stretch.visit] && stretch.period.start < whole_until;
            if is_fair && !concurrency.is_empty() {
                let kind = (observed.graph.of_visit[stretch.visit], stretch.order.min(ORDERS));
                samples.push(Sample {
                    stretch: position,
                    kind: kinds.add(kind),
                    batch: part_at(observed.coverage.progress(stretch.period.start), BATCHES),
                    here: now[0] - recent[0],
                    elsewhere: now[1] - recent[1],
                });
            }
            concurrency.push(now[0]);
            let memory = RECENT_ARRIVALS.max(RECENT_TURNOVERS * recent[0]);
            for (recent, now) in recent.iter_mut().zip(now) {
                *recent += (now - *recent) / memory.min(concurrency.len() as f64);
            }
        }
        Self { timeline, concurrency, samples, kinds: kinds.counted.len() }
    }

    /// Each sample's concurrency of the kind asked for, with the one held fixed regressed out.
    fn instrument(&self, against: Against) -> impl Iterator<Item = f64> {
        let parts = move |&Sample { here, elsewhere, .. }: &Sample| match against {
            Against::Pod => (here, 0.0),
            Against::PodAlone => (here, here + elsewhere),
            Against::Others => (elsewhere, here),
        };
        let (products, squares) = (self.samples.iter().map(parts))
            .fold((0.0, 0.0), |sums, (free, fixed)| {
                (sums.0 + free * fixed, sums.1 + fixed * fixed)
            });
        let slope = if squares > 0.0 { products / squares } else { 0.0 };
        self.samples.iter().map(parts).map(move |(free, fixed)| free - slope * fixed)
    }

    /// Each sample's time at `pace`, less the mean of its kind.
    fn surpluses(&self, pace: &Pace) -> impl Iterator<Item = f64> {
        let times = self.timeline.alone(pace);
        let mut kinds = vec![Moments::default(); self.kinds];
        self.samples.iter().for_each(|sample| kinds[sample.kind].add(times[sample.stretch]));
        let limits = kinds.iter().map(|kind| LONGEST * kind.mean()).collect_vec();
        let clipped = move |sample: &Sample| times[sample.stretch].min(limits[sample.kind]);
        kinds.fill(Moments::default());
        self.samples.iter().for_each(|sample| kinds[sample.kind].add(clipped(sample)));
        self.samples.iter().map(move |sample| clipped(sample) - kinds[sample.kind].mean())
    }
}

/// The seconds that one more request adds to a stretch in some pods, once each one's pace is
/// allowed for. It is positive if they are more contended than that.
pub(crate) fn slope<'a>(
    pods: impl IntoIterator<Item = (&'a Met<'a>, Pace)>,
    against: Against,
) -> Estimate {
    let (mut products, mut batches, mut squares) = (Moments::default(), [0.0; BATCHES], 0.0);
    for (pod, pace) in pods {
        let terms = itertools::izip!(&pod.samples, pod.instrument(against), pod.surpluses(&pace));
        for (sample, met, surplus) in terms {
            products.add(met * surplus);
            batches[sample.batch] += met * surplus;
            squares += met * met;
        }
    }
    let scatter = BATCHES as f64 * batches.into_iter().collect::<Moments>().variance();
    let variance = scatter.max(products.count * products.variance());
    if squares < 1.0 || variance <= 0.0 {
        return Estimate::new(0.0, 1.0);
    }
    Estimate { value: products.sum / squares, variance: variance / (squares * squares) }
}
