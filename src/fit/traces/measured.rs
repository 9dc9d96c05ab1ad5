//! An objective's percentile as the window measured it, with its noise.

use super::coverage::part_at;
use crate::stats::moments::Moments;

/// The window is cut into this many stretches, whose scatter shows the noise of slow swings.
const BATCHES: usize = 12;

/// One request under an objective.
#[derive(Debug, Clone, Copy)]
pub struct Response {
    /// How far through the window it began, from 0 to 1.
    pub progress: f64,
    /// How long it took, in seconds.
    pub seconds: f64,
    /// Whether it failed.
    pub failed: bool,
}

/// A measured percentile.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Measured {
    /// The requests that it rests on.
    pub requests: usize,
    /// The percentile, in seconds.
    pub percentile: f64,
    /// The mean, in seconds.
    pub mean: f64,
    /// The relative standard error of the percentile, as an estimate of the long-run one.
    pub noise: f64,
    /// How much the percentile of all requests, sampled or not, varies between windows.
    pub window_noise: f64,
    /// The part of that which independent requests would have too.
    pub counting_noise: f64,
}

impl Measured {
    /// The percentile at `probability` of `responses`, which are a share `sampling` of all. A
    /// failure counts only if it was over `limit`: a timeout is slow, but an error is not fast.
    pub fn of(responses: &[Response], probability: f64, limit: f64, sampling: f64) -> Option<Self> {
        let counted =
            || responses.iter().filter(|response| !response.failed || response.seconds > limit);
        let mut times: Vec<f64> = counted().map(|response| response.seconds).collect();
        if times.is_empty() {
            return None;
        }
        times.sort_unstable_by(f64::total_cmp);
        let count = times.len() as f64;
        let at = |probability: f64| {
            let rank = probability.clamp(0.0, 1.0) * (count - 1.0);
            let (below, above) = (times[rank.floor() as usize], times[rank.ceil() as usize]);
            (below + (above - below) * rank.fract()).max(1e-9)
        };
        let percentile = at(probability);

        let mut over = [0.0; BATCHES];
        for response in counted() {
            let batch = part_at(response.progress, BATCHES);
            over[batch] += f64::from(response.seconds > percentile) - (1.0 - probability);
        }
        let batches = BATCHES as f64;
        let scatter =
            over.into_iter().collect::<Moments>().variance() * batches * batches / (batches - 1.0);
        let independent = count * probability * (1.0 - probability);
        let variance = scatter.max(independent);
        let reach = probability.min(1.0 - probability) / 2.0;
        let slope =
            (at(probability + reach) / at(probability - reach)).ln() / (2.0 * reach) / count;
        Some(Self {
            requests: times.len(),
            percentile,
            mean: times.iter().sum::<f64>() / count,
            noise: slope * variance.sqrt(),
            window_noise: slope * (variance - (1.0 - sampling) * independent).sqrt(),
            counting_noise: slope * (sampling * independent).sqrt(),
        })
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn the_stated_noise_is_the_scatter_between_windows() {
        let mut random = rand_pcg::Pcg32::seed_from_u64(1);
        let mut window = || {
            let response = |_| Response {
                progress: random.random(),
                seconds: -random.random::<f64>().ln(),
                failed: false,
            };
            Measured::of(&(0..2_000).map(response).collect::<Vec<_>>(), 0.95, 1.0, 1.0).unwrap()
        };
        let windows: Vec<Measured> = (0..200).map(|_| window()).collect();
        let scatter: Moments = windows.iter().map(|window| window.percentile.ln()).collect();
        let stated: Moments = windows.iter().map(|window| window.noise).collect();
        // It errs high, since it never goes below the noise of independent requests.
        let ratio = stated.mean() / scatter.variance().sqrt();
        assert!((0.95..1.35).contains(&ratio), "{ratio}");
    }

    #[test]
    fn fast_failures_do_not_improve_the_percentile() {
        let response = |seconds, failed| Response { progress: 0.5, seconds, failed };
        let responses = [vec![response(0.001, true); 990], vec![response(0.5, false); 10]].concat();
        assert_eq!(Measured::of(&responses, 0.95, 1.0, 1.0).unwrap().percentile, 0.5);
    }
}
