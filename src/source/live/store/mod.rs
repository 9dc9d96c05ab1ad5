//! The records that this process has received, filed by the second in which they began.
//!
//! When they outgrow their limit, whole traces are dropped by the rank of their ids, so that every
//! replica keeps the same ones. The namespaces that hold most lose theirs first. What is dropped is
//! counted, so each pod's totals stay exact.

mod arrivals;
mod reading;
mod second;
mod shares;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::runtime::SECOND;
use super::stats::Stats;
use crate::telemetry::{Counts, Record, Skip, Tally, Translator, Window, rank};
use arrivals::Arrivals;
pub use arrivals::REFUSED;
use reading::View;
pub use reading::{Offer, Order, Query};
use second::Second;
use shares::{Owner, Shares};

/// How far ahead of ours a sender's clock may run.
const FUTURE_NS: u64 = 60 * SECOND;

/// Names that no record uses any more are looked for this often, and only among this many or more.
const COMPACTION: (u64, usize) = (60 * SECOND, 2_000);

pub struct Store {
    /// The names and reporters of all records.
    dictionary: Arc<Window>,
    /// Views share these and the dictionary, and so whatever changes meanwhile is copied first.
    seconds: BTreeMap<u64, Arc<Second>>,
    held: usize,
    counts: usize,
    limit: usize,
    /// What is kept of each new second.
    kept: Shares,
    grace_ns: u64,
    retention_ns: u64,
    /// What began earlier has been forgotten.
    horizon_ns: u64,
    compacted_ns: u64,
    newest_ns: Option<u64>,
    tally: Tally,
    arrivals: Arrivals,
}

impl Store {
    pub fn new(limit: usize, grace_ns: u64) -> Self {
        let mut store = Self {
            dictionary: Arc::default(),
            seconds: BTreeMap::new(),
            held: 0,
            counts: 0,
            limit,
            kept: Shares::default(),
            grace_ns,
            retention_ns: 0,
            horizon_ns: 0,
            compacted_ns: 0,
            newest_ns: None,
            tally: Tally::default(),
            arrivals: Arrivals::default(),
        };
        store.retain(300 * SECOND);
        store
    }

    /// Keeps records long enough for a window of this length, read a little late.
    pub fn retain(&mut self, window_ns: u64) {
        let margins = window_ns / 4 + 2 * self.grace_ns + 30 * SECOND;
        self.retention_ns = window_ns.saturating_add(margins);
    }

    /// Files the records of one message, and tells what became of them.
    pub fn add(&mut self, batch: &Window, now_ns: u64) -> Tally {
        let mut tally = batch.tally.clone();
        let mut translator = Translator::new(batch);
        let mut overdue_ns = 0;
        for record in &batch.records {
            let filed = self.file(record, &mut translator, now_ns);
            if let Ok(()) | Err(Skip::Thinned) = filed {
                self.newest_ns = self.newest_ns.max(Some(record.end_ns()));
                overdue_ns += u128::from(now_ns.saturating_sub(record.end_ns() + self.grace_ns));
            }
            filed.unwrap_or_else(|reason| tally.skip(reason, 1));
        }
        self.arrivals.accept(batch.records.len(), overdue_ns, now_ns);
        self.tally.add(&tally);
        tally
    }

    /// Notes a message that was turned away whole.
    pub fn refuse(&mut self, reason: &'static str, loses_records: bool, now_ns: u64) {
        self.arrivals.refuse(reason, loses_records, now_ns);
    }

    /// Notes how long the average async worker has been busy since the last call.
    pub fn note_busy(&mut self, busy_ns: u64, now_ns: u64) {
        self.arrivals.note_busy(busy_ns, now_ns);
    }

    fn file(
        &mut self,
        record: &Record,
        translator: &mut Translator,
        now_ns: u64,
    ) -> Result<(), Skip> {
        if record.start_ns < self.horizon_ns.max(now_ns.saturating_sub(self.retention_ns)) {
            return Err(Skip::Late);
        } else if record.end_ns() > now_ns + FUTURE_NS {
            return Err(Skip::Future);
        }
        while self.held >= self.limit {
            self.thin();
        }
        let second = self.seconds.entry(record.start_ns / SECOND).or_insert_with(|| {
            let (records, dropped) = (Vec::new(), Counts::new());
            Arc::new(Second { records, kept: self.kept.clone(), dropped, incomplete: false })
        });
        let second = Arc::make_mut(second);
        let Some(record) = translator.record(record, Arc::make_mut(&mut self.dictionary)) else {
            second.incomplete = true;
            return Err(Skip::TooManyNames);
        };
        if rank(record.trace) >= second.kept.of(&record, &self.dictionary) {
            second.count(&record, &mut self.counts);
            return Err(Skip::Thinned);
        }
        second.records.push(record);
        self.held += 1;
        Ok(())
    }

