//! How much time, and what share of the requests, a window really covers.

use std::ops::Range;

use itertools::Itertools;

use super::traffic::{Origin, Traffic};
use crate::telemetry::{Kind, Mark, Signal, Window};

/// A pause is a silence if it is this many mean gaps long, which Poisson arrivals never are…
const SILENT_GAPS: f64 = 50.0;
/// …and this share of the window, which a lull between bursts is not.
const SILENT_SHARE: f64 = 0.04;
/// In a file, requests on the far side of a silence are leftovers if they are fewer than this share.
const LEFTOVER_SHARE: f64 = 0.1;
/// Requests that began this share of the period before it are a backlog.
const BACKLOG_SHARE: f64 = 0.02;
/// No more than this share of the period is set aside at either end.
const WIDEST_EDGE: f64 = 0.15;

/// What a window covers.
#[derive(Debug, Clone, PartialEq)]
pub struct Coverage {
    /// From when to when, in nanoseconds since the Unix epoch.
    pub period: Range<u64>,
    /// The seconds in which requests were reported. Rates are counted over these.
    pub seconds: f64,
    /// The share of requests that were reported.
    pub sampling: f64,
    /// The requests that came from outside.
    pub requests: usize,
    /// The longest stretch in which none was reported, if it cannot be chance.
    pub silence: Option<Range<u64>>,
    /// Requests that ended before this time are missing, although some that began earlier are not.
    pub whole_from: u64,
}

impl Coverage {
    /// Fewer requests than this give not even a rough rate.
    pub const LEAST_REQUESTS: usize = 10;

    /// The coverage of `traffic`, whose spans are sampled at `span_sampling`. None if it is empty.
    pub fn of(traffic: &Traffic, span_sampling: f64) -> Option<Self> {
        let entries = || traffic.visits.iter().filter(|visit| visit.origin == Origin::Entry);
        let starts = entries().map(|visit| visit.start_ns).sorted_unstable().collect_vec();
        let ends = entries().map(|visit| visit.end_ns).sorted_unstable().collect_vec();
        let requests = starts.len();
        let Cut { period, inside, is_by_end } = match traffic.window.period.clone() {
            Some(period) if !period.is_empty() && requests > 0 => {
                Cut { period, inside: requests, is_by_end: true }
            }
            _ => Cut::of_file(&starts, &ends)?,
        };
        let lead = (BACKLOG_SHARE * (period.end - period.start) as f64) as u64;
        let whole_from = if is_by_end { period.start.saturating_sub(lead) } else { 0 };

        // Ends count as signs of life too: in a backlog, what began lately has not been reported yet.
        let times = starts.into_iter().merge(ends).filter(|time| period.contains(time));
        let marks = itertools::chain!([period.start], times, [period.end]).collect_vec();
        let silences = silences(&marks).map(|at| marks[at]..marks[at + 1]).collect_vec();
        let silent: u64 = silences.iter().map(|silence| silence.end - silence.start).sum();
        // Leftovers stay in the window as samples, so they are given time at the same rate.
        let stretch = requests as f64 / inside as f64;
        let seconds = (period.end - period.start - silent).max(1) as f64 * 1e-9 * stretch;

        let logged = entries().filter(|visit| visit.record.signal == Signal::Log).count();
        let configured =
            kept(traffic.window) * if 2 * logged > requests { 1.0 } else { span_sampling };
        let sampling = measured_sampling(traffic, seconds).unwrap_or(configured).clamp(1e-9, 1.0);
        let silence = silences.into_iter().max_by_key(|silence| silence.end - silence.start);
        Some(Self { period, seconds, sampling, requests, silence, whole_from })
    }

    /// Whether every request was reported, so that each one's neighbours are known.
    pub fn is_complete(&self) -> bool {
        self.sampling > 0.97
    }

    /// The true rate, a second, of something reported `count` times.
    pub fn rate(&self, count: f64) -> f64 {
        count / (self.seconds * self.sampling)
    }

    /// How far into the period its ends are felt, by requests that take up to `longest_ns`. Near an
    /// end only some are reported, by their length, and so there few neighbours go with short times.
    pub(crate) fn edge_ns(&self, longest_ns: u64) -> u64 {
        longest_ns.min((WIDEST_EDGE * (self.period.end - self.period.start) as f64) as u64)
    }

