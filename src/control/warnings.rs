//! What weakens an answer without stopping it, each with its remedy.

use itertools::Itertools;

use super::explain::listed;
use super::forecast::Forecast;
use super::region::ONE_POINT;
use super::study::Study;
use super::{bounds, guards, health};
use crate::api::ComputePrice;

/// The warnings that hold for any question about a window, with these pools `resized`.
pub fn of_the_fit(study: &Study, resized: &[usize]) -> Vec<String> {
    let few = guards::enough_requests(study).err().map(|unsure| unsure.to_string());
    let misspelt = about(listed(study.misspelt.iter().map(ToString::to_string)), |names| {
        format!("spec.services names {names}, which the telemetry does not; is it misspelt?")
    });
    let unplaced = about(study.sites(study.unplaced_callers.iter().copied()), |sites| {
        format!(
            "calls from {sites} are taken to keep their split, because their pods have no locality; list them under spec.localities"
        )
    });
    [few, unpriced(study), misspelt, unknown_cores(study, resized), unplaced]
        .into_iter()
        .flatten()
        .collect()
}

/// Those, and the warnings that bear on a step.
pub fn of_the_step(study: &Study, as_seen: &Forecast<f64>) -> Vec<String> {
    let overloaded = about(study.sites(as_seen.overloaded()), |sites| {
        format!(
            "the model finds {sites} overloaded; if that is not so, check spec.services and samplingPercent"
        )
    });
    let unmatched =
        about(listed(bounds::unmatched(study).map(|bound| bound.to.clone())), |names| {
            format!("spec.shares names {names}, which no steered row sends to")
        });
    let stuck = (study.snapshot.policy.step.max_change < ONE_POINT).then(|| {
        format!("spec.step.maxChange is under {ONE_POINT}, too short to move a single point")
    });
    let choices = &study.seen.splits.choices;
    let failing = health::silent_destinations(study).map(|choice| choices[choice].key.clone());
    let failing = about(listed(failing), |names| {
        format!(
            "no pod serves {names}, and a route fails that share of its calls; if it is gone for good, give it max: 0 under spec.shares"
        )
    });
    of_the_fit(study, &[])
        .into_iter()
        .chain([overloaded, failing, unmatched, stuck].into_iter().flatten())
        .collect()
}

fn about(things: String, warning: impl FnOnce(&str) -> String) -> Option<String> {
    (!things.is_empty()).then(|| warning(&things))
}

fn steered<'a>(study: &'a Study) -> impl Iterator<Item = usize> + 'a {
    study.seen.splits.choices.iter().flat_map(|choice| &choice.pools).copied().unique()
}

/// A mistyped locality makes a site free, and so draws all the traffic to it.
fn unpriced(study: &Study) -> Option<String> {
    let (pools, prices) = (&study.fit.pools, &study.tariff.compute);
    let is_priced = |pool: usize| prices[pool] != ComputePrice::default();
    let has_priced_peer = |pool: usize| {
        (0..pools.len()).any(|peer| pools[peer].service == pools[pool].service && is_priced(peer))
    };
    about(
        study.sites(steered(study).filter(|&pool| !is_priced(pool) && has_priced_peer(pool))),
        |sites| {
            format!(
                "no price matches {sites}, which so counts as free; correct the CostModel, or give it a price of 0"
            )
        },
    )
}

fn unknown_cores(study: &Study, resized: &[usize]) -> Option<String> {
    let pools = &study.fit.pools;
    let bounded = steered(study)
        .chain(resized.iter().copied())
        .filter(|&pool| pools[pool].cores_are_a_bound)
        .unique_by(|&pool| pools[pool].service);
    let at_least = |pool: usize| {
        format!(
            "{} (at least {})",
            pools[pool].site.service, study.fit.application.pools[pool].cores
        )
    };
    about(listed(bounded.map(at_least)), |services| {
        format!(
            "the telemetry gives only a lower bound on the cores of {services}, so no more is counted on; set spec.services[].cores or a CPU limit"
        )
    })
}
