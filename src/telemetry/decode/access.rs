//! An access-log entry of any format becomes a record.

use jiff::Timestamp;

use super::attributes::{Attributes, Key, Scope, Value, first};
use super::outcome::{Outcome, mirrored_host};
use super::{span, url};
use crate::telemetry::istio::{Cluster, ServiceName, host_of_server_name};
use crate::telemetry::{Kind, Mark, Record, ReporterId, Signal, Skip, Window, digest, rank};

const MILLISECOND: u64 = 1_000_000;
const LOOPBACK: &str = "127.0.0.1";

/// Whether these are the fields of an access log, rather than of some other log.
pub fn recognises(scope: &Scope) -> bool {
    let any = |keys: &[Key]| keys.iter().any(|&key| scope.has(key));
    any(&[Key::Cluster, Key::Upstream, Key::DownstreamLocal])
        || any(&[Key::Authority]) && any(&[Key::Duration, Key::DurationMicros])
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
    let id = identity(scope, &logged);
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
    let names = &mut window.names;
    let mut record = Record {
        trace,
        request,
        id,
        parent: Record::UNLINKED,
        start_ns,
        duration_ns,
        reporter,
        operation: names.detail(scope.text(Key::Method)).with_marks(marks),
        path: names.detail(&url::template(path)),
        host: names.detail(hop.host),
        subset: names.detail(hop.subset),
        peer: names.detail(url::ip(scope.text(Key::Downstream))),
        upstream: names.essential(hop.upstream).ok_or(Skip::TooManyNames)?,
        request_bytes: scope.bytes(Key::RequestBytes),
        response_bytes: scope.bytes(Key::ResponseBytes),
        kind: hop.kind,
        signal: Signal::Log,
        failed,
        dithered: logged.whole_duration,
    };
    let addressed = mirrored_host(scope.text(Key::Authority));
    record.set(Mark::Mirror, addressed.is_some() && hop.kind == Kind::Server);
    Ok(record)
}

fn trace_id(scope: &Scope) -> u128 {
    match scope.get(Key::TraceId) {
        Value::RawId(id) => span::raw_id(id),
        value => span::id(value.text()),
    }
}

/// A line has no id, so it gets one from what every format of it has in common.
fn identity(scope: &Scope, times: &Times) -> u64 {
    let sender = first([scope.text(Key::Downstream), scope.text(Key::Pod)]);
    let texts = [Key::RequestId, Key::Upstream, Key::Url].map(|key| scope.text(key));
    let numbers = [
        times.start_ns / MILLISECOND,
        scope.number(Key::Duration).unwrap_or(times.duration_ns / MILLISECOND),
        scope.bytes(Key::RequestBytes).into(),
        scope.bytes(Key::ResponseBytes).into(),
    ];
    digest::of_words(texts.into_iter().chain([sender]).map(digest::of_text).chain(numbers))
}

/// Which way a request passed through the proxy, and whose request that makes it.
#[derive(Default)]
struct Hop<'a> {
    kind: Kind,
    /// The pod that the line speaks for.
    address: &'a str,
    /// The namespace of that pod, or an empty one, if it is not the proxy's own pod.
    behind: Option<&'a str>,
    /// The revision of such a pod.
    revision: &'a str,
    host: &'a str,
    subset: &'a str,
    upstream: &'a str,
}

