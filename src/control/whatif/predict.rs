//! What if: other weights, load or pods, asked of one window's model with no correction to it.

use itertools::Itertools;
use serde::Serialize;

use crate::control::diagnose::guards;
use crate::control::forecast::forecaster::Forecast;
use crate::control::forecast::steered::SteeredModel;
use crate::control::hold::HoldReason;
use crate::control::outcome::{Code, ObjectiveReport, PoolReport};
use crate::control::problem::fitted::Problem;
use crate::control::report::{figures, warnings};
use crate::control::snapshot::Snapshot;
use crate::fit::{Coverage, FitError, History, Setup, Site, Traffic};
use crate::mesh::locality;
use crate::model::saturation::NEAR_SATURATION;
use crate::units;

/// A pool that would be this much busier than any of its service was, and this busy, is far outside
/// what the window showed.
const FAR_BUSIER: f64 = 0.3;
const BUSY: f64 = 0.7;
const FAR_LOAD: f64 = 2.0;

/// How things would differ from the window.
#[derive(Debug, Clone, Default)]
pub struct Question {
    /// The load, as a multiple of the window's: of the rate, or of the number of clients.
    pub load: Option<f64>,
    /// Other weights. Rows that none names keep the split that was observed.
    pub weights: Vec<OtherWeights>,
    /// Other numbers of pods, also in localities that have none.
    pub replicas: Vec<OtherReplicas>,
    /// Round trips in seconds to localities that the window does not show.
    pub round_trips: Vec<(String, f64)>,
}

/// Weights for the rows of a target.
#[derive(Debug, Clone)]
pub struct OtherWeights {
    /// The target's name.
    pub target: String,
    /// The row; all of them if none.
    pub from: Option<String>,
    /// Relative weights. A destination left out gets none.
    pub to: Vec<(String, f64)>,
}

/// Numbers of pods for a service.
#[derive(Debug, Clone)]
pub struct OtherReplicas {
    /// The service.
    pub service: String,
    /// By locality. Zero drains one.
    pub pods: Vec<(String, u32)>,
}

/// The answer to a [`Question`].
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Prediction {
    /// The cost, without that of the pods.
    pub cost_per_hour: f64,
    /// The same for the window as it was.
    pub observed_cost_per_hour: f64,
    /// The cost of the pods, at `perReplicaHour`.
    pub replica_cost_per_hour: f64,
    /// Each objective, as observed and as predicted.
    pub objectives: Vec<ObjectiveReport>,
    /// Each pool that has pods.
    pub pools: Vec<PoolPrediction>,
    /// The busiest pool.
    pub bottleneck: Option<PoolReport>,
    /// Why the answer may be wrong.
    pub warnings: Vec<String>,
}

/// A pool as predicted.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct PoolPrediction {
    /// Under the question.
    #[serde(flatten)]
    pub predicted: PoolReport,
    /// Its utilisation in the window.
    pub observed_utilisation: f64,
}

