//! One step: collect the window, decide, remember, and only then write.
//!
//! The memory and the originals reach the API server before any target does. A crash in between
//! leaves a decision that was never carried out, which the controller treats as it does any
//! recommendation. The other order could apply a step twice, or lose an original.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use itertools::Itertools;
use jiff::Timestamp;
use tokio::task::{JoinError, spawn_blocking};
use tokio::time::Instant;

use super::Worker;
use crate::advice::replicas::advice;
use crate::api::cost_model::CostModelSpec;
use crate::api::policy::{BalancingPolicySpec, Mode};
use crate::api::row::Row;
use crate::api::status::{ReplicaAdvice, TargetStatus};
use crate::control::decide::decide;
use crate::control::outcome::{Decision, Outcome};
use crate::control::snapshot::Snapshot;
use crate::mesh::object::Object;
use crate::mesh::pod::Pod;
use crate::mesh::registry::Registry;
use crate::mesh::target::{Routing, Target};
use crate::operator::cache::Key;
use crate::operator::client::Error;
use crate::operator::fault::Fault;
use crate::operator::policy::Policy;
use crate::operator::schedule::OpenWindow;
use crate::operator::survey::Survey;
use crate::operator::{ledger, memory, report};
use crate::source::live;

/// What a [`Snapshot`] borrows, owned, so that it can cross to a blocking thread.
struct Inputs {
    namespace: String,
    policy: BalancingPolicySpec,
    prices: CostModelSpec,
    targets: Vec<Target>,
    pods: Vec<Pod>,
    registry: Registry,
    window: live::Gathered,
}

impl Inputs {
    /// Runs `work` off the async workers, where even a panic harms one policy only.
    async fn compute<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Snapshot) -> T + Send + 'static,
    ) -> Result<T, JoinError> {
        let inputs = Arc::clone(self);
        spawn_blocking(move || {
            let Self { namespace, policy, prices, targets, pods, registry, window } = &*inputs;
            work(&Snapshot {
                namespace,
                policy,
                prices,
                targets,
                pods,
                registry,
                window,
                reflex_seconds: 5.0,
            })
        })
        .await
    }
}

impl Worker {
    pub(super) async fn step(
        &mut self,
        policy: &mut Policy<'_>,
        spec: &BalancingPolicySpec,
        prices: CostModelSpec,
        survey: &Survey,
        period: Range<i64>,
    ) -> Result<(), Error> {
        let started = Instant::now();
        self.setbacks.failed = None;
        let inputs = Arc::new(self.gather(spec, prices, &survey.targets, &period).await);
        let remembered = memory::unpack(policy.status.memory.as_deref()).unwrap_or_default();
        let decided = inputs.compute(move |snapshot| {
            let (outcome, remembered) = decide(snapshot, &remembered);
            (outcome, memory::pack(&remembered))
        });
        let (outcome, packed) = match decided.await {
            Ok(decided) => decided,
            Err(panic) => {
                let message =
                    format!("the decision failed ({panic}); the weights stay. Please report this");
                self.setbacks.failed = Some(Fault::new("InternalError", message));
                self.window = Some(OpenWindow::following(&period, survey.targets.clone()));
                return Ok(());
            }
        };
        // Deciding takes time, and the decision is about the weights it started from.
        let latest = self.survey(policy, spec);
        if latest.targets != survey.targets {
            return Ok(());
        }
        policy.status.memory = Some(packed);
        self.carry_out(policy, &inputs, &outcome, &latest, &period).await?;
        self.context.metrics.count_decision(&self.key, &outcome, started.elapsed());
        // Advice may take long, and what was done should not wait for it.
        policy.save_outcome().await?;
        policy.status.replica_advice = advise(&inputs, &outcome).await;
        Ok(())
    }

    async fn gather(
        &self,
        spec: &BalancingPolicySpec,
        prices: CostModelSpec,
        targets: &[Target],
        period: &Range<i64>,
    ) -> Inputs {
        let namespace = self.key.namespace.clone();
        let nanoseconds = |second: i64| second.max(0) as u64 * 1_000_000_000;
        let request = live::Request {
            namespace: namespace.clone(),
            services: services(spec, targets),
            period: nanoseconds(period.start)..nanoseconds(period.end),
        };
        let window = self.context.live.window(&request).await;
        let age = Duration::from_secs(Timestamp::now().as_second().abs_diff(period.start) + 1);
        let pods = self.scope.pods(&namespace, age);
        let (policy, registry) = (spec.clone(), self.scope.registry([namespace.as_str()]));
        Inputs { namespace, policy, prices, targets: targets.to_vec(), pods, registry, window }
    }

