//! What makes a [`World`](super::World) less than ideal. Times are seconds here, and written as
//! `30ms` in a file.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::world::seconds;

/// Everything about a mesh that its world does not say. The default changes nothing.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Conditions {
    pub quirks: Vec<Quirk>,
    pub weather: Vec<Weather>,
    /// By the service called. It replaces `dispatch.retries` for that service.
    pub resilience: BTreeMap<String, Resilience>,
}

/// A lasting way in which a part of the world differs from the textbook.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(crate) enum Quirk {
    /// Calls to a dependency leave no span, so they pass for the caller's own time.
    Unseen { dependency: String },
    /// A dependency serves this many calls at once, for all its callers, and the rest in turn.
    Shared { dependency: String, servers: u32 },
    /// An endpoint's requests are streams: they count for their bytes, and not as latency.
    Stream { service: String, path: String },
    /// A pod's cores are a CFS quota: it runs on up to `threads` cores at full speed, and stalls
    /// when the quota of the present 100 ms is spent.
    Quota { service: String, threads: u32 },
    /// A service's pods have these numbers of cores, in turn.
    Sizes { service: String, cores: Vec<f64> },
    /// Work takes `factor` times as long in a pod that has just been added.
    Cold {
        service: String,
        factor: f64,
        #[serde(deserialize_with = "seconds")]
        lasts: f64,
    },
    /// Requests beyond a rate or a concurrency get 429.
    Shedding {
        service: String,
        /// Everywhere, if left out.
        locality: Option<String>,
        #[serde(default)]
        per: Scope,
        rate: Option<f64>,
        concurrency: Option<u32>,
    },
    /// Every request of a client or a calling service gets 403.
    Forbidden { service: String, caller: String },
}

/// What a limit counts over.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
pub(crate) enum Scope {
    #[default]
    Pod,
    Locality,
}

/// Something that changes load or pods as time passes. Factors on one client multiply.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(crate) enum Weather {
    /// Each client's load times a log-normal factor of its own, with a mean of 1.
    Gusts {
        /// The standard deviation of the factor's logarithm.
        deviation: f64,
        /// The time over which that logarithm's correlation falls to 1/e.
        #[serde(deserialize_with = "seconds")]
        correlation: f64,
    },
    /// Every client's load times `1 - depth cos(2 pi t / period)`.
    Day {
        depth: f64,
        #[serde(deserialize_with = "seconds")]
        period: f64,
    },
    Spell(Spell),
    Autoscaler(Autoscaler),
}

/// Trouble that comes to one locality at a time.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Spell {
    #[serde(deserialize_with = "seconds")]
    pub from: f64,
    /// From one beginning to the next; 0 for only once.
    #[serde(default, deserialize_with = "seconds")]
    pub every: f64,
    #[serde(deserialize_with = "seconds")]
    pub lasts: f64,
    /// Those that it visits, in turn; all if empty.
    #[serde(default)]
    pub localities: Vec<String>,
    pub trouble: Trouble,
}

/// What a spell does to its locality. Where `pods` is left out, it strikes all of them.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(crate) enum Trouble {
    /// Multiplies the load of the locality's clients, or else of the one that is named.
    Surge { factor: f64, client: Option<String> },
    /// Pods go, and as many new ones come afterwards.
    Lose { service: String, pods: Option<u32> },
    /// Pods stay ready and answer 503.
    Fail { service: String, pods: Option<u32> },
    /// Pods stay ready and start on no request until the spell ends.
    Hang { service: String, pods: Option<u32> },
}

/// A HorizontalPodAutoscaler on CPU, over all the localities that a service's `pods` name.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(crate) struct Autoscaler {
    pub service: String,
    /// The share of the pods' cores that it aims to keep busy.
    pub utilisation: f64,
    pub min_pods: u32,
    pub max_pods: u32,
    /// From the wish for a pod until it is ready.
    #[serde(deserialize_with = "seconds")]
    pub start_up: f64,
    /// It keeps the most pods that it has wished for in this long.
    #[serde(deserialize_with = "seconds")]
    pub stabilisation: f64,
    #[serde(default)]
    pub placement: Placement,
}

/// Where pods come and go. No locality loses its last one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
pub(crate) enum Placement {
    /// They come where there are fewest, and go where there are most.
    #[default]
    Spread,
    Random,
}

/// How sidecars call one service, as its VirtualService and DestinationRule say.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Resilience {
    /// For the whole call, retries included.
    pub timeout: Option<f64>,
    pub per_try_timeout: Option<f64>,
    /// How many more tries a call may get. Each avoids the pods already tried.
    pub retries: u32,
    pub retry_on: RetryOn,
    pub budget: Option<RetryBudget>,
}

/// The endings of a try that lead to another.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct RetryOn {
    /// A 503.
    pub errors: bool,
    pub timeouts: bool,
    /// A 429.
    pub shedding: bool,
}

/// A bound on the retries that one sidecar has open to one service.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct RetryBudget {
    /// As a share of its open tries.
    pub share: f64,
    /// This many are always allowed.
    pub least: u32,
}
