//! The `evenkeel` command.

use std::io::IsTerminal;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use evenkeel_common::env::STACK_BYTES;
use evenkeel_common::{Error, Result, catch_panic};
use tracing_subscriber::EnvFilter;

use crate::engine::local;
use crate::{commands, config};

/// A distributed runtime for multi-join SQL over Parquet, CSV, JSON Lines and Arrow.
#[derive(Parser)]
#[command(
    name = "evenkeel",
    version,
    after_help = "Examples:
  evenkeel demo
  evenkeel gen tpch --scale 1 --output tpch
  evenkeel sql --data tpch
  evenkeel bench tpch --data tpch --nodes 1,2"
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Sql(commands::sql::Arguments),
    /// Run a multi-join and a skewed join on a small local cluster, and draw how the load moved.
    Demo,
    /// Generate tables to try things on.
    #[command(
        subcommand,
        after_help = "Examples:
  evenkeel gen tpch --scale 1 --output tpch
  evenkeel gen skew --hot-share 0.9 --output skew"
    )]
    Gen(commands::generate::Command),
    /// Time queries across node counts and settings, and check their answers.
    #[command(
        subcommand,
        after_help = "Examples:
  evenkeel bench tpch --data tpch --nodes 1,2 --output results.json
  evenkeel bench tpch --data tpch --clients 1,32
  evenkeel bench papers"
    )]
    Bench(commands::bench::Command),
    /// Run the engine on virtual time: on machines that you do not have, or while things go wrong.
    #[command(subcommand)]
    Simulate(commands::simulate::Command),
    /// Read a trace that `sql --trace` wrote.
    #[command(
        subcommand,
        after_help = "Examples:
  evenkeel trace summary t.json
  evenkeel trace html t.json"
    )]
    Trace(commands::trace::Command),
    /// Set up a standing cluster, or look at one.
    #[command(
        subcommand,
        after_help = "Examples:
  evenkeel cluster init
  evenkeel cluster status --nodes 3 --wait 10"
    )]
    Cluster(commands::cluster::Command),
    /// Run a standing cluster's coordinator.
    Coordinator(config::ClusterFlag),
    /// Run one of a standing cluster's nodes.
    Node(config::ClusterFlag),
    /// Print a shell's completions for this command.
    #[command(
        after_help = "Example:\n  evenkeel completions bash > ~/.local/share/bash-completion/completions/evenkeel"
    )]
    Completions {
        shell: clap_complete::Shell,
    },
    /// One of the processes behind `--nodes`.
    #[command(hide = true)]
    LocalNode,
    /// The process behind a connection of the Python package.
    #[command(hide = true)]
    Session(commands::sql::Cluster),
}

/// Runs the `evenkeel` command. It is for the binary alone, and no part of the API.
pub fn main() -> ExitCode {
    let Arguments { command } = Arguments::parse();
    let is_server = matches!(command, Command::Coordinator(_) | Command::Node(_));
    let usual = if is_server { "error,evenkeel=info" } else { "error" };
    let filter = EnvFilter::try_from_env("EVENKEEL_LOG").unwrap_or_else(|_| EnvFilter::new(usual));
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_target(false);
    log.with_writer(std::io::stderr).with_ansi(std::io::stderr().is_terminal()).init();
    // A panic becomes the error of its statement, and is told once, there.
    std::panic::set_hook(Box::new(|panic| tracing::debug!("{panic}\n{}", std::backtrace::Backtrace::capture())));

    let thread = std::thread::Builder::new().stack_size(STACK_BYTES).spawn(|| catch_panic(|| run(command)));
    match thread.map_err(Error::internal).and_then(|thread| thread.join().expect("panics are caught")) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            crate::output::complain(&error);
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Sql(arguments) => commands::sql::run(arguments),
        Command::Demo => commands::demo::run(),
        Command::Gen(command) => commands::generate::run(command),
        Command::Bench(command) => commands::bench::run(command),
        Command::Simulate(command) => commands::simulate::run(command),
        Command::Trace(command) => commands::trace::run(command),
        Command::Cluster(command) => commands::cluster::run(command),
        Command::Coordinator(file) => commands::coordinator::run(file),
        Command::Node(file) => commands::node::run(file),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "evenkeel", &mut script);
            crate::output::print(&String::from_utf8_lossy(&script))
        }
        Command::Session(cluster) => commands::session::run(cluster),
        Command::LocalNode => local::run_node(),
    }
}
