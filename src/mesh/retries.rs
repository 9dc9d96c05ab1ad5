//! Retries that can turn a surge into a storm: those after a timeout, with no budget.
//!
//! The work of a try that timed out still runs, so such retries multiply the load just when a pool
//! is behind. A rule's `retryBudget` bounds them.

use serde_json::Value;

use super::json::items;
use super::object::Object;
use super::routes::{self, Fields};
use super::target::Routing;
use crate::api::interval::Interval;
use crate::api::target::TargetKind;

/// The conditions under which Envoy retries a try that it has given up on.
const AFTER_TIMEOUT: [&str; 4] = ["5xx", "gateway-error", "reset", "deadline-exceeded"];

/// The shortest timeout after which a route among `others` tries a host of `routing` again, unless
/// that host's rule has a budget.
pub fn unbudgeted_timeout(
    object: &Object,
    routing: &Routing,
    namespace: &str,
    others: &[&Object],
) -> Option<f64> {
    let all = || others.iter().copied().chain([object]);
    let is_steered = |host: &str| match routing {
        Routing::Localities { host: own, .. } => own == host,
        Routing::Routes(routes) => {
            routes.iter().flat_map(|route| &route.backends).any(|to| to.host == host)
        }
    };
    let has_budget = |host: &str| {
        let mut rules = all().filter(|rule| rule.is_rule_for(host, namespace));
        rules.any(|rule| rule.json["spec"]["trafficPolicy"]["retryBudget"].is_object())
    };
    let of_object = |other: &Object| {
        let sources = items(&other.json["spec"][Fields::of(other).routes]);
        if other.kind() == TargetKind::DestinationRule
            || sources.iter().all(|route| timeout(route).is_none())
        {
            return None;
        }
        let routes = routes::all(other, namespace).ok()?.into_iter().zip(sources);
        let exposed = routes.filter(|(route, _)| {
            route.backends.iter().any(|to| is_steered(&to.host) && !has_budget(&to.host))
        });
        exposed.filter_map(|(_, source)| timeout(source)).reduce(f64::min)
    };
    all().filter_map(of_object).reduce(f64::min)
}

/// The time that a route gives each try, if it tries again after that.
fn timeout(route: &Value) -> Option<f64> {
    let (istio, gateway) = (&route["retries"], &route["retry"]);
    let follows_timeout = istio["retryOn"].as_str().is_none_or(|conditions| {
        conditions.split(',').any(|condition| AFTER_TIMEOUT.contains(&condition.trim()))
    });
    let written = if istio["attempts"].as_u64() > Some(0) && follows_timeout {
        &istio["perTryTimeout"]
    } else if gateway.is_object() && gateway["attempts"] != 0 {
        &route["timeouts"]["backendRequest"]
    } else {
        return None;
    };
    Some(written.as_str()?.parse::<Interval>().ok()?.seconds()).filter(|&seconds| seconds > 0.0)
}
