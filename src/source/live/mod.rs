//! Telemetry as it arrives in a cluster: the OTLP receiver, the pollers and the peers.

mod client;
mod gather;
mod peers;
mod poll;
mod receiver;
mod secrets;
mod server;
mod settings;
mod store;
#[cfg(test)]
mod tests;
mod visibility;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub use gather::Gathered;
use peers::{Instance, Peers};
use poll::{Api, Backend, TraceStore};
use receiver::Receiver;
use secrets::Tokens;
use server::Server;
pub use settings::Settings;
use store::{Query, Store};

const SECOND: u64 = 1_000_000_000;

/// Why the sources could not start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// A port could not be bound.
    #[error("cannot listen on {address}: {error}")]
    Listen {
        /// The address asked for.
        address: SocketAddr,
        /// What the system said.
        error: std::io::Error,
    },
    /// A token, key or certificate could not be read.
    #[error("cannot use {}: {problem}", path.display())]
    File {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        problem: String,
    },
    /// A flag has a value that cannot work.
    #[error("{flag}: {problem}")]
    Flag {
        /// The flag.
        flag: String,
        /// What is wrong with it.
        problem: String,
    },
}

impl StartError {
    fn file(path: &Path, problem: impl ToString) -> Self {
        Self::File { path: path.into(), problem: problem.to_string() }
    }
}

/// The window that a policy wants.
#[derive(Debug, Clone)]
pub struct Request {
    /// Only traces that pass through this namespace are returned.
    pub namespace: String,
    /// Services to ask Jaeger and Zipkin about, besides those named `<name>.<namespace>`.
    pub services: Vec<String>,
    /// Nanoseconds since the Unix epoch. Both ends are rounded down to whole seconds.
    pub period: Range<u64>,
}

/// Counters of this process, for metrics.
#[derive(Debug, Clone)]
pub struct Stats {
    /// Spans received.
    pub spans: u64,
    /// Access-log lines received.
    pub logs: u64,
    /// Records not kept, by a fixed reason.
    pub skipped: BTreeMap<&'static str, u64>,
    /// Whole requests turned away, by a fixed reason.
    pub refused: BTreeMap<&'static str, u64>,
    /// Records in memory.
    pub held: usize,
    /// The share of new traces that thinning keeps.
    pub kept: f64,
    /// How long ago the newest record ended.
    pub newest_age: Option<Duration>,
    /// How many other replicas answer.
    pub peers: usize,
}

/// The addresses that were bound.
#[derive(Debug, Clone, Copy)]
pub struct Addresses {
    /// OTLP over gRPC.
    pub grpc: SocketAddr,
    /// OTLP over HTTP.
    pub http: SocketAddr,
    /// The endpoint for other replicas, if there is one.
    pub peer: Option<SocketAddr>,
}

/// The running sources. Clones share them.
#[derive(Clone)]
pub struct Live(Arc<Sources>);

struct Sources {
    store: Arc<Mutex<Store>>,
    peers: Option<Peers>,
    trace_stores: Vec<TraceStore>,
    prometheus: Option<Backend>,
    addresses: Addresses,
    started_ns: u64,
    grace: Duration,
    max_records: usize,
    /// A permit for each record of the windows that are being gathered or decided on.
    room: Arc<Semaphore>,
    tasks: TaskTracker,
}

impl Live {
    /// Binds the ports and starts receiving, until `shutdown` is cancelled.
    pub async fn start(
        settings: Settings,
        shutdown: CancellationToken,
    ) -> Result<Self, StartError> {
        // It fails only if a provider is installed already.
        let _ = secrets::cryptography().install_default();
        let (grace, max_records) = (settings.telemetry_grace, settings.max_records);
        let store = Arc::new(Mutex::new(Store::new(max_records, nanos(grace))));
        let own = Instance { id: rand::random(), started_ns: now_ns() };
        let peers = Peers::new(&settings, own)?;
        let connect = |access| Backend::new(&access, settings.poll_timeout);
        let prometheus = settings.prometheus.access().map(connect).transpose()?;
        let mut trace_stores = Vec::new();
        for (api, access) in
            [(Api::Jaeger, settings.jaeger.access()), (Api::Zipkin, settings.zipkin.access())]
        {
            if let Some(backend) = access.map(connect).transpose()? {
                trace_stores.push(TraceStore::new(backend, api, &settings));
            }
        }
        let tasks = TaskTracker::new();
        let addresses = listen(&settings, &store, peers.as_ref(), &shutdown, &tasks).await?;
        let live = Self(Arc::new(Sources {
            store,
            peers,
            trace_stores,
            prometheus,
            addresses,
            started_ns: now_ns(),
            grace,
            max_records,
            // Two full windows, and room to gather a third, whose size is not known beforehand.
            room: Arc::new(Semaphore::new(max_records * 3)),
            tasks,
        }));
        live.0.tasks.spawn(shutdown.clone().run_until_cancelled_owned(live.clone().sweep()));
        live.0.tasks.spawn(shutdown.run_until_cancelled_owned(live.clone().watch_peers()));
        live.0.tasks.close();
        Ok(live)
    }

