//! How a request ended, and whether it was a user's request at all.

use super::attributes::{Key, Scope, Value};
use super::time::SECOND;
use super::url;
use crate::telemetry::{Mark, Marks};

/// A response that went on for this long, nearly all of it after its headers, is a stream. So is
/// a call whose name says so.
const STREAM_NS: u64 = 10 * SECOND;

/// Whatever stayed open for this long is a stream. Envoy closes an idle one at this age.
const SURELY_STREAM_NS: u64 = 300 * SECOND;

/// How the user agents of health checkers and scrapers begin.
const PROBING_AGENTS: [&str; 15] = [
    "kube-probe/",
    "Prometheus/",
    "Envoy/HC",
    "GoogleHC/",
    "ELB-HealthChecker/",
    "Amazon-Route53-Health-Check",
    "Edge Health Probe",
    "Consul Health Check",
    "Blackbox Exporter/",
    "Blackbox-Exporter/",
    "vm_promscrape",
    "Datadog Agent/",
    "GrafanaAgent/",
    "Alloy/",
    "OpenTelemetry Collector",
];

/// What the attributes of a span or a log line say of its request.
pub struct Outcome {
    /// Whether it failed through no fault of its sender.
    pub failed: bool,
    pub marks: Marks,
}

impl Outcome {
    /// `path` is the request's, or for a span that has none, the last word of its name.
    pub fn of(scope: &Scope, path: &str, duration_ns: u64) -> Self {
        let status = scope.number(Key::Status);
        let grpc = grpc_status(scope, path, status);
        let logged = scope.text(Key::Flags);
        let flagged = |flags: &[&str]| {
            !logged.is_empty()
                && logged.split(',').any(|flag| flags.iter().any(|known| is_flag(flag, known)))
        };
        // Envoy answers a gRPC call that it could not deliver with 200, and cannot take back the
        // status of a response that breaks off. Only a flag shows those failures.
        let failed = has_error_tag(scope)
            || matches!(status, Some(0 | 500..))
            || matches!(grpc, Some(2 | 4 | 12..=15))
            || flagged(&["UH", "UF", "UO", "URX", "UT", "UR", "UC", "UPE"]);
        let refused = matches!(status, Some(403 | 429))
            || matches!(grpc, Some(7 | 8))
            || flagged(&["RL", "RLSE", "UAEX", "UO", "OM", "DO", "UDO"]);
        let denied =
            matches!(status, Some(401 | 403)) || matches!(grpc, Some(7 | 16)) || flagged(&["UAEX"]);
        let timed_out = status == Some(504) || grpc == Some(4) || flagged(&["UT", "SI", "UMSDR"]);
        let answered = status == Some(200) && scope.bytes(Key::ResponseBytes) > 0;
        let unreached = flagged(&["UH", "UF", "UO", "UC", "NR", "NC", "DF"]) && !answered;
        let stream = is_stream(scope, path, status, duration_ns);
        let probe = probe(scope, path);
        let marks = Marks::NONE
            .with(Mark::Refused, refused)
            .with(Mark::TimedOut, timed_out && !stream)
            .with(Mark::Unreached, unreached && !stream)
            .with(Mark::Stream, stream)
            .with(Mark::Denied, denied)
            .with(Mark::Rejected, matches!(status, Some(400..500)))
            .with(Mark::Probe, probe.is_some())
            .with(Mark::ProbePath, probe == Some(Sign::Path));
        Self { failed, marks }
    }
}

/// `%RESPONSE_FLAGS_LONG%` spells a flag out.
fn is_flag(logged: &str, flag: &str) -> bool {
    flag == match logged {
        "NoHealthyUpstream" => "UH",
        "UpstreamConnectionFailure" => "UF",
        "UpstreamOverflow" => "UO",
        "UpstreamRetryLimitExceeded" => "URX",
        "UpstreamRequestTimeout" => "UT",
        "UpstreamRemoteReset" => "UR",
        "UpstreamConnectionTermination" => "UC",
        "UpstreamProtocolError" => "UPE",
        "RateLimited" => "RL",
        "UnauthorizedExternalService" => "UAEX",
        "StreamIdleTimeout" => "SI",
        "NoRouteFound" => "NR",
        short => short,
    }
}

fn has_error_tag(scope: &Scope) -> bool {
    match scope.get(Key::Error) {
        Value::Absent | Value::Number(0) => false,
        value => value.text() != "false",
    }
}

