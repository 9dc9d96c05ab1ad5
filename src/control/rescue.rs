//! Leaving a failing site in a window that is too poor to steer by.
//!
//! A saving needs a percentile, a whole window and every pod placed. To see that one site fails
//! where the others do not needs none of those.

use itertools::Itertools;

use super::diagnose::guards;
use super::diagnose::health::Health;
use super::memory::{self, Last, Memory};
use super::optimise::region::ONE_POINT;
use super::outcome::{Code, Decision, Outcome};
use super::problem::fitted::Problem;
use super::report::explain;
use super::snapshot::Snapshot;
use super::step::{bounds, relief};
use crate::api::policy::BalancingPolicySpec;
use crate::units;

/// The move away from what is unwell, and the memory after it, in place of the outcome that `held`.
pub fn evacuate(snapshot: &Snapshot, before: &Memory, held: &Outcome) -> Option<(Outcome, Memory)> {
    if held.code == Code::Suspended {
        return None;
    }
    let policy = BalancingPolicySpec { objectives: Vec::new(), ..snapshot.policy.clone() };
    let snapshot = Snapshot { policy: &policy, ..*snapshot };
    let problem = Problem::new(snapshot, &mut before.history.aged(), |_, _| Ok(())).ok()?;
    let window = memory::digest_window(snapshot.window);
    guards::fresh(&problem, &window, before.last.as_ref()).ok()?;

    let health = Health::new(&problem, before);
    let mut model = problem.seen.clone();
    health.lost().for_each(|pool| model.resize(pool, 0));
    let mut region = bounds::region(&problem, ONE_POINT).ok()?;
    let relief = relief::relieve(&mut region, &problem, &health, &model);
    let percents = region.rounded(&region.centre);
    let mut splits = problem.seen.splits.clone();
    splits.rows.retain(|row| row.choices.clone().any(|choice| relief.cut.contains(&choice)));
    if splits.rows.is_empty() {
        return None;
    }

    let moved = problem
        .seen
        .splits
        .rows
        .iter()
        .positions(|row| splits.rows.iter().any(|it| it.choices == row.choices));
    let reason = format!(
        "{}. Moving {}. Otherwise {}",
        explain::unwell(&problem, &health, &relief)?,
        units::joined(moved.map(|row| explain::change(&problem, &percents, row)), "; "),
        held.reason.replacen("Holding", "holding", 1),
    );
    let weights = splits.all_rows(snapshot.targets, &percents);
    let mut memory = before.clone();
    health.remember(&problem, &mut memory);
    memory.last = Some(Last { window, period: problem.coverage.period.clone(), ..Last::default() });
    let code = Code::UnhealthySite;
    Some((Outcome { decision: Decision::Shift, code, reason, weights, ..held.clone() }, memory))
}
