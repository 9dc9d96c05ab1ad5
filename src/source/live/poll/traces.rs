//! A period's traces from Jaeger or Zipkin.
//!
//! Neither API pages, or says that it cut a reply. So a reply that is as long as was allowed is
//! thrown away, and both halves of its period are asked for instead.

use std::ops::Range;
use std::time::Duration;

use foldhash::HashSet;
use jiff::Timestamp;
use serde_json::Value;
use tokio::sync::Semaphore;

use super::backend::Backend;
use crate::source::live::client::QueryError;
use crate::source::live::runtime::{SECOND, blocking};
use crate::source::live::settings::Settings;
use crate::source::live::store::Query;
use crate::source::live::visibility::is_service_of;
use crate::telemetry::{Skip, Window, decode};

/// The finest period that Zipkin can be asked for.
const MILLISECOND: u64 = 1_000_000;

/// How many queries one window may take.
const MAX_QUERIES: usize = 5_000;

/// How many windows are read from one server at a time, however many policies there are.
const AT_A_TIME: usize = 4;

/// However short the window, its queries may take this long together.
const LEAST_PATIENCE: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Copy)]
pub enum Api {
    /// Jaeger's API v3.
    Jaeger,
    /// Zipkin's API v2.
    Zipkin,
}

/// A server that stores traces.
pub struct TraceStore {
    backend: Backend,
    api: Api,
    /// The most traces to ask for at a time.
    limit: usize,
    max_records: usize,
    turns: Semaphore,
}

#[derive(Debug, thiserror::Error)]
enum PollError {
    #[error(transparent)]
    Query(#[from] QueryError),
    #[error("one millisecond fills a reply; raise --poll-limit")]
    Crowded,
    #[error("it needs over {MAX_QUERIES} queries; raise --poll-limit or sample fewer traces")]
    TooManyQueries,
    #[error("reading it takes longer than the window lasts")]
    TooSlow,
}

impl TraceStore {
    pub fn new(backend: Backend, api: Api, settings: &Settings) -> Self {
        let (limit, max_records) = (settings.poll_limit, settings.max_records);
        Self { backend, api, limit, max_records, turns: Semaphore::new(AT_A_TIME) }
    }

    /// The traces through the namespace's services and those `named`, or why they are not all there.
    pub async fn read(&self, query: &Query, named: &[String]) -> Result<Window, String> {
        let _turn = self.turns.acquire().await;
        let patience = Duration::from_nanos(query.period.end - query.period.start);
        let reading =
            tokio::time::timeout(patience.max(LEAST_PATIENCE), self.read_all(query, named));
        let read = reading.await.unwrap_or(Err(PollError::TooSlow));
        read.map_err(|error| format!("{} could not be read whole: {error}", self.backend.name))
    }

    async fn read_all(&self, query: &Query, named: &[String]) -> Result<Window, PollError> {
        let mut services = self.services().await?;
        services
            .retain(|service| is_service_of(service, &query.namespace) || named.contains(service));
        // A trace that starts in the period may reach a service just after it.
        let period = query.period.start..query.period.end + SECOND;
        let mut pending: Vec<_> =
            services.iter().map(|service| (service, period.clone())).collect();
        let (mut window, mut seen) = (Window::default(), HashSet::default());
        for _ in 0..MAX_QUERIES {
            let Some((service, period)) = pending.pop() else { return Ok(window) };
            if let Some(mut reply) = self.search(service, &period).await? {
                // Each reply holds whole traces, so neighbouring periods and services repeat them.
                reply.records.retain(|record| !seen.contains(&record.trace));
                seen.extend(reply.records.iter().map(|record| record.trace));
                reply.count(&query.period);
                window.absorb(&reply);
                window.thin_to_fit(self.max_records);
            } else {
                let half = (period.end - period.start) / MILLISECOND / 2 * MILLISECOND;
                if half == 0 {
                    return Err(PollError::Crowded);
                }
                let middle = period.start + half;
                pending.extend([(service, middle..period.end), (service, period.start..middle)]);
            }
        }
        Err(PollError::TooManyQueries)
    }

    async fn services(&self) -> Result<Vec<String>, QueryError> {
        let (path, pointer) = match self.api {
            Api::Jaeger => ("api/v3/services", "/services"),
            Api::Zipkin => ("api/v2/services", ""),
        };
        let unexpected = |_| QueryError::Unexpected("a list of services");
        let mut reply: Value =
            serde_json::from_slice(&self.backend.get(path, &[]).await?).map_err(unexpected)?;
        let list = reply.pointer_mut(pointer).map(Value::take).unwrap_or_default();
        serde_json::from_value::<Option<_>>(list).map(Option::unwrap_or_default).map_err(unexpected)
    }

    /// The traces of one service in one period. `None` if the reply may have been cut.
    async fn search(
        &self,
        service: &str,
        period: &Range<u64>,
    ) -> Result<Option<Window>, QueryError> {
        let (path, query) = self.api.search(service, period, self.limit);
        let body = match self.backend.get(path, &query).await {
            Err(QueryError::TooLarge(_)) => return Ok(None),
            body => body?,
        };
        let limit = self.limit;
        blocking(move || {
            let mut reply = Window::default();
            let decoded = decode::json(&decode::text(&body), &mut reply);
            // An error in the middle of a streamed reply is one more object.
            if decoded.is_err() || reply.tally.count(Skip::Unrecognised) > 0 {
                return Err(QueryError::Unexpected("a list of traces"));
            }
            let traces: HashSet<u64> = reply.records.iter().map(|record| record.trace).collect();
            // Each span that we skipped may have been a trace of its own.
            let skipped = (reply.tally.spans as usize).saturating_sub(reply.records.len());
            Ok((traces.len() + skipped.min(limit / 2) < limit).then_some(reply))
        })
        .await
    }
}

impl Api {
    fn search(
        self,
        service: &str,
        period: &Range<u64>,
        limit: usize,
    ) -> (&'static str, Vec<(&'static str, String)>) {
        let time = |nanos: u64| Timestamp::from_nanosecond(nanos.into()).unwrap_or_default();
        match self {
            Self::Jaeger => {
                let query = vec![
                    ("query.service_name", service.into()),
                    ("query.start_time_min", time(period.start).to_string()),
                    ("query.start_time_max", time(period.end).to_string()),
                    ("query.num_traces", limit.to_string()),
                    // Otherwise Jaeger may shift spans to hide clock skew.
                    ("query.raw_traces", "true".into()),
                ];
                ("api/v3/traces", query)
            }
            Self::Zipkin => {
                let query = vec![
                    ("serviceName", service.into()),
                    ("endTs", (period.end / MILLISECOND).to_string()),
                    ("lookback", ((period.end - period.start) / MILLISECOND).to_string()),
                    ("limit", limit.to_string()),
                ];
                ("api/v2/traces", query)
            }
        }
    }
}
