//! The reflex in a cluster. Its vigil only says that a move is wanted: the move itself is decided
//! and written in a pass, on the policy as the API server holds it then.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use tokio::time::Instant;

use super::Worker;
use super::scene::Scene;
use super::vigil::{Look, Vigil};
use crate::api::policy::Mode;
use crate::api::status::{ReflexRecord, TargetStatus};
use crate::control::outcome::Decision;
use crate::mesh::object::Object;
use crate::mesh::target::Target;
use crate::operator::client::{Error, MANAGER};
use crate::operator::fault::Fault;
use crate::operator::policy::Policy;
use crate::operator::survey::Survey;
use crate::operator::{ledger, report};

/// Each write makes istiod push to many proxies, so a policy's bursts are this far apart.
const BETWEEN_BURSTS: Duration = Duration::from_secs(5);
/// After a panic, whose cause is unlikely to pass in a second.
const AFTER_FAILURE: Duration = Duration::from_secs(60);

impl Worker {
    /// Sets the vigil on what this pass has found, and moves the weights if they must move now.
    /// Tells whether it tried to, since `survey` is then out of date.
    pub(super) async fn react(
        &mut self,
        policy: &mut Policy<'_>,
        scene: &Scene,
        survey: &Survey,
    ) -> Result<bool, Error> {
        self.vigil = self
            .within_reach(scene, survey, &policy.status.targets)
            .map(|scene| Vigil::new(&self.context, Arc::clone(&self.scope), Arc::new(scene)));
        let Some(Look { outcome, memory }) = self.wanted_move().await else {
            return Ok(false);
        };
        memory.into_iter().for_each(|memory| self.memory.replace(memory));
        report::record_reflex(&mut policy.status, &outcome);
        let mut writes = self.prepare(policy, &scene.policy, survey, &outcome.weights).await?;
        let memory = self.memory.shared();
        writes.sort_by_key(|(old, _)| memory.last_went_back(old.kind(), old.called()));

        let written = self.write_all(policy, &scene.policy, writes, outcome.code).await;
        self.quiet_until = Instant::now() + BETWEEN_BURSTS;
        let written = written?;
        written.correct(&mut policy.status.weights);
        report::summarise_weights(&mut policy.status);
        policy.notices.extend(written.notice());
        if !written.targets.is_empty() {
            // The window stays open: the step knows from the memory what moved in it.
            self.window
                .iter_mut()
                .for_each(|window| window.allow_for(&written.targets, &outcome.weights));
            policy.status.reflex = Some(ReflexRecord {
                time: Time(ledger::whole_second(Timestamp::now())),
                code: outcome.code.to_string(),
                reason: outcome.reason.clone(),
            });
            policy.notices.push(report::reflex_change(&outcome));
            self.context.metrics.count_reflex(&self.key, &outcome);
        }
        Ok(true)
    }

    /// Asks the reflex, if it is on watch. What it only notes is kept, and saved by the next pass.
    pub(super) async fn wanted_move(&mut self) -> Option<Look> {
        let vigil = self.vigil.as_mut().filter(|_| Instant::now() >= self.quiet_until)?;
        match vigil.look(self.memory.shared()).await {
            Ok(look) if look.outcome.decision != Decision::Hold => return Some(look),
            Ok(look) => look.memory.into_iter().for_each(|memory| self.memory.replace(memory)),
            Err(panic) => {
                self.setbacks.failed = Some(Fault::panicked(&panic));
                self.quiet_until = Instant::now() + AFTER_FAILURE;
            }
        }
        None
    }

    /// `scene` with only the targets that the reflex may move, if there are any. Weights that someone
    /// else has set stand for a window, as they do against the step.
    fn within_reach(
        &self,
        scene: &Scene,
        survey: &Survey,
        records: &[TargetStatus],
    ) -> Option<Scene> {
        if scene.policy.mode != Mode::Apply || !scene.policy.has_reflex() {
            return None;
        }
        let is_edited = |object: &Object| {
            let record = ledger::position(records, object).map(|index| &records[index]);
            self.window.as_ref().is_some_and(|window| window.edited.contains(&object.reference()))
                || record.is_some_and(|record| {
                    ledger::was_just_overwritten(record, scene.policy.window, Timestamp::now())
                })
        };
        let is_free = |(object, _): &(&Arc<Object>, &Target)| {
            // Whether to take a Service on is for the step to say.
            let is_taken_on = !scene.adoption.services.contains_key(object.called())
                || (!object.metadata("uid").is_empty()
                    && ledger::position(records, object).is_some());
            is_taken_on && (object.weights_owner() == Some(MANAGER) || !is_edited(object))
        };
        let free = survey.writable.iter().zip(&survey.targets).filter(is_free);
        let targets: Vec<Target> = free.map(|(_, target)| target.clone()).collect();
        (!targets.is_empty()).then(|| Scene { targets, ..scene.clone() })
    }
}
