//! Why the controller will not, or cannot, answer.

use super::outcome::Code;
use crate::fit::FitError;
use crate::model::thesis;

/// A reason to hold still, as a word and as a clause.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{reason}")]
pub struct HoldReason {
    /// The word.
    pub code: Code,
    reason: String,
}

impl HoldReason {
    pub(crate) fn new(code: Code, reason: impl ToString) -> Self {
        Self { code, reason: reason.to_string() }
    }
}

impl From<FitError> for HoldReason {
    fn from(error: FitError) -> Self {
        let code = match error {
            FitError::NoRequests => Code::NoTelemetry,
            FitError::UnknownService { .. } | FitError::NotServed(_) => Code::ObjectiveNotSeen,
            FitError::TooLarge => Code::ModelFailed,
        };
        Self::new(code, error)
    }
}

impl From<thesis::Error> for HoldReason {
    fn from(error: thesis::Error) -> Self {
        Self::new(Code::ModelFailed, error)
    }
}
