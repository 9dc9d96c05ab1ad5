//! What given weights would cost and how they would serve, with the derivatives of both.

use std::ops::Range;
use std::sync::Arc;

use itertools::Itertools;
use nalgebra::{Const, SVector};
use num_dual::{Derivative, DualNum, DualSVec64};
use rayon::prelude::*;

use super::ceilings::Ceilings;
use super::steered::SteeredModel;
use super::tariff::Tariff;
use crate::model::Real;
use crate::model::application::{Distributions, Grid, Latency, Stationary};
use crate::model::fluid::Smoothing;
use crate::model::saturation::CROWDED;
use crate::model::thesis::{self, Unrolled};

/// Derivatives carried through one pass of the model.
const LANES: usize = 10;
const CROWDING_SOFTNESS: f64 = 0.005;
/// A weight of zero has no logarithm.
const LEAST_WEIGHT: f64 = 1e-6;

type Dual = DualSVec64<LANES>;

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

/// The derivatives of a [`Forecast`] by each weight's logit.
#[derive(Debug, Clone)]
pub struct Gradients {
    /// Of the cost.
    pub cost: Vec<f64>,
    /// Of the crowding.
    pub crowding: Vec<f64>,
    /// Of each objective's cautious percentile.
    pub percentiles: Vec<Vec<f64>>,
}

/// Evaluates one model under any weights.
#[derive(Debug, Clone)]
pub struct Forecaster<'a> {
    /// The model.
    pub model: &'a SteeredModel,
    tariff: &'a Tariff,
    percentiles: &'a [Percentile],
    thesis: Option<&'a Thesis>,
    grids: Arc<[Grid<'a>]>,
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
        self.reusing(shares, &[])
    }

    fn reusing<R: Real>(
        &self,
        shares: &[R],
        known: &[Distributions],
    ) -> Result<Forecast<R>, thesis::Error> {
        let state = self.model.application.stationary(shares);
        let (populations, latencies) = match self.thesis {
            Some(thesis) => self.by_the_thesis(thesis, shares, &state)?,
            None => {
                let latency = |(at, percentile): (usize, &Percentile)| {
                    self.grids[at].latency(
                        shares,
                        &state,
                        &percentile.nodes,
                        percentile.band.clone(),
                        known.get(at),
                    )
                };
                let populations = state.pools.iter().map(|pool| pool.population()).collect();
                (populations, self.percentiles.iter().enumerate().map(latency).collect())
            }
        };
        let crowded = state.pools.iter().map(|pool| pool.congestion.utilisation - CROWDED);
        let others = self
            .ceilings
            .iter()
            .flat_map(|ceilings| ceilings.excesses(&self.model.application, shares, &state));
        let crowding = crowded
            .chain(others)
            .map(|excess| softplus(excess / CROWDING_SOFTNESS) * CROWDING_SOFTNESS)
            .sum();
        Ok(Forecast { cost: self.tariff.cost(&state, &populations), crowding, latencies, state })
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

    /// The gradients at `weights`, by forward-mode dual numbers. Rows that are not `free` get none.
    pub fn gradients(
        &self,
        weights: &[f64],
        free: impl Fn(usize) -> bool,
    ) -> Result<Gradients, thesis::Error> {
        let rows = &self.model.splits.rows;
        // Softmax ignores a shift of a whole row, so its last derivative follows from the others.
        let directions: Vec<(usize, usize)> = (0..rows.len())
            .filter(|&row| free(row))
            .sorted_by_key(|&row| rows[row].target)
            .flat_map(|row| {
                rows[row].choices.clone().rev().skip(1).map(move |choice| (row, choice))
            })
            .collect();
        // With one pass there is nothing to reuse.
        let known = if directions.len() > LANES { self.distributions(weights) } else { Vec::new() };
        let pass = |lanes: &[(usize, usize)]| {
            let Forecast { cost, crowding, latencies, .. } =
                self.reusing(&self.model.shares(&self.seeded(weights, lanes)), &known)?;
            let outputs = [cost, crowding]
                .into_iter()
                .chain(latencies.iter().map(|latency| latency.cautious));
            Ok(outputs.map(|output| output.eps.unwrap_generic(Const, Const)).collect::<Vec<_>>())
        };
        let passes = directions
            .par_chunks(LANES)
            .with_min_len(2)
            .map(pass)
            .collect::<Result<Vec<_>, thesis::Error>>()?;

        let gradient = |output: usize| {
            let mut gradient = vec![0.0; weights.len()];
            for (&(row, choice), derivative) in
                directions.iter().zip(passes.iter().flat_map(|pass| pass[output].iter()))
            {
                gradient[choice] = *derivative;
                gradient[rows[row].choices.end - 1] -= derivative;
            }
            gradient
        };
        Ok(Gradients {
            cost: gradient(0),
            crowding: gradient(1),
            percentiles: (2..2 + self.percentiles.len()).map(gradient).collect(),
        })
    }

    fn distributions(&self, weights: &[f64]) -> Vec<Distributions> {
        let shares =
            self.model.shares(&weights.iter().map(|&weight| positive(weight)).collect_vec());
        let state = self.model.application.stationary(&shares);
        let of_percentile = |(percentile, grid): (&Percentile, &Grid)| {
            grid.distributions(&shares, &state, &percentile.nodes, percentile.band.clone())
        };
        self.percentiles
            .iter()
            .zip(&*self.grids)
            .filter(|_| self.thesis.is_none())
            .map(of_percentile)
            .collect()
    }

    /// The weights as the softmax (5.5) of logits, of which each of `lanes` carries a derivative.
    fn seeded(&self, weights: &[f64], lanes: &[(usize, usize)]) -> Vec<Dual> {
        let mut duals: Vec<Dual> =
            weights.iter().map(|&weight| Dual::from(positive(weight))).collect();
        for (lane, &(_, choice)) in lanes.iter().enumerate() {
            let logit = Dual::new(duals[choice].re.ln(), Derivative::some(SVector::ith(lane, 1.0)));
            duals[choice] = logit.exp();
        }
        for row in lanes.chunk_by(|a, b| a.0 == b.0) {
            let row = &mut duals[self.model.splits.rows[row[0].0].choices.clone()];
            let total: Dual = row.iter().copied().sum();
            row.iter_mut().for_each(|weight| *weight /= total);
        }
        duals
    }

    /// About how many nodes and branches one gradient must work through.
    pub fn gradient_work(&self) -> usize {
        let SteeredModel { application, splits, .. } = self.model;
        let passes = (splits.choices.len() - splits.rows.len()).div_ceil(LANES);
        passes * (application.nodes.len() + application.branches.len())
    }
}

/// `weight`, or the least that has a logit.
pub fn positive(weight: f64) -> f64 {
    weight.max(LEAST_WEIGHT)
}

/// A smooth `max(0, x)`.
pub fn softplus<R: Real>(x: R) -> R {
    if x.re() > 0.0 { x + (-x).exp().ln_1p() } else { x.exp().ln_1p() }
}
