//! One listening port: HTTP/1.1 and HTTP/2, with or without TLS, drained on shutdown.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use hyper_util::service::TowerToHyperService;
use rustls::ServerConfig;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::error::StartError;
use super::secrets::Reloading;

/// Each of a proxy's worker threads keeps a connection open.
const MAX_CONNECTIONS: usize = 16_384;

/// How long a client may take to say what it wants.
const GREETING: Duration = Duration::from_secs(10);

/// How often a silent HTTP/2 client is checked for life.
const PING: Duration = Duration::from_secs(60);

/// How long requests under way may take to finish at shutdown.
const DRAIN: Duration = Duration::from_secs(5);

/// What a port serves, and until when.
#[derive(Clone)]
pub struct Server {
    pub router: Router,
    pub tls: Option<Arc<Reloading<ServerConfig>>>,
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
        let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(place) = Arc::clone(&room).acquire_owned().await {
            match listener.accept().await {
                Ok((stream, from)) => {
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
        let mut http = auto::Builder::new(TokioExecutor::new());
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
