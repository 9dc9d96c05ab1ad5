//! The records that began in one second.

use super::shares::Shares;
use crate::telemetry::{Counts, Kind, Record, Totals};

/// Each second holds a count for each pod that was thinned in it; this many in all.
const MAX_COUNTS: usize = 1_000_000;

#[derive(Clone)]
pub struct Second {
    pub records: Vec<Record>,
    pub kept: Shares,
    /// The requests that thinning dropped.
    pub dropped: Counts,
    /// Whether records were lost to a limit.
    pub incomplete: bool,
}

impl Second {
    /// Counts a record that is being dropped. `counts` is how many counts the whole store holds.
    pub fn count(&mut self, record: &Record, counts: &mut usize) {
        if record.kind != Kind::Server {
            return;
        }
        let key = (record.reporter, record.signal);
        if let Some(totals) = self.dropped.get_mut(&key) {
            totals.add(Totals::of(record));
        } else if *counts < MAX_COUNTS {
            *counts += 1;
            self.dropped.insert(key, Totals::of(record));
        } else {
            self.incomplete = true;
        }
    }
}
