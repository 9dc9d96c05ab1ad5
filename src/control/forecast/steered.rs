//! An application together with the weights that steer it.

use itertools::Itertools;

use super::splits::Splits;
use crate::model::Scalar;
use crate::model::application::{Application, Arrivals};

/// An application with its weights: as a window showed it, or as it might be.
#[derive(Debug, Clone)]
pub struct SteeredModel {
    /// The model.
    pub application: Application,
    /// The shares of the branches that no weight steers.
    pub fixed_shares: Vec<f64>,
    /// The weights.
    pub splits: Splits,
}

impl SteeredModel {
    /// The share of every branch under `weights`.
    pub fn shares<R: Scalar>(&self, weights: &[R]) -> Vec<R> {
        self.splits.shares(&self.fixed_shares, weights)
    }

    /// Gives `pool` another number of pods. Calls that no weight steers follow the pods.
    /// Requests from outside keep arriving where they did, as long as a pod is left there.
    pub fn resize(&mut self, pool: usize, pods: u32) {
        let application = &mut self.application;
        let factor = f64::from(pods) / application.pools[pool].pods;
        let leads_here: Vec<bool> = (0..application.branches.len())
            .map(|branch| application.destination(branch) == Some(pool))
            .collect();
        for link in &application.links {
            rescale(
                self.fixed_shares[link.clone()]
                    .iter_mut()
                    .zip(&leads_here[link.clone()])
                    .map(|(share, &here)| (share, here)),
                factor,
            );
        }
        if pods == 0 {
            for entry in &mut application.entries {
                rescale(
                    entry
                        .nodes
                        .iter_mut()
                        .map(|(node, share)| (share, application.nodes[*node].pool == pool)),
                    0.0,
                );
            }
            self.splits.close(|branch| leads_here[branch]);
        } else {
            application.pools[pool].pods = pods.into();
        }
    }

    /// Multiplies the load of every entry.
    pub fn scale_load(&mut self, factor: f64) {
        self.application
            .entries
            .iter_mut()
            .for_each(|entry| entry.arrivals = entry.arrivals.scaled(factor));
    }

    /// Sets the load of each entry.
    pub fn set_loads(&mut self, loads: impl IntoIterator<Item = Arrivals>) {
        self.application
            .entries
            .iter_mut()
            .zip(loads)
            .for_each(|(entry, arrivals)| entry.arrivals = arrivals);
    }
}

/// Multiplies the marked shares by `factor` and makes all sum to one again, unless none is left.
fn rescale<'a>(shares: impl Iterator<Item = (&'a mut f64, bool)>, factor: f64) {
    let scaled = shares
        .map(|(share, marked)| (*share * if marked { factor } else { 1.0 }, share))
        .collect_vec();
    let total: f64 = scaled.iter().map(|(scaled, _)| scaled).sum();
    scaled.into_iter().filter(|_| total > 0.0).for_each(|(scaled, share)| *share = scaled / total);
}
