//! The histograms that a pass is built from: work at each level of slowdown, queues and delays.

use std::sync::OnceLock;

use super::histogram::{Histogram, STEPS};
use super::{Application, Empirical, Node};
use crate::model::Real;

/// Slowdowns are mixed from these fixed levels, so that only their weights depend on the shares.
const LEVELS: usize = 56;
const FIRST_EXCESS: f64 = 0.05;
const LEVEL_RATIO: f64 = 1.35;
/// Levels are dropped once this little probability is left for them.
const NEGLIGIBLE: f64 = 1e-12;

/// Histograms that are made when first needed.
type Lazy = Vec<OnceLock<Histogram<f64>>>;

/// One grid, with the parts of the distributions that no share can change.
#[derive(Debug)]
pub struct Scale {
    pub step_seconds: f64,
    delays: Lazy,
    /// By node, class and level of slowdown.
    work: Vec<OnceLock<Vec<Lazy>>>,
}

impl Scale {
    /// A grid that ends at `end_seconds`.
    pub fn new(application: &Application, end_seconds: f64) -> Self {
        Self {
            step_seconds: end_seconds / STEPS as f64,
            delays: vec![OnceLock::new(); application.branches.len()],
            work: vec![OnceLock::new(); application.nodes.len()],
        }
    }

    /// The time that a caller waits beyond its callee's response time.
    pub fn delay(&self, application: &Application, branch: usize) -> &Histogram<f64> {
        self.delays[branch].get_or_init(|| self.histogram(&application.branches[branch].delay, 1.0))
    }

    /// The time that one of a node's classes spends on its own work, at one level of slowdown.
    pub fn work(
        &self,
        application: &Application,
        node: usize,
        member: usize,
        level: usize,
    ) -> &Histogram<f64> {
        let Node { mix, demand_scale, .. } = &application.nodes[node];
        let levels = self.work[node].get_or_init(|| vec![vec![OnceLock::new(); LEVELS]; mix.len()]);
        let demand = &application.classes[mix[member].class].demand;
        levels[member][level]
            .get_or_init(|| self.histogram(demand, demand_scale * (1.0 + excess_at(level))))
    }

    /// The time that requests wait for their turn, if that is `seconds` on average.
    pub fn queueing<R: Real>(&self, seconds: R, affected: R) -> Histogram<R> {
        let (mean, steps) = (seconds / self.step_seconds, (0..=STEPS).map(|step| step as f64));
        Histogram::new(exponential_weights(mean, affected, steps), mean)
    }

    fn histogram(&self, times: &Empirical, factor: f64) -> Histogram<f64> {
        Histogram::of_points(
            times.points().map(|(time, share)| (time * factor / self.step_seconds, share)),
        )
    }
}

/// The weight of each level of slowdown, for this mean `excess` and share of requests `affected`.
pub fn slowdowns<R: Real>(excess: R, affected: R) -> Vec<R> {
    exponential_weights(excess, affected, (0..LEVELS).map(excess_at))
}

fn excess_at(level: usize) -> f64 {
    if level == 0 { 0.0 } else { FIRST_EXCESS * LEVEL_RATIO.powi(level as i32 - 1) }
}

/// Probabilities at rising `levels`, the first of them zero, for a value that is exponential with
/// probability `affected` and else zero. Sharing each value between its two neighbours keeps `mean`.
fn exponential_weights<R: Real>(mean: R, affected: R, levels: impl Iterator<Item = f64>) -> Vec<R> {
    if affected.re() < NEGLIGIBLE || mean.re() <= 0.0 {
        return vec![R::one()];
    }
    let decay = -affected / mean;
    let mut weights = Vec::new();
    let (mut low, mut beyond_low, mut reaching) = (0.0, mean, R::one());
    for high in levels.skip(1) {
        let beyond_high = mean * (decay * high).exp();
        let passing = (beyond_low - beyond_high) / (high - low);
        weights.push(reaching - passing);
        if passing.re() < NEGLIGIBLE {
            break;
        }
        (low, beyond_low, reaching) = (high, beyond_high, passing);
    }
    weights
}
