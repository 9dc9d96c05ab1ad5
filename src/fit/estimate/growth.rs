//! How fast the tail of an objective's response time grows with the load, by the window alone.

use itertools::Itertools;

use super::elasticity::{self, Stay};
use crate::fit::traces::coverage::Coverage;
use crate::fit::traces::measured::Response;
use crate::stats::estimate::Estimate;

/// A percentile is taken to move as the mean of this many times its tail does, which is less noisy.
const WIDER_TAIL: f64 = 4.0;
/// A request is held up by those that come within this many mean responses before it, and one after.
const MEMORY: f64 = 3.0;

/// `d ln q / d ln λ` of the percentile `q` at `probability`, if there are responses enough to tell.
pub(crate) fn of_the_tail(
    responses: &[Response],
    probability: f64,
    coverage: &Coverage,
) -> Option<Estimate> {
    let answered = || responses.iter().filter(|response| !response.failed);
    let times = answered().map(|response| response.seconds).sorted_by(f64::total_cmp).collect_vec();
    let at = |probability: f64| times.get((probability * times.len() as f64) as usize).copied();
    let tail = (WIDER_TAIL * (1.0 - probability)).min(0.5);
    let (percentile, floor) = (at(probability).filter(|&time| time > 0.0)?, at(1.0 - tail)?);
    let length = (coverage.period.end - coverage.period.start) as f64;
    let stay = |response: &Response| Stay {
        start_ns: coverage.period.start + (response.progress * length) as u64,
        seconds: response.seconds.max(floor),
        kind: 0,
    };
    let stays = answered().map(stay).sorted_by_key(|stay| stay.start_ns).collect_vec();
    let mean = times.iter().sum::<f64>() / times.len() as f64;
    let growth = elasticity::by_arrivals(&stays, [MEMORY * mean, mean], coverage)?;
    let scale = (tail * percentile).recip();
    Some(Estimate { value: scale * growth.value, variance: scale * scale * growth.variance })
}
