//! The closed loop: simulate a window, decide, set the weights.

use std::ops::Range;

use rayon::prelude::*;
use serde::Serialize;

use super::baseline::Baseline;
use super::error::ScenarioError;
use super::measure::{Judge, Measured};
use super::scenario::{Phase, Scenario};
use super::wiring;
use crate::api::policy::{BalancingPolicySpec, Strategy};
use crate::api::row::Row;
use crate::control::decide::decide;
use crate::control::memory::Memory;
use crate::control::outcome::Outcome;
use crate::control::snapshot::Snapshot;
use crate::mesh::target::Target;
use crate::sim::{Change, Mesh, Split, Truth};

/// The part of a window for which the idle mesh runs before anything is measured.
const WARM_UP: f64 = 0.1;

/// What sets the weights.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Balancer {
    /// fluidlb, with this strategy in place of the policy's.
    Controller(Strategy),
    /// Something to compare it with.
    Baseline(Baseline),
}

/// One scenario under one balancer and one seed.
#[derive(Debug, Clone, PartialEq)]
pub struct Run<'a> {
    /// The scenario.
    pub scenario: &'a Scenario,
    /// Its windows.
    pub rounds: Vec<Round>,
}

/// One window.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Round {
    /// The position of its phase.
    pub phase: usize,
    /// The targets' rows during it; empty under a baseline.
    pub weights: Vec<Row>,
    /// The weights that the sidecars followed.
    #[serde(skip)]
    pub splits: Vec<Split>,
    /// What really happened.
    pub measured: Measured,
    /// What the controller made of it; none under a baseline.
    pub outcome: Option<Outcome>,
}

impl Scenario {
    /// Runs every phase. A seed gives every balancer the same traffic.
    pub fn run(&self, balancer: Balancer, seed: u64) -> Result<Run<'_>, ScenarioError> {
        let mut state = Loop::new(self, balancer, seed)?;
        let mut rounds = Vec::new();
        let mut load = 1.0;
        for (index, phase) in self.phases.iter().enumerate() {
            for window in 0..phase.windows {
                let delay =
                    phase.after.filter(|_| window == 0).map_or(0.0, |after| after.seconds());
                rounds.push(state.round(index, delay, &changes_in(phase, window, load))?);
            }
            load = phase.changes.iter().fold(load, |load, change| match change {
                Change::Load(next) => *next,
                _ => load,
            });
        }
        Ok(Run { scenario: self, rounds })
    }

    /// A run for each of `seeds`, on all cores.
    pub fn runs(
        &self,
        balancer: Balancer,
        seeds: Range<u64>,
    ) -> Result<Vec<Run<'_>>, ScenarioError> {
        seeds.into_par_iter().map(|seed| self.run(balancer, seed)).collect()
    }

    pub(super) fn judge(&self, phase: usize) -> Judge<'_> {
        let (namespace, objectives) = (&self.world.namespace, &self.policy.objectives);
        Judge { namespace, prices: self.prices_in(phase), objectives }
    }
}

/// The changes that one window of `phase` begins with, if the phase found the load at `before`.
fn changes_in(phase: &Phase, window: u32, before: f64) -> Vec<Change> {
    let due = phase.changes.iter().filter_map(|change| match change {
        Change::Load(after) if window < phase.ramp => {
            let done = f64::from(window + 1) / f64::from(phase.ramp);
            Some(Change::Load(before * (1.0 - done) + after * done))
        }
        _ => (window == 0).then(|| change.clone()),
    });
    due.collect()
}

struct Loop<'a> {
    scenario: &'a Scenario,
    balancer: Balancer,
    policy: BalancingPolicySpec,
    mesh: Mesh,
    targets: Vec<Target>,
    memory: Memory,
    last: Option<Truth>,
}

impl<'a> Loop<'a> {
    fn new(scenario: &'a Scenario, balancer: Balancer, seed: u64) -> Result<Self, ScenarioError> {
        let (mut policy, mut world) = (scenario.policy.clone(), scenario.world.clone());
        match balancer {
            Balancer::Controller(strategy) => policy.step.strategy = strategy,
            Balancer::Baseline(baseline) => {
                world = world.untraced();
                world.dispatch.pod = baseline.pod_choice().unwrap_or(world.dispatch.pod);
            }
        }
        let (mesh, targets) = (Mesh::new(&world, seed)?, scenario.targets.clone());
        let memory = Memory::default();
        let mut state = Self { scenario, balancer, policy, mesh, targets, memory, last: None };
        state.steer(0)?;
        state.mesh.window(WARM_UP * state.policy.window.seconds());
        Ok(state)
    }

    /// Gives the sidecars the weights that hold for the pods there are now.
    fn steer(&mut self, phase: usize) -> Result<Vec<Split>, ScenarioError> {
        let splits = match self.balancer {
            Balancer::Controller(_) => wiring::splits(&self.mesh, &self.targets)?,
            Balancer::Baseline(baseline) => {
                let splits = wiring::by_pod_count(&self.mesh, &self.targets)?;
                let judge = self.scenario.judge(phase);
                baseline.weights(splits, self.mesh.world(), judge, self.last.as_ref())
            }
        };
        self.mesh.set_weights(&splits)?;
        Ok(splits)
    }

    fn round(
        &mut self,
        phase: usize,
        delay: f64,
        changes: &[Change],
    ) -> Result<Round, ScenarioError> {
        self.steer(phase)?;
        self.mesh.run(delay);
        changes.iter().try_for_each(|change| self.mesh.apply(change))?;
        let splits = self.steer(phase)?;
        let (window, truth) = self.mesh.window(self.policy.window.seconds() - delay);
        let judge = self.scenario.judge(phase);
        let measured = judge.measure(&truth);
        let mut round = Round { phase, weights: Vec::new(), splits, measured, outcome: None };
        self.last = Some(truth);
        if let Balancer::Controller(_) = self.balancer {
            let snapshot = Snapshot {
                namespace: judge.namespace,
                policy: &self.policy,
                prices: judge.prices,
                targets: &self.targets,
                pods: &wiring::pods(&self.mesh),
                window: &window,
                reflex_seconds: crate::control::snapshot::OFFLINE_REFLEX_SECONDS,
            };
            let (outcome, memory) = decide(&snapshot, &self.memory);
            round.weights = self.targets.iter().flat_map(Target::rows).collect();
            wiring::write(&mut self.targets, &outcome.weights);
            (round.outcome, self.memory) = (Some(outcome), memory);
        }
        Ok(round)
    }
}
