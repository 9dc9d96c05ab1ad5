//! `fluidlb advise hedge`.

use std::io;

use anyhow::{Context, ensure};
use serde::Serialize;

use super::on_envoy::OnEnvoy;
use super::usage::{seconds, wrong_usage};
use super::{measured, proxy};
use crate::advice::hedge::{Cloned, Delays, Demand, Service, Shape};
use crate::cli::output;
use crate::fit::ServiceProfile;
use crate::units::{latency, percent};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The demands: exponential, uniform, constant, dolly, pareto:EXPONENT or weibull:SHAPE
    #[arg(long, value_name = "NAME", value_parser = shape, required_unless_present = "for")]
    distribution: Option<Shape>,
    /// The mean demand [default: as measured, or 1s]
    #[arg(long, value_name = "DURATION", value_parser = seconds)]
    service: Option<f64>,
    /// The utilisation of the servers without hedging, from 0 to 1
    #[arg(long, required_unless_present = "for")]
    load: Option<f64>,
    /// Servers of one core each [default: the measured cores, or 12]
    #[arg(long)]
    servers: Option<u32>,
    /// The mean time for a clone to reach its server
    #[arg(long, value_name = "DURATION", value_parser = seconds, default_value = "0s")]
    arrival_delay: f64,
    /// The mean time for a cancellation to reach it
    #[arg(long, value_name = "DURATION", value_parser = seconds, default_value = "0s")]
    cancellation_delay: f64,
    /// The servers stop working on a request that Envoy cancels; most do not
    #[arg(long)]
    stops_when_cancelled: bool,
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
    /// A VirtualService, an EnvoyFilter and a DestinationRule
    Istio,
    /// Envoy's configuration
    Envoy,
}

