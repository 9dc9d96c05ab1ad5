//! What is simulated. Times are seconds here, and written as `30ms` in a file.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, de};

/// An application, the places it runs in, and its clients.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct World {
    /// The namespace of every service.
    #[serde(skip)]
    pub namespace: String,
    /// The places, each as `region/zone`.
    pub localities: Vec<String>,
    /// The delays between them.
    #[serde(default)]
    pub network: Network,
    /// The services, each behind a sidecar.
    pub services: Vec<Service>,
    /// What services call that emits no spans.
    #[serde(default)]
    pub dependencies: Vec<Dependency>,
    /// Where requests come from.
    pub clients: Vec<Client>,
    /// How sidecars choose a pod.
    #[serde(default)]
    pub dispatch: Dispatch,
    /// How sidecars report.
    #[serde(default)]
    pub tracing: Tracing,
}

/// Mean round trips.
#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Network {
    /// Inside a locality.
    #[serde(deserialize_with = "seconds")]
    pub inside: f64,
    /// Between two localities that no link joins.
    #[serde(deserialize_with = "seconds")]
    pub across: f64,
    /// Between particular localities.
    pub links: Vec<Link>,
    /// The coefficient of variation of every round trip, which is log-normal.
    pub variation: f64,
}

/// The mean round trip between two localities, in either direction.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Link {
    /// The two localities.
    pub between: [String; 2],
    /// The mean round trip.
    #[serde(deserialize_with = "seconds")]
    pub round_trip: f64,
}

/// A set of like pods.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Service {
    /// Its name, without the namespace.
    pub name: String,
    /// The cores of each pod, shared equally by the requests being worked on. None gets more than
    /// one core.
    pub cores: f64,
    /// If set, a request waits its turn for one of this many workers, and keeps it through its calls.
    pub workers: Option<u32>,
    /// Pods by locality.
    pub pods: BTreeMap<String, u32>,
    /// By locality, the subset that callers' spans name, as under a VirtualService.
    #[serde(default)]
    pub subsets: BTreeMap<String, String>,
    /// The requests it serves.
    pub endpoints: Vec<Endpoint>,
}

/// One type of request.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Endpoint {
    /// Its path.
    pub path: String,
    /// What serving it takes, in order. A failed call ends it as a failure.
    pub steps: Vec<Step>,
    /// The size of the request.
    #[serde(default)]
    pub request_bytes: u32,
    /// The size of the response.
    #[serde(default)]
    pub response_bytes: u32,
}

/// One part of serving a request.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Step {
    /// Work that takes this long on a core of its own.
    Work(Time),
    /// A call. Its repeats follow one another.
    Call(Call),
    /// Calls made at once, repeats included. The step lasts as long as the slowest.
    Parallel(Vec<Call>),
}

/// A random length of time.
#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Time {
    /// Its mean.
    #[serde(deserialize_with = "seconds")]
    pub mean: f64,
    /// The coefficient of variation of a log-normal time. Without it the time is exponential.
    pub variation: Option<f64>,
}

/// A call to a service or a dependency.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Call {
    /// Whom it calls.
    pub service: String,
    /// The endpoint called; the service's first if left out.
    pub path: Option<String>,
    /// How many times it is made.
    pub times: u32,
    /// The chance that each of those is made.
    pub probability: f64,
    /// Whether the caller waits for the reply.
    pub wait: bool,
}

/// Something like a database: it answers after a delay whatever its load, and emits no spans.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Dependency {
    /// The name that calls use.
    pub name: String,
    /// How long a call takes, network included.
    pub latency: Time,
}

/// A source of requests, outside the mesh.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Client {
    /// The name that changes use.
    pub name: String,
    /// The service it calls.
    pub service: String,
    /// The endpoint it calls; the service's first if left out.
    pub path: Option<String>,
    /// It picks a random pod here, or anywhere if this is left out or has none.
    pub locality: Option<String>,
    /// When it calls.
    pub arrivals: Arrivals,
}

/// When a client calls.
#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub enum Arrivals {
    /// At random, this many times a second, from one address.
    Poisson(f64),
    /// With gamma-distributed gaps, from one address.
    Bursty {
        /// Requests a second.
        rate: f64,
        /// The gaps' coefficient of variation: 1 is Poisson, more is burstier.
        variation: f64,
    },
    /// Users, each with an address, who wait for a reply and think before they call again.
    Closed {
        /// How many.
        users: u32,
        /// The mean of the exponential think time.
        #[serde(deserialize_with = "seconds")]
        think: f64,
    },
}

/// How a sidecar chooses a pod.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Dispatch {
    /// First the locality, by its weight. A caller without weights skips this.
    pub locality: LocalityChoice,
    /// Then the pod.
    pub pod: PodChoice,
    /// How many more times it tries a call that fails.
    pub retries: u32,
}

/// How weights become a locality.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
pub enum LocalityChoice {
    /// Independently for each call.
    #[default]
    Random,
    /// By an earliest-deadline schedule in each calling pod, as Envoy does.
    RoundRobin,
}

/// How a pod is chosen among those of a locality.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
pub enum PodChoice {
    /// Any.
    #[default]
    Random,
    /// Of two random draws, the one with fewer of this caller's requests, as Envoy does.
    LeastRequest,
    /// Of two different pods, the one with the lower product of those requests and a moving average
    /// of latency that jumps to each peak, as Linkerd does.
    PeakEwma,
}

/// How faithfully sidecars report.
#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Tracing {
    /// The share of requests traced, decided at the first hop. 0 makes long runs cheap.
    pub sampling: f64,
    /// The share of spans lost.
    pub dropped: f64,
    /// Each pod's clock is off by up to this much, either way.
    #[serde(deserialize_with = "seconds")]
    pub skew: f64,
}

pub(super) fn seconds<'de, D: Deserializer<'de>>(deserializer: D) -> Result<f64, D::Error> {
    let text = String::deserialize(deserializer)?;
    let duration = humantime::parse_duration(&text).map_err(de::Error::custom)?;
    Ok(duration.as_secs_f64())
}
