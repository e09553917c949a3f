//! Why a query took as long as it did, in a few sentences.

use std::collections::BTreeMap;

use evenkeel_common::metrics::OperatorReport;
use evenkeel_common::metrics::trace::{EventKind, QueryTrace};
use evenkeel_common::{OpId, units};

use super::chrome::short_name;

/// What is less than this share of a query's time, or of a join's matches, is not worth a sentence.
const SHARE_MIN: f64 = 0.2;
/// A node is slow if it takes this many times as long for a row as the typical other node.
const SLOWNESS_MIN: f64 = 1.7;
/// A rate over less time than this is noise.
const TIMED_NS_MIN: u64 = 2_000_000;

pub fn of(query: &QueryTrace) -> Vec<String> {
    let times = wall_times(query);
    let hot_keys = (0..times.len()).filter(|op| times[*op] >= SHARE_MIN * times.iter().sum::<f64>());
    let hot_keys = hot_keys.filter_map(|op| hot_key(query, OpId::at(op)));
    let others = [recovery(query), slow_node(query), spilling(query), idleness(query, &times)].into_iter().flatten();
    awaited_operator(query, &times).into_iter().chain(hot_keys).chain(others).collect()
}

pub fn percent(share: f64) -> String {
    format!("{:.0}%", share * 100.0)
}

fn reports(query: &QueryTrace, op: OpId) -> impl Iterator<Item = &OperatorReport> {
    query.reports.iter().map(move |node| &node.operators[op.index()])
}

/// The query's time, divided among its operators. Each moment is shared by the activations that ran in it, so one that ran
/// alone weighs more than one that ran beside many.
fn wall_times(query: &QueryTrace) -> Vec<f64> {
    let spans = Vec::from_iter(query.nodes.iter().flat_map(|node| &node.workers).flatten());
    let ends = spans
        .iter()
        .flat_map(|span| [(span.start_ns, 1, span.op), (span.start_ns.saturating_add(span.ns), -1, span.op)]);
    let mut ends: Vec<(u64, i32, OpId)> = ends.collect();
    ends.sort_unstable();
    // `share_ns` is what an activation would have been given so far, had it run from the start.
    let (mut times, mut running, mut last_ns, mut share_ns) = (vec![0.0; query.operators.len()], 0, 0, 0.0);
    for (at_ns, change, op) in ends {
        share_ns += if running > 0 { (at_ns - last_ns) as f64 / f64::from(running) } else { 0.0 };
        times[op.index()] -= f64::from(change) * share_ns;
        (running, last_ns) = (running + change, at_ns);
    }
    times
}

fn awaited_operator(query: &QueryTrace, times: &[f64]) -> Option<String> {
    let (op, ns) = times.iter().enumerate().filter(|(_, ns)| **ns > 0.0).max_by(|(_, a), (_, b)| a.total_cmp(b))?;
    let op = OpId::at(op);
    let busy = Vec::from_iter(reports(query, op).map(|report| report.busy_ns as f64));
    let (all_busy, workers) =
        (busy.iter().sum::<f64>(), query.nodes.iter().map(|node| node.workers.len()).sum::<usize>());
    let mut text = format!(
        "The query waited longest for {}: {}, or {} of its time. Meanwhile {:.1} of {workers} workers were busy.",
        short_name(query, op),
        units::duration(*ns as u64),
        percent((ns / query.elapsed_ns as f64).min(1.0)),
        (all_busy / ns).min(workers as f64),
    );
    let (node, most) = query.reports.iter().zip(&busy).max_by(|(_, a), (_, b)| a.total_cmp(b))?;
    if most / all_busy > 1.5 * node.workers as f64 / workers as f64 {
        text += &format!(" {} did {} of that operator's work.", node.name, percent(most / all_busy));
    }
    Some(text)
}

fn hot_key(query: &QueryTrace, op: OpId) -> Option<String> {
    let mut keys = BTreeMap::<&str, f64>::new();
    for (key, matches) in reports(query, op).filter_map(|report| report.hot_key.as_ref()) {
        *keys.entry(key).or_default() += *matches as f64;
    }
    let (key, matches) = keys.into_iter().max_by(|(_, a), (_, b)| a.total_cmp(b))?;
    let share = (matches / reports(query, op).map(|report| report.matches as f64).sum::<f64>()).min(1.0);
    let name = short_name(query, op);
    (share >= SHARE_MIN && !key.is_empty())
        .then(|| format!("The key {key} is hot in {name}: it had about {} of the matches.", percent(share)))
}

fn recovery(query: &QueryTrace) -> Option<String> {
    let (redone_ns, busy_ns) = query
        .reports
        .iter()
        .fold((0.0, 1.0), |sum, node| (sum.0 + node.redone_ns as f64, sum.1 + node.busy_ns() as f64));
    let stops = Vec::from_iter(query.coordinator.kept.iter().filter_map(|event| match &event.what {
        EventKind::Decided { op: None, decision } => Some((event.at_ns, decision.strip_prefix("stop: ")?)),
        _ => None,
    }));
    let ((at_ns, reason), more) = stops.split_first()?;
    let more = if more.is_empty() { String::new() } else { format!(" It was stopped {} times in all.", stops.len()) };
    Some(format!(
        "The query was stopped after {} and went on with a new plan ({reason}).{more} {} of its work, or {}, was done again.",
        units::duration(*at_ns),
        units::duration(redone_ns as u64),
        percent(redone_ns / busy_ns),
    ))
}

