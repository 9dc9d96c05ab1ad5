//! The operator: every replica watches the cluster and receives telemetry, and the one that holds
//! the lease decides and writes.

mod cache;
mod claims;
mod client;
mod cluster;
mod conditions;
mod context;
mod counters;
mod ending;
mod fault;
mod http;
mod leader;
mod lease;
mod ledger;
mod memory;
mod metrics;
mod notice;
mod policy;
mod report;
pub(crate) mod restore;
mod savings;
mod schedule;
mod settings;
#[cfg(test)]
mod size;
mod survey;
mod tasks;
#[cfg(test)]
mod tests;
mod worker;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::sync::{Semaphore, broadcast};
use tokio_util::sync::CancellationToken;

use self::cache::{Cache, Watch};
use self::cluster::{Cluster, PODS, is_policy};
use self::context::Context;
use self::lease::Elector;
pub use self::settings::Settings;
use self::tasks::supervised;
pub(crate) use self::{cache::Kind, client::api, cluster::of_policy, settings::RuleSettings};
use crate::mesh::pod::PodObject;
use crate::source::live::{self, Live};
use crate::telemetry::decode::LogFormats;

/// Why the operator could not start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// Telemetry cannot be received.
    #[error(transparent)]
    Telemetry(#[from] live::StartError),
    /// Probes and metrics cannot be served.
    #[error("cannot listen on {0}; choose another --http-port")]
    Listen(SocketAddr, #[source] std::io::Error),
}

/// Runs until `shutdown`, then finishes the steps under way and hands the lease on.
pub async fn run(
    client: kube::Client,
    settings: Settings,
    shutdown: CancellationToken,
) -> Result<(), StartError> {
    run_with(client, settings, RuleSettings::default(), LogFormats::NONE, shutdown).await
}

/// [`run`], which may also make rules, and read logs in the user's own `formats`.
pub(crate) async fn run_with(
    client: kube::Client,
    settings: Settings,
    rules: RuleSettings,
    formats: LogFormats,
    shutdown: CancellationToken,
) -> Result<(), StartError> {
    let address = SocketAddr::new(settings.telemetry.listening_address(), settings.http_port);
    let listener = TcpListener::bind(address).await.map_err(|e| StartError::Listen(address, e))?;
    // The receiver outlives the workers, whose last steps read from it.
    let stop_receiving = CancellationToken::new();
    let live = Live::reading(formats, settings.telemetry.clone(), stop_receiving.clone()).await?;
    let namespace =
        settings.pod_namespace.as_deref().unwrap_or(client.default_namespace()).to_owned();
    let identity = settings
        .pod_name
        .clone()
        .unwrap_or_else(|| format!("fluidlb-{:08x}", rand::random::<u32>()));
    let leases = kube::Api::namespaced(client.clone(), &namespace);
    let elector = Elector::new(
        leases,
        settings.lease_name.clone(),
        identity.clone(),
        settings.lease_duration.0,
    );
    let linger = settings.max_window.0 + live.grace();
    let context = Arc::new(Context {
        cluster: Cluster::watch(&client, &settings.watch_namespaces, linger),
        deciding: Arc::new(Semaphore::new(settings.concurrency.into())),
        counters: Default::default(),
        metrics: Arc::default(),
        started: AtomicBool::new(false),
        settings,
        rules,
        live,
        shutdown,
    });
    tracing::info!(version = env!("CARGO_PKG_VERSION"), identity, %address, "starting");
    tokio::spawn(axum::serve(listener, http::router(Arc::clone(&context))).into_future());
    let shared = Arc::clone(&context);
    tokio::spawn(supervised("the longest window", move || retain_longest_window(shared.clone())));
    if let Some(selector) = context.settings.peer_selector.clone() {
        tokio::spawn(follow_peers(context.live.clone(), client.clone(), namespace, selector));
    }

    if context.shutdown.run_until_cancelled(synced(&context)).await.is_some() {
        leader::campaign(Arc::clone(&context), client, identity, elector).await;
    }
    stop_receiving.cancel();
    context.live.stopped().await;
    tracing::info!("stopped");
    Ok(())
}

async fn synced(context: &Context) {
    for attempt in 1_u64.. {
        let Some(what) = context.cluster.waiting_for() else { break };
        if attempt % 100 == 0 {
            tracing::warn!("waiting for {what}");
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    context.started.store(true, Ordering::Relaxed);
}

/// Every replica must hold its share of the longest window.
async fn retain_longest_window(context: Arc<Context>) {
    let mut changes = context.cluster.changes();
    loop {
        let policies = context.cluster.scopes.iter().flat_map(|scope| scope.outlines());
        let windows = policies.filter_map(|(_, policy)| policy.window);
        if let Some(longest) = windows.filter(|&window| window <= context.settings.max_window).max()
        {
            context.live.retain(Duration::from_secs_f64(longest.seconds().ceil()));
        }
        while changes.recv().await.is_ok_and(|change| !is_policy(change.kind)) {}
    }
}

/// The replicas that the Service sends telemetry to are the Ready ones.
async fn follow_peers(live: Live, client: kube::Client, namespace: String, selector: String) {
    let (sender, mut changes) = broadcast::channel(1);
    let watch = Watch {
        client,
        kind: PODS,
        namespace: Some(namespace),
        selector: Some(selector),
        changes: Some(sender),
        linger: Duration::ZERO,
    };
    let peers = Cache::start(watch, |json| {
        let PodObject { pod, .. } = PodObject::new(&json);
        pod.address.filter(|_| pod.ready)
    });
    loop {
        // Falling behind only means that there is something to read.
        let _ = changes.recv().await;
        live.set_peers(peers.all().into_iter().map(|(_, address)| *address).collect());
    }
}
