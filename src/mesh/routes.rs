//! The weighted routes of a VirtualService or an HTTPRoute.

use itertools::Itertools;
use serde::Deserialize;
use serde_json::Value;

use super::json::{items, labels, qualified};
use super::object::{Malformed, Object};
use super::target::{Backend, Labels, Route, UnseenRoute};
use crate::api::row::Row;
use crate::api::target::TargetKind;

/// Conditions on what telemetry does not keep.
const UNSEEN: [&str; 3] = ["headers", "queryParams", "method"];
/// Nor does it keep these, but a lone route that has one takes every call that is served.
const UNSEEN_BESIDE_OTHERS: [&str; 4] = ["port", "authority", "scheme", "withoutHeaders"];

/// What a kind calls its list of routes, and a route's destinations and conditions.
pub struct Fields {
    pub routes: &'static str,
    pub backends: &'static str,
    pub matches: &'static str,
}

impl Fields {
    pub fn of(object: &Object) -> Self {
        match object.kind() {
            TargetKind::HttpRoute => {
                Self { routes: "rules", backends: "backendRefs", matches: "matches" }
            }
            _ => Self { routes: "http", backends: "route", matches: "match" },
        }
    }
}

/// Every route, in the object's order, with its name and destinations.
pub fn all(object: &Object, namespace: &str) -> Result<Vec<Route>, Malformed> {
    let fields = Fields::of(object);
    let routes = items(&object.json["spec"][fields.routes]);
    let read_route = |(index, route): (usize, &Value)| {
        let backends = backends(object.kind(), &route[fields.backends], namespace);
        let backends = backends.map_err(|error| {
            let field =
                format!("spec.{}[{index}].{}{}", fields.routes, fields.backends, error.path());
            Malformed::new(field.trim_end_matches('.'), error.inner().to_string())
        })?;
        let name = route["name"].as_str().unwrap_or_default();
        let unique = !name.is_empty() && routes.iter().filter(|r| r["name"] == name).count() == 1;
        let name = if unique { name.to_owned() } else { format!("{name}#{index}") };
        Ok(Route { name, backends, ..Route::default() })
    };
    routes.iter().enumerate().map(read_route).collect()
}

/// The routes whose calls telemetry can recognise, in order of precedence. A route that matches only
/// on headers, methods or query parameters is set apart, and so is never written.
pub fn read(
    object: &Object,
    namespace: &str,
    others: &[&Object],
) -> Result<(Vec<Route>, Vec<UnseenRoute>), Malformed> {
    let fields = Fields::of(object);
    let sources = items(&object.json["spec"][fields.routes]);
    let serves_sidecars = items(&object.json["spec"]["gateways"]).contains(&"mesh".into());
    let is_telling = |entry: &&Value| {
        let gateways = items(&entry["gateways"]);
        let passes_sidecars_by =
            serves_sidecars && !gateways.is_empty() && !gateways.contains(&"mesh".into());
        let is_narrowed = UNSEEN_BESIDE_OTHERS.iter().any(|key| !entry[key].is_null());
        !(passes_sidecars_by || (is_narrowed && sources.len() > 1))
    };
    let all = all(object, namespace)?;
    let (mut routes, mut unseen) = (Vec::new(), Vec::new());
    for (position, (route, source)) in all.iter().zip(sources).enumerate() {
        let mut route = route.clone();
        for backend in &mut route.backends {
            backend.labels = subset_labels(backend, namespace, others).unwrap_or_default();
        }
        let matches = items(&source[fields.matches]);
        let visible: Vec<Match> =
            matches.iter().filter(is_telling).filter_map(|m| Match::read(m, namespace)).collect();
        if visible.len() < matches.len() && !route.backends.is_empty() {
            // The Gateway API goes by how much a route asks for, and not by its position.
            let first = if object.kind() == TargetKind::HttpRoute { 0 } else { position };
            let later = all[first..].iter().filter(|other| other.name != route.name);
            let precedes = later.map(|other| other.name.clone()).collect();
            unseen.push(UnseenRoute { route: route.clone(), precedes });
        }
        if route.backends.is_empty() || (visible.is_empty() && !matches.is_empty()) {
            continue;
        }
        if visible.iter().all(|entry| !entry.callers.is_empty()) {
            route.callers = visible.iter().map(|entry| entry.callers.clone()).unique().collect();
        }
        if visible.iter().all(|entry| !entry.paths.is_empty()) {
            route.paths = visible.into_iter().flat_map(|entry| entry.paths).unique().collect();
        }
        routes.push(route);
    }
    if object.kind() == TargetKind::HttpRoute {
        // The Gateway API prefers an exact path, then the longest prefix, whatever the order.
        routes.sort_by_key(|route| std::cmp::Reverse(specificity(&route.paths)));
    }
    Ok((routes, unseen))
}