impl<'a> Hop<'a> {
    fn of(scope: &Scope<'a>) -> Option<Self> {
        let ip = |key| url::ip(scope.text(key));
        let authority = match ip(Key::Authority) {
            "" => url::host(scope.text(Key::Authority)),
            _ => "",
        };
        let upstream = ip(Key::Upstream);
        let received =
            |address, host| Self { kind: Kind::Server, address, host, ..Self::default() };
        Some(match Cluster::parse(scope.text(Key::Cluster)) {
            Cluster::Inbound { host } => {
                // Up to Istio 1.9 the application was reached on loopback.
                let application = if upstream == LOOPBACK { "" } else { upstream };
                let host =
                    first([host, host_of_server_name(scope.text(Key::ServerName)), authority]);
                received(first([ip(Key::DownstreamLocal), application]), host)
            }
            Cluster::Outbound { host, subset } => match Self::sender(scope) {
                (Kind::Server, gateway) if upstream.is_empty() => received(gateway, ""),
                (kind, address) => {
                    let host = first([host, authority]);
                    Self { kind, address, host, subset, upstream, ..Self::default() }
                }
            },
            // A waypoint or a plain Envoy stands in front of pods that log nothing themselves.
            _ if upstream.is_empty() => return None,
            Cluster::Waypoint { host, subset } => {
                Self { behind: Some(""), revision: subset, ..received(upstream, host) }
            }
            Cluster::Other(name) => Self {
                behind: (upstream != LOOPBACK).then(|| scope.text(Key::Namespace)),
                ..received(upstream, first([authority, name]))
            },
        })
    }

    fn reporter(&self, scope: &Scope, window: &mut Window) -> Option<ReporterId> {
        let Some(namespace) = self.behind else {
            return span::reporter(scope, self.address, window);
        };
        let mut pod = Attributes::default();
        pod.set(Key::Namespace, namespace);
        pod.set(Key::Revision, self.revision);
        span::reporter(&Scope::EMPTY.with(&pod), self.address, window)
    }

    /// A sidecar gets outbound requests from its own pod. A gateway gets them from anywhere, at
    /// the address that it then connects from.
    fn sender(scope: &Scope<'a>) -> (Kind, &'a str) {
        let [own, from, at] = [Key::UpstreamLocal, Key::Downstream, Key::DownstreamLocal]
            .map(|key| url::ip(scope.text(key)));
        let own = first([own, scope.text(Key::Address)]);
        if own == at && own != from && !own.is_empty() {
            (Kind::Server, own)
        } else if own.is_empty() && came_from_outside(scope) {
            (Kind::Server, at)
        } else if own == from || !scope.has(Key::Pod) {
            (Kind::Client, from)
        } else {
            (Kind::Client, "")
        }
    }
}

/// Tells a gateway's line from a sidecar's when no connection was made. A sidecar is asked for a
/// service at that service's port.
fn came_from_outside(scope: &Scope) -> bool {
    let authority = url::host(scope.text(Key::Authority));
    let asked = scope.text(Key::DownstreamLocal).rsplit_once(':').map(|(_, port)| port);
    let served = scope.text(Key::Cluster).split('|').nth(1);
    authority.contains('.')
        && ServiceName::of_host(authority).is_none()
        && asked.zip(served).is_some_and(|(asked, served)| asked != served)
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
        let fine = scope.number(Key::DurationMicros).map(|micros| micros.saturating_mul(1_000));
        let whole = || Some(scope.number(Key::Duration)?.saturating_mul(MILLISECOND));
        Some(Self { start_ns, duration_ns: fine.or_else(whole)?, whole_duration: fine.is_none() })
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

/// An RFC 3339 time, or a count since the epoch in whichever unit puts it after 2001.
fn instant(value: &Value) -> Option<u64> {
    match value.number() {
        Some(count) => [1, 1_000, MILLISECOND, 1_000_000_000]
            .into_iter()
            .filter_map(|unit| count.checked_mul(unit))
            .find(|&nanos| nanos >= 10_u64.pow(18)),
        None if value.text().is_empty() => None,
        None => {
            let text = value.text().trim_matches(['[', ']']);
            let written = text.parse::<Timestamp>().ok().map(Timestamp::as_nanosecond);
            written.or_else(|| fractional_seconds(text))?.try_into().ok()
        }
    }
}

/// What `%START_TIME(%s.%3f)%` writes, in nanoseconds.
fn fractional_seconds(text: &str) -> Option<i128> {
    let (seconds, fraction) = text.split_once('.')?;
    let unit = 10_i128.pow(9_u32.checked_sub(fraction.len().try_into().ok()?)?);
    let [seconds, fraction] = [seconds, fraction].map(|part| part.parse::<u32>().map(i128::from));
    Some(seconds.ok()? * 1_000_000_000 + fraction.ok()? * unit)
}
