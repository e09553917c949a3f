//! `evenkeel trace`

use std::path::PathBuf;

use evenkeel_common::Result;

use crate::output::{WholeFile, print};
use crate::trace::{TraceFile, html, summary};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Tell who was idle, what moved, at what cost, and which buckets were hot.
    Summary {
        file: PathBuf,
        /// Which of the trace's queries, from 1 [default: the longest]
        #[arg(long, value_name = "N")]
        query: Option<usize>,
    },
    /// Write a self-contained page with the timeline, the plan and the steals.
    Html {
        file: PathBuf,
        /// Where to write the page [default: FILE with the suffix .html]
        #[arg(long, value_name = "PAGE")]
        output: Option<PathBuf>,
    },
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Summary { file, query } => print(&summary::of(&TraceFile::read(&file)?, query)?),
        Command::Html { file, output } => {
            let (trace, page) = (TraceFile::read(&file)?, output.unwrap_or_else(|| file.with_extension("html")));
            html::write(&trace, WholeFile::create(&page)?)?;
            eprintln!("wrote {}", page.display());
            Ok(())
        }
    }
}
