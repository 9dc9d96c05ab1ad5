//! One task for each policy, so that none waits for another.
//!
//! Only a pass writes, and each starts from what the API server holds. Passes are short: what takes
//! long is a [`Job`], and between passes a [`Vigil`] tells when the reflex needs one. Losing a worker
//! costs its open window, and what the reflex has noted since the last pass.

mod job;
mod making;
mod partial;
mod reflex;
mod release;
mod scene;
mod step;
mod vigil;
mod write;

use std::sync::Arc;
use std::time::Duration;

use futures::future::OptionFuture;
use jiff::Timestamp;
use tokio::sync::broadcast::Receiver;
use tokio::time::{Instant, sleep_until};

use self::job::{Done, Job};
use self::scene::Scene;
use self::vigil::Vigil;
use crate::api::cost_model::CostModelSpec;
use crate::api::policy::{BalancingPolicySpec, Mode};
use crate::api::row::Row;
use crate::api::target::TargetRef;
use crate::mesh::adoption::{Adoption, LeftAlone};
use crate::mesh::target::ejection_advice;
use crate::operator::cache::{Change, Key};
use crate::operator::client::{Client, Error};
use crate::operator::cluster::{COST_MODELS, Scope, is_policy};
use crate::operator::conditions::Findings;
use crate::operator::context::Context;
use crate::operator::fault::Fault;
use crate::operator::ledger;
use crate::operator::memory::Remembered;
use crate::operator::policy::Policy;
use crate::operator::savings;
use crate::operator::schedule::OpenWindow;
use crate::operator::survey::{Surroundings, Survey};
use crate::operator::tasks::Backoff;

/// The longest wait between passes.
const RESYNC: Duration = Duration::from_secs(30);
/// How soon a policy looks again after a change to an object that it does not name: another rule,
/// another policy, a Rollout. In a busy namespace, that gathers many changes into one pass.
const SIDE_GLANCE: Duration = Duration::from_secs(5);
/// A policy is usually applied together with its prices and targets, a moment before or after.
const FIRST_PASS: Duration = Duration::from_millis(500);
/// For this many windows after a target has refused a write, the others are steered without it.
const SET_ASIDE_WINDOWS: f64 = 10.0;

pub struct Worker {
    context: Arc<Context>,
    client: Arc<Client>,
    scope: Arc<Scope>,
    key: Key,
    /// The kinds and names of the objects whose changes wake this policy.
    interests: Vec<(&'static str, String)>,
    window: Option<OpenWindow>,
    memory: Remembered,
    job: Option<Job>,
    /// What the last job came back with, until a pass takes it up.
    done: Option<Done>,
    vigil: Option<Vigil>,
    /// Until when the reflex rests after its last writes.
    quiet_until: Instant,
    /// What went wrong in the last step. It stands until the next.
    setbacks: Setbacks,
    /// Why a target that is no longer listed still has our weights.
    unrestored: Option<Fault>,
    /// The rows of the rules that wait to be made, in their order.
    unmade: Vec<Row>,
    /// The Services that the last decision left alone.
    left_alone: Vec<LeftAlone>,
}

#[derive(Default)]
struct Setbacks {
    failed: Option<Fault>,
    rejected: Vec<Fault>,
    /// The targets whose write was refused, each with why and when.
    refusing: Vec<(TargetRef, Fault, Instant)>,
}

impl Worker {
    pub fn new(context: Arc<Context>, client: Arc<Client>, scope: Arc<Scope>, key: Key) -> Self {
        let (interests, window, memory, job, done, vigil, setbacks, unrestored) =
            Default::default();
        let quiet_until = Instant::now();
        Self {
            context,
            client,
            scope,
            key,
            interests,
            window,
            memory,
            job,
            done,
            vigil,
            quiet_until,
            setbacks,
            unrestored,
            unmade: Vec::new(),
            left_alone: Vec::new(),
        }
    }

    /// Runs until it is dropped, or until shutdown finds it between passes.
    pub async fn run(mut self) {
        tokio::time::sleep(FIRST_PASS).await;
        let (shutdown, mut backoff) = (self.context.shutdown.clone(), Backoff::default());
        while !shutdown.is_cancelled() {
            let changes = self.context.cluster.changes();
            let wait = match Box::pin(self.reconcile()).await {
                Ok(wait) => {
                    backoff = Backoff::default();
                    wait.min(RESYNC)
                }
                Err(error) => {
                    if error.is_conflict() {
                        tracing::debug!("an object changed after it was read; starting over");
                    } else {
                        tracing::warn!(%error, "reconcile failed; retrying");
                        self.context.metrics.count_error();
                    }
                    // It would only call for the pass that has just failed.
                    self.vigil = None;
                    backoff.pause()
                }
            };
            shutdown.run_until_cancelled(self.rest(wait, changes)).await;
        }
    }

