//! The records of one stretch of time, with what is known about how complete they are.

use std::collections::BTreeMap;
use std::ops::Range;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::{Names, Record, Reporter, ReporterId, Signal, Tally, limits};

/// Exact counts of the requests one reporter received, taken before any thinning.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    /// Requests received.
    pub requests: u64,
    /// Those that failed.
    pub failures: u64,
    /// Their summed durations.
    pub duration_ns: u64,
}

impl Totals {
    /// The totals of one request.
    pub(crate) fn of(record: &Record) -> Self {
        Self { requests: 1, failures: record.failed.into(), duration_ns: record.duration_ns }
    }

    /// Adds other totals to these.
    pub(crate) fn add(&mut self, other: Self) {
        self.requests = self.requests.saturating_add(other.requests);
        self.failures = self.failures.saturating_add(other.failures);
        self.duration_ns = self.duration_ns.saturating_add(other.duration_ns);
    }

    /// Takes away `weight` times other totals.
    pub(super) fn remove(&mut self, other: Self, weight: f64) {
        let less = |own: u64, other| own.saturating_sub((other as f64 * weight).round() as u64);
        self.requests = less(self.requests, other.requests);
        self.failures = less(self.failures, other.failures).min(self.requests);
        self.duration_ns = less(self.duration_ns, other.duration_ns);
    }
}

/// Totals as they arrive: with repeats, and apart for each way a request can be reported.
pub(crate) type Counts = BTreeMap<(ReporterId, Signal), Totals>;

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
    /// The cores that each pod of the namespace kept busy, by its name. Empty if nobody measured.
    pub(crate) cpu_use: BTreeMap<String, f64>,
    /// Why part of this window is missing, in words. Such a window must not pass for low load.
    pub gap: Option<String>,
    /// How many records were read, and why some were not used.
    pub tally: Tally,
    /// How long a time its files touch, if it was cut down to the time that every pod's log covers.
    pub(crate) untrimmed_ns: Option<u64>,
    /// What [`Window::assemble`] makes the totals from.
    pub(crate) counts: Counts,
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
            cpu_use: BTreeMap::new(),
            gap: None,
            tally: Tally::default(),
            untrimmed_ns: None,
            counts: Counts::new(),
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

    /// Like [`Window::intern_reporter`], but `None` if there is no room for another.
    pub(super) fn admit_reporter(&mut self, reporter: Reporter) -> Option<ReporterId> {
        let fits =
            self.reporters.len() < limits::NAMES || self.reporter_ids.contains_key(&reporter);
        fits.then(|| self.intern_reporter(reporter))
    }

    /// Replaces the reporters, one for one. Those that become equal become one.
    pub(super) fn replace_reporters(&mut self, reporters: Vec<Reporter>) {
        self.reporters.clear();
        self.reporter_ids.clear();
        let ids: Vec<_> = reporters.into_iter().map(|new| self.intern_reporter(new)).collect();
        for record in &mut self.records {
            record.reporter = ids[record.reporter.0 as usize];
        }
        for ((id, signal), totals) in std::mem::take(&mut self.counts) {
            self.counts.entry((ids[id.0 as usize], signal)).or_default().add(totals);
        }
    }

    /// The traces of an assembled window.
    pub fn traces(&self) -> impl Iterator<Item = &[Record]> {
        self.records.chunk_by(|a, b| a.trace == b.trace)
    }
}
