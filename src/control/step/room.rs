//! The room that a step leaves, because the reflex always comes late: for the gusts and swings
//! that it has measured, for the surge that the policy asks for, and for retries without a budget.

use itertools::Itertools;

use super::bounds;
use super::planner::{Planner, Step};
use crate::api::policy::Strategy;
use crate::control::diagnose::headroom::Surges;
use crate::control::diagnose::next_window;
use crate::control::forecast::ceilings::Ceilings;
use crate::control::forecast::forecaster::Forecaster;
use crate::control::forecast::steered::SteeredModel;
use crate::control::hold::HoldReason;
use crate::control::optimise::region::Region;
use crate::control::optimise::trust_region;
use crate::control::problem::fitted::Problem;
use crate::control::problem::gusts::Gusts;
use crate::fit::History;
use crate::units;

/// The counters need about this many seconds to show a gust, on top of the time to answer it.
const NOTICING: f64 = 15.0;
/// The step allows for this many deviations of the gusts where a reflex follows them, and where none does.
const FOLLOWED: f64 = 0.2;
const UNFOLLOWED: f64 = 1.5;
/// It allows for this share of the swing from window to window, if that is more.
const SWINGS: f64 = 0.7;
/// A budget is worth a warning if it would save this share of the cost.
const WORTH_SAYING: f64 = 0.02;

/// What a step must allow for, beyond the expected load.
pub struct Room<'a> {
    problem: &'a Problem<'a>,
    pub gusts: Gusts,
    pub surges: Surges<'a>,
    /// The model of the next window in a gust, and that gust's multiple of the load.
    gusty: SteeredModel,
    multiple: f64,
    asked: Vec<Ceilings>,
    for_retries: Vec<Ceilings>,
}

impl<'a> Room<'a> {
    /// The paper's step leaves none.
    pub fn new(problem: &'a Problem<'a>, model: &'a SteeredModel, history: &mut History) -> Self {
        let (snapshot, surges) = (&problem.snapshot, Surges::new(problem, model));
        let mut gusts = problem.arrivals.gusts(snapshot.exposure() + NOTICING, history);
        let swing = next_window::swing(problem, history);
        let is_followed = snapshot.exposure() < snapshot.policy.window.seconds();
        let deviations = if is_followed { FOLLOWED } else { UNFOLLOWED };
        let (added, asked, for_retries) = match snapshot.policy.step.strategy {
            Strategy::TrustRegion => (
                (deviations * gusts.deviation).max(SWINGS * swing),
                surges.asked(),
                surges.for_retries(),
            ),
            Strategy::Gradient => Default::default(),
        };
        let (mut gusty, multiple) = (model.clone(), 1.0 + added);
        gusty.scale_load(multiple);
        // The reflex follows a load that is known to change on less evidence, which under sampling
        // would be mostly noise.
        if problem.coverage.is_complete() {
            gusts.deviation = gusts.deviation.max(swing);
        }
        Self { problem, gusts, surges, gusty, multiple, asked, for_retries }
    }

    /// The forecaster to choose a step by.
    pub fn forecaster(&self) -> Forecaster<'_> {
        self.for_retries
            .iter()
            .fold(self.with_a_budget(), |forecaster, room| forecaster.within(room))
    }

    fn with_a_budget(&self) -> Forecaster<'_> {
        self.asked
            .iter()
            .fold(self.problem.forecaster(&self.gusty), |forecaster, room| forecaster.within(room))
    }

    /// In words, what the room for retries costs, if it costs anything.
    pub fn what_a_budget_saves(
        &self,
        planner: &Planner,
        step: &Step,
    ) -> Result<Option<String>, HoldReason> {
        if self.for_retries.is_empty() {
            return Ok(None);
        }
        let region =
            Region { radius: bounds::unlimited(&planner.region), ..planner.region.clone() };
        let cost = |forecaster: &Forecaster| {
            trust_region::best(forecaster, planner.setpoints, &region)
                .map(|best| best.forecast.cost)
        };
        let saving = cost(planner.forecaster)? - cost(&self.with_a_budget())?;
        let snapshot = &self.problem.snapshot;
        let exposed = snapshot.targets.iter().filter(|target| target.unbudgeted_timeout.is_some());
        let money = [units::significant(saving / self.multiple, 3)]
            .iter()
            .chain(&snapshot.prices.currency)
            .join(" ");
        Ok((saving > WORTH_SAYING * step.after.cost).then(|| {
            format!(
                "calls to {} are retried after a timeout with no budget, so the weights keep room for one zone's load to treble; \
                 `retryBudget: {{percent: 20, minRetryConcurrency: 3}}` in the DestinationRule's trafficPolicy would save {money} an hour",
                units::listed(exposed.map(|target| target.name.clone()))
            )
        }))
    }
}
