//! The closed loop. Time advances from one thing that is due to the next: a tick of the reflex, a
//! write that reaches the sidecars, a pod that comes or goes, the end of a window.

use std::mem;

use serde::Serialize;

use super::baseline::Baseline;
use super::error::ScenarioError;
use super::measure::Measured;
use super::monitor::Monitor;
use super::plane::ControlPlane;
use super::scenario::Scenario;
use super::waterfall::Waterfall;
use super::wiring;
use crate::api::policy::{BalancingPolicySpec, Strategy};
use crate::api::row::Row;
use crate::control::decide::decide;
use crate::control::memory::Memory;
use crate::control::outcome::{Code, Decision, Outcome};
use crate::control::reflex::{Moment, reflex};
use crate::control::snapshot::Snapshot;
use crate::mesh::registry;
use crate::mesh::target::Target;
use crate::sim::{Change, Mesh, Split, Truth};
use crate::telemetry::Recent;

/// The part of a window for which the idle mesh of a calm scenario runs before it is measured.
const WARM_UP: f64 = 0.1;
/// How often the truth of a rough scenario is taken, and its waterfall acts.
const SLICE_SECONDS: f64 = 10.0;
/// The time that the controller allows, beyond a tick, for noticing a surge and being obeyed.
const LANDING_SECONDS: f64 = 5.0;

/// What sets the weights.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Balancer {
    /// fluidlb, with this strategy in place of the policy's.
    Controller(Strategy),
    /// Something to compare it with.
    Baseline(Baseline),
}

/// One window.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Round {
    /// The position of its phase.
    pub phase: usize,
    /// The targets' rows during it; empty under a baseline.
    pub weights: Vec<Row>,
    /// The weights that the sidecars followed.
    #[serde(skip)]
    pub splits: Vec<Split>,
    /// What really happened.
    pub measured: Measured,
    /// What the controller made of it; none under a baseline.
    pub outcome: Option<Outcome>,
}

/// A move that the reflex made.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Reaction {
    pub at_seconds: f64,
    pub code: Code,
    pub reason: String,
}

pub(super) struct Loop<'a> {
    pub plane: ControlPlane,
    pub monitor: Monitor,
    pub reactions: Vec<Reaction>,
    scenario: &'a Scenario,
    driver: Driver,
    policy: BalancingPolicySpec,
    mesh: Mesh,
    memory: Memory,
    phase: usize,
    /// Infinite where there is no reflex.
    next_tick: f64,
    next_slice: f64,
    pods_changed: bool,
    /// The truth of the window under way, up to the last slice.
    truth: Option<Truth>,
}

/// A [`Balancer`] at work.
enum Driver {
    Controller,
    /// It writes the targets, as the controller does.
    Waterfall(Waterfall),
    /// It tells the sidecars directly, from the pods and the truth of the last window.
    Baseline(Baseline, Option<Truth>),
}

impl<'a> Loop<'a> {
    pub fn new(
        scenario: &'a Scenario,
        balancer: Balancer,
        seed: u64,
    ) -> Result<Self, ScenarioError> {
        let (mut policy, mut world) = (scenario.policy.clone(), scenario.world.clone());
        let driver = match balancer {
            Balancer::Controller(strategy) => {
                policy.step.strategy = strategy;
                Driver::Controller
            }
            Balancer::Baseline(baseline) => {
                world = world.untraced();
                world.dispatch.pod = baseline.pod_choice().unwrap_or(world.dispatch.pod);
                match baseline {
                    Baseline::Waterfall(cap) if scenario.is_rough() => {
                        Driver::Waterfall(Waterfall::new(cap))
                    }
                    _ => Driver::Baseline(baseline, None),
                }
            }
        };
        let reacts = matches!(driver, Driver::Controller) && policy.has_reflex();
        let mut state = Self {
            plane: ControlPlane::new(&scenario.targets, scenario.write_delay, seed),
            monitor: Monitor::default(),
            reactions: Vec::new(),
            scenario,
            next_tick: if reacts { 0.0 } else { f64::INFINITY },
            next_slice: if scenario.is_rough() { SLICE_SECONDS } else { f64::INFINITY },
            driver,
            policy,
            mesh: Mesh::under(&world, &scenario.conditions, seed)?,
            memory: Memory::default(),
            phase: 0,
            pods_changed: false,
            truth: None,
        };
        state.mesh.remember(scenario.pace.recent_seconds);
        state.steer()?;
        // A rough scenario's first minutes are not scored, and its clock is that of its weather.
        if !scenario.is_rough() {
            state.mesh.window(WARM_UP * state.policy.window.seconds());
        }
        Ok(state)
    }