    async fn carry_out(
        &mut self,
        policy: &mut Policy<'_>,
        inputs: &Inputs,
        outcome: &Outcome,
        survey: &Survey,
        period: &Range<i64>,
    ) -> Result<(), Error> {
        let moving = outcome.decision != Decision::Hold;
        let applying = moving && inputs.policy.mode == Mode::Apply && !survey.writable.is_empty();
        if moving && !applying && outcome.weights != policy.status.weights {
            policy.notices.push(report::change(outcome, false));
        }
        let end = Timestamp::from_second(period.end).unwrap_or_default();
        let currency = inputs.prices.currency.as_deref();
        report::record(&mut policy.status, outcome, end, inputs.window.records.len(), currency);
        let objects = if applying { &survey.writable[..] } else { &[] };
        let prepared = prepare(&mut policy.status.targets, objects, &outcome.weights);
        let writes = prepared.as_deref().unwrap_or_default();
        if writes.is_empty() {
            self.setbacks.rejected = prepared.clone().err().into_iter().collect();
        }

        policy.sync_finalizer().await?;
        policy.assess(&self.findings(&inputs.policy, survey));
        policy.save().await?;
        if writes.is_empty() {
            self.window = Some(OpenWindow::following(period, survey.targets.clone()));
        } else if self.write_all(&mut policy.status.targets, writes).await? {
            policy.status.last_decision.iter_mut().for_each(|last| last.applied = true);
            policy.notices.push(report::change(outcome, true));
        }
        Ok(())
    }

    /// Whether any target took its new weights.
    async fn write_all(
        &mut self,
        records: &mut [TargetStatus],
        writes: &[Write],
    ) -> Result<bool, Error> {
        // Whatever becomes of the writes, the next window starts after them.
        self.window = None;
        self.setbacks.rejected.clear();
        let mut any = false;
        for (old, new) in writes {
            let target = old.reference();
            match self.write(old, new).await {
                Ok(()) => {
                    any = true;
                    ledger::note_write(records, new);
                }
                Err(error) if error.is_conflict() => {
                    tracing::info!("{target} was edited or deleted during the step");
                }
                Err(error @ Error::Refused(_)) => {
                    let message = format!("{target}: the API server refused the weights: {error}");
                    self.setbacks.rejected.push(Fault::new("WriteRejected", message));
                }
                Err(error) => return Err(error),
            }
        }
        Ok(any)
    }

    /// Changes a target, unless anyone else has since `old` was read.
    pub(super) async fn write(&self, old: &Object, new: &Object) -> Result<(), Error> {
        let cache = self.scope.targets(old.kind());
        let key = Key::new(&self.key.namespace, old.name());
        let version = old.metadata("resourceVersion");
        let written =
            self.client.update(&cache.resource(), &key, version, (old.json(), new.json())).await?;
        cache.put_unless_newer(written, |cached| cached.metadata("resourceVersion") != version);
        Ok(())
    }
}

/// Replica advice, if pods have a price and the window was good enough to predict from.
async fn advise(inputs: &Arc<Inputs>, outcome: &Outcome) -> Option<ReplicaAdvice> {
    let priced = inputs.prices.compute.iter().any(|price| price.per_replica_hour > 0.0);
    if !priced || outcome.predicted_cost_per_hour.is_none() {
        return None;
    }
    let advice =
        inputs.compute(|snapshot| report::advice(advice::advise(snapshot, &Default::default())));
    Some(advice.await.unwrap_or_else(|panic| report::advice(Err(panic))))
}

/// A target before and after.
type Write = (Arc<Object>, Object);

/// The targets that `rows` change, with their originals saved. If one cannot be written, none is:
/// the rows were chosen together.
fn prepare(
    records: &mut Vec<TargetStatus>,
    objects: &[Arc<Object>],
    rows: &[Row],
) -> Result<Vec<Write>, Fault> {
    let (mut saved, mut writes) = (records.clone(), Vec::new());
    for old in objects {
        let new = old.with_rows(rows).map_err(|error| Fault::malformed(old, &error))?;
        if new != **old {
            ledger::save_original(&mut saved, old, &new)?;
            writes.push((Arc::clone(old), new));
        }
    }
    *records = saved;
    Ok(writes)
}

/// The services whose traces a polled back end is asked for.
fn services(spec: &BalancingPolicySpec, targets: &[Target]) -> Vec<String> {
    let hosts = targets.iter().flat_map(|target| match &target.routing {
        Routing::Localities { host, .. } => vec![host],
        Routing::Routes(routes) => {
            routes.iter().flat_map(|r| &r.backends).map(|b| &b.host).collect()
        }
    });
    let names = spec.objectives.iter().map(|objective| &objective.service).chain(hosts);
    names.filter_map(|name| name.split('.').next()).unique().map(str::to_owned).collect()
}
