//! Why the controller will not, or cannot, answer.

use super::Code;
use crate::fit::FitError;
use crate::model::thesis;

/// A reason to hold still, as a word and as a clause.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{reason}")]
pub struct Unsure {
    /// The word.
    pub code: Code,
    reason: String,
}

impl Unsure {
    pub(crate) fn new(code: Code, reason: impl ToString) -> Self {
        Self { code, reason: reason.to_string() }
    }
}

impl From<FitError> for Unsure {
    fn from(error: FitError) -> Self {
        let code = match error {
            FitError::NoRequests => Code::NoTelemetry,
            FitError::UnknownService { .. } | FitError::NotServed(_) => Code::ObjectiveNotSeen,
            FitError::TooLarge => Code::ModelFailed,
        };
        Self::new(code, error)
    }
}

impl From<thesis::Error> for Unsure {
    fn from(error: thesis::Error) -> Self {
        Self::new(Code::ModelFailed, error)
    }
}
