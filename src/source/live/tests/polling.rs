use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};

use axum::extract::Query as Parameters;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use http::{HeaderMap, StatusCode};
use serde_json::json;

use super::*;
use crate::telemetry::fixtures::checkout;

type Asked = Parameters<BTreeMap<String, String>>;

async fn serve(router: Router) -> String {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, router).into_future());
    url
}

/// The newest `limit` of the traces that start in `micros`. There is one every 50 ms.
fn stored(micros: Range<u64>, limit: &str) -> Vec<Hop> {
    let ticks = (micros.start.div_ceil(50_000)..micros.end.div_ceil(50_000)).rev();
    ticks.take(limit.parse().unwrap()).flat_map(|tick| checkout(tick, tick * 50_000)).collect()
}

async fn jaeger_search(Parameters(asked): Asked) -> Response {
    let time = |key: &str| asked[key].parse::<jiff::Timestamp>().unwrap().as_microsecond() as u64;
    let period = time("query.start_time_min")..time("query.start_time_max");
    if asked["query.service_name"] == "idle.shop" {
        let no_match = json!({"error": {"httpCode": 404, "message": "No traces found"}});
        return (StatusCode::NOT_FOUND, Json(no_match)).into_response();
    }
    let traces = fixtures::otlp_json(&stored(period, &asked["query.num_traces"]));
    Json(json!({"result": traces})).into_response()
}

fn jaeger(search: axum::routing::MethodRouter) -> Router {
    let services = async || Json(json!({"services": ["web.shop", "cart.shop", "idle.shop"]}));
    Router::new().route("/api/v3/services", get(services)).route("/api/v3/traces", search)
}

async fn gap_from(search: axum::routing::MethodRouter, more: &str) -> String {
    let url = format!("--jaeger-url={}", serve(jaeger(search)).await);
    window(&start(&[&url, more]).await).await.gap.unwrap()
}

#[tokio::test]
async fn a_window_larger_than_one_reply_of_jaeger_is_read_whole_and_once() {
    let url = serve(Router::new().nest("/under", jaeger(get(jaeger_search)))).await;
    let live = start(&[&format!("--jaeger-url={url}/under/"), "--poll-limit=60"]).await;
    let window = window(&live).await;
    assert_eq!((window.records.len(), requests(&window), window.gap), (600, vec![200, 200], None));
}

#[tokio::test]
async fn zipkin_is_read_with_our_credentials_and_retried_when_it_falters() {
    static CALLS: AtomicUsize = AtomicUsize::new(0);
    let search = async |headers: HeaderMap, Parameters(asked): Asked| {
        assert_eq!(headers["authorization"], "Bearer token");
        assert_eq!(
            (&headers["x-scope-orgid"], &*asked["serviceName"]),
            (&"a=b".parse().unwrap(), "web.shop")
        );
        if CALLS.fetch_add(1, Ordering::Relaxed) == 0 {
            return StatusCode::SERVICE_UNAVAILABLE.into_response();
        }
        let micros = |key: &str| asked[key].parse::<u64>().unwrap() * 1_000;
        let period = micros("endTs") - micros("lookback")..micros("endTs") + 1;
        Json([fixtures::zipkin(&stored(period, &asked["limit"]))]).into_response()
    };
    let services = get(async || Json(["web.shop", "pay.bank"]));
    let zipkin =
        Router::new().route("/api/v2/services", services).route("/api/v2/traces", get(search));
    let (url, token) = (format!("--zipkin-url={}", serve(zipkin).await), file("token\n"));
    let token = flag("zipkin-token-file", &token);
    let live = start(&[&url, &token, "--zipkin-header=X-Scope-OrgID=a=b", "--poll-limit=60"]).await;
    let window = window(&live).await;
    assert_eq!((window.records.len(), window.gap), (600, None));
}

