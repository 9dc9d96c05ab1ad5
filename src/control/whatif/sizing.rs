//! One window's model with other numbers of pods, each time under the best weights for them.

use itertools::Itertools;

use super::earlier;
use crate::api::row::Row;
use crate::control::diagnose::health::Health;
use crate::control::diagnose::margins::Course;
use crate::control::diagnose::{guards, margins, next_window};
use crate::control::forecast::forecaster::Forecast;
use crate::control::forecast::setpoint::Setpoint;
use crate::control::forecast::steered::SteeredModel;
use crate::control::hold::HoldReason;
use crate::control::memory::Memory;
use crate::control::optimise::region::{self, Region};
use crate::control::optimise::trust_region;
use crate::control::outcome::{ObjectiveReport, PoolReport};
use crate::control::problem::fitted::Problem;
use crate::control::report::{figures, findings, warnings};
use crate::control::snapshot::Snapshot;
use crate::control::step::bounds;
use crate::fit::History;
use crate::mesh::locality;

/// A fitted window under a given load.
pub struct Sizing<'a> {
    problem: Problem<'a>,
    model: SteeredModel,
    setpoints: Vec<Setpoint>,
    region: Region,
}

/// How some numbers of pods do.
#[derive(Debug, Clone)]
pub struct Trial {
    /// The pods in each pool.
    pub pods: Vec<u32>,
    /// The cost an hour of the traffic.
    pub traffic_cost: f64,
    /// The cost an hour of the pods.
    pub pod_cost: f64,
    /// How far the worst objective is over its setpoint, as a logarithm, and the pools over their
    /// safe utilisation. Zero or less if all is well.
    pub strain: f64,
    /// Whether every objective is under its limit.
    pub meets: bool,
    percents: Vec<u32>,
    forecast: Forecast<f64>,
}

impl Trial {
    /// The cost an hour of the traffic and the pods.
    pub fn total_cost(&self) -> f64 {
        self.traffic_cost + self.pod_cost
    }

    /// Whether a pool gets more work than it can do, so that the costs mean nothing.
    pub fn is_overloaded(&self) -> bool {
        self.forecast.overloaded().next().is_some()
    }
}

impl<'a> Sizing<'a> {
    /// Fits the snapshot's window, to be asked about `load` times its load. With the earlier windows
    /// of a `history`, a steady load is averaged over them, and a rising one is run ahead of.
    pub fn new(
        snapshot: &Snapshot<'a>,
        load: f64,
        history: &mut History,
    ) -> Result<Self, HoldReason> {
        guards::whole(snapshot.window)?;
        let problem = Problem::new(*snapshot, history, |_, _| Ok(()))?;
        guards::enough_requests(&problem)?;
        let as_seen = problem.forecaster(&problem.seen).at_shares(&problem.fit.shares)?;
        let course = if as_seen.is_saturated() { Course::Transient } else { Course::Steady };
        let setpoints = margins::setpoints(&problem, [&as_seen; 2], course, history);
        let mut model = problem.seen.clone();
        let health = Health::new(&problem, &Memory::default());
        let next = next_window::expected(&problem, &health, None, history);
        model.set_loads(next.application.entries.iter().map(|entry| entry.arrivals));
        model.scale_load(load);
        earlier::note(&problem, history);
        let mut region = bounds::region(&problem, f64::INFINITY)?;
        region.radius = bounds::unlimited(&region);
        Ok(Self { problem, model, setpoints, region })
    }

    /// Whether the model is small enough to find new weights for every trial.
    pub fn is_quick(&self) -> bool {
        self.problem.forecaster(&self.model).is_small()
    }

    /// What one pod costs an hour in `pool`.
    pub fn pod_price(&self, pool: usize) -> f64 {
        self.problem.tariff.compute[pool].per_replica_hour
    }

    /// Whether two pools serve the same requests.
    pub fn are_peers(&self, one: usize, other: usize) -> bool {
        self.model.application.pools[one].family == self.model.application.pools[other].family
    }

