//! Each pool's capacity, and what each visit would have taken with nobody in its way.

use foldhash::HashMap;
use itertools::Itertools;
use rayon::prelude::*;

use super::cores::Cores;
use super::elasticity::Stay;
use super::evidence::Service;
use super::load::{Load, Trust};
use super::makeup::Makeup;
use super::resource::{Resource, Suspicion};
use super::share;
use crate::fit::history::History;
use crate::fit::premises::{Findings, Premises};
use crate::fit::setup::Capacity;
use crate::fit::topology::observed::Observed;
use crate::model::application::{Discipline, Empirical, Inflow, Pool, Variability};
use crate::stats::moments::Moments;

/// Counting this many times the work that the queueing speaks for is counting more.
const OVERCOUNTED: f64 = 1.05;
/// The evidence on this many services is held at a time.
const SERVICES_AT_ONCE: usize = 16;

/// The pools, and the time spent in them.
#[derive(Default)]
pub(crate) struct Work {
    pub pools: Vec<Pool>,
    /// Each visit's own time, less what it lost to other requests, in seconds.
    pub alone: Vec<f64>,
    /// One for each pool.
    pub parts: Vec<Parts>,
    /// For each service that has one, what all its pods queue for.
    pub resources: Vec<(usize, Resource)>,
}

/// What the time in one pool is made of.
#[derive(Debug, Clone)]
pub(crate) struct Parts {
    /// The share of the time alone that is work on a core.
    pub work: f64,
    /// The time that this work took, over what it would have taken alone.
    pub slowdown: f64,
    /// The mean seconds of own time that are not in the pool's overhead.
    pub at_the_cores: f64,
    /// Whether the cores are only a lower bound.
    pub cores_are_a_bound: bool,
    pub findings: Findings,
}

impl Work {
    pub fn new(
        observed: &Observed,
        variability: &[Variability],
        premises: &Premises,
        history: &mut History,
    ) -> Self {
        let mut work = Self { alone: vec![0.0; observed.traffic.visits.len()], ..Self::default() };
        let (facts, routing) = (&observed.pools.facts, routing(observed));
        let load = |pool: usize| {
            let variability = variability[observed.setup.families[facts[pool].service]];
            Load::new(observed, pool, routing[pool], variability)
        };
        let pools = (0..facts.len()).collect_vec();
        let services = pools.chunk_by(|&a, &b| facts[a].service == facts[b].service).collect_vec();
        // Only the history has to be taken in turn.
        for services in services.chunks(SERVICES_AT_ONCE) {
            let loads: Vec<Vec<Load>> = services
                .par_iter()
                .map(|pools| pools.iter().copied().map(load).collect())
                .collect();
            let evidence: Vec<Service> =
                loads.par_iter().map(|loads| Service::new(loads, premises.lean)).collect();
            evidence.iter().for_each(|service| work.add_service(service, premises, history));
        }
        work
    }

    fn add_service(&mut self, service: &Service, premises: &Premises, history: &mut History) {
        let (loads, makeup) = (service.loads, Makeup::of(service, premises, history));
        for (load, pool) in loads.iter().zip(&makeup.pools) {
            load.set_alone(pool, makeup.felt, &mut self.alone);
        }
        let total =
            |alone: &[f64], load: &Load| load.visits().map(|visit| alone[visit]).sum::<f64>();
        let lost = loads.iter().map(|load| load.own.sum - total(&self.alone, load)).collect_vec();
        let mean = |alone: &[f64]| -> f64 {
            loads
                .iter()
                .flat_map(Load::visits)
                .map(|visit| alone[visit])
                .collect::<Moments>()
                .mean()
        };
        let felt = makeup.felt * mean(&self.alone);
        let asked = makeup.known_work.unwrap_or(makeup.counted * mean(&self.alone));
        let held = self.take_out_shared_wait(loads, makeup.suspicion, premises, history);
        let share = match mean(&self.alone) {
            alone if alone > 0.0 => (asked.min(alone - held) / alone).clamp(share::LEAST, 1.0),
            _ => 1.0,
        };
        let is_overcounted = share * mean(&self.alone) > OVERCOUNTED * felt;

        let found = itertools::izip!(loads, makeup.pools, makeup.cores, lost);
        for (load, mut pool, cores, lost) in found {
            let held = load.held(&pool, |visit| share * self.alone[visit]);
            if let Discipline::Workers { squared_variation } = &mut pool.discipline {
                *squared_variation = held.squared_variation();
            }
            let trust = match load.staffing.capacity {
                _ if pool.is_throttled() || load.staffing.on_the_fullest < 1.0 => None,
                _ if is_overcounted => Some(Trust::ForNow),
                _ if !load.shows_pace(&pool) => None,
                Capacity::Cores(limit) if limit == pool.cores => Some(Trust::Weighed),
                Capacity::Workers(_) => Some(Trust::Weighed),
                Capacity::Cores(_) | Capacity::Unknown => Some(Trust::Whole),
            };
            if let Some(trust) = trust {
                pool.variability.residual = load.residual(&pool, held, lost, trust, history);
            }
            let work = share * total(&self.alone, load);
            let findings = Findings {
                streams: load
                    .visits()
                    .filter(|&visit| load.observed.traffic.visits[visit].is_stream())
                    .count(),
                work_share: makeup.known,
                overruled_limit: match load.staffing.capacity {
                    Capacity::Cores(limit) if limit > pool.cores => Some(limit),
                    _ => None,
                },
                has_mixed_sizes: load.staffing.on_the_fullest < 1.0,
            };
            // A request that waits is in flight, but on no core.
            let waiting = (1.0 - share) * total(&self.alone, load) / load.own.count.max(1.0);
            pool.overhead += waiting;
            self.parts.push(Parts {
                at_the_cores: load.own.mean() - waiting,
                work: share,
                slowdown: (1.0 + lost / work).max(1.0),
                cores_are_a_bound: matches!(cores, Cores::AtLeast(_)),
                findings,
            });
            self.pools.push(Pool { pods: load.facts().pods.into(), ..pool });
        }
    }

