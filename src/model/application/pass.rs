//! Response-time distributions, built from the callees up.
//!
//! The thesis (3.48) gives every request the mean processor share, which thins the tail. Here a
//! request's time in a pod is its demand times a random slowdown. Sequential calls add up, a
//! parallel stage takes its slowest lane, and a link is a mixture of its branches.

use smallvec::{SmallVec, smallvec};

use super::histogram::Histogram;
use super::scale::{Scale, slowdowns};
use super::{Application, Member, Stationary};
use crate::model::{Real, Scalar};

/// A number that a pass takes from the stationary point.
#[derive(Debug, Clone, Copy)]
pub enum Input {
    Constant(f64),
    /// A branch's share.
    Share(usize),
    /// What a pool holds its requests up by: a wait in seconds where they take turns, or else the
    /// excess of their slowdown.
    Loss(usize),
    /// The share of a pool's requests that it holds up.
    Affected(usize),
    /// The requests a second to a node.
    Rate(usize),
    /// One over those to all the nodes asked about.
    PerRequest,
}

/// A stationary point, and the nodes whose response time is asked for.
#[derive(Debug)]
pub struct Point<'p, R> {
    pub application: &'p Application,
    pub shares: &'p [R],
    pub state: &'p Stationary<R>,
    pub nodes: &'p [usize],
}

impl<R: Scalar> Point<'_, R> {
    pub fn input(&self, input: Input) -> R {
        match input {
            Input::Constant(value) => value.into(),
            Input::Share(branch) => self.shares[branch],
            Input::Loss(pool) if self.application.pools[pool].takes_turns() => {
                self.state.pools[pool].queueing_time()
            }
            Input::Loss(pool) => self.state.pools[pool].congestion.excess,
            Input::Affected(pool) => self.state.pools[pool].congestion.affected,
            // A node that gets nothing still answers for what a request to it would meet.
            Input::Rate(node) => self.state.node_rates[node] + 1e-30,
            Input::PerRequest => {
                R::from(1.0)
                    / self.nodes.iter().map(|&node| self.input(Input::Rate(node))).sum::<R>()
            }
        }
    }
}

/// How one histogram follows from earlier ones, which are named by their position in the pass.
#[derive(Debug)]
pub(super) enum Operation {
    /// The own work of one of a node's classes.
    Work {
        node: usize,
        member: usize,
    },
    /// The wait for a turn in a pool.
    Queueing {
        pool: usize,
    },
    /// A branch's delay, on top of its callee's response if it has one.
    Reply {
        branch: usize,
        response: Option<usize>,
    },
    Sum(usize, usize),
    Slowest(usize, usize),
    Shifted(usize, f64),
    Mixture(SmallVec<[(Input, usize); 3]>),
}

/// One evaluation, in which each node and link is worked out once.
pub struct Pass<'p, R> {
    pub(super) point: &'p Point<'p, R>,
    pub(super) scale: &'p Scale,
    /// The last is the response time asked for.
    pub(super) steps: Vec<(Operation, Histogram<R>)>,
    nodes: Vec<Option<u32>>,
    links: Vec<Option<u32>>,
}

impl<'p, R: Real> Pass<'p, R> {
    pub fn new(point: &'p Point<'p, R>, scale: &'p Scale) -> Self {
        let Application { nodes, links, .. } = point.application;
        let (nodes, links) = (vec![None; nodes.len()], vec![None; links.len()]);
        let mut pass = Self { point, scale, steps: Vec::new(), nodes, links };
        let parts = point.nodes.iter().map(|&node| (Input::Rate(node), pass.node(node))).collect();
        let all = pass.push(Operation::Mixture(parts));
        pass.push(Operation::Mixture(smallvec![(Input::PerRequest, all)]));
        pass
    }

    /// The response time over all requests to the nodes asked about.
    pub fn times(&self) -> &Histogram<R> {
        &self.steps[self.steps.len() - 1].1
    }

