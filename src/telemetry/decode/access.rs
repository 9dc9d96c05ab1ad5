//! An access-log entry of any format becomes a record.

use super::attributes::{Key, Scope, Value, first};
use super::hop::Hop;
use super::outcome::Outcome;
use super::time::{self, MILLISECOND, instant};
use super::{span, url};
use crate::telemetry::istio::port_of;
use crate::telemetry::{Kind, Mark, Record, Signal, Skip, Window, digest, rank};

/// Whether these are the fields of an access log, rather than of some other log.
pub fn recognises(scope: &Scope) -> bool {
    let any = |keys: &[Key]| keys.iter().any(|&key| scope.has(key));
    any(&[Key::Cluster, Key::Upstream, Key::DownstreamLocal])
        || any(&[Key::Authority]) && has_duration(scope)
}

pub fn has_duration(scope: &Scope) -> bool {
    Key::DURATIONS.into_iter().any(|key| scope.has(key))
}

/// Adds the entry to `window`, or counts why not.
pub fn add(scope: &Scope, window: &mut Window) {
    window.tally.logs += 1;
    match record(scope, window) {
        Ok(record) => window.records.push(record),
        Err(reason) => window.tally.skip(reason, 1),
    }
}

fn record(scope: &Scope, window: &mut Window) -> Result<Record, Skip> {
    let is_http = [Key::Method, Key::Url, Key::RequestId].into_iter().any(|key| scope.has(key));
    if !is_http && scope.number(Key::Status).unwrap_or(0) == 0 {
        return Err(Skip::Tcp);
    }
    let hop = Hop::of(scope).ok_or(Skip::NoRoute)?;
    let logged = Times::of(scope).ok_or(Skip::NoTime)?;
    let id = identity(scope, &logged, hop.kind);
    let request = span::request_digest(scope);
    let trace = match (trace_id(scope), request) {
        (0, 0) => id,
        (0, request) => request,
        (trace, _) => digest::of_trace(trace),
    };
    let (start_ns, duration_ns) = logged.dithered(if request == 0 { trace } else { request })?;
    let reporter = hop.reporter(scope, window).ok_or(Skip::TooManyNames)?;
    let path = url::split(scope.text(Key::Url)).1;
    let Outcome { failed, marks } = Outcome::of(scope, path, duration_ns);
    let marks = (marks.with(Mark::Mirror, hop.is_copy))
        .with(Mark::Forwarded, hop.is_forwarded)
        .with(Mark::FromMesh, hop.is_from_mesh)
        .with(Mark::Waypoint, hop.is_waypoints)
        .with(Mark::NoStatus, !scope.has(Key::Status))
        .with(Mark::Garbled, is_garbled(scope, logged.duration_ns / MILLISECOND));
    let names = &mut window.names;
    let record = Record {
        trace,
        request,
        id,
        parent: Record::UNLINKED,
        start_ns,
        duration_ns,
        reporter,
        operation: names.detail(scope.text(Key::Method)),
        path: names.detail(&url::template(path)),
        host: names.detail(hop.host),
        subset: names.detail(hop.subset),
        peer: names.detail(hop.peer),
        upstream: names.essential(hop.upstream).ok_or(Skip::TooManyNames)?,
        request_bytes: scope.bytes(Key::RequestBytes),
        response_bytes: scope.bytes(Key::ResponseBytes),
        kind: hop.kind,
        signal: Signal::Log,
        failed,
        dithered: logged.whole_duration,
    };
    Ok(record.with_marks(marks).with_port(port_of(scope.text(Key::Cluster))))
}

/// Whether the fields contradict one another, as they do when a format has them in another order
/// or unit. The upstream's service time is a part of the duration, and usually nearly all of it.
fn is_garbled(scope: &Scope, duration: u64) -> bool {
    if scope.number(Key::Status).is_some_and(|status| !matches!(status, 0 | 100..600)) {
        return true;
    }
    let Some(served) = scope.number(Key::ServiceTime) else { return false };
    let near = served.max(1)..=served.saturating_add(served / 4 + 3);
    let sizes = [Key::RequestBytes, Key::ResponseBytes].map(|key| u64::from(scope.bytes(key)));
    let is_elsewhere = || {
        sizes.iter().any(|size| near.contains(size))
            || served >= 5
                && [1_000, 1_000_000].iter().any(|unit| near.contains(&(duration / unit)))
    };
    duration.saturating_add(1) < served
        || duration / 2 > served.saturating_add(10) && is_elsewhere()
}

fn trace_id(scope: &Scope) -> u128 {
    match scope.get(Key::TraceId) {
        Value::RawId(id) => span::raw_id(id),
        // A `traceparent` header has the id after its version.
        value => span::id(value.text().split('-').nth(1).unwrap_or(value.text())),
    }
}

/// A line has no id, so it gets one from what every format of it has in common.
fn identity(scope: &Scope, times: &Times, kind: Kind) -> u64 {
    let sender = first([scope.text(Key::Downstream), scope.text(Key::Pod)]);
    let texts = [Key::RequestId, Key::Upstream, Key::Url].map(|key| scope.text(key));
    let numbers = [
        kind as u64,
        times.start_ns / MILLISECOND,
        scope.number(Key::Duration).unwrap_or(times.duration_ns / MILLISECOND),
        scope.bytes(Key::RequestBytes).into(),
        scope.bytes(Key::ResponseBytes).into(),
    ];
    digest::of_words(texts.into_iter().chain([sender]).map(digest::of_text).chain(numbers))
}

/// The times as they were logged.
struct Times {
    start_ns: u64,
    duration_ns: u64,
    whole_duration: bool,
}

impl Times {
    fn of(scope: &Scope) -> Option<Self> {
        let start_ns = match (instant(scope.get(Key::Start)), instant(scope.get(Key::FineStart))) {
            // A log shipper stamps a line with the time it was written, not the request's start.
            (Some(start), Some(fine)) if start / MILLISECOND != fine / MILLISECOND => start,
            (start, fine) => fine.or(start).or_else(|| instant(scope.own(Key::Stamp)))?,
        };
        let counted = |key, unit| Some(scope.number(key)?.saturating_mul(unit));
        let fine = counted(Key::DurationMicros, 1_000).or_else(|| counted(Key::DurationNanos, 1));
        let duration_ns = fine
            .or_else(|| counted(Key::Duration, MILLISECOND))
            .or_else(|| time::duration(scope.text(Key::Duration)))?;
        let whole_duration = fine.is_none() && duration_ns.is_multiple_of(MILLISECOND);
        Some(Self { start_ns, duration_ns, whole_duration })
    }

    /// Envoy truncates to milliseconds, which takes half of one off the mean. A uniform fraction
    /// puts it back. All lines of a request get the same one, so no child outlasts its parent by it.
    fn dithered(&self, request: u64) -> Result<(u64, u64), Skip> {
        let fraction = |whole: bool, draw| match whole {
            true => (rank(digest::of_words([request, draw])) * MILLISECOND as f64) as u64,
            false => 0,
        };
        let end = self.start_ns.saturating_add(self.duration_ns);
        let (start, duration) = span::times(Some(self.start_ns), Some(end))?;
        let whole_start = self.whole_duration && start.is_multiple_of(MILLISECOND);
        Ok((start + fraction(whole_start, 0), duration + fraction(self.whole_duration, 1)))
    }
}
