//! The stationary point: flows from the traffic equations, and populations from the flows.

use nalgebra::{DMatrix, DVector};
use num_dual::{Dual64, DualNum};

use super::{Application, Arrivals, Congestion, Discipline, Entry, Inflow, Member, QUOTA_PERIOD};
use crate::model::Scalar;

const MAX_NEWTON_STEPS: usize = 40;
const MAX_HALVINGS: usize = 20;
const THROUGHPUT_TOLERANCE: f64 = 1e-9;
/// A worker is held through its calls, so each level of nested worker pools needs one more sweep.
const MAX_NESTED_WORKER_POOLS: usize = 6;
/// Keeps ratios of flows finite at a pool that gets nothing.
const NO_FLOW: f64 = 1e-30;

/// The mean state of an application under given shares.
#[derive(Debug, Clone)]
pub struct Stationary<R> {
    /// Requests a second into each entry.
    pub entry_rates: Vec<R>,
    /// Requests a second into each node.
    pub node_rates: Vec<R>,
    /// Calls a second along each branch.
    pub branch_rates: Vec<R>,
    /// The state of each pool.
    pub pools: Vec<PoolState<R>>,
}

/// The mean state of one pool.
#[derive(Debug, Clone, Copy)]
pub struct PoolState<R> {
    /// Requests a second.
    pub rate: R,
    /// Cores kept busy.
    pub busy_cores: R,
    /// Requests in sidecars.
    in_sidecars: R,
    /// What comes in.
    pub inflow: Inflow<R>,
    /// How requests are held up.
    pub congestion: Congestion<R>,
}

impl<R: Scalar> PoolState<R> {
    /// Requests being worked on or queueing. Those that wait for a call are elsewhere.
    pub fn population(&self) -> R {
        self.busy_cores + self.in_sidecars + self.inflow.offered * self.congestion.excess
    }

    /// The mean time that a request waits for a worker.
    pub(super) fn queueing_time(&self) -> R {
        self.inflow.offered * self.congestion.excess / (self.rate + NO_FLOW)
    }
}

impl Application {
    /// The stationary point under `shares`, one for each branch.
    pub fn stationary<R: Scalar>(&self, shares: &[R]) -> Stationary<R> {
        let closed = self.closed_entries().count();
        if closed == 0 {
            return self.at_throughputs(shares, &[]);
        }
        let real: Vec<f64> = shares.iter().map(|share| share.value()).collect();
        let (root, inverse) = self.closed_throughputs(&real);
        // One more Newton step, in dual numbers, differentiates the root implicitly.
        let root: Vec<R> = root.iter().map(|&value| R::from(value)).collect();
        let errors = self.littles_law_errors(shares, &root);
        let step = |row: usize| (0..closed).map(|j| errors[j] * inverse[(row, j)]).sum::<R>();
        let refined: Vec<R> = (0..closed).map(|row| root[row] - step(row)).collect();
        self.at_throughputs(shares, &refined)
    }

    /// Each closed entry with its clients and their time of thought.
    fn closed_entries(&self) -> impl Iterator<Item = (&Entry, f64, f64)> {
        self.entries.iter().filter_map(|entry| match entry.arrivals {
            Arrivals::Closed { clients, think } => Some((entry, clients, think)),
            Arrivals::Open { .. } => None,
        })
    }

    /// The logarithms of the closed entries' throughputs by damped Newton steps, and the inverse
    /// Jacobian there.
    fn closed_throughputs(&self, shares: &[f64]) -> (DVector<f64>, DMatrix<f64>) {
        let errors =
            |at: &DVector<f64>| DVector::from(self.littles_law_errors(shares, at.as_slice()));
        let idle = vec![NO_FLOW.ln(); self.closed_entries().count()];
        let mut root = DVector::from(idle);
        root -= errors(&root);
        let mut error = errors(&root);
        let mut inverse = self.inverse_jacobian(shares, &root);
        for _ in 0..MAX_NEWTON_STEPS {
            if error.norm() < THROUGHPUT_TOLERANCE {
                break;
            }
            let step = &inverse * &error;
            let better = (0..MAX_HALVINGS)
                .map(|halvings| &root - &step * 0.5f64.powi(halvings as i32))
                .map(|trial| (errors(&trial), trial))
                .find(|(trial_error, _)| trial_error.norm() < error.norm());
            let Some(found) = better else { break };
            (error, root) = found;
            inverse = self.inverse_jacobian(shares, &root);
        }
        (root, inverse)
    }

