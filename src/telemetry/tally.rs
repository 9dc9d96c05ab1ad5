//! How many records were read, and why some were not used.

use std::collections::BTreeMap;

/// Why a record, or a line that might have been one, was not used.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Skip {
    /// The same span or log line again.
    Repeated,
    /// A request that was reported both as spans and as logs.
    ReportedTwice,
    /// Broken syntax.
    Malformed,
    /// The input ends in the middle of it.
    CutShort,
    /// Neither a span nor an access-log line.
    Unrecognised,
    /// No usable trace or span id.
    BadId,
    /// No start or no duration.
    NoTime,
    /// Times that cannot be true.
    BadTime,
    /// A TCP connection.
    Tcp,
    /// A line of ztunnel's log.
    Ztunnel,
    /// A span of Zipkin's first API.
    ZipkinV1,
    /// A request that the proxy answered itself.
    NoRoute,
    /// Past the limit on distinct names.
    TooManyNames,
    /// Older than any window still to be read, or outside the time that every pod's log covers.
    Late,
    /// Stamped with a time that has not come yet.
    Future,
    /// Left out by thinning, for which the rates are corrected.
    Thinned,
}

impl Skip {
    /// A fixed word, for JSON keys and metric labels.
    pub fn label(self) -> &'static str {
        self.words().0
    }

    /// What it means, for people.
    pub fn explanation(self) -> &'static str {
        self.words().1
    }

    /// Whether this happens to healthy telemetry too, and loses nothing.
    pub fn is_harmless(self) -> bool {
        matches!(self, Self::Repeated | Self::ReportedTwice | Self::Thinned)
    }

    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Repeated => ("repeated", "repeats of a record already read"),
            Self::ReportedTwice => ("reportedTwice", "requests reported both as spans and as logs"),
            Self::Malformed => ("malformed", "broken JSON, protobuf or log syntax"),
            Self::CutShort => (
                "cutShort",
                "cut short before the end, or in a log format of your own (give --access-log-format)",
            ),
            Self::Unrecognised => (
                "unrecognised",
                "neither spans nor access-log lines in a known format (give yours with --access-log-format)",
            ),
            Self::BadId => ("badId", "spans without a valid trace and span id"),
            Self::NoTime => (
                "noTime",
                "no start time or no duration (in a JSON log, start_time and duration; give other keys with --access-log-format)",
            ),
            Self::BadTime => ("badTime", "an end before the start, or more than a day after it"),
            Self::Tcp => ("tcp", "TCP connections, which do not show the requests inside them"),
            Self::Ztunnel => (
                "ztunnel",
                "ztunnel logs connections, not requests; use a waypoint's or a sidecar's log",
            ),
            Self::ZipkinV1 => ("zipkinV1", "Zipkin v1 spans; download them from /api/v2/traces"),
            Self::NoRoute => (
                "noRoute",
                "requests that the proxy sent nowhere, or log lines without their upstream_host (give other keys with --access-log-format)",
            ),
            Self::TooManyNames => ("tooManyNames", "past the limit on distinct pods and hosts"),
            Self::Late => (
                "late",
                "older than any window still to be read, or outside the time that every pod's log covers",
            ),
            Self::Future => ("future", "stamped in the future; check the sender's clock"),
            Self::Thinned => ("thinned", "thinned to fit in memory; rates are corrected for it"),
        }
    }
}

/// What went into a window.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Tally {
    /// Spans read, used or not.
    pub spans: u64,
    /// Access-log lines read, used or not.
    pub logs: u64,
    /// What was not used, by reason.
    pub skipped: BTreeMap<Skip, u64>,
}

impl Tally {
    /// Notes that `count` more were skipped for `reason`.
    pub fn skip(&mut self, reason: Skip, count: usize) {
        if count > 0 {
            *self.skipped.entry(reason).or_default() += count as u64;
        }
    }

    /// How many were skipped for `reason`.
    pub fn count(&self, reason: Skip) -> u64 {
        self.skipped.get(&reason).copied().unwrap_or(0)
    }

    /// Adds another tally to this one.
    pub fn add(&mut self, other: &Self) {
        self.spans += other.spans;
        self.logs += other.logs;
        for (&reason, count) in &other.skipped {
            *self.skipped.entry(reason).or_default() += count;
        }
    }
}
