//! The targets that a step leaves as they are, while it goes on with the others: Services that
//! weights would not improve, and targets whose part of the window cannot be trusted.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;

use super::guards;
use super::health::Health;
use crate::api::cloud::HOURS_A_MONTH;
use crate::api::row::Row;
use crate::control::forecast::forecaster::Forecast;
use crate::control::forecast::splits::SteeredRow;
use crate::control::hold::HoldReason;
use crate::control::outcome::Code;
use crate::control::places;
use crate::control::problem::fitted::Problem;
use crate::mesh::adoption::LeftAlone;
use crate::mesh::locality;
use crate::mesh::target::Target;
use crate::units;

/// A Service is zone-local already if this share of its calls goes where they are cheapest.
const LOCAL: f64 = 0.95;
/// Where an objective is missed, weights may help a Service that has a pool this busy.
const BUSY: f64 = 0.6;
/// A rule cannot be steered if callers without a locality make this share of its calls.
const UNPLACED_CALLS: f64 = 0.2;

/// What a step leaves out.
#[derive(Debug, Default)]
pub struct Aside {
    /// By the target's position.
    pub targets: BTreeMap<usize, LeftAlone>,
    /// Why some of them cannot be trusted.
    pub held: BTreeMap<usize, HoldReason>,
    /// The rules to make, the largest saving first.
    pub to_make: Vec<String>,
}

/// What weights could do for one target, leaving aside how busy its pools would get.
#[derive(Clone, Default)]
struct Prospect {
    saving_per_hour: f64,
    calls: f64,
    /// The calls that go to their caller's zone, and could go nowhere cheaper.
    local_calls: f64,
    pools: BTreeSet<usize>,
    /// Whether `spec.shares` bounds it, or one of its pools is unwell.
    is_needed: bool,
}

impl Aside {
    /// Chooses them, and stops steering them in `problem`. `is_swamped` is as for the guards.
    pub fn take_from(
        problem: &mut Problem,
        as_seen: &Forecast<f64>,
        health: &Health,
        originals: &[Row],
        is_swamped: impl Fn(usize) -> bool,
    ) -> Self {
        let (mut aside, prospects) = (Self::default(), prospects(problem, as_seen, health));
        let (targets, adoption) = (problem.snapshot.targets, problem.snapshot.adoption);
        let mut held = held(problem, as_seen, health, is_swamped);
        let spares_any = |held: &BTreeMap<usize, HoldReason>| {
            problem.seen.splits.rows.iter().any(|row| !held.contains_key(&row.target))
        };
        let is_any_trusted = spares_any(&held);
        // Danger is left at once, whatever a guard says.
        for target in unwell(problem, health) {
            held.remove(&target);
        }
        // If no target can move, the whole window is held, as with one target.
        if !spares_any(&held) {
            held.clear();
        }

        let originals = originals.iter().into_group_map_by(|row| &row.target);
        let by_saving = |a: &usize, b: &usize| {
            prospects[*b].saving_per_hour.total_cmp(&prospects[*a].saving_per_hour)
        };
        for position in (0..targets.len()).sorted_by(by_saving) {
            let name = &targets[position].name;
            let service = adoption.services.get(name);
            let is_untouched =
                originals.get(name).into_iter().flatten().copied().eq(&targets[position].rows());
            let is_new = adoption.unmade.contains(name);
            let why = match held.get(&position) {
                Some(why) => Some((why.code.to_string(), why.to_string())),
                None if service.is_none() || !is_untouched => None,
                None => no_gain(problem, as_seen, position, &prospects[position])
                    .or_else(|| {
                        let waits = is_new && Some(aside.to_make.len()) == adoption.most_new;
                        waits.then(|| {
                            (
                                "Waiting",
                                "rules are made a few at a time, the largest saving first".into(),
                            )
                        })
                    })
                    .map(|(reason, why)| (reason.to_owned(), why)),
            };
            match why {
                Some((reason, why)) => {
                    aside
                        .targets
                        .insert(position, LeftAlone::new(service.unwrap_or(name), reason, why));
                }
                None => aside.to_make.extend(is_new.then(|| name.clone())),
            }
        }
        if is_any_trusted {
            problem.unplaced.clear();
        }
        problem.seen.splits.set_aside(|target| aside.targets.contains_key(&target));
        Self { held, ..aside }
    }

    /// Fails if it left `problem` nothing, for a reason that is no fault.
    pub fn leaves_something(&self, problem: &Problem) -> Result<(), HoldReason> {
        let gainless = self.targets.values().filter(|left| left.reason != "NoCalls").collect_vec();
        if !problem.seen.splits.rows.is_empty()
            || gainless.is_empty()
            || !problem.unplaced.is_empty()
        {
            return Ok(());
        }
        Err(self.held.values().next().cloned().unwrap_or_else(|| {
            let why = gainless.iter().map(|left| format!("{}: {}", left.service, left.message));
            HoldReason::new(
                Code::Settled,
                format!("there is nothing to save ({})", units::joined(why, "; ")),
            )
        }))
    }

    /// Those of `targets` that it does not leave out.
    pub fn others(&self, targets: &[Target]) -> Vec<Target> {
        let others = targets.iter().enumerate().filter(|(at, _)| !self.targets.contains_key(at));
        others.map(|(_, target)| target.clone()).collect()
    }

    /// A warning for the targets that cannot be trusted.
    pub fn warning(&self) -> Option<String> {
        let why = units::joined(self.held.values().map(ToString::to_string).unique(), "; ");
        (!why.is_empty())
            .then(|| format!("some targets keep their weights while the others move: {why}"))
    }
}

