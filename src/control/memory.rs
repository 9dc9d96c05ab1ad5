//! What the controller carries from one window to the next, and its stored form.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::capacity::service::ServiceModel;
use super::watch::Watch;
use crate::api::row::Row;
use crate::api::target::TargetKind;
use crate::fit::{History, Site};
use crate::model::application::Arrivals;
use crate::telemetry::Window;

/// The version of the stored form. A change to it needs a migration in [`Memory::from_json`].
const VERSION: u32 = 1;

/// What the controller carries from one window to the next.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Memory {
    #[serde(rename = "experience")]
    pub(super) history: History,
    /// How many times the step has been halved, because windows were not as predicted.
    #[serde(rename = "doubt")]
    pub(super) step_halvings: u32,
    /// Sites that are kept at the floor until they are seen to be well.
    pub(super) unwell: Vec<(Site, Ailment)>,
    /// Sites that shed load, each with the windows since it last did.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) shedding: Vec<(Site, u32)>,
    /// Weights that broke something, to be approached with care.
    pub(super) setback: Option<Setback>,
    pub(super) last: Option<Last>,
    /// The rows that the targets had before the first decision.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) originals: Vec<Row>,
    /// Each objective's percentile, as last measured under those.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(super) original_seconds: BTreeMap<String, f64>,
    /// How many times the step of single targets has been halved, by name.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(super) doubts: BTreeMap<String, u32>,
    /// What the reflex knows of each steered service…
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) services: Vec<ServiceModel>,
    /// …and what has happened to those that are not calm, by name.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(super) watches: BTreeMap<String, Watch>,
}

/// What is wrong with a site.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Ailment {
    /// It has no pods that serve.
    Lost,
    /// It fails a share of its requests.
    Erroring {
        /// That share.
        rate: f64,
        /// The requests that it has served well since.
        clean: f64,
    },
}

/// The last window that was decided on.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub(super) struct Last {
    pub period: Range<u64>,
    /// A digest of its records.
    pub window: String,
    /// A digest of the rows decided on, to tell whether they came into force.
    pub weights: String,
    /// The rows that the decision changed, as they were. Empty if it is not one to go back on.
    pub left: Vec<Row>,
    /// Whether a pool was saturated, so that its backlog may reach into the next window.
    pub saturated: bool,
    pub loads: Loads,
    pub requests: f64,
    pub failures: f64,
    pub objectives: BTreeMap<String, Expectation>,
    /// Under `Gradient`, the weights before rounding, so that small steps add up.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub unrounded: Vec<f64>,
}

/// The load of each entry, by name.
pub(super) type Loads = BTreeMap<String, Load>;

/// One entry's load.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Load {
    pub arrivals: Arrivals,
    /// The share that came in at each site.
    pub sites: BTreeMap<String, f64>,
}

/// One objective's percentile, in seconds.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Expectation {
    pub measured: f64,
    /// Under the weights decided on.
    pub predicted: f64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Setback {
    pub rows: Vec<Row>,
    pub windows_left: u32,
}

/// Why stored memory cannot be read.
#[derive(Debug, thiserror::Error)]
pub enum MemoryError {
    /// A later release wrote it.
    #[error("it has version {0}, and this fluidlb reads up to {VERSION}; upgrade fluidlb")]
    Newer(u32),
    /// It is something else, or damaged.
    #[error("it is not fluidlb's state: {0}")]
    Malformed(#[from] serde_json::Error),
}

#[derive(Serialize, Deserialize)]
struct Stored<M> {
    version: u32,
    memory: M,
}

impl Memory {
    /// The latest time that the reflex has noted, in nanoseconds since the Unix epoch.
    pub(crate) fn latest_move_ns(&self) -> u64 {
        self.watches.values().map(|watch| watch.moved).max().unwrap_or(0)
    }

    /// Whether the reflex's last move of a target was only a way back, which can wait.
    pub(crate) fn last_went_back(&self, kind: TargetKind, name: &str) -> bool {
        let is_of_target = |row: &Row| row.kind == kind && row.target == name;
        let moved = |watch: &&Watch| watch.detours.iter().any(|detour| is_of_target(&detour.home));
        self.watches.values().filter(moved).all(|watch| watch.returned == watch.moved)
    }

    /// Takes over what the reflex noted, without moving, while this was worked out from `before`.
    pub(crate) fn catch_up(&mut self, before: &Self, now: &Self) {
        let calm = Watch::default();
        for ServiceModel { name, .. } in &self.services {
            let [was, is] = [before, now].map(|memory| memory.watches.get(name).unwrap_or(&calm));
            if was != is {
                let Watch { pods, failing, surges, .. } = is.clone();
                let watch = self.watches.entry(name.clone()).or_default();
                (watch.pods, watch.failing, watch.surges) = (pods, failing, surges);
            }
        }
        self.watches.retain(|_, watch| *watch != calm);
    }

    /// When the last window that was decided on ended.
    pub(crate) fn latest_window_ns(&self) -> u64 {
        self.last.as_ref().map_or(0, |last| last.period.end)
    }

    /// The stored form: versioned JSON.
    pub fn to_json(&self) -> String {
        serde_json::to_string(&Stored { version: VERSION, memory: self })
            .expect("every key is a string")
    }

    /// Reads the stored form.
    pub fn from_json(text: &str) -> Result<Self, MemoryError> {
        #[derive(Deserialize)]
        struct Header {
            version: u32,
        }
        match serde_json::from_str::<Header>(text)?.version {
            ..=VERSION => Ok(serde_json::from_str::<Stored<Self>>(text)?.memory),
            newer => Err(MemoryError::Newer(newer)),
        }
    }
}

/// A digest that is the same in every release (FNV-1a, a word at a time).
fn digest(words: impl Iterator<Item = u64>) -> String {
    let hash = words
        .fold(0xcbf2_9ce4_8422_2325_u64, |hash, word| (hash ^ word).wrapping_mul(0x0100_0000_01b3));
    format!("{hash:016x}")
}

/// The digest of a window's records.
pub(super) fn digest_window(window: &Window) -> String {
    digest(window.records.iter().map(|record| record.trace ^ record.start_ns ^ record.duration_ns))
}

/// The digest of some rows.
pub(super) fn digest_rows(rows: &[Row]) -> String {
    let text = serde_json::to_string(rows).expect("every key is a string");
    digest(text.bytes().map(u64::from))
}
