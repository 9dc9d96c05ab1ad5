//! A decision in words, for whoever is on call.

use itertools::Itertools;

use super::findings;
use crate::control::diagnose::health::Health;
use crate::control::diagnose::review::Review;
use crate::control::outcome::{Code, Decision, ObjectiveReport};
use crate::control::problem::fitted::Problem;
use crate::control::step::planner::{Planner, Step};
use crate::control::step::relief::Relief;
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
    let relief = Relief { leaving: step.left.clone(), ..planner.relief.clone() };
    let main = match (step.code, step.unreachable) {
        (Code::MoveBackfired, _) => {
            review.harm.as_ref().map(|harm| format!("Going back, because the last move {harm}"))
        }
        // Calls that hang at a site that is being left make any split look too slow.
        (_, Some((objective, best))) if relief.cut.is_empty() => {
            let ObjectiveReport { name, limit_seconds, .. } = &objectives[objective];
            let (limit, best) = (units::latency(*limit_seconds), units::latency(best));
            let remedy = findings::shared_wait(planner.problem, &step.before)
                .unwrap_or_else(|| "add capacity or relax it".to_owned());
            Some(format!(
                "The objective {name} is out of reach: the best split gives {best} against its {limit}; {remedy}"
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
        (Code::Conforming, _) if relief.cut.is_empty() => Some(
            "Giving every caller a row and every destination a weight within its bounds".to_owned(),
        ),
        _ => None,
    };
    let unwell = unwell(planner.problem, planner.health, &relief);
    unwell.into_iter().chain(main).reduce(|unwell, main| format!("{unwell}. {main}"))
}

/// What is unwell, if anything is.
pub fn unwell(problem: &Problem, health: &Health, relief: &Relief) -> Option<String> {
    let complaints = listed(health.complaints(problem, &relief.leaving));
    let kept = if relief.lacks_room {
        "; the other sites have no room for all of those calls"
    } else {
        ""
    };
    (!complaints.is_empty()).then(|| format!("Unwell: {complaints}{kept}"))
}

/// The rows that moved most, with their weights before and after.
fn moves(planner: &Planner, step: &Step) -> String {
    let rows = &planner.problem.seen.splits.rows;
    let points = |row: usize| points(planner.problem, &step.percents, row);
    let moved = (0..rows.len()).filter(|&row| points(row) > 0 || !rows[row].is_written);
    let moved = moved.sorted_by_key(|&row| std::cmp::Reverse(points(row)));
    joined(moved.map(|row| change(planner.problem, &step.percents, row)), "; ")
}

fn before(problem: &Problem, choice: usize) -> u32 {
    (problem.seen.splits.choices[choice].share * 100.0).round() as u32
}

fn points(problem: &Problem, percents: &[u32], row: usize) -> u32 {
    let choices = problem.seen.splits.rows[row].choices.clone();
    choices.map(|choice| before(problem, choice).abs_diff(percents[choice])).sum()
}

/// One row's weights before and after it gets `percents`.
pub fn change(problem: &Problem, percents: &[u32], row: usize) -> String {
    let (splits, is_new) = (&problem.seen.splits, points(problem, percents, row) == 0);
    let changed = splits.rows[row]
        .choices
        .clone()
        .filter(|&at| is_new || before(problem, at) != percents[at]);
    let change = |at: usize| {
        format!(
            "{} {}→{}",
            locality::spoken(&splits.choices[at].key),
            before(problem, at),
            percents[at]
        )
    };
    format!("{} ({})", problem.split_name(row), listed(changed.map(change)))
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
