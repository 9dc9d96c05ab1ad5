//! Streams and upgraded connections, whose duration is a lifetime and neither work nor latency.
//!
//! Each is kept as a visit of no length at its end. So it is still a call, and its bytes count.

use itertools::Itertools;

use super::traffic::{Traffic, Visit};
use crate::telemetry::Mark;

/// Nothing marks an event stream or a watch that ends well. A visit is taken for one if it lasts
/// this long, and this many times longer than most that its pod took on meanwhile.
const LONG_NS: u64 = 30_000_000_000;
const FAR_LONGER: u64 = 100;
/// That needs this many of the others, and no more than this many are looked at.
const LEAST_OTHERS: usize = 5;
const MOST_OTHERS: usize = 32;
/// No backlog holds a request for this long, or for a quarter of a longer window.
const ENDLESS_NS: u64 = 900_000_000_000;

impl Visit<'_> {
    /// Whether it was a stream.
    pub(crate) fn is_stream(&self) -> bool {
        self.start_ns == self.end_ns && self.record.duration_ns > 0
    }
}

impl Traffic<'_> {
    /// Shrinks each stream to its end, and each visit that only passed one on.
    pub(super) fn collapse_streams(&mut self) {
        let mut streams =
            self.visits.iter().map(|visit| visit.record.is(Mark::Stream)).collect_vec();
        self.unmarked_streams().into_iter().for_each(|visit| streams[visit] = true);
        // Callees come after their callers.
        for leg in self.legs.iter_mut().rev() {
            if leg.record.is(Mark::Stream) || leg.callee.is_some_and(|callee| streams[callee]) {
                let (caller, length) =
                    (&self.visits[leg.caller], leg.period.end - leg.period.start);
                streams[leg.caller] |= !leg.outlives && length > caller.record.duration_ns / 2;
                leg.callee.into_iter().for_each(|callee| streams[callee] = true);
                let moment = leg.period.end.min(caller.end_ns);
                leg.period = moment..moment;
            }
        }
        for (visit, _) in self.visits.iter_mut().zip(streams).filter(|(_, is_stream)| *is_stream) {
            visit.start_ns = visit.end_ns;
        }
    }

    /// In a backlog all of a pod's requests are slow, and a request that waits for one spends its
    /// time in a call. A stream idles in a pod that is quick to serve others.
    fn unmarked_streams(&self) -> Vec<usize> {
        let length = |visit: &Visit| visit.end_ns - visit.start_ns;
        let long = self.visits.iter().positions(|visit| length(visit) >= LONG_NS).collect_vec();
        let stay = |visit: &Visit| (visit.pod, visit.start_ns, length(visit));
        let stays = self.visits.iter().filter(|_| !long.is_empty()).map(stay).sorted_unstable();
        let stays = stays.collect_vec();
        let idles = |&position: &usize| {
            let calls = self.legs_of(position).iter().map(|leg| leg.period.end - leg.period.start);
            let visit = &self.visits[position];
            !visit.failed && calls.fold(0, u64::saturating_add) < length(visit) / 2
        };
        let is_among_quick = |&&position: &&usize| {
            let visit = &self.visits[position];
            let begun_by =
                |time: u64| stays.partition_point(|stay| (stay.0, stay.1) <= (visit.pod, time));
            let others = &stays[begun_by(visit.start_ns)..begun_by(visit.end_ns)];
            let sample = others.iter().step_by(others.len() / MOST_OTHERS + 1);
            let (quick, slow): (Vec<u64>, Vec<u64>) =
                sample.map(|stay| stay.2).partition(|&other| other < length(visit) / FAR_LONGER);
            quick.len() >= LEAST_OTHERS.max(slow.len())
        };
        // One that ends early in the window has met few others there, so a pod's are judged together.
        let idle = long.iter().copied().filter(idles).into_group_map_by(|&at| self.visits[at].pod);
        let are_streams =
            |all: &Vec<usize>| 2 * all.iter().filter(is_among_quick).count() >= all.len();
        let window = self.window.period.as_ref().map_or(0, |it| it.end.saturating_sub(it.start));
        let least = ENDLESS_NS.max(window / 4);
        let endless = long.iter().copied().filter(|&at| length(&self.visits[at]) >= least);
        idle.into_values().filter(are_streams).flatten().chain(endless).collect()
    }
}