/// Answers `question` from the snapshot's window.
pub fn predict(snapshot: &Snapshot, question: &Question) -> Result<Prediction, HoldReason> {
    let mut counts = Vec::new();
    let problem = Problem::new(*snapshot, &mut History::default(), |setup, traffic| {
        counts = add_sites(question, setup, traffic)?;
        Ok(())
    })?;
    if problem.coverage.requests < Coverage::LEAST_REQUESTS {
        guards::enough_requests(&problem)?;
    }
    let pods_of = |site: &Site| {
        counts.iter().rev().find(|(asked, _)| is_at(site, asked)).map(|&(_, pods)| pods)
    };
    let pods: Vec<u32> =
        problem.fit.pools.iter().map(|pool| pods_of(&pool.site).unwrap_or(pool.pods)).collect();
    let mut model = problem.seen.clone();
    for (position, pool) in
        problem.fit.pools.iter().enumerate().filter(|&(position, pool)| pool.pods != pods[position])
    {
        model.resize(position, pods[position]);
        let family = |position: usize| model.application.pools[position].family;
        if (0..pods.len()).all(|other| family(other) != family(position) || pods[other] == 0) {
            return Err(bad_question(format!("{} would have no pods left", pool.site.service)));
        }
    }
    model.scale_load(question.load.unwrap_or(1.0));

    let as_seen = problem.forecaster(&problem.seen).at_shares(&problem.fit.shares)?;
    let weights = weights(&problem, question)?;
    let shares = model.shares(&weights);
    let forecast = problem.focused(&model, &shares)?;
    let reports = itertools::izip!(
        problem.pool_reports(&model, &forecast.state),
        &as_seen.state.pools,
        &pods
    );
    let pools: Vec<PoolPrediction> = (reports.filter(|&(.., &pods)| pods > 0))
        .map(|(predicted, seen, _)| PoolPrediction {
            predicted,
            observed_utilisation: seen.congestion.utilisation,
        })
        .collect();
    Ok(Prediction {
        cost_per_hour: forecast.cost,
        observed_cost_per_hour: as_seen.cost,
        replica_cost_per_hour: problem.tariff.replicas(&pods),
        objectives: figures::objectives(&problem, &forecast, |_| 1.0),
        bottleneck: pools
            .iter()
            .map(|pool| &pool.predicted)
            .max_by(|a, b| a.utilisation.total_cmp(&b.utilisation))
            .cloned(),
        pools,
        warnings: [
            caveats(&problem, question, &model, &as_seen, &forecast),
            warnings::of_the_fit(&problem, &[]),
        ]
        .concat(),
    })
}

fn bad_question(reason: String) -> HoldReason {
    HoldReason::new(Code::TargetNotSeen, reason)
}

fn is_at(site: &Site, asked: &Site) -> bool {
    site.service == asked.service
        && (asked.locality == "*" || locality::same(&site.locality, &asked.locality))
}

/// Has the fit model the sites that the question adds, and returns the pods asked for at each.
fn add_sites(
    question: &Question,
    setup: &mut Setup,
    traffic: &Traffic,
) -> Result<Vec<(Site, u32)>, HoldReason> {
    setup.round_trips = question
        .round_trips
        .iter()
        .map(|(place, seconds)| (locality::spoken(place).to_owned(), *seconds))
        .collect();
    let mut counts = Vec::new();
    for OtherReplicas { service, pods } in &question.replicas {
        let position = traffic
            .roster
            .service(service)
            .ok_or_else(|| FitError::unknown_service(service, traffic))?;
        for (place, pods) in pods {
            let site = Site {
                service: traffic.roster.services[position].to_owned(),
                locality: locality::spoken(place).to_owned(),
                variant: String::new(),
            };
            let mut placed = traffic.roster.pods.iter().zip(&setup.placements);
            if place != "*"
                && !placed.any(|(pod, placement)| {
                    pod.service == position && placement.locality == site.locality
                })
            {
                if *pods == 0 {
                    return Err(bad_question(format!("there is no {site} to drain")));
                }
                setup.extra_sites.push(site.clone());
            }
            counts.push((site, *pods));
        }
    }
    Ok(counts)
}

fn weights(problem: &Problem, question: &Question) -> Result<Vec<f64>, HoldReason> {
    let splits = &problem.seen.splits;
    let mut weights = splits.observed();
    for OtherWeights { target, from, to } in &question.weights {
        let is_named = |&row: &usize| {
            let split = &splits.rows[row];
            problem.snapshot.targets[split.target].name == *target
                && from.as_ref().is_none_or(|from| locality::same(from, &split.from))
        };
        let rows: Vec<usize> = (0..splits.rows.len()).filter(is_named).collect();
        if rows.is_empty() {
            guards::targets(problem)?;
            let known = units::listed((0..splits.rows.len()).map(|row| problem.split_name(row)));
            return Err(bad_question(format!(
                "no split in this window matches the weights for {target}; there are {known}"
            )));
        }
        for row in rows {
            let choices = splits.rows[row].choices.clone();
            weights[choices.clone()].fill(0.0);
            for (key, weight) in to.iter().filter(|(_, weight)| *weight > 0.0) {
                let is_served = |&choice: &usize| !splits.choices[choice].pools.is_empty();
                let choice = choices
                    .clone()
                    .filter(is_served)
                    .find(|&choice| locality::same(key, &splits.choices[choice].key));
                let unknown = || {
                    let known =
                        units::listed(choices.clone().filter(is_served).map(|choice| {
                            locality::spoken(&splits.choices[choice].key).to_owned()
                        }));
                    bad_question(format!(
                        "{target} has no pods at {key} in this window, only at {known}; add some with --replicas"
                    ))
                };
                weights[choice.ok_or_else(unknown)?] +=
                    weight / to.iter().map(|(_, weight)| weight).sum::<f64>();
            }
        }
    }
    Ok(weights)
}

