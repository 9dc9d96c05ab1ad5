//! One round's problem: the least penalised cost of a linearisation, plus a pull towards its point.
//!
//! Given a multiplier for each objective, the best weights are a projection on the region. So the
//! search is for the multipliers, which are few, by Newton steps on the dual. The gap between
//! the primal and the dual value says when to stop.

use itertools::{Itertools, izip};
use nalgebra::{DMatrix, DVector};

use super::linearisation::Linearisation;
use super::merit::Merit;
use super::region::Region;
use crate::model::root::crossing;

const MAX_STEPS: usize = 40;
const MAX_INNER_STEPS: usize = 100;
/// The gap may be this share of what the round promises, or this share of the cost.
const GAP: f64 = 1e-4;
const LEAST_GAP: f64 = 1e-10;
/// A step that overshoots is shortened until the dual's slope is this part of what it was.
const FLAT: f64 = 0.05;
/// An excess is known well enough to this much.
const SETTLED: f64 = 1e-7;

pub struct Subproblem<'a> {
    pub merit: &'a Merit<'a>,
    pub region: &'a Region,
    pub linear: &'a Linearisation,
    /// For each weight, the inverse of the pull. Weights that share a step limit have the same.
    pub strides: Vec<f64>,
}

/// A plane that lies nowhere above the penalty.
#[derive(Debug, Clone)]
pub struct Tangent {
    /// Its slope by each objective's excess.
    pub multipliers: DVector<f64>,
    intercept: f64,
}

impl Tangent {
    /// That of objectives which are all met with room to spare.
    pub fn slack(objectives: usize) -> Self {
        Self { multipliers: DVector::zeros(objectives), intercept: 0.0 }
    }

    fn touching(merit: &Merit, excesses: &DVector<f64>) -> Self {
        let multipliers = merit.pressures(excesses.as_slice());
        let intercept = merit.penalty(excesses.as_slice()) - multipliers.dot(excesses);
        Self { multipliers, intercept }
    }

    fn at(&self, excesses: &DVector<f64>) -> f64 {
        self.intercept + self.multipliers.dot(excesses)
    }

    fn towards(&self, other: &Self, part: f64) -> Self {
        let intercept = self.intercept + part * (other.intercept - self.intercept);
        Self { multipliers: self.multipliers.lerp(&other.multipliers, part), intercept }
    }
}

/// The best weights if the penalty were a tangent.
#[derive(Clone)]
struct Response {
    tangent: Tangent,
    weights: Vec<f64>,
    /// As [`Region::project`] gives them.
    parts: Vec<f64>,
    excesses: DVector<f64>,
    primal: f64,
    dual: f64,
}

