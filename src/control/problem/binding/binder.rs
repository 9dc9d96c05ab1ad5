//! The splits as they are built up, one link at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::control::forecast::splits::{Choice, Group, Splits, SteeredRow, Way};
use crate::control::problem::inventory::Inventory;
use crate::control::problem::keys::Keys;
use crate::control::problem::senders::Senders;
use crate::fit::Fit;
use crate::mesh::reach::Bypass;
use crate::mesh::target::Target;

/// The share of a branch that took no calls, so that a link's shares stay defined.
pub const TRACE: f64 = 1e-9;

/// Splits, and what could not be tied to one.
#[derive(Default)]
pub struct Bound {
    pub splits: Splits,
    /// Pools that a rule cannot be steered without, and that no row can name: those it sends calls
    /// to, and callers that make much of its traffic.
    pub unplaced: BTreeSet<usize>,
    /// Pools whose calls no row can be written for, because they have no locality.
    pub unplaced_callers: BTreeSet<usize>,
    /// Why the calls of some pools pass a target by, by that target's position.
    pub bypassed: BTreeMap<(usize, Bypass), BTreeSet<usize>>,
    /// The rules that get no rows because all their pods are in one place, with that place.
    pub undivided: BTreeMap<usize, String>,
}

pub struct Binder<'a> {
    pub targets: &'a [Target],
    pub fit: &'a Fit,
    pub inventory: &'a Inventory<'a>,
    pub senders: Senders<'a>,
    pub keys: Keys<'a>,
    pub positions: BTreeMap<(usize, String), usize>,
    /// For each target, the calls of each pool that has no locality.
    pub unplaced_calls: Vec<BTreeMap<usize, f64>>,
    pub bound: Bound,
}

impl Binder<'_> {
    pub fn pool_of(&self, branch: usize) -> usize {
        self.fit.application.destination(branch).unwrap_or_default()
    }

    pub fn calls(&self, branch: usize) -> f64 {
        self.fit.branches[branch].calls.iter().sum()
    }

    pub fn note_bypass(&mut self, link: usize, target: usize, bypass: Bypass) {
        let caller = self.fit.links[link].from;
        if self.fit.pools[caller].requests > 0 {
            self.bound.bypassed.entry((target, bypass)).or_default().insert(caller);
        }
    }

    pub fn as_observed(&self, branches: &[usize]) -> Vec<Way> {
        let way = |&branch: &usize| Way {
            branch,
            choice: None,
            part: self.fit.shares[branch].max(TRACE),
        };
        branches.iter().map(way).collect()
    }

    /// The choices of the split of `target` for `from`, which is added if it is new.
    pub fn split(
        &mut self,
        link: usize,
        target: usize,
        from: &str,
        keys: impl FnOnce() -> (Vec<(String, u32)>, bool),
    ) -> Range<usize> {
        let Splits { rows, choices, .. } = &mut self.bound.splits;
        let position = *self.positions.entry((target, from.to_owned())).or_insert_with(|| {
            let (written, is_written) = keys();
            let total: f64 = written.iter().map(|&(_, weight)| f64::from(weight)).sum();
            let range = choices.len()..choices.len() + written.len();
            let choice = |(key, weight)| Choice {
                key,
                share: f64::from(weight) / total.max(1.0),
                ..Choice::default()
            };
            choices.extend(written.into_iter().map(choice));
            rows.push(SteeredRow {
                target,
                from: from.to_owned(),
                choices: range,
                is_written,
                unreported: 0.0,
                links: Vec::new(),
            });
            rows.len() - 1
        });
        let row = &mut rows[position];
        if !row.links.contains(&link) {
            row.links.push(link);
            row.unreported += self.fit.links[link].unreported;
        }
        row.choices.clone()
    }

    /// Puts the pool of `branch` behind `choice`, which sent it this `part` of its calls.
    pub fn note(&mut self, choice: usize, branch: usize, part: f64) {
        let (pool, seen) = (self.pool_of(branch), &self.fit.branches[branch]);
        let choice = &mut self.bound.splits.choices[choice];
        choice.calls.iter_mut().zip(seen.calls).for_each(|(total, calls)| *total += part * calls);
        choice.is_known |= self.fit.pools[pool].known && !seen.delay_is_assumed;
        if !choice.pools.contains(&pool) {
            choice.pools.push(pool);
        }
    }
}

/// The group of those `ways` that have any part left, out of `total`.
pub fn unsteered(mut ways: Vec<Way>, total: f64) -> Option<Group> {
    let part = ways.iter().map(|way| way.part).sum::<f64>() / total;
    ways.retain(|way| way.part > 1e-6 * total);
    (!ways.is_empty()).then_some(Group { choice: None, part, ways })
}
