//! From decisions to charts. What is decided at the end of one window is plotted in the next, where
//! it applies.

use std::cmp::Reverse;
use std::iter::once;

use itertools::Itertools;
use plotters::style::RGBColor;

use super::chart::{self, BLUE, Chart, GREEN, GREY, INK, Line, ORANGE, Series};
use crate::api::row::Row;
use crate::control::outcome::{ObjectiveReport, Outcome};
use crate::demo::run::Run;
use crate::demo::scenario::Reference;

/// The most rows of weights that are plotted: those that moved furthest.
const MOST_ROWS: usize = 24;
/// The latency axis ends at this many limits, so that one overloaded window does not flatten the rest.
const MOST_LIMITS: f64 = 2.0;

#[derive(Debug, Clone, Copy)]
pub struct Plots<'a> {
    pub outcomes: &'a [Outcome],
    pub truth: Option<&'a Run<'a>>,
}

impl Plots<'_> {
    /// Every chart, in one SVG.
    pub fn figure(&self) -> anyhow::Result<String> {
        chart::svg(&[self.weights(), vec![self.cost()], self.latencies()].concat(), (860, 210))
    }

    pub fn weights(&self) -> Vec<Chart> {
        let start = self.truth.and_then(|run| run.rounds.first());
        let start = start.map_or(&[][..], |round| &round.weights);
        let by_window = once(start).chain(self.outcomes.iter().map(|outcome| &outcome.weights[..]));
        let by_window = by_window.collect_vec();
        let rows = || by_window.iter().copied().flatten();
        // One colour for a place in every chart.
        let places = rows().flat_map(|row| row.to.keys()).unique().collect_vec();
        let charts = rows().unique_by(|row| (row.kind, &row.target, &row.from)).map(|like| {
            let same = |row: &&Row| {
                (row.kind, &row.target, &row.from) == (like.kind, &like.target, &like.from)
            };
            let own = by_window.iter().map(|rows| rows.iter().find(same)).collect_vec();
            let used = |to: &String| own.iter().flatten().any(|row| row.to.contains_key(to));
            let series =
                places.iter().enumerate().filter(|(_, to)| used(to)).map(|(index, &to)| {
                    let weight = |row: &Row| f64::from(row.to.get(to).copied().unwrap_or(0));
                    joined(place(to), chart::colour(index), own.iter().map(|row| row.map(weight)))
                });
            let title = format!("Weights to {} from {} (%)", like.target, place(&like.from));
            Chart { top: 100.0, ..self.chart(title, series.collect()) }
        });
        let moved_most =
            charts.enumerate().k_smallest_by_key(MOST_ROWS, |(_, chart)| Reverse(travel(chart)));
        moved_most.sorted_by_key(|&(position, _)| position).map(|(_, chart)| chart).collect()
    }

    pub fn cost(&self) -> Chart {
        let seen = |figure: fn(&Outcome) -> Option<f64>| self.outcomes.iter().map(figure);
        let series = match self.truth {
            Some(run) => {
                let reference = |figure: fn(Reference) -> f64| {
                    let phases = run.rounds.iter().map(|round| &run.scenario.phases[round.phase]);
                    phases.map(move |phase| phase.reference.map(figure))
                };
                let costs = run.rounds.iter().map(|round| Some(round.measured.cost_per_hour));
                vec![
                    joined("measured", BLUE, costs),
                    level("even split", GREY, reference(|costs| costs.even_split)),
                    level("best attainable", GREEN, reference(|costs| costs.best)),
                ]
            }
            None => vec![
                joined("this traffic", BLUE, seen(|outcome| outcome.cost_per_hour)),
                joined("predicted", ORANGE, once(None).chain(seen(|o| o.predicted_cost_per_hour))),
                level("even split", GREY, seen(|outcome| outcome.even_split_cost_per_hour)),
            ],
        };
        self.chart("Cost an hour".into(), series)
    }

    pub fn latencies(&self) -> Vec<Chart> {
        let reports = self.outcomes.iter().flat_map(|outcome| &outcome.objectives);
        reports.unique_by(|report| &report.name).map(|report| self.latency(report)).collect()
    }

    fn latency(&self, objective: &ObjectiveReport) -> Chart {
        let millis = |seconds: f64| 1e3 * seconds;
        let seen = |figure: fn(&ObjectiveReport) -> f64| {
            self.outcomes.iter().map(move |outcome| {
                let report = outcome.objectives.iter().find(|report| report.name == objective.name);
                report.map(figure).map(millis)
            })
        };
        let truth = self.truth.and_then(|run| {
            let index =
                run.scenario.policy.objectives.iter().position(|o| o.name == objective.name)?;
            Some(
                run.rounds
                    .iter()
                    .map(move |round| round.measured.percentile_seconds[index].map(millis)),
            )
        });
        let measured = match truth {
            Some(truth) => joined("measured", BLUE, truth),
            None => joined("measured", BLUE, seen(|report| report.observed_seconds)),
        };
        let limit = millis(objective.limit_seconds);
        let series = vec![
            measured,
            joined("predicted", ORANGE, once(None).chain(seen(|report| report.predicted_seconds))),
            level("limit", INK, std::iter::repeat_n(Some(limit), self.windows())),
        ];
        let mut chart =
            self.chart(format!("{} p{} (ms)", objective.name, objective.percentile), series);
        if chart.top > MOST_LIMITS * limit && self.outcomes.len() > 1 {
            chart.top = MOST_LIMITS * limit;
            chart.title.push_str(", cut off at twice the limit");
        }
        chart
    }

    /// A finished simulation has no next window.
    fn windows(&self) -> usize {
        self.outcomes.len() + usize::from(self.truth.is_none())
    }

    fn chart(&self, title: String, mut series: Vec<Series>) -> Chart {
        let windows = self.windows().max(1);
        series.iter_mut().for_each(|series| series.values.truncate(windows));
        let highest =
            series.iter().flat_map(|series| &series.values).flatten().copied().fold(0.0, f64::max);
        let mut phases = Vec::new();
        if let Some(run) = self.truth.filter(|run| run.scenario.phases.len() > 1) {
            let firsts = (1..).zip(&run.rounds).unique_by(|(_, round)| round.phase);
            phases
                .extend(firsts.map(|(window, round)| {
                    (window, run.scenario.phases[round.phase].name.clone())
                }));
        }
        // plotters cannot place ticks on an axis without length.
        let top = if highest > 0.0 { (1.1 * highest).clamp(1e-12, 1e18) } else { 1.0 };
        Chart { title, series, phases, top, windows }
    }
}

/// `eu/a` for `eu/a/*`.
pub fn place(key: &str) -> &str {
    key.strip_suffix("/*").unwrap_or(key)
}

fn joined(name: &str, colour: RGBColor, values: impl Iterator<Item = Option<f64>>) -> Series {
    Series { name: name.into(), colour, line: Line::Joined, values: values.collect() }
}

fn level(name: &str, colour: RGBColor, values: impl Iterator<Item = Option<f64>>) -> Series {
    Series { line: Line::Level, ..joined(name, colour, values) }
}

fn travel(chart: &Chart) -> u64 {
    let steps =
        chart.series.iter().flat_map(|series| series.values.iter().flatten().tuple_windows());
    steps.map(|(before, after): (&f64, &f64)| (after - before).abs() as u64).sum()
}
