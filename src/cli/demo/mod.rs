//! `fluidlb demo`.

mod rough;
mod tables;

use std::borrow::Cow;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::error::ErrorKind;
use itertools::Itertools;
use serde::Serialize;

use self::rough::Played;
use self::tables::Searched;
use super::output::{self, Format};
use super::{manifests, report};
use crate::api::interval::Interval;
use crate::api::policy::Strategy;
use crate::demo::run::{Balancer, Reaction, Round, Run};
use crate::demo::scenario::{Pace, Scenario};
use crate::demo::score::Score;
use crate::demo::search::{DEFAULT_EFFORT, Stage};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// three-sites, two-sites, full-app, hot-zone, fan-out; in rough weather gusts, reclaim,
    /// autoscaled, cold-pods, sick-zone, storm, storm-with-budget, io-bound, slow-database, wide;
    /// or a scenario file
    #[arg(value_name = "SCENARIO", default_value = "three-sites")]
    scenarios: Vec<PathBuf>,
    /// The seed of the simulated traffic
    #[arg(long, default_value_t = 1)]
    seed: u32,
    /// Score this many seeds, from --seed up, and leave out the single windows
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1000))]
    seeds: Option<u32>,
    /// Use this strategy in place of the policy's
    #[arg(long, ignore_case = true)]
    strategy: Option<StrategyName>,
    /// Between windows, let the controller look only this often (say 10s), and not watch the pods
    #[arg(long, value_name = "INTERVAL", value_parser = poll_interval)]
    poll: Option<Interval>,
    /// Run the same traffic under the baselines too
    #[arg(long)]
    compare: bool,
    /// Find each phase's best attainable cost by simulation, and run no controller
    #[arg(long, conflicts_with_all = ["seed", "seeds", "strategy", "poll", "compare", "report"])]
    search: bool,
    /// Write the first seed's run as a self-contained page, or its plots if FILE ends in .svg
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// How to print the result
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
}

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
#[value(rename_all = "verbatim")]
enum StrategyName {
    #[value(alias = "trust-region")]
    TrustRegion,
    Gradient,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Answer<'a> {
    scenario: &'a str,
    seed: u64,
    seeds: u32,
    /// The chosen strategy's first.
    scores: &'a [Score],
    #[serde(skip_serializing_if = "Option::is_none")]
    windows: Option<&'a [Round]>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    reflex: &'a [Reaction],
}

pub fn run(args: Args) -> anyhow::Result<()> {
    if args.report.is_some() && args.scenarios.len() > 1 {
        let message = "--report takes one scenario at a time\n";
        return Err(clap::Error::raw(ErrorKind::ArgumentConflict, message).into());
    }
    let mut scenarios: Vec<_> = args.scenarios.iter().map(|name| load(name)).try_collect()?;
    for (index, scenario) in scenarios.iter_mut().enumerate() {
        scenario.pace = args.poll.map_or(Pace::LIVE, |interval| Pace::polled(interval.seconds()));
        if args.output == Format::Table {
            tables::heading(scenario, index > 0)?;
        }
        if args.search { search(scenario, args.output) } else { play(scenario, &args) }?;
    }
    Ok(())
}

fn poll_interval(text: &str) -> Result<Interval, String> {
    let interval: Interval = text.parse()?;
    let sensible = (1.0..=300.0).contains(&interval.seconds());
    sensible.then_some(interval).ok_or_else(|| "it must be from 1s to 5m".into())
}

fn load(name: &Path) -> anyhow::Result<Scenario> {
    let shown = name.to_string_lossy();
    if let Some(scenario) = Scenario::built_in(&shown) {
        return Ok(scenario);
    }
    let text = manifests::text(name).with_context(|| {
        let built_in = Scenario::built_in_names().join(", ");
        format!("{shown} is no built-in scenario ({built_in}), and cannot be read as a file")
    })?;
    Ok(Scenario::parse(&shown, &text)?)
}

fn play(scenario: &Scenario, args: &Args) -> anyhow::Result<()> {
    let strategy = match args.strategy {
        Some(StrategyName::TrustRegion) => Strategy::TrustRegion,
        Some(StrategyName::Gradient) => Strategy::Gradient,
        None => scenario.policy.step.strategy,
    };
    let count = args.seeds.unwrap_or(1);
    let seeds = u64::from(args.seed)..u64::from(args.seed) + u64::from(count);
    let balancer = Balancer::Controller(strategy);
    let runs = scenario.runs(balancer, seeds.clone())?;
    let shown = (args.seeds.is_none() && !args.compare).then_some(&runs[0]);
    let played = Played { balancer, seeds, runs: &runs, shown, compare: args.compare };
    match scenario.is_rough() {
        true => rough::print(played, args.output)?,
        false => print(played, strategy, args.output)?,
    }
    args.report.as_ref().map_or(Ok(()), |path| write_report(path, &runs[0]))
}

fn print(played: Played, strategy: Strategy, format: Format) -> anyhow::Result<()> {
    let Played { balancer, seeds, runs, shown, compare } = played;
    let (scenario, count) = (runs[0].scenario, runs.len() as u32);
    let mut scores = vec![Score::of(scenario, balancer, runs)];
    if compare {
        scores.extend(rivals(scenario, strategy, seeds.clone())?);
    }
    match format {
        Format::Json => output::json(&Answer {
            scenario: &scenario.name,
            seed: seeds.start,
            seeds: count,
            scores: &scores,
            windows: shown.map(|run| &run.rounds[..]),
            reflex: shown.map_or(&[], |run| &run.reactions),
        })?,
        Format::Table if compare => tables::comparison(&scores, count)?,
        Format::Table => {
            shown.map(tables::windows).transpose()?;
            tables::summary(&scores[0], count)?;
        }
    }
    Ok(())
}

/// The other strategy, then the baselines.
fn rivals(scenario: &Scenario, chosen: Strategy, seeds: Range<u64>) -> anyhow::Result<Vec<Score>> {
    let other = Balancer::Controller(match chosen {
        Strategy::TrustRegion => Strategy::Gradient,
        Strategy::Gradient => Strategy::TrustRegion,
    });
    Ok([vec![scenario.score(other, seeds.clone())?], scenario.score_baselines(seeds)?].concat())
}

fn write_report(path: &Path, run: &Run) -> anyhow::Result<()> {
    let outcomes = run.rounds.iter().filter_map(|round| round.outcome.clone()).collect_vec();
    report::write(path, &run.scenario.name, &outcomes, Some(run))
}

fn search(scenario: &Scenario, format: Format) -> anyhow::Result<()> {
    let still = scenario.conditions.weather.is_empty();
    anyhow::ensure!(still, "--search holds a scenario still, and {} has weather", scenario.name);
    let mut phases = Vec::new();
    for (index, phase) in scenario.phases.iter().enumerate() {
        let stage = Stage::of(Cow::Borrowed(scenario), index);
        let (even_split, best) =
            (stage.even_split(DEFAULT_EFFORT)?, stage.best_weights(DEFAULT_EFFORT)?);
        let searched = Searched { name: &phase.name, even_split, best };
        if format == Format::Table {
            tables::searched(scenario, &searched)?;
        }
        phases.push(searched);
    }
    if format == Format::Json {
        output::json(&serde_json::json!({"scenario": scenario.name, "phases": phases}))?;
    }
    Ok(())
}
