//! The weights that a service needs: the cheapest that fit, or else those by capacity.

use std::collections::BTreeMap;

use itertools::Itertools;

use crate::api::policy::BalancingPolicySpec;
use crate::api::row::Row;
use crate::api::target::TargetKind;
use crate::control::capacity::queue::{Conditions, Queues};
use crate::control::capacity::service::{ChoiceModel, RowModel, ServiceModel};
use crate::control::optimise::region::Region;
use crate::control::places;
use crate::model::saturation::NEAR_SATURATION;

/// A move must take this share of a request's demand off the calls that it moves.
const LEAST_GAIN: f64 = 0.01;
/// Moves that cost under this share of the dearest call are told apart by their gain alone.
const NEGLIGIBLE_PRICE: f64 = 0.01;

/// A service's rows as its targets hold them, with the bounds on each weight.
#[derive(Debug, Clone)]
pub struct Board {
    /// The service, with a choice for every key that its rows have now.
    pub model: ServiceModel,
    /// For each of its rows, the step's weights. `None` if no target holds the row.
    homes: Vec<Option<Row>>,
    region: Region,
}

impl Board {
    /// `home` finds a row as the step left it.
    pub fn new(
        model: &ServiceModel,
        policy: &BalancingPolicySpec,
        home: impl Fn(&RowModel) -> Option<Row>,
    ) -> Self {
        let (mut model, mut region) = (model.clone(), Region::default());
        let homes = model.rows.iter().map(home).collect_vec();
        let planned = Conditions::planned(&model);
        for (row, home) in model.rows.iter_mut().zip(&homes) {
            let keys = home.iter().flat_map(|home| home.to.keys());
            let unknown = keys.filter(|&key| row.choices.iter().all(|choice| choice.key != *key));
            let unknown = unknown
                .map(|key| ChoiceModel { key: key.clone(), ..ChoiceModel::default() })
                .collect_vec();
            row.choices.extend(unknown);
            let percents = match home {
                Some(home) => percents(row, &home.to),
                // Without a row, Istio spreads calls over the pods.
                None => whole(
                    row.choices
                        .iter()
                        .map(|choice| choice.pools.iter().map(|&pool| planned.pods[pool]).sum()),
                ),
            };
            region.rows.push(region.centre.len()..region.centre.len() + percents.len());
            for (choice, percent) in row.choices.iter().zip(percents) {
                let is_movable = !choice.pools.is_empty()
                    && home.as_ref().is_some_and(|home| home.to.contains_key(&choice.key));
                // A destination without pods needs no calls to show that it is back.
                let floor = u32::from(row.kind == TargetKind::DestinationRule);
                let (lowest, highest) =
                    places::allowed(policy, floor, &row.target, &row.from, &choice.key);
                // A bound that the step is still nearing is not neared, and not left further behind.
                region.lowest.push(if is_movable { lowest.min(percent) } else { percent });
                region.highest.push(if is_movable { highest.max(percent) } else { percent });
                region.centre.push(f64::from(percent) / 100.0);
            }
        }
        Self { model, homes, region }
    }

    /// The step's weights.
    pub fn home(&self) -> Vec<u32> {
        self.region.rounded(&self.region.centre)
    }