    /// Waits for `wait`, or less if something calls for a pass.
    async fn rest(&mut self, wait: Duration, mut changes: Receiver<Change>) {
        let mut until = Instant::now() + wait;
        loop {
            let stirred = async |vigil: &mut Vigil| {
                sleep_until(self.quiet_until).await;
                vigil.stirred().await;
            };
            tokio::select! {
                () = sleep_until(until) => return,
                // A worker that has fallen behind may have missed anything.
                change = changes.recv() => match change {
                    Ok(Change { key: Some(key), .. }) if !self.may_concern(&key) => {}
                    Ok(Change { kind, key: Some(key) }) if !self.names(kind, &key) => {
                        until = until.min(Instant::now() + SIDE_GLANCE);
                    }
                    _ => return,
                },
                Some(done) = OptionFuture::from(self.job.as_mut().map(Job::done)) => {
                    (self.job, self.done) = (None, Some(done));
                    return;
                }
                Some(()) = OptionFuture::from(self.vigil.as_mut().map(stirred)) => {
                    if self.wanted_move().await.is_some() {
                        return;
                    }
                }
            }
        }
    }

    /// Whether an object is of the policy's namespaces, of the root one, or of the whole cluster.
    fn may_concern(&self, key: &Key) -> bool {
        let (own, root) = (&self.key.namespace, self.context.rules.root());
        own.is_empty() || [own.as_str(), root, ""].contains(&key.namespace.as_str())
    }

    /// Whether an object is the policy, or is named in it.
    fn names(&self, kind: &str, key: &Key) -> bool {
        is_policy(kind) && *key == self.key
            || self.interests.iter().any(|(own, name)| *own == kind && self.key_of(name) == *key)
    }

    /// One pass. Returns how long the next can wait.
    async fn reconcile(&mut self) -> Result<Duration, Error> {
        let (client, key) = (Arc::clone(&self.client), self.key.clone());
        // A pass that fails gives these up, and with them its turn to decide.
        let (done, _) = (self.done.take(), self.vigil.take());
        let Some((mut policy, spec)) = Policy::fetch(&client, &key).await? else {
            return Ok(RESYNC);
        };
        let is_ending = policy.is_deleting() || self.scope.is_ending();
        let surveyed = match spec {
            _ if is_ending => None,
            Ok(spec) if spec.restore => None,
            Ok(spec) => Some(self.survey(&mut policy, spec)),
            Err(message) => Some(Err(Fault::new("InvalidSpec", message))),
        };
        // A policy that cannot tell its targets gives none of them back.
        let is_kept = |target: &TargetRef| match &surveyed {
            Some(Ok((_, survey))) => survey.kept.contains(target),
            other => other.is_some(),
        };
        self.unrestored = self.release(&mut policy, is_kept).await?;
        let (findings, wait) = match surveyed {
            Some(Ok((spec, survey))) => self.steer(&mut policy, spec, survey, done).await?,
            Some(Err(fault)) => self.stop(fault, None),
            None => match self.unrestored.take() {
                Some(fault) => self.stop(fault, None),
                None if is_ending => return Ok(RESYNC),
                None => {
                    let message =
                        "spec.restore is set, so the targets have their original weights.";
                    self.stop(Fault::new("Restored", message.into()), None)
                }
            },
        };
        policy.assess(&findings);
        policy.save_outcome().await?;
        self.context.metrics.publish(&self.key, &policy.status);
        Ok(wait)
    }

    /// Lets the reflex and then the step have their say.
    async fn steer(
        &mut self,
        policy: &mut Policy<'_>,
        spec: BalancingPolicySpec,
        survey: Survey,
        done: Option<Done>,
    ) -> Result<(Findings, Duration), Error> {
        self.show_left_alone(policy, &survey);
        let prices = match self.prerequisites(policy, &spec, &survey) {
            Ok(prices) => prices,
            Err(blocker) => return Ok(self.stop(blocker, Some(survey.faults))),
        };
        let (targets, now) = (survey.targets.clone(), Timestamp::now());
        if self.window.as_ref().is_none_or(|window| !window.suits(&targets, &survey.adoption)) {
            let (old, delay) = (self.window.take(), self.context.settings.propagation_delay.0);
            self.window =
                Some(OpenWindow::after_change(targets.clone(), now, delay).replacing(old));
        }
        self.window.iter_mut().for_each(|window| window.targets.clone_from(&targets));
        let namespace = self.key.namespace.clone();
        let registry = self.scope.registry(&namespace);
        let adoption =
            Adoption { most_new: Some(Self::most_new(spec.window)), ..survey.adoption.clone() };
        let scene =
            Arc::new(Scene { namespace, policy: spec, prices, targets, adoption, registry });
        let wait = if self.react(policy, &scene, &survey).await? {
            self.done = done;
            Duration::ZERO
        } else {
            self.step(policy, &scene, &survey, done).await?
        };
        self.show_left_alone(policy, &survey);
        self.memory.store(&mut policy.status).await;
        Ok((self.findings(&scene.policy, &survey), wait))
    }

