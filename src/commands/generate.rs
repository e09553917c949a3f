//! `evenkeel gen`

use std::path::PathBuf;

use clap::builder::RangedU64ValueParser;
use evenkeel_bench::generators::joins::{self, Recipe};
use evenkeel_bench::generators::skew::{self, Skew};
use evenkeel_bench::generators::{Destination, FileFormat, tpch, wisconsin};
use evenkeel_common::{Error, Result};
use indicatif::{ProgressBar, ProgressStyle};

#[derive(clap::Subcommand)]
pub enum Command {
    /// The eight TPC-H tables.
    Tpch {
        /// Scale 1 is about 9 million rows and 300 MB of Parquet
        #[arg(long, default_value_t = 1.0)]
        scale: f64,
        #[command(flatten)]
        files: Files,
    },
    /// Four tables for skewed joins: purchases with customers, and offers with visits.
    Skew {
        /// The rows of purchases; the other tables are in proportion
        #[arg(long, default_value_t = Skew::default().rows)]
        rows: u64,
        /// The Zipf factor of the purchases' customers; 0 is uniform
        #[arg(long, default_value_t = Skew::default().zipf)]
        zipf: f64,
        /// The share of purchases that belong to one customer, from 0 to 1
        #[arg(long, default_value_t = Skew::default().hot_share)]
        hot_share: f64,
        /// The share of the pairs of an offer and a visit that come from one topic, from 0 to 1
        #[arg(long, default_value_t = Skew::default().product_skew)]
        product_skew: f64,
        /// The same seed gives the same rows
        #[arg(long, default_value_t = Skew::default().seed)]
        seed: u64,
        #[command(flatten)]
        files: Files,
    },
    /// Random acyclic multi-join queries, each with tables of its own.
    Joins {
        #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u64).range(1..=99))]
        queries: u64,
        /// The tables of each query
        #[arg(long, default_value_t = Recipe::default().relations)]
        relations: usize,
        /// At scale 1, a table has from 10 thousand to 2 million rows
        #[arg(long, default_value_t = 1.0)]
        scale: f64,
        /// The Zipf factor of the keys on the larger side of each join
        #[arg(long, default_value_t = 0.0)]
        zipf: f64,
        /// The share of those that are one and the same key, from 0 to 1
        #[arg(long, default_value_t = 0.0)]
        scalar_skew: f64,
        /// The same seed gives the same queries and rows
        #[arg(long, default_value_t = 1)]
        seed: u64,
        #[command(flatten)]
        files: Files,
    },
    /// The relations of the Wisconsin benchmark: a, b, and bprime with a tenth of their rows.
    Wisconsin {
        #[arg(long, default_value_t = 1_000_000)]
        rows: usize,
        /// The same seed gives the same rows
        #[arg(long, default_value_t = 1)]
        seed: u64,
        #[command(flatten)]
        files: Files,
    },
}

#[derive(clap::Args)]
pub struct Files {
    /// The folder to write the tables in
    #[arg(long, value_name = "DIR")]
    output: PathBuf,
    #[arg(long, default_value = "parquet", value_parser = ["parquet", "csv"])]
    format: String,
    /// The files in each table
    #[arg(long, default_value_t = 4, value_parser = RangedU64ValueParser::<usize>::new().range(1..=9999))]
    files: usize,
    /// Write only the Kth of N nodes' share of the files
    #[arg(long, value_name = "K/N", default_value = "1/1", value_parser = part)]
    part: (usize, usize),
    /// Do nothing if DIR has been generated already
    #[arg(long)]
    if_absent: bool,
}

fn part(text: &str) -> Result<(usize, usize)> {
    let numbers = text.split_once('/').and_then(|(k, n)| k.parse::<u16>().ok().zip(n.parse::<u16>().ok()));
    let part = numbers.filter(|(k, n)| (1..=*n).contains(k)).map(|(k, n)| (usize::from(k) - 1, n.into()));
    part.ok_or_else(|| Error::invalid("write it like 2/3"))
}

pub fn run(command: Command) -> Result<()> {
    let (Command::Tpch { files, .. }
    | Command::Skew { files, .. }
    | Command::Joins { files, .. }
    | Command::Wisconsin { files, .. }) = &command;
    let style = ProgressStyle::with_template("{spinner} {human_pos} rows, now {msg}").expect("the template is valid");
    let bar = ProgressBar::no_length().with_style(style);
    let progress = |table: &str, rows| {
        bar.set_message(table.to_owned());
        bar.inc(rows as u64);
    };
    let format = if files.format == "csv" { FileFormat::Csv } else { FileFormat::Parquet };
    let to = Destination { folder: &files.output, format, files: files.files, part: files.part, progress: &progress };
    // The skewed tables may share a folder with others.
    if files.if_absent && to.is_filled(matches!(command, Command::Skew { .. }).then_some("product")) {
        return Ok(());
    }
    let generated = match command {
        Command::Tpch { scale, .. } => tpch::generate(scale, &to),
        Command::Wisconsin { rows, seed, .. } => wisconsin::generate(rows, seed, &to),
        Command::Joins { queries, relations, scale, zipf, scalar_skew, seed, .. } => {
            joins::generate(Recipe { relations, scale, zipf, scalar: scalar_skew, seed }, queries, &to).map(drop)
        }
        Command::Skew { rows, zipf, hot_share, product_skew, seed, .. } => {
            skew::generate(Skew { rows, zipf, hot_share, product_skew, seed }, &to)
        }
    };
    bar.finish_and_clear();
    generated.inspect(|()| eprintln!("wrote {} rows to {}", bar.position(), files.output.display()))
}
