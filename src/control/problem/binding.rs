//! Finds the row of which target decides each of the model's links.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashSet;
use itertools::Itertools;

use super::inventory::{Inventory, is_behind, variant};
use super::keys::Keys;
use super::senders::{Sender, Senders};
use crate::api::row::Row;
use crate::control::forecast::splits::{Binding, Choice, Group, Splits, SteeredRow, Way};
use crate::control::forecast::tariff::Tariff;
use crate::fit::{Fit, LinkFacts};
use crate::mesh::locality;
use crate::mesh::reach::{self, Bypass};
use crate::mesh::target::{Route, Routing, Target};

/// A row also moves the calls of callers whose locality is not known. They may make this share of
/// a rule's calls before the model's account of a move is too far off.
const UNPLACED_CALLS: f64 = 0.2;
/// The share of a branch that took no calls, so that a link's shares stay defined.
const TRACE: f64 = 1e-9;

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

struct Binder<'a> {
    targets: &'a [Target],
    fit: &'a Fit,
    inventory: &'a Inventory<'a>,
    senders: Senders<'a>,
    keys: Keys<'a>,
    positions: BTreeMap<(usize, String), usize>,
    /// For each target, the calls of each pool that has no locality.
    unplaced_calls: Vec<BTreeMap<usize, f64>>,
    bound: Bound,
}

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

impl<'a> Binder<'a> {
    fn pool_of(&self, branch: usize) -> usize {
        self.fit.application.destination(branch).unwrap_or_default()
    }

    fn calls(&self, branch: usize) -> f64 {
        self.fit.branches[branch].calls.iter().sum()
    }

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

    fn note_bypass(&mut self, link: usize, target: usize, bypass: Bypass) {
        let caller = self.fit.links[link].from;
        if self.fit.pools[caller].requests > 0 {
            self.bound.bypassed.entry((target, bypass)).or_default().insert(caller);
        }
    }

    /// The first route that the link's calls match, if it splits them.
    fn route(&mut self, link: usize, branches: &[usize]) -> Option<(usize, &'a Route)> {
        let pools = &self.fit.pools;
        let variants = branches.iter().map(|&branch| &pools[self.pool_of(branch)].site.variant);
        let variants = variants.filter(|name| !name.is_empty()).collect_vec();
        let leads_here =
            |route: &Route| route.backends.iter().any(|to| variants.contains(&&variant(to)));
        let mut passed = None;
        for (position, target) in self.targets.iter().enumerate() {
            if variants.is_empty() || !target.splitting_routes().any(leads_here) {
                continue;
            }
            let sender = self.senders.of(link, &self.fit.links[link].host).swap_remove(0);
            let path = &self.fit.links[link].path;
            match self
                .senders
                .ask(&sender, |caller| target.governs(caller).map(|()| target.route(caller, path)))
            {
                Ok(Some(route)) if route.backends.len() > 1 && leads_here(route) => {
                    return Some((position, route));
                }
                Ok(_) => {}
                Err(bypass) => passed = Some((position, bypass)),
            }
        }
        let (target, bypass) = passed?;
        self.note_bypass(link, target, bypass);
        None
    }

    fn by_route(
        &mut self,
        link: usize,
        branches: &[usize],
        target: usize,
        route: &Route,
    ) -> Vec<Group> {
        let written = route.backends.iter().map(|to| (to.key.clone(), to.weight)).collect_vec();
        let is_written = written.iter().any(|&(_, weight)| weight > 0);
        let first = self.split(link, target, &route.name, || (written, is_written)).start;
        let behind = |name: String| {
            let is_it = |&branch: &usize| self.fit.pools[self.pool_of(branch)].site.variant == name;
            branches.iter().copied().filter(is_it).collect_vec()
        };
        let behind = route.backends.iter().map(variant).map(behind).collect_vec();
        let own = self.own_parts(target, route, &behind);
        let shares = &self.fit.shares;
        let routed: f64 = (behind.iter().zip(&own))
            .map(|(behind, own)| own * behind.iter().map(|&branch| shares[branch]).sum::<f64>())
            .sum();
        let mut rest = self.as_observed(branches);
        let mut groups = Vec::new();
        for (choice, backend, behind, own) in
            itertools::izip!(first.., &route.backends, behind, own)
        {
            let answers_unseen = self.answers_unseen(&backend.host);
            let destination = &mut self.bound.splits.choices[choice];
            destination.has_no_pods = self.inventory.has_no_pods(backend);
            destination.answers_unseen = answers_unseen;
            behind.iter().for_each(|&branch| self.note(choice, branch, own));
            rest.iter_mut()
                .filter(|way| behind.contains(&way.branch))
                .for_each(|way| way.part *= 1.0 - own);
            if !behind.is_empty() {
                let inner = self.by_rule(link, &backend.host, &behind).into_iter();
                let part = |group: &Group| group.part * routed.max(TRACE);
                groups.extend(inner.map(|group| Group {
                    choice: Some(choice),
                    part: part(&group),
                    ..group
                }));
            }
        }
        groups.extend(unsteered(rest, 1.0));
        groups
    }

