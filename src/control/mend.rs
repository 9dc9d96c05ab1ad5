//! Rows that strand nobody: each lists every place, and has a ready pod behind it if there is one.
//!
//! This needs no model and no telemetry, so it holds for every row, whether its callers are seen or
//! not, and for the reflex as for the step.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;

use super::optimise::region::Region;
use super::outcome::{Code, Decision, Outcome};
use super::places;
use super::snapshot::Snapshot;
use crate::api::policy::BalancingPolicySpec;
use crate::api::row::Row;
use crate::mesh::locality;
use crate::mesh::pod::Pod;
use crate::mesh::registry::Registry;
use crate::mesh::target::{Backend, Labels, Routing, Target};
use crate::telemetry::{Kind, Window};
use crate::units;

/// The calls to a host are failing if this share of those in the window's last tenth did.
const FAILING: f64 = 0.8;

/// What rows are mended by.
#[derive(Clone, Copy)]
pub struct Mender<'a> {
    pub policy: &'a BalancingPolicySpec,
    pub targets: &'a [Target],
    pub pods: &'a [Pod],
    pub registry: &'a Registry,
    /// The telemetry, if there is any.
    pub window: Option<&'a Window>,
}

impl<'a> Mender<'a> {
    pub fn of(snapshot: &Snapshot<'a>) -> Self {
        let Snapshot { policy, targets, pods, registry, window, .. } = *snapshot;
        Self { policy, targets, pods, registry, window: Some(window) }
    }

    /// `outcome`, with each row that leads to no ready pod leading to those that there are.
    pub fn repair(&self, mut outcome: Outcome) -> Outcome {
        let mut repaired = Vec::new();
        for target in self.targets.iter().filter(|_| !self.policy.is_stopped()) {
            let mut own = rows_of(target, &mut outcome.weights).peekable();
            let ready = match &target.routing {
                Routing::Localities { host, .. } if own.peek().is_some() => self.ready_places(host),
                _ => BTreeMap::new(),
            };
            for row in own {
                let to = match &target.routing {
                    Routing::Localities { host, .. } => self.localities(row, host, &ready),
                    Routing::Routes(_) => self.destinations(row, target),
                };
                if let Some(to) = to.filter(|to| *to != row.to) {
                    row.to = to;
                    repaired.push(name(row));
                }
            }
        }
        let rows = units::listed(repaired.into_iter());
        let note =
            format!("No ready pod is behind {rows}, so it now leads to where there are some.");
        if rows.is_empty() { outcome } else { amended(outcome, Code::UnhealthySite, &note) }
    }

    /// `outcome`, with a point for each place that a DestinationRule's row does not list.
    pub fn complete(&self, mut outcome: Outcome) -> Outcome {
        let everywhere = places::everywhere(self.policy, self.pods, self.registry);
        let mut completed = Vec::new();
        let is_rule = |target: &&Target| matches!(target.routing, Routing::Localities { .. });
        for target in self.targets.iter().filter(is_rule) {
            for row in rows_of(target, &mut outcome.weights) {
                let to = self.listing(row, everywhere.iter().copied());
                if to != row.to {
                    row.to = to;
                    completed.push(name(row));
                }
            }
        }
        let rows = units::listed(completed.into_iter());
        let note =
            format!("Listing every zone in {rows}, so that a pod which comes there gets calls.");
        if rows.is_empty() { outcome } else { amended(outcome, Code::Conforming, &note) }
    }

    fn allowed(&self, row: &Row, key: &str) -> (u32, u32) {
        places::allowed(self.policy, 1, &row.target, &row.from, key)
    }