fn specificity(paths: &[String]) -> (bool, usize) {
    let exact = !paths.is_empty() && paths.iter().all(|path| !path.contains('*'));
    (exact, paths.iter().map(String::len).max().unwrap_or(0))
}

/// Of several rules that define a subset, the oldest counts.
pub fn subset_labels(backend: &Backend, namespace: &str, others: &[&Object]) -> Option<Labels> {
    let subset = backend.subset.as_ref()?;
    let rules = others.iter().filter(|other| other.is_rule_for(&backend.host, namespace));
    rules.sorted_by_key(|rule| rule.seniority()).find_map(|rule| rule.subset(subset))
}

pub fn write(object: &mut Object, rows: &[&Row]) -> Result<(), Malformed> {
    let fields = Fields::of(object);
    let routes = all(object, "")?;
    for row in rows {
        let malformed = |problem: &str| {
            Malformed::new(
                format!("spec.{}", fields.routes),
                format!("route {} {problem}", row.from),
            )
        };
        let (index, route) = routes
            .iter()
            .find_position(|route| route.name == row.from)
            .ok_or_else(|| malformed("does not exist"))?;
        if !route.backends.iter().map(|backend| &backend.key).sorted().eq(row.to.keys()) {
            return Err(malformed("has other destinations than the weights name"));
        }
        if row.to.values().all(|&weight| weight == 0) {
            return Err(malformed("would have no weight above 0"));
        }
        let unchanged = route.backends.iter().all(|backend| backend.weight == row.to[&backend.key]);
        if unchanged || route.backends.len() == 1 {
            continue;
        }
        // A zero is always spelt out: an HTTPRoute reads a missing weight as 1.
        let written = &mut object.json["spec"][fields.routes][index][fields.backends];
        for (position, backend) in route.backends.iter().enumerate() {
            if let Some(entry) = written[position].as_object_mut() {
                entry.insert("weight".into(), row.to[&backend.key].into());
            }
        }
    }
    Ok(())
}

#[derive(Deserialize)]
struct IstioBackend {
    destination: Destination,
    weight: Option<u32>,
}

#[derive(Deserialize)]
struct Destination {
    host: String,
    subset: Option<String>,
}

#[derive(Deserialize)]
struct GatewayBackend {
    name: String,
    namespace: Option<String>,
    kind: Option<String>,
    weight: Option<u32>,
}

