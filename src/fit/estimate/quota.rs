//! A request's work in pods under a CPU quota, from when the quota must have run out.
//!
//! Such a pod runs at full speed and then stops, so a request is held up by those that came just
//! before it, whether or not they are still there. For each mean work, Lindley's recursion says
//! which requests that happens to and for how long. Works are weighed by how much that explains.

use itertools::{Itertools, izip};
use rand::SeedableRng;
use rand::seq::SliceRandom;
use rand_pcg::Pcg64;

use super::load::Load;
use super::share::{RULED_OUT, weighted_median};
use crate::fit::topology::observed::seconds;
use crate::model::application::QUOTA_PERIOD;
use crate::stats::moments::Moments;

/// Neither a request's own work nor its place in the period is seen, so the recursion is averaged
/// over this many runs.
const RUNS: usize = 8;
/// The middles of as many equal parts of a normal law.
const DEVIATES: [f64; RUNS] = [-1.534, -0.887, -0.489, -0.157, 0.157, 0.489, 0.887, 1.534];
/// The works that are tried fall from the mean own time by this factor, this many times.
const STEP: f64 = 1.06;
const STEPS: i32 = 70;
/// The recursion refills the quota steadily, not once a period. It may be off by this factor.
const ERROR: f64 = 1.1;
/// Neighbours wait together, so this many requests count as one observation.
const TOGETHER: f64 = 2.0;
/// More requests than this add nothing but time.
const MOST_REQUESTS: usize = 20_000;

/// One pod's requests.
struct Arrivals {
    cores: f64,
    requests: Vec<Request>,
}

struct Request {
    /// The seconds since the last one.
    gap: f64,
    own: f64,
    /// Its work in each run, over the mean.
    sizes: [f64; RUNS],
}

impl Arrivals {
    /// The squares of own time that are left, if the mean request is `work` seconds of a core.
    fn unexplained(&self, work: f64) -> f64 {
        // A burst finds between half and all of a period's quota before it has to wait.
        let allowances: [f64; RUNS] = std::array::from_fn(|run| {
            QUOTA_PERIOD * 1f64.midpoint((run as f64 + 0.5) / RUNS as f64)
        });
        let (mut backlogs, cost) = ([0.0_f64; RUNS], work / self.cores);
        let rest = |request: &Request| {
            let mut stopped = 0.0;
            for (backlog, size, allowance) in izip!(&mut backlogs, request.sizes, allowances) {
                *backlog = (*backlog - request.gap).max(0.0) + size * cost;
                stopped += (*backlog - allowance).max(0.0);
            }
            request.own - stopped / RUNS as f64
        };
        let rest: Moments = self.requests.iter().map(rest).collect();
        rest.count * rest.variance()
    }
}

/// The least, the likeliest and the most seconds of work in a request to `pools`, which are given
/// with their cores. The window must hold every request.
pub(crate) fn work(pools: &[(&Load, f64)]) -> Option<[f64; 3]> {
    let pods =
        pools.iter().flat_map(|&(load, cores)| load.timelines.iter().map(move |it| (it, cores)));
    let (observed, each) = (pools.first()?.0.observed, MOST_REQUESTS / pods.clone().count().max(1));
    let spread = pools.iter().map(|(load, _)| load.core_spread).fold(1.0, f64::min);
    let sizes = DEVIATES.map(|deviate| (deviate * spread.ln_1p().sqrt()).exp());
    let mut sizes = sizes.map(|size| size * RUNS as f64 / sizes.iter().sum::<f64>());
    let mut random = Pcg64::seed_from_u64(0);
    let pods = pods.map(|(pod, cores)| {
        let firsts = pod.starts().map(|(at, _)| &pod.stretches[at]).filter(|it| it.order == 0);
        let requests = firsts.tuple_windows().map(|(last, next)| {
            sizes.shuffle(&mut random);
            let gap = seconds(next.period.start - last.period.start);
            Request { gap, own: observed.own[next.visit], sizes }
        });
        Arrivals { cores, requests: requests.take(each.max(100)).collect() }
    });
    likelihood_range(&pods.filter(|pod| pod.requests.len() > 1).collect_vec())
}

fn likelihood_range(pods: &[Arrivals]) -> Option<[f64; 3]> {
    let own: Moments = pods.iter().flat_map(|pod| &pod.requests).map(|it| it.own).collect();
    let tried = (0..=STEPS).map(|step| own.mean() / STEP.powi(step));
    let tried = tried.map(|work| (work, pods.iter().map(|pod| pod.unexplained(work)).sum::<f64>()));
    let tried = tried.collect_vec();
    let least = tried.iter().map(|it| it.1).fold(f64::INFINITY, f64::min);
    let deviance = |rest: f64| own.count / TOGETHER * (rest / least).ln();
    let is_allowed = |it: &(f64, f64)| deviance(it.1) < RULED_OUT.powi(2);
    let most = tried.iter().copied().find(is_allowed)?.0;
    let low = tried.iter().rposition(is_allowed)?;
    let low = if low + 1 == tried.len() { 0.0 } else { tried[low].0 };
    // Every work is as likely as another, and each step stands for a stretch as long as itself.
    let chances = tried.iter().map(|&(work, rest)| (work, work * (-deviance(rest) / 2.0).exp()));
    Some([low / ERROR, weighted_median(&chances.collect_vec())?, most * ERROR])
}
