//! The `evenkeel` command.

mod commands;
mod config;
mod engine;
mod local;
mod output;
mod remote;
mod trace;

use std::io::IsTerminal;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use evenkeel_common::{Error, Result, catch_panic};
use tracing_subscriber::EnvFilter;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Statements are parsed and planned by recursion.
const STACK_BYTES: usize = 256 << 20;

/// A distributed runtime for multi-join SQL over Parquet and CSV.
#[derive(Parser)]
#[command(version)]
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
    #[command(subcommand)]
    Gen(commands::generate::Command),
    /// Time queries across node counts and settings, and check their answers.
    #[command(subcommand)]
    Bench(commands::bench::Command),
    /// Simulate joins on machines that you do not have, with the engine's own scheduling and sharing.
    #[command(subcommand)]
    Simulate(commands::simulate::Command),
    /// Read a trace that `sql --trace` wrote.
    #[command(subcommand)]
    Trace(commands::trace::Command),
    /// Set up a standing cluster, or look at one.
    #[command(subcommand)]
    Cluster(commands::cluster::Command),
    /// Run a standing cluster's coordinator.
    Coordinator(config::ClusterFlag),
    /// Run one of a standing cluster's nodes.
    Node(config::ClusterFlag),
    /// One of the processes behind `--nodes`.
    #[command(hide = true)]
    LocalNode,
}

fn main() -> ExitCode {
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
            eprintln!("error: {error}");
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
        Command::LocalNode => local::run_node(),
    }
}