    /// Takes the queueing for whatever a service's pods share out of its visits' times. Returns the
    /// mean seconds for which a visit then holds that.
    fn take_out_shared_wait(
        &mut self,
        loads: &[Load],
        suspicion: Suspicion,
        premises: &Premises,
        history: &mut History,
    ) -> f64 {
        let (observed, facts) = (loads[0].observed, loads[0].facts());
        let key = format!("shared wait of {}", facts.site.service);
        if suspicion == Suspicion::None && !Resource::was_seen(&key, history) {
            return 0.0;
        }
        let visits = loads.iter().flat_map(Load::visits).filter(|&visit| observed.typical[visit]);
        let visits =
            visits.sorted_by_key(|&visit| observed.traffic.visits[visit].start_ns).collect_vec();
        let stay = |&visit: &usize| Stay {
            start_ns: observed.traffic.visits[visit].start_ns,
            seconds: self.alone[visit],
            kind: observed.graph.of_visit[visit],
        };
        let in_calls: Moments =
            visits.iter().map(|&visit| observed.duration(visit) - observed.own[visit]).collect();
        let stays = visits.iter().map(stay).collect_vec();
        let crowd = Resource::crowd(&stays, in_calls.mean(), observed.coverage);
        let Some(resource) = crowd.resource(key, suspicion, premises.lean, history) else {
            return 0.0;
        };
        for visits in
            visits.into_iter().into_group_map_by(|&visit| observed.graph.of_visit[visit]).values()
        {
            let times =
                Empirical::from_samples(visits.iter().map(|&visit| self.alone[visit]).collect());
            let without_queueing = resource.without_queueing(&times);
            visits
                .iter()
                .for_each(|&visit| self.alone[visit] = without_queueing(self.alone[visit]));
        }
        self.resources.push((facts.service, resource));
        resource.hold()
    }
}

/// Each pool's inflow as it was routed in the window, without its load.
fn routing(observed: &Observed) -> Vec<Inflow<f64>> {
    let mut counts = HashMap::<(usize, usize), Vec<f64>>::default();
    for leg in &observed.traffic.legs {
        let Some(callee) = leg.callee else { continue };
        let endpoint = observed.graph.of_visit[callee];
        let seats = || vec![0.0; observed.pools_of(endpoint).len()];
        let link = counts.entry((observed.pool_of(leg.caller), endpoint)).or_insert_with(seats);
        link[observed.seats[observed.pool_of(callee)]] += 1.0;
    }
    let mut elsewhere = vec![0.0; observed.pools.facts.len()];
    for ((_, endpoint), link) in
        itertools::sorted_unstable(counts.keys()).map(|key| (key, &counts[key]))
    {
        let total: f64 = link.iter().sum();
        for (&pool, count) in observed.pools_of(*endpoint).iter().zip(link) {
            elsewhere[pool] += count * (1.0 - count / total);
        }
    }
    let requests = |pool: usize| observed.pools.facts[pool].requests as f64;
    let inflow = |(pool, elsewhere): (usize, f64)| {
        let family =
            &observed.families[observed.setup.families[observed.pools.facts[pool].service]];
        let total: f64 = family.iter().map(|&pool| requests(pool)).sum();
        Inflow {
            offered: 0.0,
            family_share: requests(pool) / total.max(1.0),
            sent_elsewhere: elsewhere / requests(pool).max(1.0),
        }
    };
    elsewhere.into_iter().enumerate().map(inflow).collect()
}