    fn inverse_jacobian(&self, shares: &[f64], at: &DVector<f64>) -> DMatrix<f64> {
        let shares: Vec<Dual64> = shares.iter().map(|&share| share.into()).collect();
        let size = at.len();
        let columns = (0..size).flat_map(|column| {
            let seeded = |(row, &value)| Dual64::new(value, f64::from(row == column));
            let point: Vec<Dual64> = at.iter().enumerate().map(seeded).collect();
            self.littles_law_errors(&shares, &point).into_iter().map(|error| error.eps)
        });
        let jacobian = DMatrix::from_iterator(size, size, columns);
        jacobian.try_inverse().unwrap_or_else(|| DMatrix::identity(size, size))
    }

    /// For each closed entry, `ln(throughput · (think + response) / clients)`.
    fn littles_law_errors<R: Scalar>(&self, shares: &[R], ln_throughputs: &[R]) -> Vec<R> {
        let state = self.at_throughputs(shares, ln_throughputs);
        let responses = self.mean_responses(shares, &state);
        let error = |((entry, clients, think), ln_throughput): ((&Entry, f64, f64), &R)| {
            let response: R =
                entry.nodes.iter().map(|&(node, share)| responses[node] * share).sum();
            *ln_throughput + ((response + think) / clients).apply(|ratio| ratio.ln())
        };
        self.closed_entries().zip(ln_throughputs).map(error).collect()
    }

    fn at_throughputs<R: Scalar>(&self, shares: &[R], ln_throughputs: &[R]) -> Stationary<R> {
        let mut closed =
            ln_throughputs.iter().map(|ln_throughput| ln_throughput.apply(|it| it.exp()));
        let rate = |entry: &Entry| match entry.arrivals {
            Arrivals::Open { rate } => R::from(rate),
            Arrivals::Closed { .. } => closed.next().unwrap_or(R::from(0.0)),
        };
        let mut state = self.flows(shares, self.entries.iter().map(rate).collect());
        state.pools = self.pool_states(shares, &state);
        self.hold_workers(shares, &mut state);
        state
    }

    fn flows<R: Scalar>(&self, shares: &[R], entry_rates: Vec<R>) -> Stationary<R> {
        let entries = self.entries.iter().zip(&entry_rates);
        let arriving = entries.flat_map(|(entry, &rate)| {
            entry.nodes.iter().map(move |&(node, share)| (node, rate * share))
        });
        let (node_rates, branch_rates) = self.spread(arriving, shares);
        Stationary { entry_rates, node_rates, branch_rates, pools: Vec::new() }
    }

    /// The rate at each node and along each branch that follows from rates `arriving` at some nodes.
    pub(crate) fn spread<R: Scalar>(
        &self,
        arriving: impl Iterator<Item = (usize, R)>,
        shares: &[R],
    ) -> (Vec<R>, Vec<R>) {
        let mut node_rates = vec![R::from(0.0); self.nodes.len()];
        let mut branch_rates = vec![R::from(0.0); self.branches.len()];
        arriving.for_each(|(node, rate)| node_rates[node] += rate);
        for (position, node) in self.nodes.iter().enumerate() {
            for member in &node.mix {
                for (&link, count) in member.links.iter().zip(&self.classes[member.class].calls) {
                    let calls = node_rates[position] * (member.probability * count);
                    for branch in self.links[link].clone() {
                        let rate = calls * shares[branch];
                        branch_rates[branch] += rate;
                        if let Some(callee) = self.branches[branch].node {
                            node_rates[callee] += rate;
                        }
                    }
                }
            }
        }
        (node_rates, branch_rates)
    }

