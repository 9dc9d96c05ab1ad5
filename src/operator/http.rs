//! Probes and metrics.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;

use super::context::Context;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub fn router(context: Arc<Context>) -> Router {
    Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics))
        .with_state(context)
}

/// A standby is ready too, since every replica receives telemetry. An outage of the API server
/// does not undo readiness, or the telemetry would be lost with it.
async fn ready(State(context): State<Arc<Context>>) -> impl IntoResponse {
    if context.shutdown.is_cancelled() {
        return (StatusCode::SERVICE_UNAVAILABLE, "shutting down\n".to_owned());
    }
    match context.cluster.waiting_for() {
        Some(what) if !context.started.load(Ordering::Relaxed) => {
            (StatusCode::SERVICE_UNAVAILABLE, format!("waiting for {what}\n"))
        }
        _ => (StatusCode::OK, "ok\n".to_owned()),
    }
}

async fn metrics(State(context): State<Arc<Context>>) -> impl IntoResponse {
    let page = context.metrics.render(context.live.stats());
    page.map(|page| ([(header::CONTENT_TYPE, OPEN_METRICS)], page))
        .map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
}
