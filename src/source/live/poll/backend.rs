//! A server that we query, with our credentials for it.

use std::time::Duration;

use backon::{ExponentialBuilder, Retryable};
use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use reqwest::{Client, Url};
use serde_json::Value;

use crate::source::live::client::{self, QueryError};
use crate::source::live::error::StartError;
use crate::source::live::secrets::Tokens;
use crate::source::live::settings::{Access, Hidden};

/// The longest reply, after decompression.
const MAX_REPLY_BYTES: usize = 128 << 20;

/// One server.
pub struct Backend {
    pub(super) name: &'static str,
    base: Url,
    client: Client,
    tokens: Option<Tokens>,
}

impl Backend {
    pub fn new(access: &Access, timeout: Duration) -> Result<Self, StartError> {
        let invalid = |flag, problem: &str| StartError::Flag {
            flag: format!("--{}-{flag}", access.name.to_lowercase()),
            problem: problem.into(),
        };
        let base =
            Url::parse(access.url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let base = base.ok_or_else(|| invalid("url", "it must start with http:// or https://"))?;
        let headers: Option<HeaderMap> = access.headers.iter().map(header).collect();
        let client = client::builder(base.scheme() == "https", access.ca_file, timeout)?
            .default_headers(headers.ok_or_else(|| invalid("header", "it must be NAME=VALUE"))?)
            .build()
            .map_err(|error| invalid("ca-file", &QueryError::from(error).to_string()))?;
        let tokens = access.token_file.map(Tokens::open).transpose()?;
        Ok(Self { name: access.name, base, client, tokens })
    }

    /// The body of a successful reply. Passing faults are retried, with backoff.
    pub(super) async fn get(
        &self,
        path: &str,
        query: &[(&str, String)],
    ) -> Result<Vec<u8>, QueryError> {
        let mut url = self.base.clone();
        url.set_path(&format!("{}/{path}", self.base.path().trim_end_matches('/')));
        let attempt = || async {
            let mut request = self.client.get(url.clone()).query(query);
            if let Some(tokens) = &self.tokens {
                request = request.header(AUTHORIZATION, tokens.authorization());
            }
            match client::send(request, MAX_REPLY_BYTES).await? {
                (StatusCode::OK, body) => Ok(body),
                (StatusCode::NOT_FOUND, body) if is_no_match(&body) => Ok(b"[]".into()),
                (status, _) => Err(QueryError::Status(status)),
            }
        };
        let backoff = ExponentialBuilder::new().with_min_delay(Duration::from_millis(200));
        attempt.retry(backoff.with_max_times(3).with_jitter()).when(QueryError::may_pass).await
    }
}

fn header(Hidden(text): &Hidden) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = text.split_once(['=', ':'])?;
    let mut value = HeaderValue::try_from(value.trim()).ok()?;
    value.set_sensitive(true);
    Some((name.trim().try_into().ok()?, value))
}

/// Jaeger answers a search without a match with 404. Only its body tells that from a wrong URL.
fn is_no_match(body: &[u8]) -> bool {
    serde_json::from_slice::<Value>(body).is_ok_and(|reply| reply["error"]["httpCode"] == 404)
}
