//! `fluidlb advise replicas`.

use std::io;

use itertools::Itertools;

use crate::advice::replicas::advice::{Advice, Options, advise};
use crate::cli::output::{self, Format};
use crate::cli::refused;
use crate::cli::{manifests, predict, state, telemetry};
use crate::control::snapshot::Snapshot;
use crate::units;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    manifests: manifests::Args,
    #[command(flatten)]
    state: state::Args,
    /// The load to size for, as a multiple of the window's
    #[arg(long, value_name = "FACTOR", default_value = "1", value_parser = predict::load, allow_negative_numbers = true)]
    load: f64,
    /// Meet the objectives also with any one locality gone
    #[arg(long)]
    survive_locality_loss: bool,
    /// How to print the answer
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
    #[command(flatten)]
    telemetry: telemetry::Args,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let (bundle, window) =
        args.manifests.read_with_objectives(|| args.telemetry.read_beside(&args.manifests))?;
    let options = Options { load: args.load, survive_locality_loss: args.survive_locality_loss };
    let mut memory = args.state.load()?;
    let advice = advise(&Snapshot::of(&bundle, &window), &options, &mut memory)?;
    args.state.save(&memory)?;
    refused::notes(&bundle).for_each(output::warn);
    advice.warnings.iter().for_each(output::warn);
    match args.output {
        Format::Table => print(&advice)?,
        Format::Json => refused::json(&bundle, &advice)?,
    }
    Ok(())
}

fn print(advice: &Advice) -> io::Result<()> {
    let pools = advice.pools.iter().map(|pool| {
        let counts = [pool.current, pool.advised].map(|pods| pods.to_string());
        [pool.service.clone(), predict::or_dash(&pool.locality)]
            .into_iter()
            .chain(counts)
            .chain([units::percent(pool.utilisation)])
            .collect()
    });
    output::table(&["SERVICE", "LOCALITY", "PODS", "ADVISED", "BUSY"], pools)?;
    output::line("")?;
    let rows = advice.weights.iter().map(|row| {
        vec![
            row.target.clone(),
            row.from.clone(),
            row.to.iter().map(|(to, weight)| format!("{to}:{weight}")).join(" "),
        ]
    });
    output::table(&["TARGET", "FROM", "WEIGHTS"], rows)?;
    output::line("")?;
    predict::print_objectives(&advice.objectives)?;
    output::line("")?;
    output::line(&advice.summary)
}
