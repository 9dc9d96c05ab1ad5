//! Each endpoint's classes, and their mix and speed at each pool.

use itertools::Itertools;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg32;

use super::links::Links;
use crate::fit::history::History;
use crate::fit::topology::classes::RequestClass;
use crate::fit::topology::graph::Callee;
use crate::fit::topology::observed::Observed;
use crate::model::application::{Class, Empirical, Member, Node};
use crate::stats::estimate::{Estimate, consensus};
use crate::stats::moments::Moments;

/// How much a node's mean demand drifts in a window, and how much like pools differ at least.
const DEMAND_DRIFT: f64 = 0.003;
const BETWEEN_POOLS: f64 = 0.01;
/// A demand's shape is remembered as its means between these probabilities, for this many classes.
const SHAPE_EDGES: [f64; 6] = [0.5, 0.8, 0.93, 0.97, 0.987, 0.995];
const MAX_POOLED_SHAPES: usize = 100;
/// A jump in demand counts as a site slowing down only on this many requests.
const SLOWDOWN_REQUESTS: f64 = 10.0;
/// The measured and the planned wait rest on the same calls, which leaves this share of the noise.
const UNSHARED_NOISE: f64 = 0.1;

/// The nodes and classes of the application.
#[derive(Default)]
pub(crate) struct Nodes {
    pub nodes: Vec<Node>,
    pub classes: Vec<Class>,
    /// By pool, the largest factor by which a demand has jumped since earlier windows.
    pub slowed: Vec<f64>,
    /// By node, the visits that it had.
    pub visits: Vec<f64>,
}

impl Nodes {
    /// Adds one endpoint, whose classes are `kinds`.
    pub fn add(
        &mut self,
        observed: &Observed,
        classes: &[RequestClass],
        demands: &[f64],
        links: &mut Links,
        history: &mut History,
    ) {
        let endpoint = classes[0].endpoint;
        let pools = observed.pools_of(endpoint);
        let seat = |visit: usize| observed.seats[observed.pool_of(visit)];
        let mut measured = vec![Moments::default(); pools.len()];
        let mut counts = vec![vec![0.0; classes.len()]; pools.len()];
        for (position, class) in classes.iter().enumerate() {
            for &visit in &class.visits {
                measured[seat(visit)].add(demands[visit]);
                counts[seat(visit)][position] += 1.0;
            }
        }
        self.visits.extend(measured.iter().map(|moments| moments.count));
        let mixes = mixes(&counts);
        let means = self.mean_demands(observed, endpoint, &measured, history);
        let class_means: Vec<f64> = classes
            .iter()
            .map(|class| class.visits.iter().map(|&v| demands[v]).collect::<Moments>().mean())
            .collect();
        let scale = |(mix, mean): (&Vec<f64>, &f64)| {
            let unscaled: f64 =
                mix.iter().zip(&class_means).map(|(share, mean)| share * mean).sum();
            if unscaled > 0.0 && *mean > 0.0 { mean / unscaled } else { 1.0 }
        };
        let scales: Vec<f64> = mixes.iter().zip(&means).map(scale).collect();

        let first_class = self.classes.len();
        for (class, &mean) in classes.iter().zip(&class_means) {
            let unscaled =
                class.visits.iter().map(|&visit| demands[visit] / scales[seat(visit)]).collect();
            let position = |callee: &Callee| class.calls.range(..callee).count();
            let lanes = |stage: &Vec<Vec<Callee>>| {
                stage.iter().map(|lane| lane.iter().map(position).collect()).collect()
            };
            let mut demand = Empirical::from_samples(unscaled).with_mean(mean);
            if self.classes.len() < MAX_POOLED_SHAPES {
                demand = pooled_shape(
                    &demand,
                    class.visits.len() as f64,
                    &class.name(observed),
                    history,
                );
            }
            self.classes.push(Class {
                demand,
                calls: class.calls.values().copied().collect(),
                stages: class.plan.iter().map(lanes).collect(),
                wait_offset: wait_offset(observed, class, links),
            });
        }
        for ((&pool, mix), demand_scale) in pools.iter().zip(mixes).zip(scales) {
            let member = |(position, probability): (usize, f64)| Member {
                class: first_class + position,
                probability,
                links: classes[position]
                    .calls
                    .keys()
                    .map(|&callee| links.link(pool, callee))
                    .collect(),
            };
            let mix =
                mix.into_iter().enumerate().filter(|&(_, share)| share > 0.0).map(member).collect();
            self.nodes.push(Node { pool, demand_scale, mix });
        }
    }

