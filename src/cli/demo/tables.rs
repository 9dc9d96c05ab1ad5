//! What `fluidlb demo` prints for people.

use std::io;

use itertools::Itertools;
use serde::Serialize;

use crate::api::policy::Objective;
use crate::api::row::Row;
use crate::cli::output;
use crate::control::outcome::Outcome;
use crate::demo::run::{Reaction, Round, Run};
use crate::demo::scenario::Scenario;
use crate::demo::score::{Figures, SETTLED_WINDOWS, Score};
use crate::demo::search::Trial;
use crate::units::{latency, percent, significant};

/// More rows of weights than this would not fit a terminal.
const MOST_ROWS_SHOWN: usize = 5;
pub const ABSENT: &str = "-";

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Searched<'a> {
    pub name: &'a str,
    pub even_split: Trial,
    pub best: Trial,
}

pub fn heading(scenario: &Scenario, follows_another: bool) -> io::Result<()> {
    if follows_another {
        output::line("")?;
    }
    output::line(format!("{}: {}", scenario.name, scenario.description))?;
    let limits = scenario.policy.objectives.iter().map(|objective| {
        let limit = latency(objective.latency.seconds());
        format!("{} p{} at most {limit}", objective.name, objective.percentile)
    });
    output::line(format!("Objectives: {}", limits.format("; ")))
}

/// A row for each window.
pub fn windows(run: &Run) -> io::Result<()> {
    let Scenario { world, policy, phases, .. } = run.scenario;
    let rows = run.rounds.last().map_or(&[][..], |round| &round.weights);
    let shown = &rows[..rows.len().min(MOST_ROWS_SHOWN)];
    let names = shown.iter().map(|row| format!("{} from {}", row.target, row.from)).join("; ");
    let rest = match rows.len() - shown.len() {
        0 => String::new(),
        count => format!(" (and {count} more in -o json)"),
    };
    output::line(format!("Weights: {names}{rest}, to {}", world.localities.join(", ")))?;
    output::line("")?;

    let mut header = ["WINDOW", "PHASE", "WEIGHTS", "COST/H"].map(String::from).to_vec();
    for objective in &policy.objectives {
        header.extend([column(objective, policy.objectives.len()), "PREDICTED".into()]);
    }
    header.push("DECISION".into());
    let lines = run.rounds.iter().enumerate().map(|(index, round)| {
        let before = index.checked_sub(1).map(|index| &run.rounds[index]);
        let begins = before.is_none_or(|before| before.phase != round.phase);
        let mut cells = vec![
            (index + 1).to_string(),
            if begins { phases[round.phase].name.clone() } else { String::new() },
            shown.iter().map(|row| weights(round, row, &world.localities)).join("  "),
            significant(round.measured.cost_per_hour, 3),
        ];
        let forecast = before.and_then(|before| before.outcome.as_ref());
        for (objective, &seconds) in
            policy.objectives.iter().zip(&round.measured.percentile_seconds)
        {
            cells.extend([measured(objective, seconds), predicted(objective, forecast)]);
        }
        cells.push(round.outcome.as_ref().map_or(ABSENT.into(), decision));
        cells
    });
    output::table(&header.iter().map(String::as_str).collect_vec(), lines)?;
    reactions(&run.reactions)
}

/// How often the reflex moved, and why.
fn reactions(reactions: &[Reaction]) -> io::Result<()> {
    if reactions.is_empty() {
        return Ok(());
    }
    let codes = reactions.iter().map(|reaction| reaction.code.to_string()).sorted();
    let counts = codes.dedup_with_count().map(|(count, code)| format!("{count} {code}"));
    output::line(format!("Moves of the reflex, which -o json explains: {}.", counts.format(", ")))
}

/// One balancer's score, phase by phase.
pub fn summary(score: &Score, seeds: u32) -> io::Result<()> {
    output::line("")?;
    output::line(format!("{}, {}:", score.balancer, scored_on(seeds)))?;
    let row = |name: &str, figures: &Figures, recovery: String| {
        let costs = figures.reference.map(|costs| [costs.even_split, costs.best]);
        let costs = costs
            .map_or([ABSENT; 2].map(String::from), |costs| costs.map(|cost| significant(cost, 3)));
        [&[name.to_owned()][..], &costs, &cells(figures), &[recovery]].concat()
    };
    let phases = score.phases.iter().map(|phase| {
        let (mean, worst) = (phase.recovery_windows, phase.worst_recovery_windows);
        let recovery =
            if seeds == 1 { worst.to_string() } else { format!("{mean:.1}, at worst {worst}") };
        row(&phase.name, &phase.figures, recovery)
    });
    let overall = (score.phases.len() > 1).then(|| row("all", &score.overall, ABSENT.into()));
    let header = [&["PHASE", "EVEN SPLIT", "BEST"][..], &FIGURES, &["WINDOWS TO RECOVER"]].concat();
    output::table(&header, phases.chain(overall))?;
    if score.overall.reference.is_none() {
        output::line("A saving needs each phase's `reference` costs, which --search finds.")?;
    }
    Ok(())
}

