//! Whether the receiver kept up. Telemetry that was refused, or that came after its window was
//! read, would otherwise look like a drop in load.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::source::live::runtime::SECOND;
use crate::units::{latency, percent};

/// The share of messages that may be refused before a window has a gap.
pub const REFUSED: f64 = 0.02;

/// The share of a window that may be expected to arrive after it is read.
const OVERDUE: f64 = 0.1;

/// The share of a window in which the async workers may be busy. Past it senders are held back,
/// and drop what we never see.
const BUSY: f64 = 0.9;

/// What arrived, by the second in which it did.
#[derive(Default)]
pub struct Arrivals {
    seconds: BTreeMap<u64, Second>,
    refused: BTreeMap<&'static str, u64>,
}

#[derive(Default)]
struct Second {
    messages: f64,
    lost_messages: f64,
    records: f64,
    /// By how much the records missed the grace period, summed.
    overdue_ns: f64,
    /// How long the average worker was busy.
    busy_ns: f64,
}

impl Arrivals {
    pub fn accept(&mut self, records: usize, overdue_ns: u128, now_ns: u64) {
        let second = self.seconds.entry(now_ns / SECOND).or_default();
        second.messages += 1.0;
        second.records += records as f64;
        second.overdue_ns += overdue_ns as f64;
    }

    pub fn refuse(&mut self, reason: &'static str, loses_records: bool, now_ns: u64) {
        *self.refused.entry(reason).or_default() += 1;
        if loses_records {
            let second = self.seconds.entry(now_ns / SECOND).or_default();
            second.messages += 1.0;
            second.lost_messages += 1.0;
        }
    }

    pub fn note_busy(&mut self, busy_ns: u64, now_ns: u64) {
        self.seconds.entry(now_ns / SECOND).or_default().busy_ns += busy_ns as f64;
    }

    /// The messages refused since the start, by reason.
    pub fn refused(&self) -> &BTreeMap<&'static str, u64> {
        &self.refused
    }

    pub fn forget_before(&mut self, time_ns: u64) {
        self.seconds = self.seconds.split_off(&(time_ns / SECOND));
    }

    /// Why a window cannot be trusted, judged by what has arrived since it began.
    pub fn gap(&self, period: &Range<u64>) -> Option<String> {
        let sum = |part: fn(&Second) -> f64| -> f64 {
            self.seconds.range(period.start / SECOND..).map(|(_, second)| part(second)).sum()
        };
        let refused = sum(|s| s.lost_messages) / sum(|s| s.messages).max(1.0);
        // A stream that runs this far behind leaves that much of the window's end unseen.
        let overdue_ns = sum(|s| s.overdue_ns) / sum(|s| s.records).max(1.0);
        let length_ns = period.end.saturating_sub(period.start) as f64;
        let during = self
            .seconds
            .range(period.start / SECOND..)
            .take_while(|(at, _)| **at < period.end / SECOND);
        let busy_ns: f64 = during.map(|(_, second)| second.busy_ns).sum();
        if refused > REFUSED {
            Some(format!(
                "the receiver refused {} of messages, or their senders gave up on them; send \
                 smaller batches or add replicas",
                percent(refused)
            ))
        } else if overdue_ns > OVERDUE * length_ns {
            Some(format!(
                "telemetry arrives {} after the grace period; raise --telemetry-grace or add \
                 replicas",
                latency(overdue_ns / SECOND as f64)
            ))
        } else if busy_ns > BUSY * length_ns {
            Some(
                "the receiver has no CPU to spare, so senders may be dropping telemetry; give it \
                  more or add replicas"
                    .into(),
            )
        } else {
            None
        }
    }
}
