//! A running application as a queueing network: pools of pods, the requests they serve, and the
//! calls between them.
//!
//! The network is a graph without cycles. Flows run down it from the entries ([`Stationary`]), and
//! latency distributions run back up ([`Grid`]). Both take the share of each [`Branch`] as an
//! argument, which is where the weights come in.

mod empirical;
mod erlang;
mod histogram;
mod latency;
mod pass;
mod pool;
mod scale;
mod slopes;
mod stationary;
mod transposed;

use std::ops::Range;

use serde::{Deserialize, Serialize};

pub use empirical::Empirical;
pub use latency::{Distributions, Grid, Latency};
pub(crate) use pass::Point;
pub(crate) use pool::QUOTA_PERIOD;
pub use pool::{Congestion, Discipline, Inflow, Pool, Variability};
pub use stationary::{PoolState, Stationary};

/// The whole network.
#[derive(Debug, Clone, Default)]
pub struct Application {
    /// Groups of like pods.
    pub pools: Vec<Pool>,
    /// Kinds of request, each shared by the nodes of one endpoint.
    pub classes: Vec<Class>,
    /// Endpoints at pools. Callers come before those they call.
    pub nodes: Vec<Node>,
    /// For each caller's pool and endpoint called, the branches that the calls split over.
    pub links: Vec<Range<usize>>,
    /// The branches of all links.
    pub branches: Vec<Branch>,
    /// Where requests come from.
    pub entries: Vec<Entry>,
}

/// Requests to one endpoint that make the same calls.
#[derive(Debug, Clone)]
pub struct Class {
    /// The work a request does itself, in seconds of one core.
    pub demand: Empirical,
    /// For each endpoint called, the mean number of calls, whether waited for or not.
    pub calls: Vec<f64>,
    /// The calls it waits for, one stage after another.
    pub stages: Vec<Stage>,
    /// Seconds by which the real wait exceeds that of independent calls in these stages, from
    /// staggered starts or calls that are slow together. May be negative.
    pub wait_offset: f64,
}

/// Lanes that run side by side, each a sequence of positions in [`Class::calls`]. A stage lasts as
/// long as its slowest lane.
pub type Stage = Vec<Vec<usize>>;

/// One endpoint at one pool.
#[derive(Debug, Clone)]
pub struct Node {
    /// The pool that serves it.
    pub pool: usize,
    /// What its classes' demands are multiplied by here.
    pub demand_scale: f64,
    /// Its classes.
    pub mix: Vec<Member>,
}

/// A class at a node.
#[derive(Debug, Clone)]
pub struct Member {
    /// The class.
    pub class: usize,
    /// Its share of the node's requests.
    pub probability: f64,
    /// The link behind each of [`Class::calls`].
    pub links: Vec<usize>,
}

/// One way a call can go.
#[derive(Debug, Clone)]
pub struct Branch {
    /// The caller's pool.
    pub from: usize,
    /// The node called. Something that emits no spans, such as a database, is only its delay.
    pub node: Option<usize>,
    /// The time the caller waits beyond the callee's own response time.
    pub delay: Empirical,
    /// Mean bytes of request and response together.
    pub bytes: f64,
}

/// Requests from outside to one endpoint.
#[derive(Debug, Clone)]
pub struct Entry {
    /// How they arrive.
    pub arrivals: Arrivals,
    /// The nodes they arrive at, with shares that sum to one.
    pub nodes: Vec<(usize, f64)>,
}

/// How requests arrive from outside.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Arrivals {
    /// At a rate that does not depend on the response.
    Open {
        /// Requests a second.
        rate: f64,
    },
    /// From clients that each wait for their response, think, and ask again.
    Closed {
        /// How many.
        clients: f64,
        /// Their mean time of thought, in seconds.
        think: f64,
    },
}

impl Arrivals {
    /// `factor` times the rate, or the clients.
    pub fn scaled(self, factor: f64) -> Self {
        match self {
            Self::Open { rate } => Self::Open { rate: rate * factor },
            Self::Closed { clients, think } => Self::Closed { clients: clients * factor, think },
        }
    }
}

impl Application {
    /// The mean demand of a request at `node`, in seconds of one core.
    pub fn mean_demand(&self, node: &Node) -> f64 {
        let demand =
            |member: &Member| member.probability * self.classes[member.class].demand.mean();
        node.demand_scale * node.mix.iter().map(demand).sum::<f64>()
    }

    /// The pool of pods that a branch leads to.
    pub fn destination(&self, branch: usize) -> Option<usize> {
        let pool = self.nodes[self.branches[branch].node?].pool;
        (!self.pools[pool].is_shared_wait()).then_some(pool)
    }
}