    /// One window of `phase`, whose `changes` come `delay` seconds into it.
    pub fn round(
        &mut self,
        phase: usize,
        delay: f64,
        changes: &[Change],
    ) -> Result<Round, ScenarioError> {
        self.phase = phase;
        self.steer()?;
        self.pass(delay)?;
        changes.iter().try_for_each(|change| self.mesh.apply(change))?;
        self.pods_changed |= changes.iter().any(|change| matches!(change, Change::Pods { .. }));
        let splits = self.steer()?;
        self.pass(self.policy.window.seconds() - delay)?;

        let truth = self.slice()?.after(self.truth.take());
        let measured = self.scenario.judge(phase).measure(&truth);
        let mut round = Round { phase, weights: Vec::new(), splits, measured, outcome: None };
        match &mut self.driver {
            Driver::Controller => {
                round.weights = self.plane.stored.iter().flat_map(Target::rows).collect();
                round.outcome = Some(self.step());
            }
            Driver::Baseline(_, last) => *last = Some(truth),
            Driver::Waterfall(_) => {}
        }
        Ok(round)
    }

    /// Lets `seconds` pass. What falls due at their very end waits for the next call.
    fn pass(&mut self, seconds: f64) -> Result<(), ScenarioError> {
        let end = self.mesh.now() + seconds;
        while self.mesh.now() < end {
            let (now, pace) = (self.mesh.now(), self.scenario.pace);
            let pods_changed = mem::take(&mut self.pods_changed);
            let ticks = self.next_tick <= now;
            if ticks {
                self.next_tick = now + pace.tick_seconds;
            }
            if ticks || pods_changed && pace.watches_pods && self.next_tick.is_finite() {
                self.react();
            }
            if pods_changed || self.plane.next_arrival() <= now {
                self.steer()?;
            }
            let due = self.next_tick.min(self.next_slice).min(self.plane.next_arrival());
            self.pods_changed = self.mesh.run_until(due.min(end));
            if self.next_slice <= self.mesh.now() && self.mesh.now() < end {
                self.truth = Some(self.slice()?.after(self.truth.take()));
            }
        }
        Ok(())
    }

    /// The controller, at the end of a window.
    fn step(&mut self) -> Outcome {
        let snapshot = Snapshot {
            window: &self.mesh.take_telemetry(),
            namespace: &self.scenario.world.namespace,
            policy: &self.policy,
            prices: self.scenario.prices_in(self.phase),
            targets: &self.plane.stored,
            adoption: &crate::mesh::adoption::LISTED,
            pods: &wiring::pods(&self.mesh),
            registry: &registry::UNKNOWN,
            reflex_seconds: self.scenario.pace.tick_seconds + LANDING_SECONDS,
        };
        let (outcome, memory) = decide(&snapshot, &self.memory);
        self.memory = memory;
        self.plane.write(self.mesh.now(), &outcome.weights);
        outcome
    }

    /// The controller, between windows.
    fn react(&mut self) {
        let moment = Moment {
            namespace: &self.scenario.world.namespace,
            policy: &self.policy,
            targets: &self.plane.stored,
            pods: &wiring::pods(&self.mesh),
            registry: &registry::UNKNOWN,
            recent: Some(&Recent::of(&self.mesh.recent())),
            now_ns: self.mesh.now_ns(),
        };
        let (Outcome { decision, code, reason, weights, .. }, memory) =
            reflex(&moment, &self.memory);
        self.memory = memory;
        if decision != Decision::Hold {
            let at_seconds = self.mesh.now();
            self.plane.write(at_seconds, &weights);
            self.reactions.push(Reaction { at_seconds, code, reason });
        }
    }

    /// Gives the sidecars the weights that hold for the pods there are now.
    fn steer(&mut self) -> Result<Vec<Split>, ScenarioError> {
        self.plane.deliver(self.mesh.now());
        let splits = match &self.driver {
            Driver::Baseline(baseline, last) => {
                let splits = wiring::by_pod_count(&self.mesh, &self.plane.in_force)?;
                let judge = self.scenario.judge(self.phase);
                baseline.weights(splits, self.mesh.world(), judge, last.as_ref())
            }
            _ => wiring::splits(&self.mesh, &self.plane.in_force)?,
        };
        self.mesh.set_weights(&splits)?;
        Ok(splits)
    }

    /// Takes the truth since the last slice, and shows it to the monitor and the waterfall.
    fn slice(&mut self) -> Result<Truth, ScenarioError> {
        let (now, failed) = (self.mesh.now(), self.mesh.failed().to_vec());
        let truth = self.mesh.take_truth();
        if self.scenario.is_rough() {
            self.next_slice = SLICE_SECONDS * ((now / SLICE_SECONDS).floor() + 1.0);
            self.monitor.add(now, truth.clone(), &failed, self.scenario.judge(self.phase));
        }
        if let Driver::Waterfall(waterfall) = &mut self.driver {
            let splits = wiring::by_pod_count(&self.mesh, &self.plane.stored)?;
            let splits = waterfall.weights(splits, &self.mesh, &truth);
            let rows = wiring::rows(self.mesh.world(), &self.plane.stored, &splits)?;
            self.plane.write(now, &rows);
        }
        Ok(truth)
    }
}
