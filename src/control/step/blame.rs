//! Where each row has its own step limit, trouble that shows in one service slows only that one.

use std::collections::{BTreeMap, BTreeSet};

use super::planner::Planner;
use crate::api::policy::LimitPer;
use crate::control::forecast::forecaster::Forecast;
use crate::control::problem::fitted::Problem;
use crate::model::saturation::CROWDED;

/// A pool that fails this share of its requests may be what went wrong.
const FAILING: f64 = 0.01;

/// The targets with a pool that has slowed down, fails or is crowded. With none, all share the blame.
pub fn suspects(problem: &Problem, as_seen: &Forecast<f64>) -> BTreeSet<String> {
    let is_suspect = |&pool: &usize| {
        let facts = &problem.fit.pools[pool];
        facts.slowed > 1.0
            || facts.failures as f64 > FAILING * facts.requests as f64
            || as_seen.state.pools[pool].congestion.utilisation > CROWDED
    };
    let (splits, snapshot) = (&problem.seen.splits, &problem.snapshot);
    let rows = splits.rows.iter().filter(|row| {
        snapshot.policy.step.limit_per == LimitPer::Row
            && splits.choices[row.choices.clone()].iter().flat_map(|it| &it.pools).any(is_suspect)
    });
    rows.map(|row| snapshot.targets[row.target].name.clone()).collect()
}

impl Planner<'_> {
    /// Halves the step of each target as often as `doubts` says, unless an objective needs it.
    pub fn shorten(&mut self, doubts: &BTreeMap<String, u32>) {
        let problem = self.problem;
        for row in problem.seen.splits.rows.iter().filter(|_| !problem.is_missing()) {
            if let Some(&halvings) = doubts.get(&problem.snapshot.targets[row.target].name) {
                // A step of this length from one weight to another.
                let reach = problem.snapshot.policy.step.max_change
                    / f64::from(1u32 << halvings.min(8))
                    / 2f64.sqrt();
                row.choices.clone().for_each(|choice| self.keep_within(choice, reach));
            }
        }
    }

    /// Keeps each row that `backfired` has to half the way there.
    pub(super) fn keep_from(&mut self, backfired: &[f64]) {
        let problem = self.problem;
        for row in &problem.seen.splits.rows {
            let gaps = row.choices.clone().map(|at| (backfired[at] - self.current[at]).abs());
            let reach = gaps.fold(0.0, f64::max) / 2.0;
            row.choices.clone().filter(|_| reach > 1e-9).for_each(|at| self.keep_within(at, reach));
        }
    }

    /// The bounds stay around weights that are allowed, so their row can still sum to 100.
    fn keep_within(&mut self, choice: usize, reach: f64) {
        let region = &mut self.region;
        let row = region.rows.iter().find(|row| row.contains(&choice)).cloned().unwrap_or(0..0);
        let percent = |at: usize| region.centre[at] * 100.0;
        let is_inside = |at: usize| {
            (f64::from(region.lowest[at]) - 1e-6..f64::from(region.highest[at]) + 1e-6)
                .contains(&percent(at))
        };
        if row.into_iter().all(is_inside) {
            let (low, high) = (percent(choice) - 100.0 * reach, percent(choice) + 100.0 * reach);
            region.lowest[choice] = region.lowest[choice].max(low.floor() as u32);
            region.highest[choice] = region.highest[choice].min(high.ceil() as u32);
        }
    }
}
