//! Cloning and speculative copies, by the thesis's chapter 6.
//!
//! Servers share one core among their requests, and arrivals are Poisson. While the copies of a
//! request get the same share of their servers, those servers act as one whose demand is the least
//! of the copies' (theorem 6.1).

mod demand;
pub(crate) mod envoy;
#[cfg(test)]
mod tests;

pub use demand::{Copied, Demand, Shape};

use super::{OutOfRange, idle_first_slowdown, within};
use crate::model::root::bisect;

/// The most copies worth a look.
const MAX_COPIES: u32 = 16;

/// Servers under a load, before any hedging.
#[derive(Debug, Clone)]
pub struct Service {
    demand: Demand,
    servers: u32,
    utilisation: f64,
}

/// Mean delays, in seconds, that put copies out of step.
#[derive(Debug, Clone, Copy, Default)]
pub struct Delays {
    /// Until a copy reaches its server.
    pub arrival: f64,
    /// From the first copy's end until the others stop.
    pub cancellation: f64,
}

/// Every request sent to several servers at once. A response time is `None` under overload.
#[derive(Debug, Clone, Copy)]
pub struct Cloned {
    /// The cloning factor; 1 is no cloning.
    pub copies: u32,
    /// The servers' utilisation (6.4).
    pub utilisation: f64,
    /// Whether the servers divide into clusters of this size.
    pub divides: bool,
    /// The mean response time when this many servers all get every request (6.3), which is also
    /// that of such clusters chosen at random.
    pub to_all: Option<f64>,
    /// The same when the cluster with the shortest queue is chosen, if the servers divide.
    pub shortest_queue: Option<f64>,
    /// An approximate upper bound on `to_all` under delays (6.17).
    pub bound: Option<f64>,
}

/// Copies sent late, under shortest-queue dispatch.
#[derive(Debug, Clone, Copy)]
pub struct Speculation {
    /// The mean number of copies that a request sends.
    pub copies: f64,
    /// Utilisation with them over utilisation without (6.31).
    pub load_factor: f64,
    /// The mean response time; `None` under overload.
    pub response: Option<f64>,
}

impl Service {
    /// `utilisation` is the servers' without hedging.
    pub fn new(demand: Demand, servers: u32, utilisation: f64) -> Result<Self, OutOfRange> {
        within("the number of servers", servers.into(), 2.0..=10_000.0)?;
        within("the utilisation", utilisation, 0.0..=0.999)?;
        Ok(Self { demand, servers, utilisation })
    }

    /// Each cloning factor, from 1 up.
    pub fn cloning(&self, delays: Delays) -> Vec<Cloned> {
        let rate_per_server = self.utilisation / self.demand.mean();
        let cloned = |copies: u32| {
            let service = self.demand.copied(&vec![0.0; copies as usize - 1]).service;
            let rate = rate_per_server * f64::from(copies);
            let shared =
                |service: f64| (rate * service < 1.0).then(|| service / (1.0 - rate * service));
            let lingering = if copies > 1 { delays.cancellation } else { 0.0 };
            let divides = self.servers.is_multiple_of(copies);
            let slowdown =
                shortest_queue_slowdown(f64::from(self.servers / copies), rate * service);
            Cloned {
                copies,
                utilisation: rate * service,
                divides,
                to_all: shared(service),
                shortest_queue: slowdown.filter(|_| divides).map(|slowdown| slowdown * service),
                bound: shared(service + lingering).map(|response| response + delays.arrival),
            }
        };
        (1..=self.servers.min(MAX_COPIES)).map(cloned).collect()
    }

    /// A copy after each of these amounts of service, in seconds.
    pub fn speculation(&self, triggers: &[f64]) -> Speculation {
        let copied = self.demand.copied(triggers);
        Speculation {
            copies: copied.copies,
            load_factor: copied.work / self.demand.mean(),
            response: self.response(copied, self.utilisation),
        }
    }

    /// The best service time at which to send one copy: at once, or from 1/64 to 64 mean demands
    /// in steps of 9%. `None` if none gains 1%, which is less than the model's error.
    pub fn best_trigger(&self) -> Option<f64> {
        let plain = self.speculation(&[]).response?;
        let later = (-48..=48).map(|step| self.demand.mean() * (f64::from(step) / 8.0).exp2());
        let response = |trigger| Some((self.speculation(&[trigger]).response?, trigger));
        let responses = [0.0].into_iter().chain(later).filter_map(response);
        let (best, trigger) = responses.min_by(|a, b| a.0.total_cmp(&b.0))?;
        (best < 0.99 * plain).then_some(trigger)
    }

    /// The utilisation, before hedging, from which these copies stop paying, if there is one
    /// between the present one and 99%.
    pub fn break_even(&self, triggers: &[f64]) -> Option<f64> {
        let (plain, hedged) = (self.demand.copied(&[]), self.demand.copied(triggers));
        let loses = |utilisation| {
            let response = |copied| self.response(copied, utilisation).unwrap_or(f64::INFINITY);
            response(hedged) >= response(plain)
        };
        let mut higher = (1..100).map(|n| f64::from(n) / 100.0).filter(|&u| u > self.utilisation);
        higher.find(|&u| loses(u)).map(|losing| bisect(self.utilisation..losing, loses))
    }

    /// Copies count as fewer servers (6.33), each with a shorter demand (6.27).
    fn response(&self, copied: Copied, utilisation: f64) -> Option<f64> {
        let servers = f64::from(self.servers) * copied.service / copied.work;
        let utilisation = utilisation * copied.work / self.demand.mean();
        Some(copied.service * shortest_queue_slowdown(servers, utilisation)?)
    }
}

/// Mean response time over mean demand under join-the-shortest-queue; `None` under overload.
/// The thesis uses the regression of Gupta and others in its place.
fn shortest_queue_slowdown(servers: f64, utilisation: f64) -> Option<f64> {
    let among = |servers: f64| idle_first_slowdown(servers as u32, utilisation);
    let (servers, fewer) = (servers.max(1.0), servers.max(1.0).floor());
    // Waiting falls roughly as the inverse of the servers, so that is what is interpolated.
    let towards_more = (1.0 - fewer / servers) * (fewer + 1.0);
    (utilisation < 1.0)
        .then(|| among(fewer) * (1.0 - towards_more) + among(fewer + 1.0) * towards_more)
}
