//! Moving records between windows, and thinning them by trace.

use std::ops::Range;

use super::{Counts, Kind, Name, Record, ReporterId, Skip, Totals, Window, rank};

/// Rewrites the names and reporters of one window as those of another, each on first use.
pub(crate) struct Translator<'a> {
    from: &'a Window,
    names: Vec<Option<Name>>,
    reporters: Vec<Option<ReporterId>>,
}

impl<'a> Translator<'a> {
    /// A translator out of `from`. Every call must pass it the same window to translate into.
    pub fn new(from: &'a Window) -> Self {
        let names = vec![None; from.names.texts().len() + 1];
        Self { from, names, reporters: vec![None; from.reporters().len()] }
    }

    /// `record` in the terms of `into`. `None` if that has no room for its names.
    pub fn record(&mut self, record: &Record, into: &mut Window) -> Option<Record> {
        // What a client addressed a request to is up to the client, so it is only a detail.
        let addressed = record.kind == Kind::Server && record.upstream.is_none();
        let translated = Record {
            reporter: self.reporter(record.reporter, into)?,
            host: match addressed {
                true => self.detail(record.host, into),
                false => self.essential(record.host, into)?,
            },
            subset: match addressed {
                true => self.detail(record.subset, into),
                false => self.essential(record.subset, into)?,
            },
            upstream: self.essential(record.upstream, into)?,
            operation: self.detail(record.operation, into),
            path: self.detail(record.path, into),
            peer: self.detail(record.peer, into),
            ..*record
        };
        Some(translated.with_extras(record.extras()))
    }

    /// The id of a reporter in `into`. `None` if that has no room for it.
    pub fn reporter(&mut self, id: ReporterId, into: &mut Window) -> Option<ReporterId> {
        if self.reporters[id.0 as usize].is_none() {
            let mut reporter = *self.from.reporter(id);
            for name in reporter.names_mut() {
                *name = self.essential(*name, into)?;
            }
            self.reporters[id.0 as usize] = into.admit_reporter(reporter);
        }
        self.reporters[id.0 as usize]
    }

    /// `counts` in the terms of `into`.
    pub fn counts(&mut self, counts: &Counts, into: &mut Window) -> Counts {
        let translate =
            |(&(id, signal), &totals)| Some(((self.reporter(id, into)?, signal), totals));
        counts.iter().filter_map(translate).collect()
    }

    fn essential(&mut self, name: Name, into: &mut Window) -> Option<Name> {
        let known = &mut self.names[name.position()];
        *known = known.or_else(|| into.names.essential(&self.from.names[name]));
        *known
    }

    fn detail(&mut self, name: Name, into: &mut Window) -> Name {
        self.names[name.position()].unwrap_or_else(|| {
            let translated = into.names.detail(&self.from.names[name]);
            if translated.is_none() == name.is_none() {
                self.names[name.position()] = Some(translated);
            }
            translated
        })
    }
}

impl Window {
    /// Adds the records of a window that is not yet assembled. Both are thinned to the smaller of
    /// their two shares, so that the traces that remain are whole.
    pub fn absorb(&mut self, other: &Self) {
        self.thin(other.kept);
        self.tally.add(&other.tally);
        let mut translator = Translator::new(other);
        for id in 0..other.reporters().len() as u32 {
            translator.reporter(ReporterId(id), self);
        }
        for record in &other.records {
            if rank(record.trace) >= self.kept {
                self.tally.skip(Skip::Thinned, 1);
            } else if let Some(record) = translator.record(record, self) {
                self.records.push(record);
            } else {
                self.tally.skip(Skip::TooManyNames, 1);
            }
        }
        for (key, totals) in translator.counts(&other.counts, self) {
            self.counts.entry(key).or_default().add(totals);
        }
    }

    /// Drops whole traces until at most `limit` records are left.
    pub fn thin_to_fit(&mut self, limit: usize) {
        while self.records.len() > limit {
            self.thin(Self::thinner(self.kept));
        }
    }

    /// The next share to try when `kept` keeps too much. It reaches 0 in 62 steps.
    pub(crate) fn thinner(kept: f64) -> f64 {
        if kept > 1e-6 { kept * 0.8 } else { 0.0 }
    }

    /// Keeps only the traces that rank below `share`.
    pub(crate) fn thin(&mut self, share: f64) {
        if share < self.kept {
            self.kept = share;
            let before = self.records.len();
            self.records.retain(|record| rank(record.trace) < share);
            self.tally.skip(Skip::Thinned, before - self.records.len());
        }
    }

    /// Counts the requests received in `period`, so that they outlast thinning.
    pub(crate) fn count(&mut self, period: &Range<u64>) {
        let received = |r: &&Record| r.kind == Kind::Server && period.contains(&r.start_ns);
        for record in self.records.iter().filter(received) {
            self.counts
                .entry((record.reporter, record.signal))
                .or_default()
                .add(Totals::of(record));
        }
    }
}
