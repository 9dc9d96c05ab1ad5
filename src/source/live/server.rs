//! One listening port: HTTP/1.1 and HTTP/2, with or without TLS, drained on shutdown.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use futures::FutureExt;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use hyper_util::service::TowerToHyperService;
use rustls::ServerConfig;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::error::StartError;
use super::secrets::Reloading;

/// Each of a proxy's worker threads keeps a connection open.
const MAX_SENDERS: u64 = 32_768;

/// The open files that are kept from senders: for probes, the API server and the other replicas.
const RESERVED_FILES: u64 = 512;

/// How many connections the other replicas may have to this one.
pub const MAX_PEERS: usize = 256;

/// How often the log says that connections are being turned away.
const COMPLAINING: Duration = Duration::from_secs(60);

/// How long a client may take to say what it wants.
const GREETING: Duration = Duration::from_secs(10);

/// How often a silent HTTP/2 client is checked for life.
const PING: Duration = Duration::from_secs(60);

/// How long requests under way may take to finish at shutdown.
const DRAIN: Duration = Duration::from_secs(5);

/// Raises the limit on open files, which containerd sets at 1,024, as far as senders need and the
/// hard limit allows. Tells how many connections they can then have.
pub fn room_for_senders() -> usize {
    let wanted = MAX_SENDERS + RESERVED_FILES;
    let files = rlimit::increase_nofile_limit(wanted).unwrap_or_else(|error| {
        tracing::warn!(%error, "cannot raise the limit on open files");
        wanted
    });
    files.saturating_sub(RESERVED_FILES).max(files / 2).min(MAX_SENDERS) as usize
}

/// Answers a request on its connection's task, and spawns only one that has to wait. A small batch
/// is then taken in without waking a thread, and the replies to several leave in one write.
#[derive(Clone)]
struct Eagerly;

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for Eagerly {
    fn execute(&self, request: F) {
        let mut request = Box::pin(request);
        if request.as_mut().now_or_never().is_none() {
            tokio::spawn(request);
        }
    }
}

/// What a port serves, and until when.
#[derive(Clone)]
pub struct Server {
    pub router: Router,
    pub tls: Option<Arc<Reloading<ServerConfig>>>,
    /// A permit for each connection.
    pub room: Arc<Semaphore>,
    /// Called for each connection that is closed for want of room.
    pub turned_away: Arc<dyn Fn() + Send + Sync>,
    pub shutdown: CancellationToken,
    pub tasks: TaskTracker,
}

impl Server {
    /// Starts serving, and tells the address that was bound.
    pub async fn listen(self, address: SocketAddr) -> Result<SocketAddr, StartError> {
        let failed = |error| StartError::Listen { address, error };
        let listener = TcpListener::bind(address).await.map_err(failed)?;
        let bound = listener.local_addr().map_err(failed)?;
        let (tasks, shutdown) = (self.tasks.clone(), self.shutdown.clone());
        tasks.spawn(shutdown.run_until_cancelled_owned(self.accept(listener)));
        Ok(bound)
    }

    async fn accept(self, listener: TcpListener) {
        let mut next_complaint = Instant::now();
        loop {
            match listener.accept().await {
                Ok((stream, from)) => {
                    // A sender whose connection is closed tries again, and may reach another replica.
                    let Ok(place) = Arc::clone(&self.room).try_acquire_owned() else {
                        (self.turned_away)();
                        if Instant::now() >= next_complaint {
                            next_complaint = Instant::now() + COMPLAINING;
                            tracing::warn!(
                                "there is no room for more connections; add replicas, or raise the \
                                 hard limit on open files"
                            );
                        }
                        continue;
                    };
                    let server = self.clone();
                    self.tasks.spawn(async move {
                        if let Err(error) = server.greet(stream).await {
                            tracing::debug!(%from, %error, "connection failed");
                        }
                        drop(place);
                    });
                }
                Err(error) => {
                    // Usually the limit on open files, which passes as connections close.
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(500)).await;
                }
            }
        }
    }

    async fn greet(&self, stream: TcpStream) -> Result<(), axum::BoxError> {
        stream.set_nodelay(true)?;
        match &self.tls {
            Some(tls) => {
                let handshake = timeout(GREETING, TlsAcceptor::from(tls.get()).accept(stream));
                let Some(stream) = self.shutdown.run_until_cancelled(handshake).await else {
                    return Ok(());
                };
                self.serve(stream??).await
            }
            None => {
                let first_bytes = timeout(GREETING, stream.readable());
                self.shutdown.run_until_cancelled(first_bytes).await.transpose()?;
                self.serve(stream).await
            }
        }
    }

    async fn serve(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    ) -> Result<(), axum::BoxError> {
        let mut http = auto::Builder::new(Eagerly);
        http.http1().timer(TokioTimer::new());
        http.http2().timer(TokioTimer::new()).keep_alive_interval(PING).max_frame_size(1 << 18);
        let service = TowerToHyperService::new(self.router.clone());
        let mut connection = pin!(http.serve_connection(TokioIo::new(stream), service));
        if let Some(ended) = self.shutdown.run_until_cancelled(connection.as_mut()).await {
            return ended;
        }
        connection.as_mut().graceful_shutdown();
        timeout(DRAIN, connection).await?
    }
}
