//! `fluidlb solve`.

use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use itertools::Itertools;
use serde::Serialize;

use super::output::{self, Format};
use crate::model::fluid::{Error, Model, NetworkFile, Overload, Smoothing, Stationary};
use crate::{units, yaml};

const MAX_FILE_BYTES: u64 = 16 << 20;
/// The most numbers that a transient may hold in memory.
const MAX_TRANSIENT_VALUES: usize = 20_000_000;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The network, as YAML or JSON, or - for standard input
    #[arg(value_name = "NETWORK")]
    file: PathBuf,
    /// Smooth every queue this way, whatever the file says: none, load, or a value of eta
    #[arg(long, value_name = "HOW", value_parser = smoothing)]
    smoothing: Option<Smoothing>,
    /// The percentiles of response time to report
    #[arg(long = "percentile", value_name = "PERCENT", value_delimiter = ',')]
    #[arg(value_parser = percent, default_value = "50,95,99", conflicts_with = "transient")]
    percentiles: Vec<f64>,
    /// Print the queues' populations over this long from an empty start, as CSV
    #[arg(long, value_name = "DURATION", value_parser = super::advise::seconds)]
    transient: Option<f64>,
    /// The intervals to divide the transient into
    #[arg(long, default_value_t = 100, requires = "transient")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=100_000))]
    intervals: u32,
    /// How to print the answer
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
}

fn smoothing(text: &str) -> Result<Smoothing, &'static str> {
    match (text, text.parse()) {
        ("none", _) => Ok(Smoothing::None),
        ("load", _) => Ok(Smoothing::FollowsLoad),
        (_, Ok(eta)) if Smoothing::ETAS.contains(&eta) => Ok(Smoothing::Constant(eta)),
        _ => Err("expected none, load, or an eta between 0.05 and 1000"),
    }
}

fn percent(text: &str) -> Result<f64, &'static str> {
    let percent = text.parse().ok().filter(|percent| (0.1..=99.9999).contains(percent));
    percent.ok_or("expected a number between 0.1 and 99.9999")
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let name = || args.file.display().to_string();
    let model = read(&args.file, args.smoothing).with_context(name)?;
    if let Some(horizon) = args.transient {
        let transient =
            Transient::of(&model, horizon, args.intervals as usize).with_context(name)?;
        return Ok(match args.output {
            Format::Table => transient.print_csv(),
            Format::Json => output::json(&transient),
        }?);
    }
    let point = model.network.stationary(Overload::Report);
    let point = point.map_err(|error| anyhow!(model.explain(error))).with_context(name)?;
    let solution = Solution::of(&model, &point, &args.percentiles);
    Ok(match args.output {
        Format::Table => solution.print(&args.percentiles),
        Format::Json => output::json(&solution),
    }?)
}

fn read(path: &Path, smoothing: Option<Smoothing>) -> anyhow::Result<Model> {
    let input: Box<dyn Read> =
        if path == "-" { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let mut bytes = Vec::new();
    input.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "a network file may have at most 16 MiB");
    Ok(yaml::from_str::<NetworkFile>(&yaml::decode(&bytes)?)?.build(smoothing)?)
}

#[derive(Serialize)]
struct Solution<'a> {
    queues: Vec<Station<'a>>,
    classes: Vec<Station<'a>>,
    responses: Vec<Response<'a>>,
}

#[derive(Serialize)]
struct Station<'a> {
    name: &'a str,
    population: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    utilisation: Option<f64>,
    throughput: f64,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Response<'a> {
    name: &'a str,
    mean_seconds: f64,
    percentiles: Vec<Percentile>,
}

#[derive(Serialize)]
struct Percentile {
    percentile: f64,
    seconds: f64,
}

