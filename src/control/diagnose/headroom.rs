//! The risk that a saving buys: how large a sudden surge in one zone the weights ride out.
//!
//! Until the reflex lands, a pool's queue `x` follows the fluid equation `dx/dt = μ·(u − ρ(x))`, where
//! `u` is the utilisation offered and `ρ(x)` the one at which the stationary queue would be `x`.

use std::collections::BTreeMap;

use itertools::Itertools;

use crate::api::row::Row;
use crate::api::status::Headroom;
use crate::control::forecast::ceilings::{self, Ceilings};
use crate::control::forecast::splits::{Choice, SteeredRow};
use crate::control::forecast::steered::SteeredModel;
use crate::control::problem::fitted::Problem;
use crate::mesh::locality;
use crate::model::application::{Inflow, Pool, PoolState};
use crate::model::root::crossing;

/// A surge is ridden out while a request's mean delay stays under this share of the tightest limit…
const OF_THE_LIMIT: f64 = 1.0 / 2.0;
/// …and under this share of a timeout, which the slowest requests would then reach.
const OF_A_TIMEOUT: f64 = 1.0 / 8.0;
/// Retries after a timeout can treble the load, so without a budget there must be room for that.
const UNBUDGETED: f64 = 3.0;
/// No more than this share of a split by capacity's room is asked for.
const ATTAINABLE: f64 = 0.97;
/// A pool may get this much busier than any of its service has been.
const WIDENING: f64 = 0.1;
/// Any more headroom is reported as this much.
const MOST: f64 = 100.0;
const SLICES: usize = 16;

/// What each zone's surge would do to the model of the next window.
pub struct Surges<'a> {
    problem: &'a Problem<'a>,
    model: &'a SteeredModel,
    /// By zone, the requests a second that come in at each of its nodes.
    zones: BTreeMap<String, Vec<(usize, f64)>>,
    /// For each steered pool, the utilisation that it rides out. Infinite for the others.
    limits: Vec<f64>,
}

impl<'a> Surges<'a> {
    pub fn new(problem: &'a Problem<'a>, model: &'a SteeredModel) -> Self {
        let (application, snapshot) = (&model.application, &problem.snapshot);
        let state = application.stationary(&model.shares(&model.splits.current()));
        let mut zones = BTreeMap::<_, Vec<_>>::new();
        for (entry, rate) in application.entries.iter().zip(&state.entry_rates) {
            for &(node, share) in &entry.nodes {
                let zone = locality::zone_key(
                    &problem.fit.pools[application.nodes[node].pool].site.locality,
                );
                zones
                    .entry(locality::spoken(&zone).to_owned())
                    .or_default()
                    .push((node, rate * share));
            }
        }
        let tightest =
            snapshot.policy.objectives.iter().map(|objective| objective.latency.seconds());
        let patience = OF_THE_LIMIT * tightest.fold(f64::INFINITY, f64::min);
        let mut limits = vec![f64::INFINITY; application.pools.len()];
        for row in &model.splits.rows {
            let timeout = snapshot.targets[row.target].unbudgeted_timeout.unwrap_or(f64::INFINITY);
            for &pool in
                model.splits.choices[row.choices.clone()].iter().flat_map(|choice| &choice.pools)
            {
                if limits[pool].is_infinite() {
                    let demand = application
                        .nodes
                        .iter()
                        .find(|node| node.pool == pool)
                        .map_or(0.0, |node| application.mean_demand(node));
                    let patience = patience.min(OF_A_TIMEOUT * timeout);
                    limits[pool] = ridden_out(
                        &application.pools[pool],
                        &state.pools[pool],
                        demand,
                        patience,
                        snapshot.exposure(),
                    );
                }
            }
        }
        Self { problem, model, zones, limits }
    }

    /// For each zone, the largest multiple of its load that `pools` ride out under `weights`, and
    /// the first of them to fall behind.
    fn by_zone(&self, weights: &[f64], pools: impl Fn(usize) -> bool) -> Vec<(f64, usize)> {
        let (application, shares) = (&self.model.application, self.model.shares(weights));
        let state = application.stationary(&shares);
        let of_zone = |surge: &Vec<(usize, f64)>| {
            let added = ceilings::added(surge, application, &shares, &state);
            let multiple = |pool: usize| {
                1.0 + (self.limits[pool] - state.pools[pool].congestion.utilisation) / added[pool]
            };
            let reached = (0..added.len())
                .filter(|&pool| pools(pool) && added[pool] > 1e-9 && self.limits[pool].is_finite());
            let least = reached
                .map(|pool| (multiple(pool).clamp(0.0, MOST), pool))
                .min_by(|a, b| a.0.total_cmp(&b.0));
            least.unwrap_or((MOST, 0))
        };
        self.zones.values().map(of_zone).collect()
    }

    /// The headroom under `weights`, beside that under the `original` rows.
    pub fn report(&self, weights: &[f64], original: &[Row]) -> Option<Headroom> {
        let least = |weights: &[f64]| {
            self.zones
                .keys()
                .zip(self.by_zone(weights, |_| true))
                .min_by(|a, b| a.1.0.total_cmp(&b.1.0))
        };
        let ((zone, (surge, pool)), (_, (original_surge, _))) =
            (least(weights)?, least(&self.weights_under(original))?);
        let hundredths = |multiple: f64| (multiple * 100.0).round() / 100.0;
        Some(Headroom {
            surge: hundredths(surge),
            original_surge: hundredths(original_surge),
            locality: zone.clone(),
            bottleneck: self.problem.fit.pools[pool].site.to_string(),
            seconds: self.problem.snapshot.exposure(),
        })
        .filter(|headroom| (headroom.surge + headroom.original_surge).is_finite())
    }

