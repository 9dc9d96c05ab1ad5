//! How one service does under given pods, load and weights.

use std::f64::consts::SQRT_2;

use statrs::function::erf::erfc;

use super::service::{ChoiceModel, PoolModel, RowModel, ServiceModel};
use crate::model::application::{Congestion, Discipline, Inflow, Pool, Variability};
use crate::model::root::crossing;

/// Keeps shares of a flow finite at a pool that gets nothing.
const NO_FLOW: f64 = 1e-12;

/// What a service has to work with, and what is asked of it.
#[derive(Debug, Clone, PartialEq)]
pub struct Conditions {
    /// For each pool, the pods that can be counted on. A cold or slow one is a fraction.
    pub pods: Vec<f64>,
    /// For each locality of callers, its calls a second.
    pub rates: Vec<f64>,
}

/// The calls along one choice to one pool.
#[derive(Debug, Clone, Copy)]
struct Flow {
    row: usize,
    pool: usize,
    rate: f64,
    delay: f64,
}

/// A service under some conditions and weights.
#[derive(Debug, Clone)]
pub struct Queues<'a> {
    model: &'a ServiceModel,
    pub conditions: &'a Conditions,
    flows: Vec<Flow>,
    /// For each pool, its requests a second.
    pub rates: Vec<f64>,
    /// For each pool, the mean share that its requests' rows send elsewhere.
    sent_elsewhere: Vec<f64>,
}

impl Conditions {
    /// Those that the weights were chosen for.
    pub fn planned(model: &ServiceModel) -> Self {
        Self {
            pods: model.pools.iter().map(|pool| pool.pods.into()).collect(),
            rates: model.callers.iter().map(|callers| callers.rate).collect(),
        }
    }

    /// The calls a second that `row` splits.
    pub fn rate_of(&self, row: &RowModel) -> f64 {
        row.calls.iter().zip(&self.rates).map(|(share, rate)| share * rate).sum()
    }

    /// Whether `choice` is known to have no pods behind it.
    pub fn is_empty(&self, choice: &ChoiceModel) -> bool {
        !choice.pools.is_empty() && choice.pools.iter().all(|&pool| self.pods[pool] == 0.0)
    }

    /// The pools behind `choice`, each with its part of the calls.
    pub fn parts(&self, choice: &ChoiceModel) -> impl Iterator<Item = (usize, f64)> {
        let pods: f64 = choice.pools.iter().map(|&pool| self.pods[pool]).sum();
        let staffed = choice.pools.iter().filter(|&&pool| self.pods[pool] > 0.0);
        staffed.map(move |&pool| (pool, self.pods[pool] / pods))
    }
}

impl<'a> Queues<'a> {
    /// `percents` has a weight for each choice, row after row.
    pub fn new(model: &'a ServiceModel, conditions: &'a Conditions, percents: &[u32]) -> Self {
        let mut rates: Vec<f64> = model.pools.iter().map(|pool| pool.unsteered).collect();
        let (mut flows, mut elsewhere) = (Vec::new(), vec![0.0; rates.len()]);
        let mut percents = percents.iter().map(|&percent| f64::from(percent));
        for (position, row) in model.rows.iter().enumerate() {
            // Envoy shares out the weight of a locality without pods.
            let choices = row.choices.iter().zip(percents.by_ref());
            let open: Vec<_> = choices.filter(|(choice, _)| !conditions.is_empty(choice)).collect();
            let total: f64 = open.iter().map(|(_, percent)| percent).sum();
            for (choice, percent) in open {
                let share = percent / total.max(1.0);
                for (pool, part) in conditions.parts(choice) {
                    let rate = conditions.rate_of(row) * share * part;
                    flows.push(Flow { row: position, pool, rate, delay: choice.delay });
                    rates[pool] += rate;
                    elsewhere[pool] += rate * (1.0 - share);
                }
            }
        }
        let sent_elsewhere =
            elsewhere.iter().zip(&rates).map(|(away, rate)| away / (rate + NO_FLOW)).collect();
        Self { model, conditions, flows, rates, sent_elsewhere }
    }

