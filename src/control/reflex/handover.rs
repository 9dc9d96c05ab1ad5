//! How the step and the reflex share the rows.
//!
//! The step plans the weights to go back to, as if what the reflex has just answered were over.
//! Trouble that lasts a whole window is the new state of things, and the step plans for it.

use super::moment::{Moment, SECOND};
use super::react::{BETWEEN_MOVES, reflex};
use crate::api::row::Row;
use crate::control::capacity::service::ServiceModel;
use crate::control::diagnose::health::Health;
use crate::control::memory::Memory;
use crate::control::outcome::{Code, Decision, Outcome};
use crate::control::problem::fitted::Problem;
use crate::control::snapshot::Snapshot;
use crate::control::watch::{Detour, Incident, Watch};
use crate::fit::History;
use crate::mesh::target::Target;
use crate::stats::estimate::Estimate;
use crate::telemetry::Recent;

/// A move just before a window began reaches the proxies inside it.
const PROPAGATION: u64 = 15 * SECOND;
/// A move this long before a window ended no longer delays the next one.
const FORGOTTEN: u64 = 60 * SECOND;
/// A surge that is shorter than a window touches no more than this many.
const PASSING_WINDOWS: f64 = 2.0;
const SURGES: &str = "surges in a row";

/// The names of the services whose trouble is sudden, and began in this window.
fn passing<'a>(snapshot: &Snapshot, memory: &'a Memory) -> Vec<&'a str> {
    let (window, last) = (snapshot.window, memory.last.as_ref());
    let first = || window.records.iter().map(|record| record.start_ns).min();
    let start = window.period.as_ref().map(|period| period.start).or_else(first);
    let start = start.max(last.map(|last| last.period.end)).unwrap_or(0);
    let is_passing = |service: &&ServiceModel| {
        let incident = memory.watches.get(&service.name).and_then(|watch| watch.incident);
        // With no model of how things were, there is nothing known to be safe to go back to.
        service.fitted.is_some() && incident.is_some_and(|it| it.is_sudden() && it.began > start)
    };
    memory.services.iter().filter(is_passing).map(|service| &*service.name).collect()
}

/// The targets as the step is to start from: with its own weights where the trouble may pass.
pub fn at_home(snapshot: &Snapshot, memory: &Memory) -> Vec<Target> {
    let passing = passing(snapshot, memory);
    let detours = || passing.iter().flat_map(|&name| &memory.watches[name].detours);
    let home =
        |row: &Row| detours().find(|detour| detour.explains(row)).map(|detour| detour.home.clone());
    snapshot.targets.iter().map(|target| target.with_rows(home)).collect()
}

/// What the reflex did in a window.
#[derive(Debug, Clone, Default)]
pub struct Handover {
    /// For each pool, whether the reflex moved its service's rows, so that the window mixes splits.
    pub moved: Vec<bool>,
    /// The pools whose trouble the step leaves to the reflex.
    overlooked: Vec<usize>,
    /// Whether the window had a surge that did not last through it.
    had_surge: bool,
    /// Whether the window's latency is that of an incident.
    pub had_incident: bool,
}

impl Handover {
    /// Reads it from `memory`, and gives `problem` the pods that its pools had before.
    pub fn new(problem: &mut Problem, memory: &Memory) -> Self {
        let start = problem.coverage.period.start;
        let mut handover = Self { moved: vec![false; problem.fit.pools.len()], ..Self::default() };
        for service in &memory.services {
            let is_recent = |watch: &&Watch| {
                !watch.detours.is_empty() || watch.moved.saturating_add(PROPAGATION) > start
            };
            let Some(watch) = memory.watches.get(&service.name).filter(is_recent) else { continue };
            let incident = watch.incident.unwrap_or_default();
            let is_passing = watch.detours.is_empty() || incident.began > start;
            handover.had_surge |= is_passing && incident.is_surge();
            handover.had_incident |= incident.is_sudden();
            for pool in &service.pools {
                let Some(position) =
                    problem.fit.pools.iter().position(|facts| facts.site == pool.site)
                else {
                    continue;
                };
                handover.moved[position] = true;
                let facts = &problem.fit.pools[position];
                // A pod that served at any time in the window has not been gone for all of it.
                let pods = pool.pods.min(facts.members.len() as u32);
                if is_passing
                    && pods > problem.ready[position].unwrap_or(facts.pods).min(facts.pods)
                {
                    problem.restaff(position, pods);
                }
                let failing = watch.failing.get(&pool.site.to_string());
                let is_new = is_passing && failing.is_none_or(|failing| failing.since > start);
                if pods > 0 && incident.lost_capacity && is_new {
                    handover.overlooked.push(position);
                }
            }
        }
        handover
    }

