//! All of the sources, started and asked as one.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::counters::{self, Counters};
use super::error::StartError;
use super::gather::{Gathered, Gatherer};
use super::peers::{Instance, Peers};
use super::poll::{Api, Backend, TraceStore};
use super::receiver::Receiver;
use super::runtime::{SECOND, blocking, busy_so_far, lock, nanos, now_ns};
use super::secrets::{self, Tokens};
use super::server::{self, Server};
use super::settings::Settings;
use super::stats::Stats;
use super::store::{Query, Store};
use super::visibility;
use crate::telemetry::Recent;
use crate::telemetry::decode::LogFormats;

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
pub struct Live(pub(super) Arc<Sources>);

pub(super) struct Sources {
    pub gatherer: Gatherer,
    counters: Arc<Mutex<Counters>>,
    addresses: Addresses,
    grace: Duration,
    tasks: TaskTracker,
}

impl Live {
    /// Binds the ports and starts receiving, until `shutdown` is cancelled.
    pub async fn start(
        settings: Settings,
        shutdown: CancellationToken,
    ) -> Result<Self, StartError> {
        Self::reading(LogFormats::NONE, settings, shutdown).await
    }

    /// The same for logs that may be in `formats` of the user's own.
    pub(crate) async fn reading(
        formats: LogFormats,
        settings: Settings,
        shutdown: CancellationToken,
    ) -> Result<Self, StartError> {
        // It fails only if a provider is installed already.
        let _ = secrets::cryptography().install_default();
        let (grace, max_records) = (settings.telemetry_grace, settings.max_records);
        let store = Arc::new(Mutex::new(Store::new(max_records, nanos(grace))));
        let counters = Arc::default();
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
        let addresses =
            listen(&settings, formats, &store, &counters, peers.as_ref(), &shutdown, &tasks)
                .await?;
        let gatherer = Gatherer {
            store,
            peers,
            trace_stores,
            prometheus,
            complete_since: now_ns().next_multiple_of(SECOND),
            max_records,
            // Two full windows, and room to gather a third, whose size is not known beforehand.
            room: Arc::new(Semaphore::new(max_records * 3)),
        };
        let live = Self(Arc::new(Sources { gatherer, counters, addresses, grace, tasks }));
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
        let query = Query { namespace: request.namespace.clone(), period };
        self.0.gatherer.gather(query, &request.services).await
    }

    /// The counters of the last seconds, summed over all replicas, for each namespace that has any.
    pub(crate) async fn recent(&self) -> BTreeMap<String, Recent> {
        let now_ns = now_ns();
        let start = self.complete_since().max(now_ns - Recent::SECONDS * SECOND);
        let mut readings = vec![lock(&self.0.counters).read(now_ns)];
        let mut gap = None;
        if let Some(peers) = &self.0.gatherer.peers {
            gap = peers.counters(&(start..now_ns), &mut readings).await;
        }
        let sum = move || counters::sum(&readings, start / SECOND, now_ns, gap);
        blocking(move || visibility::by_namespace(sum())).await
    }

    /// How long after a period ends its records may still arrive.
    pub fn grace(&self) -> Duration {
        self.0.grace
    }

    /// The earliest start of a period that this process has seen all of.
    pub fn complete_since(&self) -> u64 {
        self.0.gatherer.complete_since
    }

    /// Keeps records long enough for windows of this length. Until it is called: five minutes.
    pub fn retain(&self, longest_window: Duration) {
        // The store is read after polling, which may take a window's length.
        let windows = if self.0.gatherer.trace_stores.is_empty() { 1 } else { 2 };
        lock(&self.0.gatherer.store).retain(nanos(longest_window).saturating_mul(windows));
    }

    /// Sets the addresses of the replicas that are ready. This one may be among them.
    pub fn set_peers(&self, addresses: Vec<IpAddr>) {
        if let Some(peers) = &self.0.gatherer.peers {
            peers.set_pods(addresses);
        }
    }

    /// The counters, as they stand.
    pub fn stats(&self) -> Stats {
        let peers = self.0.gatherer.peers.as_ref().map_or(0, Peers::count);
        Stats { peers, ..lock(&self.0.gatherer.store).stats(now_ns()) }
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
            let store = Arc::clone(&self.0.gatherer.store);
            blocking(move || {
                let mut store = lock(&store);
                store.note_busy(nanos(busy.saturating_sub(before)), now_ns());
                store.sweep(now_ns());
            })
            .await;
        }
    }

    async fn watch_peers(self) {
        while let Some(peers) = &self.0.gatherer.peers {
            peers.call_roll().await;
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }
}

async fn listen(
    settings: &Settings,
    formats: LogFormats,
    store: &Arc<Mutex<Store>>,
    counters: &Arc<Mutex<Counters>>,
    peers: Option<&Peers>,
    shutdown: &CancellationToken,
    tasks: &TaskTracker,
) -> Result<Addresses, StartError> {
    let files = settings.otlp_tls_cert_file.as_ref().zip(settings.otlp_tls_key_file.as_ref());
    let tls = files.map(|(chain, key)| secrets::server_tls(chain, key)).transpose()?.map(Arc::new);
    let tokens = settings.otlp_token_file.as_deref().map(Tokens::open).transpose()?;
    let max_bytes = settings.max_message_bytes;
    let receiver =
        Arc::new(Receiver::new(store.clone(), counters.clone(), tokens, formats, max_bytes));
    let otlp = Server {
        router: receiver.router(),
        tls,
        room: Arc::new(Semaphore::new(server::room_for_senders())),
        turned_away: Arc::new(move || receiver.refuse("tooManyConnections", true)),
        shutdown: shutdown.clone(),
        tasks: tasks.clone(),
    };
    let at = |port| SocketAddr::new(settings.listening_address(), port);
    let grpc = otlp.clone().listen(at(settings.otlp_grpc_port)).await?;
    let http = otlp.clone().listen(at(settings.otlp_http_port)).await?;
    let Some(peers) = peers else { return Ok(Addresses { grpc, http, peer: None }) };
    let tls = otlp.tls.clone().filter(|_| settings.peer_tls_name.is_some());
    let (router, room) =
        (peers.router(store.clone(), counters.clone()), Semaphore::new(server::MAX_PEERS));
    let server = Server { router, tls, room: room.into(), turned_away: Arc::new(|| ()), ..otlp };
    Ok(Addresses { grpc, http, peer: Some(server.listen(at(settings.peer_port)).await?) })
}