    /// For each pool, the share of its requests that come from one locality's callers.
    pub fn parts_from(&self, callers: usize) -> Vec<f64> {
        let mut parts = vec![0.0; self.rates.len()];
        for flow in &self.flows {
            let row = &self.model.rows[flow.row];
            let theirs = row.calls[callers] * self.conditions.rates[callers]
                / (self.conditions.rate_of(row) + NO_FLOW);
            parts[flow.pool] += theirs * flow.rate / (self.rates[flow.pool] + NO_FLOW);
        }
        parts
    }

    /// How busy a pool is; zero if it has no pods.
    pub fn utilisation(&self, pool: usize) -> f64 {
        let capacity = self.model.pools[pool].capacity(self.conditions.pods[pool]);
        if capacity > 0.0 { self.rates[pool] / capacity } else { 0.0 }
    }

    /// The busiest pool.
    pub fn busiest(&self) -> usize {
        let by_utilisation =
            |a: &usize, b: &usize| self.utilisation(*a).total_cmp(&self.utilisation(*b));
        (0..self.rates.len()).max_by(by_utilisation).unwrap_or(0)
    }

    /// How a pool would queue with `added` more requests a second.
    fn congestion(&self, position: usize, added: f64) -> Congestion<f64> {
        let PoolModel { cores, demand, variability, .. } = self.model.pools[position];
        let [burstiness, regularity, balance, residual] = variability;
        let counted = self.conditions.pods[position].max(NO_FLOW);
        let rate = (self.rates[position] + added).max(0.0);
        let pool = Pool {
            family: 0,
            pods: counted.max(1.0),
            cores: cores * counted.min(1.0),
            discipline: Discipline::Sharing,
            variability: Variability { burstiness, regularity, balance, residual },
            overhead: 0.0,
        };
        pool.congestion(Inflow {
            offered: rate * demand,
            family_share: rate / (self.rates.iter().sum::<f64>() + NO_FLOW),
            sent_elsewhere: self.sent_elsewhere[position],
        })
    }

    /// A request's mean time at work or queueing in a pool with `added` more requests a second.
    pub fn mean_time(&self, pool: usize, added: f64) -> f64 {
        self.model.pools[pool].demand * (1.0 + self.congestion(pool, added).excess)
    }

    /// A request's mean time in a pool, were that no busier than `ceiling`.
    pub fn mean_time_within(&self, pool: usize, ceiling: f64) -> f64 {
        let most = ceiling * self.model.pools[pool].capacity(self.conditions.pods[pool]);
        self.mean_time(pool, (most - self.rates[pool]).min(0.0))
    }

    /// The share of the steered calls that take longer than `seconds`. A pool's time is taken as
    /// log-normal, with the mean and the variance of a demand times its slowdown.
    pub fn tail(&self, seconds: f64) -> f64 {
        let variation = self.model.fitted.as_ref().map_or(1.0, |fitted| fitted.squared_variation);
        let log_normal = |(position, pool): (usize, &PoolModel)| {
            let congestion = self.congestion(position, 0.0);
            let variance = ((1.0 + variation) * congestion.slowdown_spread()).ln().max(1e-6);
            ((pool.demand * (1.0 + congestion.excess)).ln() - variance / 2.0, variance.sqrt())
        };
        let times: Vec<(f64, f64)> = self.model.pools.iter().enumerate().map(log_normal).collect();
        let late = |&Flow { pool, rate, delay, .. }: &Flow| {
            let ((location, scale), left) = (times[pool], (seconds - delay).max(f64::MIN_POSITIVE));
            rate * erfc((left.ln() - location) / (scale * SQRT_2)) / 2.0
        };
        let total: f64 = self.flows.iter().map(|flow| flow.rate).sum();
        self.flows.iter().map(late).sum::<f64>() / (total + NO_FLOW)
    }

    /// The time that a share `tail` of the steered calls exceed.
    pub fn percentile(&self, tail: f64) -> f64 {
        crossing(-14.0..9.0, 1e-5, |ln_seconds| tail - self.tail(ln_seconds.exp())).exp()
    }

    /// Whether no pool is over the service's ceiling, and its calls are within their budget.
    pub fn fit(&self) -> bool {
        self.model.fitted.as_ref().is_some_and(|fitted| {
            self.utilisation(self.busiest()) <= fitted.ceiling
                && fitted.budget.is_none_or(|budget| self.tail(budget.seconds) <= budget.tail)
        })
    }
}