    /// Whether the window's load is no guide to the next. Surges in window after window are not
    /// passing, however often the reflex goes back between them.
    pub fn is_surge_passing(&self, history: &mut History) -> bool {
        let before = history.recall(SURGES, 0.0).map_or(0.0, |surges| surges.value);
        if self.had_surge || before > 0.0 {
            let in_a_row = if self.had_surge { before + 1.0 } else { 0.0 };
            history.remember(SURGES.into(), Estimate::new(in_a_row, 0.0));
        }
        self.had_surge && before < PASSING_WINDOWS
    }

    /// Clears the pools whose trouble has not lasted, unless the step knew of it `before`.
    pub fn overlook(&self, health: &mut Health, is_known: impl Fn(usize) -> bool) {
        for &pool in self.overlooked.iter().filter(|&&pool| !is_known(pool)) {
            (health.ailments[pool], health.strains[pool]) = (None, None);
            health.slowed.retain(|&slowed| slowed != pool);
        }
    }
}

/// Gives the reflex the models of a window that ended at `end_ns`.
pub fn renew(memory: &mut Memory, services: Vec<ServiceModel>, end_ns: u64) {
    memory.watches.retain(|name, _| services.iter().any(|service| service.name == *name));
    for watch in memory.watches.values_mut() {
        watch.has_yielded = false;
        if watch.detours.is_empty() && watch.moved.saturating_add(FORGOTTEN) <= end_ns {
            (watch.incident, watch.moved, watch.returned) = (None, 0, 0);
        } else if let Some(incident) = &mut watch.incident {
            // What is still wrong is noted again at the next look.
            *incident = Incident { surge: incident.surge, lost_capacity: false, ..*incident };
        }
    }
    memory.services = services;
}

/// The step's outcome with the reflex on top. A service whose trouble may pass stays moved, with the
/// step's weights to go back to. Any other is the step's, if the window's last seconds allow it.
pub fn overlay(
    step: Outcome,
    snapshot: &Snapshot,
    before: &Memory,
    mut memory: Memory,
) -> (Outcome, Memory) {
    // Without a reflex at work, a step is all that a window gives.
    if !snapshot.policy.has_reflex() || before.watches.values().all(|watch| watch.moved == 0) {
        memory.watches.values_mut().for_each(|watch| watch.detours.clear());
        return (step, memory);
    }
    let recent = Recent::of(snapshot.window);
    let written: Vec<Row> = snapshot.targets.iter().flat_map(Target::rows).collect();
    let (mut weights, passing) = (step.weights.clone(), passing(snapshot, before));
    for service in &memory.services {
        let Some(watch) = memory.watches.get_mut(&service.name) else { continue };
        let is_away = |detour: Detour| written.iter().any(|row| detour.explains(row));
        let was_away = std::mem::take(&mut watch.detours).into_iter().any(is_away);
        if !was_away || !passing.contains(&&*service.name) {
            // The step and the reflex's answer to it are one write.
            watch.moved =
                watch.moved.min(recent.whole_until.saturating_sub(BETWEEN_MOVES as u64) * SECOND);
        } else {
            for row in
                weights.iter_mut().filter(|row| service.rows.iter().any(|model| model.is(row)))
            {
                // A row whose keys change is the step's to write: the reflex only moves weight.
                let same = written
                    .iter()
                    .find(|old| old.is_same_as(row) && old.to.keys().eq(row.to.keys()));
                if let Some(old) = same.filter(|old| old.to != row.to) {
                    let home = std::mem::replace(row, old.clone());
                    watch.detours.push(Detour {
                        home,
                        after: old.to.clone(),
                        before: old.to.clone(),
                    });
                }
            }
        }
    }
    let stepped = |row: &Row| weights.iter().find(|new| new.is_same_as(row)).cloned();
    let targets: Vec<Target> =
        snapshot.targets.iter().map(|target| target.with_rows(stepped)).collect();
    let (reflexive, memory) =
        reflex(&Moment { targets: &targets, ..Moment::of(snapshot, &recent) }, &memory);
    for row in &mut weights {
        *row = reflexive.weights.iter().find(|new| new.is_same_as(row)).unwrap_or(row).clone();
    }
    if weights == step.weights
        && reflexive.decision == Decision::Hold
        && (step.decision != Decision::Hold || weights == written)
    {
        return (step, memory);
    }
    let decision = if weights == written { Decision::Hold } else { Decision::Shift };
    let code = match (decision, reflexive.decision) {
        (Decision::Hold, _) => Code::Detoured,
        (_, Decision::Hold) => step.code,
        _ => reflexive.code,
    };
    let reason = format!("{} For when all is calm: {}", reflexive.reason, step.reason);
    (Outcome { decision, code, reason, weights, ..step }, memory)
}
