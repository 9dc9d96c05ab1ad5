//! `fluidlb::demo`.

use std::borrow::Cow;
use std::ops::Range;

use serde::Serialize;

use super::api::{BalancingPolicySpec, CostModelSpec, Row};
use super::control::Outcome;
use super::each;
use super::mesh::{Pod, Target};
pub use crate::demo::baseline::Baseline;
pub use crate::demo::error::ScenarioError;
pub use crate::demo::measure::Measured;
pub use crate::demo::run::Balancer;
pub use crate::demo::scenario::{Phase, Reference};
pub use crate::demo::score::{Figures, PhaseScore, SETTLED_WINDOWS, Score};
use crate::demo::search::Stage;
use crate::demo::{run, scenario, wiring};
use crate::sim::conditions::Conditions;
use crate::sim::{Mesh, Split, World};

/// The mesh's pods as the API server would list them.
pub fn pods(mesh: &Mesh) -> Vec<Pod> {
    each(&wiring::pods(mesh))
}

/// The DestinationRules that hold `splits`, which are in percent.
pub fn targets(world: &World, splits: &[Split]) -> Vec<Target> {
    each(&wiring::targets(world, splits))
}

/// A simulated world, the resources that steer it, and what happens to it.
#[derive(Debug, Clone, PartialEq)]
pub struct Scenario {
    pub name: String,
    pub description: String,
    pub world: World,
    pub policy: BalancingPolicySpec,
    pub prices: CostModelSpec,
    pub targets: Vec<Target>,
    pub phases: Vec<Phase>,
}

impl From<Scenario> for scenario::Scenario {
    fn from(from: Scenario) -> Self {
        let Scenario { name, description, world, policy, prices, targets, phases } = from;
        Self {
            name,
            description,
            world,
            policy: policy.into(),
            prices,
            targets: each(&targets),
            phases,
            conditions: Conditions::default(),
            scored_from: None,
            write_delay: None,
            pace: scenario::Pace::LIVE,
        }
    }
}

impl From<scenario::Scenario> for Scenario {
    fn from(from: scenario::Scenario) -> Self {
        let scenario::Scenario {
            name, description, world, policy, prices, targets, phases, ..
        } = from;
        Self {
            name,
            description,
            world,
            policy: policy.into(),
            prices,
            targets: each(&targets),
            phases,
        }
    }
}

/// Whether the front has room for all that the `Scenario` document says.
fn is_plain(scenario: &scenario::Scenario) -> bool {
    let Conditions { quirks, weather, .. } = &scenario.conditions;
    quirks.is_empty()
        && weather.is_empty()
        && !scenario.is_rough()
        && scenario.write_delay.is_none()
}

impl Scenario {
    /// The names of the scenarios that ship in the binary.
    pub fn built_in_names() -> impl Iterator<Item = &'static str> {
        scenario::Scenario::calm_names()
    }

    /// The scenario of this name that ships in the binary.
    pub fn built_in(name: &str) -> Option<Self> {
        scenario::Scenario::built_in(name).filter(is_plain).map(Into::into)
    }

    /// Reads and checks the text of `file`.
    pub fn parse(file: &str, text: &str) -> Result<Self, ScenarioError> {
        let plain = Some(scenario::Scenario::parse(file, text)?).filter(is_plain);
        plain.map(Into::into).ok_or_else(|| {
            ScenarioError::Invalid(format!("{file}: only `fluidlb demo` runs rough weather"))
        })
    }

    /// The mesh at the start, under the targets' weights.
    pub fn mesh(&self, seed: u64) -> Result<Mesh, ScenarioError> {
        self.behind().mesh(seed)
    }

    /// The prices during a phase.
    pub fn prices_in(&self, phase: usize) -> &CostModelSpec {
        scenario::latest_prices(&self.phases, phase).unwrap_or(&self.prices)
    }

    /// Runs every phase. A seed gives every balancer the same traffic.
    pub fn run(&self, balancer: Balancer, seed: u64) -> Result<Run<'_>, ScenarioError> {
        Ok(self.fronted(&self.behind().run(balancer, seed)?))
    }

    /// A run for each of `seeds`, on all cores.
    pub fn runs(
        &self,
        balancer: Balancer,
        seeds: Range<u64>,
    ) -> Result<Vec<Run<'_>>, ScenarioError> {
        Ok(self.behind().runs(balancer, seeds)?.iter().map(|run| self.fronted(run)).collect())
    }

    /// Runs `balancer` on each of `seeds`, and scores it.
    pub fn score(&self, balancer: Balancer, seeds: Range<u64>) -> Result<Score, ScenarioError> {
        self.behind().score(balancer, seeds)
    }

    /// Scores every baseline.
    pub fn score_baselines(&self, seeds: Range<u64>) -> Result<Vec<Score>, ScenarioError> {
        self.behind().score_baselines(seeds)
    }

    fn behind(&self) -> scenario::Scenario {
        self.clone().into()
    }

    fn fronted(&self, run: &run::Run) -> Run<'_> {
        Run { scenario: self, rounds: each(&run.rounds) }
    }
}

/// One scenario under one balancer and one seed.
#[derive(Debug, Clone, PartialEq)]
pub struct Run<'a> {
    pub scenario: &'a Scenario,
    pub rounds: Vec<Round>,
}

/// One window.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Round {
    pub phase: usize,
    pub weights: Vec<Row>,
    #[serde(skip)]
    pub splits: Vec<Split>,
    pub measured: Measured,
    pub outcome: Option<Outcome>,
}

impl From<run::Round> for Round {
    fn from(from: run::Round) -> Self {
        Self {
            phase: from.phase,
            weights: from.weights,
            splits: from.splits,
            measured: from.measured,
            outcome: from.outcome.map(Into::into),
        }
    }
}

impl Score {
    /// Scores runs of `scenario` under `balancer`.
    pub fn new(scenario: &Scenario, balancer: Balancer, runs: &[Run]) -> Self {
        let scenario = &scenario.behind();
        // A score rests on the truth alone, so it needs no outcome.
        let round = |Round { phase, weights, splits, measured, .. }| run::Round {
            phase,
            weights,
            splits,
            measured,
            outcome: None,
        };
        let behind =
            |run: &Run| run::Run::of(scenario, run.rounds.iter().cloned().map(round).collect());
        Self::of(scenario, balancer, &runs.iter().map(behind).collect::<Vec<_>>())
    }
}

impl<'a> Stage<'a> {
    /// The world and prices of the phase at this position, with all its changes made.
    pub fn new(scenario: &'a Scenario, phase: usize) -> Self {
        Self::of(Cow::Owned(scenario.behind()), phase)
    }
}
