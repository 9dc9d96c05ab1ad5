//! The yardstick of rough weather: a waterfall that knows the true demand, and acts every 10 s.

use std::collections::BTreeMap;
use std::mem;

use itertools::Itertools;

use crate::sim::{Mesh, Split, Truth};

/// Keeps each locality's calls at home up to a utilisation, and spreads the rest by spare capacity.
pub(super) struct Waterfall {
    cap: f64,
    /// The calls that had begun when it last acted, in the order of [`Mesh::demand`].
    begun: Vec<u64>,
}

impl Waterfall {
    pub fn new(cap: f64) -> Self {
        Self { cap, begun: Vec::new() }
    }

    /// Turns splits by pod count into its own, in percent. `lately` is the time since it last did.
    pub fn weights(&mut self, mut splits: Vec<Split>, mesh: &Mesh, lately: &Truth) -> Vec<Split> {
        let before = mem::replace(&mut self.begun, mesh.demand().map(|d| d.calls).collect());
        let mut demands: BTreeMap<&str, BTreeMap<&str, f64>> = BTreeMap::new();
        for (index, demand) in mesh.demand().enumerate() {
            let calls = demand.calls - before.get(index).unwrap_or(&0);
            *demands.entry(demand.service).or_default().entry(demand.from).or_default() +=
                calls as f64 / lately.seconds;
        }
        let work = mesh.mean_work();
        for split in &mut splits {
            let cores = |to: &String| self.sound_cores(lately, &split.service, to);
            let load = |from: &str| {
                let rate = demands.get(split.service.as_str()).and_then(|rates| rates.get(from));
                rate.unwrap_or(&0.0) * work[split.service.as_str()]
            };
            let places = mesh.world().localities.iter().map(|at| (at, load(at), cores(at)));
            if let Some(shares) = self.shares(&split.from, &places.collect_vec()) {
                split
                    .to
                    .iter_mut()
                    .for_each(|(to, weight)| *weight = (100.0 * shares[to]).round() as u32);
            }
            to_percent(split);
        }
        splits
    }

    /// A pool's cores, or none if it fails most requests without being busy.
    fn sound_cores(&self, lately: &Truth, service: &str, locality: &str) -> f64 {
        lately.pool(service, locality).map_or(0.0, |pool| {
            let cores = pool.cores * f64::from(pool.pods);
            let sick = 2 * pool.failures > pool.requests && pool.busy_cores < self.cap * cores;
            if sick { 0.0 } else { cores }
        })
    }

    /// The shares of one row, from each locality's load and cores; none if no pool is sound.
    fn shares<'a>(
        &self,
        from: &str,
        places: &[(&'a String, f64, f64)],
    ) -> Option<BTreeMap<&'a String, f64>> {
        let load: f64 = places.iter().map(|&(_, load, _)| load).sum();
        let cores: f64 = places.iter().map(|&(.., cores)| cores).sum();
        let cap = self.cap.max(load / cores);
        let spare = |&(_, load, cores): &(&String, f64, f64)| (cap * cores - load).max(0.0);
        let all_spare = places.iter().map(spare).sum::<f64>().max(f64::MIN_POSITIVE);
        let &(_, own_load, own_cores) = places.iter().find(|(at, ..)| *at == from)?;
        let kept = (cap * own_cores / own_load.max(f64::MIN_POSITIVE)).min(1.0);
        let share = |place: &(&'a String, f64, f64)| {
            let at_home = if place.0 == from { kept } else { 0.0 };
            (place.0, at_home + (1.0 - kept) * spare(place) / all_spare)
        };
        (cores > 0.0).then(|| places.iter().map(share).collect())
    }
}

/// Scales weights to sum to 100, with none under 1, as the controller's do.
fn to_percent(split: &mut Split) {
    let total = split.to.values().sum::<u32>().max(1);
    split.to.values_mut().for_each(|weight| *weight = (*weight * 100 / total).max(1));
    let total: u32 = split.to.values().sum();
    if let Some(largest) = split.to.values_mut().max() {
        *largest = (*largest + 100).saturating_sub(total).max(1);
    }
}
