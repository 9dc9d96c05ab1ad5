//! What a move is chosen from, and the moves that need no search: going back, and the paper's step.

use super::bounds;
use super::relief::{self, Relief};
use crate::api::row::Row;
use crate::control::diagnose::health::Health;
use crate::control::forecast::forecaster::{Forecast, Forecaster};
use crate::control::forecast::setpoint::Setpoint;
use crate::control::forecast::steered::SteeredModel;
use crate::control::hold::HoldReason;
use crate::control::memory::Setback;
use crate::control::optimise::gradient;
use crate::control::optimise::region::{self, ONE_POINT, Region};
use crate::control::outcome::{Code, Decision};
use crate::control::problem::fitted::Problem;
use crate::model::saturation::CROWDED;

/// A move, or the lack of one.
#[derive(Debug, Clone)]
pub struct Step {
    pub decision: Decision,
    pub code: Code,
    /// The weights after it.
    pub percents: Vec<u32>,
    /// The forecasts without it and with it.
    pub before: Forecast<f64>,
    pub after: Forecast<f64>,
    /// For each objective that binds, the cost an hour of lowering its limit's logarithm by one.
    pub prices: Vec<Option<f64>>,
    /// The unwell pools that it leaves.
    pub left: Vec<usize>,
    /// The objective that no weights meet, and the best that they can do for it, in seconds.
    pub unreachable: Option<(usize, f64)>,
    /// Under `Gradient`, the weights before rounding.
    pub unrounded: Vec<f64>,
}

/// What a move is chosen from.
#[derive(Clone)]
pub struct Planner<'a> {
    pub problem: &'a Problem<'a>,
    /// For the next window.
    pub forecaster: &'a Forecaster<'a>,
    pub setpoints: &'a [Setpoint],
    pub health: &'a Health,
    /// The weights in force.
    pub current: Vec<f64>,
    /// The weights that the step may reach.
    pub region: Region,
    /// The unwell pools that must be left at once.
    pub leaving: Vec<usize>,
    /// What was done about all that is unwell.
    pub relief: Relief,
    /// Whether a backlog grew or drained in the window.
    pub is_transient: bool,
    /// Whether recent windows were as predicted, and no recent move backfired.
    pub is_confident: bool,
}

impl<'a> Planner<'a> {
    /// Bounds the step. Halvings shorten it, unless an objective needs it. An unwell site is left at
    /// once, however long that step is, as far as the `expected` load allows.
    pub fn new(
        problem: &'a Problem<'a>,
        expected: &SteeredModel,
        forecaster: &'a Forecaster<'a>,
        setpoints: &'a [Setpoint],
        health: &'a Health,
        step_halvings: u32,
        is_transient: bool,
    ) -> Result<Self, HoldReason> {
        let longest = problem.snapshot.policy.step.max_change;
        let halvings = if problem.is_missing() { 0 } else { step_halvings };
        let radius = (longest / f64::from(1u32 << halvings)).max(longest.min(ONE_POINT));
        let mut region = bounds::region(problem, radius)?;
        let current = region.centre.clone();
        let relief = relief::relieve(&mut region, problem, health, expected);
        // Floors come at once, too.
        let forced = region.length_to(&region::shares(&region.rounded(&region.centre)));
        region.radius = region.radius.max(forced);
        Ok(Self {
            problem,
            forecaster,
            setpoints,
            health,
            current,
            region,
            leaving: relief.leaving.clone(),
            relief,
            is_transient,
            is_confident: step_halvings == 0,
        })
    }

    /// Keeps to half the way to weights that backfired, unless an objective is missed.
    pub fn limit_after_revert(&mut self, setback: &Setback) {
        if !self.problem.is_missing() && self.leaving.is_empty() && self.conforms() {
            let backfired = self.weights_of(&setback.rows);
            if self.region.is_per_row {
                return self.keep_from(&backfired);
            }
            let half = self.region.length_to(&backfired) / 2.0;
            self.is_confident = false;
            self.region.radius = self.region.radius.min(half);
        }
    }

    /// The current weights, with `rows` in place of theirs.
    fn weights_of(&self, rows: &[Row]) -> Vec<f64> {
        let (splits, targets) = (&self.problem.seen.splits, self.problem.snapshot.targets);
        let mut weights = self.current.clone();
        for split in &splits.rows {
            let target = &targets[split.target];
            if let Some(row) = rows.iter().find(|row| {
                (row.kind, &row.target, &row.from) == (target.kind, &target.name, &split.from)
            }) {
                let total: f64 = row.to.values().map(|&weight| f64::from(weight)).sum();
                for choice in split.choices.clone() {
                    weights[choice] =
                        f64::from(row.to.get(&splits.choices[choice].key).copied().unwrap_or(0))
                            / total.max(1.0);
                }
            }
        }
        weights
    }

