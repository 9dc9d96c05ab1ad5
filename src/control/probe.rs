//! The gradient alone, for benchmarks.

use super::study::Study;
use super::{Snapshot, Unsure};
use crate::fit::Experience;

/// Fits the snapshot's window, and hands `time` a function that takes the gradient of the cost and
/// of every percentile by every weight. Returns what `time` does, and the number of weights.
pub fn with_gradient<T>(
    snapshot: &Snapshot,
    time: impl FnOnce(&dyn Fn()) -> T,
) -> Result<(T, usize), Unsure> {
    let study = Study::new(*snapshot, &mut Experience::default(), |_, _| Ok(()))?;
    let (forecaster, weights) = (study.forecaster(&study.seen), study.seen.splits.current());
    forecaster.at(&weights)?;
    Ok((
        time(&|| drop(std::hint::black_box(forecaster.gradients(&weights, |_| true)))),
        weights.len(),
    ))
}