    /// The weights of the rows that `find` gives, and the step's for the others.
    pub fn read<'a>(&self, find: impl Fn(&RowModel) -> Option<&'a Row>) -> Vec<u32> {
        let home = self.home();
        let of_row = |(row, range): (&RowModel, &std::ops::Range<usize>)| {
            find(row).map_or_else(|| home[range.clone()].to_vec(), |found| percents(row, &found.to))
        };
        self.model.rows.iter().zip(&self.region.rows).flat_map(of_row).collect()
    }

    /// Each row that a target holds: as the step left it, and with `percents`.
    pub fn rows(&self, percents: &[u32]) -> impl Iterator<Item = (&Row, Row)> {
        let unmoved = self.home();
        let rows = itertools::izip!(&self.model.rows, &self.region.rows, &self.homes);
        rows.filter_map(move |(row, range, home)| {
            let (home, own) = (home.as_ref()?, &percents[range.clone()]);
            let weights =
                row.choices.iter().map(|choice| choice.key.clone()).zip(own.iter().copied());
            let to = weights.filter(|(key, _)| home.to.contains_key(key)).collect();
            // Route weights need not sum to 100, and go back as they were.
            Some((
                home,
                if *own == unmoved[range.clone()] {
                    home.clone()
                } else {
                    Row { to, ..home.clone() }
                },
            ))
        })
    }

    fn choices(&self) -> impl Iterator<Item = &ChoiceModel> {
        self.model.rows.iter().flat_map(|row| &row.choices)
    }

    /// The bounds under `conditions`. A choice with only `shunned` pools or none is held at its
    /// least weight, in each row that has somewhere else to go.
    fn bounds(&self, conditions: &Conditions, shunned: &[bool], floor: u32) -> Region {
        let mut region = self.region.clone();
        let choices = self.choices().collect_vec();
        for row in &self.region.rows {
            for at in row.clone().filter(|&at| !conditions.is_empty(choices[at])) {
                let home = (region.centre[at] * 100.0).round() as u32;
                region.lowest[at] =
                    region.lowest[at].max(floor.min(home.max(1)).min(region.highest[at]));
            }
            if region.lowest[row.clone()].iter().sum::<u32>() > 100 {
                region.lowest[row.clone()].copy_from_slice(&self.region.lowest[row.clone()]);
            }
            let is_closed = |&at: &usize| {
                !choices[at].pools.is_empty()
                    && conditions.parts(choices[at]).all(|(pool, _)| shunned[pool])
            };
            // Those without pods come first, so that the last one left open is one that has some.
            for at in
                row.clone().filter(is_closed).sorted_by_key(|&at| !conditions.is_empty(choices[at]))
            {
                let others: u32 = row
                    .clone()
                    .filter(|&other| other != at)
                    .map(|other| region.highest[other])
                    .sum();
                if row.clone().any(|other| {
                    !is_closed(&other)
                        || conditions.is_empty(choices[at]) && !conditions.is_empty(choices[other])
                }) {
                    region.highest[at] = region.lowest[at]
                        .max(100u32.saturating_sub(others))
                        .min(region.highest[at]);
                }
            }
        }
        region
    }

    /// Whether `percents` give a pool that is `shunned`, or has no pods, more than they must.
    pub fn strands(
        &self,
        percents: &[u32],
        conditions: &Conditions,
        shunned: &[bool],
        floor: u32,
    ) -> bool {
        let region = self.bounds(conditions, shunned, floor);
        percents.iter().zip(&region.highest).any(|(percent, highest)| percent > highest)
    }

    /// The weights that fit at the least added cost, found from `start` a point at a time. `None` if
    /// there are none.
    pub fn cheapest(
        &self,
        start: &[u32],
        conditions: &Conditions,
        shunned: &[bool],
        floor: u32,
    ) -> Option<Vec<u32>> {
        let region = self.bounds(conditions, shunned, floor);
        let mut percents = start.to_vec();
        for _ in 0..=100 * percents.len() {
            let queues = Queues::new(&self.model, conditions, &percents);
            let over = (0..percents.len()).find(|&at| percents[at] > region.highest[at]);
            if over.is_none() && queues.fit() {
                return Some(percents);
            }
            let (from, to) = self.best_move(&queues, &region, &percents, over)?;
            percents[from] -= 1;
            percents[to] += 1;
        }
        None
    }

    /// The point whose move takes most off the mean time of the calls, for what it costs. The mean
    /// is convex where a percentile is not, so these moves never give up on a pool.
    fn best_move(
        &self,
        queues: &Queues,
        region: &Region,
        percents: &[u32],
        forced: Option<usize>,
    ) -> Option<(usize, usize)> {
        let conditions = queues.conditions;
        let dearest = self.choices().map(|choice| choice.price).fold(f64::MIN_POSITIVE, f64::max);
        let of_row = |(row, range): (&RowModel, &std::ops::Range<usize>)| {
            let point = (conditions.rate_of(row) / 100.0).max(1e-6);
            // The seconds that the calls take in all, for each call that is added to a choice.
            let marginal = |choice: &ChoiceModel, added: f64| {
                let at_pool = |(pool, part): (usize, f64)| {
                    let total =
                        |added: f64| (queues.rates[pool] + added) * queues.mean_time(pool, added);
                    (total(added * part) - total(0.0)) / added
                };
                choice.delay + conditions.parts(choice).map(at_pool).sum::<f64>()
            };
            let ends = |added: f64, can: &dyn Fn(usize) -> bool| {
                let ends = range.clone().zip(&row.choices).filter(|&(at, _)| can(at));
                ends.map(|(at, choice)| (at, marginal(choice, added), choice)).collect_vec()
            };
            let givers = ends(-point, &|at| {
                forced.map_or(percents[at] > region.lowest[at], |only| at == only)
            });
            let takers = ends(point, &|at| percents[at] < region.highest[at]);
            let moves =
                givers.into_iter().cartesian_product(takers).filter(|(from, to)| from.0 != to.0);
            let scored = moves.filter_map(|((from, saved, giver), (to, added, taker))| {
                let demand = self.model.pools[*taker.pools.first()?].demand;
                let price = (taker.price - giver.price).max(0.0) + NEGLIGIBLE_PRICE * dearest;
                match forced {
                    Some(_) => Some((-added, (from, to))),
                    None => (saved - added > LEAST_GAIN * demand && !conditions.is_empty(taker))
                        .then(|| ((saved - added) / price, (from, to))),
                }
            });
            scored.collect_vec()
        };
        let moves = self.model.rows.iter().zip(&region.rows).flat_map(of_row);
        moves.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, found)| found)
    }

    /// Weights in proportion to capacity, as Istio's default has them. Pools that are `shunned` get
    /// only what would overload the others.
    pub fn by_capacity(&self, conditions: &Conditions, shunned: &[bool], floor: u32) -> Vec<u32> {
        let capacity = |pool: usize| self.model.pools[pool].capacity(conditions.pods[pool]);
        let total = |of_shunned: bool| {
            (0..shunned.len())
                .filter(|&pool| shunned[pool] == of_shunned)
                .map(capacity)
                .sum::<f64>()
        };
        let load = conditions
            .rates
            .iter()
            .chain(self.model.pools.iter().map(|pool| &pool.unsteered))
            .sum::<f64>();
        let spilt =
            ((load / NEAR_SATURATION - total(false)) / total(true).max(1e-12)).clamp(0.0, 1.0);
        let weight = |choice: &ChoiceModel| {
            choice
                .pools
                .iter()
                .map(|&pool| capacity(pool) * if shunned[pool] { spilt } else { 1.0 })
                .sum::<f64>()
        };
        let mut weights = self.choices().map(weight).collect_vec();
        let region = self.bounds(conditions, &vec![false; shunned.len()], floor);
        for row in &region.rows {
            let (fixed, free): (Vec<_>, Vec<_>) =
                row.clone().partition(|&at| region.lowest[at] == region.highest[at]);
            fixed.iter().for_each(|&at| weights[at] = f64::from(region.lowest[at]) / 100.0);
            let sum =
                |some: &[usize], weights: &[f64]| some.iter().map(|&at| weights[at]).sum::<f64>();
            let (left, total) = (1.0 - sum(&fixed, &weights), sum(&free, &weights));
            free.iter().for_each(|&at| {
                weights[at] =
                    if total > 0.0 { weights[at] * left / total } else { region.centre[at] }
            });
        }
        region.rounded(&weights)
    }
}

/// A row's weights in the order of its choices, as whole percentages.
fn percents(row: &RowModel, to: &BTreeMap<String, u32>) -> Vec<u32> {
    whole(row.choices.iter().map(|choice| to.get(&choice.key).copied().unwrap_or(0).into()))
}

/// Whole percentages in proportion to `weights`.
fn whole(weights: impl Iterator<Item = f64>) -> Vec<u32> {
    let weights = weights.collect_vec();
    let (count, total) = (weights.len(), weights.iter().sum::<f64>().max(f64::MIN_POSITIVE));
    let rows = std::iter::once(0..count).collect();
    let row =
        Region { rows, lowest: vec![0; count], highest: vec![100; count], ..Region::default() };
    row.rounded(&weights.iter().map(|weight| weight / total).collect_vec())
}
