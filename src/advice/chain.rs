//! Join-the-first-idle-queue, by Desmouceaux, Enguehard and Clausen: each request goes along a
//! chain of instances to the first idle one, and the last takes whatever reaches it.
//!
//! Arrivals are Poisson and demands exponential. Load is in busy instances, and time in demands.

use super::{OutOfRange, blocking, erlang_b, fewest, idle_first_slowdown, within};
use crate::model::root::bisect;

/// A chain under a load.
#[derive(Debug, Clone, Copy)]
pub struct Chain {
    load: f64,
    instances: u32,
}

impl Chain {
    /// The shortest chain whose last instance is idle for at least this share of the time.
    pub fn sized(load: f64, idle: f64) -> Result<Self, OutOfRange> {
        within("the load", load, 1e-6..=1e5)?;
        within("the idle share", idle, 0.01..=0.999)?;
        let busy = blocking(load).take_while(|all_busy| 1.0 - load * all_busy < idle).count();
        Ok(Self { load, instances: busy as u32 + 1 })
    }

    /// A chain of at least one instance.
    pub fn new(load: f64, instances: u32) -> Self {
        Self { load, instances: instances.max(1) }
    }

    /// Its length.
    pub fn instances(&self) -> u32 {
        self.instances
    }

    /// The share of the time for which the last instance is idle (17); below zero if it is
    /// overloaded.
    pub fn last_idle(&self) -> f64 {
        1.0 - self.load * erlang_b(self.instances - 1, self.load)
    }

    /// The mean response time (15); `None` if the last instance is overloaded.
    pub fn mean_response(&self) -> Option<f64> {
        Some(1.0 + (1.0 - self.last_idle()) * (self.found_idle()?.recip() - 1.0) / self.load)
    }

    /// The share of requests that find every instance busy.
    pub(crate) fn waiting_share(&self) -> Option<f64> {
        Some(erlang_b(self.instances - 1, self.load) * (1.0 - self.found_idle()?))
    }

    /// The share of its requests that find the last instance idle.
    ///
    /// The paper solves a system of quadratic equations for the last queue. But the others are a
    /// loss system, whose overflow is a renewal process, so the last is a GI/M/1 queue and one
    /// scalar root is enough.
    fn found_idle(&self) -> Option<f64> {
        // One minus the Laplace transform of the time between overflows.
        let complement = |s: f64| {
            (0..self.instances)
                .map(f64::from)
                .fold(0.0, |shorter, busy| (s + busy * shorter) / (self.load + s + busy * shorter))
        };
        (self.last_idle() > 0.0).then(|| bisect(0.0..1.0, |s| s >= complement(s)))
    }

    /// The mean number of busy instances that a request passes.
    pub fn hops(&self) -> f64 {
        blocking(self.load).take(self.instances as usize).skip(1).fold(0.0, |sum, b| sum + b)
    }

    /// The idle shares below which the chain should grow and above which it should shrink, so
    /// that the new last instance finds itself at `idle` (23, 24). A chain of one cannot shrink.
    pub fn thresholds(&self, idle: f64) -> (f64, Option<f64>) {
        let when_right_for = |instances: u32| {
            let too_busy = |load| Self { load, instances }.last_idle() < idle;
            Self { load: bisect(0.0..f64::from(instances), too_busy), ..*self }.last_idle()
        };
        let shrink_above = (self.instances > 1).then(|| when_right_for(self.instances - 1));
        (when_right_for(self.instances + 1), shrink_above)
    }
}

/// The ways of dispatching that the paper compares a chain with.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rival {
    /// Any instance (20), which is exact.
    Random,
    /// The less busy of two (21), in the limit of many instances.
    TwoChoices,
    /// Any idle instance, or else any. The paper's (22) is for many dispatchers that each know of
    /// few idle instances; this is for one that knows them all.
    IdleQueue,
}

