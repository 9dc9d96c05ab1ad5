//! The smoothed mean-field fluid model of a multi-class queueing network (thesis, chapter 3).
//!
//! ```
//! use fluidlb::model::fluid::{Network, Overload, PhaseType, Queue, Smoothing};
//!
//! let mut network = Network::<f64>::default();
//! let pod = network.add_queue(Queue::Shared { servers: 1.0, smoothing: Smoothing::FollowsLoad });
//! let request = network.add_class(pod, PhaseType::exponential(0.1).unwrap());
//! network.add_arrivals(request, 5.0);
//!
//! let point = network.stationary(Overload::Report)?;
//! assert!((point.response_time(&[request])?.mean() - 0.2).abs() < 1e-12);
//! # Ok::<(), fluidlb::model::fluid::Error>(())
//! ```
//!
//! Roots are differentiated implicitly, so first derivatives are exact and higher ones are not.

mod closed;
mod em;
mod file;
mod flow;
mod laplace;
mod network;
mod phase_type;
mod queue;
mod response;
mod stationary;
#[cfg(test)]
mod tests;
mod traffic;
mod transient;

pub(crate) use file::{Model, NetworkFile};
pub use network::{ClassId, Network, QueueId};
pub use phase_type::{Phase, PhaseType};
pub use queue::{Queue, Smoothing};
pub use response::ResponseTime;
pub use stationary::{ClassValues, Overload, QueueValues, Stationary};
pub use transient::Moment;

pub use super::real::Lanes;

/// Why a network has no answer.
#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
pub enum Error {
    /// A queue's parameters are out of range.
    #[error("queue {queue} {fault}")]
    Queue {
        /// Which queue.
        queue: QueueId,
        /// What is wrong with it.
        fault: QueueFault,
    },
    /// A class's rates or routes make no sense.
    #[error("class {class} {fault}")]
    Class {
        /// Which class.
        class: ClassId,
        /// What is wrong with it.
        fault: ClassFault,
    },
    /// A response time was asked for over classes that no request enters from outside.
    #[error("no request enters these classes from outside them")]
    NeverEntered,
    /// The closed chains' throughputs were not found within the iteration budget.
    #[error("the throughputs of the closed chains did not converge")]
    NotConverged,
    /// The ODE solver gave up.
    #[error("the horizon must be above zero, and at most a few million times the shortest phase")]
    Horizon,
}

/// What can be wrong with a queue.
#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
pub enum QueueFault {
    /// Too few or too many servers.
    #[error("needs between 0.001 and 10000 servers")]
    Servers,
    /// A constant smoothing out of range.
    #[error("needs an eta between 0.05 and 1000")]
    Eta,
    /// Open chains alone offer this multiple of what the servers can do.
    #[error("is offered {:.0}% of its capacity, so it grows without bound", .0 * 100.0)]
    Overloaded(f64),
}

/// What can be wrong with a class.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum ClassFault {
    /// A rate or a population is negative, huge or not a number.
    #[error("has an arrival rate or a population that is not between 0 and 1e12")]
    Amount,
    /// The routes are not probabilities.
    #[error("has routes that are negative or add up to more than 1")]
    Routes,
    /// Requests reach a loop with no way out.
    #[error("is in a loop that requests never leave; give it a way out, or a population")]
    Trapped,
    /// A closed chain loses requests.
    #[error("has a population, but not all of its requests come back to it")]
    Leaks,
    /// A closed chain gains requests.
    #[error("is in a closed chain, but requests from outside the chain reach it")]
    Fed,
}
