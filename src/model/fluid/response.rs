//! The time that a request spends in a set of classes, if it gets the mean processor share
//! throughout (3.48).

use nalgebra::Complex;

use super::flow::Graph;
use super::laplace::{self, Point};
use super::{ClassId, Error, PhaseType, Stationary};
use crate::model::{Real, root};

/// The distribution of the time from entering a set of classes to leaving it.
#[derive(Debug, Clone)]
pub struct ResponseTime<'a, R> {
    graph: Graph<R>,
    stages: Vec<Stage<'a, R>>,
}

/// One node of the graph.
#[derive(Debug, Clone)]
struct Stage<'a, R> {
    demand: &'a PhaseType,
    slowdown: R,
    /// The probability of starting here.
    entry: R,
    /// The probability of leaving the set after being served here.
    exit: R,
}

impl<'a, R: Real> Stationary<'a, R> {
    /// The response time of all requests that enter `classes`.
    pub fn response_time(&self, classes: &[ClassId]) -> Result<ResponseTime<'a, R>, Error> {
        self.response_time_from(classes, classes)
    }

    /// The response time over `classes` of only those requests that enter them at one of `starts`.
    pub fn response_time_from(
        &self,
        starts: &[ClassId],
        classes: &[ClassId],
    ) -> Result<ResponseTime<'a, R>, Error> {
        let network = self.network;
        let mut inside = vec![false; network.classes.len()];
        classes.iter().chain(starts).for_each(|&class| inside[class] = true);
        let entering = self.entering(starts, &inside);
        let total: R = entering.iter().copied().sum();
        let graph = Graph::reachable(network, starts.iter().copied(), |class| inside[class]);
        if total <= 0.0 || graph.trap().is_some() {
            return Err(Error::NeverEntered);
        }
        let stage = |&id: &ClassId| {
            let class = &network.classes[id];
            let staying = class.routes.iter().filter(|(to, _)| inside[*to]).map(|route| route.1);
            Stage {
                demand: &class.demand,
                slowdown: self.queues[class.queue].slowdown,
                entry: entering[id] / total,
                exit: R::one() - staying.sum::<R>(),
            }
        };
        Ok(ResponseTime { stages: graph.classes.iter().map(stage).collect(), graph })
    }

    /// The flow from outside the set into each of `starts` (3.47), by class.
    fn entering(&self, starts: &[ClassId], inside: &[bool]) -> Vec<R> {
        let classes = &self.network.classes;
        let mut from_outside: Vec<R> = classes.iter().map(|class| class.arrival_rate).collect();
        for (id, class) in classes.iter().enumerate().filter(|(id, _)| !inside[*id]) {
            for &(to, share) in &class.routes {
                from_outside[to] += self.classes[id].throughput * share;
            }
        }
        let mut entering = vec![R::zero(); classes.len()];
        starts.iter().for_each(|&class| entering[class] = from_outside[class]);
        entering
    }
}

impl<R: Real> ResponseTime<'_, R> {
    /// The mean, in seconds.
    pub fn mean(&self) -> R {
        let visits = self.graph.flows(|node| self.stages[node].entry);
        self.stages
            .iter()
            .zip(visits)
            .map(|(s, visits)| visits * s.slowdown * s.demand.mean())
            .sum()
    }

    /// The probability of taking longer than `seconds`, to about eight decimal places.
    pub fn survival(&self, seconds: f64) -> R {
        if seconds > 0.0 { self.at(seconds).survival } else { R::one() }
    }

    /// The time within which a share `quantile` of requests finish, for `0 < quantile < 1`.
    pub fn percentile(&self, quantile: f64) -> R {
        let (real, tail) = (self.real(), 1.0 - quantile);
        let mean = real.mean();
        // Markov's inequality bounds the search.
        let time = root::newton(0.0..mean / tail, mean, |time| {
            let point = real.at(time);
            (tail - point.survival, point.density)
        });
        let point = self.at(time);
        // Between two far-apart modes there may be no density to divide by.
        (point.survival - tail) / point.density.max(1e-6 * tail / time) + time
    }

    fn at(&self, seconds: f64) -> Point<R> {
        laplace::invert(seconds, |s| {
            let visit = |node: usize| {
                let Stage { demand, slowdown, .. } = self.stages[node];
                demand.transform(Complex::new(slowdown * s.re, slowdown * s.im))
            };
            let served = self.graph.solve(|node| self.stages[node].entry, visit);
            served.iter().zip(&self.stages).map(|(served, stage)| *served * stage.exit).sum()
        })
    }

    fn real(&self) -> ResponseTime<'_, f64> {
        let stages = self.stages.iter().map(|stage| Stage {
            demand: stage.demand,
            slowdown: stage.slowdown.re(),
            entry: stage.entry.re(),
            exit: stage.exit.re(),
        });
        ResponseTime { graph: self.graph.real(), stages: stages.collect() }
    }
}
