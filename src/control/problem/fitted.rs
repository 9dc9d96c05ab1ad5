//! One window, fitted and tied to the policy: what deciding, predicting and advising all start from.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;

use super::binding::{self, Bound};
use super::failures::Failures;
use super::flaws::Flaws;
use super::gusts::Arrivals;
use super::inventory::Inventory;
use super::workload::Workload;
use crate::api::policy::{ModelVariant, Objective, Strategy};
use crate::control::forecast::forecaster::{Forecast, Forecaster, Percentile, Thesis};
use crate::control::forecast::setpoint;
use crate::control::forecast::steered::SteeredModel;
use crate::control::forecast::tariff::Tariff;
use crate::control::hold::HoldReason;
use crate::control::outcome::{CallReport, Code, PoolReport};
use crate::control::snapshot::Snapshot;
use crate::fit::premises::{Lean, Premises, Stated};
use crate::fit::{
    Coverage, Finding, Fit, FitError, History, Measured, PoolFacts, Roster, ScopeFacts, SeenPod,
    Setup, Traffic,
};
use crate::mesh::locality;
use crate::mesh::pod::Pod;
use crate::mesh::reach::Bypass;
use crate::mesh::target::Target;
use crate::model::application::{Latency, Stationary};
use crate::model::fluid::Smoothing;
use crate::model::thesis;
use crate::units;

/// A percentile that is this many times its limit is not expected back under it.
const WIDEST_MISS: f64 = 100.0;

/// A fitted window.
pub struct Problem<'a> {
    /// What was fitted.
    pub snapshot: Snapshot<'a>,
    /// What the window covers.
    pub coverage: Coverage,
    /// The fit.
    pub fit: Fit,
    /// The application as the window showed it.
    pub seen: SteeredModel,
    /// The prices.
    pub tariff: Tariff,
    /// One for each objective.
    pub percentiles: Vec<Percentile>,
    /// One for each objective.
    pub measured: Vec<Measured>,
    /// For each pool, its ready pods, if the API server knows.
    pub ready: Vec<Option<u32>>,
    /// For each pool, which Pods are its own, if the API server knows.
    pub workloads: Vec<Option<Workload>>,
    /// What became of the calls to each pool.
    pub failures: Failures,
    /// What is wrong with the telemetry.
    pub flaws: Flaws,
    /// The requests from outside, second by second.
    pub arrivals: Arrivals,
    /// Pools without a locality that a DestinationRule cannot be steered without.
    pub unplaced: Vec<usize>,
    /// Pools without a locality whose calls a DestinationRule would split.
    pub unplaced_callers: Vec<usize>,
    /// Why the calls of some pools pass a target by, by that target's position.
    pub bypassed: BTreeMap<(usize, Bypass), BTreeSet<usize>>,
    /// The rules that get no rows because all their pods are in one place, with that place.
    pub undivided: BTreeMap<usize, String>,
    /// Entries of `spec.services` that are nearly, but not quite, the name of a service.
    pub misspelt: Vec<&'a str>,
    thesis: Option<Thesis>,
}

impl<'a> Problem<'a> {
    /// Fits the snapshot's window, on the safe side. `amend` may add to what the fit is told.
    pub fn new(
        snapshot: Snapshot<'a>,
        history: &mut History,
        amend: impl FnOnce(&mut Setup, &Traffic) -> Result<(), HoldReason>,
    ) -> Result<Self, HoldReason> {
        Self::leaning(snapshot, Lean::Safe, history, amend)
    }

