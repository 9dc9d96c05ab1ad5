//! The page around the charts. maud escapes everything but the charts and the style sheet.

use itertools::Itertools;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::chart::{self, Chart};
use super::graph;
use super::plots::{Plots, place};
use crate::control::outcome::Outcome;
use crate::units::{latency, significant};

const STYLE: &str = include_str!("style.css");
/// The page needs nothing from anywhere, and runs nothing.
const CONTENT_POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'";

pub fn render(title: &str, plots: &Plots) -> anyhow::Result<Markup> {
    let weights = charts(&plots.weights())?;
    let results = charts(&[vec![plots.cost()], plots.latencies()].concat())?;
    let fitted = plots.outcomes.iter().rfind(|outcome| !outcome.pools.is_empty());
    Ok(html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta http-equiv="Content-Security-Policy" content=(CONTENT_POLICY);
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · fluidlb" }
                style { (PreEscaped(STYLE)) }
            }
            body {
                h1 { (title) }
                @if let Some(run) = plots.truth { p.note { (run.scenario.description) } }
                @if let Some(last) = plots.outcomes.last() { (latest(last)) }
                h2 { "Window by window" }
                p.note { "Weights and predictions stand in the window that they were made for." }
                (results)
                (weights)
                @if let Some(fitted) = fitted {
                    h2 { "Calls and utilisation" }
                    p.note { "In the last window fitted. Bars show busy cores, and lines calls a second." }
                    div.wide { (graph::render(fitted)) }
                }
                @if let Some(last) = plots.outcomes.last() { (rows(last)) }
                @if plots.outcomes.len() > 1 { (decisions(plots.outcomes)) }
            }
        }
    })
}

fn charts(charts: &[Chart]) -> anyhow::Result<Markup> {
    let size = if charts.len() == 1 { (1120, 240) } else { (552, 240) };
    let drawn: Vec<_> = charts.chunks(1).map(|one| chart::svg(one, size)).try_collect()?;
    Ok(html! { div.charts { @for svg in drawn { (PreEscaped(svg)) } } })
}

fn latest(outcome: &Outcome) -> Markup {
    let money = |cost| significant(cost, 3);
    html! {
        p { strong { (verdict(outcome)) } " " (outcome.reason) }
        dl.tiles {
            @if let Some(cost) = outcome.cost_per_hour {
                div {
                    dt { "Cost an hour" }
                    dd.figure { (money(cost)) }
                    @if let Some(next) = outcome.predicted_cost_per_hour { dd { (money(next)) " predicted" } }
                    @if let Some(even) = outcome.even_split_cost_per_hour { dd { (money(even)) " if split evenly" } }
                }
            }
            @for objective in &outcome.objectives {
                @let over = objective.observed_seconds > objective.limit_seconds;
                div {
                    dt { (objective.name) " p" (objective.percentile) }
                    dd.figure.over[over] { (latency(objective.observed_seconds)) }
                    dd { (latency(objective.predicted_seconds)) " predicted" }
                    dd { @if over { "over" } @else { "within" } " the limit of " (latency(objective.limit_seconds)) }
                }
            }
        }
        @if !outcome.warnings.is_empty() {
            ul.warnings { @for warning in &outcome.warnings { li { (warning) } } }
        }
    }
}

fn rows(outcome: &Outcome) -> Markup {
    html! {
        h2 { "Weights" }
        table {
            tr { th { "Target" } th { "From" } th { "To" } }
            @for row in &outcome.weights {
                tr {
                    td { (row.target) }
                    td { (place(&row.from)) }
                    td { (row.to.iter().map(|(to, weight)| format!("{} {weight}%", place(to))).join(", ")) }
                }
            }
        }
    }
}

fn decisions(outcomes: &[Outcome]) -> Markup {
    html! {
        h2 { "Decisions" }
        table {
            tr { th { "Window" } th { "Decision" } th { "Reason" } }
            @for (window, outcome) in (1..).zip(outcomes) {
                tr { td { (window) } td { (verdict(outcome)) } td { (outcome.reason) } }
            }
        }
    }
}

fn verdict(outcome: &Outcome) -> String {
    format!("{:?} ({:?})", outcome.decision, outcome.code)
}
