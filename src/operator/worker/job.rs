//! The slow parts of a step: collecting a window, deciding and advising. They write nothing, and run
//! beside the worker, which stays free to answer whatever happens meanwhile.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::{JoinError, spawn_blocking};
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use super::scene::Scene;
use crate::advice::replicas::advice;
use crate::api::status::ReplicaAdvice;
use crate::control::decide::decide;
use crate::control::diagnose::implied;
use crate::control::memory::Memory;
use crate::control::outcome::Outcome;
use crate::control::snapshot::Snapshot;
use crate::mesh::pod::Pod;
use crate::operator::cluster::Scope;
use crate::operator::context::Context;
use crate::operator::schedule::OpenWindow;
use crate::operator::{counters, report};
use crate::source::live;

/// Work under way. Dropping it gives it up.
pub struct Job(AbortOnDropHandle<Done>);

/// What a job comes back with.
pub enum Done {
    Decided(Box<Decided>),
    Advised(ReplicaAdvice),
}

/// A decision, with what it was taken on.
pub struct Decided {
    pub inputs: Arc<Inputs>,
    pub before: Arc<Memory>,
    /// How many decisions on this window came before it, and were overtaken.
    pub overtaken: u32,
    /// The outcome and what to remember, unless deciding panicked.
    pub result: Result<(Outcome, Memory), JoinError>,
}

/// What a [`Snapshot`] borrows, owned, so that it can cross to a blocking thread.
pub struct Inputs {
    pub scene: Arc<Scene>,
    pub closed: Arc<ClosedWindow>,
    pods: Vec<Pod>,
}

/// A window's telemetry. It holds one of the turns to decide for as long as it is kept.
pub struct ClosedWindow {
    pub period: Range<i64>,
    pub telemetry: live::Gathered,
    /// When its turn came.
    pub began: Instant,
    reflex_seconds: f64,
    _turn: Option<OwnedSemaphorePermit>,
}

impl Job {
    /// Waits for a turn, and then collects and decides on a `window` whose period `due` is over.
    pub fn decide(
        context: Arc<Context>,
        scope: Arc<Scope>,
        scene: Arc<Scene>,
        memory: Arc<Memory>,
        (window, due): (OpenWindow, Range<i64>),
    ) -> Self {
        Self::spawn(async move {
            let _turn = Arc::clone(&context.deciding).acquire_owned().await.ok();
            let (began, live) = (Instant::now(), &context.live);
            // After a long wait, the period that was due may no longer be held.
            let period =
                window.close(scene.policy.window, live.grace(), Timestamp::now()).unwrap_or(due);
            let nanoseconds = |second: i64| second.max(0) as u64 * 1_000_000_000;
            let request = live::Request {
                namespace: scene.namespace.clone(),
                services: scene.services(),
                period: nanoseconds(period.start)..nanoseconds(period.end),
            };
            let telemetry = live.window(&request).await;
            let reflex_seconds =
                counters::reflex_seconds(context.counters.borrow().get(&scene.namespace));
            let closed = Arc::new(ClosedWindow { period, telemetry, began, reflex_seconds, _turn });
            Inputs::new(&scope, scene, closed).decide(memory, 0).await
        })
    }

    /// Decides on the same window again, from the weights and the memory as they are now.
    pub fn decide_again(
        old: &Decided,
        scope: &Scope,
        scene: Arc<Scene>,
        memory: Arc<Memory>,
    ) -> Self {
        let inputs = Inputs::new(scope, scene, Arc::clone(&old.inputs.closed));
        Self::spawn(inputs.decide(memory, old.overtaken + 1))
    }

    /// Finds the cheapest pod counts, by a window and what was known `before` it.
    pub fn advise(inputs: Arc<Inputs>, before: Arc<Memory>) -> Self {
        Self::spawn(async move {
            let advised = inputs.compute(move |snapshot| {
                let drafted = implied::drafted(snapshot);
                let snapshot =
                    Snapshot { policy: drafted.as_ref().unwrap_or(snapshot.policy), ..*snapshot };
                report::advice(advice::advise(
                    &snapshot,
                    &Default::default(),
                    &mut (*before).clone(),
                ))
            });
            Done::Advised(advised.await.unwrap_or_else(|panic| report::advice(Err(panic))))
        })
    }

    /// Waits for its end. Giving up the wait loses nothing.
    pub async fn done(&mut self) -> Done {
        match (&mut self.0).await.map_err(JoinError::try_into_panic) {
            Ok(done) => done,
            Err(Ok(panic)) => std::panic::resume_unwind(panic),
            // The runtime is shutting down, and will drop the worker too.
            Err(Err(_)) => std::future::pending().await,
        }
    }

    fn spawn(work: impl Future<Output = Done> + Send + 'static) -> Self {
        Self(AbortOnDropHandle::new(tokio::spawn(work.in_current_span())))
    }
}

impl Inputs {
    fn new(scope: &Scope, scene: Arc<Scene>, closed: Arc<ClosedWindow>) -> Arc<Self> {
        let age = Timestamp::now().as_second().abs_diff(closed.period.start) + 1;
        let window = &closed.telemetry;
        let seen = window
            .reporters()
            .iter()
            .flat_map(|it| [&window.names[it.pod], &window.names[it.address]]);
        let pods = scope.pods(&scene.namespace, Duration::from_secs(age), &seen.collect());
        Arc::new(Self { scene, closed, pods })
    }

    async fn decide(self: Arc<Self>, before: Arc<Memory>, overtaken: u32) -> Done {
        let memory = Arc::clone(&before);
        let result = self.compute(move |snapshot| decide(snapshot, &memory)).await;
        Done::Decided(Box::new(Decided { inputs: self, before, overtaken, result }))
    }

    /// Runs `work` off the async workers, where even a panic harms one policy only.
    async fn compute<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Snapshot) -> T + Send + 'static,
    ) -> Result<T, JoinError> {
        let inputs = Arc::clone(self);
        spawn_blocking(move || {
            let Scene { namespace, policy, prices, targets, adoption, registry } = &*inputs.scene;
            let (pods, window) = (&inputs.pods, &inputs.closed.telemetry);
            let reflex_seconds = inputs.closed.reflex_seconds;
            work(&Snapshot {
                namespace,
                policy,
                prices,
                targets,
                adoption,
                pods,
                registry,
                window,
                reflex_seconds,
            })
        })
        .await
    }
}
