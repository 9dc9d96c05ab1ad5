//! A request's work in pods under a CPU quota, from when the quota must have run out.
//!
//! Such a pod runs at full speed and then stops, so a request is held up by those that came just
//! before it, whether or not they are still there. For each mean work, Lindley's recursion says
//! which requests that happens to and for how long. The work that explains most is taken.

use itertools::Itertools;

use super::load::Load;
use super::share::RULED_OUT;
use crate::fit::topology::observed::seconds;
use crate::model::application::QUOTA_PERIOD;
use crate::stats::moments::Moments;

/// A burst finds between half and all of a period's quota before it has to wait.
const ALLOWANCE: f64 = 0.75;
/// The works that are tried fall from the mean own time by this factor, this many times.
const STEP: f64 = 1.06;
const STEPS: i32 = 70;
/// Requests differ in their work, which the recursion ignores. It may be off by this factor.
const ERROR: f64 = 1.1;
/// Neighbours wait together, so this many requests count as one observation.
const TOGETHER: f64 = 2.0;
/// More requests than this add nothing but time.
const MOST_REQUESTS: usize = 20_000;

/// One pod's requests.
struct Arrivals {
    cores: f64,
    /// The seconds since the last request, and the request's own time.
    requests: Vec<(f64, f64)>,
}

impl Arrivals {
    /// The squares of own time that are left, if each request is `work` seconds of a core.
    fn unexplained(&self, work: f64) -> f64 {
        let mut backlog = 0.0_f64;
        let rest = |&(gap, own): &(f64, f64)| {
            backlog = (backlog - self.cores * gap).max(0.0) + work;
            own - (backlog / self.cores - ALLOWANCE * QUOTA_PERIOD).max(0.0)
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
    let pods = pods.map(|(pod, cores)| {
        let firsts = pod.starts().map(|(at, _)| &pod.stretches[at]).filter(|it| it.order == 0);
        let requests = firsts.tuple_windows().map(|(last, next)| {
            (seconds(next.period.start - last.period.start), observed.own[next.visit])
        });
        Arrivals { cores, requests: requests.take(each.max(100)).collect() }
    });
    likelihood_range(&pods.filter(|pod| pod.requests.len() > 1).collect_vec())
}

fn likelihood_range(pods: &[Arrivals]) -> Option<[f64; 3]> {
    let own: Moments = pods.iter().flat_map(|pod| &pod.requests).map(|it| it.1).collect();
    let tried = (0..=STEPS).map(|step| own.mean() / STEP.powi(step));
    let tried = tried.map(|work| (work, pods.iter().map(|pod| pod.unexplained(work)).sum::<f64>()));
    let tried = tried.collect_vec();
    let &(best, least) = tried.iter().min_by(|a, b| a.1.total_cmp(&b.1))?;
    let is_allowed = |rest: f64| own.count / TOGETHER * (rest / least).ln() < RULED_OUT.powi(2);
    let most = tried.iter().find(|it| is_allowed(it.1))?.0;
    let low = tried.iter().rposition(|it| is_allowed(it.1))?;
    let low = if low + 1 == tried.len() { 0.0 } else { tried[low].0 };
    Some([low / ERROR, best, most * ERROR])
}
