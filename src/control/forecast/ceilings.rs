//! How busy each pool may get, under the expected load or under a surge on top of it.

use crate::model::Scalar;
use crate::model::application::{Application, Stationary};

/// A limit on each pool's utilisation.
#[derive(Debug, Clone, Default)]
pub struct Ceilings {
    /// Requests a second that arrive at some nodes, besides the expected ones.
    pub surge: Vec<(usize, f64)>,
    /// For each pool. One that is infinite asks nothing.
    pub utilisations: Vec<f64>,
}

impl Ceilings {
    /// For each pool that has a limit, how far over it the pool is.
    pub fn excesses<R: Scalar>(
        &self,
        application: &Application,
        shares: &[R],
        state: &Stationary<R>,
    ) -> Vec<R> {
        let pools = itertools::izip!(
            &state.pools,
            added(&self.surge, application, shares, state),
            &self.utilisations
        );
        let limited = pools.filter(|(.., ceiling)| ceiling.is_finite());
        limited
            .map(|(pool, added, &ceiling)| pool.congestion.utilisation + added - ceiling)
            .collect()
    }
}

/// For each pool, the utilisation that `surge` adds to that of `state`.
pub fn added<R: Scalar>(
    surge: &[(usize, f64)],
    application: &Application,
    shares: &[R],
    state: &Stationary<R>,
) -> Vec<R> {
    let mut added = vec![R::from(0.0); application.pools.len()];
    if surge.is_empty() {
        return added;
    }
    let (rates, _) =
        application.spread(surge.iter().map(|&(node, rate)| (node, R::from(rate))), shares);
    for (node, rate) in application.nodes.iter().zip(rates) {
        let (pool, state) = (&application.pools[node.pool], &state.pools[node.pool]);
        // A worker is held through its calls too.
        let held = (state.inflow.offered + 1e-12) / (state.busy_cores + 1e-12);
        added[node.pool] +=
            rate * held * (application.mean_demand(node) / (pool.pods * pool.cores));
    }
    added
}
