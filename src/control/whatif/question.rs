//! A question about other weights, load or pods, put to one fit of a window.

use crate::control::diagnose::guards;
use crate::control::forecast::forecaster::Forecast;
use crate::control::forecast::steered::SteeredModel;
use crate::control::hold::HoldReason;
use crate::control::outcome::Code;
use crate::control::problem::fitted::Problem;
use crate::control::snapshot::Snapshot;
use crate::fit::premises::Lean;
use crate::fit::{Coverage, FitError, History, PoolFacts, Setup, Site, Traffic};
use crate::mesh::locality;
use crate::model::application::Pool;
use crate::units;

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

/// One fit's answer.
pub(super) struct Answer<'a> {
    pub problem: Problem<'a>,
    /// The model under the question, with the share of each branch.
    pub model: SteeredModel,
    pub shares: Vec<f64>,
    /// The pods in each pool.
    pub pods: Vec<u32>,
    pub as_seen: Forecast<f64>,
    pub forecast: Forecast<f64>,
}

impl<'a> Answer<'a> {
    /// Fits the snapshot's window with a `lean`, and asks the model `question`.
    pub fn new(
        snapshot: &Snapshot<'a>,
        question: &Question,
        lean: Lean,
        history: &mut History,
    ) -> Result<Self, HoldReason> {
        let mut counts = Vec::new();
        let problem = Problem::leaning(*snapshot, lean, history, |setup, traffic| {
            counts = add_sites(question, setup, traffic)?;
            Ok(())
        })?;
        if problem.coverage.requests < Coverage::LEAST_REQUESTS {
            guards::enough_requests(&problem)?;
        }
        let pods_of = |site: &Site| {
            counts.iter().rev().find(|(asked, _)| is_at(site, asked)).map(|&(_, pods)| pods)
        };
        let asked = |(facts, pool): (&PoolFacts, &Pool)| {
            pods_of(&facts.site).filter(|_| !pool.is_shared_wait()).unwrap_or(facts.pods)
        };
        let pods: Vec<u32> =
            problem.fit.pools.iter().zip(&problem.fit.application.pools).map(asked).collect();
        let mut model = problem.seen.clone();
        for (position, pool) in problem
            .fit
            .pools
            .iter()
            .enumerate()
            .filter(|&(position, pool)| pool.pods != pods[position])
        {
            model.resize(position, pods[position]);
            let family = |position: usize| model.application.pools[position].family;
            if (0..pods.len()).all(|other| family(other) != family(position) || pods[other] == 0) {
                return Err(bad_question(format!("{} would have no pods left", pool.site.service)));
            }
        }
        model.scale_load(question.load.unwrap_or(1.0));

        let as_seen = problem.focused(&problem.seen, &problem.fit.shares)?;
        let shares = model.shares(&weights(&problem, question)?);
        let forecast = problem.focused(&model, &shares)?;
        Ok(Self { problem, model, shares, pods, as_seen, forecast })
    }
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
