//! Series, from the seconds that receivers counted or from the records of a window.

use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;
use itertools::Itertools;

use super::choose::best_accounts;
use super::key::{Key, Side};
use super::second::{MAX_SERIES, Renaming, Second};
use super::series::{Count, Origin, Recent, Sent, Series, Served};
use crate::telemetry::{Name, Names, Record, Window};

const SECOND: u64 = 1_000_000_000;

/// A second that a window's records miss no more of than this counts as whole.
const NEARLY_WHOLE_NS: u64 = SECOND / 10;

/// How many seconds are kept of the requests that outlast a window.
const STRAGGLING: u64 = 5;

/// The counters of any number of receivers, added up.
pub(crate) struct Sum {
    names: Names,
    table: Table,
}

impl Sum {
    /// An empty sum over the last [`Recent::SECONDS`] of `seconds`.
    pub fn over(seconds: Range<u64>) -> Self {
        Self { names: Names::default(), table: Table::over(seconds) }
    }

    /// Adds what one receiver counted in the second `at`.
    pub fn add(&mut self, at: u64, second: &Second) {
        if !self.table.seconds.contains(&at) {
            return;
        }
        self.table.overflowed |= second.overflowed;
        let mut renaming = Renaming::new(&second.names);
        for (&key, &count) in &second.counts {
            match renaming.key(key, &mut self.names, false) {
                Some(key) => self.table.add(key, at, count),
                None => self.table.overflowed = true,
            }
        }
    }

    /// The series, with the seconds before `whole_until` taken as whole.
    pub fn finish(self, whole_until: u64) -> Recent {
        self.table.finish(&self.names, whole_until)
    }
}

impl Recent {
    /// The last seconds of a window, assembled or not. One that does not say what time it covers
    /// is taken as whole from the first end of a request to the last start of one.
    pub fn of(window: &Window) -> Self {
        let ends = window.records.iter().map(Record::end_ns);
        let (first_end, last_end) = ends.minmax().into_option().unwrap_or_default();
        let last_start = || window.records.iter().map(|record| record.start_ns).max();
        let covered = window.period.clone().unwrap_or_else(|| first_end..last_start().unwrap_or(0));
        let start = covered.start.saturating_sub(NEARLY_WHOLE_NS).div_ceil(SECOND);
        let whole_until = covered.end.saturating_add(NEARLY_WHOLE_NS) / SECOND;
        let end = (last_end / SECOND + 1).clamp(whole_until, whole_until + STRAGGLING);

        let mut table = Table::over(start..end);
        for record in &window.records {
            let at = record.end_ns() / SECOND;
            if table.seconds.contains(&at) {
                for key in Key::all_of(record, window.reporter(record.reporter)) {
                    table.add(key, at, Count::of(record));
                }
            }
        }
        let recent = table.finish(&window.names, whole_until);
        Self { kept: window.kept, gap: window.gap.clone().or(recent.gap), ..recent }
    }
}

struct Table {
    seconds: Range<u64>,
    series: HashMap<Key, Vec<Count>>,
    overflowed: bool,
}

impl Table {
    /// More than one second may hold, since a quiet series has no request in most seconds.
    const MAX_SERIES: usize = 4 * MAX_SERIES;

    fn over(Range { start, end }: Range<u64>) -> Self {
        let seconds = start.clamp(end.saturating_sub(Recent::SECONDS), end)..end;
        Self { seconds, series: HashMap::default(), overflowed: false }
    }

    fn add(&mut self, key: Key, at: u64, count: Count) {
        if self.series.len() >= Self::MAX_SERIES && !self.series.contains_key(&key) {
            self.overflowed = true;
            return;
        }
        let Range { start, end } = self.seconds;
        let empty = || vec![Count::default(); (end - start) as usize];
        self.series.entry(key).or_insert_with(empty)[(at - start) as usize] += count;
    }

    fn finish(self, names: &Names, whole_until: u64) -> Recent {
        let text = |name: Name| match name.position().checked_sub(1) {
            Some(position) => Arc::clone(&names.texts()[position]),
            None => Arc::default(),
        };
        let (mut sent, mut served) = (Vec::new(), Vec::new());
        for (key, counts) in best_accounts(self.series, names) {
            let pod = Origin {
                service: text(key.reporter.service),
                namespace: text(key.reporter.namespace),
                name: text(key.reporter.pod),
                address: text(key.reporter.address),
                locality: text(key.reporter.locality),
            };
            let series = Series { signal: key.signal, counts };
            if key.side == Side::Served {
                served.push(Served { pod, series });
            } else {
                let [host, subset, upstream] = [key.host, key.subset, key.upstream].map(text);
                sent.push(Sent { caller: pod, host, subset, upstream, series });
            }
        }
        // A hash map's order would make sums, and so decisions, differ from run to run.
        served.sort_unstable_by(|a, b| a.pod.cmp(&b.pod));
        sent.sort_unstable_by(|a, b| order(a).cmp(&order(b)));
        Recent {
            whole_until: whole_until.clamp(self.seconds.start, self.seconds.end),
            seconds: self.seconds,
            sent,
            served,
            kept: 1.0,
            gap: self.overflowed.then(|| "there are too many pairs of pods to count".into()),
        }
    }
}

fn order(sent: &Sent) -> (&Origin, [&str; 3]) {
    (&sent.caller, [&sent.host, &sent.subset, &sent.upstream])
}
