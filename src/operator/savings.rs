//! What a policy saves and what it leaves alone, as its status shows them.

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;

use super::notice::clipped;
use crate::api::cloud::HOURS_A_MONTH;
use crate::api::interval::Interval;
use crate::api::status::{BalancingPolicyStatus, LeftAloneStatus, Savings};
use crate::control::outcome::Outcome;
use crate::mesh::adoption::{self, LeftAlone};
use crate::units;

const NAMED: usize = 20;
/// A window's rate also stands for the pause before it, but not for a longer time without one.
const MOST_WINDOWS: f64 = 2.0;

/// Counts the saving of a window of this `length`, which ended at `end`.
pub fn record(
    status: &mut BalancingPolicyStatus,
    outcome: &Outcome,
    end: Timestamp,
    length: Interval,
) {
    let (Some(savings), Some(cost)) = (&outcome.savings, outcome.cost_per_hour) else {
        return forget_rates(status);
    };
    let old =
        status.savings.take().filter(|old| old.currency == savings.currency).unwrap_or_default();
    let since = old.counted_until.map(|Time(last)| end.duration_since(last).as_secs_f64());
    let seconds = since.unwrap_or(length.seconds()).clamp(0.0, MOST_WINDOWS * length.seconds());
    let original = savings.original_cost_per_hour;
    let mut new = Savings {
        summary: String::new(),
        currency: savings.currency.clone(),
        original_per_month: original * HOURS_A_MONTH,
        per_month: (original - cost) * HOURS_A_MONTH,
        predicted_per_month: (original - outcome.predicted_cost_per_hour.unwrap_or(cost))
            * HOURS_A_MONTH,
        telemetry_per_month: savings.telemetry_cost_per_hour * HOURS_A_MONTH,
        total: old.total + (original - cost) * seconds / 3_600.0,
        counted_until: Some(Time(end)),
        original_seconds: savings.original_seconds.clone(),
    };
    new.summary = summary(&new, status.targets.is_empty());
    status.savings = Some(new);
}

/// Keeps the running total, and none of the figures of the last window.
pub fn forget_rates(status: &mut BalancingPolicyStatus) {
    if let Some(Savings { currency, total, counted_until, original_seconds, .. }) =
        status.savings.take()
    {
        status.savings = Some(Savings {
            currency,
            total,
            counted_until,
            original_seconds,
            ..Savings::default()
        });
    }
}

/// As in `702 USD`, or before the first write `702 USD possible`.
fn summary(savings: &Savings, is_unwritten: bool) -> String {
    let amount = if is_unwritten { savings.predicted_per_month } else { savings.per_month };
    let money = units::money(amount, Some(savings.currency.as_str()).filter(|it| !it.is_empty()));
    let possible = if is_unwritten { " possible" } else { "" };
    match savings.telemetry_per_month {
        0.0 => format!("{money}{possible}"),
        cost if cost >= amount.max(savings.predicted_per_month) => {
            format!("{money}{possible}, under telemetry's {}", units::amount(cost))
        }
        cost => format!("{money}{possible}, before telemetry's {}", units::amount(cost)),
    }
}

/// `all`, by reason.
pub fn left_alone(all: &[LeftAlone]) -> Vec<LeftAloneStatus> {
    let status = |group: Vec<&LeftAlone>| {
        let LeftAlone { reason, message, merged_rule, .. } = group[0];
        let rule = merged_rule.as_ref().map(|rule| format!(": {rule}")).unwrap_or_default();
        LeftAloneStatus {
            reason: reason.clone(),
            message: clipped(&format!("{message}{rule}")),
            count: group.len() as u32,
            services: group.iter().take(NAMED).map(|left| left.service.clone()).collect(),
        }
    };
    adoption::by_reason(all).map(status).collect()
}