    /// For each destination of `route`, the part of the calls to the branches `behind` it that the
    /// route sent. A route before it that matches on a header adds calls that look the same. How
    /// many the route itself split shows at the destinations that the other does not send to.
    fn own_parts(&self, target: usize, route: &Route, behind: &[Vec<usize>]) -> Vec<f64> {
        let unseen = self.targets[target].unseen_before(route).flat_map(|route| &route.backends);
        let shared = unseen.filter(|to| to.weight > 0).map(variant).collect_vec();
        let seen = route.backends.iter().zip(behind).map(|(to, behind)| {
            let calls: f64 = behind.iter().map(|&branch| self.calls(branch)).sum();
            (calls, f64::from(to.weight), shared.contains(&variant(to)))
        });
        let seen = seen.collect_vec();
        // Too high a figure only shortens the moves, so each count gets a standard error more.
        let per_weight = |(calls, weight): (f64, f64)| (calls + calls.sqrt()) / weight;
        let serving = || seen.iter().filter(|&&(calls, weight, _)| calls > 0.0 && weight > 0.0);
        let alone = serving().filter(|seen| !seen.2).map(|seen| (seen.0, seen.1));
        let alone = alone.reduce(|sum, next| (sum.0 + next.0, sum.1 + next.1));
        let each = serving().map(|seen| (seen.0, seen.1));
        let unit = alone.map_or_else(|| each.map(per_weight).fold(f64::MAX, f64::min), per_weight);
        let part = |&(calls, weight, is_shared): &(f64, f64, bool)| {
            if is_shared && calls > 0.0 { (unit * weight / calls).min(1.0) } else { 1.0 }
        };
        seen.iter().map(part).collect()
    }

    /// Whether callers get answers from `host` as from a database, with no spans of its own.
    fn answers_unseen(&self, host: &str) -> bool {
        let application = &self.fit.application;
        self.fit.links.iter().zip(&application.links).any(|(link, branches)| {
            link.unreported > 0.0
                && link.host == host
                && application.destination(branches.start).is_none()
        })
    }

    fn as_observed(&self, branches: &[usize]) -> Vec<Way> {
        let way = |&branch: &usize| Way {
            branch,
            choice: None,
            part: self.fit.shares[branch].max(TRACE),
        };
        branches.iter().map(way).collect()
    }

    /// How calls to `host` divide among `branches`: by the row that each sender follows, and as
    /// observed where there is none.
    fn by_rule(&mut self, link: usize, host: &str, branches: &[usize]) -> Vec<Group> {
        let observed = self.as_observed(branches);
        let total: f64 = observed.iter().map(|way| way.part).sum();
        let (mut groups, mut rest) = (Vec::new(), observed.clone());
        for sender in self.senders.of(link, host) {
            let Some(rule) = self.rule(link, host, branches, &sender) else { continue };
            let ways = self.by_locality(link, branches, rule, &sender);
            let mut part = 0.0;
            for (seen, rest) in observed.iter().zip(&mut rest) {
                if ways.iter().any(|way| way.branch == seen.branch) {
                    let sent = seen.part * sender.part_of(self.pool_of(seen.branch));
                    (part, rest.part) = (part + sent, rest.part - sent);
                }
            }
            groups.extend((part > 0.0).then(|| Group { choice: None, part: part / total, ways }));
        }
        groups.extend(unsteered(rest, total));
        groups
    }

