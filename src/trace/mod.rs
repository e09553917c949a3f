//! Trace files. One is Chrome trace-event JSON for Perfetto, with the records that those events were made from beside
//! them, under the key `evenkeel`. Our own readers use the records.

mod chrome;
mod findings;
pub mod html;
pub mod summary;

use std::fs::File;
use std::io::BufReader;
use std::path::Path;

use evenkeel_common::metrics::trace::{EventKind, QueryTrace};
use evenkeel_common::{Error, NodeId, OpId, Result};
use serde::{Deserialize, Serialize};

use crate::output::WholeFile;

const VERSION: u32 = 1;
/// The oldest queries of a long script are left out, to keep within this many spans and events.
const RECORDS_MAX: usize = 200_000;

#[derive(Serialize, Deserialize)]
pub struct TraceFile {
    version: u32,
    /// The earlier queries that there was no room for.
    pub dropped_queries: usize,
    pub queries: Vec<QueryTrace>,
}

impl Default for TraceFile {
    fn default() -> Self {
        Self { version: VERSION, dropped_queries: 0, queries: Vec::new() }
    }
}

impl Extend<QueryTrace> for TraceFile {
    fn extend<I: IntoIterator<Item = QueryTrace>>(&mut self, queries: I) {
        self.queries.extend(queries);
        while self.queries.len() > 1 && self.queries.iter().map(QueryTrace::records).sum::<usize>() > RECORDS_MAX {
            self.queries.remove(0);
            self.dropped_queries += 1;
        }
    }
}

impl TraceFile {
    pub fn write(&self, file: WholeFile) -> Result<()> {
        file.fill(|sink| {
            sink.write_all(b"{\"displayTimeUnit\":\"ms\",\"traceEvents\":[")?;
            chrome::write_events(&self.queries, sink)?;
            sink.write_all(b"\n],\"evenkeel\":")?;
            serde_json::to_writer(&mut *sink, self)?;
            sink.write_all(b"}\n")
        })
    }

    pub fn read(path: &Path) -> Result<Self> {
        #[derive(Deserialize)]
        struct Outer<T> {
            evenkeel: T,
        }
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        fn parse<T: serde::de::DeserializeOwned>(path: &Path) -> Result<T> {
            let file = File::open(path).map_err(|cause| Error::file(path, cause))?;
            serde_json::from_reader(BufReader::new(file))
                .map(|outer: Outer<T>| outer.evenkeel)
                .map_err(|cause| damaged(path, cause))
        }
        let Versioned { version } = parse(path)?;
        if version != VERSION {
            return Err(Error::file(
                path,
                format!("it is a trace of version {version}, and this evenkeel reads version {VERSION}"),
            ));
        }
        let trace: Self = parse(path)?;
        if trace.queries.iter().all(is_consistent) { Ok(trace) } else { Err(damaged(path, "its parts do not agree")) }
    }
}

fn damaged(path: &Path, cause: impl std::fmt::Display) -> Error {
    Error::file(path, format!("it is damaged, or not an evenkeel trace ({cause})"))
}

/// Whether every id in a trace names something in it, so that its readers can index freely.
fn is_consistent(query: &QueryTrace) -> bool {
    let is_op = |op: &OpId| op.index() < query.operators.len();
    let is_node = |node: &NodeId| node.index() < query.nodes.len();
    let mut events =
        query.nodes.iter().map(|node| &node.events).chain([&query.coordinator]).flat_map(|events| &events.kept);
    let mut nodes = query.nodes.iter().zip(&query.reports);
    query.reports.len() == query.nodes.len()
        && nodes.all(|(node, report)| {
            (report.workers, report.operators.len(), report.bytes_to.len())
                == (node.workers.len(), query.operators.len(), query.nodes.len())
                && node
                    .workers
                    .iter()
                    .flatten()
                    .map(|span| &span.op)
                    .chain(node.depths.iter().map(|depth| &depth.op))
                    .all(is_op)
        })
        && events.all(|event| match &event.what {
            EventKind::Starving => true,
            EventKind::Decided { op, .. } => op.iter().all(is_op),
            EventKind::Refused { to, .. } => is_node(to),
            EventKind::Drained { op } | EventKind::Confirmed { op } | EventKind::Ended { op } => is_op(op),
            EventKind::Offered { to: node, op, .. }
            | EventKind::Lent { to: node, op, .. }
            | EventKind::Stole { from: node, op, .. }
            | EventKind::Rerouted { holder: node, op, .. } => is_node(node) && is_op(op),
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fuzzed_traces_are_summed_up_and_drawn_or_refused() {
        let stored: serde_json::Value = serde_json::from_str(include_str!("../../tests/formats/trace-1.json")).unwrap();
        let (seed, file) =
            (serde_json::json!({"evenkeel": stored["evenkeel"]}).to_string(), tempfile::NamedTempFile::new().unwrap());
        evenkeel_common::fuzz::run(1500, &[seed.into_bytes()], |bytes| {
            std::fs::write(file.path(), bytes).unwrap();
            TraceFile::read(file.path())
                .is_ok_and(|trace| summary::of(&trace, None).is_ok() && html::render(&trace).is_ok())
        });
    }
}
