//! What given weights would cost and how they would serve, with the derivatives of both.

use std::ops::Range;
use std::sync::Arc;

use itertools::Itertools;
use rayon::prelude::*;

use super::ceilings::Ceilings;
use super::steered::SteeredModel;
use super::tariff::Tariff;
use crate::model::application::{Grid, Latency, Stationary};
use crate::model::fluid::Smoothing;
use crate::model::saturation::CROWDED;
use crate::model::thesis::{self, Unrolled};
use crate::model::{Real, Scalar};

const CROWDING_SOFTNESS: f64 = 0.005;
/// A model with more weights than this takes milliseconds to evaluate.
const FEW_WEIGHTS: usize = 700;

/// The percentile of some nodes' response time.
#[derive(Debug, Clone)]
pub struct Percentile {
    /// The nodes.
    pub nodes: Vec<usize>,
    /// From the percentile, as a probability, to a little above it. A window is a sample, so the
    /// share of its requests that are slow varies by about this much.
    pub band: Range<f64>,
    /// About where it lies, in seconds.
    pub near: f64,
}

/// The thesis's model in place of the default one.
#[derive(Debug, Clone)]
pub struct Thesis {
    /// Each pool's constant.
    pub smoothing: Vec<Smoothing>,
    /// If given, the cost is that of the state this many seconds after leaving these shares (5.7).
    pub horizon: Option<(f64, Vec<f64>)>,
}

/// What some weights lead to.
#[derive(Debug, Clone)]
pub struct Forecast<R> {
    /// The cost an hour.
    pub cost: R,
    /// How far the pools' utilisations are over [`CROWDED`] and any other ceilings, together.
    pub crowding: R,
    /// One for each objective.
    pub latencies: Vec<Latency<R>>,
    /// The flows and loads.
    pub state: Stationary<R>,
}

impl Forecast<f64> {
    /// The pools that get more work than they can do.
    pub fn overloaded(&self) -> impl Iterator<Item = usize> {
        self.state.pools.iter().positions(|pool| pool.congestion.utilisation >= 1.0)
    }

    /// Whether a pool is so busy that one window is too short for its queue to settle.
    pub fn is_saturated(&self) -> bool {
        self.state.pools.iter().any(|pool| pool.congestion.utilisation > CROWDED)
    }
}

/// Evaluates one model under any weights.
#[derive(Debug, Clone)]
pub struct Forecaster<'a> {
    /// The model.
    pub model: &'a SteeredModel,
    tariff: &'a Tariff,
    pub(super) percentiles: &'a [Percentile],
    pub(super) thesis: Option<&'a Thesis>,
    pub(super) grids: Arc<[Grid<'a>]>,
    ceilings: Vec<&'a Ceilings>,
}

impl<'a> Forecaster<'a> {
    /// A forecaster for `percentiles`.
    pub fn new(
        model: &'a SteeredModel,
        tariff: &'a Tariff,
        percentiles: &'a [Percentile],
        thesis: Option<&'a Thesis>,
    ) -> Self {
        let grids = percentiles
            .iter()
            .map(|percentile| Grid::new(&model.application, percentile.near))
            .collect();
        Self { model, tariff, percentiles, thesis, grids, ceilings: Vec::new() }
    }

    /// The same, with pools that are over `ceilings` counted as crowded.
    pub fn within(&self, ceilings: &'a Ceilings) -> Self {
        Self { ceilings: [&self.ceilings[..], &[ceilings]].concat(), ..self.clone() }
    }

    /// The forecast under `weights`.
    pub fn at<R: Real>(&self, weights: &[R]) -> Result<Forecast<R>, thesis::Error> {
        self.at_shares(&self.model.shares(weights))
    }

    /// The forecast under a share for every branch.
    pub fn at_shares<R: Real>(&self, shares: &[R]) -> Result<Forecast<R>, thesis::Error> {
        let state = self.model.application.stationary(shares);
        let (populations, latencies) = match self.thesis {
            Some(thesis) => self.by_the_thesis(thesis, shares, &state)?,
            None => (
                state.pools.iter().map(|pool| pool.population()).collect(),
                self.for_each_objective(|grid, Percentile { nodes, band, .. }| {
                    grid.latency(shares, &state, nodes, band.clone(), None)
                }),
            ),
        };
        let [cost, crowding] = self.cost_and_crowding(shares, &state, &populations);
        Ok(Forecast { cost, crowding, latencies, state })
    }

    /// Whether the model is small enough to be searched again and again.
    pub fn is_small(&self) -> bool {
        self.model.splits.choices.len() <= FEW_WEIGHTS
    }

    /// `work` for each objective, on every core if that pays.
    pub(super) fn for_each_objective<T: Send>(
        &self,
        work: impl Fn(&Grid, &Percentile) -> T + Sync,
    ) -> Vec<T> {
        let together = if self.is_small() { self.percentiles.len().max(1) } else { 1 };
        let objectives = self.grids.par_iter().zip(self.percentiles).with_min_len(together);
        objectives.map(|(grid, percentile)| work(grid, percentile)).collect()
    }

    pub(super) fn cost_and_crowding<R: Scalar>(
        &self,
        shares: &[R],
        state: &Stationary<R>,
        populations: &[R],
    ) -> [R; 2] {
        let crowded = state.pools.iter().map(|pool| pool.congestion.utilisation - CROWDED);
        let others = self
            .ceilings
            .iter()
            .flat_map(|ceilings| ceilings.excesses(&self.model.application, shares, state));
        let crowding = crowded
            .chain(others)
            .map(|excess| (excess / CROWDING_SOFTNESS).apply(softplus) * CROWDING_SOFTNESS);
        [self.tariff.cost(state, populations), crowding.sum()]
    }

    fn by_the_thesis<R: Real>(
        &self,
        thesis: &Thesis,
        shares: &[R],
        flows: &Stationary<R>,
    ) -> Result<(Vec<R>, Vec<Latency<R>>), thesis::Error> {
        let application = &self.model.application;
        let unrolled = Unrolled::new(application, &thesis.smoothing, shares, flows)?;
        let point = unrolled.stationary()?;
        let latencies = self
            .percentiles
            .iter()
            .map(|percentile| unrolled.latency(&point, &percentile.nodes, percentile.band.clone()));
        let mut populations: Vec<R> = point.queues.iter().map(|queue| queue.population).collect();
        if let Some((seconds, left)) = &thesis.horizon {
            let before =
                Unrolled::new(application, &thesis.smoothing, left, &application.stationary(left))?;
            let start: Vec<R> = before.stationary()?.state().into_iter().map(R::from).collect();
            if let Some(end) = unrolled.network().transient(&start, *seconds, 1)?.pop() {
                populations = end.populations;
            }
        }
        Ok((populations, latencies.collect::<Result<_, _>>()?))
    }
}

/// A smooth `max(0, x)`.
pub fn softplus<R: Real>(x: R) -> R {
    if x.re() > 0.0 { x + (-x).exp().ln_1p() } else { x.exp().ln_1p() }
}
