//! The fixed point of the fluid model, found from the flows without integrating the ODE.

use super::closed::Contention;
use super::traffic::Traffic;
use super::{Error, Network, QueueFault};
use crate::model::Real;

/// What to do about a queue that is offered more than it can serve.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Overload {
    /// Fail with [`QueueFault::Overloaded`]: there is no stationary point.
    Report,
    /// Continue populations smoothly past 98% utilisation, so that a cost stays finite and its
    /// gradient points away from the full queue.
    Continue,
}

impl Overload {
    /// The utilisation past which slowdown is continued. Even `Report` has one: many clients can
    /// hold a queue closer to full than a float can tell, and unsmoothed they hold it at full.
    fn knee(self) -> f64 {
        match self {
            Self::Report => 1.0 - 1e-9,
            Self::Continue => 0.98,
        }
    }
}

/// A network at its stationary point.
#[derive(Debug, Clone)]
pub struct Stationary<'a, R> {
    pub(super) network: &'a Network<R>,
    /// By [`QueueId`](super::QueueId).
    pub queues: Vec<QueueValues<R>>,
    /// By [`ClassId`](super::ClassId).
    pub classes: Vec<ClassValues<R>>,
}

/// The stationary means of a queue.
#[derive(Debug, Clone, Copy)]
pub struct QueueValues<R> {
    /// Requests present.
    pub population: R,
    /// Servers kept busy.
    pub load: R,
    /// Load over servers; zero for a delay. It can pass 1 under [`Overload::Continue`].
    pub utilisation: R,
    /// Visits a second.
    pub throughput: R,
    /// Time in the queue over demand: the inverse of the mean processor share.
    pub slowdown: R,
}

/// The stationary means of a class.
#[derive(Debug, Clone, Copy)]
pub struct ClassValues<R> {
    /// Requests present.
    pub population: R,
    /// Visits a second.
    pub throughput: R,
}

impl<R: Real> Network<R> {
    /// The point at which the drift (3.34) is zero.
    pub fn stationary(&self, overload: Overload) -> Result<Stationary<'_, R>, Error> {
        let flows = self.flows(overload)?;
        let (loads, throughputs) = (self.offered_load(&flows), self.by_queue(flows.clone()));
        let queue_values = |id: usize| {
            let (queue, load, throughput) = (self.queues[id], loads[id], throughputs[id]);
            let slowdown = queue.slowdown(load, overload.knee());
            let utilisation = queue.utilisation(load);
            QueueValues { population: load * slowdown, load, utilisation, throughput, slowdown }
        };
        let queues: Vec<_> = (0..self.queues.len()).map(queue_values).collect();
        let classes = self.classes.iter().zip(flows).map(|(class, throughput)| ClassValues {
            population: throughput * queues[class.queue].slowdown * class.demand.mean(),
            throughput,
        });
        Ok(Stationary { network: self, classes: classes.collect(), queues })
    }

    /// Requests a second through each class.
    fn flows(&self, overload: Overload) -> Result<Vec<R>, Error> {
        let Traffic { open: mut flows, closed } = Traffic::of(self)?;
        let open_load = self.offered_load(&flows);
        for (id, (queue, load)) in self.queues.iter().zip(&open_load).enumerate() {
            let utilisation = queue.utilisation(load.re());
            if overload == Overload::Report && utilisation > overload.knee() {
                return Err(Error::Queue { queue: id, fault: QueueFault::Overloaded(utilisation) });
            }
        }
        let contention = Contention {
            queues: &self.queues,
            knee: overload.knee(),
            open_load,
            clients: closed.iter().map(|chain| chain.clients).collect(),
            demands: closed.iter().map(|chain| self.offered_load(&chain.visits)).collect(),
        };
        for (chain, throughput) in closed.iter().zip(contention.throughputs()?) {
            for (flow, &visits) in flows.iter_mut().zip(&chain.visits) {
                *flow += visits * throughput;
            }
        }
        Ok(flows)
    }
}

impl<R: Real> Stationary<'_, R> {
    /// The population of every phase of every class: a start for [`Network::transient`] in any
    /// network with the same classes.
    pub fn state(&self) -> Vec<R> {
        let classes = self.network.classes.iter().zip(&self.classes);
        classes
            .flat_map(|(class, values)| {
                let per_second_of_demand = values.population / class.demand.mean();
                class.demand.occupancy().map(move |seconds| per_second_of_demand * seconds)
            })
            .collect()
    }
}
