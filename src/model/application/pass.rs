//! Response-time distributions, built from the callees up.
//!
//! The thesis (3.48) gives every request the mean processor share, which thins the tail. Here a
//! request's time in a pod is its demand times a random slowdown. Sequential calls add up, a
//! parallel stage takes its slowest lane, and a link is a mixture of its branches.

use std::cell::OnceCell;
use std::sync::OnceLock;

use super::histogram::{Histogram, STEPS};
use super::{Application, Congestion, Empirical, Member, Node, Stationary};
use crate::model::Real;

/// Slowdowns are mixed from these fixed levels, so that only their weights depend on the shares.
const LEVELS: usize = 56;
const FIRST_EXCESS: f64 = 0.05;
const LEVEL_RATIO: f64 = 1.35;
/// Levels are dropped once this little probability is left for them.
const NEGLIGIBLE: f64 = 1e-12;

/// Histograms that are made when first needed.
type Lazy = Vec<OnceLock<Histogram<f64>>>;

/// One grid, with the parts of the distributions that no share can change.
#[derive(Debug)]
pub struct Scale {
    pub step_seconds: f64,
    delays: Lazy,
    /// By node, class and level of slowdown.
    work: Vec<OnceLock<Vec<Lazy>>>,
}

impl Scale {
    /// A grid that ends at `end_seconds`.
    pub fn new(application: &Application, end_seconds: f64) -> Self {
        Self {
            step_seconds: end_seconds / STEPS as f64,
            delays: vec![OnceLock::new(); application.branches.len()],
            work: vec![OnceLock::new(); application.nodes.len()],
        }
    }

    fn delay(&self, application: &Application, branch: usize) -> &Histogram<f64> {
        self.delays[branch].get_or_init(|| self.histogram(&application.branches[branch].delay, 1.0))
    }

    /// The time that one of a node's classes spends on its own work, at one level of slowdown.
    fn work(
        &self,
        application: &Application,
        node: usize,
        member: usize,
        level: usize,
    ) -> &Histogram<f64> {
        let Node { mix, demand_scale, .. } = &application.nodes[node];
        let levels = self.work[node].get_or_init(|| vec![vec![OnceLock::new(); LEVELS]; mix.len()]);
        let demand = &application.classes[mix[member].class].demand;
        levels[member][level]
            .get_or_init(|| self.histogram(demand, demand_scale * (1.0 + excess_at(level))))
    }

    fn histogram(&self, times: &Empirical, factor: f64) -> Histogram<f64> {
        Histogram::of_points(
            times.points().map(|(time, share)| (time * factor / self.step_seconds, share)),
        )
    }
}

fn excess_at(level: usize) -> f64 {
    if level == 0 { 0.0 } else { FIRST_EXCESS * LEVEL_RATIO.powi(level as i32 - 1) }
}

/// Probabilities at rising `levels`, the first of them zero, for a value that is exponential with
/// probability `affected` and else zero. Sharing each value between its two neighbours keeps `mean`.
fn exponential_weights<R: Real>(mean: R, affected: R, levels: impl Iterator<Item = f64>) -> Vec<R> {
    if affected.re() < NEGLIGIBLE || mean.re() <= 0.0 {
        return vec![R::one()];
    }
    let decay = -affected / mean;
    let mut weights = Vec::new();
    let (mut low, mut beyond_low, mut reaching) = (0.0, mean, R::one());
    for high in levels.skip(1) {
        let beyond_high = mean * (decay * high).exp();
        let passing = (beyond_low - beyond_high) / (high - low);
        weights.push(reaching - passing);
        if passing.re() < NEGLIGIBLE {
            break;
        }
        (low, beyond_low, reaching) = (high, beyond_high, passing);
    }
    weights
}

/// One evaluation, in which each node and link is worked out once.
pub struct Pass<'p, R> {
    application: &'p Application,
    scale: &'p Scale,
    shares: &'p [R],
    state: &'p Stationary<R>,
    /// The distributions of the nodes that no derivative reaches.
    constants: Vec<Option<&'p Histogram<f64>>>,
    nodes: Vec<OnceCell<Histogram<R>>>,
    links: Vec<OnceCell<Histogram<R>>>,
}

impl<'p, R: Real> Pass<'p, R> {
    pub fn new(
        application: &'p Application,
        scale: &'p Scale,
        shares: &'p [R],
        state: &'p Stationary<R>,
    ) -> Self {
        let nodes = vec![OnceCell::new(); application.nodes.len()];
        let links = vec![OnceCell::new(); application.links.len()];
        Self { application, scale, shares, state, constants: vec![None; nodes.len()], nodes, links }
    }

