//! A benchmark's results, as they are stored. The format is a promise: add fields, and change none.

use std::path::Path;

use evenkeel_common::{Error, Result};
use serde::{Deserialize, Serialize};

const VERSION: u32 = 1;

/// Some queries, each timed on some engines.
#[derive(Debug, Serialize, Deserialize)]
pub struct Results {
    version: u32,
    /// What was run, on what data.
    pub workload: String,
    /// The processor, and how many cores of it there were.
    pub machine: String,
    /// Whether evenkeel was an unoptimized binary.
    pub unoptimized: bool,
    /// The queries' names.
    pub queries: Vec<String>,
    /// The columns of the table.
    pub series: Vec<Series>,
}

/// One engine, set up in one way.
#[derive(Debug, Serialize, Deserialize)]
pub struct Series {
    /// What it is.
    pub name: String,
    /// One for each query.
    pub timings: Vec<Timing>,
    /// The right answers a second, where several clients ran at once.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub throughput: Option<f64>,
}

/// One query on one engine.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Timing {
    /// Each run after the warm-up.
    pub seconds: Vec<f64>,
    /// Why there is no time: an error, or a wrong answer.
    pub fault: Option<String>,
}

impl Timing {
    /// The median, if the query gave the right answer.
    pub fn median(&self) -> Option<f64> {
        let mut sorted = self.seconds.clone();
        sorted.sort_by(f64::total_cmp);
        let middle = sorted.get(sorted.len().checked_sub(1)? / 2)? + sorted[sorted.len() / 2];
        self.fault.is_none().then_some(middle / 2.0)
    }
}

impl Series {
    /// The time within which this share of all its runs ended.
    fn percentile(&self, share: f64) -> Option<f64> {
        let mut all = Vec::from_iter(self.timings.iter().flat_map(|timing| &timing.seconds));
        all.sort_by(|a, b| a.total_cmp(b));
        all.get(((share * all.len() as f64).ceil() as usize).checked_sub(1)?).copied().copied()
    }
}

/// This machine's processor, and how many cores of it there are.
pub fn machine() -> String {
    let cpus = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = cpus.lines().find_map(|line| Some(line.strip_prefix("model name")?.split_once(':')?.1.trim()));
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    format!("{}, {cores} cores", model.unwrap_or(std::env::consts::ARCH))
}

impl Results {
    /// Results on this machine, without any series yet.
    pub fn new(workload: String, queries: Vec<String>) -> Self {
        Self {
            version: VERSION,
            workload,
            machine: machine(),
            unoptimized: evenkeel_common::units::UNOPTIMIZED,
            queries,
            series: Vec::new(),
        }
    }

    /// Reads stored results.
    pub fn read(path: &Path) -> Result<Self> {
        let bytes = std::fs::read(path).map_err(|cause| Error::file(path, cause))?;
        let damaged = |cause: &dyn std::fmt::Display| {
            Error::file(path, format!("it is damaged, or not benchmark results ({cause})"))
        };
        let value: serde_json::Value = serde_json::from_slice(&bytes).map_err(|cause| damaged(&cause))?;
        if let Some(version) = value["version"].as_u64().filter(|version| *version != u64::from(VERSION)) {
            return Err(Error::file(
                path,
                format!("its version is {version}, and this evenkeel reads version {VERSION}"),
            ));
        }
        let results: Self = serde_json::from_value(value).map_err(|cause| damaged(&cause))?;
        let is_whole = !results.series.is_empty()
            && results.series.iter().all(|series| series.timings.len() == results.queries.len());
        if is_whole { Ok(results) } else { Err(damaged(&"it lacks timings")) }
    }

    /// Each series' total, over the queries that all series got right.
    pub fn totals(&self) -> Vec<f64> {
        let is_common = |query: &usize| self.series.iter().all(|series| series.timings[*query].median().is_some());
        let total = |series: &Series| {
            (0..self.queries.len()).filter(is_common).filter_map(|at| series.timings[at].median()).sum::<f64>()
        };
        self.series.iter().map(|series| total(series).abs()).collect()
    }

    /// The median seconds as a table, with its header first.
    pub fn table(&self) -> Vec<Vec<String>> {
        let row = |name: &str, cells: Vec<String>| [vec![name.to_owned()], cells].concat();
        let cell = |timing: &Timing| timing.median().map_or("failed".into(), |seconds| format!("{seconds:.3}"));
        let totals = self.totals();
        let mut table = vec![row("seconds", self.series.iter().map(|series| series.name.clone()).collect())];
        for (at, query) in self.queries.iter().enumerate() {
            table.push(row(query, self.series.iter().map(|series| cell(&series.timings[at])).collect()));
        }
        if self.series.iter().any(|series| series.throughput.is_some()) {
            let figures = |figure: &dyn Fn(&Series) -> Option<f64>| {
                self.series.iter().map(|series| figure(series).map_or("".into(), |it| format!("{it:.3}"))).collect()
            };
            for percent in [50.0, 95.0, 99.0] {
                table.push(row(&format!("p{percent}"), figures(&|series| series.percentile(percent / 100.0))));
            }
            table.push(row("queries a second", figures(&|series| series.throughput)));
            return table;
        }
        table.push(row("total", totals.iter().map(|total| format!("{total:.3}")).collect()));
        table.push(row("first / this", totals.iter().map(|total| format!("{:.2}", totals[0] / total)).collect()));
        table
    }

    /// What went wrong, a line each.
    pub fn faults(&self) -> Vec<String> {
        let of_series = |series: &Series| -> Vec<String> {
            let timings = self.queries.iter().zip(&series.timings);
            timings
                .filter_map(|(query, timing)| Some(format!("{query} on {}: {}", series.name, timing.fault.as_ref()?)))
                .collect()
        };
        self.series.iter().flat_map(of_series).collect()
    }
}