/// Where the question lies outside what the window can speak for.
fn caveats(
    problem: &Problem,
    question: &Question,
    model: &SteeredModel,
    as_seen: &Forecast<f64>,
    forecast: &Forecast<f64>,
) -> Vec<String> {
    let mut caveats = Vec::new();
    let utilisation =
        |forecast: &Forecast<f64>, pool: usize| forecast.state.pools[pool].congestion.utilisation;
    let busiest_first = |a: &(usize, _), b: &(usize, _)| {
        utilisation(forecast, b.0).total_cmp(&utilisation(forecast, a.0))
    };
    for (position, pool) in problem.fit.pools.iter().enumerate().sorted_by(busiest_first) {
        let alike = (0..problem.fit.pools.len())
            .filter(|&other| problem.fit.pools[other].service == pool.service);
        let (seen, asked) = (
            alike.map(|other| utilisation(as_seen, other)).fold(0.0, f64::max),
            utilisation(forecast, position),
        );
        let (site, percent) = (&pool.site, units::percent(asked));
        if pool.cores_are_a_bound && asked > BUSY && asked > 1.2 * seen {
            caveats.push(format!("{site} would be {percent} busy on the fewest cores that the window allows; declare its cores for a real answer"));
        } else if asked >= 1.0 {
            caveats.push(format!("{site} would be overloaded, at {percent} of its capacity: its queue would grow without bound, and these figures only say so"));
        } else if asked > NEAR_SATURATION.max(seen + 0.02)
            || (asked > BUSY && asked > seen + FAR_BUSIER)
        {
            caveats.push(format!(
                "{site} would be {percent} busy, far outside the window, which showed at most {}",
                units::percent(seen)
            ));
        }
    }
    let unused = (0..problem.fit.pools.len())
        .filter(|&pool| !problem.fit.pools[pool].known && utilisation(forecast, pool) < 1e-6);
    let unused = problem.sites(unused);
    if !unused.is_empty() {
        caveats.push(format!("nothing is sent to {unused}; give it a share with --weights"));
    }
    if let Some(load) = question.load.filter(|load| load.ln().abs() > FAR_LOAD.ln()) {
        caveats.push(format!("{load} times the load is far outside what the window showed; calls without spans are taken not to slow down"));
    }
    let assumed = (0..problem.fit.branches.len())
        .filter(|&branch| {
            problem.fit.branches[branch].delay_is_assumed
                && forecast.state.branch_rates[branch]
                    > 1e-6 * as_seen.state.entry_rates.iter().sum::<f64>()
        })
        .filter_map(|branch| model.application.destination(branch));
    let assumed = problem.sites(assumed.unique());
    if !assumed.is_empty() {
        caveats.push(format!("the window shows no call to {assumed}, so the longest round trip seen stands in; give one with --round-trip"));
    }
    let is_added = |place: &str| {
        problem
            .fit
            .pools
            .iter()
            .any(|pool| !pool.known && locality::same(&pool.site.locality, place))
    };
    for (place, _) in question.round_trips.iter().filter(|(place, _)| !is_added(place)) {
        caveats.push(format!("no pods are added in {place}, and --round-trip does not replace a round trip that the window shows"));
    }
    caveats
}
