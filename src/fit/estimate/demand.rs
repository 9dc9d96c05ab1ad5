//! Each pool's capacity, and the work that each visit asked of it.

use foldhash::HashMap;
use itertools::Itertools;

use super::cores::{self, Cores};
use super::load::Load;
use super::overlap::{self, Timeline};
use crate::fit::history::History;
use crate::fit::setup::Capacity;
use crate::fit::topology::observed::{Observed, seconds};
use crate::model::application::{Discipline, Inflow, Pool, Variability};
use crate::stats::moments::Moments;

/// The pools, and the work done in them.
pub(crate) struct Work {
    pub pools: Vec<Pool>,
    /// Each visit's demand, in seconds of one core.
    pub demands: Vec<f64>,
    /// Whether each pool's cores are only a lower bound.
    pub bounds: Vec<bool>,
}

impl Work {
    pub fn new(observed: &Observed, variability: &[Variability], history: &mut History) -> Self {
        let complete = observed.coverage.is_complete();
        let count = observed.pools.facts.len();
        let timelines: Vec<Vec<Timeline>> = (0..count)
            .map(|pool| if complete { Timeline::of_pool(observed, pool) } else { Vec::new() })
            .collect();
        let estimated = unknown_cores(observed, &timelines, history);
        let demands = vec![0.0; observed.traffic.visits.len()];
        let mut work = Self { pools: Vec::new(), demands, bounds: Vec::new() };
        let routing = routing(observed);

        for (position, facts) in observed.pools.facts.iter().enumerate() {
            let family = observed.setup.families[facts.service];
            let (cores, in_turn) = match capacity(observed, position) {
                Capacity::Cores(cores) => (Cores::About(cores), false),
                Capacity::Workers(workers) => (Cores::About(workers.into()), true),
                Capacity::Unknown => (estimated[&position], false),
            };
            work.bounds.push(matches!(cores, Cores::AtLeast(_)));
            let mut pool = Pool {
                family,
                pods: facts.pods.into(),
                // Less than a core is one slower core, and demands are measured on that one.
                cores: cores.count().max(1.0),
                discipline: if in_turn {
                    Discipline::Workers { squared_variation: 1.0 }
                } else {
                    Discipline::Sharing
                },
                variability: variability[family],
                overhead: observed.visits_at[position]
                    .iter()
                    .map(|&visit| seconds(observed.overhead_ns(visit)))
                    .collect::<Moments>()
                    .mean(),
            };
            let cores_are_estimated = capacity(observed, position) == Capacity::Unknown;
            let load = Load { observed, position, routing: routing[position], cores_are_estimated };
            if !complete {
                load.invert(&pool, &mut work.demands);
            } else if in_turn {
                overlap::demands_in_turn(
                    observed,
                    position,
                    pool.cores as usize,
                    &mut work.demands,
                );
            } else {
                timelines[position]
                    .iter()
                    .for_each(|pod| pod.add_demands(pool.cores, &mut work.demands));
            }
            let held = load.held(&pool, |visit| work.demands[visit]);
            if let Discipline::Workers { squared_variation } = &mut pool.discipline {
                *squared_variation = held.squared_variation();
            }
            if complete {
                pool.variability.residual = load.residual(&pool, held, &work.demands, history);
            }
            work.pools.push(pool);
        }
        work
    }

    /// The time that requests spent in `pool`, over their demands.
    pub fn slowdown(&self, observed: &Observed, pool: usize) -> f64 {
        let total =
            |times: &[f64]| observed.visits_at[pool].iter().map(|&visit| times[visit]).sum::<f64>();
        (total(&observed.own) / total(&self.demands)).max(1.0)
    }
}

/// A pool that the window does not show is taken to be like the others of its service.
fn capacity(observed: &Observed, pool: usize) -> Capacity {
    let facts = &observed.pools.facts;
    let mut alike =
        facts.iter().filter(|other| other.service == facts[pool].service && other.requests > 0);
    if facts[pool].requests > 0 { Some(&facts[pool]) } else { alike.next() }
        .map_or(Capacity::Unknown, |shown| shown.capacity)
}

/// An estimate for each pool whose capacity is not declared.
fn unknown_cores(
    observed: &Observed,
    timelines: &[Vec<Timeline>],
    history: &mut History,
) -> HashMap<usize, Cores> {
    let unknown =
        (0..timelines.len()).filter(|&pool| capacity(observed, pool) == Capacity::Unknown);
    let mut estimated = HashMap::default();
    for (_, pools) in &unknown.chunk_by(|&pool| observed.pools.facts[pool].service) {
        let pools = pools.collect_vec();
        let cores = cores::estimate(observed, &pools, timelines, history);
        estimated.extend(pools.into_iter().zip(cores));
    }
    estimated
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
