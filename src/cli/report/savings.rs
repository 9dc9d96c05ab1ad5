//! The page of `assess`, for whoever decides: the saving first, then what it rests on.

use itertools::Itertools;
use maud::{Markup, html};

use super::page;
use super::tree::{self, Edge};
use crate::cli::wording::{self, Wording};
use crate::control::assess::assessment::{Assessment, Compared, Flow, ServiceSaving};
use crate::units;

/// The ranking shows this many services, and folds the rest away.
const RANKED: usize = 12;

pub fn render(assessment: &Assessment) -> Markup {
    let words = Wording(assessment);
    let body = html! {
        p.note { "What fluidlb would save on this mesh" }
        h1.headline { (words.headline()) }
        p.lead { (words.summary()) " " (words.telemetry()) }
        (comparison(assessment))
        @if !assessment.services.is_empty() { (ranking(assessment)) }
        h2 { "From zone to zone" }
        p.note { "The cost a month, and the GB, of calls from the zone on the left to the one above." }
        div.matrices {
            (matrix(assessment, "Now", |figures| figures.now))
            (matrix(assessment, "With fluidlb", |figures| figures.settled))
        }
        h2 { "Who calls whom" }
        p.note { "Callers are on the left, and a line is as wide as its traffic. A box gives the cost a month of the calls to it, now and with fluidlb." }
        (graph(assessment))
        @if !assessment.left_alone.is_empty() {
            h2 { "Left alone" }
            ul { @for line in wording::left_alone(&assessment.left_alone) { li { (line) } } }
        }
        h2 { "What this rests on" }
        ul { @for line in &assessment.assumptions { li { (line) } } }
        @if !assessment.warnings.is_empty() {
            ul.warnings { @for warning in &assessment.warnings { li { (warning) } } }
        }
    };
    page::frame("Savings", body)
}

fn comparison(assessment: &Assessment) -> Markup {
    let words = Wording(assessment);
    html! {
        table.compared {
            tr { th {} th { "Now" } th { "With fluidlb" } th { "Istio's locality failover" } }
            @for (name, figures) in words.compared() {
                tr { th { (name) } @for figure in figures { td { (figure) } } }
            }
        }
        p.note { (words.failover()) " " (words.headroom().unwrap_or_default()) }
    }
}

fn ranking(assessment: &Assessment) -> Markup {
    let (words, services) = (Wording(assessment), &assessment.services);
    let dearest = services.iter().map(|it| it.cost_per_month).fold(f64::MIN_POSITIVE, f64::max);
    let width = |amount: f64| format!("width:{:.1}%", 100.0 * (amount / dearest).clamp(0.0, 1.0));
    let table = |services: &[ServiceSaving]| {
        html! {
            table.ranking {
                tr { th { "Service" } th { "Namespace" } th.number { "Cost now" } th.number { "Saving" } th {} }
                @for service in services {
                    tr {
                        td { (service.name) }
                        td { (service.namespace) }
                        td.number { (words.money(service.cost_per_month)) }
                        td.number { (words.money(service.saving_per_month)) }
                        td { div.bar {
                            span.saved style=(width(service.saving_per_month)) {}
                            span style=(width(service.cost_per_month - service.saving_per_month.max(0.0))) {}
                        } }
                    }
                }
            }
        }
    };
    let (first, rest) = services.split_at(RANKED.min(services.len()));
    html! {
        h2 { "Where the saving is" }
        p.note { "Each month, on the calls to each service. The green part of a bar is saved." }
        (table(first))
        @if !rest.is_empty() {
            details {
                summary { (rest.len()) " more save " (words.money(rest.iter().map(|it| it.saving_per_month).sum())) " together" }
                (table(rest))
            }
        }
    }
}

fn matrix(assessment: &Assessment, title: &str, pick: fn(&Compared) -> f64) -> Markup {
    let (words, flows) = (Wording(assessment), &assessment.zones);
    let dearest =
        flows.iter().map(|flow| flow.cost_per_month.now).fold(f64::MIN_POSITIVE, f64::max);
    let shade = |flow: &Flow| {
        format!(
            "background:rgba(230,159,0,{:.2})",
            0.55 * (pick(&flow.cost_per_month) / dearest).min(1.0)
        )
    };
    let zones = words.zones();
    html! {
        div.wide { table.matrix {
            tr { th { (title) } @for (_, short) in &zones { th { (short) } } }
            @for (from, short) in &zones {
                tr {
                    th { (short) }
                    @for (to, _) in &zones {
                        @if let Some(flow) = words.between(from, to) {
                            td style=(shade(flow)) { (words.money(pick(&flow.cost_per_month))) small { (units::amount(pick(&flow.gigabytes))) " GB" } }
                        } @else { td { "–" } }
                    }
                }
            }
        } }
    }
}

fn graph(assessment: &Assessment) -> Markup {
    let calls = &assessment.calls;
    let edges = calls.iter().map(|call| Edge {
        from: &call.from,
        to: &call.to,
        weight: call.gigabytes.now,
    });
    tree::render(&edges.collect_vec(), |services| {
        let costs = calls.iter().filter(|call| services.contains(&call.to.as_str()));
        match costs
            .map(|call| (call.cost_per_month.now, call.cost_per_month.settled))
            .reduce(|a, b| (a.0 + b.0, a.1 + b.1))
        {
            None => "requests come in here".to_owned(),
            Some((now, settled)) if (now - settled).abs() <= 0.01 * now => {
                Wording(assessment).money(now)
            }
            Some((now, settled)) => {
                format!("{} → {}", units::amount(now), Wording(assessment).money(settled))
            }
        }
    })
}
