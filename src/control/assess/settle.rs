//! Where the controller would come to rest: its own problem, margins and room, with no step limit.

use std::collections::BTreeMap;

use itertools::{Itertools, izip};

use super::assessment::{Assessment, Compared, Flow, Latency, PerMonth, ServiceSaving};
use crate::api::cloud::HOURS_A_MONTH;
use crate::api::policy::Objective;
use crate::api::row::Row;
use crate::control::diagnose::aside::Aside;
use crate::control::diagnose::headroom::Surges;
use crate::control::diagnose::health::Health;
use crate::control::diagnose::margins::{self, Course};
use crate::control::diagnose::{guards, implied, slips};
use crate::control::forecast::forecaster::Forecast;
use crate::control::hold::HoldReason;
use crate::control::memory::Memory;
use crate::control::optimise::region;
use crate::control::optimise::trust_region;
use crate::control::outcome::Code;
use crate::control::problem::fitted::Problem;
use crate::control::report::warnings;
use crate::control::snapshot::Snapshot;
use crate::control::step::bounds;
use crate::control::step::room::Room;
use crate::fit::{History, Measured};
use crate::mesh::locality;
use crate::mesh::selection::located;
use crate::mesh::target::Target;

/// The window as it was, under the settled weights, and under Istio's locality failover.
type Forecasts<'a> = [&'a Forecast<f64>; 3];

/// Assesses the snapshot's window.
pub fn assess(snapshot: &Snapshot) -> Result<Assessment, HoldReason> {
    let (drafted, history) = (implied::drafted(snapshot), &mut History::default());
    let policy = drafted.as_ref().unwrap_or(snapshot.policy);
    let mut problem = Problem::new(Snapshot { policy, ..*snapshot }, history, |_, _| Ok(()))?;
    if problem.fit.pools.iter().all(|pool| pool.site.locality.is_empty()) {
        let why = "no pod has a known zone; give -f what `kubectl get pods,nodes,services,destinationrules -A -o yaml` \
                   printed while the telemetry was taken";
        return Err(HoldReason::new(Code::UnknownLocality, why));
    }
    let now = problem.forecaster(&problem.seen).at_shares(&problem.fit.shares)?;
    let failover = problem
        .focused(&problem.seen, &problem.seen.shares(&problem.seen.failover(snapshot.targets)))?;
    let written: Vec<Row> = snapshot.targets.iter().flat_map(Target::rows).collect();
    let health = Health::new(&problem, &Memory::default());
    let aside = Aside::take_from(&mut problem, &now, &health, &written, |_| true);
    // In a cluster, the floor soon shows the ways that a short recording does not.
    problem
        .seen
        .splits
        .choices
        .iter_mut()
        .for_each(|choice| choice.is_known |= !choice.pools.is_empty());

    let (model, is_steered) = (&problem.seen, !problem.seen.splits.rows.is_empty());
    let percents =
        if is_steered { settle(&problem, &now, drafted.is_some(), history)? } else { Vec::new() };
    let settled = problem.forecaster(model).at(&region::shares(&percents))?;
    let forecasts = [&now, &settled, &failover];
    let [cost, attainable, locality_failover] =
        forecasts.map(|forecast| forecast.cost * HOURS_A_MONTH);
    let busiest = |forecast: &Forecast<f64>| {
        forecast.state.pools.iter().map(|pool| pool.congestion.utilisation).fold(0.0, f64::max)
    };
    let zone = |pool: usize| {
        let place = &problem.fit.pools[pool].site.locality;
        if place.is_empty() {
            String::new()
        } else {
            locality::spoken(&locality::zone_key(place)).to_owned()
        }
    };
    let (zones, unplaced): (Vec<_>, Vec<_>) = flows(&problem, forecasts, zone)
        .into_iter()
        .partition(|flow| !flow.from.is_empty() && !flow.to.is_empty());
    let bytes = |flows: &[Flow]| flows.iter().fold(0.0, |sum, flow| sum + flow.gigabytes.now);
    let names = names(&problem);
    Ok(Assessment {
        currency: snapshot.prices.currency.clone().unwrap_or_default(),
        per_month: PerMonth {
            now: cost,
            attainable,
            saving: cost - attainable,
            telemetry: problem.telemetry_cost(&now.state) * HOURS_A_MONTH,
            locality_failover,
        },
        services: services(&problem, forecasts, &names),
        objectives: latencies(&problem, forecasts),
        unplaced_share: bytes(&unplaced)
            / (bytes(&unplaced) + bytes(&zones)).max(f64::MIN_POSITIVE),
        zones,
        calls: flows(&problem, forecasts, |pool| names[pool].clone()),
        headroom: Surges::new(&problem, model)
            .report(&region::shares(&percents), &written)
            .filter(|_| is_steered),
        busiest: Compared::of(forecasts.map(busiest)),
        seconds: problem.coverage.seconds,
        requests_per_second: now.state.entry_rates.iter().sum(),
        weights: model.splits.all_rows(snapshot.targets, &percents),
        warnings: (warnings::of_the_step(&problem, &now).into_iter())
            .chain(slips::warnings(&problem))
            .chain(guards::window(&problem, "", None).err().map(|why| why.to_string()))
            .collect(),
        left_alone: aside.targets.into_values().collect(),
        ..Assessment::default()
    })
}