    /// The weights of `row`, with a point for each of `places` that it lacks and that is not drained.
    /// The points come from the greatest weights that have any over their bounds.
    fn listing<'p>(
        &self,
        row: &Row,
        places: impl IntoIterator<Item = &'p str>,
    ) -> BTreeMap<String, u32> {
        let (mut keys, mut to) = (row.to.clone(), row.to.clone());
        places::list(&mut keys, places, |_| false);
        for key in
            keys.into_keys().filter(|key| !row.to.contains_key(key) && self.allowed(row, key).1 > 0)
        {
            let donors =
                to.iter_mut().filter(|(key, weight)| **weight > self.allowed(row, key).0.max(1));
            if let Some((_, weight)) = donors.max_by_key(|(_, weight)| **weight) {
                *weight -= 1;
                to.insert(key, 1);
            }
        }
        to
    }

    /// How many ready pods each locality has behind `host`.
    fn ready_places(&self, host: &str) -> BTreeMap<&str, usize> {
        let behind = self.registry.pods_behind(host, &Labels::new(), self.pods).unwrap_or_default();
        let ready = behind.into_iter().filter(|pod| pod.ready);
        ready.map(|pod| places::of_pod(self.policy, pod)).counts().into_iter().collect()
    }

    /// New weights for a DestinationRule's row, if it needs them.
    fn localities(
        &self,
        row: &Row,
        host: &str,
        ready: &BTreeMap<&str, usize>,
    ) -> Option<BTreeMap<String, u32>> {
        let leads_to = |to: &BTreeMap<String, u32>, place: &str| {
            to.keys().any(|key| locality::covers(key, place))
        };
        let (open, drained): (Vec<&str>, Vec<&str>) =
            ready.keys().partition(|place| self.allowed(row, place).1 > 0);
        if open.iter().all(|place| leads_to(&row.to, place)) {
            return None;
        }
        if ready.keys().any(|place| leads_to(&row.to, place)) {
            // Its pods are ready but serve nothing. A point elsewhere shows whether others would.
            return self.is_failing(host).then(|| self.listing(row, open));
        }
        let mut keys = row.to.clone();
        places::list(&mut keys, open.iter().copied(), |_| false);
        if !open.iter().any(|place| leads_to(&keys, place)) {
            // Only a wildcard reaches a pod without a zone, and no other key may lie inside it.
            let is_clear = |key: &String| !drained.iter().any(|place| locality::covers(key, place));
            let wildcard =
                open.iter().rev().map(|place| locality::zone_key(place)).find(is_clear)?;
            keys.retain(|key, _| !locality::covers(&wildcard, key));
            keys.insert(wildcard, 0);
        }
        let everywhere: BTreeSet<&str> = places::everywhere(self.policy, self.pods, self.registry);
        places::list(&mut keys, everywhere, |_| false);
        // The listed places may have pods in another cluster. Unless the calls show that they have
        // not, they keep their weight, which Istio shares out if there are none.
        let pods = |key: &str| {
            open.iter()
                .filter(|place| locality::covers(key, place))
                .map(|place| ready[place])
                .sum::<usize>()
        };
        let is_failing = self.is_failing(host);
        let wanted = keys.iter().map(|(key, &weight)| {
            (key.clone(), if is_failing { pods(key) as f64 } else { weight.into() })
        });
        let mut to = self.percentages(row, wanted.collect(), 1)?;
        to.retain(|_, weight| *weight > 0);
        Some(to)
    }

    /// New weights for a route, if no destination that it gives any weight has a ready pod.
    fn destinations(&self, row: &Row, target: &Target) -> Option<BTreeMap<String, u32>> {
        let route = target.splitting_routes().find(|route| route.name == row.from)?;
        let behind = |to: &Backend| {
            let is_defined = to.subset.is_none() || !to.labels.is_empty();
            self.registry.pods_behind(&to.host, &to.labels, self.pods).filter(|_| is_defined)
        };
        // That no pod is shown is not enough: it may be in another cluster.
        let is_dead = |to: &Backend| {
            behind(to).is_some_and(|pods| {
                pods.iter().all(|pod| !pod.ready) && (!pods.is_empty() || self.is_failing(&to.host))
            })
        };
        let mut weighted = route
            .backends
            .iter()
            .filter(|to| row.to.get(&to.key).is_some_and(|&weight| weight > 0));
        if !weighted.all(is_dead) {
            return None;
        }
        let ready = |to: &Backend| {
            let pods = behind(to).filter(|_| self.allowed(row, &to.key).1 > 0).unwrap_or_default();
            (to.key.clone(), pods.iter().filter(|pod| pod.ready).count() as f64)
        };
        let wanted = route.backends.iter().map(ready).collect_vec();
        wanted.iter().any(|(_, pods)| *pods > 0.0).then(|| self.percentages(row, wanted, 0))?
    }

    /// Whole percentages in the proportions `wanted`, none under `floor`. A drain is kept, and so is
    /// every other upper bound if the percentages can still sum to 100.
    fn percentages(
        &self,
        row: &Row,
        wanted: Vec<(String, f64)>,
        floor: u32,
    ) -> Option<BTreeMap<String, u32>> {
        let most = |(key, wanted): &(String, f64)| {
            if floor == 0 && *wanted == 0.0 { 0 } else { self.allowed(row, key).1 }
        };
        let mut highest = wanted.iter().map(most).collect_vec();
        if highest.iter().sum::<u32>() < 100 {
            highest.iter_mut().filter(|most| **most > 0).for_each(|most| *most = 100);
        }
        let lowest = highest.iter().map(|&most| most.min(floor)).collect_vec();
        let total = wanted.iter().map(|(_, part)| part).sum::<f64>().max(f64::MIN_POSITIVE);
        let shares = wanted.iter().map(|(_, part)| part / total).collect_vec();
        let region =
            Region { rows: vec![0..wanted.len(); 1], lowest, highest, ..Region::default() };
        let percents = region.rounded(&shares);
        (percents.iter().sum::<u32>() == 100)
            .then(|| wanted.into_iter().map(|(key, _)| key).zip(percents).collect())
    }

    /// Whether the latest calls to `host` have nearly all failed.
    fn is_failing(&self, host: &str) -> bool {
        let Some(window) = self.window else { return false };
        let Some(host) = window.names.find(host) else { return false };
        let calls =
            window.records.iter().filter(|call| call.host == host && call.kind != Kind::Internal);
        let calls = calls.map(|call| (call.start_ns, call.failed)).sorted().collect_vec();
        let latest = &calls[calls.len() * 9 / 10..];
        latest.iter().filter(|(_, failed)| *failed).count() as f64 > FAILING * latest.len() as f64
    }
}

fn rows_of<'r>(target: &Target, rows: &'r mut [Row]) -> impl Iterator<Item = &'r mut Row> {
    rows.iter_mut().filter(|row| (row.kind, &row.target) == (target.kind, &target.name))
}

fn name(row: &Row) -> String {
    format!("{} from {}", row.target, locality::spoken(&row.from))
}

/// `outcome` after its rows were changed for the reason in `note`. It takes `code` if it was a hold,
/// or if that is the more urgent.
fn amended(outcome: Outcome, code: Code, note: &str) -> Outcome {
    let reason = format!("{note} {}", outcome.reason.replacen("Holding", "Otherwise holding", 1));
    match outcome.decision {
        Decision::Hold => Outcome { decision: Decision::Shift, code, reason, ..outcome },
        Decision::Shift if code == Code::UnhealthySite => Outcome { code, reason, ..outcome },
        _ => Outcome { reason, ..outcome },
    }
}
