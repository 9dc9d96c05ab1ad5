//! One service as it stands, from its pods and its counters.

use itertools::Itertools;

use super::counters::Counters;
use super::evidence::{Backlog, Evidence};
use super::moment::Moment;
use crate::control::capacity::queue::{Conditions, Queues};
use crate::control::capacity::service::ServiceModel;
use crate::control::watch::Watch;

/// A pool with a backlog keeps this share of its capacity free, to work it off…
const DRAINING: f64 = 0.25;
/// …and counts for at least this share of its pods, whatever its counters claim.
const LEAST_PACE: f64 = 0.25;
/// Failures of a pool with a backlog are those of overload if it was thought to be this busy.
const BUSY: f64 = 0.7;
/// A move leaves room for this much more load, or for this many deviations of the gusts.
const LEAST_MARGIN: f64 = 0.05;
const GUSTS: f64 = 0.3;
/// With no model, a pool is in danger once it has lost this share of its pods.
const BLIND_LOSS: f64 = 0.2;

/// How one service differs from its plan.
#[derive(Debug, Clone)]
pub struct Situation {
    /// The best estimate.
    pub conditions: Conditions,
    /// What a move must allow for.
    pub cautious: Conditions,
    /// For each pool, whether it fails, and its backlog.
    pub failing: Vec<bool>,
    pub backlogs: Vec<Option<Backlog>>,
    /// Whether the counters cannot be true, or leave no majority of pools to compare with.
    pub is_beyond_belief: bool,
}

impl Situation {
    /// Judges a service whose pools have `pods`, under the weights `current`.
    pub fn new(
        model: &ServiceModel,
        pods: Vec<f64>,
        current: &[u32],
        counters: Option<&Counters>,
        moment: &Moment,
        watch: &mut Watch,
    ) -> Self {
        let known = model.callers.iter().map(|callers| {
            watch.surges.get(&callers.locality).map_or(callers.rate, |&rate| rate.max(callers.rate))
        });
        let mut conditions = Conditions { pods, rates: known.collect() };
        let (mut backlogs, mut errors, mut is_absurd) =
            (vec![None; model.pools.len()], vec![0.0; model.callers.len()], false);
        if let Some((counters, fitted)) = counters.zip(model.fitted.as_ref()) {
            let evidence = Evidence { model, fitted, counters, moment };
            let rates = evidence.rates(&Queues::new(model, &conditions, current), watch);
            (conditions.rates, errors) =
                rates.iter().map(|rate| (rate.value, rate.variance.sqrt())).unzip();
            let queues = Queues::new(model, &conditions, current);
            backlogs = evidence.backlogs(&queues);
            evidence.judge_failures(
                &queues,
                |pool| backlogs[pool].is_some() && queues.utilisation(pool) > BUSY,
                watch,
            );
            is_absurd = evidence.is_absurd(&conditions);
        }
        let surging = model
            .callers
            .iter()
            .zip(&conditions.rates)
            .filter(|(callers, rate)| **rate > callers.rate);
        watch.surges = surging.map(|(callers, rate)| (callers.locality.clone(), *rate)).collect();

        let failing = model
            .pools
            .iter()
            .map(|pool| watch.failing.contains_key(&pool.site.to_string()))
            .collect_vec();
        let staffed = (0..model.pools.len()).filter(|&pool| conditions.pods[pool] > 0.0);
        let ailing = staffed.clone().filter(|&pool| failing[pool] || backlogs[pool].is_some());
        let is_beyond_belief = is_absurd || 2 * ailing.count() > staffed.count();
        for (pool, pods, backlog) in itertools::izip!(&model.pools, &mut conditions.pods, &backlogs)
        {
            if let Some(backlog) = backlog.filter(|_| !is_beyond_belief) {
                *pods *= (backlog.throughput / pool.capacity(*pods)).clamp(LEAST_PACE, 1.0)
                    * (1.0 - DRAINING);
            }
        }
        let margin =
            model.fitted.as_ref().map_or(0.0, |fitted| GUSTS * fitted.gust).max(LEAST_MARGIN);
        let rates = conditions
            .rates
            .iter()
            .zip(errors)
            .map(|(rate, error)| (rate * margin).hypot(error) + rate);
        let cautious = Conditions { pods: conditions.pods.clone(), rates: rates.collect() };
        Self { conditions, cautious, failing, backlogs, is_beyond_belief }
    }

    /// Whether anything is worse than was planned for.
    pub fn is_disturbed(&self, model: &ServiceModel) -> bool {
        self.is_beyond_belief
            || self.failing.contains(&true)
            || self.short_of_pods(model).next().is_some()
            || self.surge(model).is_some()
    }

    /// The pools with less capacity than was planned for.
    pub fn short_of_pods(&self, model: &ServiceModel) -> impl Iterator<Item = usize> {
        let least = if model.fitted.is_some() { 1.0 } else { 1.0 - BLIND_LOSS };
        let pools = model.pools.iter().zip(&self.conditions.pods);
        pools.positions(move |(pool, &pods)| pods < least * f64::from(pool.pods))
    }

    /// The callers that are furthest over their planned rate, and the multiple of it that they send.
    pub fn surge(&self, model: &ServiceModel) -> Option<(usize, f64)> {
        let over = model
            .callers
            .iter()
            .zip(&self.conditions.rates)
            .map(|(callers, rate)| rate - callers.rate);
        let (callers, over) = over.enumerate().max_by(|a, b| a.1.total_cmp(&b.1))?;
        (over > 0.0).then(|| (callers, 1.0 + over / model.callers[callers].rate.max(1e-9)))
    }
}