    /// The same with another `lean`.
    pub fn leaning(
        snapshot: Snapshot<'a>,
        lean: Lean,
        history: &mut History,
        amend: impl FnOnce(&mut Setup, &Traffic) -> Result<(), HoldReason>,
    ) -> Result<Self, HoldReason> {
        let policy = snapshot.policy;
        let traffic = Traffic::new(snapshot.window, snapshot.namespace);
        let coverage = Coverage::of(&traffic, policy.telemetry.sampling_percent / 100.0)
            .ok_or(FitError::NoRequests)?;
        let inventory = Inventory::new(snapshot, &traffic);
        let mut setup = inventory.setup()?;
        amend(&mut setup, &traffic)?;
        let premises = premises(&inventory, lean);
        let (fit, findings) = rayon::join(
            || Fit::on(&traffic, &coverage, &setup, &premises, history),
            || Finding::all(&traffic),
        );
        let fit = fit?;

        let measure = |(objective, scope): (&Objective, &ScopeFacts)| {
            let (probability, limit) = (objective.percentile / 100.0, objective.latency.seconds());
            let measured = Measured::of(&scope.responses, probability, limit, coverage.sampling)
                .ok_or_else(|| not_seen(objective, scope))?;
            let band = match policy.step.strategy {
                Strategy::TrustRegion => {
                    setpoint::band(probability, measured.requests as f64 / coverage.sampling)
                }
                Strategy::Gradient => probability..probability,
            };
            // Grids widen by themselves, so one made for the limit serves an overloaded window too.
            let near = measured.percentile.min(limit).max(measured.percentile / WIDEST_MISS);
            Ok((Percentile { nodes: scope.nodes.clone(), band, near }, measured))
        };
        let (percentiles, measured) = policy
            .objectives
            .iter()
            .zip(&fit.scopes)
            .map(measure)
            .collect::<Result<_, HoldReason>>()?;
        let tariff = Tariff::new(snapshot.prices, &fit, &traffic.roster);
        let Bound { splits, unplaced, unplaced_callers, bypassed, undivided } =
            binding::bind(&fit, &tariff, &inventory);
        Ok(Self {
            seen: SteeredModel {
                application: fit.application.clone(),
                fixed_shares: fit.shares.clone(),
                splits,
            },
            tariff,
            failures: Failures::new(&fit, &inventory),
            flaws: Flaws::new(findings, &fit, &inventory),
            bypassed,
            undivided,
            ready: fit.pools.iter().map(|pool| inventory.ready(pool)).collect(),
            workloads: fit.pools.iter().map(|pool| inventory.workload(pool)).collect(),
            arrivals: Arrivals::new(&traffic, &setup, &coverage),
            misspelt: (policy.services.iter().map(|service| service.name.as_str()))
                .filter(|name| is_misspelt(name, &traffic.roster))
                .collect(),
            unplaced: unplaced.into_iter().collect(),
            unplaced_callers: unplaced_callers
                .into_iter()
                .filter(|&pool| fit.pools[pool].requests > 0)
                .collect(),
            thesis: (policy.model == ModelVariant::Thesis).then(|| thesis(snapshot, &fit)),
            snapshot,
            coverage,
            fit,
            percentiles,
            measured,
        })
    }

    /// Takes `pool` to have had `pods` all along, and to have them still.
    pub fn restaff(&mut self, pool: usize, pods: u32) {
        self.fit.pools[pool].pods = pods;
        self.fit.pools[pool].fell_silent = false;
        self.fit.application.pools[pool].pods = pods.into();
        self.seen.application.pools[pool].pods = pods.into();
        self.ready[pool] = self.ready[pool].map(|_| pods);
    }

    /// A forecaster of the objectives in `model`.
    pub fn forecaster<'w>(&'w self, model: &'w SteeredModel) -> Forecaster<'w> {
        Forecaster::new(model, &self.tariff, &self.percentiles, self.thesis.as_ref())
    }

    /// One forecast that may lie far from the window, on grids that are made for it.
    pub fn focused(
        &self,
        model: &SteeredModel,
        shares: &[f64],
    ) -> Result<Forecast<f64>, thesis::Error> {
        let rough = self.forecaster(model).at_shares(shares)?;
        let refocus = |(percentile, latency): (&Percentile, &Latency<f64>)| Percentile {
            near: latency.cautious,
            ..percentile.clone()
        };
        let percentiles = self.percentiles.iter().zip(&rough.latencies).map(refocus).collect_vec();
        Forecaster::new(model, &self.tariff, &percentiles, self.thesis.as_ref()).at_shares(shares)
    }

    /// Whether an objective was over its limit in the window.
    pub fn is_missing(&self) -> bool {
        let mut objectives = self.snapshot.policy.objectives.iter().zip(&self.measured);
        objectives.any(|(objective, measured)| measured.percentile > objective.latency.seconds())
    }

    /// The name of a split's target, and of its callers or route.
    pub fn split_name(&self, row: usize) -> String {
        let split = &self.seen.splits.rows[row];
        format!(
            "{} from {}",
            self.snapshot.targets[split.target].name,
            locality::spoken(&split.from)
        )
    }