impl Subproblem<'_> {
    /// The minimum. `tangent` is a guess at the penalty's there, and becomes a better one.
    pub fn solve(&self, tangent: &mut Tangent) -> Vec<f64> {
        let start = self.merit.value(&self.linear.standing);
        let mut current = self.respond(tangent.clone());
        let mut best = current.clone();
        for _ in 0..MAX_STEPS {
            if best.primal - current.dual <= GAP * (start - current.dual).abs() + LEAST_GAP {
                break;
            }
            let balanced = self.balance(&current, &self.curvature(&current));
            let next = self.ascend(&current, &Tangent::touching(self.merit, &balanced));
            if next.primal < best.primal {
                best = next.clone();
            }
            if next.dual <= current.dual {
                break;
            }
            current = next;
        }
        *tangent = current.tangent;
        best.weights
    }

    /// The response to `goal`, or to a tangent on the way there if the dual falls again before it.
    fn ascend(&self, from: &Response, goal: &Tangent) -> Response {
        let rise = |at: &Response| goal.at(&at.excesses) - from.tangent.at(&at.excesses);
        let (flat, mut found) = (FLAT * rise(from), self.respond(goal.clone()));
        crossing(0.0..1.0, 1e-9, |part| {
            if 0.0 < part && part < 1.0 {
                found = self.respond(from.tangent.towards(goal, part));
            }
            let at = if part == 0.0 { from } else { &found };
            if rise(at).abs() < flat && at.dual > from.dual { 0.0 } else { -rise(at) }
        });
        found
    }

    fn respond(&self, tangent: Tangent) -> Response {
        let (linear, multipliers) = (self.linear, &tangent.multipliers);
        let mut slopes = linear.slopes.cost.clone();
        // A multiplier this small moves nothing, and products with it may be slow subnormals.
        let pressing = multipliers.iter().zip(&linear.slopes.excesses).filter(|it| *it.0 > 1e-30);
        for (multiplier, excess) in pressing {
            slopes.iter_mut().zip(excess).for_each(|(slope, of)| *slope += multiplier * of);
        }
        let wanted = izip!(&linear.weights, &self.strides, slopes);
        let wanted = wanted.map(|(weight, stride, slope)| weight - stride * slope).collect_vec();
        let (weights, parts) = self.region.project(&wanted);

        let standing = linear.at(&weights);
        let moves = izip!(&weights, &linear.weights, &self.strides);
        let pull: f64 = moves.map(|(to, from, stride)| (to - from).powi(2) / (2.0 * stride)).sum();
        let (primal, excesses) =
            (self.merit.value(&standing) + pull, DVector::from(standing.excesses));
        let dual = standing.cost + pull + tangent.at(&excesses);
        Response { tangent, weights, parts, excesses, primal, dual }
    }

    /// How fast the excesses fall as the multipliers rise.
    fn curvature(&self, at: &Response) -> DMatrix<f64> {
        let (region, slopes) = (self.region, &self.linear.slopes.excesses);
        let is_free = izip!(&at.weights, &region.lowest, &region.highest)
            .map(|(weight, &low, &high)| {
                f64::from(low) + 1e-7 < 100.0 * weight && 100.0 * weight < f64::from(high) - 1e-7
            })
            .collect_vec();
        let stretches = region.limited().into_iter().zip(&at.parts).collect_vec();
        let mut outwards = at.weights.iter().zip(&region.centre).map(|(a, b)| a - b).collect_vec();
        self.centre_rows(&mut outwards, &is_free);
        let scales = stretches.iter().flat_map(|(stretch, part)| {
            self.strides[stretch.clone()].iter().map(move |stride| (stride * *part).sqrt())
        });
        let scales = scales.collect_vec();

        let mut moves = Vec::with_capacity(scales.len() * slopes.len());
        for slopes in slopes {
            let mut along = slopes.iter().zip(&scales).map(|(a, b)| a * b).collect_vec();
            self.centre_rows(&mut along, &is_free);
            // On the step limit, weights can only slide along it.
            for (stretch, _) in stretches.iter().filter(|(_, part)| **part < 1.0) {
                let (along, outwards) = (&mut along[stretch.clone()], &outwards[stretch.clone()]);
                let out = dot(along, outwards) / dot(outwards, outwards).max(f64::MIN_POSITIVE);
                along.iter_mut().zip(outwards).for_each(|(along, by)| *along -= out * by);
            }
            moves.extend(izip!(along, &is_free).filter(|it| *it.1).map(|it| it.0));
        }
        let moves = DMatrix::from_vec(moves.len() / slopes.len().max(1), slopes.len(), moves);
        moves.transpose() * moves
    }

    /// The nearest direction in which each row keeps its sum, and only weights that are free move.
    fn centre_rows(&self, direction: &mut [f64], is_free: &[bool]) {
        for row in &self.region.rows {
            let free = row.clone().filter(|&at| is_free[at]);
            let (sum, count) = free.fold((0.0, 0.0), |(sum, n), at| (sum + direction[at], n + 1.0));
            for at in row.clone() {
                direction[at] = if is_free[at] { direction[at] - sum / count } else { 0.0 };
            }
        }
    }

    /// The excesses whose pressures would lead to them, if they fell with this `curvature`.
    fn balance(&self, from: &Response, curvature: &DMatrix<f64>) -> DVector<f64> {
        let (mut multipliers, mut excesses) =
            (from.tangent.multipliers.clone(), from.excesses.clone());
        let identity = DMatrix::identity(excesses.len(), excesses.len());
        for _ in 0..MAX_INNER_STEPS {
            let shortfall = self.merit.pressures(excesses.as_slice()) - &multipliers;
            if (curvature * &shortfall).amax() < SETTLED {
                break;
            }
            let jacobian = &identity + self.merit.stiffness(excesses.as_slice()) * curvature;
            let Some(step) = jacobian.lu().solve(&shortfall) else { break };
            let fall = curvature * &step;
            // The penalty has corners, which a whole step may pass by far.
            let part = crossing(0.0..1.0, 1e-9, |part| {
                let pressures = self.merit.pressures((&excesses - &fall * part).as_slice());
                fall.dot(&(&multipliers + &step * part - pressures))
            });
            if part == 0.0 {
                break;
            }
            multipliers += step * part;
            excesses -= fall * part;
        }
        excesses
    }
}

fn dot(one: &[f64], other: &[f64]) -> f64 {
    one.iter().zip(other).map(|(a, b)| a * b).sum()
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::super::merit::{Slopes, Standing};
    use super::*;
    use crate::control::forecast::setpoint::Setpoint;

    #[test]
    fn no_point_of_the_region_is_better() {
        for seed in 0..200 {
            let random = &mut rand_pcg::Pcg64::seed_from_u64(seed);
            let (rows, objectives) = (random.random_range(1..8), random.random_range(1..7));
            let (radius, stride) = (random.random_range(0.05..1.0), random.random_range(0.1..20.0));
            let mut draw = |count: usize, most: f64| {
                (0..count).map(|_| random.random_range(-most..most)).collect_vec()
            };
            let region = Region {
                rows: (0..rows).map(|row| 3 * row..3 * row + 3).collect(),
                lowest: vec![1; 3 * rows],
                highest: vec![100; 3 * rows],
                centre: [0.6, 0.39, 0.01].repeat(rows),
                radius,
                is_per_row: seed % 2 == 0,
            };
            let excesses = (0..objectives).map(|_| draw(3 * rows, 1.0)).collect();
            let linear = Linearisation {
                weights: region.centre.clone(),
                standing: Standing { cost: 1.0, excesses: draw(objectives, 0.2) },
                slopes: Slopes { cost: draw(3 * rows, 0.3), excesses },
            };
            let setpoint = Setpoint { limit: 1.0, correction: 1.0, margin: 0.1, reserve: 0.0 };
            let merit = Merit { setpoints: &vec![setpoint; objectives], unit: 1.0 };
            let value = |weights: &[f64]| {
                let moved = super::super::region::distance(weights, &linear.weights);
                merit.value(&linear.at(weights)) + moved.powi(2) / (2.0 * stride)
            };

            let strides = vec![stride; 3 * rows];
            let problem = Subproblem { merit: &merit, region: &region, linear: &linear, strides };
            let found = problem.solve(&mut Tangent::slack(objectives));

            // The problem is convex, so a better point anywhere means a better one nearby.
            let slack = 1e-3 * (value(&linear.weights) - value(&found)).abs() + 1e-7;
            for reach in [1e-1, 1e-2, 1e-3].repeat(50) {
                let near = found.iter().zip(draw(3 * rows, reach)).map(|(a, b)| a + b);
                let other = region.nearest(&near.collect_vec());
                assert!(value(&found) <= value(&other) + slack, "case {seed}");
            }
        }
    }
}
