//! `fluidlb predict`: what other weights, load or pods would do.

use std::io;
use std::str::FromStr;

use super::output::{self, Format};
use super::refused;
use super::{manifests, state, telemetry};
use crate::api::interval::Interval;
use crate::api::policy::ModelVariant;
use crate::control::outcome::ObjectiveReport;
use crate::control::snapshot::Snapshot;
use crate::control::whatif::predict::{
    ObjectivePrediction, OtherReplicas, OtherWeights, Prediction, Question, predict,
};
use crate::units;

const MAX_LOAD: f64 = 1e6;
const MAX_PODS: u32 = 100_000;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    manifests: manifests::Args,
    #[command(flatten)]
    state: state::Args,
    /// The load, as a multiple of the window's
    #[arg(long, value_name = "FACTOR", value_parser = load, allow_negative_numbers = true)]
    load: Option<f64>,
    /// Other weights, as in backend=edge/a:60,cloud/a:40; backend@edge/a=... sets one row [default: the split observed]
    #[arg(long, value_name = "TARGET=TO:WEIGHT,...", value_parser = weights)]
    weights: Vec<OtherWeights>,
    /// Other pod counts, as in backend=edge/a:3, or backend=3 for each of its sites; 0 drains a site, and a new locality adds one
    #[arg(long, value_name = "SERVICE=LOCALITY:PODS,...", value_parser = replicas)]
    replicas: Vec<OtherReplicas>,
    /// The round trip to a locality that the window does not show, as in us/a=80ms
    #[arg(long, value_name = "LOCALITY=TIME", value_parser = round_trip)]
    round_trip: Vec<(String, f64)>,
    /// Ask the thesis's model as published, whatever the policy says
    #[arg(long)]
    thesis: bool,
    /// How to print the answer
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
    #[command(flatten)]
    telemetry: telemetry::Args,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let (mut bundle, window) =
        args.manifests.read_with_objectives(|| args.telemetry.read_beside(&args.manifests))?;
    if args.thesis {
        bundle.policy.model = ModelVariant::Thesis;
    }
    let question = Question {
        load: args.load,
        weights: args.weights,
        replicas: args.replicas,
        round_trips: args.round_trip,
    };
    let mut memory = args.state.load()?;
    let prediction = predict(&Snapshot::of(&bundle, &window), &question, &mut memory)?;
    args.state.save(&memory)?;
    refused::notes(&bundle).for_each(output::warn);
    prediction.warnings.iter().for_each(output::warn);
    match args.output {
        Format::Table => print(&prediction)?,
        Format::Json => refused::json(&bundle, &prediction)?,
    }
    Ok(())
}

/// Parses `--load`.
pub fn load(text: &str) -> Result<f64, String> {
    let factor = text.parse().ok().filter(|factor| (MAX_LOAD.recip()..=MAX_LOAD).contains(factor));
    factor.ok_or_else(|| "expected a factor above 0 and up to a million, such as 1.5".to_owned())
}

/// A name and its values by key.
type Assignment<T> = (String, Vec<(String, T)>);

/// Parses `name=key:value,key:value`.
fn assignment<T: FromStr>(text: &str) -> Option<Assignment<T>> {
    let (name, list) = text.split_once('=').filter(|(name, _)| !name.is_empty())?;
    let pair = |pair: &str| {
        let (key, value) = pair.rsplit_once(':')?;
        Some((key.trim().to_owned(), value.trim().parse().ok()?))
    };
    Some((name.trim().to_owned(), list.split(',').map(pair).collect::<Option<_>>()?))
}

fn weights(text: &str) -> Result<OtherWeights, String> {
    let (name, to) =
        assignment::<f64>(text).ok_or("expected weights such as backend=edge/a:60,cloud/a:40")?;
    let total: f64 = to.iter().map(|(_, weight)| weight).sum();
    if !total.is_normal() || to.iter().any(|(_, weight)| *weight < 0.0) {
        return Err("weights must be finite, none below 0, and one above".to_owned());
    }
    let (target, from) = name
        .split_once('@')
        .map_or((name.as_str(), None), |(target, from)| (target, Some(from.to_owned())));
    Ok(OtherWeights { target: target.to_owned(), from, to })
}