impl Rival {
    /// The mean response time; infinite without more instances than load.
    pub fn mean_response(self, load: f64, instances: u32) -> f64 {
        let busy = load / f64::from(instances);
        match self {
            _ if busy >= 1.0 => f64::INFINITY,
            _ if instances == 1 => (1.0 - busy).recip(),
            Self::Random => (1.0 - busy).recip(),
            Self::TwoChoices => (1..64).map(|i| busy.powf(2.0f64.powi(i) - 2.0)).sum(),
            Self::IdleQueue => idle_first_slowdown(instances, busy),
        }
    }

    /// The fewest instances whose mean response time is within `target`.
    pub fn instances_for(self, load: f64, target: f64) -> Option<u32> {
        let enough = |instances| self.mean_response(load, instances) <= target;
        let mut doubling = (0..32).map(|power| (load as u32).saturating_add(1 << power));
        fewest(load as u32..=doubling.find(|&instances| enough(instances))?, enough)
    }
}

#[cfg(test)]
mod tests {
    use approx::{assert_abs_diff_eq, assert_relative_eq};

    use super::*;
    use crate::sim::dispatch::chain::{Fleet, Measured, Policy};

    fn simulate(policy: Policy, load: f64, instances: u32) -> Measured {
        let instances = instances as usize;
        Fleet { policy, instances, load: &|_| load, thresholds: None }.simulate(2e5 / load, 1)
    }

    #[test]
    fn chains_have_their_reference_values() {
        assert_eq!(Chain::sized(30.0, 0.8).unwrap().instances(), 44);
        for (instances, idle, response) in [(44, 0.8460, 1.0152), (43, 0.7781, 1.0257)] {
            let chain = Chain::new(30.0, instances);
            assert_abs_diff_eq!(chain.last_idle(), idle, epsilon = 5e-5);
            assert_abs_diff_eq!(chain.mean_response().unwrap(), response, epsilon = 5e-5);
        }
        assert_abs_diff_eq!(Chain::new(81.7, 100).mean_response().unwrap(), 1.1008, epsilon = 5e-5);
    }

    #[test]
    fn a_chain_of_one_is_the_m_m_1_queue() {
        assert_relative_eq!(Chain::new(0.75, 1).mean_response().unwrap(), 4.0, epsilon = 1e-12);
        assert_relative_eq!(Chain::new(0.75, 1).waiting_share().unwrap(), 0.75, epsilon = 1e-12);
        assert_eq!(Chain::new(1.0, 1).mean_response(), None);
    }

    #[test]
    fn a_chain_behaves_as_simulated() {
        for chain in [Chain::new(30.0, 44), Chain::new(3.0, 6)] {
            let simulated = simulate(Policy::FirstIdle, chain.load, chain.instances);
            let response = chain.mean_response().unwrap();
            assert_relative_eq!(response, simulated.response, max_relative = 0.01);
            assert_relative_eq!(chain.hops(), simulated.hops, max_relative = 0.01);
            assert_abs_diff_eq!(chain.last_idle(), simulated.last_idle, epsilon = 0.02);
        }
    }

    #[test]
    fn its_rivals_do_within_their_stated_errors() {
        let rivals = [
            (Rival::Random, Policy::Random, 0.03),
            (Rival::TwoChoices, Policy::TwoChoices, 0.03),
            (Rival::IdleQueue, Policy::IdleQueue, 0.01),
        ];
        for (rival, policy, error) in rivals {
            let simulated = simulate(policy, 30.0, 44).response;
            assert_relative_eq!(rival.mean_response(30.0, 44), simulated, max_relative = error);
        }
    }

    #[test]
    fn the_autoscaler_finds_the_advised_length_from_either_side() {
        let limits = |n| Chain::new(1.0, n).thresholds(0.8);
        let table: Vec<_> =
            (1..=30).map(limits).map(|(up, down)| (up, down.unwrap_or(1.0))).collect();
        let advised = f64::from(Chain::sized(10.0, 0.8).unwrap().instances());
        for instances in [13, 20] {
            let (policy, thresholds) = (Policy::FirstIdle, Some(&table[..]));
            let run = Fleet { policy, instances, load: &|_| 10.0, thresholds }.simulate(3e4, 1);
            // The thresholds leave it content with either length next to the ideal, fractional one.
            assert_abs_diff_eq!(run.instances, advised - 0.5, epsilon = 1.0);
        }
    }
}
