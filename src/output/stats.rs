//! `--stats`: a line of JSON for each statement.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use evenkeel_common::metrics::NodeReport;
use evenkeel_common::{Error, Result, units};
use evenkeel_coordinator::Outcome;
use serde_json::{Value, json};

pub struct Stats {
    path: PathBuf,
    file: File,
}

impl Stats {
    pub fn create(path: &Path) -> Result<Self> {
        Ok(Self { path: path.to_owned(), file: File::create(path).map_err(|cause| Error::file(path, cause))? })
    }

    pub fn write(&mut self, elapsed: Duration, rows: usize, outcome: &Outcome) -> Result<()> {
        let line = json!({
            "version": 1,
            "elapsed_ms": milliseconds(elapsed.as_nanos() as u64),
            "rows": rows,
            "retries": outcome.retries,
            "unoptimized": units::UNOPTIMIZED,
            "nodes": outcome.nodes.iter().map(node).collect::<Vec<_>>(),
        });
        self.file.write_all(format!("{line}\n").as_bytes()).map_err(|cause| Error::file(&self.path, cause))
    }
}

fn node(report: &NodeReport) -> Value {
    json!({
        "name": report.name,
        "busy_ms": milliseconds(report.busy_ns()),
        "idle_ms": milliseconds(report.idle_ns()),
        "redone_ms": milliseconds(report.redone_ns),
        "rows_probed": report.rows_probed,
        "bytes_sent": report.bytes_sent(),
        "steals": report.steals,
        "table_bytes_shipped": report.table_bytes_shipped,
        "spilled_bytes": report.spilled_bytes(),
        "peak_memory_bytes": report.peak_memory_bytes,
    })
}

fn milliseconds(ns: u64) -> f64 {
    (ns / 1000) as f64 / 1000.0
}
