//! What the sources tell of themselves.

use std::collections::BTreeMap;
use std::time::Duration;

/// Counters of this process, for metrics.
#[derive(Debug, Clone)]
pub struct Stats {
    /// Spans received.
    pub spans: u64,
    /// Access-log lines received.
    pub logs: u64,
    /// Records not kept, by a fixed reason.
    pub skipped: BTreeMap<&'static str, u64>,
    /// Whole requests turned away, by a fixed reason.
    pub refused: BTreeMap<&'static str, u64>,
    /// Records in memory.
    pub held: usize,
    /// The share of new traces that thinning keeps.
    pub kept: f64,
    /// How long ago the newest record ended.
    pub newest_age: Option<Duration>,
    /// How many other replicas answer.
    pub peers: usize,
}
