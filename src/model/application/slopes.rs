//! The derivatives of a pass's percentile by its inputs, chained from the entries down.

use std::ops::Range;

use nalgebra::Vector2;
use num_dual::{Derivative, DualSVec64};

use super::histogram::STEPS;
use super::pass::{Input, Operation, Pass};
use super::scale::slowdowns;

/// A derivative by a pool's [`Input::Loss`] and [`Input::Affected`].
type ByPool = DualSVec64<2>;

impl Pass<'_, f64> {
    /// The slopes of the cautious percentile, in steps of the grid. An input may come several times.
    pub fn slopes(&self, band: Range<f64>) -> Vec<(Input, f64)> {
        let (application, mut found) = (self.point.application, Vec::new());
        let mut slopes = vec![[0.0; STEPS]; self.steps.len() - 1];
        slopes.push(self.times().cautious_slopes(band).unwrap_or([0.0; STEPS]));
        let at = |step: usize| &self.steps[step].1;
        for (position, (operation, result)) in self.steps.iter().enumerate().rev() {
            let after = &result.confined(slopes[position]);
            match *operation {
                Operation::Work { node, member } => {
                    let pool = application.nodes[node].pool;
                    let by_level =
                        (0..).map(|level| self.scale.work(application, node, member, level));
                    if !application.pools[pool].takes_turns() {
                        let by_weight = by_level.map(|work| work.weigh(after));
                        found.extend(self.through_pool(pool, slowdowns, by_weight));
                    }
                }
                Operation::Queueing { pool } => {
                    let masses = |seconds, affected| self.scale.queueing(seconds, affected).masses;
                    found.extend(self.through_pool(pool, masses, after.iter().copied()));
                }
                Operation::Reply { branch, response: Some(response) } => {
                    let delay = self.scale.delay(application, branch);
                    at(response).back_through_sum(delay, after, &mut slopes[response]);
                }
                Operation::Reply { response: None, .. } => {}
                Operation::Sum(one, other) => {
                    at(one).back_through_sum(at(other), after, &mut slopes[one]);
                    at(other).back_through_sum(at(one), after, &mut slopes[other]);
                }
                Operation::Slowest(one, other) => {
                    at(other).back_through_slowest(after, &mut slopes[one]);
                    at(one).back_through_slowest(after, &mut slopes[other]);
                }
                Operation::Shifted(step, offset) => {
                    at(step).back_through_shift(offset, after, &mut slopes[step]);
                }
                Operation::Mixture(ref parts) => {
                    for &(weight, part) in parts {
                        at(part).back_scaled(self.point.input(weight), 0, after, &mut slopes[part]);
                        found.push((weight, at(part).weigh(after)));
                    }
                }
            }
        }
        found
    }

    /// The slopes by how `pool` holds requests up, given those by the `weights` that follow from it.
    fn through_pool(
        &self,
        pool: usize,
        weights: impl Fn(ByPool, ByPool) -> Vec<ByPool>,
        by_weight: impl Iterator<Item = f64>,
    ) -> [(Input, f64); 2] {
        let inputs = [Input::Loss(pool), Input::Affected(pool)];
        let [loss, affected] = [0, 1].map(|lane| {
            ByPool::new(self.point.input(inputs[lane]), Derivative::some(Vector2::ith(lane, 1.0)))
        });
        let terms = weights(loss, affected).into_iter().zip(by_weight);
        let total: ByPool = terms.map(|(weight, slope)| weight * slope).sum();
        [0, 1].map(|lane| (inputs[lane], total.eps.0.map_or(0.0, |slopes| slopes[lane])))
    }
}