#[tokio::test]
async fn a_window_that_could_not_be_read_whole_is_a_gap() {
    let limit = "--poll-limit=2";
    let full = async || Json(fixtures::otlp_json(&fixtures::checkouts(2, fixtures::NOON)));
    assert!(gap_from(get(full), limit).await.contains("one millisecond fills a reply"));
    assert!(gap_from(get(async || StatusCode::NOT_FOUND), limit).await.contains("404"));
    for body in ["<html>Sign in</html>", r#"{"result": {}} {"error": {"httpCode": 500}}"#] {
        assert!(gap_from(get(async move || body), limit).await.contains("not a list of traces"));
    }
    let gap = gap_from(get(std::future::pending::<()>), "--poll-timeout=200ms").await;
    assert!(gap.contains("timed out") && !gap.contains("127.0.0.1"), "{gap}");
}

#[tokio::test]
async fn prometheus_gives_cpu_use_and_true_rates_under_both_of_a_services_names() {
    let query = async |Parameters(asked): Asked| {
        if asked["query"].contains("container_cpu_usage_seconds_total") {
            let used = |pod, cores| json!({"metric": {"pod": pod}, "value": [1.5, cores]});
            return Json(
                json!({"data": {"result": [used("cart-1", "0.25"), used("cart-2", "NaN")]}}),
            );
        }
        assert!(asked["query"].ends_with(r#"destination_workload_namespace="shop"}[10s]))"#));
        let sample = |host: &str, label, rate| {
            let metric =
                json!({"destination_service": host, "destination_canonical_service": label});
            json!({"metric": metric, "value": [1.5, rate]})
        };
        let result =
            [sample("cart.shop.svc.cluster.local", "basket", "12.5"), sample("", "web", "NaN")];
        Json(json!({"status": "success", "data": {"resultType": "vector", "result": result}}))
    };
    let url = serve(Router::new().route("/api/v1/query", get(query))).await;
    let live = start(&[&format!("--prometheus-url={url}")]).await;
    assert!(window(&live).await.true_rates.is_empty(), "only spans need them");
    send(&live, &checkout(1, beginning(&live))).await;
    let Window { true_rates: rates, cpu_use, .. } = window(&live).await;
    assert_eq!(cpu_use, [("cart-1".into(), 0.25)].into());
    assert_eq!(rates, [("basket.shop".into(), 12.5), ("cart.shop".into(), 12.5)].into());
}

#[tokio::test]
async fn sampled_spans_without_their_true_rates_are_a_gap() {
    let live = start(&[&format!("--prometheus-url={}", serve(Router::new()).await)]).await;
    assert_eq!(window(&live).await.gap, None);
    send(&live, &checkout(1, beginning(&live))).await;
    assert!(window(&live).await.gap.unwrap().starts_with("Prometheus gave no request rates"));
}

/// A window of spans, for which Prometheus gives these rates of `cart` by reporter.
async fn window_with_rates(rates: &[(&str, &str)], warnings: &[&str]) -> Window {
    let sample = |&(reporter, rate): &(&str, &str)| {
        let metric = json!({"reporter": reporter, "destination_canonical_service": "cart"});
        json!({"metric": metric, "value": [1.5, rate]})
    };
    let result: Vec<_> = rates.iter().map(sample).collect();
    let reply = json!({"data": {"result": result}, "warnings": warnings});
    let query = async |Parameters(asked): Asked| {
        let query = &asked["query"];
        assert!(query.contains(r#"reporter=~"destination|waypoint""#) || query.contains("_cpu_"));
        Json(reply)
    };
    let url = serve(Router::new().route("/api/v1/query", get(query))).await;
    let live = start(&[&format!("--prometheus-url={url}")]).await;
    send(&live, &checkout(1, beginning(&live))).await;
    window(&live).await
}

#[tokio::test]
async fn a_reply_that_is_partial_or_empty_is_a_gap() {
    let rates = [("destination", "5")];
    assert!(window_with_rates(&rates, &["store is down"]).await.gap.unwrap().contains("partial"));
    assert!(window_with_rates(&[], &[]).await.gap.unwrap().contains("no istio_requests_total"));
    assert_eq!(window_with_rates(&rates, &["PromQL info: a remark"]).await.gap, None);
}

#[tokio::test]
async fn a_waypoints_count_is_used_but_not_added_to_a_sidecars() {
    for rates in [&[("waypoint", "8")][..], &[("waypoint", "8"), ("destination", "6")]] {
        assert_eq!(window_with_rates(rates, &[]).await.true_rates["cart.shop"], 8.0);
    }
}