/// Compares each node's time with what its rows would have taken at the median rate of the others.
fn slow_node(query: &QueryTrace) -> Option<String> {
    let rows = |report: &OperatorReport| report.rows_in as f64 + report.rows_out as f64 + report.matches as f64;
    let is_timed = |report: &OperatorReport| report.busy_ns >= TIMED_NS_MIN && rows(report) > 0.0;
    let slowness = |node: usize| {
        let (mut took, mut expected) = (0.0, 0.0);
        for (op, own) in query.reports[node].operators.iter().enumerate().filter(|(_, own)| is_timed(own)) {
            let others = reports(query, OpId::at(op)).enumerate().filter(|(at, other)| *at != node && is_timed(other));
            let mut rates = Vec::from_iter(others.map(|(_, other)| other.busy_ns as f64 / rows(other)));
            rates.sort_by(f64::total_cmp);
            if let Some(rate) = rates.get(rates.len() / 2) {
                (took, expected) = (took + own.busy_ns as f64, expected + rate * rows(own));
            }
        }
        (took > query.reports[node].busy_ns() as f64 / 2.0).then_some((node, took / expected))
    };
    let (node, times) = (0..query.reports.len()).filter_map(slowness).max_by(|(_, a), (_, b)| a.total_cmp(b))?;
    let name = &query.reports[node].name;
    (times >= SLOWNESS_MIN)
        .then(|| format!("{name} was slow: a row took {times:.1} times as long there as on the other nodes."))
}

fn spilling(query: &QueryTrace) -> Option<String> {
    let spilled = |op| reports(query, op).fold(0, |sum, report| report.spilled_bytes.saturating_add(sum));
    let (bytes, op) = (0..query.operators.len()).map(OpId::at).map(|op| (spilled(op), op)).max()?;
    (bytes > 0)
        .then(|| format!("{} did not fit in memory, and wrote {} to disk.", short_name(query, op), units::bytes(bytes)))
}

fn idleness(query: &QueryTrace, times: &[f64]) -> Option<String> {
    let elapsed_ns = query.elapsed_ns as f64;
    let idle_ns = elapsed_ns - times.iter().sum::<f64>();
    let first_ns = query.nodes.iter().flat_map(|node| &node.workers).flatten().map(|span| span.start_ns).min()?;
    let [idle, first] = [idle_ns as u64, first_ns.min(idle_ns as u64)].map(units::duration);
    (idle_ns >= SHARE_MIN * elapsed_ns).then(|| {
        format!(
            "No worker ran for {idle}. Of that, {first} went to planning and admission, and the rest to waiting for files, \
             the network or the client."
        )
    })
}

#[cfg(test)]
mod tests {
    use evenkeel_common::metrics::NodeReport;
    use evenkeel_common::metrics::trace::{NodeTrace, Span};

    use super::*;

    #[test]
    fn the_awaited_operator_the_hot_key_and_the_slow_node_are_named() {
        const MS: u64 = 1_000_000;
        let mut query = QueryTrace {
            elapsed_ns: 50 * MS,
            operators: vec!["scan t".into(), "probe".into()],
            ..QueryTrace::default()
        };
        // The scan is more work than the probe, but runs on all nodes at once.
        for (name, scan_ms, probe_ms) in [("a", 10, 0), ("b", 10, 20), ("c", 30, 0)] {
            let span = |op, start_ms, ms| Span { op: OpId(op), start_ns: start_ms * MS, ns: ms * MS, activations: 1 };
            let scan = OperatorReport { busy_ns: scan_ms * MS, rows_out: 100, ..OperatorReport::default() };
            let hot_key = Some(("42".into(), 40 * probe_ms));
            let probe = OperatorReport {
                busy_ns: 2 * probe_ms * MS,
                matches: 50 * probe_ms,
                hot_key,
                ..OperatorReport::default()
            };
            let workers = vec![vec![span(0, 0, scan_ms), span(1, 10, 2 * probe_ms)]];
            query.nodes.push(NodeTrace { workers, ..NodeTrace::default() });
            query.reports.push(NodeReport {
                name: name.into(),
                workers: 1,
                operators: vec![scan, probe],
                ..NodeReport::default()
            });
        }
        assert_eq!(
            of(&query),
            [
                "The query waited longest for #1 probe: 30.0 ms, or 60% of its time. Meanwhile 1.3 of 3 workers were busy. b \
                 did 100% of that operator's work.",
                "The key 42 is hot in #1 probe: it had about 80% of the matches.",
                "c was slow: a row took 3.0 times as long there as on the other nodes.",
            ]
        );
    }
}
