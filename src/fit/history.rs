//! What earlier windows taught, by name, so that it survives pods, orderings and restarts.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::setup::Site;
use crate::stats::estimate::Estimate;

/// What no window has shown for this many windows is forgotten.
const MAX_AGE: u32 = 30;
/// Together these keep the stored form to a few hundred kB.
const MAX_ESTIMATES: usize = 3_000;
const MAX_SITES: usize = 1_000;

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
        let has_room = self.estimates.len() < MAX_ESTIMATES || self.estimates.contains_key(&key);
        if has_room && estimate.value.is_finite() && estimate.variance.is_finite() {
            self.estimates.insert(key, (estimate.value, estimate.variance, 0));
        }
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
    fn what_is_never_seen_again_is_forgotten() {
        let mut history = History::default();
        history.remember("demand".into(), Estimate::new(1.0, 0.1));
        let later = (0..=MAX_AGE).fold(history, |history, _| history.aged());
        assert_eq!(later, History::default());
    }
}
