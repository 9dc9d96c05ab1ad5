//! Finds the row of which target decides each of the model's links.

mod binder;
mod routes;
mod rules;

use std::collections::BTreeMap;

use foldhash::HashSet;
use itertools::Itertools;

use self::binder::Binder;
pub use self::binder::Bound;
use super::inventory::Inventory;
use super::keys::Keys;
use super::senders::Senders;
use crate::control::forecast::splits::{Binding, Choice, Splits};
use crate::control::forecast::tariff::Tariff;
use crate::fit::{Fit, LinkFacts};

/// A row also moves the calls of callers whose locality is not known. They may make this share of
/// a rule's calls before the model's account of a move is too far off.
const UNPLACED_CALLS: f64 = 0.2;

/// Ties the links of `fit` to the rows of the targets, adding rows for callers that have none.
pub fn bind(fit: &Fit, tariff: &Tariff, inventory: &Inventory) -> Bound {
    let targets = inventory.snapshot.targets;
    let mut binder = Binder {
        targets,
        fit,
        inventory,
        senders: Senders::new(fit, inventory),
        keys: Keys::new(fit, tariff, inventory),
        positions: BTreeMap::new(),
        unplaced_calls: vec![BTreeMap::new(); targets.len()],
        bound: Bound::default(),
    };
    real_links(fit).for_each(|link| binder.bind(link));
    let Splits { rows, choices, .. } = &mut binder.bound.splits;
    for row in rows.iter().filter(|row| !row.is_written) {
        let choices = &mut choices[row.choices.clone()];
        let calls: f64 = choices.iter().map(Choice::total_calls).sum();
        let count = choices.iter().filter(|choice| !choice.pools.is_empty()).count().max(1) as f64;
        for choice in choices {
            let even = f64::from(!choice.pools.is_empty()) / count;
            choice.share = if calls > 0.0 { choice.total_calls() / calls } else { even };
        }
    }
    for (target, callers) in binder.unplaced_calls.iter().enumerate() {
        let own = rows.iter().filter(|row| row.target == target);
        let placed: f64 =
            own.flat_map(|row| &choices[row.choices.clone()]).map(Choice::total_calls).sum();
        let unplaced: f64 = callers.values().sum();
        if placed > 0.0 && unplaced > UNPLACED_CALLS * (placed + unplaced) {
            binder.bound.unplaced.extend(callers.keys());
        }
        binder.bound.unplaced_callers.extend(callers.keys());
    }
    binder.bound
}

/// The model has a link from every pool of a service, but pods that only share its name with the
/// callers make no such calls, and need no row.
fn real_links(fit: &Fit) -> impl Iterator<Item = usize> {
    let kind = |link: usize| {
        let LinkFacts { from, host, .. } = &fit.links[link];
        (fit.pools[*from].service, &fit.pools[*from].site.variant, host)
    };
    let is_used = |&link: &usize| {
        let mut branches = fit.branches[fit.application.links[link].clone()].iter();
        branches.any(|branch| branch.calls != [0.0; 3]) || fit.links[link].unreported > 0.0
    };
    let used: HashSet<_> = (0..fit.links.len()).filter(is_used).map(kind).collect();
    (0..fit.links.len()).filter(move |&link| used.contains(&kind(link)))
}

impl Binder<'_> {
    fn bind(&mut self, link: usize) {
        let branches = self.fit.application.links[link].clone().collect_vec();
        if branches.iter().any(|&branch| self.fit.application.destination(branch).is_none()) {
            return;
        }
        let groups = match self.route(link, &branches) {
            Some((target, route)) => self.by_route(link, &branches, target, route),
            None => self.by_rule(link, &self.fit.links[link].host, &branches),
        };
        if groups.iter().any(|group| {
            group.choice.is_some() || group.ways.iter().any(|way| way.choice.is_some())
        }) {
            self.bound.splits.bindings.push(Binding(groups));
        }
    }
}
