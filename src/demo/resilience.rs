//! The timeouts, retries and retry budgets that istiod would give the sidecars.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::Value;

use super::error::{ScenarioError, invalid};
use crate::api::interval::Interval;
use crate::sim::World;
use crate::sim::conditions::{Resilience, RetryBudget, RetryOn};

/// The part of a VirtualService's HTTP route that is simulated.
#[derive(Deserialize)]
struct Route {
    timeout: Option<Interval>,
    retries: Option<Retries>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct Retries {
    attempts: u32,
    per_try_timeout: Option<Interval>,
    retry_on: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Budget {
    percent: Option<f64>,
    min_retry_concurrency: Option<u32>,
}

/// By service, for those whose VirtualService has a timeout or retries on its last route.
pub(super) fn read(
    documents: &[Value],
    world: &World,
) -> Result<BTreeMap<String, Resilience>, ScenarioError> {
    let objects = || {
        documents.iter().flat_map(|json| match json["items"].as_array() {
            Some(items) => items.as_slice(),
            None => std::slice::from_ref(json),
        })
    };
    let mut all = BTreeMap::new();
    for service in world.services.iter().map(|service| &service.name) {
        let is_own = |host: &Value| host == service || *host == world.host(service);
        let routing = objects().find(|json| {
            let hosts = json["spec"]["hosts"].as_array();
            json["kind"] == "VirtualService" && hosts.is_some_and(|hosts| hosts.iter().any(is_own))
        });
        let Some(route) = routing.and_then(|json| json["spec"]["http"].as_array()?.last()) else {
            continue;
        };
        let route = Route::deserialize(route)
            .map_err(|error| invalid(format!("the VirtualService of `{service}`: {error}")))?;
        let rule = objects()
            .find(|json| json["kind"] == "DestinationRule" && is_own(&json["spec"]["host"]));
        let budget =
            rule.map_or(&Value::Null, |json| &json["spec"]["trafficPolicy"]["retryBudget"]);
        let budget = Option::<Budget>::deserialize(budget)
            .map_err(|error| invalid(format!("the retryBudget of `{service}`: {error}")))?;
        if route.timeout.is_some() || route.retries.is_some() {
            all.insert(service.clone(), resilience(route, budget));
        }
    }
    Ok(all)
}

fn resilience(route: Route, budget: Option<Budget>) -> Resilience {
    let retries = route.retries.unwrap_or_default();
    let on = |names: &[&str]| retries.retry_on.split(',').any(|name| names.contains(&name.trim()));
    // `0s` is no timeout.
    let seconds = |timeout: Option<Interval>| timeout.map(Interval::seconds).filter(|&it| it > 0.0);
    Resilience {
        retry_on: RetryOn {
            errors: on(&["5xx", "gateway-error", "503"]),
            timeouts: on(&["5xx", "gateway-error", "reset"]),
            shedding: on(&["429"]),
        },
        timeout: seconds(route.timeout),
        per_try_timeout: seconds(retries.per_try_timeout),
        retries: retries.attempts,
        budget: budget.map(|budget| RetryBudget {
            share: budget.percent.unwrap_or(20.0) / 100.0,
            least: budget.min_retry_concurrency.unwrap_or(3),
        }),
    }
}