fn backends(
    kind: TargetKind,
    list: &Value,
    namespace: &str,
) -> Result<Vec<Backend>, serde_path_to_error::Error<serde_json::Error>> {
    let mut backends: Vec<Backend> = if kind == TargetKind::HttpRoute {
        let list: Option<Vec<GatewayBackend>> = serde_path_to_error::deserialize(list)?;
        let backend = |entry: GatewayBackend| {
            let namespace = entry.namespace.as_deref().unwrap_or(namespace);
            let imported = entry.kind.as_deref() == Some("ServiceImport");
            let domain = if imported { "clusterset.local" } else { "cluster.local" };
            let host = format!("{}.{namespace}.svc.{domain}", entry.name);
            Backend { host, weight: entry.weight.unwrap_or(1), ..Backend::default() }
        };
        list.into_iter().flatten().map(backend).collect()
    } else {
        let list: Option<Vec<IstioBackend>> = serde_path_to_error::deserialize(list)?;
        let alone = list.as_ref().is_some_and(|list| list.len() == 1);
        let backend = |entry: IstioBackend| Backend {
            host: qualified(&entry.destination.host, namespace),
            subset: entry.destination.subset.filter(|subset| !subset.is_empty()),
            weight: if alone { 100 } else { entry.weight.unwrap_or(0) },
            ..Backend::default()
        };
        list.into_iter().flatten().map(backend).collect()
    };
    assign_keys(&mut backends);
    Ok(backends)
}

/// The shortest form that tells the destinations apart: `v1`, `reviews/v1` or `reviews/v1#0`.
fn assign_keys(backends: &mut [Backend]) {
    let key = |form: u8, index: usize, backend: &Backend| {
        let service = backend.host.split('.').next().unwrap_or_default();
        let both = || [service].into_iter().chain(backend.subset.as_deref()).join("/");
        match form {
            0 => backend.subset.as_deref().unwrap_or(service).to_owned(),
            1 => both(),
            _ => format!("{}#{index}", both()),
        }
    };
    let keys = |form| backends.iter().enumerate().map(|(i, b)| key(form, i, b)).collect_vec();
    let keys = (0..3).map(keys).find(|keys| keys.iter().all_unique()).unwrap_or_default();
    for (backend, key) in backends.iter_mut().zip(keys) {
        backend.key = key;
    }
}

/// One entry of a route's `match` or `matches`.
struct Match {
    callers: Labels,
    paths: Vec<String>,
}

impl Match {
    /// `None` if it rests on something that telemetry does not keep.
    fn read(entry: &Value, namespace: &str) -> Option<Self> {
        let unseen = UNSEEN.iter().any(|key| !entry[key].is_null());
        if unseen || entry["sourceNamespace"].as_str().is_some_and(|source| source != namespace) {
            return None;
        }
        let (uri, path) = (&entry["uri"], &entry["path"]);
        let gateway = |form: &str| {
            path["value"].as_str().filter(|_| path["type"].as_str().unwrap_or("PathPrefix") == form)
        };
        let paths = if let Some(exact) = uri["exact"].as_str().or(gateway("Exact")) {
            vec![exact.to_owned()]
        } else if let Some(regex) = uri["regex"].as_str().or(gateway("RegularExpression")) {
            vec![glob(regex)?]
        } else if let Some(prefix) = uri["prefix"].as_str().filter(|&prefix| prefix != "/") {
            vec![format!("{prefix}*")]
        } else {
            // The Gateway API's prefixes are whole segments.
            match gateway("PathPrefix").unwrap_or_default().trim_end_matches('/') {
                "" => Vec::new(),
                prefix => vec![prefix.to_owned(), format!("{prefix}/*")],
            }
        };
        // Istio skips `sourceLabels` in a match that names gateways.
        let by_gateway = !items(&entry["gateways"]).is_empty();
        let callers = if by_gateway { Labels::new() } else { labels(&entry["sourceLabels"]) };
        Some(Self { callers, paths })
    }
}

/// The pattern for a regular expression that is only text and the usual wildcards.
fn glob(regex: &str) -> Option<String> {
    let bare = regex.trim_start_matches('^').trim_end_matches('$').to_owned();
    let wildcards = [".*", ".+", "[^/]*", "[^/]+", r"\d+", "[0-9]+"];
    let marked = wildcards.iter().fold(bare, |text, wildcard| text.replace(wildcard, "\0"));
    let special = marked.contains(['\\', '(', '[', '{', '|', '?', '+', '*']);
    (!special).then(|| marked.replace('\0', "*"))
}