    fn node(&mut self, position: usize) -> usize {
        if let Some(known) = self.nodes[position] {
            return known as usize;
        }
        let application = self.point.application;
        let node = &application.nodes[position];
        let mut classes = SmallVec::new();
        for (at, member) in node.mix.iter().enumerate() {
            let own = self.push(Operation::Work { node: position, member: at });
            classes.push((Input::Constant(member.probability), self.after_calls(own, member)));
        }
        let mut response = match classes[..] {
            [(Input::Constant(1.0), only)] => only,
            _ => self.push(Operation::Mixture(classes)),
        };
        if application.pools[node.pool].takes_turns() {
            let queueing = self.push(Operation::Queueing { pool: node.pool });
            response = self.push(Operation::Sum(response, queueing));
        }
        self.nodes[position] = Some(response as u32);
        response
    }

    fn after_calls(&mut self, own: usize, member: &Member) -> usize {
        let class = &self.point.application.classes[member.class];
        let mut total = own;
        for lanes in &class.stages {
            let mut stage = None;
            for calls in lanes {
                let mut lane = None;
                for &call in calls {
                    let link = self.link(member.links[call]);
                    lane = self.joined(lane, Some(link), Operation::Sum);
                }
                stage = self.joined(stage, lane, Operation::Slowest);
            }
            total = stage.map_or(total, |stage| self.push(Operation::Sum(total, stage)));
        }
        if class.wait_offset == 0.0 {
            return total;
        }
        self.push(Operation::Shifted(total, class.wait_offset / self.scale.step_seconds))
    }

    fn joined(
        &mut self,
        one: Option<usize>,
        other: Option<usize>,
        operation: fn(usize, usize) -> Operation,
    ) -> Option<usize> {
        one.zip(other).map(|(one, other)| self.push(operation(one, other))).or(one).or(other)
    }

    fn link(&mut self, link: usize) -> usize {
        if let Some(known) = self.links[link] {
            return known as usize;
        }
        let application = self.point.application;
        let reply = |branch: usize| {
            let response = application.branches[branch].node.map(|node| self.node(node));
            (Input::Share(branch), self.push(Operation::Reply { branch, response }))
        };
        let replies = application.links[link].clone().map(reply).collect();
        let mixture = self.push(Operation::Mixture(replies));
        self.links[link] = Some(mixture as u32);
        mixture
    }

    fn push(&mut self, operation: Operation) -> usize {
        let histogram = self.result(&operation);
        self.steps.push((operation, histogram));
        self.steps.len() - 1
    }

    fn result(&self, operation: &Operation) -> Histogram<R> {
        let (point, application) = (self.point, self.point.application);
        let at = |step: usize| &self.steps[step].1;
        let held_up = |pool| (point.input(Input::Loss(pool)), point.input(Input::Affected(pool)));
        let mut mixture = Histogram::empty();
        match *operation {
            Operation::Work { node, member } => {
                let (pool, work) = (application.nodes[node].pool, |level| {
                    self.scale.work(application, node, member, level)
                });
                if application.pools[pool].takes_turns() {
                    return work(0).lifted();
                }
                let (excess, affected) = held_up(pool);
                for (level, weight) in slowdowns(excess, affected).into_iter().enumerate() {
                    mixture.mix_in::<f64>(weight, work(level));
                }
                mixture
            }
            Operation::Queueing { pool } => {
                let (seconds, affected) = held_up(pool);
                self.scale.queueing(seconds, affected)
            }
            Operation::Reply { branch, response } => {
                let delay = self.scale.delay(application, branch);
                response.map_or_else(|| delay.lifted(), |response| at(response).plus::<f64>(delay))
            }
            Operation::Sum(one, other) => at(one).plus::<R>(at(other)),
            Operation::Slowest(one, other) => at(one).slowest(at(other)),
            Operation::Shifted(step, offset) => at(step).shifted(offset),
            Operation::Mixture(ref parts) => {
                for &(weight, part) in parts {
                    mixture.mix_in::<R>(point.input(weight), at(part));
                }
                mixture
            }
        }
    }
}
