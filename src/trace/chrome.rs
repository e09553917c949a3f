//! A trace as Chrome trace events. Each node is a process, with a thread for its scheduler and one for each worker.

use std::collections::BTreeMap;
use std::io::{self, Write};

use evenkeel_common::metrics::trace::{Event, EventKind, NodeTrace, QueryTrace};
use evenkeel_common::{NodeId, OpId, units};
use serde_json::{Value, json};

/// Shorter gaps between activations are the time that choosing one takes.
const IDLE_NS_MIN: u64 = 20_000;
/// Queries are laid end to end, this far apart.
const GAP_NS: u64 = 1_000_000;
const COORDINATOR: usize = 1;
/// Thread ids are unique across processes, as Perfetto expects.
const THREADS_PER_PROCESS: usize = 10_000;

pub fn write_events(queries: &[QueryTrace], sink: &mut dyn Write) -> io::Result<()> {
    let mut writer = ChromeWriter {
        sink,
        separator: "\n",
        origin_ns: 0,
        names: Vec::new(),
        processes: Vec::new(),
        arrows: BTreeMap::new(),
    };
    writer.name_process(COORDINATOR, "coordinator", &["statements".into()])?;
    for (number, query) in queries.iter().enumerate() {
        writer.query(number, query)?;
        writer.origin_ns +=
            query.reports.iter().map(|node| node.elapsed_ns).max().unwrap_or(0) / 50 + query.elapsed_ns + GAP_NS;
    }
    Ok(())
}

struct ChromeWriter<'a> {
    sink: &'a mut dyn Write,
    separator: &'static str,
    origin_ns: u64,
    /// The nodes of all queries so far. A node keeps its process id when others come and go.
    names: Vec<String>,
    /// The process id of each node of this query.
    processes: Vec<usize>,
    /// The id of each steal's arrow, by its query, its two nodes and its number between those.
    arrows: BTreeMap<(usize, NodeId, NodeId, u64), usize>,
}

