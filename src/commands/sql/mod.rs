//! `evenkeel sql`

mod progress;
mod shell;

use std::io::{BufRead, IsTerminal, Read};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use clap::builder::RangedU64ValueParser;
use evenkeel_common::{Error, Result};
use evenkeel_coordinator::{is_complete, statements};

use self::progress::Watched;
use crate::engine::{Engine, EngineFlags, pair, setting};
use crate::output::{Format, Output, Rows, Stats, WholeFile};
use crate::trace::TraceFile;

/// A script that comes through a pipe may have this much between two semicolons that end a line.
const PENDING_BYTES_MAX: u64 = 64 << 20;

// Where statements run, and with which tables and settings.
#[derive(clap::Args)]
pub struct Cluster {
    /// Make each file or folder in DIR a table, named by its stem
    #[arg(long, value_name = "DIR", conflicts_with = "connect")]
    data: Option<PathBuf>,
    /// Make a table of a file, a folder or a pattern, here or under s3://
    #[arg(long, value_name = "NAME=PATH", value_parser = pair, conflicts_with = "connect")]
    table: Vec<(String, String)>,
    /// Start N node processes on this machine [default: one node inside this process]
    #[arg(long, value_name = "N", conflicts_with = "connect", value_parser = RangedU64ValueParser::<usize>::new().range(1..=256))]
    nodes: Option<usize>,
    #[command(flatten)]
    engine: EngineFlags,
    /// Change a setting; `SHOW ALL` lists them
    #[arg(long, value_name = "KEY=VALUE", value_parser = setting)]
    set: Vec<(String, String)>,
}

impl Cluster {
    pub fn open(&self) -> Result<Engine> {
        let mut engine = Engine::open(&self.engine, self.nodes, self.data.as_deref(), &self.set)?;
        self.table.iter().try_for_each(|(name, path)| engine.add_table(name, path.as_ref())).map(|()| engine)
    }
}

/// Run SQL over files. Without a statement, open a shell.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  evenkeel sql --data tpch
  evenkeel sql --warehouse tables -c \"create table sales as from 'sales/*.csv'\"
  evenkeel sql --table 't=logs/*.csv.gz' --read date_order=dmy -c \"copy t to 't.parquet'\"
  evenkeel sql --data tpch -c 'select count(*) from orders join customer on o_custkey = c_custkey'
  evenkeel sql --table t=sales.csv --nodes 2 -f report.sql --output report.parquet
  evenkeel sql --connect grpc://localhost:7701 -c 'show tables'")]
pub struct Arguments {
    #[command(flatten)]
    cluster: Cluster,
    /// How to write results [default: by the suffix of --output, or else table]
    #[arg(long)]
    format: Option<Format>,
    /// Write results to FILE, which appears only if every statement succeeds
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// In CSV, put an apostrophe before text that a spreadsheet would run as a formula
    #[arg(long)]
    escape_formulas: bool,
    /// Write a line of JSON figures for each statement to FILE
    #[arg(long, value_name = "FILE")]
    stats: Option<PathBuf>,
    /// Write a Chrome trace of the whole cluster to FILE
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Statements, separated by ';' [default: the shell, or those from a pipe]
    #[arg(short = 'c', long = "command", value_name = "SQL", allow_hyphen_values = true)]
    sql: Option<String>,
    /// Read the statements from FILE
    #[arg(short, long, value_name = "FILE", conflicts_with = "sql")]
    file: Option<PathBuf>,
}

/// Where the statements' rows, figures and traces are written.
struct Sinks {
    output: Output,
    stats: Option<Stats>,
    trace: Option<(TraceFile, WholeFile)>,
}

pub fn run(arguments: Arguments) -> Result<()> {
    let from_file = |path: &PathBuf| std::fs::read_to_string(path).map_err(|cause| Error::file(path, cause));
    let script = arguments.file.as_ref().map(from_file).transpose()?.or(arguments.sql);
    let mut sinks = Sinks {
        output: Output::new(arguments.output.as_deref(), arguments.format)?,
        stats: arguments.stats.as_deref().map(Stats::create).transpose()?,
        trace: arguments.trace.as_deref().map(WholeFile::create).transpose()?.map(|file| (TraceFile::default(), file)),
    };
    sinks.output.escapes_formulas = arguments.escape_formulas;
    let mut engine = arguments.cluster.open()?;
    if let Engine::Local(session, _) = &mut engine {
        session.traced = sinks.trace.is_some();
    }
    let ran = if script.is_none() && std::io::stdin().is_terminal() {
        shell::run(&mut engine, &mut sinks)
    } else {
        super::exit_on_interrupt(&engine.runtime());
        let mut run = |script: &str| {
            statements(script)
                .iter()
                .try_for_each(|sql| engine.runtime().block_on(sinks.run(&mut engine, sql)).map(drop))
        };
        match script {
            Some(script) => run(&script),
            None => from_pipe(run),
        }
    };
    // The statements before a failed one may be just what the trace was wanted for.
    let traced = sinks.trace.map_or(Ok(()), |(trace, file)| trace.write(file));
    ran.and(traced).and_then(|()| sinks.output.finish())
}

/// Runs statements as soon as they are whole, so that a program at the other end can wait for each answer.
fn from_pipe(mut run: impl FnMut(&str) -> Result<()>) -> Result<()> {
    let (mut input, mut pending) = (std::io::stdin().lock().take(PENDING_BYTES_MAX), String::new());
    let fault = |cause: &dyn std::fmt::Display| Error::file("standard input".as_ref(), cause);
    while input.read_line(&mut pending).map_err(|cause| fault(&cause))? > 0 {
        if pending.trim_end().ends_with(';') && is_complete(&pending) {
            run(&std::mem::take(&mut pending))?;
            input.set_limit(PENDING_BYTES_MAX);
        }
    }
    if input.limit() == 0 { Err(fault(&"a statement is too long")) } else { run(&pending) }
}

impl Sinks {
    /// Runs a statement. Returns its number of rows, if it has any columns, and its time.
    async fn run(&mut self, engine: &mut Engine, sql: &str) -> Result<(Option<usize>, Duration)> {
        let (began, progress) = (Instant::now(), progress::Progress::start(engine));
        let mut reply = engine.execute_with(sql, self.output.escapes_formulas).await?;
        let has_columns = !reply.schema().fields().is_empty();
        let mut watched = Watched { rows: &mut reply, progress, stays: !self.output.is_on_terminal() };
        let (rows, elapsed) = (self.output.write(&mut watched).await?, began.elapsed());
        drop(watched);
        let outcome = engine.finish(reply, self.stats.is_some(), self.trace.is_some()).await?;
        self.stats.iter_mut().try_for_each(|stats| stats.write(elapsed, rows, &outcome))?;
        if let Some((trace, _)) = &mut self.trace {
            trace.extend(outcome.trace);
        }
        Ok((has_columns.then_some(rows), elapsed))
    }
}
