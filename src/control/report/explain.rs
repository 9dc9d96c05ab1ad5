//! A decision in words, for whoever is on call.

use itertools::Itertools;

use crate::control::diagnose::review::Review;
use crate::control::outcome::{Code, Decision, ObjectiveReport};
use crate::control::step::planner::{Planner, Step};
use crate::mesh::locality;
use crate::units::{self, joined, listed};

/// `clause` as a sentence. It may begin with a name, whose case is kept.
fn sentence(clause: impl AsRef<str>) -> String {
    format!("{}.", clause.as_ref())
}

/// Why `step` was chosen: the cause, what moved, the saving, and the objective that binds.
pub fn reason(
    planner: &Planner,
    step: &Step,
    review: &Review,
    objectives: &[ObjectiveReport],
    step_halvings: u32,
) -> String {
    let problem = planner.problem;
    let money = |amount: f64| {
        let currency = problem
            .snapshot
            .prices
            .currency
            .as_ref()
            .map_or(String::new(), |currency| format!(" {currency}"));
        format!("{}{currency} an hour", units::significant(amount, 3))
    };
    let mut sentences = Vec::from_iter(cause(planner, step, review, objectives));
    if step.decision == Decision::Hold {
        sentences.push("No move gains more than the noise".to_owned());
    } else {
        let (before, saving) = (step.before.cost, step.before.cost - step.after.cost);
        let effect = match saving {
            _ if saving.abs() <= 1e-4 * before => "at the same cost".to_owned(),
            0.0.. => format!("to save {} ({:.1}%)", money(saving), 100.0 * saving / before),
            _ => format!("at an added cost of {}", money(-saving)),
        };
        sentences.push(format!("Moving {}, {effect}", moves(planner, step)));
    }
    sentences.push(binding(objectives, money));
    if step_halvings > 0 {
        let why = review.surprise.as_deref().unwrap_or("recent windows were not as predicted");
        sentences.push(format!(
            "LowConfidence: {why}, so steps that only save are cut to 1/{}",
            1u32 << step_halvings
        ));
    }
    sentences.into_iter().map(sentence).join(" ")
}

fn cause(
    planner: &Planner,
    step: &Step,
    review: &Review,
    objectives: &[ObjectiveReport],
) -> Option<String> {
    let (problem, health) = (planner.problem, planner.health);
    let is_steered =
        |pool: &usize| problem.seen.splits.choices.iter().any(|choice| choice.pools.contains(pool));
    let unwell = (0..health.ailments.len())
        .filter(|pool| health.ailments[*pool].is_some() || step.left.contains(pool))
        .filter(is_steered);
    let unwell = Some(listed(unwell.map(|pool| health.describe(problem, pool))))
        .filter(|unwell| !unwell.is_empty());
    let main = match (step.code, step.unreachable) {
        (Code::MoveBackfired, _) => {
            review.harm.as_ref().map(|harm| format!("Going back, because the last move {harm}"))
        }
        (_, Some((objective, best))) => {
            let ObjectiveReport { name, limit_seconds, .. } = &objectives[objective];
            let (limit, best) = (units::latency(*limit_seconds), units::latency(best));
            Some(format!(
                "The objective {name} is out of reach: the best split gives {best} against its {limit}; add capacity or relax it"
            ))
        }
        (Code::ProtectingObjective, _) => {
            let strain =
                |objective: &&ObjectiveReport| objective.observed_seconds / objective.limit_seconds;
            let worst = objectives.iter().max_by(|a, b| strain(a).total_cmp(&strain(b)))?;
            let (took, limit) =
                (units::latency(worst.observed_seconds), units::latency(worst.limit_seconds));
            Some(format!("Making room for {}, which took {took} against its {limit}", worst.name))
        }
        (Code::Conforming, _) => Some(
            "Giving every caller a row and every destination a weight within its bounds".to_owned(),
        ),
        _ => None,
    };
    unwell
        .map(|unwell| format!("Unwell: {unwell}"))
        .into_iter()
        .chain(main)
        .reduce(|unwell, main| format!("{unwell}. {main}"))
}

/// The rows that moved most, with their weights before and after.
fn moves(planner: &Planner, step: &Step) -> String {
    let (problem, splits) = (planner.problem, &planner.problem.seen.splits);
    let before = |choice: usize| (splits.choices[choice].share * 100.0).round() as u32;
    let points = |row: usize| {
        splits.rows[row]
            .choices
            .clone()
            .map(|choice| before(choice).abs_diff(step.percents[choice]))
            .sum::<u32>()
    };
    let moved =
        (0..splits.rows.len()).filter(|&row| points(row) > 0 || !splits.rows[row].is_written);
    let describe = |row: usize| {
        let changes = splits.rows[row]
            .choices
            .clone()
            .filter(|&choice| before(choice) != step.percents[choice] || points(row) == 0);
        let change = |choice: usize| {
            format!(
                "{} {}→{}",
                locality::spoken(&splits.choices[choice].key),
                before(choice),
                step.percents[choice]
            )
        };
        format!("{} ({})", problem.split_name(row), listed(changes.map(change)))
    };
    joined(moved.sorted_by_key(|&row| std::cmp::Reverse(points(row))).map(describe), "; ")
}

fn binding(objectives: &[ObjectiveReport], money: impl Fn(f64) -> String) -> String {
    let standing = |objective: &ObjectiveReport| {
        format!(
            "{} of its {}",
            units::latency(objective.predicted_seconds),
            units::latency(objective.limit_seconds)
        )
    };
    let priced = |objective: &ObjectiveReport| {
        let price = money(objective.cost_per_millisecond_hour?);
        Some(format!(
            "{} binds at {}, and a millisecond of it costs {price}",
            objective.name,
            standing(objective)
        ))
    };
    let binding = joined(objectives.iter().filter_map(priced), "; ");
    let strain =
        |objective: &&ObjectiveReport| objective.predicted_seconds / objective.limit_seconds;
    match objectives.iter().max_by(|a, b| strain(a).total_cmp(&strain(b))) {
        Some(worst) if binding.is_empty() && strain(&worst) > 1.0 => {
            format!("Expecting {} at {}", worst.name, standing(worst))
        }
        Some(worst) if binding.is_empty() => {
            format!("No objective binds; the nearest is {} at {}", worst.name, standing(worst))
        }
        _ => format!("The objective {binding}"),
    }
}
