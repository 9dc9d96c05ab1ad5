//! What one replica serves to the others. Bodies are in postcard, which goes by position, so any
//! change to them needs a new version in the paths.

use std::sync::{Arc, Mutex};

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::extract::{Path, Request, State};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use http::StatusCode;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::roster::Instance;
use crate::source::live::counters::{Counters, Versions};
use crate::source::live::runtime::{blocking, lock, now_ns};
use crate::source::live::secrets::PeerTokens;
use crate::source::live::store::{Order, Query, Store};

/// Answers with the [`Instance`].
pub const HELLO: &str = "/peer/v1/hello";
/// Takes a query, and answers with the instance and its offer.
pub const OFFER: &str = "/peer/v1/offer";
/// Followed by the id of the instance that made the offer. Takes an order, and answers with a
/// packed window.
pub const RECORDS: &str = "/peer/v1/records";
/// Takes the id of an instance and the versions of its seconds that the asker has. Answers with the
/// instance and a reading of its counters.
pub const COUNTERS: &str = "/peer/v1/counters";

pub struct Endpoint {
    pub instance: Instance,
    pub store: Arc<Mutex<Store>>,
    pub counters: Arc<Mutex<Counters>>,
    pub tokens: Arc<PeerTokens>,
    pub max_bytes: usize,
}

type Shared = State<Arc<Endpoint>>;
type Reply = Result<Vec<u8>, StatusCode>;

impl Endpoint {
    pub fn router(self) -> Router {
        let endpoint = Arc::new(self);
        Router::new()
            .route(HELLO, post(async |State(endpoint): Shared| encode(&endpoint.instance)))
            .route(OFFER, post(offer))
            .route(&format!("{RECORDS}/{{instance}}"), post(records))
            .route(COUNTERS, post(counters))
            .layer(middleware::from_fn_with_state(Arc::clone(&endpoint), authenticate))
            .with_state(endpoint)
    }

    async fn read<T: DeserializeOwned>(&self, body: Body) -> Result<T, StatusCode> {
        let bytes =
            to_bytes(body, self.max_bytes).await.map_err(|_| StatusCode::PAYLOAD_TOO_LARGE)?;
        postcard::from_bytes(&bytes).map_err(|_| StatusCode::BAD_REQUEST)
    }
}

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("plain data always serialises")
}

async fn authenticate(State(endpoint): Shared, request: Request, next: Next) -> Response {
    if !endpoint.tokens.admit(request.headers()) {
        return StatusCode::UNAUTHORIZED.into_response();
    }
    next.run(request).await
}

async fn offer(State(endpoint): Shared, body: Body) -> Reply {
    let query: Query = endpoint.read(body).await?;
    let view = lock(&endpoint.store).view(&query.period);
    Ok(blocking(move || encode(&(endpoint.instance, view.offer(&query)))).await)
}

async fn records(State(endpoint): Shared, Path(instance): Path<u64>, body: Body) -> Reply {
    if instance != endpoint.instance.id {
        return Err(StatusCode::GONE);
    }
    let order: Order = endpoint.read(body).await?;
    let view = lock(&endpoint.store).view(&order.query.period);
    Ok(blocking(move || view.deliver(&order).pack()).await)
}

async fn counters(State(endpoint): Shared, body: Body) -> Reply {
    let known: Option<(u64, Versions)> = endpoint.read(body).await?;
    let mut reading = lock(&endpoint.counters).read(now_ns());
    if let Some((_, versions)) = known.filter(|(instance, _)| *instance == endpoint.instance.id) {
        reading.leave_out(&versions);
    }
    Ok(blocking(move || encode(&(endpoint.instance, reading))).await)
}
