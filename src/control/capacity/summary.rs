//! Reduces the model of the next window to one small model for each steered service.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::queue::{Conditions, Queues};
use super::service::{Budget, Callers, ChoiceModel, Fitted, PoolModel, RowModel, ServiceModel};
use crate::api::target::TargetKind;
use crate::control::forecast::forecaster::Forecast;
use crate::control::forecast::setpoint::Setpoint;
use crate::control::forecast::splits::Binding;
use crate::control::forecast::steered::SteeredModel;
use crate::control::problem::fitted::Problem;
use crate::control::problem::gusts::Gusts;
use crate::fit::Site;
use crate::mesh::locality;
use crate::model::application::Variability;
use crate::model::saturation::SAFE;

/// The reflex keeps a percentile this far under its limit, since half a minute of it is noisy.
const ALARM: f64 = 0.97;
/// However near its limit the step has brought an objective, calls may slow down by this share, and
/// a pool may get this much busier, before that is danger.
const LEAST_SLACK: f64 = 0.05;
const LEAST_ROOM: f64 = 0.03;

/// A step's plan for the next window.
pub struct Plan<'a> {
    pub problem: &'a Problem<'a>,
    pub model: &'a SteeredModel,
    pub percents: &'a [u32],
    /// The forecast under them.
    pub forecast: &'a Forecast<f64>,
    pub setpoints: &'a [Setpoint],
    pub gusts: Gusts,
}

