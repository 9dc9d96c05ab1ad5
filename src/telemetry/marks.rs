//! What is known of a request besides whether it failed.

/// One fact about a request. Several can hold at once, with or without [`Record::failed`].
///
/// [`Record::failed`]: super::Record::failed
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Mark {
    /// Turned away without being served: by a rate limit, an access policy or a circuit breaker.
    Refused,
    /// Given up at a deadline, so its duration is only a lower bound.
    TimedOut,
    /// The proxy found no pod to send it to, or no connection on which the pod answered.
    Unreached,
    /// A stream or an upgraded connection, whose duration is a lifetime and no response time.
    Stream,
    /// A health check or a scrape of metrics.
    Probe,
    /// A mirrored copy, for which nobody waits.
    Mirror,
    /// Not allowed (401, 403), as opposed to shed for want of capacity.
    Denied,
    /// Reported by a waypoint. A line speaks for the pod behind it, and has the waypoint's own pod,
    /// or else its address, as its `subset` if it names either.
    Waypoint,
    /// Answered with a status from 400 to 499.
    Rejected,
    /// Nothing but its path makes it a probe.
    ProbePath,
    /// Its peer is what X-Forwarded-For says, which may be an end user several hops away.
    Forwarded,
    /// Its line shows that a proxy of the mesh sent it.
    FromMesh,
    /// Its line has no status, so a failure would not show.
    NoStatus,
    /// The fields of its line contradict one another.
    Garbled,
    /// Another request with its id was under way in the same pod, so their calls may be mixed up.
    SharedId,
}

/// A set of [`Mark`]s.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Marks(pub(super) u16);

impl Marks {
    /// Those of an ordinary request.
    pub const NONE: Self = Self(0);

    /// Whether `mark` is among them.
    #[inline]
    pub fn has(self, mark: Mark) -> bool {
        self.0 & 1 << mark as u8 != 0
    }

    /// These, with `mark` if it `holds` and else without it.
    #[must_use]
    #[inline]
    pub fn with(self, mark: Mark, holds: bool) -> Self {
        Self(self.0 & !(1 << mark as u8) | u16::from(holds) << mark as u8)
    }
}

impl FromIterator<Mark> for Marks {
    fn from_iter<I: IntoIterator<Item = Mark>>(marks: I) -> Self {
        marks.into_iter().fold(Self::NONE, |marks, mark| marks.with(mark, true))
    }
}