    /// The DestinationRule that `sender` follows for calls to `called`.
    fn rule(
        &mut self,
        link: usize,
        called: &str,
        branches: &[usize],
        sender: &Sender,
    ) -> Option<Rule<'a>> {
        let is_for_them = |(position, target): (usize, &'a Target)| {
            let Routing::Localities { host, rows, .. } = &target.routing else { return None };
            let answers = |&branch: &usize| {
                let pool = &self.fit.pools[self.pool_of(branch)];
                Some(pool.service) == self.inventory.service_of(host)
                    && is_behind(pool, host)
                    && self.fit.shares[branch] > 0.0
            };
            let is_host =
                called == host || (!called.contains(".svc") && branches.iter().any(answers));
            is_host.then_some((Rule { target: position, host, rows }, target))
        };
        let rules = self.targets.iter().enumerate().filter_map(is_for_them);
        let found = self.senders.ask(sender, |caller| reach::governing(rules, caller))?;
        let unobstructed = |(rule, target)| match self.senders.obstacle(link, sender, target) {
            Some(bypass) => Err((rule, bypass)),
            None => Ok(rule),
        };
        match found.and_then(unobstructed) {
            Ok(rule) => Some(rule),
            Err((rule, bypass)) => {
                self.note_bypass(link, rule.target, bypass);
                None
            }
        }
    }

    /// The ways of the row that `sender` follows. A pool that no key can name has none.
    fn by_locality(
        &mut self,
        link: usize,
        branches: &[usize],
        rule: Rule,
        sender: &Sender,
    ) -> Vec<Way> {
        let (fit, Rule { target, host, rows }) = (self.fit, rule);
        let reached = branches.iter().map(|&branch| (branch, self.pool_of(branch)));
        let reached = reached.filter(|&(_, pool)| is_behind(&fit.pools[pool], host)).collect_vec();
        let Some(&(_, any)) = reached.first() else { return Vec::new() };
        let is_unplaced = |&pool: &usize| {
            fit.pools[pool].site.locality.is_empty() && fit.pools[pool].requests > 0
        };
        self.bound.unplaced.extend(reached.iter().map(|&(_, pool)| pool).filter(is_unplaced));
        if sender.locality.is_empty() {
            let calls: f64 = branches.iter().map(|&branch| self.calls(branch)).sum();
            *self.unplaced_calls[target].entry(fit.links[link].from).or_default() += calls;
            return Vec::new();
        }
        let zone = locality::zone_key(sender.locality);
        let in_force = rows.iter().find(|row| locality::covers(&row.from, sender.locality));
        let own = in_force.filter(|row| locality::covers(&zone, &row.from));
        let from = own.map_or(&zone, |row| &row.from);
        let choices = match self.positions.contains_key(&(target, from.clone())) {
            true => self.split(link, target, from, Default::default),
            false => {
                let listing = self.keys.of(host, any, in_force);
                if let (None, [only]) = (in_force, &listing.occupied[..]) {
                    self.bound.undivided.insert(target, only.clone());
                    return Vec::new();
                }
                let weights = listing.weights.clone().into_iter().collect();
                let choices = self.split(link, target, from, || {
                    (weights, own.is_some() && listing.is_as_written)
                });
                for choice in &mut self.bound.splits.choices[choices.clone()] {
                    choice.has_no_pods = !listing.occupied.contains(&choice.key);
                    choice.spread = listing.spread(&choice.key);
                }
                choices
            }
        };
        let all = &self.bound.splits.choices;
        let choice_of = |pool: usize| {
            choices
                .clone()
                .find(|&at| locality::covers(&all[at].key, &fit.pools[pool].site.locality))
        };
        let chosen =
            reached.iter().map(|&(branch, pool)| (branch, pool, choice_of(pool))).collect_vec();
        let pods = |pool: usize| f64::from(fit.pools[pool].pods);
        let mut ways = Vec::new();
        for &(branch, pool, choice) in &chosen {
            let Some(at) = choice else {
                self.bound.unplaced.extend((self.calls(branch) > 0.0).then_some(pool));
                continue;
            };
            let together: f64 =
                chosen.iter().filter(|it| it.2 == choice).map(|it| pods(it.1)).sum();
            self.note(at, branch, sender.part_of(pool));
            ways.push(Way { branch, choice, part: pods(pool) / together });
        }
        ways
    }

    /// The choices of the split of `target` for `from`, which is added if it is new.
    fn split(
        &mut self,
        link: usize,
        target: usize,
        from: &str,
        keys: impl FnOnce() -> (Vec<(String, u32)>, bool),
    ) -> std::ops::Range<usize> {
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
    fn note(&mut self, choice: usize, branch: usize, part: f64) {
        let (pool, seen) = (self.pool_of(branch), &self.fit.branches[branch]);
        let choice = &mut self.bound.splits.choices[choice];
        choice.calls.iter_mut().zip(seen.calls).for_each(|(total, calls)| *total += part * calls);
        choice.is_known |= self.fit.pools[pool].known && !seen.delay_is_assumed;
        if !choice.pools.contains(&pool) {
            choice.pools.push(pool);
        }
    }
}

/// A DestinationRule, by its position among the targets.
#[derive(Clone, Copy)]
struct Rule<'a> {
    target: usize,
    host: &'a str,
    rows: &'a [Row],
}

/// The group of those `ways` that have any part left, out of `total`.
fn unsteered(mut ways: Vec<Way>, total: f64) -> Option<Group> {
    let part = ways.iter().map(|way| way.part).sum::<f64>() / total;
    ways.retain(|way| way.part > 1e-6 * total);
    (!ways.is_empty()).then_some(Group { choice: None, part, ways })
}
