//! What weakens an answer without stopping it, each with its remedy.

use itertools::Itertools;

use crate::api::cost_model::ComputePrice;
use crate::control::diagnose::{guards, silence};
use crate::control::forecast::forecaster::Forecast;
use crate::control::optimise::region::ONE_POINT;
use crate::control::problem::fitted::Problem;
use crate::control::step::bounds;
use crate::mesh::target::ejection_advice;
use crate::units::listed;

/// The warnings that hold for any question about a window, with these pools `resized`.
pub fn of_the_fit(problem: &Problem, resized: &[usize]) -> Vec<String> {
    let few = guards::enough_requests(problem).err().map(|why| why.to_string());
    let misspelt = about(listed(problem.misspelt.iter().map(ToString::to_string)), |names| {
        format!("spec.services names {names}, which the telemetry does not; is it misspelt?")
    });
    let unplaced = about(problem.sites(problem.unplaced_callers.iter().copied()), |sites| {
        format!(
            "calls from {sites} are taken to keep their split, because their pods have no locality; list them under spec.localities"
        )
    });
    // Where they are all that there is, they are the reason for a hold.
    let bypasses = problem.bypasses().filter(|_| !problem.seen.splits.rows.is_empty());
    let is_steered = |service| steered(problem).any(|it| problem.fit.pools[it].service == service);
    [few, unpriced(problem), misspelt, unknown_cores(problem, resized), unplaced]
        .into_iter()
        .flatten()
        .chain(bypasses)
        .chain(problem.flaws.warnings(is_steered))
        .chain(super::findings::warnings(problem))
        .collect()
}

/// Those, and the warnings that bear on a step.
pub fn of_the_step(problem: &Problem, as_seen: &Forecast<f64>) -> Vec<String> {
    let overloaded = about(problem.sites(as_seen.overloaded()), |sites| {
        format!(
            "the model finds {sites} overloaded; if that is not so, check spec.services and samplingPercent"
        )
    });
    let unmatched =
        about(listed(bounds::unmatched(problem).map(|bound| bound.to.clone())), |names| {
            format!("spec.shares names {names}, which no steered row sends to")
        });
    let stuck = (problem.snapshot.policy.step.max_change < ONE_POINT).then(|| {
        format!("spec.step.maxChange is under {ONE_POINT}, too short to move a single point")
    });
    let choices = &problem.seen.splits.choices;
    let routes = problem.seen.splits.rows.iter().filter(|row| silence::is_route(problem, row));
    let of_routes = routes.flat_map(|row| row.choices.clone()).collect_vec();
    let failing = silence::silent(problem).filter(|choice| of_routes.contains(choice));
    let failing = failing.map(|choice| choices[choice].key.clone());
    let failing = about(listed(failing), |names| {
        format!(
            "no pod serves {names}, and a route fails that share of its calls; if it is gone for good, give it max: 0 under spec.shares"
        )
    });
    of_the_fit(problem, &[])
        .into_iter()
        .chain([overloaded, failing, unmatched, stuck].into_iter().flatten())
        .chain(ejection_advice(problem.snapshot.targets))
        .collect()
}

fn about(things: String, warning: impl FnOnce(&str) -> String) -> Option<String> {
    (!things.is_empty()).then(|| warning(&things))
}

fn steered<'a>(problem: &'a Problem) -> impl Iterator<Item = usize> + 'a {
    problem.seen.splits.choices.iter().flat_map(|choice| &choice.pools).copied().unique()
}

/// A mistyped locality makes a site free, and so draws all the traffic to it.
fn unpriced(problem: &Problem) -> Option<String> {
    let (pools, prices) = (&problem.fit.pools, &problem.tariff.compute);
    let is_priced = |pool: usize| prices[pool] != ComputePrice::default();
    let has_priced_peer = |pool: usize| {
        (0..pools.len()).any(|peer| pools[peer].service == pools[pool].service && is_priced(peer))
    };
    about(
        problem.sites(steered(problem).filter(|&pool| !is_priced(pool) && has_priced_peer(pool))),
        |sites| {
            format!(
                "no price matches {sites}, which so counts as free; correct the CostModel, or give it a price of 0"
            )
        },
    )
}

fn unknown_cores(problem: &Problem, resized: &[usize]) -> Option<String> {
    let pools = &problem.fit.pools;
    let bounded = steered(problem)
        .chain(resized.iter().copied())
        .filter(|&pool| pools[pool].cores_are_a_bound)
        .unique_by(|&pool| pools[pool].service);
    let at_least = |pool: usize| {
        format!(
            "{} (at least {})",
            pools[pool].site.service, problem.fit.application.pools[pool].cores
        )
    };
    about(listed(bounded.map(at_least)), |services| {
        format!(
            "the telemetry gives only a lower bound on the cores of {services}, so no more is counted on; set spec.services[].cores or a CPU limit"
        )
    })
}
