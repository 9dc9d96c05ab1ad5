//! The counters of the last seconds that this process keeps, and their sum over all replicas.
//!
//! They are counted as each message arrives, before any thinning and apart from the store, so that
//! reading them never waits for a window to be gathered.

use std::collections::BTreeMap;
use std::sync::Arc;

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::runtime::SECOND;
use super::store::REFUSED;
use crate::telemetry::{Recent, Record, Second, Sum, Window};

/// How finely the time from a request's end to its record's arrival is measured.
const TICKS_A_SECOND: u64 = 10;
const TICK_NS: u64 = SECOND / TICKS_A_SECOND;
const LONGEST_DELAY: u64 = Recent::SECONDS * TICKS_A_SECOND;

/// A second is whole once no more than this share of its records is expected yet.
const OUTSTANDING: f64 = 0.03;

/// For each second, how many messages have added to it.
pub type Versions = BTreeMap<u64, u64>;

#[derive(Default)]
pub struct Counters {
    /// By the second in which the requests ended. A reader shares them until they change.
    seconds: BTreeMap<u64, (u64, Arc<Second>)>,
    /// By the second in which the messages arrived.
    arrivals: BTreeMap<u64, Arrivals>,
}

#[derive(Default)]
struct Arrivals {
    messages: u64,
    lost_messages: u64,
    /// How many records took each number of ticks to arrive.
    delays: BTreeMap<u64, u64>,
}

impl Counters {
    /// Counts the records of one message.
    pub fn add(&mut self, batch: &Window, now_ns: u64) {
        // A sender's clock may run ahead, but no request ends after it is reported.
        let end_ns = |record: &Record| record.end_ns().min(now_ns);
        let delay = |record| ((now_ns - end_ns(record)) / TICK_NS).min(LONGEST_DELAY);
        let arrivals = self.arrivals(now_ns);
        arrivals.messages += 1;
        for (records, ticks) in batch.records.iter().map(delay).dedup_with_count() {
            *arrivals.delays.entry(ticks).or_default() += records as u64;
        }
        let by_second = batch.records.iter().into_group_map_by(|record| end_ns(record) / SECOND);
        for (at, records) in by_second.into_iter().filter(|(at, _)| *at >= oldest(now_ns)) {
            let (version, second) = self.seconds.entry(at).or_default();
            *version += 1;
            Arc::make_mut(second).count(records, batch);
        }
    }

    /// Notes a message whose records were lost.
    pub fn lose_message(&mut self, now_ns: u64) {
        let arrivals = self.arrivals(now_ns);
        arrivals.messages += 1;
        arrivals.lost_messages += 1;
    }

    /// The counters as they stand. No count is copied.
    pub fn read(&mut self, now_ns: u64) -> Reading {
        self.forget(now_ns);
        let sum = |part: fn(&Arrivals) -> u64| self.arrivals.values().map(part).sum::<u64>() as f64;
        let seconds = self.seconds.iter();
        Reading {
            seconds: seconds
                .map(|(&at, (version, it))| (at, (*version, Some(it.clone()))))
                .collect(),
            lag_ns: self.lag_ns(),
            loses_messages: sum(|a| a.lost_messages) > REFUSED * sum(|a| a.messages),
        }
    }

    fn arrivals(&mut self, now_ns: u64) -> &mut Arrivals {
        if !self.arrivals.contains_key(&(now_ns / SECOND)) {
            self.forget(now_ns);
        }
        self.arrivals.entry(now_ns / SECOND).or_default()
    }

    fn forget(&mut self, now_ns: u64) {
        // Our own clock may have been set back.
        let kept = oldest(now_ns)..=now_ns / SECOND + 1;
        self.seconds.retain(|at, _| kept.contains(at));
        self.arrivals.retain(|at, _| kept.contains(at));
    }

    /// How long after a second ends it is whole, if records go on taking as long as they have.
    fn lag_ns(&self) -> u64 {
        let mut delays = [0; LONGEST_DELAY as usize + 1];
        for (&ticks, records) in self.arrivals.values().flat_map(|arrivals| &arrivals.delays) {
            delays[ticks as usize] += records;
        }
        // Records that take longer than the wait are missing from that much of the second's end.
        let outstanding = |wait: u64| {
            let missed = |ticks: u64| (ticks + 1).saturating_sub(wait).min(TICKS_A_SECOND);
            let missing = delays.iter().zip(0..).map(|(records, ticks)| records * missed(ticks));
            missing.sum::<u64>() as f64 / TICKS_A_SECOND as f64
        };
        let allowed = OUTSTANDING * delays.iter().sum::<u64>() as f64;
        (1..LONGEST_DELAY).find(|&wait| outstanding(wait) <= allowed).unwrap_or(LONGEST_DELAY)
            * TICK_NS
    }
}

fn oldest(now_ns: u64) -> u64 {
    (now_ns / SECOND + 1).saturating_sub(Recent::SECONDS)
}

/// One replica's counters at one time.
#[derive(Clone, Serialize, Deserialize)]
pub struct Reading {
    /// Each second's version, and its counts unless the reader has them already.
    seconds: BTreeMap<u64, (u64, Option<Arc<Second>>)>,
    lag_ns: u64,
    loses_messages: bool,
}

impl Reading {
    pub fn versions(&self) -> Versions {
        self.seconds.iter().map(|(&at, (version, _))| (at, *version)).collect()
    }

    /// Leaves out the counts of the seconds that are as `known`.
    pub fn leave_out(&mut self, known: &Versions) {
        for (at, (version, second)) in &mut self.seconds {
            second.take_if(|_| known.get(at) == Some(version));
        }
    }

    /// Puts back what was left out, from the reading whose versions were known.
    pub fn fill_from(&mut self, known: &Self) {
        for (at, (_, second)) in &mut self.seconds {
            *second = second.take().or_else(|| known.seconds.get(at)?.1.clone());
        }
    }
}

/// The sum of `readings` from the second `start` on. `gap` says why there are not more of them.
pub fn sum(readings: &[Reading], start: u64, now_ns: u64, gap: Option<String>) -> Recent {
    let mut sum = Sum::over(start..now_ns / SECOND + 1);
    for (&at, (_, second)) in readings.iter().flat_map(|reading| &reading.seconds) {
        second.iter().for_each(|second| sum.add(at, second));
    }
    let lag_ns = readings.iter().map(|reading| reading.lag_ns).max().unwrap_or_default();
    let mut recent = sum.finish(now_ns.saturating_sub(lag_ns) / SECOND);
    let refusing = readings.iter().any(|reading| reading.loses_messages);
    let refused = refusing.then(|| "the receiver refused some of the telemetry".into());
    recent.gap = recent.gap.or(gap).or(refused);
    recent
}