    /// The mean demand at each pool, pooled over recent windows and, as far as the pools seem
    /// alike, over them.
    fn mean_demands(
        &mut self,
        observed: &Observed,
        endpoint: usize,
        measured: &[Moments],
        history: &mut History,
    ) -> Vec<f64> {
        let mut estimates = Vec::new();
        for (&pool, moments) in observed.pools_of(endpoint).iter().zip(measured) {
            let key = format!("demand {}", observed.node_name(endpoint, pool));
            let pooled = history.pool(key, moments.ln_mean(), DEMAND_DRIFT);
            if let Some(pooled) = pooled.filter(|_| moments.count >= SLOWDOWN_REQUESTS) {
                self.slowed[pool] = self.slowed[pool].max(pooled.jump.exp());
            }
            estimates.push(pooled.map(|pooled| pooled.estimate));
        }
        let Some(common) = consensus(&estimates.iter().flatten().copied().collect_vec()) else {
            return vec![0.0; measured.len()];
        };
        let common = common.widened(BETWEEN_POOLS);
        let mean = |own: Option<Estimate>| match own {
            Some(own) if common.contradicts(own) => own.value.exp(),
            Some(own) => common.fused(own).value.exp(),
            None => common.value.exp(),
        };
        estimates.into_iter().map(mean).collect()
    }
}

/// A demand's shape, pooled over recent windows. Without this the model's tail would follow each
/// window's luck, and the weights with it.
fn pooled_shape(demand: &Empirical, samples: f64, class: &str, history: &mut History) -> Empirical {
    let spread = demand.squared_variation().ln_1p();
    demand.reshaped(&SHAPE_EDGES, |stretch, multiple| {
        let from_here = 1.0 - stretch.checked_sub(1).map_or(0.0, |before| SHAPE_EDGES[before]);
        let fresh = Estimate {
            value: multiple.ln(),
            variance: 3.0 * spread / (samples * from_here.sqrt()),
        };
        let pooled = history.pool(format!("shape {stretch} {class}"), Some(fresh), DEMAND_DRIFT);
        pooled.map_or(multiple, |pooled| pooled.estimate.value.exp())
    })
}

/// Each pool's mix of classes: its own if that clearly differs from the others', as between two
/// versions of a service, and else the common one.
fn mixes(counts: &[Vec<f64>]) -> Vec<Vec<f64>> {
    let shares = |counts: &[f64]| {
        counts.iter().map(|count| count / counts.iter().sum::<f64>()).collect_vec()
    };
    let common = shares(
        &(0..counts[0].len())
            .map(|class| counts.iter().map(|pool| pool[class]).sum())
            .collect_vec(),
    );
    let differs = |pool: &Vec<f64>| {
        let (total, freedom) = (pool.iter().sum::<f64>(), (pool.len() - 1) as f64);
        let chi_squared: f64 = pool
            .iter()
            .zip(&common)
            .map(|(count, share)| (count - total * share).powi(2) / (total * share + 1.0))
            .sum();
        chi_squared > freedom + 6.0 * (2.0 * freedom).sqrt() + 1.0
    };
    let any_differs = counts.iter().any(differs);
    let mix = |pool: &Vec<f64>| {
        if any_differs && pool.iter().any(|&count| count > 0.0) {
            shares(pool)
        } else {
            common.clone()
        }
    };
    counts.iter().map(mix).collect()
}

/// The measured time outside a request's own work, less what the class's plan gives for independent calls.
fn wait_offset(observed: &Observed, class: &RequestClass, links: &Links) -> f64 {
    let waited = |visit: usize| observed.duration(visit) - observed.own[visit];
    let measured: Moments = class.visits.iter().map(|&visit| waited(visit)).collect();
    if measured.sum <= 0.0 {
        return 0.0;
    }
    let by_pool = class
        .visits
        .iter()
        .map(|&visit| observed.pool_of(visit))
        .sorted_unstable()
        .dedup_with_count();
    let planned: f64 =
        by_pool.map(|(count, pool)| count as f64 * independent_wait(class, pool, links)).sum();
    let value = measured.mean() - planned / measured.count;
    Estimate { value, variance: UNSHARED_NOISE * measured.variance() / measured.count }
        .beyond_noise()
}

/// The mean wait of a plan whose calls take the times seen from `pool`, shuffled against each other.
fn independent_wait(class: &RequestClass, pool: usize, links: &Links) -> f64 {
    let mut random = Pcg32::seed_from_u64(0);
    let mut of_stage = |lanes: &Vec<Vec<Callee>>| {
        let times = |callee: &Callee| {
            Some(links.durations(pool, *callee)).filter(|times| !times.is_empty())
        };
        let draws = lanes.iter().flatten().filter_map(times).map(<[f64]>::len).max().unwrap_or(1);
        let mut slowest = vec![0.0f64; draws];
        for lane in lanes {
            let mut sums = vec![0.0; draws];
            for times in lane.iter().filter_map(times) {
                // Each time is used equally often, so that the means cancel exactly.
                let rotated = times.iter().cycle().skip(random.random_range(..times.len()));
                sums.iter_mut().zip(rotated).for_each(|(sum, time)| *sum += time);
            }
            slowest.iter_mut().zip(sums).for_each(|(slowest, sum)| *slowest = slowest.max(sum));
        }
        slowest.iter().sum::<f64>() / draws as f64
    };
    class.plan.iter().map(&mut of_stage).sum()
}
