//! What a fit must be told, because telemetry does not say it.

use std::fmt;

use serde::{Deserialize, Serialize};
use wildmatch::WildMatch;

/// A group of like pods: one service in one locality.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Site {
    /// The service.
    pub service: String,
    /// The locality; empty if unknown.
    pub locality: String,
    /// Where routes tell a service's pods apart: the `subset.host` that leads to these.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub variant: String,
}

impl fmt::Display for Site {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}", self.service)?;
        if !self.variant.is_empty() {
            write!(f, " ({})", self.variant)?;
        }
        if !self.locality.is_empty() {
            write!(f, " in {}", self.locality)?;
        }
        Ok(())
    }
}

/// What is known of one pod.
#[derive(Debug, Clone, Default)]
pub struct Placement {
    /// Its locality; empty if unknown.
    pub locality: String,
    /// See [`Site::variant`].
    pub variant: String,
    /// Its capacity.
    pub capacity: Capacity,
}

/// What a pod serves requests with.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Capacity {
    /// To be estimated.
    #[default]
    Unknown,
    /// Shared cores.
    Cores(f64),
    /// Workers that take requests in turn.
    Workers(u32),
}

/// The requests that an objective covers.
#[derive(Debug, Clone)]
pub struct Scope {
    /// The service's position in the roster.
    pub service: usize,
    /// A pattern for the path.
    pub path: Option<WildMatch>,
    /// A pattern for the span's name.
    pub operation: Option<WildMatch>,
}

impl Scope {
    /// Whether a request's path and name fall under it. Some tracers put the path in the name.
    pub(crate) fn covers(&self, path: &str, operation: &str) -> bool {
        let path = if path.is_empty() { operation.rsplit(' ').next().unwrap_or("") } else { path };
        self.path.as_ref().is_none_or(|pattern| pattern.matches(path))
            && self.operation.as_ref().is_none_or(|pattern| pattern.matches(operation))
    }
}

/// Everything that a fit is told.
#[derive(Debug, Clone, Default)]
pub struct Setup {
    /// For each pod of the roster, where it is.
    pub placements: Vec<Placement>,
    /// For each service of the roster, the service that stands for it. Those that one route chooses
    /// among answer the same requests, and so form a family.
    pub families: Vec<usize>,
    /// What each objective covers.
    pub scopes: Vec<Scope>,
    /// Sites to model although the window does not show them.
    pub extra_sites: Vec<Site>,
    /// Round trips in seconds to and from a locality, for calls that the window does not show.
    pub round_trips: Vec<(String, f64)>,
}
