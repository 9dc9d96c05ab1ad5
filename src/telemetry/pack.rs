//! A window that is not yet assembled, as bytes for another replica.

use std::borrow::Cow;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::decode::DecodeError;
use super::{Counts, Name, Record, Reporter, ReporterId, Window, limits};

/// Postcard goes by position, so a change here or in a record needs a new version of the peers'
/// endpoint. The records' marks and ports follow it, where older replicas do not look.
#[derive(Serialize, Deserialize)]
struct Packed<'a> {
    kept: f64,
    names: Cow<'a, [Arc<str>]>,
    reporters: Cow<'a, [Reporter]>,
    counts: Cow<'a, Counts>,
    records: Cow<'a, [Record]>,
}

impl Window {
    /// The records, with the names and counts that go with them.
    pub fn pack(&self) -> Vec<u8> {
        let packed = Packed {
            kept: self.kept,
            names: self.names.texts().into(),
            reporters: self.reporters().into(),
            counts: Cow::Borrowed(&self.counts),
            records: self.records.as_slice().into(),
        };
        let mut bytes = postcard::to_stdvec(&packed).expect("plain data always serialises");
        if self.records.iter().any(|record| record.extras() != [0; 4]) {
            bytes.extend(self.records.iter().flat_map(Record::extras));
        }
        bytes
    }

    /// The window that [`Window::pack`] wrote.
    pub fn unpack(bytes: &[u8]) -> Result<Self, DecodeError> {
        let (packed, extras): (Packed, _) =
            postcard::take_from_bytes(bytes).map_err(|_| DecodeError::Packed)?;
        let mut window = Self::default();
        window.kept = packed.kept;
        window.counts = packed.counts.into_owned();
        window.records = packed.records.into_owned();
        if (1..4 * window.records.len()).contains(&extras.len()) {
            return Err(DecodeError::Packed);
        }
        for (record, &extras) in window.records.iter_mut().zip(extras.as_chunks().0) {
            *record = record.with_extras(extras);
        }
        for text in &*packed.names {
            window.names.intern(text);
        }
        for &reporter in &*packed.reporters {
            window.intern_reporter(reporter);
        }
        if window.is_consistent() { Ok(window) } else { Err(DecodeError::Packed) }
    }

    fn is_consistent(&self) -> bool {
        let named = |name: &Name| name.position() <= self.names.texts().len();
        let listed = |id: ReporterId| (id.0 as usize) < self.reporters().len();
        let whole = |r: &Record| {
            let names = [r.operation, r.path, r.host, r.subset, r.peer, r.upstream];
            listed(r.reporter) && names.iter().all(named) && has_possible_times(r)
        };
        (0.0..=1.0).contains(&self.kept)
            && self.reporters().iter().all(|&r| { r }.names_mut().iter().all(|name| named(name)))
            && self.counts.keys().all(|&(id, _)| listed(id))
            && self.records.iter().all(whole)
    }
}

/// Whether a decoder could have given these times, which may then be added without overflow. A line
/// in whole milliseconds may be a little past the limits, by the fraction that it is given.
fn has_possible_times(record: &Record) -> bool {
    let [start, duration] =
        [record.start_ns, record.duration_ns].map(|time| time.saturating_sub(1_000_000));
    start <= i64::MAX as u64 && duration <= limits::DURATION_NS
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_that_no_decoder_gives_are_refused() {
        let unpacks = |start_ns, duration_ns| {
            let mut window = Window::default();
            let reporter = window.intern_reporter(Reporter::default());
            window.records.push(Record { reporter, start_ns, duration_ns, ..Record::default() });
            Window::unpack(&window.pack()).is_ok()
        };
        assert!(unpacks(1, limits::DURATION_NS + 999_999));
        assert!(!unpacks(u64::MAX, 1) && !unpacks(1, u64::MAX));
    }
}
