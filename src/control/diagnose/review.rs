//! Sets a window against what was predicted for it, allowing for what the load and the pods did.

use foldhash::HashMap;

use crate::control::capacity::service::ServiceModel;
use crate::control::forecast::forecaster::Forecast;
use crate::control::forecast::steered::SteeredModel;
use crate::control::memory::{Last, Load, Loads};
use crate::control::problem::fitted::Problem;
use crate::fit::{EntryFacts, Site};
use crate::model::application::Entry;
use crate::model::thesis::Error;
use crate::units;

/// A window disagrees with its prediction if it is off by this share, and by this much noise…
const DISAGREEMENT: f64 = 0.1;
const DISAGREEING_NOISE: f64 = 4.0;
/// …and by this part of the load's own effect, which is modelled too.
const LOAD_EFFECT_ERROR: f64 = 0.5;
/// An objective is broken, rather than grazed, if it is over its limit by this much noise.
const BREAKING_NOISE: f64 = 2.0;
/// The error rate has risen if it has by this much, and surely so.
const ERROR_RISE: f64 = 0.01;
const SURE: f64 = 3.5;
/// A load that grew by this factor may be the cause of errors.
const LOAD_RISE: f64 = 1.15;
/// Loads are remembered for this many sites of all entries. Further ones are taken to stay as they are.
const MAX_REMEMBERED_SITES: usize = 768;

/// How the last decision turned out.
#[derive(Debug, Clone, Default)]
pub struct Review {
    /// In words, how the window differed from its prediction, if it did.
    pub surprise: Option<String>,
    /// In words, what the last move broke, if anything.
    pub harm: Option<String>,
}

impl Review {
    /// Reviews `last`, whose weights were in force in this window and were chosen for the `planned`
    /// pods. Pods that came or went count as a change of load.
    pub fn new(
        problem: &Problem,
        as_seen: &Forecast<f64>,
        last: &Last,
        planned: &[ServiceModel],
    ) -> Result<Self, Error> {
        let mut then = under(problem, &last.loads);
        let pods: HashMap<&Site, u32> = planned
            .iter()
            .flat_map(|service| &service.pools)
            .map(|pool| (&pool.site, pool.pods))
            .collect();
        for (facts, pool) in problem.fit.pools.iter().zip(&mut then.application.pools) {
            pool.pods = pods
                .get(&facts.site)
                .filter(|&&pods| pods > 0)
                .map_or(pool.pods, |&pods| pods.into());
        }
        let under_old_load = problem.forecaster(&then).at_shares(&problem.fit.shares)?;

        let mut review = Self::default();
        for (position, objective) in problem.snapshot.policy.objectives.iter().enumerate() {
            let Some(expected) = last.objectives.get(&objective.name) else { continue };
            let (measured, limit) = (problem.measured[position], objective.latency.seconds());
            let load_effect = as_seen.latencies[position].percentile
                / under_old_load.latencies[position].percentile;
            let predicted = expected.predicted * load_effect;
            let tolerance = DISAGREEMENT.max(DISAGREEING_NOISE * measured.noise)
                + LOAD_EFFECT_ERROR * load_effect.ln().abs();
            let (name, took) = (&objective.name, units::latency(measured.percentile));
            if (measured.percentile / predicted).ln().abs() > tolerance {
                review.surprise = Some(format!(
                    "{name} took {took} where {} was predicted",
                    units::latency(predicted)
                ));
            }
            let is_broken = |seconds: f64| (seconds / limit).ln() > BREAKING_NOISE * measured.noise;
            // The load is to blame if the move would have been fine without it.
            let without_load =
                measured.percentile / load_effect.max(1.0).powf(1.0 + LOAD_EFFECT_ERROR);
            if expected.measured <= limit && is_broken(without_load) {
                review.harm = Some(format!(
                    "took {name} from {} to {took}, over its {}",
                    units::latency(expected.measured),
                    units::latency(limit)
                ));
            }
        }
        let total = |forecast: &Forecast<f64>| forecast.state.entry_rates.iter().sum::<f64>();
        if total(as_seen) < LOAD_RISE * total(&under_old_load) {
            review.harm = review.harm.or_else(|| more_errors(problem, last));
        }
        Ok(review)
    }
}

/// The load of each entry of `model`, by name.
pub fn loads(problem: &Problem, model: &SteeredModel) -> Loads {
    let mut sites = 0;
    let has_room = |(_, entry): &(_, &Entry)| {
        sites += entry.nodes.len();
        sites <= MAX_REMEMBERED_SITES
    };
    let load = |(facts, entry): (&EntryFacts, &Entry)| {
        let sites = entry.nodes.iter().map(|&(node, share)| (site_of(problem, node), share));
        (facts.name.clone(), Load { arrivals: entry.arrivals, sites: sites.collect() })
    };
    problem
        .fit
        .entries
        .iter()
        .zip(&model.application.entries)
        .take_while(has_room)
        .map(load)
        .collect()
}

/// The window's model under other `loads`.
pub fn under(problem: &Problem, loads: &Loads) -> SteeredModel {
    let mut model = problem.seen.clone();
    for (facts, entry) in problem.fit.entries.iter().zip(&mut model.application.entries) {
        let Some(load) = loads.get(&facts.name) else { continue };
        entry.arrivals = load.arrivals;
        let share = |node: usize| load.sites.get(&site_of(problem, node)).copied().unwrap_or(0.0);
        let total: f64 = entry.nodes.iter().map(|&(node, _)| share(node)).sum();
        if total > 0.0 {
            entry.nodes.iter_mut().for_each(|(node, now)| *now = share(*node) / total);
        }
    }
    model
}

fn site_of(problem: &Problem, node: usize) -> String {
    problem.fit.pools[problem.fit.application.nodes[node].pool].site.to_string()
}

/// The requests that entered in the window, and those that failed.
pub fn requests_and_failures(problem: &Problem) -> (f64, f64) {
    problem.fit.entries.iter().fold((0.0, 0.0), |(requests, failures), entry| {
        (requests + entry.requests, failures + entry.failures)
    })
}

fn more_errors(problem: &Problem, last: &Last) -> Option<String> {
    let (requests, failures) = requests_and_failures(problem);
    let (before, now) = (last.failures / last.requests, failures / requests);
    let together = (last.failures + failures) / (last.requests + requests);
    let noise = (together * (1.0 - together) * (last.requests.recip() + requests.recip())).sqrt();
    (now - before > ERROR_RISE.max(SURE * noise)).then(|| {
        format!("raised the error rate from {:.1}% to {:.1}%", before * 100.0, now * 100.0)
    })
}
