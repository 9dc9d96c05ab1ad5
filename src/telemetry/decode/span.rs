//! A span of any format becomes a record.

use base64::prelude::{BASE64_STANDARD, Engine};

use super::attributes::{Key, Scope, first};
use super::outcome::{Outcome, mirrored_host};
use super::url;
use crate::telemetry::istio::{Cluster, Node, port_of};
use crate::telemetry::{Kind, Mark, Record, Reporter, ReporterId, Skip, Window, digest, limits};

/// What a span holds besides its attributes. Ids are 0 if absent or unreadable.
#[derive(Debug, Default)]
pub struct Span<'a> {
    pub trace: u128,
    pub id: u64,
    pub parent: u64,
    pub name: &'a str,
    pub kind: Kind,
    pub start_ns: Option<u64>,
    pub end_ns: Option<u64>,
    pub error: bool,
}

impl Span<'_> {
    /// Sets the times from a start and a duration in microseconds, as Jaeger and Zipkin give them.
    pub fn timed_in_micros(self, start: Option<u64>, duration: Option<u64>) -> Self {
        let end = start.zip(duration).map(|(start, duration)| start.saturating_add(duration));
        let nanos = |micros: u64| micros.saturating_mul(1_000);
        Self { start_ns: start.map(nanos), end_ns: end.map(nanos), ..self }
    }

    /// Adds the span to `window`, or counts why not.
    pub fn add(&self, scope: &Scope, window: &mut Window) {
        window.tally.spans += 1;
        match self.record(scope, window) {
            Ok(record) => window.records.push(record),
            Err(reason) => window.tally.skip(reason, 1),
        }
    }

    fn record(&self, scope: &Scope, window: &mut Window) -> Result<Record, Skip> {
        if self.trace == 0 || self.id == 0 {
            return Err(Skip::BadId);
        }
        let reporter = reporter(scope, "", window).ok_or(Skip::TooManyNames)?;
        let (start_ns, duration_ns) = times(self.start_ns, self.end_ns)?;
        let (authority, path) = url::split(scope.text(Key::Url));
        let sends = matches!(self.kind, Kind::Client | Kind::Producer);
        let (host, subset) = match Cluster::parse(scope.text(Key::Cluster)) {
            Cluster::Outbound { host, subset } if !host.is_empty() => (host, subset),
            Cluster::Other(name) if sends && !name.is_empty() => (name, ""),
            _ if sends => (first([scope.text(Key::Callee), url::host(authority)]), ""),
            _ => ("", ""),
        };
        let other_end = |key| url::ip(first([scope.text(key), scope.text(Key::OtherEnd)]));
        let upstream = if sends { other_end(Key::Upstream) } else { "" };
        let peer = if self.kind == Kind::Server { other_end(Key::Downstream) } else { "" };
        let named =
            || first([scope.text(Key::Route), self.name.rsplit(' ').next().unwrap_or_default()]);
        let asked = if path.is_empty() { named() } else { path };
        let Outcome { failed, marks } = Outcome::of(scope, asked, duration_ns);
        let copied = match self.kind {
            Kind::Server => mirrored_host(authority).is_some(),
            // Envoy's own span of a copy that it sends.
            _ => self.name == "mirror" && scope.has(Key::Cluster),
        };
        let marks = (marks.with(Mark::Mirror, copied))
            .with(Mark::Waypoint, scope.text(Key::NodeId).starts_with("waypoint~"));
        let names = &mut window.names;
        let record = Record {
            trace: digest::of_trace(self.trace),
            request: request_digest(scope),
            id: self.id,
            parent: self.parent,
            start_ns,
            duration_ns,
            reporter,
            operation: names.detail(&url::template(self.name)),
            path: names.detail(&url::template(first([scope.text(Key::Route), path]))),
            host: names.essential(host).ok_or(Skip::TooManyNames)?,
            subset: names.essential(subset).ok_or(Skip::TooManyNames)?,
            peer: names.detail(peer),
            upstream: names.detail(upstream),
            request_bytes: scope.bytes(Key::RequestBytes),
            response_bytes: scope.bytes(Key::ResponseBytes),
            kind: self.kind,
            failed: self.error || failed,
            ..Record::default()
        };
        Ok(record.with_marks(marks).with_port(port_of(scope.text(Key::Cluster))))
    }
}

/// The start and the duration, if they can be true.
pub fn times(start_ns: Option<u64>, end_ns: Option<u64>) -> Result<(u64, u64), Skip> {
    let (Some(start @ 1..), Some(end @ 1..)) = (start_ns, end_ns) else { return Err(Skip::NoTime) };
    match end.checked_sub(start) {
        Some(duration @ ..=limits::DURATION_NS) if end <= i64::MAX as u64 => Ok((start, duration)),
        _ => Err(Skip::BadTime),
    }
}

/// The digest of `x-request-id`; 0 if there is none.
pub fn request_digest(scope: &Scope) -> u64 {
    match scope.text(Key::RequestId) {
        "" => 0,
        id => digest::of_text(id),
    }
}

/// The reporter that `scope` describes, at `address` unless it names its own.
pub fn reporter(scope: &Scope, address: &str, window: &mut Window) -> Option<ReporterId> {
    let node = Node::parse(scope.text(Key::NodeId)).unwrap_or_default();
    let text = |key| scope.text(key);
    let pod = first([node.pod, text(Key::Pod), text(Key::Hostname), text(Key::Instance)]);
    let names = &mut window.names;
    let reporter = Reporter {
        service: names.essential(first([text(Key::Service), text(Key::CanonicalService)]))?,
        namespace: names.essential(first([node.namespace, text(Key::Namespace)]))?,
        pod: names.essential(pod)?,
        address: names.essential(first([node.address, text(Key::Address), address]))?,
        locality: match (text(Key::Region), text(Key::Zone)) {
            // Istio cannot address a zone without its region.
            (region @ "", _) | (region, "") => names.essential(region)?,
            (region, zone) => names.essential(&[region, zone].join("/"))?,
        },
        revision: names.essential(text(Key::Revision))?,
    };
    window.admit_reporter(reporter)
}

/// A kind as Jaeger, Zipkin or Tempo spell it.
pub fn kind(name: &str) -> Kind {
    let name = name.strip_prefix("SPAN_KIND_").unwrap_or(name);
    let kinds = [
        ("server", Kind::Server),
        ("client", Kind::Client),
        ("producer", Kind::Producer),
        ("consumer", Kind::Consumer),
    ];
    kinds.iter().find(|(word, _)| name.eq_ignore_ascii_case(word)).map_or(Kind::Internal, |k| k.1)
}

/// A kind as OTLP numbers it.
pub fn numbered_kind(number: u64) -> Kind {
    match number {
        2 => Kind::Server,
        3 => Kind::Client,
        4 => Kind::Producer,
        5 => Kind::Consumer,
        _ => Kind::Internal,
    }
}

/// An id in hex, whose leading zeros may be missing, or in Tempo's base64. 0 if it is neither.
pub fn id(text: &str) -> u128 {
    if !text.ends_with('=') {
        return u128::from_str_radix(text, 16).unwrap_or(0);
    }
    let mut bytes = [0; 18];
    BASE64_STANDARD.decode_slice(text, &mut bytes).map_or(0, |length| raw_id(&bytes[..length]))
}

/// An id of 8 or 16 bytes. 0 for any other length.
pub fn raw_id(bytes: &[u8]) -> u128 {
    let short = || bytes.try_into().map_or(0, |bytes| u64::from_be_bytes(bytes).into());
    bytes.try_into().map_or_else(|_| short(), u128::from_be_bytes)
}