/// Both strategies, then the baselines.
pub fn comparison(scores: &[Score], seeds: u32) -> io::Result<()> {
    output::line("")?;
    output::line(format!("The same traffic, {}:", scored_on(seeds)))?;
    let rows = scores.iter().map(|score| {
        let (name, setting) = (score.balancer.clone(), score.setting.clone());
        [vec![name], cells(&score.overall).into(), vec![setting]].concat()
    });
    output::table(&[&["BALANCER"][..], &FIGURES, &["SETTING"]].concat(), rows)?;
    let [ours, _, baselines @ ..] = scores else { return Ok(()) };
    let better = baselines.iter().filter(|baseline| baseline.beats(ours));
    let better = better.map(|baseline| &baseline.balancer).join(", ");
    let better = if better.is_empty() { "no baseline" } else { &better };
    output::line(format!("Cheaper than {} with at most 5% misses: {better}.", ours.balancer))
}

/// What a search found for one phase.
pub fn searched(
    scenario: &Scenario,
    Searched { name, even_split, best }: &Searched,
) -> io::Result<()> {
    let [even, cost] = [even_split, best].map(|trial| significant(trial.measured.cost_per_hour, 4));
    output::line("")?;
    if best.measured.missed {
        output::line(format!(
            "{name}: no weights tried meet the objectives; the nearest cost {cost}"
        ))?;
    } else {
        output::line(format!("{name}: reference: {{evenSplit: {even}, best: {cost}}}"))?;
    }
    for (objective, &seconds) in
        scenario.policy.objectives.iter().zip(&best.measured.percentile_seconds)
    {
        let reached = measured(objective, seconds);
        output::line(format!("{} p{}: {reached}", objective.name, objective.percentile))?;
    }
    let localities = &scenario.world.localities;
    let rows = best.weights.iter().map(|split| {
        let caller = split.caller.clone().unwrap_or_else(|| "any".into());
        let weight = |to| split.to.get(to).map_or(ABSENT.into(), u32::to_string);
        let row = [split.service.clone(), caller, split.from.clone()];
        row.into_iter().chain(localities.iter().map(weight)).collect()
    });
    let header =
        ["SERVICE", "CALLER", "FROM"].into_iter().chain(localities.iter().map(String::as_str));
    output::table(&header.collect_vec(), rows)
}

const FIGURES: [&str; 5] = ["COST/H", "OF BEST SAVING", "MISSES", "ERRORS", "POINTS MOVED"];

fn cells(figures: &Figures) -> [String; 5] {
    [
        significant(figures.cost_per_hour, 3),
        figures.saving.map_or(ABSENT.into(), percent),
        format!("{:.1}%", 100.0 * figures.misses),
        format!("{:.1}%", 100.0 * figures.error_share),
        format!("{:.1}", figures.movement),
    ]
}

fn scored_on(seeds: u32) -> String {
    let windows = format!("over the last {SETTLED_WINDOWS} windows of each phase");
    if seeds == 1 { windows } else { format!("{windows} and {seeds} seeds") }
}

fn column(objective: &Objective, objectives: usize) -> String {
    let name = if objectives > 1 { &objective.name } else { "" };
    output::printable(format!("{name} p{}", objective.percentile).trim()).to_uppercase()
}

/// The weights that `round` had in the row `like`, in the order of the world's localities.
fn weights(round: &Round, like: &Row, localities: &[String]) -> String {
    let row = round.weights.iter().find(|row| row.target == like.target && row.from == like.from);
    let Some(row) = row else { return ABSENT.into() };
    let weight = |to: &String| row.to.get(&format!("{to}/*")).or(row.to.get(to));
    if localities.iter().filter_map(weight).count() < row.to.len() {
        return row.to.iter().map(|(to, weight)| format!("{to}:{weight}")).join(",");
    }
    localities.iter().map(|to| format!("{:>2}", weight(to).unwrap_or(&0))).join("/")
}

fn measured(objective: &Objective, seconds: Option<f64>) -> String {
    match seconds {
        Some(seconds) if seconds > objective.latency.seconds() => {
            format!("{} over", latency(seconds))
        }
        Some(seconds) => latency(seconds),
        None => ABSENT.into(),
    }
}

fn predicted(objective: &Objective, forecast: Option<&Outcome>) -> String {
    let mut reports = forecast.into_iter().flat_map(|outcome| &outcome.objectives);
    let report = reports.find(|report| report.name == objective.name);
    report.map_or(ABSENT.into(), |report| latency(report.predicted_seconds))
}

fn decision(outcome: &Outcome) -> String {
    format!("{}: {}", outcome.decision, outcome.code)
}
