//! What the application and its users saw of some requests.

use std::time::Duration;

pub struct Measured {
    /// The percentage of calls that each site served.
    pub split: [f64; 3],
    pub cost_per_hour: f64,
    pub failures: usize,
    pub latencies: Vec<Duration>,
}

impl Measured {
    pub fn percentile(&mut self, percent: usize) -> Duration {
        self.latencies.sort();
        self.latencies[self.latencies.len() * percent / 100]
    }

    /// Asserts that each site's share was within `points` of its weight.
    #[track_caller]
    pub fn assert_follows(&self, weights: [u64; 3], points: f64) {
        let total = weights.iter().sum::<u64>() as f64;
        let off = |i: usize| (self.split[i] - 100.0 * weights[i] as f64 / total).abs();
        assert!((0..3).all(|i| off(i) <= points), "Envoy split {weights:?} as {:?}", self.split);
    }
}
