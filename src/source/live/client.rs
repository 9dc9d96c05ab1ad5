//! HTTP to the servers that we query.

use std::error::Error;
use std::path::Path;
use std::time::Duration;

use http::StatusCode;
use itertools::Itertools;
use reqwest::{Certificate, ClientBuilder, RequestBuilder, redirect};

use super::error::StartError;
use super::secrets::certificates;

/// Why a query has no answer. It is shown in status, so it holds no URL and none of the reply.
#[derive(Debug, thiserror::Error)]
pub enum QueryError {
    #[error("{0}")]
    Transport(String),
    #[error("it answered {0}")]
    Status(StatusCode),
    #[error("its reply is over the limit of {0} bytes")]
    TooLarge(usize),
    #[error("its reply is not {0}")]
    Unexpected(&'static str),
    #[error("{0}")]
    Incomplete(&'static str),
}

impl QueryError {
    /// Whether asking again may help.
    pub fn may_pass(&self) -> bool {
        match self {
            Self::Transport(_) => true,
            Self::Status(status) => status.is_server_error() || status.as_u16() == 429,
            Self::TooLarge(_) | Self::Unexpected(_) | Self::Incomplete(_) => false,
        }
    }
}

impl From<reqwest::Error> for QueryError {
    fn from(error: reqwest::Error) -> Self {
        let error = error.without_url();
        let causes = std::iter::successors(Some(&error as &dyn Error), |&cause| cause.source());
        Self::Transport(causes.map(ToString::to_string).dedup().join(": "))
    }
}

/// A client that trusts `ca_file` if there is one, and else the system's authorities.
pub fn builder(
    tls: bool,
    ca_file: Option<&Path>,
    timeout: Duration,
) -> Result<ClientBuilder, StartError> {
    // A redirect would carry our headers to a host that nobody configured.
    let builder = ClientBuilder::new()
        .user_agent(concat!("fluidlb/", env!("CARGO_PKG_VERSION")))
        .redirect(redirect::Policy::none())
        .timeout(timeout);
    Ok(match ca_file {
        Some(path) => {
            let parse = |der: &_| Certificate::from_der(der).map_err(|e| StartError::file(path, e));
            let roots: Result<Vec<_>, _> =
                certificates(path)?.iter().map(|der| parse(der)).collect();
            builder.tls_certs_only(roots?)
        }
        None if tls => builder,
        None => builder.tls_certs_only([]),
    })
}

/// The status and the body of the reply, which may be `limit` bytes long.
pub async fn send(
    request: RequestBuilder,
    limit: usize,
) -> Result<(StatusCode, Vec<u8>), QueryError> {
    let mut response = request.send().await?;
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        if body.len() + chunk.len() > limit {
            return Err(QueryError::TooLarge(limit));
        }
        body.extend_from_slice(&chunk);
    }
    Ok((response.status(), body))
}
