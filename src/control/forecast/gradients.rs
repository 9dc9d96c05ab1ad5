//! The derivatives of a forecast by every weight.

use itertools::Itertools;
use nalgebra::{Const, SVector};
use num_dual::{Derivative, DualNum, DualSVec64};
use rayon::prelude::*;

use super::forecaster::{Forecast, Forecaster, Percentile};
use crate::model::application::Point;
use crate::model::tape::{Tape, Taped};
use crate::model::{Scalar, thesis};

/// Derivatives carried through one dense pass of the model.
const LANES: usize = 10;
/// A weight of zero has no logarithm.
const LEAST_WEIGHT: f64 = 1e-6;

type Dual = DualSVec64<LANES>;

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

impl Gradients {
    fn of(outputs: impl IntoIterator<Item = Vec<f64>>) -> Self {
        let mut outputs = outputs.into_iter();
        let [cost, crowding] = [(); 2].map(|()| outputs.next().unwrap_or_default());
        Self { cost, crowding, percentiles: outputs.collect() }
    }
}

impl Forecaster<'_> {
    /// The gradients at `weights`. Rows that are not `free` get none.
    ///
    /// Shared back ends let nearly every row reach every latency, so derivatives carried forward
    /// through the whole mesh would cost its square. Each pool and call is differentiated by its own
    /// inputs, and the chain is multiplied out from the few outputs.
    pub fn gradients(
        &self,
        weights: &[f64],
        free: impl Fn(usize) -> bool,
    ) -> Result<Gradients, thesis::Error> {
        if self.thesis.is_some() {
            return self.dense_gradients(weights, free);
        }
        let application = &self.model.application;
        let mut tape = Tape::default();
        let (tape, logits) = tape.inputs(weights.iter().map(|&weight| positive(weight).ln()));
        let weights = self.softmax(&logits, free);

        let shares = self.model.shares(&weights.iter().map(Taped::value).collect_vec());
        let state = application.stationary(&shares);
        let slopes = self.for_each_objective(|grid, Percentile { nodes, band, .. }| {
            grid.slopes(&Point { application, shares: &shares, state: &state, nodes }, band.clone())
        });

        let shares = self.model.shares(&weights);
        let state = application.stationary(&shares);
        let populations = state.pools.iter().map(|pool| pool.population()).collect_vec();
        let mut outputs = self.cost_and_crowding(&shares, &state, &populations).to_vec();
        for (Percentile { nodes, .. }, slopes) in self.percentiles.iter().zip(slopes) {
            let point = Point { application, shares: &shares, state: &state, nodes };
            outputs.push(slopes.into_iter().map(|(input, slope)| point.input(input) * slope).sum());
        }
        Ok(Gradients::of(tape.gradients(&outputs)))
    }

    /// The weights of `logits` (5.5), as constants in the rows that are not `free`.
    fn softmax<'t>(&self, logits: &[Taped<'t>], free: impl Fn(usize) -> bool) -> Vec<Taped<'t>> {
        let mut weights = logits.iter().map(|logit| logit.apply(|it| it.exp())).collect_vec();
        for (position, row) in self.model.splits.rows.iter().enumerate() {
            let row = &mut weights[row.choices.clone()];
            let (total, is_free) = (row.iter().copied().sum::<Taped>(), free(position));
            for weight in row {
                *weight = if is_free { *weight / total } else { weight.value().into() };
            }
        }
        weights
    }

    /// The same by lanes through the whole model, which the thesis's solvers need.
    pub fn dense_gradients(
        &self,
        weights: &[f64],
        free: impl Fn(usize) -> bool,
    ) -> Result<Gradients, thesis::Error> {
        let rows = &self.model.splits.rows;
        // Softmax ignores a shift of a whole row, so its last derivative follows from the others.
        let directions: Vec<(usize, usize)> = (0..rows.len())
            .filter(|&row| free(row))
            .flat_map(|row| {
                rows[row].choices.clone().rev().skip(1).map(move |choice| (row, choice))
            })
            .collect();
        let pass = |lanes: &[(usize, usize)]| {
            let Forecast { cost, crowding, latencies, .. } =
                self.at(&self.seeded(weights, lanes))?;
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
        Ok(Gradients::of((0..2 + self.percentiles.len()).map(gradient)))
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
}

/// `weight`, or the least that has a logit.
pub fn positive(weight: f64) -> f64 {
    weight.max(LEAST_WEIGHT)
}