fn settle(
    problem: &Problem,
    now: &Forecast<f64>,
    is_implied: bool,
    history: &mut History,
) -> Result<Vec<u32>, HoldReason> {
    let mut setpoints = margins::setpoints(problem, [now; 2], Course::Steady, history);
    let room = Room::new(problem, &problem.seen, history);
    let forecaster = room.forecaster();
    if is_implied {
        implied::tie(&mut setpoints, &forecaster.at(&problem.seen.splits.current())?);
    }
    let radius = bounds::unlimited(&bounds::region(problem, 1.0)?);
    Ok(trust_region::best(&forecaster, &setpoints, &bounds::region(problem, radius)?)?.percents)
}

/// For each pool, `namespace/name` of the Service that leads to it, or else of its own service.
fn names(problem: &Problem) -> Vec<String> {
    let own = |service: &str| {
        service
            .rsplit_once('.')
            .map_or(service.to_owned(), |(name, namespace)| format!("{namespace}/{name}"))
    };
    let mut names = problem.fit.pools.iter().map(|pool| own(&pool.site.service)).collect_vec();
    let (splits, snapshot) = (&problem.seen.splits, &problem.snapshot);
    for row in &splits.rows {
        let target = &snapshot.targets[row.target].name;
        let service = snapshot.adoption.services.get(target).unwrap_or(target);
        let pools = splits.choices[row.choices.clone()].iter().flat_map(|choice| &choice.pools);
        pools.for_each(|&pool| names[pool].clone_from(service));
    }
    names
}

fn services(
    problem: &Problem,
    [now, settled, _]: Forecasts,
    names: &[String],
) -> Vec<ServiceSaving> {
    let steered =
        problem.seen.splits.choices.iter().flat_map(|choice| choice.pools.iter().copied()).unique();
    let [before, after] =
        [now, settled].map(|it| problem.tariff.by_pool(&problem.fit.application, &it.state));
    let mut services = BTreeMap::<&str, ServiceSaving>::new();
    for pool in steered {
        let (namespace, name) = located("", &names[pool]);
        let service = services.entry(&names[pool]).or_default();
        (service.namespace, service.name) = (namespace.to_owned(), name.to_owned());
        service.requests_per_second += now.state.pools[pool].rate;
        service.cost_per_month += before[pool] * HOURS_A_MONTH;
        service.saving_per_month += (before[pool] - after[pool]) * HOURS_A_MONTH;
    }
    services
        .into_values()
        .sorted_by(|a, b| b.saving_per_month.total_cmp(&a.saving_per_month))
        .collect()
}

/// The model gives the change, and the window the level.
fn latencies(problem: &Problem, forecasts: Forecasts) -> Vec<Latency> {
    let objectives = izip!(0.., &problem.snapshot.policy.objectives, &problem.measured);
    let latencies = objectives.map(|(at, objective, measured): (usize, &Objective, &Measured)| {
        let [now, settled, failover] = forecasts.map(|forecast| forecast.latencies[at].percentile);
        Latency {
            name: objective.name.clone(),
            percentile: objective.percentile,
            limit_seconds: objective.latency.seconds(),
            observed_seconds: measured.percentile,
            predicted_seconds: measured.percentile * settled / now.max(1e-12),
            locality_failover_seconds: measured.percentile * failover / now.max(1e-12),
        }
    });
    latencies.collect()
}

/// The calls between pools, summed over those that have the same `name`.
fn flows(problem: &Problem, forecasts: Forecasts, name: impl Fn(usize) -> String) -> Vec<Flow> {
    let application = &problem.fit.application;
    let mut sums = BTreeMap::<_, [[f64; 3]; 2]>::new();
    for (at, branch) in application.branches.iter().enumerate() {
        let Some(to) = application.destination(at) else { continue };
        let [gigabytes, cost] = sums.entry((name(branch.from), name(to))).or_default();
        for (case, forecast) in forecasts.iter().enumerate() {
            let rate = forecast.state.branch_rates[at] * HOURS_A_MONTH;
            gigabytes[case] += rate * 3_600.0 * branch.bytes * 1e-9;
            cost[case] += rate * problem.tariff.of_transfer(at);
        }
    }
    let flow = |((from, to), [gigabytes, cost]): (_, [[f64; 3]; 2])| Flow {
        from,
        to,
        gigabytes: Compared::of(gigabytes),
        cost_per_month: Compared::of(cost),
    };
    sums.into_iter().map(flow).collect()
}
