//! An application as the thesis models it, to compare against: phase-type demands, one smoothing
//! constant a pool (3.35), and the percentile at the mean processor share (3.48).
//!
//! Every call path gets classes of its own, so that replies return to their caller and flow is
//! preserved. The thesis has no parallel calls: here the lane with the most calls is waited for,
//! and the others only load their pools, as calls that do not wait do.

use std::ops::Range;

use super::Real;
use super::application::{Application, Arrivals, Empirical, Latency, Member, Stationary};
use super::fluid::{self, ClassId, Network, Overload, PhaseType, Queue, Smoothing};

/// Paths multiply with depth, and this bounds the time that they take.
const MAX_CLASSES: usize = 20_000;
const DEMAND_PHASES: usize = 8;
const DELAY_PHASES: usize = 3;
/// A class needs some time; this much is none.
const SHORTEST_SECONDS: f64 = 1e-7;

/// Why the thesis's model has no answer.
#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
pub enum Error {
    /// The call graph has too many paths.
    #[error("`model: Thesis` needs over {MAX_CLASSES} classes here; use the default model")]
    TooLarge,
    /// The network cannot be solved.
    #[error("`model: Thesis` has no answer: {0}")]
    Network(#[from] fluid::Error),
}

/// The network of an application under given shares.
#[derive(Debug)]
pub struct Unrolled<R> {
    network: Network<R>,
    delays: usize,
    /// For each visit to a node: the node, the classes it starts in, and all its classes.
    visits: Vec<(usize, Vec<ClassId>, Range<ClassId>)>,
    classes: usize,
}

/// Classes, each with a probability.
type Ways<R> = Vec<(ClassId, R)>;

impl<R: Real> Unrolled<R> {
    /// The network under `shares`, whose `flows` give the load of calls that are not waited for.
    pub fn new(
        application: &Application,
        smoothing: &[Smoothing],
        shares: &[R],
        flows: &Stationary<R>,
    ) -> Result<Self, Error> {
        let mut network = Network::default();
        for (pool, &smoothing) in application.pools.iter().zip(smoothing) {
            network.add_queue(Queue::Shared { servers: pool.pods * pool.cores, smoothing });
        }
        let delays = network.add_queue(Queue::Delay);
        let mut unrolled = Self { network, delays, visits: Vec::new(), classes: 0 };
        let from = Source { application, shares };
        for entry in &application.entries {
            let (mut starts, mut ends) = (Ways::new(), Ways::new());
            for &(node, share) in &entry.nodes {
                let (first, last) = unrolled.visit(from, node)?;
                starts.extend(first.into_iter().map(|(class, p)| (class, p * share)));
                ends.extend(last);
            }
            match entry.arrivals {
                Arrivals::Open { rate } => unrolled.feed(&starts, R::from(rate)),
                Arrivals::Closed { clients, think } => {
                    let thinking = unrolled.class(delays, &Empirical::constant(think), 1.0, 1)?;
                    unrolled.network.add_clients(thinking, clients);
                    unrolled.connect(&vec![(thinking, R::one())], &starts);
                    unrolled.connect(&ends, &vec![(thinking, R::one())]);
                }
            }
        }
        for (node, rate) in unwaited_rates(from, flows).into_iter().enumerate() {
            if let Some(rate) = rate {
                let (starts, _) = unrolled.visit(from, node)?;
                unrolled.feed(&starts, rate);
            }
        }
        Ok(unrolled)
    }

    /// The network itself. Its first queues are the application's pools.
    pub fn network(&self) -> &Network<R> {
        &self.network
    }

    /// The stationary point, continued past overload.
    pub fn stationary(&self) -> Result<fluid::Stationary<'_, R>, Error> {
        Ok(self.network.stationary(Overload::Continue)?)
    }

    /// The response time over all requests to `nodes`.
    pub fn latency(
        &self,
        point: &fluid::Stationary<R>,
        nodes: &[usize],
        band: Range<f64>,
    ) -> Result<Latency<R>, Error> {
        let visits = || self.visits.iter().filter(|(node, ..)| nodes.contains(node));
        let starts: Vec<ClassId> = visits().flat_map(|(_, starts, _)| starts.clone()).collect();
        let classes: Vec<ClassId> = visits().flat_map(|(.., classes)| classes.clone()).collect();
        let time = point.response_time_from(&starts, &classes)?;
        let percentile = time.percentile(band.start);
        let cautious = if band.is_empty() {
            percentile
        } else {
            time.percentile(band.start.midpoint(band.end))
        };
        Ok(Latency { percentile, cautious, mean: time.mean() })
    }

