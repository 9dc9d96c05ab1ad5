//! A scenario, played from its first window to its last.

use std::ops::Range;

use rayon::prelude::*;

use super::closed_loop::Loop;
pub(crate) use super::closed_loop::Reaction;
pub use super::closed_loop::{Balancer, Round};
use super::error::ScenarioError;
use super::monitor::HalfMinute;
use super::plane::Write;
use super::scenario::{Phase, Scenario};
use crate::sim::Change;

/// One scenario under one balancer and one seed.
#[derive(Debug, Clone, PartialEq)]
pub struct Run<'a> {
    /// The scenario.
    pub scenario: &'a Scenario,
    /// Its windows.
    pub rounds: Vec<Round>,
    /// The same time by the half-minute; empty in a calm scenario.
    pub(crate) half_minutes: Vec<HalfMinute>,
    pub(crate) writes: Vec<Write>,
    pub(crate) reactions: Vec<Reaction>,
}

impl<'a> Run<'a> {
    /// A run of which only the windows are known.
    pub(crate) fn of(scenario: &'a Scenario, rounds: Vec<Round>) -> Self {
        Self {
            scenario,
            rounds,
            half_minutes: Vec::new(),
            writes: Vec::new(),
            reactions: Vec::new(),
        }
    }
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
        let (half_minutes, writes) = (state.monitor.half_minutes, state.plane.writes);
        Ok(Run { scenario: self, rounds, half_minutes, writes, reactions: state.reactions })
    }

    /// A run for each of `seeds`, on all cores.
    pub fn runs(
        &self,
        balancer: Balancer,
        seeds: Range<u64>,
    ) -> Result<Vec<Run<'_>>, ScenarioError> {
        seeds.into_par_iter().map(|seed| self.run(balancer, seed)).collect()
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
