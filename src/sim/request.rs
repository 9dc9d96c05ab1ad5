//! Requests under way, and what can happen to them next.

use smallvec::SmallVec;

use super::draw::Stream;
use super::plan::Callee;

#[derive(Debug, Clone, Copy)]
pub(super) enum Event {
    /// A user sends a request.
    Request { user: usize, turn: u32 },
    /// A pod's next piece of work ends, unless its turn has moved on.
    Worked { pod: usize, turn: u32 },
    /// A visit gets a worker.
    Admitted(usize),
    /// A visit's refusal is ready.
    Refused(usize),
    /// A try reaches its pod.
    Delivered { hop: usize, serial: u32 },
    /// A try's reply reaches its caller.
    Replied { hop: usize, serial: u32 },
    /// A try times out, unless it has ended.
    Expired { hop: usize, serial: u32 },
    /// A hop has backed off.
    Retry(usize),
    /// A hop that went to no pod ends.
    Ended(usize),
    /// It is a front's turn.
    Weather(usize),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    User(usize),
    Hop(usize),
    /// The caller has given up. The span has ended, and the work goes on.
    Gone,
}

/// A request in a pod.
#[derive(Debug, Clone)]
pub(super) struct Visit {
    pub span: Span,
    pub pod: usize,
    pub endpoint: usize,
    pub origin: Origin,
    pub stream: Stream,
    pub replies_due: u32,
    pub next_op: usize,
}

/// A call, from its sending to its reply, retries included.
#[derive(Debug, Clone)]
pub(super) struct Hop {
    pub span: Span,
    pub from: usize,
    pub callee: Callee,
    pub attempt: Option<Attempt>,
    /// The visit that waits for the reply.
    pub waiter: Option<usize>,
    pub stream: Stream,
    /// The pods of the tries that were given up.
    pub tried: SmallVec<[u32; 4]>,
}

/// A try that found a pod.
#[derive(Debug, Clone, Copy)]
pub(super) struct Attempt {
    pub pod: usize,
    pub one_way: f64,
    /// The request in that pod, while it is there.
    pub visit: Option<usize>,
    pub serial: u32,
    pub endpoint: usize,
    pub upstream: usize,
    pub sent: f64,
}

/// A span that has begun.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Span {
    /// 0 if the request is not traced.
    pub trace: u64,
    pub id: u64,
    pub parent: u64,
    pub start: f64,
    pub ending: Ending,
}

/// How a request ends, unless something more befalls it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Ending {
    #[default]
    Served,
    /// With 503.
    Failed,
    /// With 503 and the flag `UH`: its caller found no pod.
    Unreached,
    /// With 429.
    Shed,
    /// With 403.
    Forbidden,
    /// With 504 and the flag `UT`, as its caller sees it.
    TimedOut,
    /// With no response and the flag `DC`, as the pod that was given up on sees it.
    Abandoned,
}
