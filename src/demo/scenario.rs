//! A scenario file: ordinary manifests, and one more document with the world and what happens to it.

use itertools::Itertools;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::error::{ScenarioError, invalid};
use super::measure::Judge;
use super::plane::WriteDelay;
use super::resilience;
use super::wiring::{self, unqualified};
use crate::api::cost_model::CostModelSpec;
use crate::api::interval::Interval;
use crate::api::policy::BalancingPolicySpec;
use crate::mesh::bundle::Bundle;
use crate::mesh::target::Target;
use crate::sim::conditions::{Conditions, Quirk, Weather};
use crate::sim::{Change, Mesh, World};
use crate::yaml;

const API_VERSION: &str = "demo.fluidlb.dev/v1alpha1";
const MOST_WINDOWS: u32 = 1_000;
/// Requests to all services in one window. Their spans take about 2 GB.
const MOST_REQUESTS: f64 = 1e7;

macro_rules! built_in {
    ($($name:literal),*) => {
        [$(($name, include_str!(concat!("../../examples/scenarios/", $name, ".yaml")))),*]
    };
}

const CALM: [(&str, &str); 5] =
    built_in!["three-sites", "two-sites", "full-app", "hot-zone", "fan-out"];
const ROUGH: [(&str, &str); 10] = built_in![
    "gusts",
    "reclaim",
    "autoscaled",
    "cold-pods",
    "sick-zone",
    "storm",
    "storm-with-budget",
    "io-bound",
    "slow-database",
    "wide"
];

/// A simulated world, the resources that steer it, and what happens to it.
#[derive(Debug, Clone, PartialEq)]
pub struct Scenario {
    /// Its name.
    pub name: String,
    /// What it shows, in a sentence.
    pub description: String,
    /// The world at the start.
    pub world: World,
    /// The policy. Its decisions are carried out whatever its mode.
    pub policy: BalancingPolicySpec,
    /// The prices at the start.
    pub prices: CostModelSpec,
    /// The policy's targets, with their weights at the start.
    pub targets: Vec<Target>,
    /// What happens, in order.
    pub phases: Vec<Phase>,
    /// What makes the world less than ideal.
    pub(crate) conditions: Conditions,
    /// The second from which a rough scenario is scored; none for a calm one.
    pub(crate) scored_from: Option<f64>,
    pub(crate) write_delay: Option<WriteDelay>,
    pub(crate) pace: Pace,
}

/// How closely the controller follows the mesh between windows.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Pace {
    pub tick_seconds: f64,
    /// How far back the telemetry of a tick goes.
    pub recent_seconds: f64,
    /// Whether it also wakes when a pod comes or goes.
    pub watches_pods: bool,
}

impl Pace {
    /// That of an operator to which telemetry is pushed.
    pub const LIVE: Self = Self { tick_seconds: 1.0, recent_seconds: 5.0, watches_pods: true };

    /// That of a command which is run every so many seconds, on what has happened since.
    pub fn polled(seconds: f64) -> Self {
        Self { tick_seconds: seconds, recent_seconds: seconds, watches_pods: false }
    }
}

/// Some windows that begin with a change.
#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Phase {
    /// What tables and plots call it.
    pub name: String,
    /// How many windows it lasts.
    pub windows: u32,
    /// What changes.
    #[serde(default)]
    pub changes: Vec<Change>,
    /// How far into the first window the changes come.
    pub after: Option<Interval>,
    /// The number of windows over which a change of load is spread, in equal steps.
    #[serde(default)]
    pub ramp: u32,
    /// The costs that savings are counted from.
    pub reference: Option<Reference>,
    /// The name of the CostModel that `prices` come from.
    pub cost_model: Option<String>,
    /// The prices from here on, if they change.
    #[serde(skip)]
    pub prices: Option<CostModelSpec>,
}

/// Costs an hour in a long simulation of a phase.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Reference {
    /// Under an even split.
    pub even_split: f64,
    /// Under the cheapest weights that meet every objective.
    pub best: f64,
}