    /// A weight reaches only the pools below its link and the nodes above those, which in a large
    /// mesh are few.
    pub fn reuse(&mut self, known: &'p [Option<Histogram<f64>>]) {
        let application = self.application;
        for (position, node) in application.nodes.iter().enumerate().rev() {
            let is_constant = |branch: usize| {
                let callee = application.branches[branch].node;
                self.shares[branch].is_constant()
                    && callee.is_none_or(|callee| {
                        self.constants[callee].is_some() || known[callee].is_none()
                    })
            };
            let mut branches = node
                .mix
                .iter()
                .flat_map(|member| &member.links)
                .flat_map(|&link| application.links[link].clone());
            if known[position].is_some()
                && self.state.pools[node.pool].congestion.excess.is_constant()
                && branches.all(is_constant)
            {
                self.constants[position] = known[position].as_ref();
            }
        }
    }

    pub fn into_nodes(self) -> Vec<Option<Histogram<R>>> {
        self.nodes.into_iter().map(OnceCell::into_inner).collect()
    }

    pub fn over(&self, nodes: &[usize]) -> Histogram<R> {
        // A node that gets nothing still answers for what a request to it would meet.
        let rate = |node: usize| self.state.node_rates[node] + 1e-30;
        let total: R = nodes.iter().map(|&node| rate(node)).sum();
        let mut times = Histogram::empty();
        for &node in nodes {
            times.mix_in::<R>(rate(node) / total, self.node(node));
        }
        times
    }

    fn node(&self, position: usize) -> &Histogram<R> {
        self.nodes[position].get_or_init(|| {
            if let Some(constant) = self.constants[position] {
                return constant.lifted();
            }
            let node = &self.application.nodes[position];
            let pool = &self.state.pools[node.pool];
            let Congestion { excess, affected, .. } = pool.congestion;
            if self.application.pools[node.pool].takes_turns() {
                let mean = pool.queueing_time() / self.scale.step_seconds;
                let steps = (0..=STEPS).map(|step| step as f64);
                let queueing = Histogram::new(exponential_weights(mean, affected, steps), mean);
                self.served(position, &[R::one()]).plus::<R>(&queueing)
            } else {
                let levels = (0..LEVELS).map(excess_at);
                self.served(position, &exponential_weights(excess, affected, levels))
            }
        })
    }

    /// Own work at the given weights of the slowdown levels, and then the calls.
    fn served(&self, node: usize, slowdowns: &[R]) -> Histogram<R> {
        let mut times = Histogram::empty();
        for (position, member) in self.application.nodes[node].mix.iter().enumerate() {
            let mut own = Histogram::empty();
            for (level, &weight) in slowdowns.iter().enumerate() {
                own.mix_in::<f64>(weight, self.scale.work(self.application, node, position, level));
            }
            times.mix_in::<R>(R::from(member.probability), &self.after_calls(own, member));
        }
        times
    }

    fn after_calls(&self, own: Histogram<R>, member: &Member) -> Histogram<R> {
        let class = &self.application.classes[member.class];
        let lane = |calls: &Vec<usize>| {
            let mut calls = calls.iter().map(|&call| self.link(member.links[call]));
            let first = calls.next()?.clone();
            Some(calls.fold(first, |sum, call| sum.plus::<R>(call)))
        };
        let stages = class.stages.iter().filter_map(|lanes| {
            lanes.iter().filter_map(lane).reduce(|slowest, lane| slowest.slowest(&lane))
        });
        let total = stages.fold(own, |sum, stage| sum.plus::<R>(&stage));
        if class.wait_offset == 0.0 {
            return total;
        }
        total.shifted(class.wait_offset / self.scale.step_seconds)
    }

    fn link(&self, link: usize) -> &Histogram<R> {
        self.links[link].get_or_init(|| {
            let mut times = Histogram::empty();
            for branch in self.application.links[link].clone() {
                let (share, delay) =
                    (self.shares[branch], self.scale.delay(self.application, branch));
                match self.application.branches[branch].node {
                    Some(node) => {
                        let reply = self.node(node).plus::<f64>(delay);
                        times.mix_in::<R>(share, &reply);
                    }
                    None => times.mix_in::<f64>(share, delay),
                }
            }
            times
        })
    }
}
