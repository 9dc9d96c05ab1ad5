//! Which calls a target governs, as Istio decides it. This is the one place that knows.

use wildmatch::WildMatch;

use super::service::named_by;
use super::target::{Labels, Reach, Rival, Route, Routing, Target};

/// The namespace whose rules serve the whole mesh, unless an installation has chosen another.
pub const ROOT_NAMESPACE: &str = "istio-system";

/// The kind of proxy that chooses where a call goes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Proxy {
    #[default]
    Sidecar,
    Gateway,
    /// In ambient mode, the callee's waypoint chooses, and the client has no say.
    Waypoint,
}

/// The proxy that sends a call.
#[derive(Clone, Copy)]
pub struct Caller<'a> {
    pub proxy: Proxy,
    /// Its namespace; empty if unknown, which is taken as the target's own.
    pub namespace: &'a str,
    /// Whether its pod has all of some labels.
    pub has_labels: &'a dyn Fn(&Labels) -> bool,
}

/// Why a call passes a target by, and what would change that.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum Bypass {
    #[error("it is not exported to their namespace; add that to `exportTo`")]
    NotExported,
    #[error(
        "Istio looks for a rule only in the caller's namespace, the service's and the root one"
    )]
    OutOfSight,
    #[error("its `workloadSelector` leaves them out")]
    NotSelected,
    #[error("Istio gives them DestinationRule {0} instead; target that rule")]
    Outranked(String),
    #[error(
        "its Service is headless, so a sidecar sends each call to the pod that the client chose"
    )]
    Headless,
    #[error("it is bound only to gateways, and Istio gives it to no sidecar")]
    OnlyGateways,
    #[error("it is bound to no gateway")]
    OnlySidecars,
    #[error("they go to port {0}, whose `portLevelSettings` entry replaces the weights")]
    Port(u16),
    #[error(
        "they pass a waypoint, whose locality decides and is not known; list its pods under spec.localities"
    )]
    UnplacedWaypoint,
}

impl Target {
    /// Whether the proxy of `caller` follows this target's weights for calls to its host.
    pub fn governs(&self, caller: Caller) -> Result<(), Bypass> {
        let reach = &self.reach;
        let namespace =
            if caller.namespace.is_empty() { &reach.namespace } else { caller.namespace };
        let caller = Caller { namespace, ..caller };
        let Routing::Localities { host, callers, .. } = &self.routing else {
            return reach.binds(caller);
        };
        let own = precedence(host, (&reach.namespace, &reach.exported_to, callers), false, caller)?;
        let is_preferred = |rival: &&Rival| {
            let scope = (rival.namespace.as_str(), &rival.exported_to[..], &rival.callers);
            precedence(host, scope, rival.is_wildcard, caller).is_ok_and(|theirs| theirs < own)
        };
        match reach.rivals.iter().find(is_preferred) {
            Some(rival) => Err(Bypass::Outranked(format!("{}/{}", rival.namespace, rival.name))),
            None if reach.is_headless && caller.proxy == Proxy::Sidecar => Err(Bypass::Headless),
            None => Ok(()),
        }
    }

    /// The first of its routes that a call of `caller` for `path` matches. Routes whose conditions
    /// telemetry does not show are passed over: see [`Reach::unseen_routes`].
    pub fn route(&self, caller: Caller, path: &str) -> Option<&Route> {
        let Routing::Routes(routes) = &self.routing else { return None };
        routes.iter().find(|route| matches(route, caller, path))
    }

    /// The target, known to be called on these ports.
    #[must_use]
    pub fn called_on(&self, ports: Vec<u16>) -> Self {
        Self { reach: Reach { ports, ..self.reach.clone() }, ..self.clone() }
    }

    /// The routes that may take some of the calls that seem to match `route`.
    pub fn unseen_before(&self, route: &Route) -> impl Iterator<Item = &Route> {
        let unseen = self.reach.unseen_routes.iter();
        unseen.filter(|unseen| unseen.precedes.contains(&route.name)).map(|unseen| &unseen.route)
    }
}

/// The rule that a caller follows, or why it passes one by, with that rule's key.
type Governed<'t, K> = Result<(K, &'t Target), (K, Bypass)>;

/// Of the DestinationRules for one host, the one that `caller` follows, with its key. If there is
/// none, why the first is passed by; `None` if there are no `rules`.
pub fn governing<'t, K>(
    rules: impl IntoIterator<Item = (K, &'t Target)>,
    caller: Caller,
) -> Option<Governed<'t, K>> {
    let judged = rules.into_iter().map(|(key, rule)| match rule.governs(caller) {
        Ok(()) => Ok((key, rule)),
        Err(bypass) => Err((key, bypass)),
    });
    judged.min_by_key(|judged| match judged {
        Ok((_, Target { reach, routing: Routing::Localities { callers, .. }, .. })) => {
            (false, reach.namespace != caller.namespace, callers.is_empty())
        }
        _ => (true, true, true),
    })
}

fn matches(route: &Route, caller: Caller, path: &str) -> bool {
    (route.callers.is_empty() || route.callers.iter().any(caller.has_labels))
        && (route.paths.is_empty()
            || route.paths.iter().any(|pattern| WildMatch::new(pattern).matches(path)))
}

/// A rule's namespace, its `exportTo` and its `workloadSelector`.
type Scope<'a> = (&'a str, &'a [String], &'a Labels);

/// How early Istio comes to a rule for `host` as it searches on behalf of `caller`. The first
/// namespace with any match ends the search, even if that match is a wildcard.
fn precedence(
    host: &str,
    (namespace, exported_to, selector): Scope,
    is_wildcard: bool,
    caller: Caller,
) -> Result<(u8, bool, bool), Bypass> {
    let is_local = namespace.is_empty() || namespace == caller.namespace;
    let is_selected = selector.is_empty() || (is_local && (caller.has_labels)(selector));
    let place = match named_by(host) {
        _ if !is_selected => return Err(Bypass::NotSelected),
        _ if !is_exported(namespace, exported_to, caller) => return Err(Bypass::NotExported),
        _ if is_local => 0,
        Some((_, home)) if home == namespace => 1,
        _ if namespace == ROOT_NAMESPACE => 2,
        Some(_) if host.contains(".svc") => return Err(Bypass::OutOfSight),
        _ => 1,
    };
    Ok((place, is_wildcard, selector.is_empty()))
}

fn is_exported(namespace: &str, exported_to: &[String], caller: Caller) -> bool {
    let names = |to: &String| match to.as_str() {
        "*" => true,
        "." => namespace == caller.namespace,
        named => named == caller.namespace,
    };
    namespace.is_empty() || exported_to.is_empty() || exported_to.iter().any(names)
}

impl Reach {
    /// Whether a route's proxies include that of `caller`.
    fn binds(&self, caller: Caller) -> Result<(), Bypass> {
        match caller.proxy {
            Proxy::Gateway if self.skips_gateways => Err(Bypass::OnlySidecars),
            Proxy::Sidecar | Proxy::Waypoint if self.skips_sidecars => Err(Bypass::OnlyGateways),
            _ if is_exported(&self.namespace, &self.exported_to, caller) => Ok(()),
            _ => Err(Bypass::NotExported),
        }
    }

    /// Whether port settings hide the weights from every call, as far as the ports are known.
    pub fn is_hidden_by_ports(&self) -> bool {
        !self.hidden_ports.is_empty() && self.ports.iter().all(|p| self.hidden_ports.contains(p))
    }
}
