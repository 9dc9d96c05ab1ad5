//! Tokens and certificates from files that Kubernetes replaces while we run.

use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderValue};
use rustls::ServerConfig;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use subtle::ConstantTimeEq;
use tokio::time::Instant;

use super::error::StartError;
use super::runtime::lock;

/// How long what was read from a file is used before the file is read again.
const FRESH: Duration = Duration::from_secs(5);

type Load<T> = dyn Fn() -> Result<T, StartError> + Send + Sync;

/// A value that follows its files. If they turn bad, the last good value stays.
pub struct Reloading<T> {
    load: Box<Load<T>>,
    current: Mutex<(Instant, Arc<T>)>,
}

impl<T> Reloading<T> {
    fn new(
        load: impl Fn() -> Result<T, StartError> + Send + Sync + 'static,
    ) -> Result<Self, StartError> {
        Ok(Self { current: Mutex::new((Instant::now(), Arc::new(load()?))), load: Box::new(load) })
    }

    pub fn get(&self) -> Arc<T> {
        let mut current = lock(&self.current);
        if current.0.elapsed() >= FRESH {
            current.0 = Instant::now();
            match (self.load)() {
                Ok(value) => current.1 = Arc::new(value),
                Err(error) => tracing::warn!(%error, "keeping what the file held before"),
            }
        }
        Arc::clone(&current.1)
    }
}

/// Bearer tokens. Any is accepted and the first is sent, so that they can be rotated.
pub struct Tokens(Reloading<Vec<HeaderValue>>);

impl Tokens {
    pub fn open(path: &Path) -> Result<Self, StartError> {
        let path = path.to_owned();
        Reloading::new(move || read_tokens(&path)).map(Self)
    }

    /// The value of our `Authorization` header.
    pub fn authorization(&self) -> HeaderValue {
        self.0.get()[0].clone()
    }

    /// Whether a request carries one of the tokens.
    pub fn admit(&self, headers: &HeaderMap) -> bool {
        is_among(&self.0.get(), headers)
    }
}

/// The replicas' tokens. Their Secret may be made anew at any sync, and each replica's file then
/// changes at another time. So what the file held lately still counts.
pub struct PeerTokens {
    current: Tokens,
    /// Each with when it was last in the file, the latest first.
    seen: Mutex<Vec<(HeaderValue, Instant)>>,
}

impl PeerTokens {
    /// Well over the minute or two that a kubelet takes to update a mounted Secret.
    const GRACE: Duration = Duration::from_secs(600);
    const MOST_RETIRED: usize = 4;

    pub fn open(path: &Path) -> Result<Self, StartError> {
        let tokens = Self { current: Tokens::open(path)?, seen: Mutex::default() };
        tokens.all();
        Ok(tokens)
    }

    /// The values of `Authorization` to try, in their order.
    pub fn all(&self) -> Vec<HeaderValue> {
        let (current, mut seen) = (self.current.0.get(), lock(&self.seen));
        seen.retain(|(token, at)| !current.contains(token) && at.elapsed() < Self::GRACE);
        seen.truncate(Self::MOST_RETIRED);
        seen.splice(..0, current.iter().map(|token| (token.clone(), Instant::now())));
        seen.iter().map(|(token, _)| token.clone()).collect()
    }

    pub fn admit(&self, headers: &HeaderMap) -> bool {
        is_among(&self.all(), headers)
    }
}

fn is_among(tokens: &[HeaderValue], headers: &HeaderMap) -> bool {
    let shown = headers.get(AUTHORIZATION).map(HeaderValue::as_bytes);
    let Some((scheme, token)) = shown.and_then(|value| value.split_at_checked(SCHEME.len())) else {
        return false;
    };
    let matches = |known: &HeaderValue| known.as_bytes()[SCHEME.len()..].ct_eq(token).into();
    scheme.eq_ignore_ascii_case(SCHEME.as_bytes()) && tokens.iter().any(matches)
}

const SCHEME: &str = "Bearer ";

fn read_tokens(path: &Path) -> Result<Vec<HeaderValue>, StartError> {
    let text = std::fs::read_to_string(path).map_err(|error| StartError::file(path, error))?;
    let tokens = text.trim_start_matches('\u{feff}').lines().map(str::trim);
    let headers = tokens.filter(|token| !token.is_empty()).map(|token| {
        let mut header = HeaderValue::try_from(format!("{SCHEME}{token}"))
            .map_err(|_| StartError::file(path, "a token holds a control character"))?;
        header.set_sensitive(true);
        Ok(header)
    });
    let headers = headers.collect::<Result<Vec<_>, _>>()?;
    if headers.is_empty() { Err(StartError::file(path, "it holds no token")) } else { Ok(headers) }
}

/// The algorithms behind TLS.
#[allow(deprecated, reason = "ring has no post-quantum key exchange, but kube uses it too")]
pub fn cryptography() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// The server's side of TLS.
pub fn server_tls(chain: &Path, key: &Path) -> Result<Reloading<ServerConfig>, StartError> {
    let (chain, key) = (chain.to_owned(), key.to_owned());
    Reloading::new(move || {
        let certificates = certificates(&chain)?;
        // The parser's own message may quote the key.
        let secret = PrivateKeyDer::from_pem_file(&key)
            .map_err(|_| StartError::file(&key, "it is missing or holds no PEM private key"))?;
        let mut config = ServerConfig::builder_with_provider(cryptography().into())
            .with_safe_default_protocol_versions()
            .expect("ring has TLS 1.2 and 1.3")
            .with_no_client_auth()
            .with_single_cert(certificates, secret)
            .map_err(|error| StartError::file(&chain, error))?;
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Ok(config)
    })
}

/// The certificates in a PEM file: at least one.
pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, StartError> {
    let pem = std::fs::read(path).map_err(|error| StartError::file(path, error))?;
    match CertificateDer::pem_slice_iter(&pem).collect::<Result<Vec<_>, _>>() {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        _ => Err(StartError::file(path, "it holds no PEM certificate")),
    }
}
