//! `fluidlb advise`.

mod chain;
mod hedge;
mod measured;
mod pool;
mod replicas;

use clap::error::ErrorKind;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(subcommand)]
    question: Question,
}

#[derive(Debug, clap::Subcommand)]
enum Question {
    /// Find the cheapest pod counts and weights that meet the objectives
    Replicas(replicas::Args),
    /// Size a first-come pool of workers for a fixed number of clients
    #[command(allow_negative_numbers = true)]
    Pool(pool::Args),
    /// Size a chain that sends each request to the first idle instance
    #[command(allow_negative_numbers = true)]
    Chain(chain::Args),
    /// Find out whether copies of a request, sent at once or late, would cut its response time
    #[command(allow_negative_numbers = true)]
    Hedge(hedge::Args),
}

pub fn run(args: Args) -> anyhow::Result<()> {
    match args.question {
        Question::Replicas(args) => replicas::run(args),
        Question::Pool(args) => pool::run(args),
        Question::Chain(args) => chain::run(args),
        Question::Hedge(args) => hedge::run(args),
    }
}

/// A duration in seconds, from `250ms`, `1.5s`, `2m` or a plain number.
pub fn seconds(text: &str) -> Result<f64, &'static str> {
    let with_unit = || Some(humantime::parse_duration(text).ok()?.as_secs_f64());
    let seconds = text.parse().ok().or_else(with_unit).filter(|value| (0.0..=1e12).contains(value));
    seconds.ok_or("expected a duration such as 250ms, 1.5s or 2m")
}

/// A mistake in the arguments that clap could not see.
fn wrong_usage(message: impl std::fmt::Display) -> clap::Error {
    clap::Error::raw(ErrorKind::ValueValidation, format!("{message}\n"))
}

/// A count and its noun, as in `1 worker` or `3 workers`.
fn count(count: u32, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
