//! What sets a service or a dependency apart from the textbook.

use super::conditions::{Resilience, Scope};
use super::gate::Gate;
use super::queue::Agenda;

/// A shared dependency refuses calls past this many in its queue, which bounds their memory.
const MOST_QUEUED: f64 = 1e4;

/// What sets one service apart.
#[derive(Debug, Clone, Default)]
pub(super) struct Nature {
    /// The cores that a pod runs on until its quota is spent; none without a quota.
    pub threads: Option<f64>,
    /// The cores of its pods, in turn; empty if they are alike.
    pub sizes: Vec<f64>,
    pub cold: Option<Cold>,
    /// The limits on requests, and the locality that each is confined to.
    pub gates: Vec<(Scope, Option<usize>, Gate)>,
    pub forbidden: Vec<Caller>,
    pub resilience: Option<Resilience>,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Cold {
    pub factor: f64,
    pub lasts: f64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Caller {
    Client(usize),
    Service(usize),
}

/// What sets one dependency apart.
#[derive(Debug, Clone, Default)]
pub(super) struct Resource {
    pub unseen: bool,
    /// When each server has finished all that it has been given; none if there is no limit to them.
    pub servers: Option<Agenda<()>>,
}

impl Nature {
    /// The limit that each pod, or each pool, in `locality` starts with.
    pub fn gate(&self, scope: Scope, locality: usize) -> Option<Gate> {
        let mut own = self.gates.iter().filter(|(_, at, _)| at.is_none_or(|at| at == locality));
        own.rfind(|(per, ..)| *per == scope).map(|&(.., gate)| gate)
    }
}

impl Resource {
    /// When a call that comes `now` and takes `latency` is answered; none if it is refused.
    pub fn serve(&mut self, now: f64, latency: f64, mean: f64) -> Option<f64> {
        let Some(servers) = &mut self.servers else { return Some(now + latency) };
        let start = servers.next_time()?.max(now);
        if (start - now) * servers.len() as f64 > MOST_QUEUED * mean {
            return None;
        }
        servers.pop_until(start);
        servers.push(start + latency, ());
        Some(start + latency)
    }
}
