//! The best attainable cost, found by simulation alone, so that it can judge the model.
//! Only weights that met every objective in a long run are returned as meeting them.

mod climb;

use itertools::Itertools;
use serde::Serialize;

use super::baseline::level;
use super::{Measured, Scenario, ScenarioError, wiring};
use crate::sim::{Change, Mesh, Split};
use climb::{Climb, FINE, Start};

/// About how many requests, to all services, one search simulates by default.
pub const DEFAULT_EFFORT: f64 = 6e7;
/// The part of each run that is not measured, since the mesh starts idle.
const WARM_UP: f64 = 0.02;
/// The seed of every long run.
const LONG_SEED: u64 = 0;

/// One phase of a scenario, held still.
#[derive(Debug, Clone)]
pub struct Stage<'a> {
    scenario: &'a Scenario,
    phase: usize,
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
    pub fn new(scenario: &'a Scenario, phase: usize) -> Self {
        let so_far = scenario.phases.iter().take(phase + 1).flat_map(|phase| &phase.changes);
        Self { scenario, phase, changes: so_far.cloned().collect() }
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

    /// The cheapest weights found, in percent and none under the policy's `minWeight`, that meet
    /// every objective; or, if none did, the nearest miss.
    pub fn best_weights(&self, effort: f64) -> Result<Trial, ScenarioError> {
        let scale = self.scale(effort)?;
        let from = |start| {
            let mut climb = Climb::new(self, start, scale, false)?;
            climb.coarsely(0.1 * effort).map(|merit| (merit, climb))
        };
        // From an even start two sites may end up sending each other calls, which no move within
        // one row undoes. From a local start they do not.
        let (spread, local) = (from(Start::Spread)?, from(Start::Local)?);
        let (_, mut climb) = if local.0 < spread.0 { local } else { spread };
        let mut trials = vec![self.try_at_length(climb.weights.clone(), effort)?];
        for (seed, sweep) in (100..).zip(FINE) {
            let known = trials.last().map(|trial| &trial.measured);
            climb.sweep(sweep, 0.5 * effort / FINE.len() as f64, seed, known)?;
            if trials.iter().all(|trial| trial.weights != climb.weights) {
                trials.push(self.try_at_length(climb.weights.clone(), effort)?);
            } else {
                trials.sort_by_key(|trial| trial.weights == climb.weights);
            }
        }
        let rank =
            |Trial { measured, .. }: &Trial| (measured.missed, climb.merit(measured, &[], 0.0));
        Ok(trials.into_iter().reduce(|a, b| if rank(&b) < rank(&a) { b } else { a }).expect("one"))
    }

    /// The numbers of pods, at least `fewest` in each pool of `start`, and the weights with the lowest
    /// cost of traffic and pods together. Tries one pod more, fewer or elsewhere until none helps,
    /// each at a twentieth of `effort`.
    pub fn best_pods(
        &self,
        start: &[Staffing],
        fewest: u32,
        effort: f64,
    ) -> Result<(Vec<Staffing>, Trial), ScenarioError> {
        let even = self.staffed(start).even_split(0.1 * effort)?.measured;
        let scale = even.cost_per_hour + even.replica_cost_per_hour;
        let roughly = |staffing: &[Staffing]| {
            Climb::new(&self.staffed(staffing), Start::Local, scale, true)?.coarsely(0.05 * effort)
        };
        let (mut staffing, mut merit) = (start.to_vec(), roughly(start)?);
        let mut tried = vec![staffing.clone()];
        while let Some(next) = restaffings(&staffing, fewest).find(|next| !tried.contains(next)) {
            tried.push(next.clone());
            let found = roughly(&next)?;
            if found < merit {
                (staffing, merit) = (next, found);
            }
        }
        let trial = self.staffed(&staffing).best_weights(effort)?;
        Ok((staffing, trial))
    }

    fn mesh(&self, seed: u64) -> Result<Mesh, ScenarioError> {
        let mut mesh = Mesh::new(&self.scenario.world.untraced(), seed)?;
        self.changes.iter().try_for_each(|change| mesh.apply(change))?;
        Ok(mesh)
    }

    fn try_at_length(&self, weights: Vec<Split>, effort: f64) -> Result<Trial, ScenarioError> {
        Ok(Trial { measured: self.measure(&weights, 0.05 * effort, LONG_SEED)?, weights })
    }

    /// What costs are divided by.
    fn scale(&self, effort: f64) -> Result<f64, ScenarioError> {
        Ok(self.even_split(0.02 * effort)?.measured.cost_per_hour)
    }
}

/// One pod fewer, one more, or one moved within its service.
fn restaffings(now: &[Staffing], fewest: u32) -> impl Iterator<Item = Vec<Staffing>> + use<> {
    let givers = now.iter().positions(|pool| pool.pods > fewest);
    let fewer = givers.clone().map(|giver| (Some(giver), None));
    let more = (0..now.len()).map(|taker| (None, Some(taker)));
    let moved = (givers.cartesian_product(0..now.len()))
        .filter(|&(giver, taker)| giver != taker && now[giver].service == now[taker].service)
        .map(|(giver, taker)| (Some(giver), Some(taker)));
    let all = fewer.chain(more).chain(moved).map(|(giver, taker)| {
        let mut next = now.to_vec();
        giver.into_iter().for_each(|giver| next[giver].pods -= 1);
        taker.into_iter().for_each(|taker| next[taker].pods += 1);
        next
    });
    all.collect_vec().into_iter()
}