    /// The zone of `pool`; empty if it is unknown.
    pub fn zone(&self, pool: usize) -> String {
        let zone = locality::zone_key(&self.problem.fit.pools[pool].site.locality);
        zone.strip_suffix("/*").unwrap_or_default().to_owned()
    }

    /// The pods and weights of the window.
    pub fn current(&self) -> Result<Trial, HoldReason> {
        // Shared waits come last, and have no pods.
        let pools = self.model.application.pools.iter().zip(&self.problem.fit.pools);
        let of_pods = pools.take_while(|(pool, _)| !pool.is_shared_wait());
        let pods = of_pods.map(|(_, facts)| facts.pods).collect_vec();
        self.under(&pods, self.region.rounded(&self.region.centre))
    }

    /// `pods` under the weights of `near`.
    pub fn keeping_weights(&self, pods: &[u32], near: &Trial) -> Result<Trial, HoldReason> {
        self.under(pods, near.percents.clone())
    }

    /// `pods` under their best weights, sought from those of `near`.
    pub fn with_best_weights(&self, pods: &[u32], near: &Trial) -> Result<Trial, HoldReason> {
        let model = self.with(pods);
        let region = Region { centre: region::shares(&near.percents), ..self.region.clone() };
        let best = trust_region::best(&self.problem.forecaster(&model), &self.setpoints, &region)?;
        Ok(self.trial(pods, best.percents, best.forecast))
    }

    fn under(&self, pods: &[u32], percents: Vec<u32>) -> Result<Trial, HoldReason> {
        let forecast = self.problem.forecaster(&self.with(pods)).at(&region::shares(&percents))?;
        Ok(self.trial(pods, percents, forecast))
    }

    fn with(&self, pods: &[u32]) -> SteeredModel {
        let mut model = self.model.clone();
        let changed = pods
            .iter()
            .enumerate()
            .filter(|&(pool, &pods)| pods != self.problem.fit.pools[pool].pods);
        changed.for_each(|(pool, &pods)| model.resize(pool, pods));
        model
    }

    fn trial(&self, pods: &[u32], percents: Vec<u32>, forecast: Forecast<f64>) -> Trial {
        let objectives = || self.setpoints.iter().zip(&forecast.latencies);
        let worst =
            objectives().map(|(setpoint, latency)| setpoint.excess(latency)).fold(0.0, f64::max);
        Trial {
            pods: pods.to_vec(),
            traffic_cost: forecast.cost,
            pod_cost: self.problem.tariff.replicas(pods),
            strain: worst + forecast.crowding,
            meets: objectives().all(|(setpoint, latency)| setpoint.miss(latency) <= 0.0),
            percents,
            forecast,
        }
    }

    /// The pools in a trial.
    pub fn pools(&self, trial: &Trial) -> Vec<PoolReport> {
        let mut pools = self.problem.pool_reports(&self.model, &trial.forecast.state);
        pools.truncate(trial.pods.len());
        pools
    }

    /// In words, what holds a trial's requests up that no pods relieve.
    pub fn shared_wait(&self, trial: &Trial) -> Option<String> {
        findings::shared_wait(&self.problem, &trial.forecast)
    }

    /// The objectives in a trial.
    pub fn objectives(&self, trial: &Trial) -> Vec<ObjectiveReport> {
        figures::objectives(&self.problem, &trial.forecast, |objective| {
            self.setpoints[objective].correction
        })
    }

    /// The weights in a trial.
    pub fn rows(&self, trial: &Trial) -> Vec<Row> {
        self.model.splits.all_rows(self.problem.snapshot.targets, &trial.percents)
    }

    /// What weakens a trial.
    pub fn warnings(&self, trial: &Trial) -> Vec<String> {
        let pools = self.problem.fit.pools.iter().zip(&trial.pods);
        let resized = pools.positions(|(pool, &pods)| pool.pods != pods).collect_vec();
        let unsteered = guards::targets(&self.problem).err().map(|why| why.to_string());
        warnings::of_the_fit(&self.problem, &resized).into_iter().chain(unsteered).collect()
    }
}
