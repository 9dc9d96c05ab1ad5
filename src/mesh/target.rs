//! A target's weights, in one shape for all three kinds.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::ejection::Flaw;
use crate::api::row::Row;
use crate::api::target::TargetKind;
use crate::units;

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
    /// The seconds after which a call to it is tried again, if no retry budget bounds those tries.
    pub unbudgeted_timeout: Option<f64>,
    /// Why Envoy would not leave its dead pods by itself, if it is a DestinationRule.
    pub ejection: Option<Flaw>,
    /// Whose calls it is given.
    pub reach: Reach,
}

impl Target {
    /// A target that every proxy is given.
    pub fn new(kind: TargetKind, name: String, routing: Routing) -> Self {
        Self {
            kind,
            name,
            routing,
            unbudgeted_timeout: None,
            ejection: None,
            reach: Reach::default(),
        }
    }

    /// The hosts among whose pods it splits calls. A host may come more than once.
    pub fn hosts(&self) -> impl Iterator<Item = &str> {
        let host = match &self.routing {
            Routing::Localities { host, .. } => Some(host),
            Routing::Routes(_) => None,
        };
        let backends = self.splitting_routes().flat_map(|route| &route.backends);
        host.into_iter().chain(backends.map(|backend| &backend.host)).map(String::as_str)
    }

    /// Its routes that have more than one destination.
    pub fn splitting_routes(&self) -> impl Iterator<Item = &Route> {
        let routes = match &self.routing {
            Routing::Routes(routes) => routes.as_slice(),
            Routing::Localities { .. } => &[],
        };
        routes.iter().filter(|route| route.backends.len() > 1)
    }

    /// This target with each row that `new` gives weights for replaced.
    pub fn with_rows(&self, new: impl Fn(&Row) -> Option<Row>) -> Self {
        let mut changed = self.clone();
        for row in self.rows().iter().filter_map(new) {
            match &mut changed.routing {
                Routing::Localities { rows, .. } => {
                    rows.iter_mut()
                        .filter(|old| old.is_same_as(&row))
                        .for_each(|old| *old = row.clone());
                }
                Routing::Routes(routes) => {
                    let own = routes.iter_mut().filter(|route| route.name == row.from);
                    for backend in own.flat_map(|route| &mut route.backends) {
                        backend.weight =
                            row.to.get(&backend.key).copied().unwrap_or(backend.weight);
                    }
                }
            }
        }
        changed
    }

    /// The splits as the object holds them. Route weights are relative, and need not sum to 100.
    pub fn rows(&self) -> Vec<Row> {
        match &self.routing {
            Routing::Localities { rows, .. } => rows.clone(),
            Routing::Routes(_) => self
                .splitting_routes()
                .map(|route| Row {
                    kind: self.kind,
                    target: self.name.clone(),
                    from: route.name.clone(),
                    to: route.backends.iter().map(|to| (to.key.clone(), to.weight)).collect(),
                })
                .collect(),
        }
    }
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

/// What narrows the calls that a target governs, beyond its hosts and conditions. By default
/// nothing does.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Reach {
    /// The target's namespace; empty if unknown.
    pub namespace: String,
    /// Its `exportTo`; empty for everywhere.
    pub exported_to: Vec<String>,
    /// Whether it is a route that is bound only to gateways.
    pub skips_sidecars: bool,
    /// Whether it is a route that is bound to none.
    pub skips_gateways: bool,
    /// The other DestinationRules that cover its host.
    pub rivals: Vec<Rival>,
    /// In words, the settings of a broader rule that its callers lose by it.
    pub hides: Option<String>,
    /// Whether its host is a headless Service.
    pub is_headless: bool,
    /// Whether a session must stay with the pod that began it.
    pub is_sticky: bool,
    /// The ports whose own settings replace the weights.
    pub hidden_ports: Vec<u16>,
    /// The ports that its host is called on; empty if unknown.
    pub ports: Vec<u16>,
    /// Its routes that match on something that telemetry does not keep, such as a header.
    pub unseen_routes: Vec<UnseenRoute>,
}

/// A DestinationRule that Istio may give a caller in place of the target.
#[derive(Debug, Clone, PartialEq)]
pub struct Rival {
    pub name: String,
    pub namespace: String,
    pub exported_to: Vec<String>,
    /// Its `workloadSelector`.
    pub callers: Labels,
    pub is_wildcard: bool,
}

/// A route whose calls telemetry cannot tell from those of later ones.
#[derive(Debug, Clone, PartialEq)]
pub struct UnseenRoute {
    pub route: Route,
    /// The names of the routes that it is tried before.
    pub precedes: Vec<String>,
}

/// A warning for each way in which Envoy would not leave the dead pods of some of `targets`.
pub fn ejection_advice(targets: &[Target]) -> impl Iterator<Item = String> {
    let flawed = targets.iter().filter_map(|target| Some((target.ejection?, target.name.clone())));
    let by_flaw = flawed.into_group_map().into_iter().sorted();
    by_flaw.map(|(flaw, rules)| flaw.advice(&units::listed(rules.into_iter())))
}
