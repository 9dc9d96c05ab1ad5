//! How arrivals differ from Poisson's, learnt from which requests come close together.
//!
//! Each statistic counts pairs of requests. Sampling a share `q` of the traces keeps `q` of each
//! request's neighbours, so the same counts serve sampled windows, with more noise.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use rayon::prelude::*;

use crate::fit::history::History;
use crate::fit::topology::observed::{Observed, seconds};
use crate::model::application::Variability;
use crate::stats::estimate::Estimate;
use crate::stats::moments::Moments;

/// Before any evidence, either way of dispatching is as likely.
const UNDECIDED: Estimate = Estimate::new(0.5, 0.5);
/// How far one service's dispatch is expected to differ from the rest of its mesh.
const BETWEEN_SERVICES: f64 = 0.2;
const DRIFT: f64 = 0.03;

/// The variability of each family's arrivals.
pub(crate) fn variability(observed: &Observed, history: &mut History) -> Vec<Variability> {
    let families = 0..observed.families.len();
    let own: Vec<Moments> = (observed.families.iter())
        .map(|pools| {
            pools
                .iter()
                .flat_map(|&pool| &observed.visits_at[pool])
                .map(|&v| observed.own[v])
                .collect()
        })
        .collect();
    let mut pooled = |what: &str, family: usize, fresh: Option<Estimate>| {
        let key = format!("{what} {}", observed.traffic.roster.services[family]);
        history.pool(key, fresh, DRIFT).map(|pooled| pooled.estimate)
    };
    let mut callers = vec![None; observed.traffic.visits.len()];
    for leg in &observed.traffic.legs {
        if let Some(callee) = leg.callee {
            callers[callee] = Some(observed.pool_of(leg.caller));
        }
    }

    let (mut bursts, mut regularities, mut balances) = (Vec::new(), Vec::new(), Vec::new());
    let measure = |family: usize| {
        let (arrivals, memory) = (arrivals(observed, family, &callers), own[family].mean());
        let regularity = regularity(observed, family, &arrivals, memory);
        [burstiness(observed, &arrivals, memory), regularity, balance(observed, family)]
    };
    let measured: Vec<_> = families.clone().into_par_iter().map(measure).collect();
    for (family, [burstiness, regularity, balance]) in measured.into_iter().enumerate() {
        bursts.push(pooled("burstiness", family, burstiness));
        regularities.push(pooled("regularity", family, regularity));
        balances.push(pooled("balance", family, balance));
    }
    let (regularities, balances) = (with_the_mesh(&regularities), with_the_mesh(&balances));
    families
        .map(|family| {
            // The more the work itself varies, the less the arrivals matter (as in heavy traffic).
            let weight = (1.0 + own[family].squared_variation().min(4.0)).recip();
            Variability {
                burstiness: (weight * bursts[family].map_or(0.0, Estimate::beyond_noise))
                    .clamp(-0.8, 20.0),
                regularity: weight * regularities[family].clamp(0.0, 0.95),
                balance: balances[family].clamp(0.0, 1.5),
                residual: 0.0,
            }
        })
        .collect()
}

/// Each service's estimate, leaning on the whole mesh's where its own is weak.
fn with_the_mesh(estimates: &[Option<Estimate>]) -> Vec<f64> {
    let mesh = estimates
        .iter()
        .flatten()
        .fold(UNDECIDED, |mesh, own| mesh.fused(own.widened(BETWEEN_SERVICES)));
    let prior = mesh.widened(BETWEEN_SERVICES);
    estimates.iter().map(|own| own.map_or(prior, |own| prior.fused(own)).value).collect()
}

struct Arrival {
    time: u64,
    /// The pool's position in its family.
    seat: usize,
    caller: Option<usize>,
}

fn arrivals(observed: &Observed, family: usize, callers: &[Option<usize>]) -> Vec<Arrival> {
    let at_pool = |(seat, &pool): (usize, &usize)| {
        let arrival = move |&visit: &usize| Arrival {
            time: observed.traffic.visits[visit].start_ns,
            seat,
            caller: callers[visit],
        };
        observed.visits_at[pool].iter().map(arrival)
    };
    let mut arrivals: Vec<Arrival> =
        observed.families[family].iter().enumerate().flat_map(at_pool).collect();
    arrivals.sort_by_key(|arrival| arrival.time);
    arrivals
}

