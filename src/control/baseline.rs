//! The split from before fluidlb, which savings and the default objectives are counted from.

use super::diagnose::{implied, margins};
use super::forecast::forecaster::{Forecast, Forecaster};
use super::forecast::setpoint::Setpoint;
use super::hold::HoldReason;
use super::memory::Memory;
use super::outcome::Savings;
use super::problem::fitted::Problem;
use crate::api::policy::{BalancingPolicySpec, Objective};
use crate::api::row::Row;
use crate::mesh::target::Target;

pub struct Baseline {
    /// The targets' original rows.
    pub rows: Vec<Row>,
    /// The window, had it been served under them.
    forecast: Forecast<f64>,
    is_in_force: bool,
    /// Whether the policy states no objectives, so that they follow from this.
    sets_objectives: bool,
}

impl Baseline {
    pub fn new(
        problem: &Problem,
        as_seen: &Forecast<f64>,
        memory: &Memory,
        sets_objectives: bool,
    ) -> Result<Self, HoldReason> {
        let (targets, model) = (problem.snapshot.targets, &problem.seen);
        let written: Vec<Row> = targets.iter().flat_map(Target::rows).collect();
        let remembered = if memory.last.is_some() { &memory.originals } else { &written };
        let rows = problem.snapshot.adoption.originals.as_ref().unwrap_or(remembered).clone();
        let is_in_force = rows == written;
        let forecast = match is_in_force {
            true => as_seen.clone(),
            false => problem.forecaster(model).at(&model.original(targets, &rows))?,
        };
        Ok(Self { rows, forecast, is_in_force, sets_objectives })
    }

    /// The policy with the limits that follow from this, if it states none.
    pub fn policy(
        &self,
        problem: &Problem,
        as_seen: &Forecast<f64>,
        memory: &Memory,
    ) -> Option<BalancingPolicySpec> {
        let has_moved =
            !self.is_in_force && memory.last.as_ref().is_some_and(|last| !last.left.is_empty());
        let known = |objective: &Objective| {
            margins::known_correction(objective, &memory.history).filter(|_| has_moved)
        };
        self.sets_objectives.then(|| implied::judged(problem, [as_seen, &self.forecast], known))
    }

    /// Ties such limits' `setpoints` to what `forecaster` expects of the original split.
    pub fn tie(
        &self,
        setpoints: &mut [Setpoint],
        problem: &Problem,
        forecaster: &Forecaster,
    ) -> Result<(), HoldReason> {
        if self.sets_objectives {
            let weights = forecaster.model.original(problem.snapshot.targets, &self.rows);
            implied::tie(setpoints, &forecaster.at(&weights)?);
        }
        Ok(())
    }

    /// Keeps what later windows cannot tell. The operator has the originals in its own records.
    pub fn remember(&self, problem: &Problem, memory: &mut Memory) {
        if problem.snapshot.adoption.originals.is_none() {
            memory.originals = self.rows.clone();
        }
        if self.is_in_force {
            let objectives = problem.snapshot.policy.objectives.iter().zip(&problem.measured);
            memory.original_seconds =
                objectives.map(|(it, measured)| (it.name.clone(), measured.percentile)).collect();
        }
    }

    /// What the window's weights saved.
    pub fn savings(
        &self,
        problem: &Problem,
        as_seen: &Forecast<f64>,
        memory: &Memory,
    ) -> Option<Savings> {
        let savings = Savings {
            currency: problem.snapshot.prices.currency.clone().unwrap_or_default(),
            original_cost_per_hour: self.forecast.cost,
            telemetry_cost_per_hour: problem.telemetry_cost(&as_seen.state),
            original_seconds: memory.original_seconds.clone(),
        };
        (savings.original_cost_per_hour + savings.telemetry_cost_per_hour)
            .is_finite()
            .then_some(savings)
    }
}
