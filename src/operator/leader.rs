//! The leader's work: one worker for each policy, for as long as the lease is held.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::{AbortHandle, JoinSet};
use tracing::Instrument;

use super::cache::Key;
use super::client::Client;
use super::cluster::is_policy;
use super::context::Context;
use super::lease::Elector;
use super::tasks::supervised;
use super::worker::Worker;
use super::{counters, ending};

/// How long a step that has begun may take to finish at shutdown.
const DRAIN: Duration = Duration::from_secs(10);

/// Leads whenever this replica can, until shutdown.
pub async fn campaign(
    context: Arc<Context>,
    client: kube::Client,
    identity: String,
    mut elector: Elector,
) {
    while let Some(term) = context.shutdown.run_until_cancelled(elector.acquire()).await {
        tracing::info!(identity, "leading");
        context.metrics.set_leader(true);
        let client = Arc::new(Client::new(client.clone(), identity.clone(), term.clone()));
        let Context { live, metrics, counters, .. } = &*context;
        let sum = || counters::publish(live.clone(), metrics.clone(), counters.clone());
        // Losing the lease drops the workers where they stand.
        tokio::select! {
            () = elector.keep(&term) => tracing::warn!("lost the lease; standing by"),
            () = supervise(&context, Arc::clone(&client)) => elector.release().await,
            _ = ending::follow(&context.cluster, &client) => {}
            () = supervised("the counters", sum) => {}
        }
        context.counters.send_replace(Default::default());
        context.metrics.set_leader(false);
    }
}

async fn supervise(context: &Arc<Context>, client: Arc<Client>) {
    let mut changes = context.cluster.changes();
    let mut tasks = JoinSet::new();
    let mut running: HashMap<Key, AbortHandle> = HashMap::new();
    loop {
        let mut gone = std::mem::take(&mut running);
        for scope in &context.cluster.scopes {
            for (key, _) in scope.outlines() {
                let task =
                    gone.remove(&key).filter(|task| !task.is_finished()).unwrap_or_else(|| {
                        // At this level, a line names its policy whatever the log's level is.
                        let span = tracing::error_span!(
                            "reconcile",
                            namespace = key.namespace,
                            policy = key.name
                        );
                        let worker = Worker::new(
                            context.clone(),
                            client.clone(),
                            scope.clone(),
                            key.clone(),
                        );
                        tasks.spawn(worker.run().instrument(span))
                    });
                running.insert(key, task);
            }
        }
        gone.values().for_each(AbortHandle::abort);
        let policy_changed =
            async { while changes.recv().await.is_ok_and(|change| !is_policy(change.kind)) {} };
        tokio::select! {
            biased;
            () = context.shutdown.cancelled() => break,
            () = policy_changed => {}
            Some(ended) = tasks.join_next() => {
                if let Some(panic) = ended.err().filter(|error| error.is_panic()) {
                    tracing::error!(%panic, "a policy's worker failed; restarting it");
                    tokio::time::sleep(Duration::from_secs(1)).await;
                }
            }
        }
    }
    let drained = async { while tasks.join_next().await.is_some() {} };
    if tokio::time::timeout(DRAIN, drained).await.is_err() {
        tracing::warn!(policies = tasks.len(), "stopping in mid-step");
    }
    tasks.shutdown().await;
}