    fn pool_states<R: Scalar>(&self, shares: &[R], flows: &Stationary<R>) -> Vec<PoolState<R>> {
        let zeros = || vec![R::from(0.0); self.pools.len()];
        let (mut rates, mut busy, mut elsewhere) = (zeros(), zeros(), zeros());
        // Shared waits come together under the first, where their share makes no difference.
        let family = |pool: usize| self.pools[pool].family.wrapping_add(1);
        let families = (0..self.pools.len()).map(family).max().unwrap_or(0);
        let mut family_rates = vec![R::from(0.0); families + 1];
        for (node, &rate) in self.nodes.iter().zip(&flows.node_rates) {
            rates[node.pool] += rate;
            busy[node.pool] += rate * self.mean_demand(node);
            family_rates[family(node.pool)] += rate;
        }
        for (branch, &rate) in flows.branch_rates.iter().enumerate() {
            if let Some(pool) = self.destination(branch) {
                elsewhere[pool] += rate * (R::from(1.0) - shares[branch]);
            }
        }
        let state = |position: usize| {
            let (pool, rate) = (&self.pools[position], rates[position]);
            let inflow = Inflow {
                offered: busy[position],
                family_share: rate / (family_rates[family(position)] + NO_FLOW),
                sent_elsewhere: elsewhere[position] / (rate + NO_FLOW),
            };
            PoolState {
                rate,
                busy_cores: busy[position],
                in_sidecars: rate * pool.overhead,
                inflow,
                congestion: pool.locally(inflow, busy[position] / (rate + NO_FLOW)),
            }
        };
        (0..self.pools.len()).map(state).collect()
    }

    /// Adds the time spent in calls to the load of pools whose workers are held through them.
    fn hold_workers<R: Scalar>(&self, shares: &[R], state: &mut Stationary<R>) {
        let held: Vec<usize> = (0..self.pools.len())
            .filter(|&pool| self.pools[pool].discipline != Discipline::Sharing)
            .collect();
        for _ in 0..held.len().min(MAX_NESTED_WORKER_POOLS) {
            let responses = self.mean_responses(shares, state);
            let mut offered = vec![R::from(0.0); self.pools.len()];
            for (position, node) in self.nodes.iter().enumerate() {
                let holding = responses[position] - state.pools[node.pool].queueing_time();
                offered[node.pool] += state.node_rates[position] * holding;
            }
            for &pool in &held {
                let pool_state = &mut state.pools[pool];
                pool_state.inflow.offered = offered[pool];
                pool_state.congestion =
                    self.pools[pool].locally(pool_state.inflow, R::from(QUOTA_PERIOD));
            }
        }
    }

    /// Each node's mean response time: exact for sequential calls, and close for parallel ones.
    fn mean_responses<R: Scalar>(&self, shares: &[R], state: &Stationary<R>) -> Vec<R> {
        let mut responses = vec![R::from(0.0); self.nodes.len()];
        for (position, node) in self.nodes.iter().enumerate().rev() {
            let (pool, demand) = (&state.pools[node.pool], self.mean_demand(node));
            let own = if self.pools[node.pool].takes_turns() {
                pool.queueing_time() + demand
            } else {
                (pool.congestion.excess + 1.0) * demand
            };
            let wait =
                |member: &Member| self.mean_wait(member, shares, &responses) * member.probability;
            responses[position] = own + node.mix.iter().map(wait).sum::<R>();
        }
        responses
    }

    fn mean_wait<R: Scalar>(&self, member: &Member, shares: &[R], responses: &[R]) -> R {
        let along = |branch: usize| {
            let way = &self.branches[branch];
            shares[branch]
                * (way.node.map_or(R::from(0.0), |node| responses[node]) + way.delay.mean())
        };
        let call = |&call: &usize| self.links[member.links[call]].clone().map(along).sum::<R>();
        let lane = |lane: &Vec<usize>| lane.iter().map(call).sum::<R>();
        // The 3-norm of the means is the mean of the largest for like lanes of variation 0.5.
        let stage = |lanes: &Vec<Vec<usize>>| match lanes.as_slice() {
            [only] => lane(only),
            _ => {
                let cubes = lanes.iter().map(lane).map(|mean| mean * mean * mean);
                (cubes.sum::<R>() + NO_FLOW).apply(|sum| sum.cbrt())
            }
        };
        let class = &self.classes[member.class];
        let wait = class.stages.iter().map(stage).sum::<R>() + class.wait_offset;
        if wait.value() > 0.0 { wait } else { R::from(0.0) }
    }
}
