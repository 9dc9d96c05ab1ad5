//! The parts of a step by themselves, for benchmarks.

use std::hint::black_box;

use crate::control::decide::decide;
use crate::control::diagnose::margins::{self, Course};
use crate::control::hold::HoldReason;
use crate::control::memory::Memory;
use crate::control::optimise::region::{self, Region};
use crate::control::optimise::trust_region;
use crate::control::problem::fitted::Problem;
use crate::control::reflex::{Moment, reflex};
use crate::control::snapshot::Snapshot;
use crate::control::step::bounds;
use crate::fit::History;
use crate::telemetry::Recent;

/// Fits the snapshot's window, and hands `time` a function that takes the gradient of the cost and
/// of every percentile by every weight. Returns what `time` does, and the number of weights.
pub fn with_gradient<T>(
    snapshot: &Snapshot,
    time: impl FnOnce(&dyn Fn()) -> T,
) -> Result<(T, usize), HoldReason> {
    let problem = Problem::new(*snapshot, &mut History::default(), |_, _| Ok(()))?;
    let (forecaster, weights) = (problem.forecaster(&problem.seen), problem.seen.splits.current());
    forecaster.at(&weights)?;
    Ok((time(&|| drop(black_box(forecaster.gradients(&weights, |_| true)))), weights.len()))
}

/// Hands `time` each part with its name. Returns the cost at which one search without a step limit
/// settles, and that after twenty more, each begun where the last ended.
pub fn with_parts(
    snapshot: &Snapshot,
    time: impl Fn(&str, &dyn Fn()),
) -> Result<[f64; 2], HoldReason> {
    let fit = || Problem::new(*snapshot, &mut History::default(), |_, _| Ok(()));
    time("fit", &|| drop(black_box(fit())));
    let problem = fit()?;
    let (forecaster, weights) = (problem.forecaster(&problem.seen), problem.seen.splits.current());
    let as_seen = forecaster.at(&weights)?;
    time("one evaluation", &|| drop(black_box(forecaster.at(&weights))));
    time("gradient", &|| drop(black_box(forecaster.gradients(&weights, |_| true))));

    let (memory, recent) = (decide(snapshot, &Memory::default()).1, Recent::of(snapshot.window));
    let mut pods = snapshot.pods.to_vec();
    pods.iter_mut().step_by(100).for_each(|pod| pod.ready = false);
    let moment = Moment { pods: &pods, ..Moment::of(snapshot, &recent) };
    time("reflex, with one pod in a hundred lost", &|| drop(black_box(reflex(&moment, &memory))));

    let setpoints =
        margins::setpoints(&problem, [&as_seen; 2], Course::Steady, &mut History::default());
    let region = bounds::region(&problem, 1.0)?;
    let region = Region { radius: bounds::unlimited(&region), ..region };
    let search =
        |centre| trust_region::best(&forecaster, &setpoints, &Region { centre, ..region.clone() });
    let settled = search(region.centre.clone())?;
    let unhurried =
        (0..20).try_fold(settled.clone(), |last, _| search(region::shares(&last.percents)))?;
    Ok([settled.forecast.cost, unhurried.forecast.cost])
}
