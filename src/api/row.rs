//! One row of weights, as status and every output show it.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::target::TargetKind;

/// One split: a row of `distribute`, or the weights of one route.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Row {
    /// The target's kind.
    pub kind: TargetKind,
    /// The target's name.
    pub target: String,
    /// The callers' locality, as in `edge/a/*`, or the route's name.
    pub from: String,
    /// Percent by locality or destination. A drained locality is left out; a drained route
    /// destination stays, at 0.
    pub to: BTreeMap<String, u32>,
}

impl Row {
    /// Whether `other` is the same row of the same target, whatever its weights.
    pub(crate) fn is_same_as(&self, other: &Self) -> bool {
        (self.kind, &self.target, &self.from) == (other.kind, &other.target, &other.from)
    }
}
