//! True request rates, from Istio's unsampled counter, and CPU use, from cAdvisor's.

use std::collections::BTreeMap;

use itertools::Itertools;
use serde::Deserialize;

use super::backend::Backend;
use crate::source::live::client::QueryError;
use crate::source::live::runtime::SECOND;
use crate::source::live::store::Query;
use crate::telemetry::ServiceName;

/// `rate` needs two scrapes, and Prometheus scrapes once a minute unless told otherwise.
const SHORTEST_SAFE_SECONDS: u64 = 150;

#[derive(Deserialize)]
struct Reply {
    data: Data,
    #[serde(default)]
    warnings: Vec<String>,
}

#[derive(Deserialize)]
struct Data {
    result: Vec<Sample>,
}

#[derive(Deserialize)]
struct Sample {
    metric: Labels,
    value: (f64, String),
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Labels {
    pod: String,
    reporter: String,
    destination_service: String,
    destination_canonical_service: String,
}

/// Requests a second received by each service of the namespace, by `service.namespace`.
pub async fn true_rates(
    backend: &Backend,
    query: &Query,
) -> Result<BTreeMap<String, f64>, QueryError> {
    let samples = ask(backend, query, |namespace, seconds| {
        format!(
            "sum by (reporter, destination_service, destination_canonical_service) \
             (rate(istio_requests_total{{reporter=~\"destination|waypoint\",\
             destination_workload_namespace={namespace}}}[{seconds}s]))"
        )
    })
    .await?;
    if samples.is_empty() {
        return Err(QueryError::Incomplete("it has no istio_requests_total for the namespace"));
    }
    // A waypoint and a sidecar behind it count the same requests, and either may see only some.
    let mut rates = BTreeMap::new();
    for of_reporter in samples.iter().into_group_map_by(|sample| &sample.metric.reporter).values() {
        for (service, rate) in by_service(of_reporter, &query.namespace) {
            rates.entry(service).and_modify(|most| *most = rate.max(*most)).or_insert(rate);
        }
    }
    Ok(rates)
}

fn by_service(samples: &[&Sample], namespace: &str) -> BTreeMap<String, f64> {
    // Logs name a service after its Kubernetes Service, and spans after its workload's label.
    let (mut by_service, mut by_label) = (BTreeMap::new(), BTreeMap::new());
    for Sample { metric, value } in samples {
        let Ok(rate @ 0.0..f64::INFINITY) = value.1.parse::<f64>() else { continue };
        let service =
            ServiceName::of_host(&metric.destination_service).map_or("", |host| host.name);
        let label = metric.destination_canonical_service.as_str();
        for (rates, name) in [(&mut by_service, service), (&mut by_label, label)] {
            if !matches!(name, "" | "unknown") {
                *rates.entry(format!("{name}.{namespace}")).or_insert(0.0) += rate;
            }
        }
    }
    by_service.extend(by_label);
    by_service
}

/// The cores that each pod of the namespace kept busy, its sidecar left out.
pub async fn cpu_use(
    backend: &Backend,
    query: &Query,
) -> Result<BTreeMap<String, f64>, QueryError> {
    // A container may be scraped twice, and the pod's own cgroup has a series without a container.
    let samples = ask(backend, query, |namespace, seconds| {
        format!(
            "sum by (pod) (max by (pod, container) (rate(container_cpu_usage_seconds_total\
             {{container!~\"|POD|istio-proxy\",namespace={namespace}}}[{seconds}s])))"
        )
    })
    .await?;
    let used = |Sample { metric, value }| {
        let cores = value.1.parse().ok().filter(|cores| (0.0..f64::INFINITY).contains(cores))?;
        (!metric.pod.is_empty()).then_some((metric.pod, cores))
    };
    Ok(samples.into_iter().filter_map(used).collect())
}

/// Asks the `promql` for a quoted namespace and a range, which is the window's if that holds scrapes.
async fn ask(
    backend: &Backend,
    query: &Query,
    promql: impl Fn(&str, u64) -> String,
) -> Result<Vec<Sample>, QueryError> {
    // A JSON string is also a PromQL string.
    let namespace = serde_json::Value::from(query.namespace.as_str()).to_string();
    let seconds = (query.period.end - query.period.start) / SECOND;
    let samples = vector(backend, query, promql(&namespace, seconds.max(1))).await?;
    if samples.is_empty() && seconds < SHORTEST_SAFE_SECONDS {
        return vector(backend, query, promql(&namespace, SHORTEST_SAFE_SECONDS)).await;
    }
    Ok(samples)
}

async fn vector(
    backend: &Backend,
    query: &Query,
    promql: String,
) -> Result<Vec<Sample>, QueryError> {
    let time = (query.period.end / SECOND).to_string();
    let body = backend.get("api/v1/query", &[("query", promql), ("time", time)]).await?;
    let reply: Reply =
        serde_json::from_slice(&body).map_err(|_| QueryError::Unexpected("a vector"))?;
    // Thanos and remote reads warn of a store that did not answer. PromQL's own remarks are harmless.
    if reply.warnings.iter().any(|warning| !warning.starts_with("PromQL ")) {
        return Err(QueryError::Incomplete("it warned that its reply may be partial"));
    }
    Ok(reply.data.result)
}
