//! `fluidlb advise pool`.

use std::io;

use anyhow::Context;
use serde::Serialize;

use super::measured;
use super::usage::{count, seconds, wrong_usage};
use crate::advice::pool::Pool;
use crate::cli::output::{self, Format};
use crate::fit::ServiceProfile;
use crate::units::{latency, percent, significant};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Clients, each of which waits for its response before it thinks and asks again
    #[arg(long, required_unless_present = "for")]
    clients: Option<u32>,
    /// Workers in the pool [default: the fewest that meet the target]
    #[arg(long)]
    workers: Option<u32>,
    /// The mean time for which a request holds a worker
    #[arg(long, value_name = "DURATION", value_parser = seconds, required_unless_present = "for")]
    service: Option<f64>,
    /// The mean time from a response to that client's next request
    #[arg(long, value_name = "DURATION", value_parser = seconds, required_unless_present = "for")]
    think: Option<f64>,
    /// The mean response time to size the pool for [default: a tenth above the service time]
    #[arg(long, value_name = "DURATION", value_parser = seconds)]
    target: Option<f64>,
    #[command(flatten)]
    measured: measured::Args,
    /// How to print the answer
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Advice {
    clients: u32,
    workers: u32,
    service_seconds: f64,
    think_seconds: f64,
    response_seconds: Responses,
    throughput: f64,
    utilisation: f64,
    target_seconds: f64,
    fewest_workers: Option<u32>,
    recommendation: String,
}

#[derive(Serialize)]
struct Responses {
    exact: f64,
    ab: f64,
    rf: f64,
    ss: f64,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let profile = args.measured.read()?;
    let service = args.service.or(profile.as_ref().map(measured::service_time));
    let service = service.context("--service is needed")?;
    let (clients, think) = clients(args.clients, args.think, profile.as_ref())?;
    let target = args.target.unwrap_or(1.1 * service);
    let with_workers = |workers| Pool::new(clients, workers, service, think).map_err(wrong_usage);
    let fewest = with_workers(1)?.fewest_workers(target);
    let workers = args.workers.or(fewest.map(|(workers, _)| workers));
    let workers = workers.with_context(|| out_of_reach(target, service))?;
    let pool = with_workers(workers)?;
    let (throughput, utilisation) = pool.throughput_and_utilisation();
    let advice = Advice {
        clients,
        workers,
        service_seconds: service,
        think_seconds: think,
        response_seconds: Responses {
            exact: pool.exact(),
            ab: pool.arrival_binomial(),
            rf: pool.rolia_franks(),
            ss: pool.single_server(),
        },
        throughput,
        utilisation,
        target_seconds: target,
        fewest_workers: fewest.map(|(workers, _)| workers),
        recommendation: fewest.map_or_else(
            || out_of_reach(target, service),
            |fewest| recommend(fewest, workers, target),
        ),
    };
    Ok(match args.output {
        Format::Table => advice.print(),
        Format::Json => output::json(&advice),
    }?)
}

/// The clients and their think time: as given, as measured, or as the measured rate implies.
fn clients(
    count: Option<u32>,
    think: Option<f64>,
    profile: Option<&ServiceProfile>,
) -> anyhow::Result<(u32, f64)> {
    let seen = profile.and_then(|profile| profile.clients);
    let count = count.or(seen.and_then(|seen| seen.count.try_into().ok()));
    let count = count.context("the telemetry shows no fixed group of clients; give --clients")?;
    let implied = profile.map(|p| f64::from(count) / p.requests_per_second - p.mean_response);
    let think = think.or(seen.map(|seen| seen.think)).or(implied.filter(|&think| think >= 0.0));
    let too_few =
        || format!("the measured traffic needs more clients than {count}; give more, or --think");
    Ok((count, think.with_context(too_few)?))
}

fn recommend((fewest, response): (u32, f64), workers: u32, target: f64) -> String {
    let (verb, change) = match fewest.abs_diff(workers) {
        0 => ("Run", String::new()),
        more if fewest > workers => ("Grow to", format!(", {more} more")),
        fewer => ("Shrink to", format!(", {fewer} fewer")),
    };
    format!(
        "{verb} {}{change}: the fewest that keep the mean response within {} (at {}).",
        count(fewest, "worker"),
        latency(target),
        latency(response),
    )
}

fn out_of_reach(target: f64, service: f64) -> String {
    let reason = if target < service {
        format!("the service alone takes {}", latency(service))
    } else {
        "it would take more than 100,000 workers".to_owned()
    };
    format!("No pool answers within {}: {reason}.", latency(target))
}

impl Advice {
    fn print(&self) -> io::Result<()> {
        output::line(format!(
            "{} and {}, with a service time of {} and a think time of {}: {} requests/s, {} busy.",
            count(self.clients, "client"),
            count(self.workers, "worker"),
            latency(self.service_seconds),
            latency(self.think_seconds),
            significant(self.throughput, 3),
            percent(self.utilisation),
        ))?;
        output::line("")?;
        let Responses { exact, ab, rf, ss } = self.response_seconds;
        let methods = [("exact", exact), ("AB", ab), ("RF", rf), ("SS", ss)];
        let rows = methods.map(|(method, response)| vec![method.to_owned(), latency(response)]);
        output::table(&["METHOD", "MEAN RESPONSE"], rows)?;
        output::line("")?;
        output::line(&self.recommendation)
    }
}
