//! One task for each policy, so that none waits for another.
//!
//! Each pass starts from what the API server holds. All that a worker keeps between passes is the
//! window it has open, and losing that costs one window.

mod release;
mod step;

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::sync::broadcast::Receiver;
use tokio::time::{Instant, timeout_at};

use crate::api::cost_model::CostModelSpec;
use crate::api::policy::{BalancingPolicySpec, Mode};
use crate::operator::cache::{Change, Key};
use crate::operator::client::{Client, Error};
use crate::operator::cluster::{COST_MODELS, POLICIES, Scope};
use crate::operator::conditions::Findings;
use crate::operator::context::Context;
use crate::operator::fault::Fault;
use crate::operator::policy::Policy;
use crate::operator::schedule::OpenWindow;
use crate::operator::survey::{Surroundings, Survey};
use crate::operator::{ledger, memory};

/// The longest wait between passes.
const RESYNC: Duration = Duration::from_secs(30);
/// How soon a policy looks again after a change to an object that it does not name: another rule,
/// another policy, a Rollout. In a busy namespace, that gathers many changes into one pass.
const SIDE_GLANCE: Duration = Duration::from_secs(5);
/// A policy is usually applied together with its prices and targets, a moment before or after.
const FIRST_PASS: Duration = Duration::from_millis(500);
const RETRIES: RangeInclusive<Duration> = Duration::from_millis(250)..=Duration::from_secs(10);

pub struct Worker {
    context: Arc<Context>,
    client: Arc<Client>,
    scope: Arc<Scope>,
    key: Key,
    /// The kinds and names of the objects whose changes wake this policy.
    interests: Vec<(&'static str, String)>,
    window: Option<OpenWindow>,
    /// What went wrong in the last step. It stands until the next.
    setbacks: Setbacks,
    /// Why a target that is no longer listed still has our weights.
    unrestored: Option<Fault>,
}

#[derive(Default)]
struct Setbacks {
    failed: Option<Fault>,
    rejected: Vec<Fault>,
}

impl Worker {
    pub fn new(context: Arc<Context>, client: Arc<Client>, scope: Arc<Scope>, key: Key) -> Self {
        let (interests, window, setbacks, unrestored) = Default::default();
        Self { context, client, scope, key, interests, window, setbacks, unrestored }
    }

    /// Runs until it is dropped, or until shutdown finds it between passes.
    pub async fn run(mut self) {
        tokio::time::sleep(FIRST_PASS).await;
        let mut retry = *RETRIES.start();
        while !self.context.shutdown.is_cancelled() {
            let changes = self.context.cluster.changes();
            let wait = match Box::pin(self.reconcile()).await {
                Ok(wait) => {
                    retry = *RETRIES.start();
                    wait.min(RESYNC)
                }
                Err(error) => {
                    if error.is_conflict() {
                        tracing::debug!("an object changed after it was read; starting over");
                    } else {
                        tracing::warn!(%error, "reconcile failed; retrying");
                        self.context.metrics.count_error();
                    }
                    retry = (retry * 2).min(*RETRIES.end());
                    retry.mul_f64(rand::random_range(0.5..1.0))
                }
            };
            self.context.shutdown.run_until_cancelled(self.rest(wait, changes)).await;
        }
    }

    /// Waits for `wait`, or less if something changes.
    async fn rest(&self, wait: Duration, mut changes: Receiver<Change>) {
        let mut until = Instant::now() + wait;
        // A worker that has fallen behind may have missed anything.
        while let Ok(Ok(Change { kind, key: Some(key) })) = timeout_at(until, changes.recv()).await
        {
            if key.namespace != self.key.namespace {
                continue;
            }
            if (kind == POLICIES.name && key == self.key)
                || self.interests.contains(&(kind, key.name))
            {
                return;
            }
            until = until.min(Instant::now() + SIDE_GLANCE);
        }
    }

    /// One pass. Returns how long the next can wait.
    async fn reconcile(&mut self) -> Result<Duration, Error> {
        let (client, key) = (Arc::clone(&self.client), self.key.clone());
        let Some((mut policy, spec)) = Policy::fetch(&client, &key).await? else {
            return Ok(RESYNC);
        };
        self.unrestored = self.release(&mut policy, spec.as_ref().ok()).await?;
        let (findings, wait) = match spec {
            _ if policy.is_deleting() => match self.unrestored.take() {
                Some(fault) => self.stop(fault, None),
                None => return Ok(RESYNC),
            },
            Ok(spec) => self.steer(&mut policy, spec).await?,
            Err(message) => self.stop(Fault::new("InvalidSpec", message), None),
        };
        policy.assess(&findings);
        policy.save_outcome().await?;
        self.context.metrics.publish(&self.key, &policy.status);
        Ok(wait)
    }