    /// Adds one visit to `position`, and returns the classes that it starts and ends in.
    fn visit(&mut self, from: Source<R>, position: usize) -> Result<(Ways<R>, Ways<R>), Error> {
        let (node, first) = (&from.application.nodes[position], self.classes);
        let (mut starts, mut ends) = (Ways::new(), Ways::new());
        for member in &node.mix {
            let demand = &from.application.classes[member.class].demand;
            let work = self.class(node.pool, demand, node.demand_scale, DEMAND_PHASES)?;
            starts.push((work, R::from(member.probability)));
            let mut last = vec![(work, R::one())];
            for call in waited(from.application, member) {
                last = self.call(from, member.links[call], &last)?;
            }
            ends.extend(last);
        }
        self.visits.push((
            position,
            starts.iter().map(|&(class, _)| class).collect(),
            first..self.classes,
        ));
        Ok((starts, ends))
    }

    fn call(&mut self, from: Source<R>, link: usize, after: &Ways<R>) -> Result<Ways<R>, Error> {
        let mut ends = Ways::new();
        for position in from.application.links[link].clone() {
            let branch = &from.application.branches[position];
            let way = self.class(self.delays, &branch.delay, 1.0, DELAY_PHASES)?;
            self.connect(after, &vec![(way, from.shares[position])]);
            let way = vec![(way, R::one())];
            match branch.node {
                Some(node) => {
                    let (starts, last) = self.visit(from, node)?;
                    self.connect(&way, &starts);
                    ends.extend(last);
                }
                None => ends.extend(way),
            }
        }
        Ok(ends)
    }

    fn class(
        &mut self,
        queue: usize,
        time: &Empirical,
        scale: f64,
        phases: usize,
    ) -> Result<ClassId, Error> {
        self.classes += 1;
        let mean = (time.mean() * scale).max(SHORTEST_SECONDS);
        let law = PhaseType::from_moments(mean, time.squared_variation().max(1e-3), phases);
        let law = law.filter(|_| self.classes <= MAX_CLASSES).ok_or(Error::TooLarge)?;
        Ok(self.network.add_class(queue, law))
    }

    fn connect(&mut self, ends: &Ways<R>, starts: &Ways<R>) {
        for (&(end, _), &(start, probability)) in itertools::iproduct!(ends, starts) {
            self.network.add_route(end, start, probability);
        }
    }

    fn feed(&mut self, starts: &Ways<R>, rate: R) {
        for &(class, probability) in starts {
            self.network.add_arrivals(class, rate * probability);
        }
    }
}

#[derive(Clone, Copy)]
struct Source<'a, R> {
    application: &'a Application,
    shares: &'a [R],
}

fn waited<'a>(application: &'a Application, member: &Member) -> impl Iterator<Item = usize> + 'a {
    let stages = application.classes[member.class].stages.iter();
    stages.filter_map(|lanes| lanes.iter().max_by_key(|lane| lane.len())).flatten().copied()
}

/// For each node that gets any, the rate of the calls that no caller waits for.
fn unwaited_rates<R: Real>(
    Source { application, shares }: Source<R>,
    flows: &Stationary<R>,
) -> Vec<Option<R>> {
    let mut rates = vec![None; application.nodes.len()];
    for (node, &rate) in application.nodes.iter().zip(&flows.node_rates) {
        for member in &node.mix {
            let mut counts = application.classes[member.class].calls.clone();
            waited(application, member).for_each(|call| counts[call] -= 1.0);
            for (&link, count) in member.links.iter().zip(counts).filter(|&(_, count)| count > 0.0)
            {
                for branch in application.links[link].clone() {
                    if let Some(callee) = application.branches[branch].node {
                        *rates[callee].get_or_insert_with(R::zero) +=
                            rate * shares[branch] * (member.probability * count);
                    }
                }
            }
        }
    }
    rates
}
