//! Where a question lies outside what the window can speak for.

use itertools::Itertools;

use super::question::{Answer, Question};
use crate::control::forecast::forecaster::Forecast;
use crate::mesh::locality;
use crate::model::saturation::NEAR_SATURATION;
use crate::units;

/// A pool that would be this much busier than any of its service was, and this busy, is far outside
/// what the window showed.
const FAR_BUSIER: f64 = 0.3;
const BUSY: f64 = 0.7;
const FAR_LOAD: f64 = 2.0;

/// Those of `answer`. Cores that are only bounded are judged by the `gloomy` one, which has the fewest.
pub(super) fn caveats(question: &Question, answer: &Answer, gloomy: &Answer) -> Vec<String> {
    let Answer { problem, model, as_seen, forecast, .. } = answer;
    let mut caveats = Vec::new();
    let utilisation =
        |forecast: &Forecast<f64>, pool: usize| forecast.state.pools[pool].congestion.utilisation;
    let busiest_first = |a: &(usize, _), b: &(usize, _)| {
        utilisation(forecast, b.0).total_cmp(&utilisation(forecast, a.0))
    };
    for (position, pool) in problem.fit.pools.iter().enumerate().sorted_by(busiest_first) {
        let Answer { as_seen, forecast, .. } = if pool.cores_are_a_bound { gloomy } else { answer };
        let is_shared = |pool: usize| model.application.pools[pool].is_shared_wait();
        let alike = (0..problem.fit.pools.len()).filter(|&other| match is_shared(position) {
            true => other == position,
            false => !is_shared(other) && problem.fit.pools[other].service == pool.service,
        });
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
        caveats.push(format!("{load} times the load is far outside what the window showed; what did not slow down in it is taken not to"));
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
