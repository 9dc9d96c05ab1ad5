//! Queues, the classes of request that they serve, and the routes between those classes.

use super::{ClassFault, Error, PhaseType, Queue};
use crate::model::Real;

/// A queue, numbered from zero in the order added.
pub type QueueId = usize;

/// A class, numbered from zero in the order added.
pub type ClassId = usize;

/// How far probabilities that should add up to one may miss it.
pub(super) const ROUNDING: f64 = 1e-6;

/// An open, closed or mixed network. Arrival rates and routes may carry derivatives.
#[derive(Debug, Clone)]
pub struct Network<R> {
    pub(super) queues: Vec<Queue>,
    pub(super) classes: Vec<Class<R>>,
}

/// One kind of visit to one queue.
#[derive(Debug, Clone)]
pub(super) struct Class<R> {
    pub queue: QueueId,
    pub demand: PhaseType,
    pub arrival_rate: R,
    pub clients: f64,
    /// Where a request goes next. With the probability that is left, it leaves the network.
    pub routes: Vec<(ClassId, R)>,
}

impl<R> Default for Network<R> {
    fn default() -> Self {
        Self { queues: Vec::new(), classes: Vec::new() }
    }
}

impl<R: Real> Network<R> {
    /// Adds a queue.
    pub fn add_queue(&mut self, queue: Queue) -> QueueId {
        self.queues.push(queue);
        self.queues.len() - 1
    }

    /// Adds a class whose requests each need `demand` seconds of one of `queue`'s servers.
    pub fn add_class(&mut self, queue: QueueId, demand: PhaseType) -> ClassId {
        let routes = Vec::new();
        self.classes.push(Class { queue, demand, arrival_rate: R::zero(), clients: 0.0, routes });
        self.classes.len() - 1
    }

    /// Adds Poisson arrivals from outside the network.
    pub fn add_arrivals(&mut self, class: ClassId, per_second: R) {
        self.classes[class].arrival_rate += per_second;
    }

    /// Adds requests that start in `class` and circulate for ever, which makes its chain closed.
    pub fn add_clients(&mut self, class: ClassId, count: f64) {
        self.classes[class].clients += count;
    }

    /// Sends a share of the requests that finish in `from` on to `to`. Repeated routes add up.
    pub fn add_route(&mut self, from: ClassId, to: ClassId, probability: R) {
        self.classes[from].routes.push((to, probability));
    }

    pub(super) fn validate(&self) -> Result<(), Error> {
        for (id, queue) in self.queues.iter().enumerate() {
            queue.validate().map_err(|fault| Error::Queue { queue: id, fault })?;
        }
        for (id, class) in self.classes.iter().enumerate() {
            class.validate().map_err(|fault| Error::Class { class: id, fault })?;
        }
        Ok(())
    }

    /// Adds up a value of each class over the classes of each queue.
    pub(super) fn by_queue(&self, values: impl IntoIterator<Item = R>) -> Vec<R> {
        let mut totals = vec![R::zero(); self.queues.len()];
        for (class, value) in self.classes.iter().zip(values) {
            totals[class.queue] += value;
        }
        totals
    }

    /// The servers kept busy in each queue by these flows through the classes.
    pub(super) fn offered_load(&self, flows: &[R]) -> Vec<R> {
        self.by_queue(self.classes.iter().zip(flows).map(|(class, &f)| f * class.demand.mean()))
    }
}

impl<R: Real> Class<R> {
    fn validate(&self) -> Result<(), ClassFault> {
        let amount = |value: f64| (0.0..=1e12).contains(&value);
        let shares = || self.routes.iter().map(|(_, share)| share.re());
        if !amount(self.arrival_rate.re()) || !amount(self.clients) {
            Err(ClassFault::Amount)
        } else if !shares().all(amount) || shares().sum::<f64>() > 1.0 + ROUNDING {
            Err(ClassFault::Routes)
        } else {
            Ok(())
        }
    }
}
