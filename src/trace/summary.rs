//! One query's trace in a screenful.

use std::collections::BTreeMap;

use evenkeel_common::metrics::NodeReport;
use evenkeel_common::metrics::trace::{EventKind, Moved, QueryTrace};
use evenkeel_common::{Error, NodeId, OpId, Result, units};

use super::TraceFile;
use super::chrome::short_name;
use super::findings::{self, percent};
use crate::output::{aligned, printable};

/// The rows of each table. Those left out are the least telling.
const ROWS_MAX: usize = 8;
/// A bucket is hot if it had this share of a provider's queued work.
const HOT_SHARE: f32 = 0.1;

/// The summary of the query with this `number`, or else of the longest.
pub fn of(trace: &TraceFile, number: Option<usize>) -> Result<String> {
    let count = trace.queries.len();
    let longest = (1..=count).max_by_key(|number| trace.queries[number - 1].elapsed_ns);
    let number = number.or(longest).filter(|number| (1..=count).contains(number));
    let number = number.ok_or_else(|| Error::invalid(format!("there is no such query: the trace has {count}")))?;
    let query = &trace.queries[number - 1];

    let sql: String = query.sql.split_whitespace().collect::<Vec<_>>().join(" ").chars().take(100).collect();
    let (time, caveat) = (units::duration(query.elapsed_ns), units::caveat(query.unoptimized));
    let mut text =
        format!("Query {number} of {count}, {time}{caveat}\n  {}\n\n{}", printable(&sql), nodes(&query.reports));
    text += "\nWhere the time went:\n";
    text.extend(findings::of(query).iter().map(|finding| format!("  {}\n", printable(finding))));
    text += &(moves(query) + &hot_buckets(query) + &requests(query));
    let dropped_events = query.nodes.iter().fold(0, |sum, node| node.events.dropped.saturating_add(sum));
    if dropped_events > 0 || trace.dropped_queries > 0 {
        text +=
            &format!("Left out for size: {dropped_events} events, and {} earlier queries.\n", trace.dropped_queries);
    }
    Ok(text)
}

/// Each node's share of the work. Of many nodes, the idlest are shown.
pub fn nodes(reports: &[NodeReport]) -> String {
    let all_busy_ns: f64 = reports.iter().map(|node| node.busy_ns() as f64).sum();
    let idle_share =
        |node: &NodeReport| node.idle_ns() as f64 / (node.idle_ns() as f64 + node.busy_ns() as f64).max(1.0);
    let mut shown: Vec<&NodeReport> = reports.iter().collect();
    if shown.len() > ROWS_MAX {
        shown.sort_by(|a, b| idle_share(b).total_cmp(&idle_share(a)));
    }
    let rows = shown.into_iter().map(|node| {
        vec![
            node.name.clone(),
            percent(node.busy_ns() as f64 / all_busy_ns.max(1.0)),
            units::duration(node.busy_ns()),
            percent(idle_share(node)),
            units::count(node.rows_probed as f64),
            units::bytes(node.bytes_sent()),
            node.steals.to_string(),
        ]
    });
    table(&["node", "share of work", "busy", "idle", "rows probed", "sent", "steals"], 1, rows)
}

fn steals(query: &QueryTrace) -> impl Iterator<Item = (NodeId, NodeId, OpId, &Moved)> {
    query.nodes.iter().enumerate().flat_map(|(from, node)| {
        node.events.kept.iter().filter_map(move |event| match &event.what {
            EventKind::Lent { to, op, moved, .. } => Some((NodeId::at(from), *to, *op, moved)),
            _ => None,
        })
    })
}

fn moves(query: &QueryTrace) -> String {
    let mut totals = BTreeMap::<_, [u64; 7]>::new();
    for (from, to, op, moved) in steals(query) {
        let figures = [1, moved.parts, moved.rows, moved.row_bytes, moved.table_bytes, moved.cost_ns, moved.benefit_ns];
        totals
            .entry((op, from, to))
            .or_default()
            .iter_mut()
            .zip(figures)
            .for_each(|(sum, more)| *sum = sum.saturating_add(more));
    }
    if totals.is_empty() {
        return "\nNo work moved between nodes.\n".into();
    }
    let mut totals = Vec::from_iter(totals);
    totals.sort_by_key(|(_, [.., benefit_ns])| std::cmp::Reverse(*benefit_ns));
    let rows = totals.into_iter().map(
        |((op, from, to), [steals, parts, rows, row_bytes, table_bytes, cost_ns, benefit_ns])| {
            vec![
                short_name(query, op),
                format!("{} → {}", query.reports[from.index()].name, query.reports[to.index()].name),
                steals.to_string(),
                if parts > 0 { format!("{parts} parts") } else { format!("{} rows", units::count(rows as f64)) },
                units::bytes(row_bytes),
                units::bytes(table_bytes),
                units::duration(cost_ns),
                units::duration(benefit_ns),
            ]
        },
    );
    let header = ["operator", "way", "steals", "work", "row bytes", "tables", "cost", "benefit"];
    format!("\nWhat moved, with the provider's estimates:\n{}", table(&header, 2, rows))
}

fn hot_buckets(query: &QueryTrace) -> String {
    let mut buckets = BTreeMap::<_, (f32, usize)>::new();
    for (_, _, op, moved) in steals(query) {
        for bucket in &moved.buckets {
            let (share, copies) = buckets.entry((op, bucket.bucket)).or_default();
            (*share, *copies) = (share.max(bucket.share), *copies + usize::from(bucket.shipped));
        }
    }
    let mut hot: Vec<_> = buckets.into_iter().filter(|(_, (share, _))| *share >= HOT_SHARE).collect();
    if hot.is_empty() {
        return "\nNo hot bucket moved.\n".into();
    }
    hot.sort_by(|(_, (a, _)), (_, (b, _))| b.total_cmp(a));
    let rows = hot.into_iter().map(|((op, bucket), (share, copies))| {
        vec![short_name(query, op), bucket.to_string(), percent(share.into()), copies.to_string()]
    });
    format!("\nHot buckets:\n{}", table(&["operator", "bucket", "of its node's queued work", "copies"], 1, rows))
}

fn requests(query: &QueryTrace) -> String {
    let (mut requests, mut refusals) = (0, BTreeMap::<_, usize>::new());
    for event in query.nodes.iter().flat_map(|node| &node.events.kept) {
        match event.what {
            EventKind::Starving => requests += 1,
            EventKind::Refused { reason, .. } => *refusals.entry(reason).or_default() += 1,
            _ => {}
        }
    }
    let refusals: Vec<String> = refusals.iter().map(|(reason, count)| format!("{reason} ({count})")).collect();
    format!(
        "\nRequests for work: {requests}. Refusals: {}.\n",
        if refusals.is_empty() { "none".into() } else { refusals.join(", ") }
    )
}

fn table(header: &[&str], words: usize, rows: impl ExactSizeIterator<Item = Vec<String>>) -> String {
    let more = rows.len().checked_sub(ROWS_MAX).filter(|more| *more > 0).map(|more| format!("  and {more} more\n"));
    let header = header.iter().map(ToString::to_string).collect();
    aligned(&Vec::from_iter([header].into_iter().chain(rows.take(ROWS_MAX))), words) + &more.unwrap_or_default()
}
