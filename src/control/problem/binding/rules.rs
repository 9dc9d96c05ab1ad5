//! The calls of a link that a DestinationRule splits.

use itertools::Itertools;

use super::binder::{Binder, unsteered};
use crate::api::row::Row;
use crate::control::forecast::splits::{Group, Way};
use crate::control::problem::inventory::is_behind;
use crate::control::problem::senders::Sender;
use crate::mesh::target::{Routing, Target};
use crate::mesh::{locality, reach};

/// A DestinationRule, by its position among the targets.
#[derive(Clone, Copy)]
struct Rule<'a> {
    target: usize,
    host: &'a str,
    rows: &'a [Row],
}

impl<'a> Binder<'a> {
    /// How calls to `host` divide among `branches`: by the row that each sender follows, and as
    /// observed where there is none.
    pub fn by_rule(&mut self, link: usize, host: &str, branches: &[usize]) -> Vec<Group> {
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
}
