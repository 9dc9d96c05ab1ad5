//! Finds the row of which target decides each of the model's links.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;
use wildmatch::WildMatch;

use super::placement::{Inventory, variant};
use crate::api::row::Row;
use crate::control::forecast::splits::{Binding, Choice, Group, Splits, SteeredRow, Way};
use crate::fit::{Fit, Roster};
use crate::mesh::locality;
use crate::mesh::target::{Labels, Route, Routing, Target};

/// A row also moves the calls of callers whose locality is not known. They may make this share of
/// a rule's calls before the model's account of a move is too far off.
const UNPLACED_CALLS: f64 = 0.2;

/// Splits, and what could not be tied to one.
#[derive(Default)]
pub struct Bound {
    pub splits: Splits,
    /// Pools without a locality that a rule cannot be steered without: those it sends calls to,
    /// and callers that make much of its traffic.
    pub unplaced: BTreeSet<usize>,
    /// Pools whose calls no row can be written for, because they have no locality.
    pub unplaced_callers: BTreeSet<usize>,
}

struct Binder<'a> {
    targets: &'a [Target],
    fit: &'a Fit,
    inventory: &'a Inventory<'a>,
    /// For each target that is a DestinationRule, the service of its host.
    services: Vec<Option<usize>>,
    positions: BTreeMap<(usize, String), usize>,
    /// For each target, the calls of each pool that has no locality.
    unplaced_calls: Vec<BTreeMap<usize, f64>>,
    bound: Bound,
}

