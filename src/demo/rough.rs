//! How well a balancer did in rough weather: against Istio's default, and by the half-minute.

use std::ops::Range;

use itertools::Itertools;
use rayon::prelude::*;
use serde::Serialize;

use super::baseline::Baseline;
use super::error::ScenarioError;
use super::monitor::HalfMinute;
use super::run::{Balancer, Run};
use super::scenario::Scenario;
use crate::units;

/// The utilisations at which the waterfall is tried.
const WATERFALL_CAPS: [f64; 3] = [0.55, 0.6, 0.65];
/// The waterfall's cap is chosen among those that are over in no more half-minutes than this.
const TOLERATED_OVER: f64 = 0.02;
const ISTIO_DEFAULT: Balancer = Balancer::Baseline(Baseline::LeastRequest);

/// One balancer's results over some seeds.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct RoughScore {
    pub balancer: String,
    pub setting: String,
    #[serde(flatten)]
    pub overall: RoughFigures,
    pub by_seed: Vec<RoughFigures>,
}

/// What the scored half-minutes of some runs add up to.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct RoughFigures {
    /// The share of the cross-zone bytes of Istio's default that is gone; none if it has none.
    pub saved: Option<f64>,
    /// The share of half-minutes in which some objective was over its limit.
    pub over: f64,
    /// The share of requests that failed.
    pub failed: f64,
    /// The highest percentile of any objective in any half-minute.
    pub worst_seconds: f64,
    pub writes_per_hour: f64,
}

/// Istio's default on some seeds, to score other balancers against.
pub(crate) struct Yardstick<'a> {
    scenario: &'a Scenario,
    seeds: Range<u64>,
    runs: Vec<Run<'a>>,
}

impl<'a> Yardstick<'a> {
    pub fn new(scenario: &'a Scenario, seeds: Range<u64>) -> Result<Self, ScenarioError> {
        Ok(Self { scenario, runs: scenario.runs(ISTIO_DEFAULT, seeds.clone())?, seeds })
    }

    /// Scores a run for each of its seeds.
    pub fn score(&self, balancer: Balancer, runs: &[Run]) -> RoughScore {
        let (name, setting) = match balancer {
            ISTIO_DEFAULT => ("Istio's default", "least request over all pods".into()),
            Balancer::Baseline(waterfall @ Baseline::Waterfall(cap)) => {
                (waterfall.name(), format!("local up to {} busy, every 10 s", units::percent(cap)))
            }
            _ => balancer.described(),
        };
        let pairs = runs.chunks(1).zip(self.runs.chunks(1));
        RoughScore {
            balancer: name.into(),
            setting,
            overall: RoughFigures::new(runs, &self.runs),
            by_seed: pairs.map(|(run, default)| RoughFigures::new(run, default)).collect(),
        }
    }

    /// Scores Istio's default, the waterfall, and staying local. The waterfall gets the cap that
    /// served it best on these very seeds.
    pub fn baselines(&self) -> Result<Vec<RoughScore>, ScenarioError> {
        let score = |baseline| {
            let balancer = Balancer::Baseline(baseline);
            Ok(self.score(balancer, &self.scenario.runs(balancer, self.seeds.clone())?))
        };
        let caps = WATERFALL_CAPS.par_iter().map(|&cap| score(Baseline::Waterfall(cap)));
        let rank = |RoughScore { overall, .. }: &RoughScore| {
            (overall.over.max(TOLERATED_OVER), overall.saved.map(|saved| -saved))
        };
        let waterfalls: Vec<_> = caps.collect::<Result<_, ScenarioError>>()?;
        let waterfall =
            waterfalls.into_iter().reduce(|a, b| if rank(&b) < rank(&a) { b } else { a });
        let (default, local) =
            (self.score(ISTIO_DEFAULT, &self.runs), score(Baseline::LocalFirst)?);
        Ok([Some(default), waterfall, Some(local)].into_iter().flatten().collect())
    }
}

impl RoughFigures {
    fn new(runs: &[Run], defaults: &[Run]) -> Self {
        let scored = runs.iter().flat_map(Run::scored).collect_vec();
        let total =
            |count: fn(&HalfMinute) -> u64| scored.iter().copied().map(count).sum::<u64>() as f64;
        let default_bytes: u64 =
            defaults.iter().flat_map(Run::scored).map(|half| half.cross_zone_bytes).sum();
        let percentiles = scored.iter().flat_map(|half| half.percentile_seconds.iter().flatten());
        let writes = runs
            .iter()
            .flat_map(|run| run.writes.iter().filter(|write| run.is_scored(write.at_seconds)));
        let half_minutes = scored.len().max(1) as f64;
        Self {
            saved: (default_bytes > 0)
                .then(|| 1.0 - total(|half| half.cross_zone_bytes) / default_bytes as f64),
            over: total(|half| half.over.into()) / half_minutes,
            failed: total(|half| half.failures) / total(|half| half.requests).max(1.0),
            worst_seconds: percentiles.copied().fold(0.0, f64::max),
            writes_per_hour: writes.count() as f64 * 120.0 / half_minutes,
        }
    }
}

impl Run<'_> {
    fn is_scored(&self, seconds: f64) -> bool {
        self.scenario.scored_from.is_some_and(|from| seconds >= from)
    }

    fn scored(&self) -> impl Iterator<Item = &HalfMinute> {
        self.half_minutes.iter().filter(|half| self.is_scored(half.start_seconds))
    }
}
