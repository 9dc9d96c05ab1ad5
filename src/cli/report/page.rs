//! The page around the charts. maud escapes everything but the charts and the style sheet.

use itertools::Itertools;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::chart::{self, Chart};
use super::graph;
use super::plots::{Plots, place};
use super::tree::{self, Edge};
use crate::control::outcome::Outcome;
use crate::units::{latency, percent, significant};

const STYLE: &str = include_str!("style.css");
/// The page needs nothing from anywhere, and runs nothing.
const CONTENT_POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'";

/// With more services than this, a bar for each pool makes a graph too large to read.
const DETAILED_SERVICES: usize = 8;
/// The weights of this many rows are plotted. The table has them all.
const PLOTTED_ROWS: usize = 12;

/// A whole page around `body`.
pub fn frame(title: &str, body: Markup) -> Markup {
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta http-equiv="Content-Security-Policy" content=(CONTENT_POLICY);
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · fluidlb" }
                style { (PreEscaped(STYLE)) }
            }
            body { (body) }
        }
    }
}

pub fn render(title: &str, plots: &Plots) -> anyhow::Result<Markup> {
    let (mut weights, mut results) =
        (plots.weights(), [vec![plots.cost()], plots.latencies()].concat());
    // One window makes a point and not a line, and a page of such charts says nothing.
    if plots.outcomes.len() == 1 && plots.outcomes[0].weights.len() > 1 {
        (weights, results) = Default::default();
    }
    weights.truncate(PLOTTED_ROWS);
    let fitted = plots.outcomes.iter().rfind(|outcome| !outcome.pools.is_empty());
    let body = html! {
        h1 { (title) }
        @if let Some(run) = plots.truth { p.note { (run.scenario.description) } }
        @if let Some(last) = plots.outcomes.last() { (latest(last)) }
        @if !results.is_empty() {
            h2 { "Window by window" }
            p.note { "Weights and predictions stand in the window that they were made for." }
            (charts(&results)?)
            (charts(&weights)?)
        }
        @if let Some(fitted) = fitted { (calls(fitted)) }
        @if let Some(last) = plots.outcomes.last() { (rows(last)) }
        @if plots.outcomes.len() > 1 { (decisions(plots.outcomes)) }
    };
    Ok(frame(title, body))
}

fn calls(outcome: &Outcome) -> Markup {
    let Outcome { pools, calls, .. } = outcome;
    let edges = calls.iter().map(|call| Edge {
        from: &pools[call.from].service,
        to: &pools[call.to].service,
        weight: call.requests_per_second,
    });
    let busiest = |services: &[&str]| {
        let own = pools.iter().filter(|pool| services.contains(&pool.service.as_str()));
        format!("up to {} busy", percent(own.map(|pool| pool.utilisation).fold(0.0, f64::max)))
    };
    html! {
        h2 { "Calls and utilisation" }
        @if pools.iter().unique_by(|pool| &pool.service).count() <= DETAILED_SERVICES {
            p.note { "In the last window fitted. Bars show busy cores, and lines calls a second." }
            (graph::render(outcome))
        } @else {
            p.note { "In the last window fitted. Lines show calls a second." }
            (tree::render(&edges.collect_vec(), busiest))
        }
    }
}

fn charts(charts: &[Chart]) -> anyhow::Result<Markup> {
    let size = if charts.len() == 1 { (1120, 240) } else { (552, 240) };
    let drawn: Vec<_> = charts.chunks(1).map(|one| chart::svg(one, size)).try_collect()?;
    Ok(html! { div.charts { @for svg in drawn { (PreEscaped(svg)) } } })
}

fn latest(outcome: &Outcome) -> Markup {
    let currency = outcome.savings.as_ref().map_or("", |savings| &savings.currency);
    let money = |cost| format!("{} {currency}", significant(cost, 3));
    html! {
        p { strong { (verdict(outcome)) } " " (outcome.reason) }
        dl.tiles {
            @if let Some(cost) = outcome.cost_per_hour {
                div {
                    dt { "Cost an hour" }
                    dd.figure { (money(cost)) }
                    @if let Some(next) = outcome.predicted_cost_per_hour { dd { (money(next)) " predicted" } }
                    @if let Some(savings) = &outcome.savings { dd { (money(savings.original_cost_per_hour)) " under the original split" } }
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
