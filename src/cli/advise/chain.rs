//! `fluidlb advise chain`.

use std::io;

use anyhow::Context;
use serde::Serialize;

use super::usage::{count, wrong_usage};
use super::{measured, proxy};
use crate::advice::chain::{Chain, Rival};
use crate::cli::output;
use crate::units::{percent, significant};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Requests a second times the service time: the instances that the work alone keeps busy
    #[arg(long, required_unless_present = "for")]
    load: Option<f64>,
    /// The share of the time for which the last instance should be idle
    #[arg(long, default_value_t = 0.8)]
    idle: f64,
    #[command(flatten)]
    measured: measured::Args,
    /// How to print the answer
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
    #[command(flatten)]
    upstream: proxy::Upstream,
}

#[derive(Debug, Clone, Copy, Default, clap::ValueEnum)]
enum Format {
    /// For people
    #[default]
    Table,
    /// For programs
    Json,
    /// Envoy's configuration: the dispatcher's, and that beside each instance
    Envoy,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Advice {
    load: f64,
    instances: u32,
    mean_response: f64,
    last_idle: f64,
    waiting_share: f64,
    hops: f64,
    scale_up_below_idle: f64,
    scale_down_above_idle: Option<f64>,
    random: Alternative,
    two_choices: Alternative,
    idle_queue: Alternative,
    recommendation: String,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Alternative {
    /// With as many instances as the chain.
    mean_response: f64,
    /// The fewest that answer as quickly as the chain.
    instances_to_match: Option<u32>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let profile = args.measured.read()?;
    let load = args.load.or(profile.as_ref().map(measured::load)).context("--load is needed")?;
    let chain = Chain::sized(load, args.idle).map_err(wrong_usage)?;
    let (mean_response, waiting_share) = chain
        .mean_response()
        .zip(chain.waiting_share())
        .context("the last instance is overloaded")?;
    let alternative = |rival: Rival| Alternative {
        mean_response: rival.mean_response(load, chain.instances()),
        // A chain of one is the same queue as its rivals, up to rounding.
        instances_to_match: rival.instances_for(load, mean_response * (1.0 + 1e-12)),
    };
    let (up, down) = chain.thresholds(args.idle);
    let advice = Advice {
        load,
        instances: chain.instances(),
        mean_response,
        last_idle: chain.last_idle(),
        waiting_share,
        hops: chain.hops(),
        scale_up_below_idle: up.max(0.0),
        scale_down_above_idle: down,
        random: alternative(Rival::Random),
        two_choices: alternative(Rival::TwoChoices),
        idle_queue: alternative(Rival::IdleQueue),
        recommendation: recommend(chain.instances(), up, down),
    };
    match args.output {
        Format::Table => Ok(advice.print()?),
        Format::Json => Ok(output::json(&advice)?),
        Format::Envoy => {
            output::note(&advice.recommendation);
            proxy::chain::print(chain.instances(), &args.upstream)
        }
    }
}

fn recommend(instances: u32, up: f64, down: Option<f64>) -> String {
    let grow = if up >= 0.01 {
        format!("is idle less than {} of the time", percent(up))
    } else {
        "is hardly ever idle".to_owned()
    };
    let shrink = down.map(|down| format!(", and remove one above {}", percent(down)));
    format!(
        "Run a chain of {}. Add one when the last {grow}{}.",
        count(instances, "instance"),
        shrink.unwrap_or_default(),
    )
}

impl Advice {
    fn print(&self) -> io::Result<()> {
        output::line(format!(
            "A load of {} on {}: the last is idle {} of the time, and a request makes {} hops.",
            significant(self.load, 3),
            count(self.instances, "instance"),
            percent(self.last_idle),
            significant(self.hops, 3),
        ))?;
        output::line("")?;
        let chain = Alternative {
            mean_response: self.mean_response,
            instances_to_match: Some(self.instances),
        };
        let ways = [
            ("first idle (chain)", &chain),
            ("random", &self.random),
            ("two choices", &self.two_choices),
            ("idle queue", &self.idle_queue),
        ];
        let rows = ways.map(|(name, way)| {
            let instances =
                way.instances_to_match.map_or("-".to_owned(), |count| count.to_string());
            vec![name.to_owned(), significant(way.mean_response, 4), instances]
        });
        output::table(&["DISPATCH", "RESPONSE (SERVICE TIMES)", "INSTANCES TO MATCH"], rows)?;
        output::line("")?;
        output::line(&self.recommendation)
    }
}
