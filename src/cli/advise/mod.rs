//! `fluidlb advise`.

mod chain;
mod hedge;
mod measured;
mod on_envoy;
mod pool;
mod proxy;
mod replicas;
mod usage;

pub use usage::seconds;
use usage::wrong_usage;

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
