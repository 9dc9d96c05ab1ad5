//! `fluidlb plan`: one step, offline.

use std::io::{self, Write};
use std::path::PathBuf;

use super::output::Answer;
use super::{manifests, output, refused, report, state, telemetry, wording};
use crate::api::cloud::HOURS_A_MONTH;
use crate::api::interval::Interval;
use crate::api::row::Row;
use crate::control::decide::decide;
use crate::control::memory::Memory;
use crate::control::outcome::{Code, Outcome};
use crate::control::reflex::{Moment, reflex};
use crate::control::snapshot::Snapshot;
use crate::mesh::bundle::Bundle;
use crate::mesh::target::Target;
use crate::source::files::FileError;
use crate::telemetry::{Recent, Window};
use crate::{units, yaml};

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    manifests: manifests::Args,
    #[command(flatten)]
    state: state::Args,
    /// Ask the reflex, between two steps: the manifests hold the present Pods and weights, and the
    /// telemetry only the last few seconds
    #[arg(long, requires = "state", conflicts_with = "report")]
    reflex: bool,
    /// How often --reflex is asked. A step leaves room for what can happen in that time
    #[arg(long, value_name = "DURATION", default_value = "10s")]
    reflex_interval: Interval,
    /// Also write a self-contained HTML page
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    /// How to print the answer
    #[arg(short, long, value_enum, default_value_t)]
    output: Answer,
    #[command(flatten)]
    telemetry: telemetry::Args,
}

/// How long weights need from being printed to being in force.
const LANDING_SECONDS: f64 = 5.0;

pub fn run(args: Args) -> anyhow::Result<()> {
    let memory = args.state.load()?;
    let (bundle, window) = args.manifests.read(|| telemetry(&args))?;
    let (mut outcome, memory) = if args.reflex {
        between_steps(&args, &bundle, &window, &memory)
    } else {
        let reflex_seconds = args.reflex_interval.seconds() + LANDING_SECONDS;
        decide(&Snapshot { reflex_seconds, ..Snapshot::of(&bundle, &window) }, &memory)
    };

    outcome.left_alone.extend(bundle.left_alone.iter().cloned());
    let outcome = refused::heed(&bundle, outcome);
    outcome.warnings.iter().for_each(output::warn);
    if let Some(path) = &args.report {
        report::write(path, &bundle.name, std::slice::from_ref(&outcome), None)?;
    }
    let printed = match args.output {
        Answer::Table => print(&bundle, &outcome),
        Answer::Json => refused::json(&bundle, &outcome),
        Answer::Yaml => {
            let notes =
                refused::notes(&bundle).map(|note| format!("# {}\n", output::printable(&note)));
            let text =
                notes.collect::<String>() + &yaml::to_stream(&bundle.with_rows(&outcome.weights)?)?;
            output::note(&outcome.reason);
            io::stdout().write_all(text.as_bytes())
        }
    };
    args.state.save(&memory)?;
    Ok(printed?)
}

/// The reflex needs no telemetry to answer lost pods, so an empty file is no error.
fn telemetry(args: &Args) -> anyhow::Result<Window> {
    match args.telemetry.read_beside(&args.manifests) {
        Err(error)
            if args.reflex
                && matches!(
                    error.downcast_ref(),
                    Some(FileError::NothingUsable(_) | FileError::EmptyFolder(_))
                ) =>
        {
            output::warn(format!("{error:#}; going by the pods alone"));
            Ok(Window::default())
        }
        read => read,
    }
}

fn between_steps(
    args: &Args,
    bundle: &Bundle,
    window: &Window,
    memory: &Memory,
) -> (Outcome, Memory) {
    let recent = Recent::of(window);
    let mut moment = Moment::of(&Snapshot::of(bundle, window), &recent);
    if window.records.is_empty() {
        (moment.recent, moment.now_ns) = (None, memory.latest_window_ns());
    }
    // The clock is the telemetry's. Where that has stopped, one interval has passed since the last move.
    if moment.now_ns <= memory.latest_move_ns() {
        moment.now_ns =
            memory.latest_move_ns().saturating_add(args.reflex_interval.0.as_nanos() as u64);
    }
    reflex(&moment, memory)
}

fn print(bundle: &Bundle, outcome: &Outcome) -> io::Result<()> {
    output::line(format!("{}: {}", outcome.decision, outcome.code))?;
    output::line(&outcome.reason)?;
    refused::notes(bundle)
        .filter(|_| outcome.code != Code::TargetRefused)
        .try_for_each(output::line)?;
    let written: Vec<Row> = bundle.targets.iter().flat_map(Target::rows).collect();
    let weights = outcome.weights.iter().flat_map(|row| {
        let before = written
            .iter()
            .find(|old| (old.kind, &old.target, &old.from) == (row.kind, &row.target, &row.from));
        row.to.iter().map(move |(to, weight)| {
            let was = before.and_then(|old| old.to.get(to)).map_or("-".to_owned(), u32::to_string);
            vec![row.target.clone(), row.from.clone(), to.clone(), was, weight.to_string()]
        })
    });
    if !outcome.weights.is_empty() {
        output::line("")?;
        output::table(&["TARGET", "FROM", "TO", "WAS", "WEIGHT"], weights)?;
    }
    if !outcome.objectives.is_empty() {
        output::line("")?;
        super::predict::print_objectives(&outcome.objectives)?;
    }
    if let (Some(now), Some(next), Some(even)) =
        (outcome.cost_per_hour, outcome.predicted_cost_per_hour, outcome.even_split_cost_per_hour)
    {
        let [now, next, even] = [now, next, even].map(|cost| units::significant(cost, 3));
        output::line("")?;
        output::line(format!(
            "Cost an hour: {now} in this window, {next} under these weights, {even} under an even split."
        ))?;
    }
    if let (Some(savings), Some(next)) = (&outcome.savings, outcome.predicted_cost_per_hour) {
        let currency = bundle.prices.currency.as_deref();
        let saving =
            units::money((savings.original_cost_per_hour - next) * HOURS_A_MONTH, currency);
        output::line(format!("Against the original split, these weights save {saving} a month."))?;
    }
    outcome.headroom.iter().try_for_each(|headroom| output::line(headroom.to_string()))?;
    wording::left_alone(&outcome.left_alone)
        .iter()
        .try_for_each(|line| output::line(format!("Left alone, {line}")))
}
