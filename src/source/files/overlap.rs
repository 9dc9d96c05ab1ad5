//! Logs that cover different times, as `kubectl logs --tail` and log rotation leave them.

use foldhash::{HashMap, HashSet};

use crate::telemetry::{Kind, Mark, Name, Record, Signal, Skip, Window};

/// A pod's log is cut if other pods' lines show this many of its requests beyond its ends…
const MISSING: usize = 10;
/// …and it lacks this share of the time.
const NOTICEABLE: f64 = 0.03;
/// A log that covers less than this share of the time is not let decide for the others.
const LEAST_SHARE: f64 = 0.1;
/// Logs of the very same length, at least this long, were cut to it.
const TAIL_LINES: usize = 100;

/// One pod's log. Lines are written when requests end, so those are its times.
#[derive(Clone, Default)]
struct Log {
    first: u64,
    last: u64,
    lines: usize,
    /// A pod that logs only what it receives may well make calls before its first line.
    has_calls: bool,
    missing_before: usize,
    missing_after: usize,
}

/// Keeps only the traces of the time that every pod's log covers, or the pods with longer logs
/// would seem to have had more of the load. The window must be assembled. Tells how many
/// nanoseconds the files touch, if that is more than was kept.
pub fn keep(window: &mut Window) -> Option<u64> {
    let mut logs = logs(window);
    logs.retain(|log| log.lines > 0);
    let start = logs.iter().map(|log| log.first).min()?;
    let end = logs.iter().map(|log| log.last).max()?;
    let share = |from: u64, to: u64| to.saturating_sub(from) as f64 / (end - start) as f64;
    let longest = logs.iter().map(|log| log.lines).max()?;
    let tails = || logs.iter().filter(|log| log.lines == longest && longest >= TAIL_LINES);
    // Pods that were added together get as many requests too, but not a round number of them.
    let is_tailed = longest.is_multiple_of(50) && tails().count() > 1;
    let counted = || logs.iter().filter(|log| share(log.first, log.last) >= LEAST_SHARE);
    let begun = counted()
        .filter(|log| log.missing_before >= MISSING || is_tailed && log.lines == longest)
        .map(|log| log.first)
        .filter(|&first| share(start, first) >= NOTICEABLE)
        .max();
    let ended = (counted().filter(|log| log.missing_after >= MISSING).map(|log| log.last))
        .filter(|&last| share(last, end) >= NOTICEABLE)
        .min();
    let (from, to) = (begun.unwrap_or(start), ended.unwrap_or(end));
    if begun.or(ended).is_none() || share(from, to) < LEAST_SHARE {
        return None;
    }
    let is_outside = |trace: &&[Record]| {
        begun.is_some_and(|from| trace[0].start_ns < from)
            || ended.is_some_and(|to| trace[0].end_ns() > to)
    };
    let outside: HashSet<u64> = window.traces().filter(is_outside).map(|t| t[0].trace).collect();
    let before = window.records.len();
    window.records.retain(|record| !outside.contains(&record.trace));
    window.tally.skip(Skip::Late, before - window.records.len());
    Some(end - start)
}

/// One for each reporter.
fn logs(window: &Window) -> Vec<Log> {
    let lines = || window.records.iter().filter(|record| record.signal == Signal::Log);
    let mut logs = vec![Log { first: u64::MAX, ..Log::default() }; window.reporters().len()];
    for line in lines() {
        let log = &mut logs[line.reporter.0 as usize];
        (log.first, log.last) = (log.first.min(line.end_ns()), log.last.max(line.end_ns()));
        log.lines += 1;
        log.has_calls |= line.kind == Kind::Client || !line.upstream.is_none();
    }
    // An address that two pods have had speaks for neither.
    let mut pods = HashMap::<Name, Option<usize>>::default();
    for (at, reporter) in
        window.reporters().iter().enumerate().filter(|(at, _)| logs[*at].lines > 0)
    {
        pods.entry(reporter.address).and_modify(|pod| *pod = None).or_insert(Some(at));
    }
    pods.remove(&Name::NONE);
    let pod = |address| pods.get(&address).copied().flatten();
    // Nearly all lines lie in the time that every log covers.
    let written = || logs.iter().filter(|log| log.lines > 0);
    let (from, to) = (written().map(|log| log.first).max(), written().map(|log| log.last).min());
    let is_outside = |line: &&Record| Some(line.end_ns()) < from || Some(line.start_ns) > to;
    for line in lines().filter(is_outside).filter(|line| !line.failed) {
        let caller = pod(line.peer).filter(|&at| logs[at].has_calls && !line.is(Mark::Forwarded));
        for other in caller.into_iter().chain(pod(line.upstream)) {
            let log = &mut logs[other];
            log.missing_before += usize::from(line.end_ns() < log.first);
            log.missing_after += usize::from(line.start_ns > log.last);
        }
    }
    logs
}
