//! What the counters say.

use std::ops::{AddAssign, Range};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::telemetry::{Mark, Record, Signal};

/// The requests of the last few seconds, each counted once, in the second in which it ended.
/// Probes, streams and the sending of mirrored copies are left out.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Recent {
    /// The seconds since the Unix epoch that every series covers.
    pub seconds: Range<u64>,
    /// The seconds before this one are believed whole. Records of the others may still be on their
    /// way, so those counts are only lower bounds.
    pub whole_until: u64,
    /// Requests as their callers saw them.
    pub sent: Vec<Sent>,
    /// Requests as the pods that served them saw them.
    pub served: Vec<Served>,
    /// The share of the requests reported that was counted: 1, but for a window that was thinned.
    pub kept: f64,
    /// Why requests are missing, if they are. Low counts are then no fall in load.
    pub gap: Option<String>,
}

impl Recent {
    /// How many seconds are covered, at most.
    pub const SECONDS: u64 = 30;

    /// Whether every request that was reported is counted.
    pub fn is_complete(&self) -> bool {
        self.gap.is_none()
    }

    /// How many counts at the start of each series are believed whole.
    pub fn whole(&self) -> usize {
        (self.whole_until - self.seconds.start) as usize
    }
}

/// What one pod sent to one address of one host.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Sent {
    pub caller: Origin,
    pub host: Arc<str>,
    pub subset: Arc<str>,
    /// The address that served the requests. Empty in a sidecar's spans, and if none did.
    pub upstream: Arc<str>,
    pub series: Series,
}

/// What one pod served.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Served {
    pub pod: Origin,
    pub series: Series,
}

/// A pod as its telemetry describes it. Any part may be empty.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Origin {
    /// As written, such as `backend` or `backend.demo`.
    pub service: Arc<str>,
    pub namespace: Arc<str>,
    pub name: Arc<str>,
    pub address: Arc<str>,
    /// `region/zone`.
    pub locality: Arc<str>,
}

/// A count for each of [`Recent::seconds`].
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Series {
    /// Spans may have been sampled. Logs never are.
    pub signal: Signal,
    pub counts: Vec<Count>,
}

/// Some requests. One of them can be in several of the counts.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Count {
    /// All of them, however they ended.
    pub requests: u32,
    /// Those that [`Record::failed`].
    pub failures: u32,
    /// Those given up at a deadline.
    pub timeouts: u32,
    /// Those that no pod worked on: turned away, or never delivered.
    pub refusals: u32,
    /// Their summed durations.
    pub seconds: f64,
}

impl Count {
    /// The count of one request.
    pub fn of(record: &Record) -> Self {
        Self {
            requests: 1,
            failures: record.failed.into(),
            timeouts: record.is(Mark::TimedOut).into(),
            refusals: (record.is(Mark::Refused) || record.is(Mark::Unreached)).into(),
            seconds: record.duration_ns as f64 / 1e9,
        }
    }
}

impl AddAssign for Count {
    fn add_assign(&mut self, other: Self) {
        self.requests = self.requests.saturating_add(other.requests);
        self.failures = self.failures.saturating_add(other.failures);
        self.timeouts = self.timeouts.saturating_add(other.timeouts);
        self.refusals = self.refusals.saturating_add(other.refusals);
        self.seconds += other.seconds;
    }
}

impl<'a> std::iter::Sum<&'a Self> for Count {
    fn sum<I: Iterator<Item = &'a Self>>(counts: I) -> Self {
        let mut sum = Self::default();
        counts.for_each(|&count| sum += count);
        sum
    }
}
