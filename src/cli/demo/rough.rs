//! What `fluidlb demo` says of a rough scenario.

use std::io;
use std::ops::Range;

use serde::Serialize;

use super::tables::{self, ABSENT};
use crate::cli::output::{self, Format};
use crate::demo::monitor::HalfMinute;
use crate::demo::plane::Write;
use crate::demo::rough::{RoughFigures, RoughScore, Yardstick};
use crate::demo::run::{Balancer, Reaction, Round, Run};
use crate::units::{latency, percent};

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Answer<'a> {
    scenario: &'a str,
    seed: u64,
    seeds: usize,
    /// The controller's first.
    scores: &'a [RoughScore],
    #[serde(flatten)]
    course: Option<Course<'a>>,
}

/// How a single run went.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Course<'a> {
    windows: &'a [Round],
    half_minutes: &'a [HalfMinute],
    writes: &'a [Write],
    reflex: &'a [Reaction],
}

/// The controller's runs, and what is wanted of them.
pub struct Played<'a> {
    pub balancer: Balancer,
    pub seeds: Range<u64>,
    pub runs: &'a [Run<'a>],
    /// The run to show window by window.
    pub shown: Option<&'a Run<'a>>,
    pub compare: bool,
}

pub fn print(played: Played, format: Format) -> anyhow::Result<()> {
    let Played { balancer, seeds, runs, shown, compare } = played;
    let scenario = runs[0].scenario;
    let yardstick = Yardstick::new(scenario, seeds.clone())?;
    let mut scores = vec![yardstick.score(balancer, runs)];
    if compare {
        scores.extend(yardstick.baselines()?);
    }
    match format {
        Format::Json => output::json(&Answer {
            scenario: &scenario.name,
            seed: seeds.start,
            seeds: runs.len(),
            scores: &scores,
            course: shown.map(|run| Course {
                windows: &run.rounds,
                half_minutes: &run.half_minutes,
                writes: &run.writes,
                reflex: &run.reactions,
            }),
        })?,
        Format::Table => {
            shown.map(tables::windows).transpose()?;
            table(&scores, scenario.scored_from.unwrap_or(0.0), runs.len())?;
        }
    }
    Ok(())
}

fn table(scores: &[RoughScore], from_seconds: f64, seeds: usize) -> io::Result<()> {
    let over_seeds = if seeds > 1 { format!(", over {seeds} seeds") } else { String::new() };
    output::line("")?;
    output::line(format!("From minute {}{over_seeds}:", from_seconds / 60.0))?;
    let rows = scores.iter().map(|score| {
        let RoughFigures { saved, over, failed, worst_seconds, writes_per_hour } = score.overall;
        vec![
            score.balancer.clone(),
            saved.map_or(ABSENT.into(), percent),
            format!("{:.1}%", 100.0 * over),
            if failed > 0.0 { format!("{:.3}%", 100.0 * failed) } else { "none".into() },
            latency(worst_seconds),
            format!("{writes_per_hour:.0}"),
            score.setting.clone(),
        ]
    });
    output::table(&["BALANCER", "SAVED", "OVER", "FAILED", "WORST", "WRITES/H", "SETTING"], rows)?;
    output::line(
        "SAVED is of the cross-zone bytes under Istio's default. OVER and WORST go by half-minutes.",
    )
}