impl<'a> Solution<'a> {
    fn of(model: &'a Model, point: &Stationary<f64>, percentiles: &[f64]) -> Self {
        let queues = model.queues.iter().zip(&point.queues).map(|(name, queue)| Station {
            name,
            population: queue.population,
            // A saturated closed network is solved to a few parts in a billion above capacity.
            utilisation: Some(queue.utilisation.min(1.0)),
            throughput: queue.throughput,
        });
        let classes = model.classes.iter().zip(&point.classes).map(|(name, class)| Station {
            name,
            population: class.population,
            utilisation: None,
            throughput: class.throughput,
        });
        let responses = model.responses.iter().filter_map(|(name, classes)| {
            let warn =
                |error: &Error| output::warn(format!("no response time for `{name}`: {error}"));
            let time = point.response_time(classes).inspect_err(warn).ok()?;
            let at = |&percentile| Percentile {
                percentile,
                seconds: time.percentile(percentile / 100.0),
            };
            let percentiles = percentiles.iter().map(at).collect();
            Some(Response { name, mean_seconds: time.mean(), percentiles })
        });
        Self {
            queues: queues.collect(),
            classes: classes.collect(),
            responses: responses.collect(),
        }
    }

    fn print(&self, percentiles: &[f64]) -> io::Result<()> {
        let queues = self.queues.iter().map(|queue| {
            let shared = queue.utilisation.filter(|&utilisation| utilisation > 0.0);
            vec![
                queue.name.to_owned(),
                units::significant(queue.population, 5),
                shared.map_or_else(|| "-".to_owned(), units::percent),
                format!("{}/s", units::significant(queue.throughput, 5)),
            ]
        });
        output::table(&["QUEUE", "POPULATION", "UTILISATION", "THROUGHPUT"], queues)?;
        if self.responses.is_empty() {
            return Ok(());
        }
        let columns = percentiles.iter().map(|percentile| format!("P{percentile}")).collect_vec();
        let header = ["RESPONSE", "MEAN"].into_iter().chain(columns.iter().map(String::as_str));
        let responses = self.responses.iter().map(|response| {
            let percentiles = response.percentiles.iter().map(|percentile| percentile.seconds);
            let times = [response.mean_seconds].into_iter().chain(percentiles).map(units::latency);
            [response.name.to_owned()].into_iter().chain(times).collect()
        });
        output::line("")?;
        output::table(&header.collect_vec(), responses)
    }
}

#[derive(Serialize)]
struct Transient<'a> {
    seconds: Vec<f64>,
    queues: Vec<Trajectory<'a>>,
}

#[derive(Serialize)]
struct Trajectory<'a> {
    name: &'a str,
    populations: Vec<f64>,
}

impl<'a> Transient<'a> {
    fn of(model: &'a Model, horizon: f64, intervals: usize) -> anyhow::Result<Self> {
        let start = model.network.initial_state();
        let most = MAX_TRANSIENT_VALUES / (start.len() + model.queues.len());
        ensure!(intervals <= most, "a network of this size can have at most {most} --intervals");
        let moments = model.network.transient(&start, horizon, intervals);
        let moments = moments.map_err(|error| anyhow!(model.explain(error)))?;
        let queues = model.queues.iter().enumerate().map(|(id, name)| Trajectory {
            name,
            populations: moments.iter().map(|moment| moment.populations[id].max(0.0)).collect(),
        });
        let seconds = moments.iter().map(|moment| moment.time).collect();
        Ok(Self { seconds, queues: queues.collect() })
    }

    fn print_csv(&self) -> io::Result<()> {
        let mut out = BufWriter::new(io::stdout().lock());
        writeln!(
            out,
            "seconds,{}",
            self.queues.iter().map(|queue| csv_field(queue.name)).join(",")
        )?;
        for (row, time) in self.seconds.iter().enumerate() {
            let populations = self.queues.iter().map(|queue| queue.populations[row]);
            let mut cells =
                [*time].into_iter().chain(populations).map(|x| units::significant(x, 7));
            writeln!(out, "{}", cells.join(","))?;
        }
        out.flush()
    }
}

/// Text that stays one field, and that a spreadsheet does not take for a formula.
fn csv_field(text: &str) -> String {
    let guard = if text.starts_with(['=', '+', '-', '@']) { "'" } else { "" };
    let text = format!("{guard}{}", output::printable(text));
    if text.contains([',', '"']) { format!("\"{}\"", text.replace('"', "\"\"")) } else { text }
}
