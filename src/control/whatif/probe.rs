//! The gradient alone, for benchmarks.

use crate::control::hold::HoldReason;
use crate::control::problem::fitted::Problem;
use crate::control::snapshot::Snapshot;
use crate::fit::History;

/// Fits the snapshot's window, and hands `time` a function that takes the gradient of the cost and
/// of every percentile by every weight. Returns what `time` does, and the number of weights.
pub fn with_gradient<T>(
    snapshot: &Snapshot,
    time: impl FnOnce(&dyn Fn()) -> T,
) -> Result<(T, usize), HoldReason> {
    let problem = Problem::new(*snapshot, &mut History::default(), |_, _| Ok(()))?;
    let (forecaster, weights) = (problem.forecaster(&problem.seen), problem.seen.splits.current());
    forecaster.at(&weights)?;
    Ok((
        time(&|| drop(std::hint::black_box(forecaster.gradients(&weights, |_| true)))),
        weights.len(),
    ))
}