fn shape(text: &str) -> Result<Shape, &'static str> {
    let (name, parameter) =
        text.split_once(':').map_or((text, None), |(a, b)| (a, Some(b.parse())));
    match (name, parameter) {
        ("exponential", None) => Ok(Shape::Exponential),
        ("uniform", None) => Ok(Shape::Uniform),
        ("constant", None) => Ok(Shape::Constant),
        ("dolly", None) => Ok(Shape::Dolly),
        ("pareto", Some(Ok(exponent))) => Ok(Shape::Pareto(exponent)),
        ("weibull", Some(Ok(shape))) => Ok(Shape::Weibull(shape)),
        _ => Err("expected exponential, uniform, constant, dolly, pareto:2.1 or weibull:0.5"),
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Advice {
    servers: u32,
    load: f64,
    service_seconds: f64,
    clone_to_all: Option<Best>,
    clone_to_all_bound: Option<Best>,
    random_clusters: Option<Best>,
    shortest_queue_clusters: Option<Best>,
    speculation: Option<LateCopy>,
    envoy: OnEnvoy,
    recommendation: String,
}

/// The best cloning factor for one way of cloning, if any avoids overload.
#[derive(Serialize, Clone, Copy)]
#[serde(rename_all = "camelCase")]
struct Best {
    copies: u32,
    utilisation: f64,
    response_seconds: f64,
    unhedged_seconds: Option<f64>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct LateCopy {
    delay_seconds: f64,
    share_copied: f64,
    added_load: f64,
    response_seconds: f64,
    unhedged_seconds: f64,
    stops_paying_at_load: Option<f64>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let profile = args.measured.read()?;
    let demand = match (args.distribution, &profile) {
        (Some(shape), _) => {
            let mean = profile.as_ref().map_or(1.0, measured::mean_demand);
            Demand::named(shape, mean).map_err(wrong_usage)?
        }
        (None, profile) => Demand::measured(profile.as_ref().map_or(&[], |p| &p.demands))?,
    };
    let service_seconds = args.service.unwrap_or(demand.mean());
    let demand = demand.with_mean(service_seconds).map_err(wrong_usage)?;
    let servers = servers(args.servers, profile.as_ref())?;
    if let Some(profile) = profile.as_ref().filter(|p| p.mean_in_calls > 0.1 * p.mean_response) {
        let calls = latency(profile.mean_in_calls);
        output::warn(format!(
            "these times leave out the {calls} that a request spends on its calls, which each copy would make again"
        ));
    }
    let busy = profile.map(|profile| profile.requests_per_second * service_seconds);
    let load =
        args.load.or(busy.map(|busy| busy / f64::from(servers))).context("--load is needed")?;
    ensure!(
        args.load.is_some() || load < 0.999,
        "the measured traffic is {} of what {servers} one-core servers can do; give the cores of \
         all pods as --servers",
        percent(load),
    );
    let service = Service::new(demand, servers, load).map_err(wrong_usage)?;
    let delays = Delays { arrival: args.arrival_delay, cancellation: args.cancellation_delay };
    let (factors, speculation) = (service.cloning(delays), LateCopy::best(&service));
    let clusters = Best::of(&factors, |cloned| cloned.shortest_queue);
    let has_delays = delays.arrival + delays.cancellation > 0.0;
    let bound = Best::of(&factors, |cloned| cloned.bound).filter(|_| has_delays);
    let advice = Advice {
        servers,
        load,
        service_seconds,
        clone_to_all: Best::of(&factors, |cloned| cloned.to_all),
        clone_to_all_bound: bound,
        random_clusters: Best::of(&factors, |cloned| cloned.to_all.filter(|_| cloned.divides)),
        shortest_queue_clusters: clusters,
        recommendation: recommend(clusters, speculation.as_ref(), bound, delays),
        speculation,
        envoy: OnEnvoy::new(&service, args.stops_when_cancelled),
    };
    if args.distribution.is_none() {
        output::warn(
            "each copy is taken to draw its own demand; if slow requests are slow on every \
             server, hedging gains less than this",
        );
    }
    let print = match args.output {
        Format::Table => return Ok(advice.print()?),
        Format::Json => return Ok(output::json(&advice)?),
        Format::Istio => proxy::hedge::print_istio,
        Format::Envoy => proxy::hedge::print_envoy,
    };
    let OnEnvoy { delay_seconds, recommendation, .. } = advice.envoy;
    print(delay_seconds.context(recommendation.clone())?, &recommendation, &args.upstream)
}

fn servers(given: Option<u32>, profile: Option<&ServiceProfile>) -> anyhow::Result<u32> {
    let (None, Some(profile)) = (given, profile) else { return Ok(given.unwrap_or(12)) };
    let cores = profile.cores.round() as u32;
    ensure!(
        cores > 1,
        "the telemetry shows one core, and hedging needs two; give the cores of all pods as --servers"
    );
    output::warn(format!(
        "the telemetry speaks for {cores} cores in all; give the true number as --servers"
    ));
    Ok(cores)
}

impl Best {
    fn of(factors: &[Cloned], response: impl Fn(&Cloned) -> Option<f64>) -> Option<Self> {
        let unhedged_seconds = response(factors.first()?);
        let candidates = factors.iter().filter_map(|cloned| {
            let Cloned { copies, utilisation, .. } = *cloned;
            Some(Self {
                copies,
                utilisation,
                response_seconds: response(cloned)?,
                unhedged_seconds,
            })
        });
        candidates.min_by(|a, b| a.response_seconds.total_cmp(&b.response_seconds))
    }

    fn row(self, way: &str) -> Vec<String> {
        vec![
            way.to_owned(),
            self.copies.to_string(),
            percent(self.utilisation),
            latency(self.response_seconds),
            self.unhedged_seconds.map_or_else(|| "-".to_owned(), latency),
        ]
    }
}

impl LateCopy {
    fn best(service: &Service) -> Option<Self> {
        let delay_seconds = service.best_trigger()?;
        let speculation = service.speculation(&[delay_seconds]);
        Some(Self {
            delay_seconds,
            share_copied: speculation.copies,
            added_load: speculation.load_factor - 1.0,
            response_seconds: speculation.response?,
            unhedged_seconds: service.speculation(&[]).response?,
            stops_paying_at_load: service.break_even(&[delay_seconds]),
        })
    }

    fn when(&self) -> String {
        if self.delay_seconds > 0.0 {
            format!("after {} of service", latency(self.delay_seconds))
        } else {
            "at once".to_owned()
        }
    }

    fn describe(&self) -> String {
        let verb = if self.added_load < -0.005 { "saves" } else { "adds" };
        let limit =
            self.stops_paying_at_load.map(|load| format!("up to a load of {}", percent(load)));
        format!(
            "A speculative copy is best sent {}. It copies {} of requests, {verb} {} of the load, \
             and pays {}.",
            self.when(),
            percent(self.share_copied),
            percent(self.added_load.abs()),
            limit.as_deref().unwrap_or("at any higher load"),
        )
    }
}

/// Shortest-queue dispatch is never worse than random, so the choice is among its ways to hedge.
/// Delays enter only the `bound`, so with any it has the last word on cloning.
fn recommend(
    clusters: Option<Best>,
    late: Option<&LateCopy>,
    bound: Option<Best>,
    delays: Delays,
) -> String {
    let Some(late) = late else {
        return "Do not hedge: at this load a copy costs as much time as it saves.".to_owned();
    };
    let clusters = clusters.filter(|best| best.response_seconds < 0.99 * late.response_seconds);
    let (action, response) = match clusters {
        Some(best) => {
            (format!("Clone each request to a cluster of {}", best.copies), best.response_seconds)
        }
        None => (format!("Send one copy {}", late.when()), late.response_seconds),
    };
    let falls = format!(
        "the mean response falls from {} to {}",
        latency(late.unhedged_seconds),
        latency(response)
    );
    let plain = format!("{action}, by shortest queue, and cancel on the first answer: {falls}.");
    let outweighs_delays = late.unhedged_seconds - response > delays.arrival + delays.cancellation;
    match bound {
        None => plain,
        Some(_) if clusters.is_none() && outweighs_delays => {
            format!("{plain} That is without your delays, which are shorter than the gain.")
        }
        Some(Best { copies: copies @ 2.., response_seconds, .. }) => format!(
            "Clone each request to {copies} servers, and cancel on the first answer: with your delays the mean response is at most {}.",
            latency(response_seconds),
        ),
        Some(_) => format!(
            "Do not count on hedging: with your delays no gain is certain, although without them {falls}."
        ),
    }
}

impl Advice {
    fn print(&self) -> io::Result<()> {
        output::line(format!(
            "{} one-core servers at a load of {}, with a mean demand of {}.",
            self.servers,
            percent(self.load),
            latency(self.service_seconds),
        ))?;
        output::line("")?;
        let late = self.speculation.as_ref().map(|late| Best {
            copies: 2,
            utilisation: self.load * (1.0 + late.added_load),
            response_seconds: late.response_seconds,
            unhedged_seconds: Some(late.unhedged_seconds),
        });
        let ways = [
            ("clone to all", self.clone_to_all),
            ("clone to all, bound under delays", self.clone_to_all_bound),
            ("clusters, random", self.random_clusters),
            ("clusters, shortest queue", self.shortest_queue_clusters),
            ("speculative, shortest queue", late),
        ];
        let rows = ways.into_iter().filter_map(|(way, best)| Some(best?.row(way)));
        output::table(
            &["HEDGING", "BEST COPIES", "UTILISATION", "MEAN RESPONSE", "UNHEDGED"],
            rows,
        )?;
        output::line("")?;
        if let Some(late) = &self.speculation {
            output::line(late.describe())?;
        }
        output::line(&self.envoy.recommendation)?;
        output::line(&self.recommendation)
    }
}
