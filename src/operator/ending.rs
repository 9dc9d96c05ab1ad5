//! Noticing that a watched namespace is being deleted.
//!
//! With it goes the operator's Role there, and so the right to take a finalizer off a policy.
//! Kubernetes waits five seconds before it deletes anything, and that time is used to let go. A Role
//! can grant a read of its own namespace but no watch on it, so this asks.

use std::convert::Infallible;
use std::time::Duration;

use futures::future::join_all;

use super::cache::Key;
use super::client::Client;
use super::cluster::{Cluster, NAMESPACES, Scope};

const BETWEEN_LOOKS: Duration = Duration::from_millis(1_500);

/// Marks each scope whose namespace is ending, for as long as it is polled.
pub async fn follow(cluster: &Cluster, client: &Client) -> Infallible {
    let look = async |scope: &Scope| {
        let holds = || scope.outlines().iter().any(|(_, policy)| !policy.holds.is_empty());
        let Some(name) = scope.namespace().filter(|_| scope.is_ending() || holds()) else { return };
        if let Ok(found) = client.get(&NAMESPACES.resource(0), &Key::new("", name)).await {
            cluster.set_ending(
                scope,
                found.is_some_and(|it| it.metadata.deletion_timestamp.is_some()),
            );
        }
    };
    loop {
        join_all(cluster.scopes.iter().map(|scope| look(scope))).await;
        tokio::time::sleep(BETWEEN_LOOKS).await;
    }
}
