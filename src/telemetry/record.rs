//! One span or access-log line, reduced to what a fit needs.

use serde::{Deserialize, Serialize};

use super::{Mark, Marks, Name};

/// Which side of a call a record describes.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub enum Kind {
    /// Work inside a process, or a span that does not say.
    #[default]
    Internal,
    /// A request received: a server span or an inbound log line.
    Server,
    /// A request sent: a client span or an outbound log line.
    Client,
    /// A message sent without waiting for its handler.
    Producer,
    /// A message handled.
    Consumer,
}

/// How a request was reported.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub enum Signal {
    /// As a span, which may have been sampled.
    #[default]
    Span,
    /// As an access-log line, which never is.
    Log,
}

/// The process or proxy that wrote a record. Any part may be [`Name::NONE`].
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Reporter {
    /// The service's name as written, such as `backend` or `backend.demo`.
    pub service: Name,
    /// The Kubernetes namespace.
    pub namespace: Name,
    /// The pod, or else the host or instance.
    pub pod: Name,
    /// The pod's IP address, without a port.
    pub address: Name,
    /// `region/zone`, from `cloud.region` and `cloud.availability_zone`.
    pub locality: Name,
    /// The workload's version (`istio.canonical_revision`).
    pub revision: Name,
}

impl Reporter {
    /// Each of its names.
    pub(super) fn names_mut(&mut self) -> [&mut Name; 6] {
        let Self { service, namespace, pod, address, locality, revision } = self;
        [service, namespace, pod, address, locality, revision]
    }
}

/// The position of a [`Reporter`] in its window.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct ReporterId(pub u32);

/// One span or access-log line.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Record {
    /// A 64-bit digest of the trace id or, where there is none, of the request id.
    pub trace: u64,
    /// A digest of `x-request-id`; 0 if absent.
    pub request: u64,
    /// The span id.
    pub id: u64,
    /// The parent's span id; 0 for a root.
    pub parent: u64,
    /// When it began, in nanoseconds since the Unix epoch, on the reporter's clock.
    pub start_ns: u64,
    /// How long it took.
    pub duration_ns: u64,
    /// Who reported it.
    pub reporter: ReporterId,
    /// The span's name.
    pub operation: Name,
    /// The URL's path as a template: no query string, and `{id}` for segments that are identifiers.
    pub path: Name,
    /// For a request sent, the host called: the name in Istio's `outbound|port|subset|host`.
    pub host: Name,
    /// For a request sent, the subset in that cluster name.
    pub subset: Name,
    /// For a request received, the client's IP address, without a port.
    pub peer: Name,
    /// For a request sent, the IP address that served it, without a port.
    pub upstream: Name,
    /// The size of the request's body.
    pub request_bytes: u32,
    /// The size of the response's body.
    pub response_bytes: u32,
    /// Which side of a call this is.
    pub kind: Kind,
    /// Whether it came as a span or as a log line.
    pub signal: Signal,
    /// Whether it ended in a 5xx, a gRPC server error, an error status or no response.
    pub failed: bool,
    /// Whether its duration was logged in whole milliseconds. The lost fraction is drawn once for
    /// each request, so sums and differences are unbiased, but any one time may be 1 ms off.
    pub dithered: bool,
}

const _: () = assert!(size_of::<Record>() == 88, "the documented memory per record rests on this");

impl Record {
    /// The `parent` of an access-log line until its window is assembled. Until then the `host` and
    /// `subset` of a request received are what it was addressed to, and the `peer` of a request sent is
    /// where the proxy got it from.
    pub(super) const UNLINKED: u64 = u64::MAX;

    /// Whether this is an access-log line that has not been given its place in a trace.
    pub(super) fn is_unlinked(&self) -> bool {
        self.signal == Signal::Log && self.parent == Self::UNLINKED
    }

    /// What is known of the request besides [`Record::failed`].
    #[inline]
    pub(crate) fn marks(&self) -> Marks {
        let [low, high, ..] = self.extras();
        Marks(u16::from_le_bytes([low, high]))
    }

    /// The port of the Service that a proxy sent it to, if its cluster's name tells.
    pub(crate) fn port(&self) -> Option<u16> {
        let [.., low, high] = self.extras();
        Some(u16::from_le_bytes([low, high])).filter(|&port| port != 0)
    }

    /// Whether it has this mark.
    #[inline]
    pub(crate) fn is(&self, mark: Mark) -> bool {
        self.marks().has(mark)
    }

    /// Whether it serves a user: it is no probe or mirrored copy, nor a call that one made.
    #[inline]
    pub(crate) fn is_users(&self) -> bool {
        !self.is(Mark::Probe) && !self.is(Mark::Mirror)
    }

    /// This record, with these marks in place of its own. They travel in `operation` and `path`, so
    /// set those first.
    #[must_use]
    #[inline]
    pub(crate) fn with_marks(self, marks: Marks) -> Self {
        let ([low, high], [.., third, fourth]) = (marks.0.to_le_bytes(), self.extras());
        self.with_extras([low, high, third, fourth])
    }

    /// This record, with a port. It travels in `host` and `upstream`, so set those first.
    #[must_use]
    #[inline]
    pub(crate) fn with_port(self, port: Option<u16>) -> Self {
        let ([first, second, ..], [low, high]) = (self.extras(), port.unwrap_or(0).to_le_bytes());
        self.with_extras([first, second, low, high])
    }

    /// The marks and the port, for which the released fields leave only the names' spare bytes.
    #[inline]
    pub(super) fn extras(&self) -> [u8; 4] {
        let Self { operation, path, host, upstream, .. } = self;
        [operation.spare_byte(), path.spare_byte(), host.spare_byte(), upstream.spare_byte()]
    }

    #[inline]
    pub(super) fn with_extras(mut self, [first, second, third, fourth]: [u8; 4]) -> Self {
        self.operation = self.operation.with_spare_byte(first);
        self.path = self.path.with_spare_byte(second);
        self.host = self.host.with_spare_byte(third);
        self.upstream = self.upstream.with_spare_byte(fourth);
        self
    }

    /// Gives it `mark` if that `holds`, and else takes it away.
    pub(crate) fn set(&mut self, mark: Mark, holds: bool) {
        *self = self.with_marks(self.marks().with(mark, holds));
    }

    /// When it ended, on the reporter's clock.
    pub fn end_ns(&self) -> u64 {
        self.start_ns.saturating_add(self.duration_ns)
    }
}
