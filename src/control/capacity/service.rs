//! One steered service, as the memory stores it.

use serde::{Deserialize, Serialize};

use crate::api::row::Row;
use crate::api::target::TargetKind;
use crate::control::problem::workload::Workload;
use crate::fit::Site;

/// The pools that answer the same calls, and the rows that choose among them.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct ServiceModel {
    pub name: String,
    /// The names that callers call it by.
    pub hosts: Vec<String>,
    pub pools: Vec<PoolModel>,
    pub callers: Vec<Callers>,
    pub rows: Vec<RowModel>,
    /// `None` until a window has shown the service, when only its pods are known.
    pub fitted: Option<Fitted>,
}

/// What a window has shown of a whole service.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Fitted {
    /// The variance of a request's demand, over its squared mean.
    pub squared_variation: f64,
    /// How slow its calls may be, if an objective depends on them.
    pub budget: Option<Budget>,
    /// The busiest that a pool may be.
    pub ceiling: f64,
    /// The share of its requests that fail when all is well.
    pub failing: f64,
    /// The share of requests that spans report.
    pub sampling: f64,
    /// The variance of a second's count of calls, over its mean.
    pub dispersion: f64,
    /// By what share a locality's rate changes before the reflex lands: a standard deviation.
    pub gust: f64,
}

/// At most a share `tail` of the calls may take longer than `seconds`.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Budget {
    pub seconds: f64,
    pub tail: f64,
}

/// One pool.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct PoolModel {
    pub site: Site,
    /// Which Pods are its own. `None` for pods that the API server does not show.
    pub workload: Option<Workload>,
    /// The pods that the weights were chosen for.
    pub pods: u32,
    /// Cores, or workers, in each.
    pub cores: f64,
    /// The seconds for which a request holds one.
    pub demand: f64,
    /// The seconds of a request's own time that are neither that nor queueing.
    pub waiting: f64,
    /// Requests a second that no row steers.
    pub unsteered: f64,
    /// Its [`Variability`](crate::model::application::Variability), in the order of those fields.
    pub variability: [f64; 4],
}

/// The callers in one locality.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Callers {
    pub locality: String,
    /// The calls a second that the weights were chosen for.
    pub rate: f64,
}

/// One row.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RowModel {
    pub kind: TargetKind,
    pub target: String,
    pub from: String,
    /// For each of the service's callers, the share of its calls that this row splits.
    pub calls: Vec<f64>,
    pub choices: Vec<ChoiceModel>,
}

/// One destination of a row.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ChoiceModel {
    pub key: String,
    /// Positions among the service's pools. With none, what lies behind it is not known.
    pub pools: Vec<usize>,
    /// The cost an hour of one call a second.
    pub price: f64,
    /// The mean time on the way there and back, in seconds.
    pub delay: f64,
}

impl ServiceModel {
    /// Whether its positions and numbers can be worked with. Stored memory may have been edited.
    pub fn is_sound(&self) -> bool {
        let is_sound = |row: &RowModel| {
            let mut pools = row.choices.iter().flat_map(|choice| &choice.pools);
            row.calls.len() == self.callers.len() && pools.all(|&pool| pool < self.pools.len())
        };
        self.rows.iter().all(is_sound)
            && self.pools.iter().all(|pool| pool.cores > 0.0 && pool.demand > 0.0)
    }
}

impl PoolModel {
    /// The requests a second that would keep `pods` of its pods wholly busy.
    pub fn capacity(&self, pods: f64) -> f64 {
        pods * self.cores / self.demand
    }
}

impl RowModel {
    /// Whether this is the model of `row`.
    pub fn is(&self, row: &Row) -> bool {
        (self.kind, &self.target, &self.from) == (row.kind, &row.target, &row.from)
    }
}
