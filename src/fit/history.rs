//! What earlier windows taught, by name, so that it survives pods, orderings and restarts.

use std::collections::BTreeMap;
use std::ops::Bound;

use serde::{Deserialize, Serialize};

use super::setup::Site;
use crate::stats::estimate::Estimate;

/// What no window has shown for this many windows is forgotten.
const MAX_AGE: u32 = 30;
/// Together these keep the stored form to a few hundred kB.
const MAX_ESTIMATES: usize = 8_000;
const MAX_SITES: usize = 3_000;
/// Each kind of estimate, which is the first word of its key, has this many places however full the
/// history is. So the fit, which stores first, leaves room for the objectives and the loads.
const KEPT_FOR_A_KIND: usize = 300;

/// Estimates pooled over recent windows, and the sites seen in them.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct History {
    /// The value, its variance, and the windows since it was last measured.
    estimates: BTreeMap<String, (f64, f64, u32)>,
    /// Each site, its pods, and the windows since it was last seen.
    sites: Vec<(Site, u32, u32)>,
}

/// A pooled estimate, and what it replaced if the window contradicted it.
#[derive(Debug, Clone, Copy)]
pub struct Pooled {
    /// The best estimate now.
    pub estimate: Estimate,
    /// By how much the value jumped; zero unless the window contradicted the past.
    pub jump: f64,
}

impl History {
    /// This history one window later, before that window adds to it.
    pub fn aged(&self) -> Self {
        let mut aged = self.clone();
        aged.estimates.retain(|_, (_, _, age)| older(age));
        aged.sites.retain_mut(|(_, _, age)| older(age));
        aged
    }

    /// What is known of `key`, which drifts by a standard deviation of `drift` a window.
    pub fn recall(&self, key: &str, drift: f64) -> Option<Estimate> {
        let &(value, variance, age) = self.estimates.get(key)?;
        Some(Estimate { value, variance: variance.abs() }.widened(drift * f64::from(age).sqrt()))
    }

    /// Replaces what is known of `key`.
    pub fn remember(&mut self, key: String, estimate: Estimate) {
        let has_room = self.estimates.len() < MAX_ESTIMATES
            || self.estimates.contains_key(&key)
            || key.split_inclusive(' ').next().is_some_and(|kind| self.has_room_for(kind));
        if has_room && estimate.value.is_finite() && estimate.variance.is_finite() {
            self.estimates.insert(key, (estimate.value, estimate.variance, 0));
        }
    }

    fn has_room_for(&self, kind: &str) -> bool {
        let onwards = self.estimates.range::<str, _>((Bound::Included(kind), Bound::Unbounded));
        kind.ends_with(' ')
            && onwards
                .take_while(|(key, _)| key.starts_with(kind))
                .nth(KEPT_FOR_A_KIND - 1)
                .is_none()
    }

    /// What it means that the history is full, if it is.
    pub(crate) fn warning(&self) -> Option<String> {
        (self.estimates.len() >= MAX_ESTIMATES || self.sites.len() >= MAX_SITES).then(|| {
            "the history is full, so some services are fitted from each window alone; divide them among several policies".to_owned()
        })
    }

    /// Pools this window's estimate of `key` with the past, or starts afresh if they disagree.
    pub fn pool(&mut self, key: String, fresh: Option<Estimate>, drift: f64) -> Option<Pooled> {
        let pooled = match (self.recall(&key, drift), fresh) {
            (past, None) => return past.map(|estimate| Pooled { estimate, jump: 0.0 }),
            (None, Some(estimate)) => Pooled { estimate, jump: 0.0 },
            (Some(past), Some(fresh)) if past.contradicts(fresh) => {
                Pooled { estimate: fresh, jump: fresh.value - past.value }
            }
            (Some(past), Some(fresh)) => Pooled { estimate: past.fused(fresh), jump: 0.0 },
        };
        self.remember(key, pooled.estimate);
        Some(pooled)
    }

    /// The sites of recent windows, each with its pods.
    pub(crate) fn sites(&self) -> impl Iterator<Item = (&Site, u32)> {
        self.sites.iter().map(|(site, pods, _)| (site, *pods))
    }

    /// Notes that `site` was seen with `pods`.
    pub(crate) fn saw(&mut self, site: &Site, pods: u32) {
        self.sites.retain(|(known, ..)| known != site);
        if self.sites.len() < MAX_SITES {
            self.sites.push((site.clone(), pods, 0));
        }
    }
}

fn older(age: &mut u32) -> bool {
    *age = age.saturating_add(1);
    *age <= MAX_AGE
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(past: f64, fresh: f64) -> Pooled {
        let mut history = History::default();
        history.remember("demand".into(), Estimate::new(past, 0.1));
        history.aged().pool("demand".into(), Some(Estimate::new(fresh, 0.1)), 0.0).unwrap()
    }

    #[test]
    fn noise_is_averaged_and_a_change_is_followed_at_once() {
        assert_eq!((after(1.0, 1.25).estimate.value, after(1.0, 1.25).jump), (1.125, 0.0));
        assert_eq!((after(1.0, 3.0).estimate.value, after(1.0, 3.0).jump), (3.0, 2.0));
    }

    #[test]
    fn a_full_history_says_so_and_still_takes_an_objectives_correction() {
        let (mut history, estimate) = (History::default(), Estimate::new(1.0, 0.1));
        (0..=MAX_ESTIMATES).for_each(|at| history.remember(format!("demand {at}"), estimate));
        history.remember("correction checkout p95".into(), estimate);
        assert!(history.recall(&format!("demand {MAX_ESTIMATES}"), 0.0).is_none());
        assert!(history.recall("correction checkout p95", 0.0).is_some());
        assert!(history.warning().is_some() && History::default().warning().is_none());
    }

    #[test]
    fn what_is_never_seen_again_is_forgotten() {
        let mut history = History::default();
        history.remember("demand".into(), Estimate::new(1.0, 0.1));
        let later = (0..=MAX_AGE).fold(history, |history, _| history.aged());
        assert_eq!(later, History::default());
    }
}