    /// The weights of `rows`, and by pods where there is none, as under Istio's default.
    fn weights_under(&self, rows: &[Row]) -> Vec<f64> {
        let (splits, pools) = (&self.model.splits, &self.model.application.pools);
        let of_row = |split: &SteeredRow| {
            let target = &self.problem.snapshot.targets[split.target];
            let is_in_force = |row: &&Row| {
                (row.kind, &row.target) == (target.kind, &target.name)
                    && (row.from == split.from || locality::covers(&row.from, &split.from))
            };
            let row = rows.iter().find(is_in_force);
            let weight = move |choice: &Choice| match row {
                Some(row) => row
                    .to
                    .iter()
                    .filter(|(key, _)| locality::covers(key, &choice.key))
                    .map(|(_, &weight)| f64::from(weight))
                    .sum(),
                None => choice.pools.iter().map(|&pool| pools[pool].pods).sum::<f64>(),
            };
            splits.choices[split.choices.clone()].iter().map(weight).collect_vec()
        };
        splits.rows.iter().flat_map(of_row).collect()
    }

    /// The room that the policy asks for in every steered pool.
    pub fn asked(&self) -> Vec<Ceilings> {
        self.problem
            .snapshot
            .policy
            .step
            .min_headroom
            .map_or(Vec::new(), |multiple| self.room_for(multiple, |_| true))
    }

    /// The room that retries without a budget need, in the pools that they go to.
    pub fn for_retries(&self) -> Vec<Ceilings> {
        let splits = &self.model.splits;
        let exposed = splits
            .rows
            .iter()
            .filter(|row| self.problem.snapshot.targets[row.target].unbudgeted_timeout.is_some());
        let pools = exposed
            .flat_map(|row| &splits.choices[row.choices.clone()])
            .flat_map(|choice| &choice.pools)
            .collect_vec();
        if pools.is_empty() {
            Vec::new()
        } else {
            self.room_for(UNBUDGETED, |pool| pools.contains(&&pool))
        }
    }

    /// Ceilings under which `pools` ride out `multiple` times any one zone's load, or as much as they
    /// can. Asking more would put every pool over, and then one split would look as good as another.
    fn room_for(&self, multiple: f64, pools: impl Fn(usize) -> bool + Copy) -> Vec<Ceilings> {
        let attainable = self.by_zone(&self.weights_under(&[]), pools);
        let of_zone = |(arrivals, (attainable, _)): (&Vec<(usize, f64)>, (f64, usize))| {
            let added = multiple.min(ATTAINABLE * attainable).max(1.0) - 1.0;
            let limit =
                |(pool, &limit): (usize, &f64)| if pools(pool) { limit } else { f64::INFINITY };
            Ceilings {
                surge: arrivals.iter().map(|&(node, rate)| (node, added * rate)).collect(),
                utilisations: self.limits.iter().enumerate().map(limit).collect(),
            }
        };
        self.zones.values().zip(attainable).map(of_zone).collect()
    }
}

/// The utilisation that the window is evidence for: a little over that of each service's busiest pool.
pub fn evidence(problem: &Problem) -> Ceilings {
    let (application, shares) = (&problem.seen.application, &problem.fit.shares);
    let seen = application.stationary(shares).pools;
    let by_family = application
        .pools
        .iter()
        .zip(&seen)
        .map(|(pool, seen)| (pool.family, seen.congestion.utilisation));
    let busiest = by_family.into_grouping_map().max_by(|_, a, b| a.total_cmp(b));
    let utilisations =
        application.pools.iter().map(|pool| busiest[&pool.family] + WIDENING).collect();
    Ceilings { surge: Vec::new(), utilisations }
}

/// The utilisation under which a pool's queue needs `seconds` to grow from that of `state` to one
/// that delays a request by `patience`. `idle_demand` stands in if the pool gets no requests.
fn ridden_out(
    pool: &Pool,
    state: &PoolState<f64>,
    idle_demand: f64,
    patience: f64,
    seconds: f64,
) -> f64 {
    let cores = pool.pods * pool.cores;
    let demand =
        if state.rate > 1e-9 { state.inflow.offered / state.rate } else { idle_demand }.max(1e-9);
    let queue = |busy: f64| {
        busy * cores
            * (1.0 + pool.congestion(Inflow { offered: busy * cores, ..state.inflow }).excess)
    };
    let longest = cores * (1.0 + patience / demand);
    let end = crossing(0.0..1.0, 1e-4, |busy| queue(busy) - longest);
    let start = state.congestion.utilisation.min(end);
    let busy = |slice: usize| start + (end - start) * slice as f64 / SLICES as f64;
    // Past the last stationary queue, the pool is wholly busy and the rest is backlog.
    let queues = (0..SLICES).map(|slice| queue(busy(slice))).chain([longest]).collect_vec();
    let time = |offered: f64| {
        let growth = queues.windows(2).enumerate();
        growth
            .map(|(slice, pair)| (pair[1] - pair[0]).max(0.0) / (offered - busy(slice + 1)))
            .sum::<f64>()
            * demand
            / cores
    };
    crossing(end + 1e-6..end + 1.0 + longest * demand / (cores * seconds), 1e-4, |offered| {
        seconds - time(offered)
    })
}
