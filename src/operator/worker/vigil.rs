//! The reflex's watch between passes. It reads caches and counters, and calls no API.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::sync::{broadcast, watch};
use tokio::task::{JoinError, spawn_blocking};
use tokio::time::{Instant, sleep_until};

use super::scene::Scene;
use crate::control::memory::Memory;
use crate::control::outcome::Outcome;
use crate::control::reflex::{Moment, reflex};
use crate::mesh::pod::Pod;
use crate::operator::cache::Change;
use crate::operator::cluster::Scope;
use crate::operator::context::Context;
use crate::operator::counters::Counters;

/// Pods go in groups, as when a Node does, and a move for the first alone would hold up the move for
/// the rest. So the reflex looks this long after the first.
const GATHERING: Duration = Duration::from_millis(200);
/// It looks this often even if nothing wakes it, since pods warm up and moves fall due.
const LONGEST_REST: Duration = Duration::from_secs(2);
/// Deleted pods are kept for as long as the counters may mention them.
const DEPARTED: Duration = Duration::from_secs(60);

/// Kept while a policy's reflex may write.
pub struct Vigil {
    /// With only the targets that the reflex may move.
    scene: Arc<Scene>,
    scope: Arc<Scope>,
    /// `None` once they may have changed.
    pods: Option<Arc<[Pod]>>,
    pod_changes: broadcast::Receiver<Change>,
    counters: watch::Receiver<Counters>,
    next_look: Instant,
}

/// What the reflex made of one moment.
pub struct Look {
    pub outcome: Outcome,
    /// What to remember, if that has changed.
    pub memory: Option<Memory>,
}

impl Vigil {
    pub fn new(context: &Context, scope: Arc<Scope>, scene: Arc<Scene>) -> Self {
        let (pod_changes, counters) = (context.cluster.pod_changes(), context.counters.subscribe());
        Self { scene, scope, pods: None, pod_changes, counters, next_look: Instant::now() }
    }

    /// Waits until there is reason to look again. Giving up the wait loses nothing.
    pub async fn stirred(&mut self) {
        loop {
            tokio::select! {
                () = sleep_until(self.next_look) => return,
                Ok(()) = self.counters.changed(), if self.pods.is_some() => return,
                change = self.pod_changes.recv(), if self.pods.is_some() => {
                    // Whoever has fallen behind may have missed anything.
                    let key = change.ok().and_then(|change| change.key);
                    if key.is_none_or(|key| [key.namespace.as_str(), ""].contains(&self.scene.namespace.as_str())) {
                        (self.pods, self.next_look) = (None, Instant::now() + GATHERING);
                    }
                }
            }
        }
    }

    /// Asks the reflex, off the async workers.
    pub async fn look(&mut self, before: Arc<Memory>) -> Result<Look, JoinError> {
        self.next_look = Instant::now() + LONGEST_REST;
        let pods = Arc::clone(self.pods.get_or_insert_with(|| {
            self.pod_changes = self.pod_changes.resubscribe();
            let counters = Arc::clone(&self.counters.borrow());
            let sent = counters.get(&self.scene.namespace).into_iter().flat_map(|it| &it.sent);
            let callers = sent.flat_map(|it| [&*it.caller.name, &*it.caller.address]);
            self.scope.pods(&self.scene.namespace, DEPARTED, &callers.collect()).into()
        }));
        let (scene, counters) =
            (Arc::clone(&self.scene), self.counters.borrow_and_update().clone());
        spawn_blocking(move || {
            let Scene { namespace, policy, targets, registry, .. } = &*scene;
            let (recent, now) = (counters.get(namespace), Timestamp::now());
            let now_ns = now.as_nanosecond().try_into().unwrap_or_default();
            let moment =
                Moment { namespace, policy, targets, pods: &pods, registry, recent, now_ns };
            let (outcome, after) = reflex(&moment, &before);
            Look { outcome, memory: (after != *before).then_some(after) }
        })
        .await
    }
}