impl Plan<'_> {
    /// A model for each service that a row chooses among the pools of.
    pub fn services(&self) -> Vec<ServiceModel> {
        let (splits, pools) = (&self.model.splits, &self.model.application.pools);
        let family_of = |row: usize| {
            let choices = &splits.choices[splits.rows[row].choices.clone()];
            Some((pools[*choices.iter().flat_map(|choice| &choice.pools).next()?].family, row))
        };
        let rows = (0..splits.rows.len()).filter_map(family_of).into_group_map();
        let members = (0..pools.len()).into_group_map_by(|&pool| pools[pool].family);
        let (branches, slacks, demands) =
            (self.branches_by_choice(), self.slacks(), self.demands());
        let service = |(family, rows): (usize, Vec<usize>)| {
            let pools = &members[&family];
            let mut service = self.service(pools, &rows, &branches, &demands);
            let slack =
                pools.iter().filter_map(|&pool| slacks[pool]).min_by(|a, b| a.0.total_cmp(&b.0));
            let choices = rows.iter().flat_map(|&row| splits.rows[row].choices.clone());
            let percents = choices.map(|choice| self.percents[choice]).collect_vec();
            add_vacant_pools(&mut service, &percents);
            set_limits(&mut service, &percents, slack);
            service
        };
        rows.into_iter().sorted().map(service).filter(ServiceModel::is_sound).collect()
    }

    /// For each choice, the branches that it leads along, each with its link's calls a second.
    /// Under both a route and a rule, a call is counted for the rule.
    fn branches_by_choice(&self) -> Vec<Vec<(usize, f64)>> {
        let (splits, rates) = (&self.problem.seen.splits, &self.forecast.state.branch_rates);
        let mut branches = vec![Vec::new(); splits.choices.len()];
        for Binding(groups) in &splits.bindings {
            let ways =
                || groups.iter().flat_map(|group| group.ways.iter().map(move |way| (group, way)));
            let calls: f64 =
                ways().map(|(_, way)| way.branch).unique().map(|branch| rates[branch]).sum();
            for (group, way) in ways() {
                let choice = way.choice.or(group.choice);
                if let Some(choice) =
                    choice.filter(|&choice| !branches[choice].contains(&(way.branch, calls)))
                {
                    branches[choice].push((way.branch, calls));
                }
            }
        }
        branches
    }

    /// For each pool, the mean of a request's demand, and of its square.
    fn demands(&self) -> Vec<(f64, f64)> {
        let (application, state) = (&self.model.application, &self.forecast.state);
        let mut sums = vec![(0.0, 0.0, 0.0); application.pools.len()];
        for (node, rate) in application.nodes.iter().zip(&state.node_rates) {
            for member in &node.mix {
                // A pool that gets nothing still answers for what a request to it would need.
                let (demand, weight) =
                    (&application.classes[member.class].demand, (rate + 1e-9) * member.probability);
                let mean = demand.mean() * node.demand_scale;
                let (count, sum, squares) = &mut sums[node.pool];
                *count += weight;
                *sum += weight * mean;
                *squares += weight * mean * mean * (1.0 + demand.squared_variation());
            }
        }
        sums.into_iter().map(|(count, sum, squares)| (sum / count, squares / count)).collect()
    }

    /// For each pool that an objective depends on, the seconds by which a call to it may slow down,
    /// and that objective's tail. An objective's slack is shared among the steered calls it makes.
    fn slacks(&self) -> Vec<Option<(f64, f64)>> {
        let application = &self.model.application;
        let shares = self
            .model
            .shares(&self.percents.iter().map(|&percent| f64::from(percent)).collect_vec());
        let ways = self
            .model
            .splits
            .bindings
            .iter()
            .flat_map(|binding| &binding.0)
            .flat_map(|group| &group.ways);
        let steered = ways.map(|way| way.branch).collect_vec();
        let mut slacks: Vec<Option<(f64, f64)>> = vec![None; application.pools.len()];
        let objectives =
            itertools::izip!(&self.problem.percentiles, &self.forecast.latencies, self.setpoints);
        for (percentile, latency, setpoint) in objectives {
            let rate = |node: usize| self.forecast.state.node_rates[node] + 1e-9;
            let total: f64 = percentile.nodes.iter().map(|&node| rate(node)).sum();
            let start = percentile.nodes.iter().map(|&node| (node, rate(node) / total));
            let (visits, calls) = application.spread(start, &shares);
            let calls: f64 = steered.iter().map(|&branch| calls[branch]).sum();
            let slack = (ALARM * setpoint.limit / setpoint.correction - latency.percentile)
                / calls.max(1.0);
            for node in visits.iter().positions(|&visits| visits > 0.0) {
                let least = &mut slacks[application.nodes[node].pool];
                if least.is_none_or(|(least, _)| slack < least) {
                    *least = Some((slack, 1.0 - percentile.band.start));
                }
            }
        }
        slacks
    }

    fn service(
        &self,
        pools: &[usize],
        rows: &[usize],
        branches: &[Vec<(usize, f64)>],
        demands: &[(f64, f64)],
    ) -> ServiceModel {
        let (fit, splits) = (&self.problem.fit, &self.model.splits);
        let rates = &self.forecast.state.branch_rates;
        let along =
            |row: usize| splits.rows[row].choices.clone().flat_map(|choice| &branches[choice]);
        let caller =
            |branch: usize| fit.pools[fit.application.branches[branch].from].site.locality.as_str();
        let mut callers = BTreeMap::<&str, f64>::new();
        let mut steered = BTreeMap::<usize, f64>::new();
        for &(branch, _) in rows.iter().flat_map(|&row| along(row)) {
            *callers.entry(caller(branch)).or_default() += rates[branch];
            *steered.entry(fit.application.destination(branch).unwrap_or_default()).or_default() +=
                rates[branch];
        }
        let link_of =
            |branch: usize| fit.application.links.partition_point(|link| link.end <= branch);
        let hosts = rows
            .iter()
            .flat_map(|&row| along(row))
            .map(|&(branch, _)| &fit.links[link_of(branch)].host);
        let pool = |&pool: &usize| {
            self.pool(pool, demands[pool].0, steered.get(&pool).copied().unwrap_or(0.0))
        };
        let mut service = ServiceModel {
            name: fit.pools[pools[0]].site.service.clone(),
            hosts: hosts.filter(|host| !host.is_empty()).unique().cloned().collect(),
            pools: pools.iter().map(pool).collect(),
            callers: (callers.iter())
                .map(|(&locality, &rate)| Callers {
                    locality: locality.to_owned(),
                    rate: short(rate),
                })
                .collect(),
            rows: Vec::new(),
            fitted: Some(self.fitted(pools, demands)),
        };
        for &row in rows {
            let (split, target) =
                (&splits.rows[row], &self.problem.snapshot.targets[splits.rows[row].target]);
            let share = |(&locality, total): (&&str, &f64)| {
                let own = along(row).filter(|&&(branch, _)| caller(branch) == locality);
                short(own.map(|&(branch, _)| rates[branch]).sum::<f64>() / total.max(1e-12))
            };
            let choice = |choice: usize| self.choice(choice, pools, &branches[choice], demands);
            service.rows.push(RowModel {
                kind: target.kind,
                target: target.name.clone(),
                from: split.from.clone(),
                calls: callers.iter().map(share).collect(),
                choices: split.choices.clone().map(choice).collect(),
            });
        }
        service
    }

    fn pool(&self, position: usize, work: f64, steered: f64) -> PoolModel {
        let (facts, pool) =
            (&self.problem.fit.pools[position], &self.model.application.pools[position]);
        let state = &self.forecast.state.pools[position];
        let Variability { burstiness, regularity, balance, residual } = pool.variability;
        // A worker is held through its calls too.
        let demand = if state.rate > 1e-9 { state.inflow.offered / state.rate } else { work };
        PoolModel {
            site: facts.site.clone(),
            workload: self.problem.workloads[position].clone(),
            pods: if self.problem.ready[position] == Some(0) { 0 } else { pool.pods as u32 },
            cores: pool.cores,
            demand: short(demand.max(1e-9)),
            waiting: short((facts.own_seconds - work * facts.slowdown).max(0.0) + pool.overhead),
            unsteered: short((state.rate - steered).max(0.0)),
            variability: [burstiness, regularity, balance, residual].map(short),
        }
    }

    fn choice(
        &self,
        position: usize,
        pools: &[usize],
        branches: &[(usize, f64)],
        demands: &[(f64, f64)],
    ) -> ChoiceModel {
        let (choice, application) = (&self.model.splits.choices[position], &self.model.application);
        let mean = |of: &dyn Fn(usize) -> f64| {
            let total: f64 = branches.iter().map(|(_, calls)| calls).sum();
            short(
                branches.iter().map(|&(branch, calls)| calls * of(branch)).sum::<f64>()
                    / total.max(1e-12),
            )
        };
        let price = |branch: usize| {
            let pool = application.destination(branch).unwrap_or_default();
            self.problem.tariff.of_call(branch, pool, demands[pool].0)
        };
        ChoiceModel {
            key: choice.key.clone(),
            pools: pools.iter().positions(|pool| choice.pools.contains(pool)).collect(),
            price: mean(&price),
            delay: mean(&|branch| application.branches[branch].delay.mean()),
        }
    }

    fn fitted(&self, pools: &[usize], demands: &[(f64, f64)]) -> Fitted {
        let (problem, state) = (self.problem, &self.forecast.state);
        let rate = |pool: &usize| state.pools[*pool].rate;
        let busiest = pools.iter().max_by(|a, b| rate(a).total_cmp(&rate(b))).unwrap_or(&pools[0]);
        let (mean, square) = demands[*busiest];
        let seen =
            pools.iter().map(|&pool| &problem.fit.pools[pool]).filter(|facts| facts.requests > 0);
        // The calls of one request come together.
        let batch =
            pools.iter().map(rate).sum::<f64>() / state.entry_rates.iter().sum::<f64>().max(1e-12);
        Fitted {
            squared_variation: short((square / (mean * mean).max(1e-18) - 1.0).max(0.0)),
            budget: None,
            ceiling: SAFE,
            failing: short(
                seen.map(|facts| facts.failures as f64 / facts.requests as f64).fold(1.0, f64::min),
            ),
            sampling: short((problem.coverage.sampling / problem.snapshot.window.kept).min(1.0)),
            dispersion: short(self.gusts.dispersion * batch.max(1.0)),
            gust: short(self.gusts.deviation),
        }
    }
}

