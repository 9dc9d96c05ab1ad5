//! Why a scenario cannot run.

use crate::mesh::document::ManifestError;
use crate::sim::WorldError;

/// Why a scenario cannot run.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum ScenarioError {
    /// One of its ordinary manifests is at fault.
    #[error(transparent)]
    Manifest(#[from] ManifestError),
    /// Its world, or a change to it, is at fault.
    #[error(transparent)]
    World(#[from] WorldError),
    /// Something else is, with the fix.
    #[error("{0}")]
    Invalid(String),
}

pub(super) fn invalid(problem: impl ToString) -> ScenarioError {
    ScenarioError::Invalid(problem.to_string())
}