/// The index of dispersion of the arrivals, less one, over about the time that a request stays.
fn burstiness(observed: &Observed, arrivals: &[Arrival], stay: f64) -> Option<Estimate> {
    let (count, coverage) = (arrivals.len() as f64, observed.coverage);
    let memory = stay.max(coverage.rate(count).recip());
    if count < 50.0 || memory > coverage.seconds / 20.0 {
        return None;
    }
    let (mut recent, mut seen) = (0.0, 0.0);
    for pair in arrivals.windows(2) {
        recent = (recent + 1.0) * (-seconds(pair[1].time - pair[0].time) / memory).exp();
        seen += recent;
    }
    let by_chance = (count - 1.0) * memory / coverage.seconds * (1.0 - memory / coverage.seconds);
    // The calls of one trace are sampled together, so only a window with one a trace is scaled up.
    let scale = if is_batched(observed, arrivals) { 2.0 } else { 2.0 / coverage.sampling };
    let variance = scale * scale * by_chance / (2.0 * count);
    Some(Estimate { value: scale * (seen / count - by_chance), variance })
}

fn is_batched(observed: &Observed, arrivals: &[Arrival]) -> bool {
    arrivals.len() > observed.coverage.requests
}

/// How much less often a caller's nearby requests go to one pool than chance would have it:
/// 0 at random, 1 by round robin.
fn regularity(
    observed: &Observed,
    family: usize,
    arrivals: &[Arrival],
    stay: f64,
) -> Option<Estimate> {
    let seats = observed.families[family].len();
    let mut streams = BTreeMap::<usize, Vec<&Arrival>>::new();
    for (caller, arrival) in arrivals.iter().filter_map(|arrival| Some((arrival.caller?, arrival)))
    {
        streams.entry(caller).or_default().push(arrival);
    }
    let (mut avoided, mut round_robin) = (Moments::default(), 0.0);
    for stream in streams.values().filter(|_| seats > 1) {
        let count = stream.len() as f64;
        let mut shares = vec![0.0; seats];
        stream.iter().for_each(|arrival| shares[arrival.seat] += 1.0 / count);
        let concentration: f64 = shares.iter().map(|share| share * share).sum();
        let rate = observed.coverage.rate(count);
        let memory = (stay / 2.0).max(1.0 / (rate * concentration));
        // By round robin, a pool's turn comes about every `1 / concentration` requests.
        let turns = rate * memory * concentration;
        round_robin += count * (1.0 - concentration) / 2.0 * turns / (turns + 1.0 / 6.0);
        let mut surplus = vec![0.0; seats];
        let mut previous = stream[0].time;
        for arrival in stream {
            let decay = (-seconds(arrival.time - previous) / memory).exp();
            surplus.iter_mut().for_each(|each| *each *= decay);
            let by_chance: f64 =
                surplus.iter().zip(&shares).map(|(each, share)| each * share).sum();
            avoided.add(by_chance - surplus[arrival.seat]);
            surplus.iter_mut().zip(&shares).for_each(|(each, share)| *each -= share);
            surplus[arrival.seat] += 1.0;
            previous = arrival.time;
        }
    }
    ratio(avoided, round_robin * observed.coverage.sampling)
}

/// How much less busy than its pool's mean the chosen pod is: 0 at random, 1 for the better of two.
fn balance(observed: &Observed, family: usize) -> Option<Estimate> {
    let (mut avoided, mut two_choices) = (Moments::default(), 0.0);
    let mut in_flight = vec![0.0; observed.traffic.roster.pods.len()];
    for &pool in &observed.families[family] {
        let pods = observed.pools.facts[pool].members.len() as f64;
        if pods < 2.0 || pods != f64::from(observed.pools.facts[pool].pods) {
            continue;
        }
        let mut ends = BinaryHeap::<Reverse<(u64, usize)>>::new();
        let mut stays = Moments::default();
        for &position in &observed.visits_at[pool] {
            let visit = &observed.traffic.visits[position];
            while let Some(&Reverse((_, pod))) = ends.peek().filter(|end| end.0.0 <= visit.start_ns)
            {
                in_flight[pod] -= 1.0;
                ends.pop();
            }
            avoided.add(ends.len() as f64 / pods - in_flight[visit.pod]);
            in_flight[visit.pod] += 1.0;
            ends.push(Reverse((visit.end_ns, visit.pod)));
            stays.add(observed.duration(position));
        }
        // Half the mean distance between two pods' counts, whose variance the choice itself cuts.
        let variance = 0.6 * observed.coverage.rate(stays.sum) / pods;
        let distance = variance / (0.36 + std::f64::consts::PI * variance).sqrt();
        two_choices += stays.count * (1.0 - 1.0 / pods) * distance;
    }
    ratio(avoided, two_choices * observed.coverage.sampling)
}

/// The sum of `terms` over what it would be if the effect were whole.
fn ratio(terms: Moments, whole: f64) -> Option<Estimate> {
    let variance = (terms.count * terms.variance() + 1.0) / whole.powi(2);
    (whole > 1.0).then(|| Estimate { value: terms.sum / whole, variance })
}
