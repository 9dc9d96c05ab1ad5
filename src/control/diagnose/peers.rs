//! Whether a pool treats calls worse than the pools that could take them instead.

use std::collections::BTreeMap;

use itertools::Itertools;

use crate::control::problem::failures::{Counts, Failures, Source};
use crate::control::problem::fitted::Problem;

/// A gap is real if it is this many standard errors wide, and rests on this many calls.
const SURE: f64 = 3.5;
const LEAST_CALLS: f64 = 3.0;
/// Calls from the same sources to both sides, as a harmonic count, that can clear a pool.
const CLEARING_CALLS: f64 = 2.0;
/// A pool that does it to this share of all its calls is not answering one client.
const NEARLY_ALL: f64 = 0.9;

/// One way of treating a call badly.
pub struct Symptom {
    /// The calls that show it.
    pub count: fn(&Counts) -> f64,
    /// The least gap to a peer that matters.
    pub tolerated: f64,
    /// Whether a client is usually the cause, so that only the same callers may be compared.
    pub is_personal: bool,
}

/// The shares of a pool's calls and of its peers' that show a symptom.
#[derive(Debug, Clone, Copy, Default)]
pub struct Gap {
    pub own: f64,
    pub theirs: f64,
    /// The number of calls that the comparison is worth.
    weight: f64,
    variance: f64,
}

/// For each pool, the others that a row chooses among with it.
pub fn peers(problem: &Problem) -> Vec<Vec<usize>> {
    let splits = &problem.seen.splits;
    let mut peers = vec![Vec::new(); problem.fit.pools.len()];
    for row in &splits.rows {
        let pools = || splits.choices[row.choices.clone()].iter().flat_map(|choice| &choice.pools);
        for &pool in pools() {
            peers[pool].extend(pools().filter(|&&other| other != pool));
        }
    }
    peers.into_iter().map(|peers| peers.into_iter().sorted().dedup().collect()).collect()
}

impl Symptom {
    /// How `pool` differs from the best of its `peers`, or from all together, if it is surely worse.
    pub fn gap(&self, failures: &Failures, pool: usize, peers: &[usize]) -> Option<Gap> {
        let own = failures.total(pool);
        if (self.count)(&own) < LEAST_CALLS {
            return None;
        }
        let against = |peers: &[usize]| {
            let theirs = peers.iter().map(|&peer| failures.total(peer)).sum();
            let (overall, alike) =
                (self.compare([(own, theirs)]), self.alike(failures, pool, peers));
            // One client's calls fail wherever they go, and most of them go to its own zone.
            let is_cleared =
                alike.weight >= CLEARING_CALLS && alike.width() < overall.width() / 2.0;
            let counts = !is_cleared && (!self.is_personal || overall.own > NEARLY_ALL);
            [alike]
                .into_iter()
                .chain(counts.then_some(overall))
                .find(|gap| gap.exceeds(self.tolerated))
        };
        let gaps = peers.chunks(1).chain([peers]).filter_map(against);
        gaps.max_by(|a, b| a.width().total_cmp(&b.width()))
    }

    /// The gap between `pool` and its `peers` over the calls of the sources that both had.
    pub fn alike(&self, failures: &Failures, pool: usize, peers: &[usize]) -> Gap {
        let mut theirs = BTreeMap::<Source, Counts>::new();
        for (source, counts) in peers.iter().flat_map(|&peer| failures.of(peer)) {
            let sum = theirs.entry(source).or_default();
            *sum = [*sum, counts].into_iter().sum();
        }
        self.compare(
            failures.of(pool).filter_map(|(source, own)| Some((own, *theirs.get(&source)?))),
        )
    }

    /// The Mantel-Haenszel difference over pairs of counts.
    fn compare(&self, pairs: impl IntoIterator<Item = (Counts, Counts)>) -> Gap {
        let mut sum = Gap::default();
        for (own, theirs) in pairs.into_iter().filter(|(a, b)| a.calls > 0.0 && b.calls > 0.0) {
            let (one, other) = ((self.count)(&own), (self.count)(&theirs));
            let weight = own.calls * theirs.calls / (own.calls + theirs.calls);
            let together = (one + other) / (own.calls + theirs.calls);
            sum.own += weight * one / own.calls;
            sum.theirs += weight * other / theirs.calls;
            sum.variance += weight * together * (1.0 - together);
            sum.weight += weight;
        }
        let weight = sum.weight.max(f64::MIN_POSITIVE);
        let variance = sum.variance / weight / weight;
        Gap { own: sum.own / weight, theirs: sum.theirs / weight, variance, ..sum }
    }
}

impl Gap {
    /// By how much the pool is worse.
    pub fn width(&self) -> f64 {
        self.own - self.theirs
    }

    fn exceeds(&self, tolerated: f64) -> bool {
        self.width() > tolerated.max(SURE * self.variance.sqrt())
    }
}