/// The code of a gRPC call. Envoy logs it by its number, or by its name in either of two styles.
fn grpc_status(scope: &Scope, path: &str, http: Option<u64>) -> Option<u64> {
    const NAMES: [(u64, &str); 9] = [
        (2, "unknown"),
        (4, "deadlineexceeded"),
        (7, "permissiondenied"),
        (8, "resourceexhausted"),
        (12, "unimplemented"),
        (13, "internal"),
        (14, "unavailable"),
        (15, "dataloss"),
        (16, "unauthenticated"),
    ];
    let logged = Some(scope.get(Key::GrpcStatus)).filter(|&value| *value != Value::Absent)?;
    let letters = || logged.text().bytes().filter(|&byte| byte != b'_');
    let is_named = |name: &str| letters().map(|byte| byte.to_ascii_lowercase()).eq(name.bytes());
    let code = logged.number().or_else(|| Some(NAMES.iter().find(|n| is_named(n.1))?.0))?;
    // Some releases make one up for plain HTTP, by gRPC's table of HTTP statuses.
    let made_up = http.map(|status| match status {
        400 => 13,
        401 => 16,
        403 => 7,
        404 => 12,
        429 | 502..=504 => 14,
        _ => 2,
    });
    let plain = !matches!(scope.text(Key::Method), "" | "POST")
        || scope.has(Key::Url) && grpc_method(path).is_none();
    (made_up != Some(code) || !plain).then_some(code)
}

/// `Get` in `/shop.v1.Cart/Get`, if the path has the shape of a gRPC call's.
fn grpc_method(path: &str) -> Option<&str> {
    let (service, method) = path.trim_start_matches('/').split_once('/')?;
    let named = service.contains('.') || service.starts_with(char::is_uppercase);
    (named && !method.contains(['/', '.'])).then_some(method)
}

fn is_stream(scope: &Scope, path: &str, status: Option<u64>, duration_ns: u64) -> bool {
    let opened = matches!(status, None | Some(200..300));
    let events = || scope.text(Key::ContentType).contains("text/event-stream");
    if status == Some(101) || opened && (scope.text(Key::Method) == "CONNECT" || events()) {
        return true;
    }
    if !opened || duration_ns < STREAM_NS {
        return false;
    }
    let early = |millis: u64| millis.saturating_mul(1_000_000) < duration_ns / 10;
    let streams =
        |method: &str| ["Watch", "Stream", "Subscribe"].iter().any(|w| method.contains(w));
    duration_ns >= SURELY_STREAM_NS
        || scope.number(Key::ServiceTime).is_some_and(early)
        || grpc_method(path).is_some_and(streams)
}

/// What shows a request to be a probe.
#[derive(PartialEq)]
enum Sign {
    Sender,
    Path,
}

fn probe(scope: &Scope, path: &str) -> Option<Sign> {
    let agent = scope.text(Key::UserAgent);
    // Scrapers also push what they scraped, which is some service's real work.
    let reads = matches!(scope.text(Key::Method), "" | "GET" | "HEAD");
    let initial = agent.as_bytes().first();
    let begins = |known: &&str| known.as_bytes().first() == initial && agent.starts_with(known);
    let is_checker = || PROBING_AGENTS.iter().any(begins);
    if is_grpc_health_check(path) || reads && is_checker() {
        Some(Sign::Sender)
    } else {
        (reads && !agent.starts_with("Mozilla/") && is_probe_path(path)).then_some(Sign::Path)
    }
}

fn is_grpc_health_check(path: &str) -> bool {
    path.strip_prefix('/').unwrap_or(path).starts_with("grpc.health.v1.Health/")
}

/// The paths that frameworks serve for probes and scrapes, and Istio's for the probes it rewrites.
fn is_probe_path(path: &str) -> bool {
    if matches!(path.rsplit('/').next(), Some("healthz" | "readyz" | "livez" | "healthcheck")) {
        return true;
    }
    let path = path.strip_prefix("/api/").unwrap_or(path);
    let mut segments = path.trim_start_matches('/').split('/');
    let (first, second) = (segments.next().unwrap_or_default(), segments.next());
    match (first, second.unwrap_or_default()) {
        ("healthz" | "readyz" | "livez" | "app-health", _) => true,
        ("health-check" | "_health" | "_healthz" | "metrics" | "ready", "") => true,
        ("readiness" | "liveness" | "ping", "") => true,
        ("health", "" | "check" | "live" | "ready" | "liveness" | "readiness") => true,
        ("actuator" | "q" | "-", "health" | "healthy" | "ready" | "metrics" | "prometheus") => true,
        (first, second) => (first, second) == ("stats", "prometheus"),
    }
}

/// The host that a mirrored copy was meant for, if its authority has the suffix that Envoy adds.
pub fn mirrored_host(authority: &str) -> Option<&str> {
    // Old releases put the suffix after the port.
    let bare = authority.strip_suffix("-shadow").map(url::host);
    bare.or_else(|| url::host(authority).strip_suffix("-shadow"))
}

#[cfg(test)]
mod tests;