    /// Lowers the shares kept, in the seconds that keep more.
    fn thin(&mut self) {
        let mut held = BTreeMap::new();
        for record in self.seconds.values().flat_map(|second| &second.records) {
            *held.entry(Owner::of(record, &self.dictionary)).or_default() += 1.0;
        }
        self.kept.thin(&held);
        for second in self.seconds.values_mut() {
            let mut kept = second.kept.clone();
            if !kept.lower_to(&self.kept) {
                continue;
            }
            let second = Arc::make_mut(second);
            let mut records = std::mem::take(&mut second.records);
            let before = records.len();
            let is_dropped = |it: &mut Record| rank(it.trace) >= kept.of(it, &self.dictionary);
            for record in records.extract_if(.., is_dropped) {
                second.count(&record, &mut self.counts);
            }
            records.shrink_to_fit();
            self.held -= before - records.len();
            self.tally.skip(Skip::Thinned, before - records.len());
            (second.records, second.kept) = (records, kept);
        }
    }

    /// Forgets what is too old, and keeps more again if there is room. Called once a second.
    pub fn sweep(&mut self, now_ns: u64) {
        self.horizon_ns = self.horizon_ns.max(now_ns.saturating_sub(self.retention_ns));
        self.seconds = self.seconds.split_off(&(self.horizon_ns / SECOND));
        self.arrivals.forget_before(self.horizon_ns);
        self.held = self.seconds.values().map(|second| second.records.len()).sum();
        self.counts = self.seconds.values().map(|second| second.dropped.len()).sum();
        for (_, second) in self.seconds.range_mut(..(now_ns / SECOND).saturating_sub(1)) {
            Arc::get_mut(second).into_iter().for_each(|second| second.records.shrink_to_fit());
        }
        if self.held < self.limit / 10 * 7 {
            self.kept.recover();
        }
        let names = self.dictionary.names.texts().len() + self.dictionary.reporters().len();
        if now_ns >= self.compacted_ns + COMPACTION.0 && names >= COMPACTION.1 {
            self.compacted_ns = now_ns;
            self.compact();
        }
    }

    /// Pods and clients come and go. Their names must go with their last record.
    fn compact(&mut self) {
        let old = std::mem::take(&mut self.dictionary);
        let mut translator = Translator::new(&old);
        let dictionary = Arc::make_mut(&mut self.dictionary);
        for second in self.seconds.values_mut().map(Arc::make_mut) {
            second.dropped = translator.counts(&second.dropped, dictionary);
            second.records.retain_mut(|record| {
                translator.record(record, dictionary).map(|new| *record = new).is_some()
            });
        }
    }

    /// The seconds of a period and of a margin around it, for the traces that cross its ends. No
    /// record is read, so whoever adds records does not wait.
    pub fn view(&self, period: &Range<u64>) -> View {
        let first = period.start.saturating_sub(self.grace_ns) / SECOND;
        let last = period.end.saturating_add(self.grace_ns) / SECOND;
        let around = self.seconds.range(first..=last.max(first));
        let seconds: Vec<_> = around.map(|(&at, second)| (at, Arc::clone(second))).collect();
        let gap = if period.start < self.horizon_ns {
            Some("the window began before the oldest telemetry still held".into())
        } else if seconds.iter().any(|(_, second)| second.incomplete) {
            Some("records were lost to the limit on distinct pods and hosts".into())
        } else {
            self.arrivals.gap(period)
        };
        View { dictionary: Arc::clone(&self.dictionary), seconds, gap }
    }

    pub fn stats(&self, now_ns: u64) -> Stats {
        let age = |newest| std::time::Duration::from_nanos(now_ns.saturating_sub(newest));
        Stats {
            spans: self.tally.spans,
            logs: self.tally.logs,
            skipped: self.tally.skipped.iter().map(|(why, &count)| (why.label(), count)).collect(),
            refused: self.arrivals.refused().clone(),
            held: self.held,
            kept: self.kept.least(None),
            newest_age: self.newest_ns.map(age),
            peers: 0,
        }
    }
}
