//! What stands between some telemetry and a good fit.

use super::survey::Survey;
pub(super) use crate::fit::Finding;

pub fn of(survey: &Survey) -> Vec<Finding> {
    survey.findings.clone()
}
