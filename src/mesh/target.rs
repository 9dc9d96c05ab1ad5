//! A target's weights, in one shape for all three kinds.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::api::TargetKind;

/// Kubernetes labels, or a selector that asks for all of them.
pub type Labels = BTreeMap<String, String>;

/// An object whose weights a policy steers.
#[derive(Debug, Clone, PartialEq)]
pub struct Target {
    /// The object's kind.
    pub kind: TargetKind,
    /// The object's name.
    pub name: String,
    /// Which calls it splits, and how.
    pub routing: Routing,
}

/// The two ways a mesh splits calls.
#[derive(Debug, Clone, PartialEq)]
pub enum Routing {
    /// A DestinationRule splits the calls to one host among localities.
    Localities {
        /// The host, fully qualified.
        host: String,
        /// The rule's `workloadSelector`; empty for every caller.
        callers: Labels,
        /// `distribute` as it stands, in order; empty if there is none yet.
        rows: Vec<Row>,
    },
    /// A VirtualService or HTTPRoute splits each route's calls among its destinations.
    /// In order of precedence, with the routes that have one destination.
    Routes(Vec<Route>),
}

/// One HTTP route.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Route {
    /// The route's name, or else its position, as in `#0`. It is the `from` of its [`Row`].
    pub name: String,
    /// Selectors (`sourceLabels`), one of which a caller must match; empty for every caller.
    pub callers: Vec<Labels>,
    /// Path patterns with `*` for any text, one of which must match; empty for every path.
    pub paths: Vec<String>,
    /// Where it sends calls.
    pub backends: Vec<Backend>,
}

/// One destination of a route.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Backend {
    /// Its key in a [`Row`]: the subset or Service name, made unique within the route.
    pub key: String,
    /// The host, fully qualified.
    pub host: String,
    /// The subset, if any.
    pub subset: Option<String>,
    /// The subset's labels, where a DestinationRule that defines it is known.
    pub labels: Labels,
    /// Its relative weight.
    pub weight: u32,
}

/// One split: a row of `distribute`, or the weights of one route.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Row {
    /// The target's kind.
    pub kind: TargetKind,
    /// The target's name.
    pub target: String,
    /// The callers' locality, as in `edge/a/*`, or the route's name.
    pub from: String,
    /// Percent by locality or destination. A drained locality is left out; a drained route
    /// destination stays, at 0.
    pub to: BTreeMap<String, u32>,
}