    fn stop(&mut self, blocker: Fault, targets: Option<Vec<Fault>>) -> (Findings, Duration) {
        (self.window, self.job) = (None, None);
        self.unmade.clear();
        (Findings { blocker: Some(blocker), targets, ..Findings::default() }, RESYNC)
    }

    fn show_left_alone(&self, policy: &mut Policy, survey: &Survey) {
        policy.status.left_alone =
            savings::left_alone(&[&survey.left_alone[..], &self.left_alone].concat());
    }

    /// Looks at the targets, and notes any that were overwritten or made anew. Returns the spec with
    /// the bounds on Services put on their rules.
    fn survey(
        &mut self,
        policy: &mut Policy,
        mut spec: BalancingPolicySpec,
    ) -> Result<(BalancingPolicySpec, Survey), Fault> {
        let targets = spec.objects().map(|target| (target.kind.as_str(), target.name));
        self.interests =
            targets.chain(spec.cost_model.clone().map(|name| (COST_MODELS.name, name))).collect();
        if policy.was_edited() {
            // An edit is someone's attempt at a remedy.
            (self.setbacks, self.unmade, self.left_alone) = Default::default();
            policy.status.targets.iter_mut().for_each(|record| record.overwrites = None);
        }
        let around = Surroundings::of(&self.scope, &self.key.namespace, &self.context.rules);
        around.blind_spot(&spec).map_or(Ok(()), Err)?;
        let (selection, now) = (around.select(&self.key.namespace, &spec), Timestamp::now());
        spec.shares = selection.bounds(&spec.shares);
        let records = &mut policy.status.targets;
        for found in &selection.found {
            policy.notices.extend(ledger::observe(records, &found.object, spec.window, now));
        }
        let mut survey = Survey::new(&self.key, &spec, records, (&around, &selection), now);
        let refusing = &mut self.setbacks.refusing;
        refusing.retain(|(.., at)| {
            at.elapsed().as_secs_f64() < SET_ASIDE_WINDOWS * spec.window.seconds()
        });
        refusing.retain(|(target, fault, _)| survey.set_aside(target, fault));
        Ok((spec, survey))
    }

    /// The policy's prices, if it has all that it needs to decide.
    fn prerequisites(
        &mut self,
        policy: &Policy,
        spec: &BalancingPolicySpec,
        survey: &Survey,
    ) -> Result<CostModelSpec, Fault> {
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
        let prices = self.prices(spec)?;
        self.memory.follow(&policy.status)?;
        survey.emptiness().map_or(Ok(prices), Err)
    }

    /// The policy's CostModel, or else the list prices of its cloud.
    fn prices(&self, spec: &BalancingPolicySpec) -> Result<CostModelSpec, Fault> {
        let Some(name) = &spec.cost_model else {
            let cloud = spec.cloud.or_else(|| self.scope.cloud()).ok_or_else(|| {
                let message = "no Node tells the cloud; set spec.cloud to aws, gcp or azure, or name a CostModel";
                Fault::new("UnknownCloud", message.into())
            })?;
            let nodes = self.scope.registry(&self.key.namespace).localities;
            let declared = spec.localities.iter().map(|locality| &locality.name);
            return Ok(cloud.prices(nodes.iter().chain(declared).map(String::as_str)));
        };
        let key = self.key_of(name);
        let prices = self.scope.cost_models.get(&key).ok_or_else(|| {
            let message = match key.namespace.as_str() {
                "" => format!("spec.costModel names no namespace; write namespace/{name}"),
                namespace => {
                    format!("CostModel {} does not exist in {namespace}; create it", key.name)
                }
            };
            Fault::new("CostModelNotFound", message)
        })?;
        (*prices)
            .clone()
            .map_err(|why| Fault::new("InvalidSpec", format!("CostModel {name}: {why}")))
    }

    fn findings(&self, spec: &BalancingPolicySpec, survey: &Survey) -> Findings {
        Findings {
            blocker: self.setbacks.failed.clone(),
            targets: Some(
                [&survey.faults[..], &self.setbacks.rejected, self.unrestored.as_slice()].concat(),
            ),
            applying: spec.mode == Mode::Apply,
            watched: spec
                .has_reflex()
                .then(|| survey.writable.iter().map(|it| it.reference()).collect()),
            ejection: Some(ejection_advice(&survey.targets).collect()),
        }
    }
}

impl Drop for Worker {
    /// Only the leader reports on a policy, and only while it exists.
    fn drop(&mut self) {
        self.context.metrics.forget(&self.key);
    }
}