    /// How far through the period `time_ns` is, from 0 to 1.
    pub fn progress(&self, time_ns: u64) -> f64 {
        let length = (self.period.end - self.period.start).max(1);
        (time_ns.saturating_sub(self.period.start) as f64 / length as f64).min(1.0)
    }
}

/// Which of `parts` equal parts of the period a [`Coverage::progress`] falls in.
pub(crate) fn part_at(progress: f64, parts: usize) -> usize {
    ((progress * parts as f64) as usize).min(parts - 1)
}

/// How a window was cut out of the stream of requests.
struct Cut {
    period: Range<u64>,
    /// The requests that belong to that period.
    inside: usize,
    /// Whether it holds the requests that ended in the period, rather than those that began in it.
    is_by_end: bool,
}

impl Cut {
    /// A file does not say. A backlog spreads out the times by which it was not cut.
    fn of_file(starts: &[u64], ends: &[u64]) -> Option<Self> {
        let (by_start, by_end) = (Self::around(starts, false)?, Self::around(ends, true)?);
        let mean_gap = |cut: &Self| (cut.period.end - cut.period.start) as f64 / cut.inside as f64;
        let has_backlog = mean_gap(&by_end) < (1.0 - BACKLOG_SHARE) * mean_gap(&by_start);
        Some(if has_backlog { by_end } else { by_start })
    }

    fn around(times: &[u64], is_by_end: bool) -> Option<Self> {
        let times = without_leftovers(times);
        let (first, last) = (*times.first()?, *times.last()?);
        let period = first..last.saturating_add((last - first) / times.len() as u64);
        Some(Self { period, inside: times.len(), is_by_end })
    }
}

/// The positions in sorted `times` after which a silence begins.
fn silences(times: &[u64]) -> impl Iterator<Item = usize> + '_ {
    let span = times.last().zip(times.first()).map_or(0.0, |(last, first)| (last - first) as f64);
    (0..times.len().saturating_sub(1)).filter(move |&at| {
        let gap = (times[at + 1] - times[at]) as f64;
        gap > SILENT_SHARE * span
            && gap * times.len() as f64 > SILENT_GAPS * (span - gap)
            && gap < span
    })
}

/// A download often holds a few traces from long before or after the rest.
fn without_leftovers(mut times: &[u64]) -> &[u64] {
    let few = (LEFTOVER_SHARE * times.len() as f64) as usize;
    while let Some(at) = silences(times).find(|&at| at < few || at + few + 1 >= times.len()) {
        let (before, after) = times.split_at(at + 1);
        times = if before.len() > after.len() { before } else { after };
    }
    times
}

/// The share that thinning kept: by exact counts where there are any, which takes out its luck.
fn kept(window: &Window) -> f64 {
    let received: u64 = window.totals.values().map(|totals| totals.requests).sum();
    if window.kept >= 1.0 || received == 0 {
        return window.kept;
    }
    let counted = window.records.iter().filter(|record| {
        record.kind == Kind::Server && window.totals.contains_key(&record.reporter)
    });
    Some(counted.count())
        .filter(|&held| held > 0)
        .map_or(window.kept, |held| held as f64 / received as f64)
}

/// The share of the requests in unsampled metrics that the window holds.
fn measured_sampling(traffic: &Traffic, seconds: f64) -> Option<f64> {
    let mut true_rates = vec![None; traffic.roster.services.len()];
    for (name, &rate) in &traffic.window.true_rates {
        if let Some(service) = traffic.roster.service(name).filter(|_| rate > 0.0) {
            true_rates[service] = Some(rate);
        }
    }
    let expected = true_rates.iter().flatten().sum::<f64>() * seconds;
    let is_counted = |pod: usize| true_rates[traffic.roster.pods[pod].service].is_some();
    let visits = traffic.visits.iter().filter(|visit| !visit.is_relay() && is_counted(visit.pod));
    // The metrics count probes too.
    let probes = traffic.window.records.iter().filter(|record| {
        record.is(Mark::Probe)
            && record.kind == Kind::Server
            && is_counted(traffic.roster.pod_of(record.reporter))
    });
    let reported = (expected > 0.0).then(|| visits.count() + probes.count())?;
    (reported > 0).then(|| reported as f64 / expected)
}
