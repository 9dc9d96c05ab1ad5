//! How well a balancer did, over the settled windows of each phase.

use std::ops::Range;

use itertools::Itertools;
use rayon::prelude::*;
use serde::Serialize;

use super::baseline::Baseline;
use super::error::ScenarioError;
use super::run::{Balancer, Run};
use super::scenario::{Reference, Scenario};
use crate::api::policy::Strategy;
use crate::sim::Split;

/// How many windows at the end of each phase are scored.
pub const SETTLED_WINDOWS: usize = 6;
/// A balancer that misses no more than this share of windows is within its objectives.
const TOLERATED_MISSES: f64 = 0.05;
/// The utilisations at which the waterfall is tried.
const WATERFALL_CAPS: [f64; 10] = [0.45, 0.5, 0.55, 0.6, 0.65, 0.7, 0.75, 0.8, 0.85, 0.9];

/// One balancer's results over some seeds.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Score {
    /// The strategy's or baseline's name.
    pub balancer: String,
    /// How it was set up.
    pub setting: String,
    /// Over all phases.
    #[serde(flatten)]
    pub overall: Figures,
    /// Phase by phase.
    pub phases: Vec<PhaseScore>,
}

/// Means over settled windows.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Figures {
    /// The true cost.
    pub cost_per_hour: f64,
    /// The costs of an even split and of the best weights, if the scenario gives them.
    pub reference: Option<Reference>,
    /// The share of the way from the one to the other; none if the even split is no dearer.
    pub saving: Option<f64>,
    /// The share of windows in which some objective was missed.
    pub misses: f64,
    /// The share of requests that failed.
    pub error_share: f64,
    /// The percentage points that changed hands, in the row that changed most.
    pub movement: f64,
}

/// One phase's results.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct PhaseScore {
    /// The phase's name.
    pub name: String,
    /// Its settled windows.
    #[serde(flatten)]
    pub figures: Figures,
    /// The mean number of windows that it began by missing.
    pub recovery_windows: f64,
    /// The most that any seed did.
    pub worst_recovery_windows: usize,
}

impl Scenario {
    /// Runs `balancer` on each of `seeds`, and scores it.
    pub fn score(&self, balancer: Balancer, seeds: Range<u64>) -> Result<Score, ScenarioError> {
        Ok(Score::of(self, balancer, &self.runs(balancer, seeds)?))
    }

    /// Scores every baseline. The waterfall gets the cap that served it best on these very seeds:
    /// the cheapest that kept it within the objectives, or else the one that missed least.
    pub fn score_baselines(&self, seeds: Range<u64>) -> Result<Vec<Score>, ScenarioError> {
        use Baseline::*;
        let score = |baseline| self.score(Balancer::Baseline(baseline), seeds.clone());
        let caps = WATERFALL_CAPS.par_iter().map(|&cap| score(Waterfall(cap)));
        let rank = |Score { overall, .. }: &Score| {
            (overall.misses.max(TOLERATED_MISSES), overall.cost_per_hour)
        };
        let waterfalls: Vec<_> = caps.collect::<Result<_, _>>()?;
        let waterfall =
            waterfalls.into_iter().reduce(|a, b| if rank(&b) < rank(&a) { b } else { a });
        let (fixed, adaptive) = ([Even, LocalFirst, PodCount], [Ewma, LeastRequest]);
        fixed.map(score).into_iter().chain(waterfall.map(Ok)).chain(adaptive.map(score)).collect()
    }
}

impl Balancer {
    /// Its name, and how it is set up.
    pub(super) fn described(self) -> (&'static str, String) {
        match self {
            Self::Controller(Strategy::TrustRegion) => ("TrustRegion", "nothing to tune".into()),
            Self::Controller(Strategy::Gradient) => ("Gradient", "the policy's constants".into()),
            Self::Baseline(baseline) => (baseline.name(), baseline.setting()),
        }
    }
}