fn no_gain(
    problem: &Problem,
    as_seen: &Forecast<f64>,
    target: usize,
    prospect: &Prospect,
) -> Option<(&'static str, String)> {
    let is_busy = |&pool: &usize| as_seen.state.pools[pool].congestion.utilisation > BUSY;
    let (saving, least) =
        (prospect.saving_per_hour * HOURS_A_MONTH, problem.snapshot.policy.least_saving());
    if let Some(place) = problem.undivided.get(&target) {
        Some(("OneLocality", format!("all of its pods are in {}", locality::spoken(place))))
    } else if prospect.calls == 0.0 {
        Some(("NoCalls", "no placed proxy that applies its rule was seen to call it".into()))
    } else if prospect.is_needed || (problem.is_missing() && prospect.pools.iter().any(is_busy)) {
        None
    } else if prospect.local_calls >= LOCAL * prospect.calls {
        Some(("AlreadyLocal", "its calls stay in their zone already".into()))
    } else if saving <= least {
        let money = |amount| units::money(amount, problem.snapshot.prices.currency.as_deref());
        Some((
            "SavesTooLittle",
            format!(
                "weights would save {} a month, and the minimum is {}",
                money(saving),
                money(least)
            ),
        ))
    } else {
        None
    }
}

fn prospects(problem: &Problem, as_seen: &Forecast<f64>, health: &Health) -> Vec<Prospect> {
    let (application, splits, snapshot) =
        (&problem.fit.application, &problem.seen.splits, &problem.snapshot);
    // For each choice, the cost an hour and the calls if it took all of its row's.
    let mut whole = vec![(0.0, 0.0); splits.choices.len()];
    for binding in &splits.bindings {
        let ways =
            || binding.0.iter().flat_map(|group| group.ways.iter().map(move |way| (group, way)));
        let calls: f64 = ways()
            .map(|(_, way)| way.branch)
            .unique()
            .map(|at| as_seen.state.branch_rates[at])
            .sum();
        for (group, way) in ways() {
            if let (Some(choice), Some(node)) = (way.choice, application.branches[way.branch].node)
            {
                let (node, calls) = (&application.nodes[node], calls * group.part * way.part);
                whole[choice].0 += calls
                    * problem.tariff.of_call(way.branch, node.pool, application.mean_demand(node));
                whole[choice].1 += calls;
            }
        }
    }
    let mut prospects = vec![Prospect::default(); snapshot.targets.len()];
    for row in &splits.rows {
        let (prospect, name) = (&mut prospects[row.target], &snapshot.targets[row.target].name);
        let served = || row.choices.clone().filter(|&at| !splits.choices[at].pools.is_empty());
        let cheapest = served().map(|at| whole[at].0).fold(f64::INFINITY, f64::min);
        let floor = f64::from(snapshot.policy.step.min_weight) / 100.0;
        for at in served() {
            let (choice, (cost, calls)) = (&splits.choices[at], whole[at]);
            prospect.saving_per_hour += (choice.share - floor) * (cost - cheapest);
            prospect.calls += choice.share * calls;
            if locality::same(&choice.key, &row.from) && cost <= cheapest {
                prospect.local_calls += choice.share * calls;
            }
            prospect.pools.extend(&choice.pools);
            prospect.is_needed |= (row.is_written && health.is_unwell(choice))
                || places::allowed(snapshot.policy, 0, name, &row.from, &choice.key) != (0, 100);
        }
    }
    prospects
}

/// The targets that a guard holds.
fn held(
    problem: &Problem,
    as_seen: &Forecast<f64>,
    health: &Health,
    is_swamped: impl Fn(usize) -> bool,
) -> BTreeMap<usize, HoldReason> {
    let (application, splits) = (&problem.fit.application, &problem.seen.splits);
    let family = |pool: usize| application.pools[pool].family;
    let mut held = BTreeMap::new();
    for (position, row) in splits.rows.iter().enumerate() {
        let branches = || row.links.iter().flat_map(|&link| application.links[link].clone());
        let called = branches().find_map(|branch| application.destination(branch)).map(family);
        let calls_from = |is_caller: &dyn Fn(usize) -> bool| -> f64 {
            let leads_here = |&at: &usize| application.destination(at).map(family) == called;
            let branches = (0..application.branches.len())
                .filter(|&at| is_caller(application.branches[at].from));
            branches.filter(leads_here).map(|at| as_seen.state.branch_rates[at]).sum()
        };
        let is_unplaced = !problem.unplaced.is_empty()
            && !held.contains_key(&row.target)
            && (problem.unplaced.iter().any(|&pool| Some(family(pool)) == called)
                || calls_from(&|pool| problem.unplaced.contains(&pool))
                    > UNPLACED_CALLS * calls_from(&|_| true));
        let verdict = if is_unplaced {
            guards::targets(problem)
        } else {
            guards::row(problem, position, health, &is_swamped)
        };
        if let Err(why) = verdict {
            held.entry(row.target).or_insert(why);
        }
    }
    held
}

/// The targets that have an unwell pool, and somewhere else to go.
fn unwell<'a>(problem: &'a Problem, health: &'a Health) -> impl Iterator<Item = usize> {
    let splits = &problem.seen.splits;
    let can_leave = |row: &&SteeredRow| {
        let choices = &splits.choices[row.choices.clone()];
        choices.iter().any(|it| !it.pools.is_empty() && !health.is_unwell(it))
            && choices.iter().any(|it| health.is_unwell(it))
    };
    splits.rows.iter().filter(can_leave).map(|row| row.target)
}