#[derive(Deserialize)]
struct Document {
    #[serde(rename = "apiVersion")]
    _api_version: IgnoredAny,
    #[serde(rename = "kind")]
    _kind: IgnoredAny,
    metadata: Value,
    spec: Spec,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Spec {
    #[serde(default)]
    description: String,
    world: World,
    #[serde(default)]
    quirks: Vec<Quirk>,
    #[serde(default)]
    weather: Vec<Weather>,
    #[serde(default)]
    phases: Vec<Phase>,
    /// In place of `phases`.
    lasts: Option<Interval>,
    scored_from: Option<Interval>,
    write_delay: Option<WriteDelay>,
}

impl Phase {
    /// A phase of `windows` windows that begins with `changes`.
    pub fn new(windows: u32, changes: impl IntoIterator<Item = Change>) -> Self {
        Self { windows, changes: changes.into_iter().collect(), ..Self::default() }
    }
}

impl Scenario {
    /// The names of the scenarios that ship in the binary.
    pub fn built_in_names() -> impl Iterator<Item = &'static str> {
        CALM.into_iter().chain(ROUGH).map(|(name, _)| name)
    }

    /// The names of those that are calm.
    pub(crate) fn calm_names() -> impl Iterator<Item = &'static str> {
        Self::built_in_names().take(CALM.len())
    }

    /// The scenario of this name that ships in the binary.
    pub fn built_in(name: &str) -> Option<Self> {
        let (_, text) = CALM.into_iter().chain(ROUGH).find(|&(known, _)| known == name)?;
        Some(Self::parse(name, text).expect("the built-in scenarios are tested"))
    }

    /// Reads and checks the text of `file`.
    pub fn parse(file: &str, text: &str) -> Result<Self, ScenarioError> {
        let bundle = Bundle::parse(file, text)?;
        let scenario = Self::assemble(bundle, text);
        scenario.map_err(|error| ScenarioError::Invalid(format!("{file}: {error}")))
    }

    /// The mesh at the start, under the targets' weights.
    pub fn mesh(&self, seed: u64) -> Result<Mesh, ScenarioError> {
        let mut mesh = Mesh::under(&self.world, &self.conditions, seed)?;
        mesh.set_weights(&wiring::splits(&mesh, &self.targets)?)?;
        Ok(mesh)
    }

    /// The prices during a phase.
    pub fn prices_in(&self, phase: usize) -> &CostModelSpec {
        latest_prices(&self.phases, phase).unwrap_or(&self.prices)
    }

    /// Whether it is scored by the half-minute against Istio's default, and not by its phases.
    pub(crate) fn is_rough(&self) -> bool {
        self.scored_from.is_some()
    }

    pub(super) fn judge(&self, phase: usize) -> Judge<'_> {
        let (namespace, objectives) = (&self.world.namespace, &self.policy.objectives);
        Judge { namespace, prices: self.prices_in(phase), objectives }
    }

    fn assemble(bundle: Bundle, text: &str) -> Result<Self, ScenarioError> {
        let documents = yaml::documents(text).map_err(invalid)?;
        let scenarios = documents.iter().filter(|document| document["kind"] == "Scenario");
        let document = scenarios.exactly_one().map_err(|found| {
            invalid(format!("needs one document of kind Scenario, and has {}", found.count()))
        })?;
        if document["apiVersion"] != API_VERSION {
            return Err(invalid(format!("the Scenario's apiVersion must be {API_VERSION}")));
        }
        let Document { metadata, mut spec, .. } = yaml::from_value(document).map_err(invalid)?;
        for phase in &mut spec.phases {
            let named = phase.cost_model.as_deref();
            phase.prices = named.map(|name| cost_model(&documents, name)).transpose()?;
        }
        match spec.lasts {
            Some(lasts) if spec.phases.is_empty() => {
                let windows = (lasts.seconds() / bundle.policy.window.seconds()).ceil();
                spec.phases.push(Phase::new(windows as u32, []));
            }
            None if !spec.phases.is_empty() => {}
            _ => return Err(invalid("the Scenario needs either `phases` or `lasts`")),
        }
        let world = World { namespace: bundle.namespace, ..spec.world };
        let resilience = resilience::read(&documents, &world)?;
        let scenario = Self {
            name: metadata["name"].as_str().unwrap_or(&bundle.name).to_owned(),
            description: spec.description,
            world,
            policy: bundle.policy,
            prices: bundle.prices,
            targets: bundle.targets,
            phases: spec.phases,
            conditions: Conditions { quirks: spec.quirks, weather: spec.weather, resilience },
            scored_from: spec.scored_from.map(Interval::seconds),
            write_delay: spec.write_delay,
            pace: Pace::LIVE,
        };
        scenario.check_phases()?;
        scenario.check_objectives()?;
        Ok(scenario)
    }

    fn check_phases(&self) -> Result<(), ScenarioError> {
        let windows = self.phases.iter().map(|phase| phase.windows).fold(0, u32::saturating_add);
        if !(1..=MOST_WINDOWS).contains(&windows) {
            return Err(invalid(format!(
                "the phases must last 1 to {MOST_WINDOWS} windows in all"
            )));
        }
        let seconds = f64::from(windows) * self.policy.window.seconds();
        if self.scored_from.is_some_and(|from| from + 60.0 > seconds) {
            return Err(invalid("`scoredFrom` must be a minute or more before the end"));
        }
        if self.write_delay.is_some_and(|delay| delay.least > delay.most) {
            return Err(invalid("`writeDelay.least` must be no more than `writeDelay.most`"));
        }
        let mut mesh = self.mesh(0)?;
        self.phases.iter().try_for_each(|phase| {
            let checked = self.check_phase(phase, &mut mesh);
            checked.map_err(|error| invalid(format!("phase `{}`: {error}", phase.name)))
        })
    }

    fn check_phase(&self, phase: &Phase, mesh: &mut Mesh) -> Result<(), ScenarioError> {
        phase.changes.iter().try_for_each(|change| mesh.apply(change))?;
        let rate: f64 = mesh.offered().iter().map(|pool| pool.rate).sum();
        let simulable = rate * mesh.peak * self.policy.window.seconds() <= MOST_REQUESTS;
        let problem = if phase.windows < phase.ramp.max(1) {
            "`windows` must be at least 1, and at least `ramp`"
        } else if phase.after.is_some_and(|after| after >= self.policy.window) {
            "`after` must be shorter than the policy's window"
        } else if phase.reference.is_some_and(|costs| costs.best < 0.0 || costs.even_split < 0.0) {
            "a reference cost cannot be negative"
        } else if !simulable {
            "a window holds over ten million requests; shorten it or lower the load"
        } else {
            return Ok(());
        };
        Err(invalid(problem))
    }

    fn check_objectives(&self) -> Result<(), ScenarioError> {
        for objective in &self.policy.objectives {
            let name = unqualified(&objective.service, &self.world.namespace);
            let service = self.world.services.iter().find(|service| service.name == name);
            let pattern = wildmatch::WildMatch::new(objective.path.as_deref().unwrap_or("*"));
            let mut endpoints = service.into_iter().flat_map(|service| &service.endpoints);
            let problem = if objective.operation.is_some() {
                "simulated requests differ by path alone; use `path`, not `operation`"
            } else if !endpoints.any(|endpoint| pattern.matches(&endpoint.path)) {
                "no endpoint of the world has its service and path"
            } else {
                continue;
            };
            return Err(invalid(format!("objective `{}`: {problem}", objective.name)));
        }
        Ok(())
    }
}

/// The prices last set, up to the phase at this position.
pub(crate) fn latest_prices(phases: &[Phase], phase: usize) -> Option<&CostModelSpec> {
    phases.iter().take(phase + 1).rev().find_map(|phase| phase.prices.as_ref())
}

fn cost_model(documents: &[Value], name: &str) -> Result<CostModelSpec, ScenarioError> {
    let named = |json: &&Value| json["kind"] == "CostModel" && json["metadata"]["name"] == name;
    let found = documents.iter().rfind(named);
    let found =
        found.ok_or_else(|| invalid(format!("a phase names the CostModel `{name}`; add it")))?;
    let blame = |problem: String| invalid(format!("CostModel {name}: {problem}"));
    let prices: CostModelSpec =
        yaml::from_value(&found["spec"]).map_err(|e| blame(e.to_string()))?;
    prices.validate().map_err(|e| blame(e.to_string()))?;
    Ok(prices)
}