impl Score {
    /// Scores runs of `scenario` under `balancer`.
    pub(crate) fn of(scenario: &Scenario, balancer: Balancer, runs: &[Run]) -> Self {
        let (name, setting) = balancer.described();
        let phases = scenario.phases.iter().enumerate().map(|(index, phase)| {
            let recoveries = runs.iter().map(|run| {
                let own = run.rounds.iter().filter(|round| round.phase == index);
                own.take_while(|round| round.measured.missed).count()
            });
            PhaseScore {
                name: phase.name.clone(),
                figures: Figures::new(runs, |phase| phase == index),
                recovery_windows: mean(recoveries.clone().map(|windows| windows as f64)),
                worst_recovery_windows: recoveries.max().unwrap_or(0),
            }
        });
        let overall = Figures::new(runs, |_| true);
        Self { balancer: name.into(), setting, overall, phases: phases.collect() }
    }

    /// Whether this is cheaper than `other`, and within the objectives.
    pub fn beats(&self, other: &Self) -> bool {
        self.overall.misses <= TOLERATED_MISSES
            && self.overall.cost_per_hour < other.overall.cost_per_hour
    }
}

impl Figures {
    fn new(runs: &[Run], counts: impl Fn(usize) -> bool) -> Self {
        let settled = runs.iter().flat_map(|run| run.settled().map(move |index| (run, index)));
        let settled = settled.filter(|&(run, index)| counts(run.rounds[index].phase)).collect_vec();
        let measured = || settled.iter().map(|&(run, index)| &run.rounds[index].measured);
        let references: Option<Vec<_>> = (settled.iter())
            .map(|&(run, index)| run.scenario.phases[run.rounds[index].phase].reference)
            .collect();
        let reference = references.map(|all| Reference {
            even_split: mean(all.iter().map(|costs| costs.even_split)),
            best: mean(all.iter().map(|costs| costs.best)),
        });
        let cost_per_hour = mean(measured().map(|measured| measured.cost_per_hour));
        Self {
            cost_per_hour,
            reference,
            saving: (reference.filter(|costs| costs.even_split > costs.best))
                .map(|costs| (costs.even_split - cost_per_hour) / (costs.even_split - costs.best)),
            misses: mean(measured().map(|measured| f64::from(measured.missed))),
            error_share: mean(measured().map(|measured| measured.error_share)),
            movement: mean(settled.iter().map(|&(run, index)| run.movement(index))),
        }
    }
}

impl Run<'_> {
    /// The positions of the scored rounds.
    fn settled(&self) -> impl Iterator<Item = usize> {
        (0..self.rounds.len()).filter(|&index| {
            let later = self.rounds.get(index + SETTLED_WINDOWS);
            later.is_none_or(|later| later.phase != self.rounds[index].phase)
        })
    }

    /// How far the weights moved on the way into a round.
    fn movement(&self, index: usize) -> f64 {
        let (before, after) = (&self.rounds[index.saturating_sub(1)], &self.rounds[index]);
        let same_row = |(a, b): &(&Split, &Split)| {
            (&a.service, &a.caller, &a.from) == (&b.service, &b.caller, &b.from)
        };
        let pairs = before.splits.iter().cartesian_product(&after.splits).filter(same_row);
        pairs.map(|(before, after)| points_gained(before, after)).fold(0.0, f64::max)
    }
}

fn points_gained(before: &Split, after: &Split) -> f64 {
    let percent = |split: &Split, to| {
        let total = split.to.values().sum::<u32>().max(1);
        100.0 * f64::from(split.to.get(to).copied().unwrap_or(0)) / f64::from(total)
    };
    after.to.keys().map(|to| (percent(after, to) - percent(before, to)).max(0.0)).sum()
}

fn mean(values: impl Iterator<Item = f64>) -> f64 {
    let (sum, count) =
        values.fold((0.0, 0.0_f64), |(sum, count), value| (sum + value, count + 1.0));
    sum / count.max(1.0)
}
