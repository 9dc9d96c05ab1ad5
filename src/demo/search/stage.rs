//! One phase of a scenario, held still and simulated at length.

use std::borrow::Cow;

use serde::Serialize;

use crate::demo::baseline::level;
use crate::demo::error::ScenarioError;
use crate::demo::measure::Measured;
use crate::demo::scenario::Scenario;
use crate::demo::wiring;
use crate::sim::{Change, Mesh, Split};

/// About how many requests, to all services, one search simulates by default.
pub const DEFAULT_EFFORT: f64 = 6e7;
/// The part of each run that is not measured, since the mesh starts idle.
const WARM_UP: f64 = 0.02;
/// The seed of every long run.
pub(super) const LONG_SEED: u64 = 0;

/// One phase of a scenario, held still.
#[derive(Debug, Clone)]
pub struct Stage<'a> {
    pub(super) scenario: Cow<'a, Scenario>,
    pub(super) phase: usize,
    changes: Vec<Change>,
}

/// Weights, and how they did in a long run.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Trial {
    /// The weights.
    pub weights: Vec<Split>,
    /// The long run.
    pub measured: Measured,
}

/// The number of pods of one service in one locality.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Staffing {
    /// The service.
    pub service: String,
    /// The locality.
    pub locality: String,
    /// How many pods.
    pub pods: u32,
}

impl<'a> Stage<'a> {
    /// The world and prices of the phase at this position, with all its changes made.
    pub(crate) fn of(scenario: Cow<'a, Scenario>, phase: usize) -> Self {
        let so_far = scenario.phases.iter().take(phase + 1).flat_map(|phase| &phase.changes);
        Self { changes: so_far.cloned().collect(), scenario, phase }
    }

    /// This stage with other numbers of pods.
    pub fn staffed(&self, staffing: &[Staffing]) -> Self {
        let mut stage = self.clone();
        stage.changes.extend(staffing.iter().cloned().map(
            |Staffing { service, locality, pods }| Change::Pods { service, locality, count: pods },
        ));
        stage
    }

    /// Simulates `weights` for about `requests` requests, counted at all services.
    pub fn measure(
        &self,
        weights: &[Split],
        requests: f64,
        seed: u64,
    ) -> Result<Measured, ScenarioError> {
        let mut mesh = self.mesh(seed)?;
        // Before the weights are set, so that all weights get a run of the same length.
        let rate: f64 = mesh.offered().iter().map(|pool| pool.rate).sum();
        let seconds = if rate > 0.0 { requests / rate } else { 1.0 };
        mesh.set_weights(weights)?;
        mesh.window(WARM_UP * seconds);
        Ok(self.scenario.judge(self.phase).measure(&mesh.window(seconds).1))
    }

    /// An even split, in a run as long as a search with this `effort` judges its answer by.
    pub fn even_split(&self, effort: f64) -> Result<Trial, ScenarioError> {
        let mut weights = wiring::by_pod_count(&self.mesh(0)?, &self.scenario.targets)?;
        weights.iter_mut().for_each(level);
        self.try_at_length(weights, effort)
    }

    pub(super) fn mesh(&self, seed: u64) -> Result<Mesh, ScenarioError> {
        let mut mesh =
            Mesh::under(&self.scenario.world.untraced(), &self.scenario.conditions, seed)?;
        self.changes.iter().try_for_each(|change| mesh.apply(change))?;
        Ok(mesh)
    }

    pub(super) fn try_at_length(
        &self,
        weights: Vec<Split>,
        effort: f64,
    ) -> Result<Trial, ScenarioError> {
        Ok(Trial { measured: self.measure(&weights, 0.05 * effort, LONG_SEED)?, weights })
    }
}