/// Ties the links of `fit` to the rows of `targets`, adding rows for callers that have none.
pub fn bind(targets: &[Target], fit: &Fit, roster: &Roster, inventory: &Inventory) -> Bound {
    let service = |target: &Target| match &target.routing {
        Routing::Localities { host, .. } => roster.service(host),
        Routing::Routes(_) => None,
    };
    let services = targets.iter().map(service).collect();
    let mut binder = Binder {
        targets,
        fit,
        inventory,
        services,
        positions: BTreeMap::new(),
        unplaced_calls: vec![BTreeMap::new(); targets.len()],
        bound: Bound::default(),
    };
    (0..fit.links.len()).for_each(|link| binder.bind(link));
    let Splits { rows, choices, .. } = &mut binder.bound.splits;
    for row in rows.iter().filter(|row| !row.is_written) {
        let choices = &mut choices[row.choices.clone()];
        let calls: f64 = choices.iter().map(Choice::total_calls).sum();
        let count = choices.len() as f64;
        for choice in choices {
            choice.share = if calls > 0.0 { choice.total_calls() / calls } else { count.recip() };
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

impl<'a> Binder<'a> {
    fn pool_of(&self, branch: usize) -> usize {
        self.fit.application.destination(branch).unwrap_or_default()
    }

    fn bind(&mut self, link: usize) {
        let branches = self.fit.application.links[link].clone().collect_vec();
        if branches.iter().any(|&branch| self.fit.application.destination(branch).is_none()) {
            return;
        }
        let groups = match self.route(link, &branches) {
            Some((target, route)) => self.by_route(link, &branches, target, route),
            None => vec![Group {
                choice: None,
                ways: self.ways(link, &self.fit.links[link].host, &branches),
            }],
        };
        if groups.iter().any(|group| {
            group.choice.is_some() || group.ways.iter().any(|way| way.choice.is_some())
        }) {
            self.bound.splits.bindings.push(Binding(groups));
        }
    }

    fn caller_has(&self, link: usize, selector: &Labels) -> bool {
        let caller = &self.fit.pools[self.fit.links[link].from];
        // A pool that this window does not show has the labels of others of its service.
        let alike = self.fit.pools.iter().filter(|pool| pool.service == caller.service);
        let mut pods = caller.members.iter().chain(alike.flat_map(|pool| &pool.members));
        selector.is_empty()
            || pods
                .next()
                .is_some_and(|&pod| self.inventory.has_labels(pod, &caller.site.locality, selector))
    }

    /// The first route that the link's calls match, if it splits them.
    fn route(&self, link: usize, branches: &[usize]) -> Option<(usize, &'a Route)> {
        let is_behind = |route: &Route| {
            let variants =
                branches.iter().map(|&branch| &self.fit.pools[self.pool_of(branch)].site.variant);
            variants
                .cartesian_product(&route.backends)
                .any(|(name, backend)| *name == variant(backend))
        };
        let matches = |route: &&Route| {
            let path = &self.fit.links[link].path;
            (route.callers.is_empty()
                || route.callers.iter().any(|selector| self.caller_has(link, selector)))
                && (route.paths.is_empty()
                    || route.paths.iter().any(|pattern| WildMatch::new(pattern).matches(path)))
        };
        self.targets.iter().enumerate().find_map(|(position, target)| match &target.routing {
            Routing::Routes(routes) if routes.iter().any(is_behind) => {
                let route = routes.iter().find(matches)?;
                (route.backends.len() > 1 && is_behind(route)).then_some((position, route))
            }
            _ => None,
        })
    }

    fn by_route(
        &mut self,
        link: usize,
        branches: &[usize],
        target: usize,
        route: &Route,
    ) -> Vec<Group> {
        let written = route
            .backends
            .iter()
            .map(|backend| (backend.key.clone(), backend.weight))
            .collect_vec();
        let is_written = written.iter().any(|&(_, weight)| weight > 0);
        let first = self.split(link, target, &route.name, || (written, is_written));
        let mut groups = Vec::new();
        for (choice, backend) in (first..).zip(&route.backends) {
            let answers_unseen = self.answers_unseen(&backend.host);
            let destination = &mut self.bound.splits.choices[choice];
            destination.has_no_pods = self.inventory.has_no_pods(backend);
            destination.answers_unseen = answers_unseen;
            let name = variant(backend);
            let is_behind =
                |&&branch: &&usize| self.fit.pools[self.pool_of(branch)].site.variant == name;
            let behind = branches.iter().filter(is_behind).copied().collect_vec();
            behind.iter().for_each(|&branch| self.note(choice, branch));
            if !behind.is_empty() {
                groups.push(Group {
                    choice: Some(choice),
                    ways: self.ways(link, &backend.host, &behind),
                });
            }
        }
        groups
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

    /// How calls to `host` divide among `branches`: by a DestinationRule, or else as observed.
    fn ways(&mut self, link: usize, host: &str, branches: &[usize]) -> Vec<Way> {
        let steered = self
            .rule(link, host, branches)
            .and_then(|(target, rows)| self.by_locality(link, branches, target, rows));
        let as_observed =
            |&branch: &usize| Way { branch, choice: None, part: self.fit.shares[branch].max(1e-9) };
        steered.unwrap_or_else(|| branches.iter().map(as_observed).collect())
    }

    /// The rule for `host`. One that selects the caller wins over one that selects everybody.
    fn rule(&self, link: usize, called: &str, branches: &[usize]) -> Option<(usize, &'a [Row])> {
        let service = self.fit.pools[self.pool_of(branches[0])].service;
        let applies = |(position, target): (usize, &'a Target)| {
            let Routing::Localities { host, callers, rows } = &target.routing else { return None };
            let is_host = if called.contains(".svc") {
                called == host
            } else {
                called == host || self.services[position] == Some(service)
            };
            (is_host && self.caller_has(link, callers)).then_some((
                callers.is_empty(),
                position,
                rows.as_slice(),
            ))
        };
        let found = self
            .targets
            .iter()
            .enumerate()
            .filter_map(applies)
            .min_by_key(|&(for_all, ..)| for_all);
        found.map(|(_, position, rows)| (position, rows))
    }

    fn by_locality(
        &mut self,
        link: usize,
        branches: &[usize],
        target: usize,
        rows: &[Row],
    ) -> Option<Vec<Way>> {
        let (fit, caller) = (self.fit, self.fit.links[link].from);
        let pools = branches.iter().map(|&branch| self.pool_of(branch)).collect_vec();
        let unplaced = |&&pool: &&usize| {
            fit.pools[pool].site.locality.is_empty() && fit.pools[pool].requests > 0
        };
        self.bound.unplaced.extend(pools.iter().filter(unplaced));
        let place = &fit.pools[caller].site.locality;
        if place.is_empty() {
            let calls = branches.iter().flat_map(|&branch| fit.branches[branch].calls);
            *self.unplaced_calls[target].entry(caller).or_default() += calls.sum::<f64>();
            return None;
        }
        let zone = locality::zone_key(place);
        let in_force = rows.iter().find(|row| locality::covers(&row.from, place));
        let own = in_force.filter(|row| locality::covers(&zone, &row.from));
        let family = fit.application.pools[pools[0]].family;
        let inventory = self.inventory;
        let keys = || {
            let of_family = fit
                .pools
                .iter()
                .zip(&fit.application.pools)
                .filter(|(_, pool)| pool.family == family);
            let places = of_family.flat_map(|(pool, _)| {
                inventory.localities(pool.service).chain([pool.site.locality.as_str()])
            });
            destinations(
                in_force,
                own.is_some(),
                places.filter(|place| !place.is_empty()).collect(),
            )
        };
        let from = own.map_or(&zone, |row| &row.from);
        let first = self.split(link, target, from, keys);
        let count = self.bound.splits.rows[self.positions[&(target, from.clone())]].choices.len();

        let choice_of = |&pool: &usize| {
            (first..first + count).find(|&choice| {
                locality::covers(
                    &self.bound.splits.choices[choice].key,
                    &fit.pools[pool].site.locality,
                )
            })
        };
        let chosen = pools.iter().map(choice_of).collect_vec();
        let pods = |pool: usize| f64::from(fit.pools[pool].pods);
        let mut ways = Vec::new();
        for ((&branch, &pool), &choice) in branches.iter().zip(&pools).zip(&chosen) {
            let together: f64 = pools
                .iter()
                .zip(&chosen)
                .filter(|(_, other)| **other == choice)
                .map(|(&pool, _)| pods(pool))
                .sum();
            self.note(choice?, branch);
            ways.push(Way { branch, choice, part: pods(pool) / together });
        }
        Some(ways)
    }

    /// The first choice of the split of `target` for `from`, which is added if it is new.
    fn split(
        &mut self,
        link: usize,
        target: usize,
        from: &str,
        keys: impl FnOnce() -> (Vec<(String, u32)>, bool),
    ) -> usize {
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
            });
            rows.len() - 1
        });
        rows[position].unreported += self.fit.links[link].unreported;
        rows[position].choices.start
    }

    fn note(&mut self, choice: usize, branch: usize) {
        let (pool, seen) = (self.pool_of(branch), &self.fit.branches[branch]);
        let choice = &mut self.bound.splits.choices[choice];
        choice.calls.iter_mut().zip(seen.calls).for_each(|(total, calls)| *total += calls);
        choice.is_known |= self.fit.pools[pool].known && !seen.delay_is_assumed;
        if !choice.pools.contains(&pool) {
            choice.pools.push(pool);
        }
    }
}

/// The keys and weights of a row for pods in `places`, and whether `in_force` already has them so.
/// A key that spans several zones gives way to one for each.
fn destinations(
    in_force: Option<&Row>,
    is_own: bool,
    places: BTreeSet<&str>,
) -> (Vec<(String, u32)>, bool) {
    let mut keys = in_force.map(|row| row.to.clone()).unwrap_or_default();
    let listed = keys.len();
    let zones: BTreeSet<String> = places.iter().map(|place| locality::zone_key(place)).collect();
    keys.retain(|key, _| {
        !zones.iter().any(|zone| locality::covers(key, zone) && !locality::same(key, zone))
    });
    let is_written = is_own && keys.len() == listed && keys.values().any(|&weight| weight > 0);
    for place in places {
        if !keys.keys().any(|key| locality::covers(key, place)) {
            let zone = locality::zone_key(place);
            // Keys must not overlap, so beside another subzone of its zone a place is named in full.
            let is_divided = keys.keys().any(|key| locality::covers(&zone, key));
            keys.insert(if is_divided { place.to_owned() } else { zone }, 0);
        }
    }
    (keys.into_iter().collect(), is_written)
}
