//! What requests are counted by.

use serde::{Deserialize, Serialize};

use crate::telemetry::{Kind, Mark, Name, Record, Reporter, Signal};

/// One series, in the names of whatever holds it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Key {
    pub reporter: Reporter,
    pub side: Side,
    pub signal: Signal,
    /// Whether a proxy reported it. An application's spans have no request id.
    pub proxied: bool,
    pub host: Name,
    pub subset: Name,
    pub upstream: Name,
}

/// What a pod did with a request.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Side {
    Served,
    /// Passed on by a gateway, which tells of it in the record of the request that it received.
    Forwarded,
    Sent,
}

impl Key {
    /// The series that a record counts in: two for a gateway's, and none for what is no load.
    pub fn all_of(record: &Record, reporter: &Reporter) -> impl Iterator<Item = Self> + use<> {
        let served = Self {
            reporter: Reporter { revision: Name::NONE, ..*reporter },
            side: Side::Served,
            signal: record.signal,
            proxied: record.request != 0,
            host: Name::NONE,
            subset: Name::NONE,
            upstream: Name::NONE,
        };
        let Record { host, subset, upstream, .. } = *record;
        let called = !host.is_none() && !record.is(Mark::Mirror);
        let sent = |side| called.then_some(Self { side, host, subset, upstream, ..served });
        let keys = match record.kind {
            _ if record.is(Mark::Probe) || record.is(Mark::Stream) => [None, None],
            Kind::Client => [sent(Side::Sent), None],
            // The host of such a line is only the name that the request was addressed to.
            Kind::Server if record.is_unlinked() && upstream.is_none() => [Some(served), None],
            Kind::Server => [Some(served), sent(Side::Forwarded)],
            Kind::Internal | Kind::Producer | Kind::Consumer => [None, None],
        };
        keys.into_iter().flatten()
    }

    /// This key with each name replaced. `None` if one cannot be.
    pub fn renamed(mut self, mut rename: impl FnMut(Name) -> Option<Name>) -> Option<Self> {
        let called = [&mut self.host, &mut self.subset, &mut self.upstream];
        for name in self.reporter.names_mut().into_iter().chain(called) {
            *name = rename(*name)?;
        }
        Some(self)
    }
}