/// Sets the budget and the ceiling from where the service stands under the plan, so that the
/// small model's own error cancels.
fn set_limits(service: &mut ServiceModel, percents: &[u32], slack: Option<(f64, f64)>) {
    let conditions = Conditions::planned(service);
    let queues = Queues::new(service, &conditions, percents);
    let budget = slack.map(|(slack, tail)| {
        let planned = queues.percentile(tail);
        Budget { seconds: short(planned + slack.max(LEAST_SLACK * planned)), tail: short(tail) }
    });
    let ceiling = short(SAFE.max(queues.utilisation(queues.busiest()) + LEAST_ROOM));
    service.fitted = service.fitted.take().map(|fitted| Fitted { budget, ceiling, ..fitted });
}

/// A locality that is listed but has no pods may get some. They are taken to be like the others, and
/// as far away and as dear as any. One with a real share has pods that are not shown, and is left so.
fn add_vacant_pools(service: &mut ServiceModel, percents: &[u32]) {
    let ServiceModel { pools, rows, .. } = service;
    let Some(like) = pools.iter().find(|pool| pool.workload.is_some()).cloned() else { return };
    let mut percents = percents.iter();
    for row in rows {
        let most = |of: fn(&ChoiceModel) -> f64| row.choices.iter().map(of).fold(0.0, f64::max);
        let (price, delay) = (most(|choice| choice.price), most(|choice| choice.delay));
        for (choice, &percent) in row.choices.iter_mut().zip(percents.by_ref()) {
            if row.kind != TargetKind::DestinationRule || !choice.pools.is_empty() || percent > 1 {
                continue;
            }
            let site =
                Site { locality: locality::spoken(&choice.key).to_owned(), ..like.site.clone() };
            let position = pools.iter().position(|pool| pool.site == site).unwrap_or_else(|| {
                pools.push(PoolModel { site, pods: 0, unsteered: 0.0, ..like.clone() });
                pools.len() - 1
            });
            *choice = ChoiceModel { pools: vec![position], price, delay, ..choice.clone() };
        }
    }
}

/// Four digits, which keep the stored form short. JSON has no infinity.
fn short(value: f64) -> f64 {
    format!("{value:.3e}").parse().ok().filter(|value: &f64| value.is_finite()).unwrap_or(0.0)
}