impl ChromeWriter<'_> {
    /// Thread 0 of a process is its scheduler.
    fn put(
        &mut self,
        phase: &str,
        (process, thread): (usize, usize),
        at_ns: u64,
        name: &str,
        mut rest: Value,
    ) -> io::Result<()> {
        (rest["ph"], rest["name"], rest["ts"]) = (phase.into(), name.into(), microseconds(self.origin_ns + at_ns));
        (rest["pid"], rest["tid"]) = (process.into(), (process * THREADS_PER_PROCESS + thread).into());
        write!(self.sink, "{}{rest}", std::mem::replace(&mut self.separator, ",\n"))
    }

    fn name_process(&mut self, process: usize, name: &str, threads: &[String]) -> io::Result<()> {
        self.put("M", (process, 0), 0, "process_name", json!({"args": {"name": name}}))?;
        let mut threads = ["scheduler"].into_iter().chain(threads.iter().map(String::as_str)).enumerate();
        threads.try_for_each(|(thread, name)| {
            self.put("M", (process, thread), 0, "thread_name", json!({"args": {"name": name}}))
        })
    }

    fn query(&mut self, number: usize, query: &QueryTrace) -> io::Result<()> {
        self.processes.clear();
        for node in &query.reports {
            let known = self.names.iter().position(|name| *name == node.name);
            let process = COORDINATOR + 1 + known.unwrap_or(self.names.len());
            self.processes.push(process);
            if known.is_none() {
                self.names.push(node.name.clone());
                self.name_process(
                    process,
                    &node.name,
                    &Vec::from_iter((0..node.workers).map(|at| format!("worker {at}"))),
                )?;
            }
        }
        let name = format!("query {}{}", number + 1, units::caveat(query.unoptimized));
        let about =
            json!({"dur": microseconds(query.elapsed_ns), "args": {"sql": query.sql, "plan": query.plan.join("\n")}});
        self.put("X", (COORDINATOR, 1), 0, &name, about)?;
        query.coordinator.kept.iter().try_for_each(|event| self.event(number, query, None, event))?;
        for (at, node) in query.nodes.iter().enumerate() {
            self.node(query, self.processes[at], node)?;
            node.events.kept.iter().try_for_each(|event| self.event(number, query, Some(NodeId::at(at)), event))?;
        }
        Ok(())
    }

    fn node(&mut self, query: &QueryTrace, process: usize, node: &NodeTrace) -> io::Result<()> {
        for (spans, thread) in node.workers.iter().zip(1..) {
            let mut free_ns = 0;
            for span in spans.iter().map(Some).chain([None]) {
                let idle_ns = span.map_or(query.elapsed_ns, |span| span.start_ns).saturating_sub(free_ns);
                if idle_ns >= IDLE_NS_MIN {
                    self.put(
                        "X",
                        (process, thread),
                        free_ns,
                        "idle",
                        json!({"cat": "idle", "dur": microseconds(idle_ns)}),
                    )?;
                }
                let Some(span) = span else { break };
                let about = json!({"cat": "activation", "dur": microseconds(span.ns), "args": {"activations": span.activations}});
                self.put("X", (process, thread), span.start_ns, &short_name(query, span.op), about)?;
                free_ns = span.start_ns + span.ns;
            }
        }
        node.depths.iter().try_for_each(|depth| {
            let name = format!("queue {}", short_name(query, depth.op));
            self.put("C", (process, 0), depth.at_ns, &name, json!({"args": {"activations": depth.activations}}))
        })
    }

    fn event(&mut self, number: usize, query: &QueryTrace, node: Option<NodeId>, event: &Event) -> io::Result<()> {
        let (me, name_of) = (node.unwrap_or_default(), |node: &NodeId| &query.reports[node.index()].name);
        let (name, args, arrow) = match &event.what {
            EventKind::Starving => ("starving", json!({}), None),
            EventKind::Offered { to, op, load_ns, benefit_ns, cost_ns } => (
                "offer",
                json!({"to": name_of(to), "op": op, "load_ns": load_ns, "benefit_ns": benefit_ns, "cost_ns": cost_ns}),
                None,
            ),
            EventKind::Refused { to, reason } => {
                ("refusal", json!({"to": name_of(to), "reason": reason.to_string()}), None)
            }
            EventKind::Lent { to, loan, op, moved } => {
                let name = if moved.table_bytes > 0 { "lend, shipping tables" } else { "lend" };
                (name, json!({"to": name_of(to), "op": op, "moved": moved}), Some(("s", me, *to, loan)))
            }
            EventKind::Stole { from, loan, op } => {
                ("steal", json!({"from": name_of(from), "op": op}), Some(("f", *from, me, loan)))
            }
            EventKind::Rerouted { op, holder, buckets } => {
                ("re-route", json!({"op": op, "holder": name_of(holder), "buckets": buckets}), None)
            }
            EventKind::Drained { op } => ("end, phase one", json!({"op": op}), None),
            EventKind::Confirmed { op } => ("end, phase two", json!({"op": op}), None),
            EventKind::Decided { op, decision } => ("decision", json!({"op": op, "decision": decision}), None),
            EventKind::Ended { op } => ("ended", json!({"op": op}), None),
        };
        let thread = (node.map_or(COORDINATOR, |node| self.processes[node.index()]), 0);
        let Some((phase, from, to, loan)) = arrow else {
            return self.put("i", thread, event.at_ns, name, json!({"cat": "protocol", "s": "t", "args": args}));
        };
        // An arrow must start and end inside a slice.
        self.put("X", thread, event.at_ns, name, json!({"cat": "protocol", "dur": 1, "args": args}))?;
        // Perfetto pairs the two ends only by an id that is a number.
        let next = self.arrows.len() + 1;
        let id = *self.arrows.entry((number, from, to, *loan)).or_insert(next);
        self.put(phase, thread, event.at_ns, "loan", json!({"cat": "protocol", "id": id, "bp": "e"}))
    }
}

fn microseconds(ns: u64) -> Value {
    (ns as f64 / 1000.0).into()
}

/// An operator's number and the start of its description.
pub fn short_name(query: &QueryTrace, op: OpId) -> String {
    let description = &query.operators[op.index()];
    let start = description.split(['[', ',']).next().unwrap_or_default();
    let start = start.split(" on ").next().unwrap_or_default().trim_end_matches(" by ");
    format!("#{op} {}", start.chars().take(40).collect::<String>().trim_end())
}
