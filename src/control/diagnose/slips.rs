//! What a policy or its prices say that is valid, but probably not meant.

use itertools::Itertools;

use crate::control::problem::fitted::Problem;
use crate::mesh::locality;
use crate::units::{listed, significant};

/// A limit of whole minutes that is this many times the measured latency was meant in milliseconds.
const FAR_TOO_LONG: f64 = 100.0;

/// A warning for each, with its remedy.
pub fn warnings(problem: &Problem) -> Vec<String> {
    let mut warnings = Vec::new();
    for (objective, measured) in problem.snapshot.policy.objectives.iter().zip(&problem.measured) {
        let (name, percentile, limit) =
            (&objective.name, objective.percentile, objective.latency.seconds());
        if percentile < 1.0 {
            let meant = significant(100.0 * percentile, 4);
            warnings.push(format!(
                "the percentile of the objective {name} is {percentile}, which limits only the quickest requests; did you mean {}?",
                meant.trim_end_matches('0').trim_end_matches('.')
            ));
        }
        if limit % 60.0 == 0.0 && limit > 60.0 && limit > FAR_TOO_LONG * measured.percentile {
            warnings.push(format!(
                "the latency of the objective {name} is {0} minutes; did you mean {0}ms?",
                limit / 60.0
            ));
        }
    }
    warnings.extend(idle_prices(problem));
    let has_sizes = problem.fit.application.branches.iter().any(|branch| branch.bytes > 0.0);
    if !has_sizes
        && problem.snapshot.prices.compute.is_empty()
        && !problem.snapshot.prices.transfer.is_empty()
    {
        warnings.push("the telemetry gives no sizes of requests or responses, so the prices of transfer come to nothing; use access logs".into());
    }
    let hidden = problem.snapshot.targets.iter().filter_map(|target| {
        Some(format!("DestinationRule {} hides {}", target.name, target.reach.hides.as_ref()?))
    });
    let hidden = listed(hidden);
    warnings.extend((!hidden.is_empty()).then(|| {
        format!("{hidden}, since Istio does not merge rules; copy those settings into it")
    }));
    warnings
}

/// A price that matches nothing reads as "there is nothing to save".
fn idle_prices(problem: &Problem) -> Option<String> {
    let (snapshot, pools) = (&problem.snapshot, &problem.fit.pools);
    snapshot.policy.cost_model.as_ref()?;
    let declared = snapshot.policy.localities.iter().map(|locality| &locality.name);
    let places = pools
        .iter()
        .map(|pool| &pool.site.locality)
        .chain(&snapshot.registry.localities)
        .chain(declared);
    let places = places.sorted().dedup().collect_vec();
    let (compute, transfer) = (&snapshot.prices.compute, &snapshot.prices.transfer);
    let patterns = compute
        .iter()
        .map(|price| &price.locality)
        .chain(transfer.iter().flat_map(|price| [&price.from, &price.to]));
    let localities = patterns
        .unique()
        .filter(|pattern| !places.iter().any(|place| locality::covers(pattern, place)));
    let localities = localities.map(|pattern| {
        match places.iter().find(|place| place.split('/').contains(&locality::spoken(pattern))) {
            Some(meant) => format!("the locality {pattern} (did you mean {meant}?)"),
            None => format!("the locality {pattern}"),
        }
    });
    let services = problem.tariff.unknown_services.iter().map(|name| format!("the service {name}"));
    // Without any locality, the hold says what is missing.
    let is_placed = places.iter().any(|place| !place.is_empty());
    let idle = listed(localities.filter(|_| is_placed).chain(services));
    (!idle.is_empty()).then(|| {
        format!("the CostModel names {idle}, which no pod matches; correct or remove those prices")
    })
}
