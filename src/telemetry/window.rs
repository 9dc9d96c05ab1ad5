//! The records of one stretch of time, with what is known about how complete they are.

use std::collections::BTreeMap;
use std::ops::Range;

use foldhash::HashMap;

use super::{Names, Record, Reporter, ReporterId};

/// Exact counts of the requests one reporter received, taken before any thinning.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Totals {
    /// Requests received.
    pub requests: u64,
    /// Those that failed.
    pub failures: u64,
    /// Their summed durations.
    pub duration_ns: u64,
}

/// The telemetry of one stretch of time.
#[derive(Debug, Clone)]
pub struct Window {
    /// The strings that records and reporters refer to.
    pub names: Names,
    /// The records. After [`Window::assemble`], those of one trace stand together.
    pub records: Vec<Record>,
    /// The time covered, in nanoseconds since the Unix epoch. Files do not say.
    pub period: Option<Range<u64>>,
    /// The share of the traces received that thinning kept.
    pub kept: f64,
    /// Counts from before thinning. Empty if nobody counted.
    pub totals: BTreeMap<ReporterId, Totals>,
    /// True requests a second by `service.namespace`, from unsampled metrics. Empty without them.
    pub true_rates: BTreeMap<String, f64>,
    /// Why part of this window is missing, in words. Such a window must not pass for low load.
    pub gap: Option<String>,
    reporters: Vec<Reporter>,
    reporter_ids: HashMap<Reporter, ReporterId>,
}

impl Default for Window {
    fn default() -> Self {
        Self {
            names: Names::default(),
            records: Vec::new(),
            period: None,
            kept: 1.0,
            totals: BTreeMap::new(),
            true_rates: BTreeMap::new(),
            gap: None,
            reporters: Vec::new(),
            reporter_ids: HashMap::default(),
        }
    }
}

impl Window {
    /// The id of `reporter`, added if it is new.
    pub fn intern_reporter(&mut self, reporter: Reporter) -> ReporterId {
        *self.reporter_ids.entry(reporter).or_insert_with(|| {
            self.reporters.push(reporter);
            ReporterId(self.reporters.len() as u32 - 1)
        })
    }

    /// Every reporter, in the order of their ids.
    pub fn reporters(&self) -> &[Reporter] {
        &self.reporters
    }

    /// The reporter with this id.
    pub fn reporter(&self, id: ReporterId) -> &Reporter {
        &self.reporters[id.0 as usize]
    }

    /// Turns records as they arrived into traces: sorted by trace and start, each request once,
    /// span ids unique within a trace.
    pub fn assemble(&mut self) {
        self.records.sort_unstable_by_key(|record| (record.trace, record.start_ns, record.id));
        self.records.dedup();
    }

    /// The traces of an assembled window.
    pub fn traces(&self) -> impl Iterator<Item = &[Record]> {
        self.records.chunk_by(|a, b| a.trace == b.trace)
    }
}
