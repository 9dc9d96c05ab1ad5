//! The keys of a DestinationRule's row: one for each place that has pods, or may come to have some.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;

use super::inventory::{Inventory, is_behind};
use crate::api::row::Row;
use crate::control::forecast::tariff::Tariff;
use crate::control::places;
use crate::control::snapshot::Snapshot;
use crate::fit::Fit;
use crate::mesh::locality;

/// A zone with more subzones than this is not divided, since each would take a point of every row.
const MAX_SUBZONES: usize = 16;

/// Works out the keys of rows.
pub struct Keys<'a> {
    fit: &'a Fit,
    tariff: &'a Tariff,
    inventory: &'a Inventory<'a>,
    everywhere: BTreeSet<&'a str>,
}

/// The keys of one row.
pub struct Listing<'a> {
    /// Each with the weight that is in force for it, or else 0.
    pub weights: BTreeMap<String, u32>,
    /// Whether the row in force has weights, and none of its keys had to give way.
    pub is_as_written: bool,
    /// The keys behind which the API server or a recent window shows pods.
    pub occupied: Vec<String>,
    /// The pods in each locality.
    pods: BTreeMap<&'a str, u32>,
}

impl<'a> Keys<'a> {
    pub fn new(fit: &'a Fit, tariff: &'a Tariff, inventory: &'a Inventory<'a>) -> Self {
        let Snapshot { policy, pods, registry, .. } = inventory.snapshot;
        let everywhere = places::everywhere(policy, pods, registry);
        Self { fit, tariff, inventory, everywhere }
    }

    /// The keys for `host`, which the family of `pool` answers. They start from the row `in_force`,
    /// in which a key that spans several zones gives way to one for each.
    pub fn of(&self, host: &str, pool: usize, in_force: Option<&Row>) -> Listing<'a> {
        let (facts, models) = (&self.fit.pools, &self.fit.application.pools);
        let is_there = |&other: &usize| {
            models[other].family == models[pool].family
                && is_behind(&facts[other], host)
                && !facts[other].site.locality.is_empty()
        };
        let pools = (0..facts.len()).filter(is_there).collect_vec();
        let mut pods = BTreeMap::<&str, u32>::new();
        for facts in pools.iter().map(|&pool| &facts[pool]) {
            *pods.entry(&facts.site.locality).or_default() += facts.pods;
        }
        let ready = self.inventory.ready_places(host).into_iter().counts();
        pods.extend(ready.into_iter().map(|(place, count)| (place, count as u32)));

        let zones: BTreeSet<String> = pods.keys().map(|place| locality::zone_key(place)).collect();
        let divided = zones.iter().filter(|zone| self.divides(zone, &pools, &pods)).collect_vec();
        let is_divided = |zone: &str| divided.iter().any(|other| locality::same(other, zone));
        let mut weights = in_force.map(|row| row.to.clone()).unwrap_or_default();
        let listed = weights.len();
        weights.retain(|key, _| {
            let spans = |zone: &String| locality::covers(key, zone) && !locality::same(key, zone);
            !zones.iter().any(spans) && !is_divided(key)
        });
        let is_as_written = weights.len() == listed && weights.values().any(|&weight| weight > 0);
        places::list(&mut weights, pods.keys().copied(), is_divided);
        places::list(&mut weights, self.everywhere.iter().copied(), is_divided);
        let is_occupied = |key: &&String| pods.keys().any(|place| locality::covers(key, place));
        let occupied = weights.keys().filter(is_occupied).cloned().collect();
        Listing { weights, is_as_written, occupied, pods }
    }

    /// Whether the subzones of `zone` get a key each: if prices or `spec.shares` tell them apart,
    /// and every pod there is in one.
    fn divides(&self, zone: &str, pools: &[usize], pods: &BTreeMap<&str, u32>) -> bool {
        let is_inside = |place: &str| locality::covers(zone, place);
        let is_finer = |place: &str| locality::depth(place) > 2;
        let inside = pools.iter().filter(|&&pool| is_inside(&self.fit.pools[pool].site.locality));
        let prices = inside.map(|&pool| {
            let price = &self.tariff.compute[pool];
            [price.per_in_flight_hour, price.per_core_hour, price.per_million_requests]
        });
        let mut bounds = self.inventory.snapshot.policy.shares.iter();
        let subzones = self.everywhere.iter().chain(pods.keys()).filter(|place| is_inside(place));
        (prices.dedup().count() > 1 || bounds.any(|it| is_inside(&it.to) && is_finer(&it.to)))
            && pods.keys().all(|place| !is_inside(place) || is_finer(place))
            && subzones.unique().count() <= MAX_SUBZONES
    }
}

impl Listing<'_> {
    /// The part of the pods behind `key` that each of its localities has, if there are several.
    pub fn spread(&self, key: &str) -> Vec<f64> {
        let inside = self.pods.iter().filter(|(place, _)| locality::covers(key, place));
        let pods = inside.map(|(_, &pods)| f64::from(pods)).collect_vec();
        let total: f64 = pods.iter().sum();
        if pods.len() > 1 { pods.iter().map(|pods| pods / total).collect() } else { Vec::new() }
    }
}
