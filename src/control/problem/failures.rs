//! What became of the calls to each pool, by who made them, as either side saw it.

use std::collections::BTreeMap;
use std::iter::Sum;

use foldhash::HashMap;

use super::inventory::Inventory;
use crate::fit::{Fit, Leg, Traffic};
use crate::telemetry::{Mark, Name, Record};

/// Some calls to a pool.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Counts {
    pub calls: f64,
    /// Those that failed there or on the way, and not because one of their own calls did.
    pub failed: f64,
    /// Those that it turned away for who sent them: 401 and 403.
    pub denied: f64,
    /// Those that it turned away for its load, or answered too late for the caller.
    pub shed: f64,
}

/// Calls that any pool should treat alike: the caller's pool, if it is known, and the path.
pub type Source = (Option<usize>, Name);

/// The failures of a window. It is empty if there were none.
#[derive(Debug, Clone, Default)]
pub struct Failures {
    /// For each pool, the calls of each source.
    by_pool: Vec<BTreeMap<Source, Counts>>,
    /// By the caller's pool and the host, the calls that failed with no word from any pod.
    unanswered: BTreeMap<(usize, String), f64>,
}

impl Failures {
    pub fn new(fit: &Fit, inventory: &Inventory) -> Self {
        let traffic = inventory.traffic;
        let Traffic { window, visits, legs, .. } = traffic;
        if !window.records.iter().any(went_wrong) {
            return Self::default();
        }
        let pool_of = inventory.pool_of_each_pod(fit);
        let mut by_address = HashMap::<String, usize>::default();
        for (pool, facts) in fit.pools.iter().enumerate() {
            by_address.extend(inventory.addresses(facts).map(|address| (address, pool)));
        }
        let mut leg_of = vec![None; visits.len()];
        let mut counts = HashMap::<(usize, Source), Counts>::default();
        let mut unanswered = HashMap::<(usize, Name), f64>::default();
        let source = |leg: &Leg| (Some(pool_of[visits[leg.caller].pod]), leg.record.path);
        for leg in legs {
            let Record { failed, host, upstream, .. } = *leg.record;
            match leg.callee {
                Some(callee) => leg_of[callee] = Some(leg),
                None if failed => match by_address.get(&window.names[upstream]) {
                    Some(&pool) => counts.entry((pool, source(leg))).or_default().add(Fate::Failed),
                    None => {
                        *unanswered.entry((pool_of[visits[leg.caller].pod], host)).or_default() +=
                            1.0
                    }
                },
                None => {}
            }
        }
        for (position, (visit, leg)) in visits.iter().zip(leg_of).enumerate() {
            if !visit.record.is(Mark::Probe) {
                let from = leg.map_or((None, visit.record.path), source);
                counts
                    .entry((pool_of[visit.pod], from))
                    .or_default()
                    .add(fate(traffic, position, leg));
            }
        }
        let mut by_pool = vec![BTreeMap::new(); fit.pools.len()];
        for ((pool, source), counts) in counts {
            by_pool[pool].insert(source, counts);
        }
        let named = |((pool, host), count): ((usize, Name), f64)| {
            ((pool, window.names[host].to_owned()), count)
        };
        Self { by_pool, unanswered: unanswered.into_iter().map(named).collect() }
    }

    /// The calls to `pool`, by source.
    pub fn of(&self, pool: usize) -> impl Iterator<Item = (Source, Counts)> + '_ {
        self.by_pool.get(pool).into_iter().flatten().map(|(&source, &counts)| (source, counts))
    }

    /// All calls to `pool`.
    pub fn total(&self, pool: usize) -> Counts {
        self.of(pool).map(|(_, counts)| counts).sum()
    }

    /// The calls from `caller` to `host` that failed, and that no pool is known to have been sent.
    pub fn unanswered(&self, caller: usize, host: &str) -> f64 {
        self.unanswered.get(&(caller, host.to_owned())).copied().unwrap_or(0.0)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Served,
    Failed,
    Denied,
    Shed,
}

fn went_wrong(record: &Record) -> bool {
    record.failed || record.is(Mark::Refused) || record.is(Mark::Denied)
}

/// What became of a visit, which its caller saw as `leg`.
fn fate(traffic: &Traffic, visit: usize, leg: Option<&Leg>) -> Fate {
    let own = traffic.visits[visit].record;
    let seen = leg.map_or(own, |leg| leg.record);
    let to_a_pod = |below: &&Leg| below.callee.is_some() || !below.record.host.is_none();
    let mut below = traffic.legs_of(visit).iter().filter(to_a_pod);
    if !(went_wrong(own) || seen.failed) || below.any(|below| went_wrong(below.record)) {
        Fate::Served
    } else if own.is(Mark::Denied) {
        Fate::Denied
    } else if own.is(Mark::Refused) || (seen.is(Mark::TimedOut) && !own.is(Mark::TimedOut)) {
        Fate::Shed
    } else {
        Fate::Failed
    }
}

impl Counts {
    fn add(&mut self, fate: Fate) {
        self.calls += 1.0;
        self.failed += f64::from(fate == Fate::Failed);
        self.denied += f64::from(fate == Fate::Denied);
        self.shed += f64::from(fate == Fate::Shed);
    }
}

impl Sum for Counts {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), |sum, next| Self {
            calls: sum.calls + next.calls,
            failed: sum.failed + next.failed,
            denied: sum.denied + next.denied,
            shed: sum.shed + next.shed,
        })
    }
}
