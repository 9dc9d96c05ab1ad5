//! The model as a search sees it between two gradients.

use super::merit::{Slopes, Standing};

/// The standing and slopes at some weights.
pub struct Linearisation {
    pub weights: Vec<f64>,
    pub standing: Standing,
    pub slopes: Slopes,
}

impl Linearisation {
    /// The standing that it promises at `weights`.
    pub fn at(&self, weights: &[f64]) -> Standing {
        let change = |slopes: &[f64]| {
            itertools::izip!(slopes, weights, &self.weights)
                .map(|(s, to, from)| s * (to - from))
                .sum::<f64>()
        };
        let excesses = self
            .standing
            .excesses
            .iter()
            .zip(&self.slopes.excesses)
            .map(|(excess, slopes)| excess + change(slopes));
        Standing {
            cost: self.standing.cost + change(&self.slopes.cost),
            excesses: excesses.collect(),
        }
    }

    /// Shifts the linearisation so that it is exact at `weights`, where the model stands at `truly`.
    pub fn correct(&mut self, weights: &[f64], truly: &Standing) {
        let linearised = self.at(weights);
        for (excess, linearised, truly) in
            itertools::izip!(&mut self.standing.excesses, linearised.excesses, &truly.excesses)
        {
            *excess += truly - linearised;
        }
    }
}