    /// Checks the targets, and takes a step if the window has closed.
    async fn steer(
        &mut self,
        policy: &mut Policy<'_>,
        spec: BalancingPolicySpec,
    ) -> Result<(Findings, Duration), Error> {
        let targets = spec.targets.iter().map(|target| (target.kind.as_str(), target.name.clone()));
        self.interests = targets.chain([(COST_MODELS.name, spec.cost_model.clone())]).collect();
        if policy.was_edited() {
            // An edit is someone's attempt at a remedy.
            self.setbacks = Setbacks::default();
            policy.status.targets.iter_mut().for_each(|record| record.overwrites = None);
        }
        let survey = self.survey(policy, &spec);
        let prices = match self.prerequisites(policy, &spec, &survey) {
            Ok(prices) => prices,
            Err(blocker) => return Ok(self.stop(blocker, Some(survey.faults))),
        };
        let context = Arc::clone(&self.context);
        let Context { settings, live, deciding, .. } = &*context;
        let now = Timestamp::now();
        let window = match &mut self.window {
            Some(window) if window.targets == survey.targets => window,
            stale => stale.insert(OpenWindow::after_change(
                survey.targets.clone(),
                now,
                settings.propagation_delay.0,
            )),
        };
        let wait = match window.close(spec.window, live.grace(), now) {
            Ok(due) => {
                let _turn = deciding.acquire().await;
                // After a long wait, the period that was due may no longer be held.
                let period =
                    window.close(spec.window, live.grace(), Timestamp::now()).unwrap_or(due);
                self.step(policy, &spec, prices, &survey, period).await?;
                Duration::ZERO
            }
            Err(wait) => wait,
        };
        Ok((self.findings(&spec, &survey), wait))
    }

    fn stop(&mut self, blocker: Fault, targets: Option<Vec<Fault>>) -> (Findings, Duration) {
        self.window = None;
        (Findings { blocker: Some(blocker), targets, applying: false }, RESYNC)
    }

    /// Looks at the targets, and notes any that were overwritten or made anew.
    fn survey(&self, policy: &mut Policy, spec: &BalancingPolicySpec) -> Survey {
        let (around, now) = (Surroundings::of(&self.scope, &self.key.namespace), Timestamp::now());
        let records = &mut policy.status.targets;
        for object in spec.targets.iter().filter_map(|target| around.object(target)) {
            policy.notices.extend(ledger::observe(records, object, spec.window, now));
        }
        Survey::new(&self.key, spec, records, &around, now)
    }

    /// The policy's prices, if it has all that it needs to decide.
    fn prerequisites(
        &self,
        policy: &Policy,
        spec: &BalancingPolicySpec,
        survey: &Survey,
    ) -> Result<CostModelSpec, Fault> {
        let (namespace, name) = (&self.key.namespace, &spec.cost_model);
        let longest = self.context.settings.max_window;
        if spec.suspend {
            return Err(Fault::new(
                "Suspended",
                "spec.suspend is set; the weights stay as they are.".into(),
            ));
        }
        if spec.window > longest {
            let message =
                format!("spec.window is over the operator's --max-window of {longest}; shorten it");
            return Err(Fault::new("WindowTooLong", message));
        }
        let prices = self.scope.cost_models.get(&Key::new(namespace, name)).ok_or_else(|| {
            Fault::new(
                "CostModelNotFound",
                format!("CostModel {name} does not exist in {namespace}; create it"),
            )
        })?;
        let prices = (*prices)
            .clone()
            .map_err(|why| Fault::new("InvalidSpec", format!("CostModel {name}: {why}")))?;
        memory::unpack(policy.status.memory.as_deref())?;
        match survey.faults.first() {
            Some(fault) if survey.targets.is_empty() => Err(fault.clone()),
            _ => Ok(prices),
        }
    }

    fn findings(&self, spec: &BalancingPolicySpec, survey: &Survey) -> Findings {
        Findings {
            blocker: self.setbacks.failed.clone(),
            targets: Some(
                [&survey.faults[..], &self.setbacks.rejected, self.unrestored.as_slice()].concat(),
            ),
            applying: spec.mode == Mode::Apply,
        }
    }
}

impl Drop for Worker {
    /// Only the leader reports on a policy, and only while it exists.
    fn drop(&mut self) {
        self.context.metrics.forget(&self.key);
    }
}
