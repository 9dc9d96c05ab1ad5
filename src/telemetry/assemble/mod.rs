//! Records as they arrived become traces.

mod hosts;
mod ids;
mod links;
mod purpose;
mod reuse;
mod signals;
#[cfg(test)]
mod tests;
mod workloads;

use rayon::slice::ParallelSliceMut;

use super::{Counts, Kind, Record, Signal, Skip, Totals, Window};
use links::Linker;
use purpose::Marker;

impl Window {
    /// Turns records as they arrived into traces: sorted by trace and start, each request once,
    /// span ids unique within a trace, access-log lines given their services and parents, and
    /// probes and mirrored copies marked.
    pub fn assemble(&mut self) {
        let has_lines = self.records.iter().any(Record::is_unlinked);
        if has_lines {
            workloads::identify(self);
            signals::join_requests(&mut self.records);
        }
        self.records.par_sort_unstable_by(|a, b| {
            let rest = |r: &Record| (r.id, r.kind, r.signal, r.dithered, r.start_ns, r.duration_ns);
            a.trace.cmp(&b.trace).then_with(|| rest(a).cmp(&rest(b)))
        });
        self.drop_repeats();
        signals::choose(self);

        let mut records = std::mem::take(&mut self.records);
        purpose::doubt_probes(&mut records);
        let (mut linker, mut marker, mut was_split) = (Linker::default(), Marker::default(), false);
        for trace in records.chunk_by_mut(|a, b| a.trace == b.trace) {
            ids::make_unique(trace);
            trace.sort_unstable_by_key(|record| (record.start_ns, record.id));
            let is_of_lines = has_lines && trace.iter().any(Record::is_unlinked);
            if is_of_lines {
                workloads::find_senders(trace, self);
                linker.link(trace, self);
            }
            marker.mark(trace, self);
            for line in trace.iter_mut().filter(|r| is_of_lines && r.signal == Signal::Log) {
                links::forget_clues(line);
            }
            was_split |= reuse::split(trace, self);
        }
        if was_split {
            records.par_sort_unstable_by_key(|record| (record.trace, record.start_ns, record.id));
        }
        self.records = records;
        self.settle_totals();
    }

    /// Repeats were counted as they arrived. Those among the traces kept stand for the rest.
    fn drop_repeats(&mut self) {
        let before = self.records.len();
        let mut repeats = Counts::new();
        let counted = |start| self.period.as_ref().is_none_or(|period| period.contains(&start));
        self.records.dedup_by(|next, first| {
            let repeat = is_repeat(next, first);
            if repeat && next.kind == Kind::Server && counted(next.start_ns) {
                repeats.entry((next.reporter, next.signal)).or_default().add(Totals::of(next));
            }
            repeat
        });
        self.tally.skip(Skip::Repeated, before - self.records.len());
        for (key, repeats) in repeats {
            self.counts.entry(key).and_modify(|totals| totals.remove(repeats, self.kept.recip()));
        }
    }

    /// A pod that reports both spans and logs received as many requests as the fuller one shows.
    fn settle_totals(&mut self) {
        for ((reporter, _), counted) in std::mem::take(&mut self.counts) {
            let totals = self.totals.entry(reporter).or_default();
            if counted.requests > totals.requests {
                *totals = counted;
            }
        }
    }
}

/// One source may hold a span in nanoseconds and another in microseconds; one may hold a log line
/// in microseconds and another in milliseconds. The finer line sorts first, and stays.
fn is_repeat(next: &Record, first: &Record) -> bool {
    let identity = |record: &Record| (record.trace, record.id, record.kind, record.signal);
    let close = |a: u64, b: u64| a.abs_diff(b) < 2_000;
    identity(next) == identity(first)
        && (next.dithered
            || close(next.start_ns, first.start_ns) && close(next.duration_ns, first.duration_ns))
}