    /// Whether the targets hold every row, within its bounds.
    pub fn conforms(&self) -> bool {
        let centre = &self.current;
        self.problem.seen.splits.rows.iter().all(|row| row.is_written)
            && region::distance(&self.region.bounded(centre.clone()), centre) < 1e-9
    }

    fn step(&self, code: Code, percents: Vec<u32>) -> Result<Step, HoldReason> {
        let after = self.forecaster.at(&region::shares(&percents))?;
        self.step_to(code, percents, after)
    }

    /// The step to `percents`, which is a hold if they are in force already.
    pub fn step_to(
        &self,
        code: Code,
        percents: Vec<u32>,
        after: Forecast<f64>,
    ) -> Result<Step, HoldReason> {
        if self.region.rows.iter().any(|row| percents[row.clone()].iter().sum::<u32>() != 100) {
            return Err(HoldReason::new(
                Code::ModelFailed,
                "the model has no finite gradient here",
            ));
        }
        let moves = !self.conforms() || percents != self.region.rounded(&self.current);
        Ok(Step {
            decision: if moves { Decision::Shift } else { Decision::Hold },
            code: if moves { code } else { Code::Settled },
            percents,
            before: self.forecaster.at(&self.current)?,
            after,
            prices: vec![None; self.setpoints.len()],
            left: if moves { self.leaving.clone() } else { Vec::new() },
            unreachable: None,
            unrounded: Vec::new(),
        })
    }

    /// `step`, which was chosen with room for more load, with the figures of the expected one.
    pub fn restated(&self, step: Step) -> Result<Step, HoldReason> {
        let (before, after) = (
            self.forecaster.at(&self.current)?,
            self.forecaster.at(&region::shares(&step.percents))?,
        );
        let is_missed = |&(objective, _): &(usize, f64)| {
            self.setpoints[objective].miss(&after.latencies[objective]) > 0.0
        };
        let unreachable = step.unreachable.filter(is_missed);
        let code = match (step.code, step.decision) {
            (Code::ObjectiveUnreachable, Decision::Hold) if unreachable.is_none() => Code::Settled,
            (Code::ObjectiveUnreachable, _) if unreachable.is_none() => Code::ProtectingObjective,
            (code, _) => code,
        };
        Ok(Step { before, after, unreachable, code, ..step })
    }

    /// Goes back to `rows`, as far as the bounds allow, unless a site is unwell of itself. One that
    /// slowed down as it was given more may only have less capacity than it is thought to have.
    pub fn revert(&self, rows: &[Row]) -> Result<Option<Step>, HoldReason> {
        let earlier = self.weights_of(rows);
        let choices = &self.problem.seen.splits.choices;
        let was_given_more = |pool: &usize| {
            (0..choices.len())
                .any(|at| choices[at].pools.contains(pool) && self.current[at] > 1.1 * earlier[at])
        };
        if !self
            .leaving
            .iter()
            .all(|pool| self.health.ailments[*pool].is_none() && was_given_more(pool))
        {
            return Ok(None);
        }
        let step = self.step(Code::MoveBackfired, self.region.rounded(&earlier))?;
        // If the move relieved a pool whose backlog then broke the objective, going back is no cure.
        let mut pools = step.before.state.pools.iter().zip(&step.after.state.pools);
        let overloads = pools.any(|(before, after)| {
            after.congestion.utilisation > CROWDED.max(before.congestion.utilisation + 0.01)
        });
        Ok((step.decision == Decision::Shift && !overloads).then_some(Step {
            decision: Decision::Revert,
            left: Vec::new(),
            ..step
        }))
    }

    /// The paper's step, from the `unrounded` weights of the last one if they are still in force.
    pub fn gradient(&self, unrounded: &[f64]) -> Result<Step, HoldReason> {
        let (problem, centre) = (self.problem, &self.region.centre);
        let in_force = unrounded.len() == centre.len()
            && unrounded.iter().zip(centre).all(|(a, b)| (a - b).abs() < 0.01);
        let from = self.region.bounded(if in_force { unrounded } else { centre }.to_vec());

        let unrounded = gradient::step(
            self.forecaster,
            problem.snapshot.policy,
            &problem.measured,
            &self.region,
            &from,
        )?;
        let mut step = self.step(Code::Cheaper, self.region.rounded_inside(&unrounded))?;
        if !step.left.is_empty() {
            step.code = Code::UnhealthySite;
        } else if step.decision == Decision::Shift && step.after.cost >= step.before.cost {
            step.code = if self.conforms() { Code::ProtectingObjective } else { Code::Conforming };
        }
        Ok(Step { unrounded, ..step })
    }
}
