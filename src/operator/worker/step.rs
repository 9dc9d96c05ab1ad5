//! One step: collect the window, decide, remember, and only then write.

use std::sync::Arc;
use std::time::Duration;

use itertools::Itertools;
use jiff::Timestamp;

use super::Worker;
use super::job::{Decided, Done, Inputs, Job};
use super::scene::Scene;
use crate::api::policy::Mode;
use crate::control::outcome::{Decision, Outcome};
use crate::operator::client::Error;
use crate::operator::fault::Fault;
use crate::operator::notice::clipped;
use crate::operator::policy::Policy;
use crate::operator::schedule::OpenWindow;
use crate::operator::survey::Survey;
use crate::operator::{report, savings};

/// How often the reflex may overtake a decision before its window is given up.
const MAX_OVERTAKEN: u32 = 3;

impl Worker {
    /// Takes up what a job has `done`, or starts one if the window has closed. Returns how long
    /// the next pass can wait.
    pub(super) async fn step(
        &mut self,
        policy: &mut Policy<'_>,
        scene: &Arc<Scene>,
        survey: &Survey,
        done: Option<Done>,
    ) -> Result<Duration, Error> {
        match done {
            Some(Done::Decided(decided)) => {
                self.take_up(policy, scene, survey, *decided).await?;
                return Ok(Duration::ZERO);
            }
            Some(Done::Advised(advice)) => policy.status.replica_advice = Some(advice),
            None => {}
        }
        if let Some(wait) = self.make_more(policy, scene, survey).await? {
            return Ok(wait);
        }
        let (None, Some(window)) = (&self.job, &self.window) else { return Ok(Duration::MAX) };
        let due =
            match window.close(scene.policy.window, self.context.live.grace(), Timestamp::now()) {
                Ok(due) => (window.clone(), due),
                Err(wait) => return Ok(wait),
            };
        let (context, scope) = (Arc::clone(&self.context), Arc::clone(&self.scope));
        self.job = Some(Job::decide(context, scope, Arc::clone(scene), self.memory.shared(), due));
        Ok(Duration::MAX)
    }

    /// Deciding takes time, and a decision is about the weights and the memory it started from.
    async fn take_up(
        &mut self,
        policy: &mut Policy<'_>,
        scene: &Arc<Scene>,
        survey: &Survey,
        decided: Decided,
    ) -> Result<(), Error> {
        let Inputs { scene: then, closed, .. } = &*Arc::clone(&decided.inputs);
        let is_open = self.window.as_ref().is_some_and(|window| window.holds(&closed.period));
        if !is_open || then.policy != scene.policy {
            return Ok(());
        }
        let following = Some(OpenWindow::following(&closed.period, scene.targets.clone()));
        let latest = self.memory.shared();
        if then != scene || decided.before.latest_move_ns() != latest.latest_move_ns() {
            if decided.overtaken < MAX_OVERTAKEN {
                self.job =
                    Some(Job::decide_again(&decided, &self.scope, Arc::clone(scene), latest));
            } else {
                tracing::info!(
                    "the weights kept moving while a window was decided on; dropping it"
                );
                self.window = following;
            }
            return Ok(());
        }
        let (outcome, mut memory) = match decided.result {
            Ok(result) => result,
            Err(panic) => {
                (self.setbacks.failed, self.window) = (Some(Fault::panicked(&panic)), following);
                return Ok(());
            }
        };
        self.setbacks.failed = None;
        memory.catch_up(&decided.before, &latest);
        self.memory.replace(memory);
        self.carry_out(policy, &decided.inputs, &outcome, survey).await?;
        self.context.metrics.count_decision(&self.key, &outcome, closed.began.elapsed());
        let priced = scene.prices.compute.iter().any(|price| price.per_replica_hour > 0.0);
        if priced && outcome.predicted_cost_per_hour.is_some() {
            self.job = Some(Job::advise(decided.inputs, decided.before));
        } else {
            policy.status.replica_advice = None;
        }
        Ok(())
    }

    async fn carry_out(
        &mut self,
        policy: &mut Policy<'_>,
        Inputs { scene, closed, .. }: &Inputs,
        outcome: &Outcome,
        survey: &Survey,
    ) -> Result<(), Error> {
        let moving = outcome.decision != Decision::Hold;
        let applying = moving && scene.policy.mode == Mode::Apply && !survey.writable.is_empty();
        if moving
            && !applying
            && outcome.weights.iter().take(report::ROWS).ne(&policy.status.weights)
        {
            policy.notices.push(report::change(outcome, false));
        }
        let end = Timestamp::from_second(closed.period.end).unwrap_or_default();
        let (records, currency) =
            (closed.telemetry.records.len(), scene.prices.currency.as_deref());
        report::record(&mut policy.status, outcome, end, records, currency);
        savings::record(&mut policy.status, outcome, end, scene.policy.window);
        self.left_alone.clone_from(&outcome.left_alone);
        let rows = &if applying { self.within_pace(outcome, survey) } else { Vec::new() };
        let writes = self.prepare(policy, &scene.policy, survey, rows).await?;
        if writes.is_empty() {
            self.window = Some(OpenWindow::following(&closed.period, survey.targets.clone()));
            return Ok(());
        }
        // Whatever becomes of the writes, the next window starts after them.
        self.window = None;
        let written = self.write_all(policy, &scene.policy, writes, outcome.code).await?;
        if let Some(last) = &mut policy.status.last_decision {
            last.applied = !written.targets.is_empty();
            let reason = written.shortfall().iter().chain([&last.reason]).join(" ");
            last.reason = clipped(&reason);
        }
        written.correct(&mut policy.status.weights);
        report::summarise_weights(&mut policy.status);
        policy.notices.extend((!written.targets.is_empty()).then(|| report::change(outcome, true)));
        policy.notices.extend(written.notice());
        Ok(())
    }
}
