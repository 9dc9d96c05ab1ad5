//! A CostModel's prices, worked out for each pool and branch of one fit.

use itertools::Itertools;

use crate::api::cost_model::{ComputePrice, CostModelSpec, TransferPrice};
use crate::fit::{Fit, PoolFacts, Roster};
use crate::mesh::locality;
use crate::model::Scalar;
use crate::model::application::{Application, PoolState, Stationary};

const SECONDS_AN_HOUR: f64 = 3_600.0;

/// The prices that apply.
#[derive(Debug, Clone)]
pub struct Tariff {
    /// For each pool.
    pub compute: Vec<ComputePrice>,
    /// For each branch, the price of one call a second for an hour.
    transfer: Vec<f64>,
    /// The services that have a price, and that the window does not show.
    pub unknown_services: Vec<String>,
}

impl Tariff {
    /// The first price that matches each pool and branch.
    pub fn new(prices: &CostModelSpec, fit: &Fit, roster: &Roster) -> Self {
        let services: Vec<_> = prices
            .compute
            .iter()
            .map(|price| price.service.as_deref().map(|name| roster.service(name)))
            .collect();
        let compute = |pool: &PoolFacts| {
            let matches = |(price, service): &(&ComputePrice, &Option<Option<usize>>)| {
                locality::covers(&price.locality, &pool.site.locality)
                    && service.is_none_or(|service| service == Some(pool.service))
            };
            prices
                .compute
                .iter()
                .zip(&services)
                .find(matches)
                .map(|(price, _)| price.clone())
                .unwrap_or_default()
        };
        let transfer = |position: usize| {
            let branch = &fit.application.branches[position];
            let place = |pool: usize| fit.pools[pool].site.locality.as_str();
            let (from, to) = (place(branch.from), place(fit.application.destination(position)?));
            Some(per_gb(prices, from, to) * branch.bytes * 1e-9 * SECONDS_AN_HOUR)
        };
        let named = prices.compute.iter().filter_map(|price| price.service.clone());
        Self {
            unknown_services: named
                .filter(|name| roster.service(name).is_none())
                .unique()
                .collect(),
            compute: (fit.pools.iter().zip(&fit.application.pools))
                .map(
                    |(facts, pool)| {
                        if pool.is_shared_wait() { ComputePrice::default() } else { compute(facts) }
                    },
                )
                .collect(),
            transfer: (0..fit.branches.len())
                .map(|branch| transfer(branch).unwrap_or(0.0))
                .collect(),
        }
    }

    /// The cost an hour of one call a second along `branch`, which holds a core of `pool` for `demand`.
    pub fn of_call(&self, branch: usize, pool: usize, demand: f64) -> f64 {
        let price = &self.compute[pool];
        self.transfer[branch]
            + demand * (price.per_in_flight_hour + price.per_core_hour)
            + price.per_million_requests * 1e-6 * SECONDS_AN_HOUR
    }

    /// The part of that which is for its bytes.
    pub fn of_transfer(&self, branch: usize) -> f64 {
        self.transfer[branch]
    }

    /// Stops counting the bytes of some branches, and the work of some pools.
    pub fn leave_out(
        &mut self,
        branches: impl Iterator<Item = usize>,
        pools: impl Iterator<Item = usize>,
    ) {
        branches.for_each(|branch| self.transfer[branch] = 0.0);
        pools.for_each(|pool| self.compute[pool] = ComputePrice::default());
    }

    /// The cost an hour of each pool's work in `state`, and of the calls to it.
    pub fn by_pool(&self, application: &Application, state: &Stationary<f64>) -> Vec<f64> {
        let pools = state.pools.iter().zip(&self.compute);
        let mut costs =
            pools.map(|(pool, price)| of_work(price, pool, pool.population())).collect_vec();
        for (branch, rate) in state.branch_rates.iter().enumerate() {
            if let Some(pool) = application.destination(branch) {
                costs[pool] += rate * self.transfer[branch];
            }
        }
        costs
    }

    /// The cost an hour of having `pods` in each pool.
    pub fn replicas(&self, pods: &[u32]) -> f64 {
        self.compute
            .iter()
            .zip(pods)
            .fold(0.0, |cost, (price, &pods)| cost + price.per_replica_hour * f64::from(pods))
    }

    /// The cost an hour of `state`, with `populations` in its pools. Pods cost the same under any
    /// weights, and are left out.
    pub fn cost<R: Scalar>(&self, state: &Stationary<R>, populations: &[R]) -> R {
        let pools = state.pools.iter().zip(populations).zip(&self.compute);
        let compute = pools.map(|((pool, &population), price)| of_work(price, pool, population));
        let transfer =
            state.branch_rates.iter().zip(&self.transfer).map(|(&rate, &price)| rate * price);
        compute.chain(transfer).sum()
    }
}

fn of_work<R: Scalar>(price: &ComputePrice, pool: &PoolState<R>, population: R) -> R {
    population * price.per_in_flight_hour
        + pool.busy_cores * price.per_core_hour
        + pool.rate * (price.per_million_requests * 1e-6 * SECONDS_AN_HOUR)
}

/// The price of 10^9 bytes between two localities, either of which may be unknown.
pub fn per_gb(prices: &CostModelSpec, from: &str, to: &str) -> f64 {
    prices.transfer.iter().find(|price| applies(price, from, to)).map_or(0.0, |price| price.per_gb)
}

fn applies(price: &TransferPrice, from: &str, to: &str) -> bool {
    let names_it = |pattern: &str| {
        locality::same(pattern, from)
            || (!from.is_empty() && locality::same(pattern, &locality::zone_key(from)))
    };
    if locality::zone_key(from) == locality::zone_key(to) {
        return !from.is_empty() && names_it(&price.from) && names_it(&price.to);
    }
    // A call with an unplaced end may never leave its zone, so only a price that names the other
    // end tells it from the rest.
    if (from.is_empty() || to.is_empty()) && price.from == "*" && price.to == "*" {
        return false;
    }
    locality::covers(&price.from, from) && locality::covers(&price.to, to)
}
