//! One window's model with other numbers of pods, each time under the best weights for them.

use itertools::Itertools;

use super::forecast::Forecast;
use super::merit::Aim;
use super::region::{self, Region};
use super::report;
use super::study::Study;
use super::world::World;
use super::{
    ObjectiveReport, PoolReport, Snapshot, Unsure, bounds, guards, locality, outlook, trust_region,
    warnings,
};
use crate::fit::Experience;
use crate::mesh::Row;

/// A fitted window under a given load.
pub struct Sizing<'a> {
    study: Study<'a>,
    world: World,
    aims: Vec<Aim>,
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
    /// How far the worst objective is over its aim, as a logarithm, and the pools over their
    /// safe utilisation. Zero or less if all is well.
    pub strain: f64,
    /// Whether every objective is under its limit.
    pub meets: bool,
    percents: Vec<u32>,
    forecast: Forecast<f64>,
}

impl Trial {
    /// Whether a pool gets more work than it can do, so that the costs mean nothing.
    pub fn is_overloaded(&self) -> bool {
        self.forecast.overloaded().next().is_some()
    }
}

impl<'a> Sizing<'a> {
    /// Fits the snapshot's window, to be asked about `load` times its load.
    pub fn new(snapshot: &Snapshot<'a>, load: f64) -> Result<Self, Unsure> {
        let experience = &mut Experience::default();
        guards::whole(snapshot.window)?;
        let study = Study::new(*snapshot, experience, |_, _| Ok(()))?;
        guards::enough_requests(&study)?;
        let as_seen = study.forecaster(&study.seen).at_shares(&study.fit.shares)?;
        let aims = outlook::aims(&study, [&as_seen; 2], as_seen.is_saturated(), experience);
        let mut world = study.seen.clone();
        world.scale_load(load);
        let mut region = bounds::region(&study, f64::INFINITY)?;
        region.radius = bounds::unlimited(&region);
        Ok(Self { study, world, aims, region })
    }

    /// Whether the model is small enough to find new weights for every trial.
    pub fn is_quick(&self) -> bool {
        trust_region::is_quick(&self.study.forecaster(&self.world))
    }

    /// What one pod costs an hour in `pool`.
    pub fn pod_price(&self, pool: usize) -> f64 {
        self.study.tariff.compute[pool].per_replica_hour
    }

    /// Whether two pools serve the same requests.
    pub fn are_peers(&self, one: usize, other: usize) -> bool {
        self.world.application.pools[one].family == self.world.application.pools[other].family
    }

    /// The zone of `pool`; empty if it is unknown.
    pub fn zone(&self, pool: usize) -> String {
        let zone = locality::zone_key(&self.study.fit.pools[pool].site.locality);
        zone.strip_suffix("/*").unwrap_or_default().to_owned()
    }

    /// The pods and weights of the window.
    pub fn current(&self) -> Result<Trial, Unsure> {
        let pods: Vec<u32> = self.study.fit.pools.iter().map(|pool| pool.pods).collect();
        self.under(&pods, self.region.rounded(&self.region.centre))
    }

    /// `pods` under the weights of `near`.
    pub fn keeping_weights(&self, pods: &[u32], near: &Trial) -> Result<Trial, Unsure> {
        self.under(pods, near.percents.clone())
    }

    /// `pods` under their best weights, sought from those of `near`.
    pub fn with_best_weights(&self, pods: &[u32], near: &Trial) -> Result<Trial, Unsure> {
        let world = self.with(pods);
        let region = Region { centre: region::shares(&near.percents), ..self.region.clone() };
        let best = trust_region::best(&self.study.forecaster(&world), &self.aims, &region)?;
        Ok(self.trial(pods, best.percents, best.forecast))
    }

    fn under(&self, pods: &[u32], percents: Vec<u32>) -> Result<Trial, Unsure> {
        let forecast = self.study.forecaster(&self.with(pods)).at(&region::shares(&percents))?;
        Ok(self.trial(pods, percents, forecast))
    }

    fn with(&self, pods: &[u32]) -> World {
        let mut world = self.world.clone();
        let changed = pods
            .iter()
            .enumerate()
            .filter(|&(pool, &pods)| pods != self.study.fit.pools[pool].pods);
        changed.for_each(|(pool, &pods)| world.resize(pool, pods));
        world
    }

    fn trial(&self, pods: &[u32], percents: Vec<u32>, forecast: Forecast<f64>) -> Trial {
        let objectives = || self.aims.iter().zip(&forecast.latencies);
        let worst = objectives().map(|(aim, latency)| aim.excess(latency)).fold(0.0, f64::max);
        Trial {
            pods: pods.to_vec(),
            traffic_cost: forecast.cost,
            pod_cost: self.study.tariff.replicas(pods),
            strain: worst + forecast.crowding,
            meets: objectives().all(|(aim, latency)| aim.miss(latency) <= 0.0),
            percents,
            forecast,
        }
    }

    /// The pools in a trial.
    pub fn pools(&self, trial: &Trial) -> Vec<PoolReport> {
        self.study.pool_reports(&self.world, &trial.forecast.state)
    }

    /// The objectives in a trial.
    pub fn objectives(&self, trial: &Trial) -> Vec<ObjectiveReport> {
        report::objectives(&self.study, &trial.forecast, |objective| {
            self.aims[objective].correction
        })
    }

    /// The weights in a trial.
    pub fn rows(&self, trial: &Trial) -> Vec<Row> {
        self.world.splits.all_rows(self.study.snapshot.targets, &trial.percents)
    }

    /// What weakens a trial.
    pub fn warnings(&self, trial: &Trial) -> Vec<String> {
        let pools = self.study.fit.pools.iter().zip(&trial.pods);
        let resized = pools.positions(|(pool, &pods)| pool.pods != pods).collect_vec();
        let unsteered = guards::targets(&self.study).err().map(|unsure| unsure.to_string());
        warnings::of_the_fit(&self.study, &resized).into_iter().chain(unsteered).collect()
    }
}