    /// Whose calls pass which target by and why, a clause for each.
    pub fn bypasses(&self) -> impl Iterator<Item = String> {
        self.bypassed.iter().map(|((target, why), callers)| {
            let Target { kind, name, .. } = &self.snapshot.targets[*target];
            format!(
                "calls from {} do not follow {kind} {name}: {why}",
                self.sites(callers.iter().copied())
            )
        })
    }

    /// The sites of some pools, for a message.
    pub fn sites(&self, pools: impl IntoIterator<Item = usize>) -> String {
        units::listed(pools.into_iter().map(|pool| self.fit.pools[pool].site.to_string()))
    }

    /// The pools of `model` in `state`.
    pub fn pool_reports(&self, model: &SteeredModel, state: &Stationary<f64>) -> Vec<PoolReport> {
        let pools = itertools::izip!(&self.fit.pools, &model.application.pools, &state.pools);
        let report = pools.map(|(PoolFacts { site, .. }, pool, state)| PoolReport {
            service: if site.variant.is_empty() {
                site.service.clone()
            } else {
                format!("{} ({})", site.service, site.variant)
            },
            locality: site.locality.clone(),
            pods: pool.pods as u32,
            cores: pool.cores,
            requests_per_second: state.rate,
            utilisation: state.congestion.utilisation,
        });
        report.collect()
    }

    /// The calls between pools in `state`.
    pub fn call_reports(&self, state: &Stationary<f64>) -> Vec<CallReport> {
        let application = &self.fit.application;
        let call = |(branch, &rate): (usize, &f64)| {
            Some(((application.branches[branch].from, application.destination(branch)?), rate))
        };
        let rates = state
            .branch_rates
            .iter()
            .enumerate()
            .filter(|(_, rate)| **rate > 0.0)
            .filter_map(call)
            .into_grouping_map()
            .sum();
        let in_order = rates.into_iter().sorted_by_key(|(pools, _)| *pools);
        in_order
            .map(|((from, to), requests_per_second)| CallReport { from, to, requests_per_second })
            .collect()
    }
}

/// A service that is merely idle in this window is not.
fn is_misspelt(name: &str, roster: &Roster) -> bool {
    roster.service(name).is_none()
        && roster.services.iter().any(|service| strsim::osa_distance(service, name) == 1)
}

fn thesis(snapshot: Snapshot, fit: &Fit) -> Thesis {
    let state = fit.application.stationary(&fit.shares);
    let smoothing = itertools::izip!(&fit.application.pools, &fit.pools, &state.pools).map(
        |(pool, facts, state)| {
            let servers = pool.pods * pool.cores;
            Smoothing::fit(servers, state.busy_cores * facts.slowdown, state.busy_cores / servers)
        },
    );
    let step = &snapshot.policy.step;
    let horizon = step.gradient.horizon.filter(|_| step.strategy == Strategy::Gradient);
    Thesis {
        smoothing: smoothing.collect(),
        horizon: horizon.map(|horizon| (horizon.seconds(), fit.shares.clone())),
    }
}

/// What the policy states of each service, and what was measured of each pod's CPU.
fn premises(inventory: &Inventory, lean: Lean) -> Premises {
    let roster = &inventory.traffic.roster;
    let mut stated = vec![Stated::default(); roster.services.len()];
    for declared in inventory.snapshot.policy.services.iter().rev() {
        if let Some(service) = roster.service(&declared.name) {
            let work = declared.work.map(|work| work.seconds());
            stated[service] = Stated { has_cores: declared.cores.is_some(), work };
        }
    }
    let used = |(seen, known): (&SeenPod, &Option<&Pod>)| {
        let (name, namespace) =
            known.map_or((seen.name, seen.namespace), |pod| (&pod.name, &pod.namespace));
        let is_ours = namespace.is_empty() || namespace == inventory.snapshot.namespace;
        inventory.traffic.window.cpu_use.get(name).copied().filter(|_| is_ours)
    };
    Premises { lean, stated, cpu_use: roster.pods.iter().zip(&inventory.known).map(used).collect() }
}

fn not_seen(objective: &Objective, scope: &ScopeFacts) -> HoldReason {
    let Objective { name, service, .. } = objective;
    let reason = if scope.responses.is_empty() {
        format!(
            "no request to {service} falls under the objective {name}; compare its path and operation with `fluidlb inspect`"
        )
    } else {
        format!(
            "every request to {service} under the objective {name} failed, so there is no latency to steer by"
        )
    };
    HoldReason::new(Code::ObjectiveNotSeen, reason)
}