fn replicas(text: &str) -> Result<OtherReplicas, String> {
    let everywhere = || {
        let (service, pods) = text.split_once('=')?;
        Some((service.trim().to_owned(), vec![("*".to_owned(), pods.trim().parse().ok()?)]))
    };
    let parsed = assignment::<u32>(text)
        .or_else(everywhere)
        .filter(|(_, pods)| pods.iter().all(|&(_, pods)| pods <= MAX_PODS));
    let (service, pods) = parsed
        .ok_or(format!("expected whole numbers up to {MAX_PODS}, such as backend=edge/a:3"))?;
    // Tables show an unknown locality as a dash.
    let undashed =
        |(place, pods): (String, u32)| (if place == "-" { String::new() } else { place }, pods);
    Ok(OtherReplicas { service, pods: pods.into_iter().map(undashed).collect() })
}

fn round_trip(text: &str) -> Result<(String, f64), String> {
    let parsed = text.split_once('=').and_then(|(place, time)| {
        Some((place.to_owned(), time.parse::<Interval>().ok()?.seconds()))
    });
    parsed.ok_or_else(|| "expected a locality and a time, such as us/a=80ms".to_owned())
}

/// Prints each objective, observed beside predicted.
pub fn print_objectives<'a>(
    objectives: impl IntoIterator<Item = &'a ObjectiveReport>,
) -> io::Result<()> {
    let row = |objective: &ObjectiveReport| {
        let times = [
            objective.limit_seconds,
            objective.observed_seconds,
            objective.predicted_seconds,
            objective.observed_mean_seconds,
            objective.mean_seconds,
        ];
        [objective.name.clone(), format!("p{}", objective.percentile)]
            .into_iter()
            .chain(times.map(units::latency))
            .collect()
    };
    output::table(
        &["OBJECTIVE", "AT", "LIMIT", "OBSERVED", "PREDICTED", "OBSERVED MEAN", "PREDICTED MEAN"],
        objectives.into_iter().map(row),
    )
}

/// A table's cell for text that may be unknown.
pub fn or_dash(text: &str) -> String {
    if text.is_empty() { "-" } else { text }.to_owned()
}

fn print(prediction: &Prediction) -> io::Result<()> {
    print_objectives(prediction.objectives.iter().map(|objective| &objective.report))?;
    output::line("")?;
    for ObjectivePrediction { report, low_seconds, high_seconds } in &prediction.objectives {
        let [low, high] = [*low_seconds, *high_seconds].map(units::latency);
        let (name, percentile, often) =
            (&report.name, report.percentile, units::percent(prediction.confidence));
        output::line(format!(
            "In {often} of such windows, {name} would measure a p{percentile} of {low} to {high}."
        ))?;
    }
    output::line("That rests on:")?;
    prediction.rests_on.iter().try_for_each(|ground| output::line(format!("- {ground}")))?;
    output::line("")?;
    let rows = prediction.pools.iter().map(|pool| {
        let predicted = &pool.predicted;
        vec![
            predicted.service.clone(),
            or_dash(&predicted.locality),
            predicted.pods.to_string(),
            predicted.cores.to_string(),
            format!("{:.1}", predicted.requests_per_second),
            units::percent(pool.observed_utilisation),
            units::percent(predicted.utilisation),
        ]
    });
    output::table(
        &["SERVICE", "LOCALITY", "PODS", "CORES", "REQUESTS/S", "OBSERVED BUSY", "PREDICTED BUSY"],
        rows,
    )?;
    output::line("")?;
    let [observed, predicted, pods] = [
        prediction.observed_cost_per_hour,
        prediction.cost_per_hour,
        prediction.replica_cost_per_hour,
    ]
    .map(|cost| units::significant(cost, 3));
    let pods = if prediction.replica_cost_per_hour > 0.0 {
        format!(", and {pods} for the pods")
    } else {
        String::new()
    };
    output::line(format!("Cost an hour: {observed} observed, {predicted} predicted{pods}."))?;
    prediction.bottleneck.iter().try_for_each(|pool| {
        let place =
            if pool.locality.is_empty() { String::new() } else { format!(" in {}", pool.locality) };
        output::line(format!(
            "The bottleneck is {}{place}, {} busy.",
            pool.service,
            units::percent(pool.utilisation)
        ))
    })
}
