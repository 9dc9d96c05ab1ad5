//! What the reflex remembers of a service. Times are nanoseconds since the Unix epoch.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::api::row::Row;

/// A surge of this multiple is an incident. Less is part of the load.
const SURGE: f64 = 1.5;

/// What has happened to one service. In a calm it is empty, and is not stored.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Watch {
    /// By site, pods that differ from those planned for, or are still warming up.
    pub pods: BTreeMap<String, Ramp>,
    /// By site, the pools that fail.
    pub failing: BTreeMap<String, Failing>,
    /// By locality, the calls a second of callers that are over their planned rate.
    pub surges: BTreeMap<String, f64>,
    /// The rows that the reflex has moved.
    pub detours: Vec<Detour>,
    /// When it last moved any, and when it last went back.
    pub moved: u64,
    pub returned: u64,
    /// Whether someone else has changed a row that it had moved. It then waits for the next step.
    pub has_yielded: bool,
    /// What the next step should know.
    pub incident: Option<Incident>,
}

/// A pool's pods on their way from `from` to being `ready` and warm.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Ramp {
    pub from: f64,
    pub ready: u32,
    pub since: u64,
}

/// A pool that fails.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Failing {
    pub since: u64,
    /// The share of its requests that failed.
    pub share: f64,
    /// The requests that it has served well since the second `clean_from`, and before `clean_until`.
    pub clean: f64,
    pub clean_from: u64,
    pub clean_until: u64,
}

/// A row away from the weights that the step gave it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Detour {
    /// The row to go back to.
    pub home: Row,
    /// Its weights after the last move, and before it, since that may not have been written.
    pub after: BTreeMap<String, u32>,
    pub before: BTreeMap<String, u32>,
}

/// Trouble that the reflex has answered.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Incident {
    /// When the weights last left home.
    pub began: u64,
    /// The largest multiple of a planned rate.
    pub surge: f64,
    /// Whether pods were lost, failed or fell behind, so that the window's latency is not the model's.
    pub lost_capacity: bool,
    /// How often a pool has been found failing. Each time, it must be well for longer to return.
    pub failures: u32,
}

impl Incident {
    /// Whether its load is one that the next window is not expected to have.
    pub fn is_surge(&self) -> bool {
        self.surge >= SURGE
    }

    /// Whether it is more than a gust.
    pub fn is_sudden(&self) -> bool {
        self.lost_capacity || self.is_surge()
    }
}

impl Detour {
    /// Whether `row` is the row that was moved, whatever its weights.
    pub fn is_of(&self, row: &Row) -> bool {
        self.home.is_same_as(row)
    }

    /// Whether `row` is that row, with weights that the reflex knows.
    pub fn explains(&self, row: &Row) -> bool {
        self.is_of(row) && (row.to == self.after || row.to == self.before)
    }
}