    /// The assembled traces that began in the period and pass through the namespace. Ask once
    /// [`Live::grace`] has passed since its end. Whatever goes wrong is told in its `gap`.
    pub async fn window(&self, request: &Request) -> Gathered {
        let whole = |time_ns: u64| time_ns.min(i64::MAX as u64) / SECOND * SECOND;
        let period =
            whole(request.period.start)..whole(request.period.end.max(request.period.start));
        self.gather(Query { namespace: request.namespace.clone(), period }, &request.services).await
    }

    /// How long after a period ends its records may still arrive.
    pub fn grace(&self) -> Duration {
        self.0.grace
    }

    /// The earliest start of a period that this process has seen all of.
    pub fn complete_since(&self) -> u64 {
        self.0.started_ns.next_multiple_of(SECOND)
    }

    /// Keeps records long enough for windows of this length. Until it is called: five minutes.
    pub fn retain(&self, longest_window: Duration) {
        // The store is read after polling, which may take a window's length.
        let windows = if self.0.trace_stores.is_empty() { 1 } else { 2 };
        lock(&self.0.store).retain(nanos(longest_window).saturating_mul(windows));
    }

    /// Sets the addresses of the replicas that are ready. This one may be among them.
    pub fn set_peers(&self, addresses: Vec<IpAddr>) {
        if let Some(peers) = &self.0.peers {
            peers.set_pods(addresses);
        }
    }

    /// The counters, as they stand.
    pub fn stats(&self) -> Stats {
        let peers = self.0.peers.as_ref().map_or(0, Peers::count);
        Stats { peers, ..lock(&self.0.store).stats(now_ns()) }
    }

    /// Where it listens.
    pub fn addresses(&self) -> Addresses {
        self.0.addresses
    }

    /// Waits until the requests under way at shutdown have drained.
    pub async fn stopped(&self) {
        self.0.tasks.wait().await;
    }

    async fn sweep(self) {
        let mut busy = busy_so_far();
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            let before = std::mem::replace(&mut busy, busy_so_far());
            let store = Arc::clone(&self.0.store);
            blocking(move || {
                let mut store = lock(&store);
                store.note_busy(nanos(busy.saturating_sub(before)), now_ns());
                store.sweep(now_ns());
            })
            .await;
        }
    }

    async fn watch_peers(self) {
        while let Some(peers) = &self.0.peers {
            peers.call_roll().await;
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }
}

async fn listen(
    settings: &Settings,
    store: &Arc<Mutex<Store>>,
    peers: Option<&Peers>,
    shutdown: &CancellationToken,
    tasks: &TaskTracker,
) -> Result<Addresses, StartError> {
    let files = settings.otlp_tls_cert_file.as_ref().zip(settings.otlp_tls_key_file.as_ref());
    let tls = files.map(|(chain, key)| secrets::server_tls(chain, key)).transpose()?.map(Arc::new);
    let tokens = settings.otlp_token_file.as_deref().map(Tokens::open).transpose()?;
    let router = Receiver::new(Arc::clone(store), tokens, settings.max_message_bytes).router();
    let otlp = Server { router, tls, shutdown: shutdown.clone(), tasks: tasks.clone() };
    let at = |port| SocketAddr::new(settings.listening_address(), port);
    let grpc = otlp.clone().listen(at(settings.otlp_grpc_port)).await?;
    let http = otlp.clone().listen(at(settings.otlp_http_port)).await?;
    let Some(peers) = peers else { return Ok(Addresses { grpc, http, peer: None }) };
    let tls = otlp.tls.clone().filter(|_| settings.peer_tls_name.is_some());
    let server = Server { router: peers.router(Arc::clone(store)), tls, ..otlp };
    Ok(Addresses { grpc, http, peer: Some(server.listen(at(settings.peer_port)).await?) })
}

/// How long the average async worker has been busy. A runtime of one thread also runs its owner's
/// work there, so that says nothing of the receiver.
fn busy_so_far() -> Duration {
    let runtime = Handle::current();
    if runtime.runtime_flavor() != RuntimeFlavor::MultiThread {
        return Duration::ZERO;
    }
    let metrics = runtime.metrics();
    let each = (0..metrics.num_workers()).map(|worker| metrics.worker_total_busy_duration(worker));
    each.sum::<Duration>() / metrics.num_workers() as u32
}

fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}

fn now_ns() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, nanos)
}

/// A panic while one window was read must not stop all receiving.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs `work` off the async workers.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
        Ok(value) => value,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and will drop this task too.
        Err(Err(_)) => std::future::pending().await,
    }
}
