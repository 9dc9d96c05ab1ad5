//! The command line. Data goes to standard output and messages to standard error.

mod access_log;
mod advise;
mod assess;
mod connection;
mod crds;
mod demo;
mod inspect;
mod manifests;
mod operator;
mod output;
mod plan;
mod predict;
mod refused;
mod report;
mod restore;
mod solve;
mod state;
mod status;
mod telemetry;
mod wording;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

/// Keeps Istio's traffic weights at the cheapest split that meets your latency objectives.
#[derive(Debug, Parser)]
#[command(name = "fluidlb", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Run the whole loop against a simulated mesh; no cluster needed
    Demo(demo::Args),
    /// Say what a mesh's traffic costs, and what weights would save; needs no policy
    Assess(assess::Args),
    /// Show what telemetry holds, and whether it can be fitted
    Inspect(inspect::Args),
    /// Take one step offline, from manifests and telemetry
    Plan(plan::Args),
    /// Ask what other weights, load or replica counts would do
    Predict(predict::Args),
    /// Capacity advice: replicas, worker pools, chains and hedging
    Advise(advise::Args),
    /// Solve a queueing network written by hand
    Solve(solve::Args),
    /// Run in a cluster
    Operator(Box<operator::Args>),
    /// Explain a live policy and its recent decisions
    Status(status::Args),
    /// Put the original weights back, with no operator
    Restore(restore::Args),
    /// Print the CustomResourceDefinitions
    Crds(crds::Args),
    /// Print a completion script for a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

/// Runs the command that the process's arguments name. Exits 0 when done, 1 on failure and 2 on
/// wrong usage.
pub fn main() -> ExitCode {
    match run(parse().command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if reader_left(&error) => ExitCode::SUCCESS,
        Err(error) => {
            if let Some(usage) = error.downcast_ref::<clap::Error>() {
                usage.exit();
            }
            format!("error: {error:#}").lines().for_each(output::note);
            ExitCode::FAILURE
        }
    }
}

fn parse() -> Cli {
    let program = std::env::args_os().next().map(PathBuf::from).unwrap_or_default();
    let mut command = Cli::command();
    if program.file_stem().is_some_and(|name| name == "kubectl-fluidlb") {
        command = command.bin_name("kubectl fluidlb");
    }
    Cli::from_arg_matches(&command.get_matches()).unwrap_or_else(|usage| usage.exit())
}

fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Demo(args) => demo::run(args),
        Command::Assess(args) => assess::run(args),
        Command::Inspect(args) => inspect::run(args),
        Command::Plan(args) => plan::run(args),
        Command::Predict(args) => predict::run(args),
        Command::Advise(args) => advise::run(args),
        Command::Solve(args) => solve::run(args),
        Command::Operator(args) => operator::run(*args),
        Command::Status(args) => status::run(args),
        Command::Restore(args) => restore::run(args),
        Command::Crds(args) => crds::run(args),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "fluidlb", &mut script);
            Ok(io::stdout().write_all(&script)?)
        }
    }
}

/// `fluidlb demo | head` is not a failure.
fn reader_left(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_flags_clash() {
        Cli::command().debug_assert();
    }
}
