//! The way of a write, from the API server through istiod to the sidecars.

use std::collections::VecDeque;

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use serde::{Deserialize, Serialize};

use super::wiring;
use crate::api::interval::Interval;
use crate::api::row::Row;
use crate::mesh::target::Target;

/// How long a write takes to reach the sidecars: any time between these two.
#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
pub(crate) struct WriteDelay {
    pub least: Interval,
    pub most: Interval,
}

/// One target, written.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Write {
    pub at_seconds: f64,
    pub weights: Vec<Row>,
}

pub(super) struct ControlPlane {
    /// The targets as the API server holds them.
    pub stored: Vec<Target>,
    /// The targets as the sidecars know them.
    pub in_force: Vec<Target>,
    pub writes: Vec<Write>,
    /// What is on its way, and when it arrives. No push overtakes another.
    pushes: VecDeque<(f64, Vec<Target>)>,
    delay: Option<WriteDelay>,
    stream: Pcg64,
}

impl ControlPlane {
    pub fn new(targets: &[Target], delay: Option<WriteDelay>, seed: u64) -> Self {
        Self {
            stored: targets.to_vec(),
            in_force: targets.to_vec(),
            writes: Vec::new(),
            pushes: VecDeque::new(),
            delay,
            stream: Pcg64::seed_from_u64(seed),
        }
    }

    /// Stores every row of some targets. A target that has its rows already is not written.
    pub fn write(&mut self, now: f64, weights: &[Row]) {
        let mut targets = self.stored.clone();
        wiring::write(&mut targets, weights);
        if targets == self.stored {
            return;
        }
        let changed = targets.iter().zip(&self.stored).filter(|(new, old)| new != old);
        self.writes.extend(changed.map(|(new, _)| Write { at_seconds: now, weights: new.rows() }));
        let delay = self.delay.map_or(0.0, |WriteDelay { least, most }| {
            self.stream.random_range(least.seconds()..=most.seconds())
        });
        self.pushes.push_back((now + delay, targets.clone()));
        self.stored = targets;
    }

    pub fn next_arrival(&self) -> f64 {
        self.pushes.front().map_or(f64::INFINITY, |&(time, _)| time)
    }

    /// Puts in force what has arrived by `now`.
    pub fn deliver(&mut self, now: f64) {
        while let Some((_, targets)) = self.pushes.pop_front_if(|(time, _)| *time <= now) {
            self.in_force = targets;
        }
    }
}
