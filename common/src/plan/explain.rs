//! A plan as text, for EXPLAIN.

use datafusion_common::tree_node::{Transformed, TreeNode};
use datafusion_expr::{Expr, binary_expr, ident};

use super::{Distribution, Join, JoinKind, Kind, Operator, Order, Plan, Route, Shape, Side, Stage, Target};
use crate::expr::functions::comparable::COMPARABLE;
use crate::expr::functions::{Internal, arithmetic};
use crate::metrics::NodeReport;
use crate::{NodeId, OpId, units};

/// The plan as a tree whose rows flow upwards. With `reports`, each operator also has its figures per node.
pub fn explain(plan: &Plan, nodes: &[String], reports: &[NodeReport]) -> Vec<String> {
    let mut printer = Printer { plan, nodes, reports, lines: Vec::new(), printed: vec![false; plan.operators.len()] };
    let stands_alone = |(id, op): (OpId, &Operator)| match &op.kind {
        Kind::Build(join) => join.only_filters.then_some(id),
        kind => matches!(kind, Kind::Choose { .. }).then_some(id),
    };
    for op in plan.producers(Target::Client).chain(plan.iter().filter_map(stands_alone)) {
        printer.print(op, "", "");
    }
    [printer.lines, plan.decisions.clone()].concat()
}

/// What a plan had done when its node `choose` put another in its place.
pub fn explain_until(plan: &Plan, choose: OpId, nodes: &[String], reports: &[NodeReport]) -> Vec<String> {
    let mut printer = Printer { plan, nodes, reports, lines: Vec::new(), printed: vec![false; plan.operators.len()] };
    if let Kind::Choose { stores } = &plan[choose].kind {
        stores.iter().for_each(|store| printer.print(*store, "", ""));
    }
    printer.lines
}

struct Printer<'a> {
    plan: &'a Plan,
    nodes: &'a [String],
    reports: &'a [NodeReport],
    lines: Vec<String>,
    printed: Vec<bool>,
}

impl Printer<'_> {
    fn print(&mut self, id: OpId, lead: &str, indent: &str) {
        let op = &self.plan[id];
        // A partner that has an edge is printed under its own consumer.
        let partner = self.plan.partner(id).filter(|partner| self.plan[*partner].output.is_none());
        let sources = self.plan.producers(Target::Operator(id)).chain(partner);
        let children: Vec<OpId> = sources.filter(|op| !self.printed[op.index()]).collect();
        children.iter().for_each(|child| self.printed[child.index()] = true);

        self.lines.push(format!("{lead}#{id} {}", describe(self.plan, id)));
        let bar = if children.is_empty() { "   " } else { "│  " };
        let details =
            scan_filters(op).into_iter().chain(op.stages.iter().filter_map(stage)).chain([self.placement(op)]);
        let details = details.chain(op.decisions.clone()).chain(self.figures(id));
        let details: Vec<String> = details.map(|detail| format!("{indent}{bar}{detail}")).collect();
        self.lines.extend(details);
        for (position, child) in children.iter().enumerate() {
            let (branch, trunk) = if position + 1 == children.len() { ("└", " ") } else { ("├", "│") };
            let edge = if self.plan[*child].output.is_some() { "─" } else { "╸" };
            self.print(*child, &format!("{indent}{branch}{edge} "), &format!("{indent}{trunk}  "));
        }
    }

    fn placement(&self, op: &Operator) -> String {
        let mut facts = vec![format!("~{} rows", units::count(op.rows_estimate))];
        facts.push(match op.home.as_slice() {
            [only] => format!("on {}", self.nodes[only.index()]),
            home => format!("on {} nodes", home.len()),
        });
        if !op.after.is_empty() {
            facts.push(format!("after {}", list(op.after.iter().map(|op| format!("#{op}")))));
        }
        if !op.committed_parts.is_empty() {
            facts.push(format!("without {} committed parts", op.committed_parts.len()));
        }
        facts.extend(op.repeated_by.map(|recursion| format!("repeated by #{recursion}")));
        facts.push(match op.output.as_ref().map(|edge| (edge.to, &edge.route)) {
            None => "blocking".into(),
            Some((Target::Client, _)) => "to the client".into(),
            Some((Target::Operator(to), route)) => match route {
                Route::Local => format!("pipelined to #{to}"),
                Route::Broadcast if self.plan[to].home.len() == 1 => format!("gathered to #{to}"),
                Route::Broadcast => format!("broadcast to #{to}"),
                Route::Addressed => format!("sent by range to #{to}"),
                Route::Hash(keys) => format!("hashed on {} to #{to}", names(&self.plan[to].input, &keys.columns)),
            },
        });
        facts.join(" · ")
    }

    fn figures(&self, id: OpId) -> impl Iterator<Item = String> {
        let of_node = move |node: &NodeId| {
            let (name, op) = (&self.nodes[node.index()], self.reports.get(node.index())?.operators.get(id.index())?);
            let mut figures = format!(
                "{name}: {} rows in, {} out, {} in {} activations, {} sent",
                op.rows_in,
                op.rows_out,
                units::duration(op.busy_ns),
                op.activations,
                units::bytes(op.bytes_sent),
            );
            if op.spilled_bytes > 0 {
                figures += &format!(", {} spilled", units::bytes(op.spilled_bytes));
            }
            Some([figures].into_iter().chain(op.decisions.iter().map(|decision| format!("  {decision}"))))
        };
        self.plan[id].home.iter().filter_map(of_node).flatten()
    }
}

/// What one operator does, in a line.
pub fn describe(plan: &Plan, id: OpId) -> String {
    let op = &plan[id];
    match &op.kind {
        Kind::Scan(scan) => {
            let columns = names(&op.made, &Vec::from_iter(0..op.made.fields().len()));
            format!("scan {} [{columns}], {} of {} parts", scan.table, scan.parts.len(), scan.parts.len() + scan.pruned)
        }
        Kind::Values(rows) => format!("values, {} rows", rows.num_rows()),
        Kind::Series(series) => format!("series, {} rows", series.rows),
        Kind::Build(join) => {
            let distribution =
                if join.distribution == Distribution::Partitioned { "partitioned" } else { "replicated" };
            let index = if join.build_keys.range.is_some() { ", indexed directly" } else { "" };
            let sorted = join.inequalities.first().map(|first| format!(", sorted by {}", readable(&first.build)));
            format!(
                "build {}{distribution}, {} buckets{index}{}",
                if join.only_filters { "a filter, " } else { "" },
                1 << join.build_keys.bucket_bits,
                sorted.unwrap_or_default()
            )
        }
        Kind::Probe { build } => {
            let join = plan.join_of(id).expect("a probe has a join");
            format!("probe {}", condition(join, &op.input, &plan[*build].input))
        }
        Kind::UnmatchedScan { .. } => format!("sweep {}", kind(plan.join_of(id).expect("a sweep has a join").kind)),
        Kind::Aggregate(aggregation) => {
            let calls = list(aggregation.calls.iter().map(|call| readable(call)));
            format!("aggregate [{calls}] by [{}]", names(&aggregation.rows, &aggregation.keys))
        }
        Kind::Combine(aggregation) => format!("combine by [{}]", names(&aggregation.rows, &aggregation.keys)),
        Kind::TopN(top) => format!("top {} {}", top.fetch, order(&op.input, &top.order)),
        Kind::Sample { order: spec, .. } => format!("sample {}", order(&op.input, spec)),
        Kind::Distribute { buckets_max, .. } => format!("distribute into up to {buckets_max} ranges"),
        Kind::RangeBuckets(spec) => format!("range buckets {}", order(&op.input, &spec.order)),
        &Kind::Sort { buckets, skip, fetch } => {
            let Kind::RangeBuckets(spec) = &plan[buckets].kind else { unreachable!("a sort has range buckets") };
            let limit = stage(&Stage::Limit { skip, fetch }).filter(|_| skip > 0 || fetch.is_some());
            list([format!("sort {}", order(&plan[buckets].input, &spec.order))].into_iter().chain(limit))
        }
        Kind::Concatenate => "concatenate".into(),
        Kind::Neighbours { .. } => "copy neighbouring buckets".into(),
        Kind::Window { neighbours, .. } => {
            let buckets = plan.partner(*neighbours).map(|buckets| &plan[buckets].kind);
            let Some(Kind::RangeBuckets(spec)) = buckets else { unreachable!("a window has range buckets") };
            format!("window [{}]", list(spec.calls.iter().map(|call| call.name.clone())))
        }
        Kind::Unnest { lists, .. } => format!("unnest [{}]", names(&op.input, lists)),
        Kind::Sink(super::Sink::Files(write)) => format!("write {} files", write.options.suffix()),
        Kind::Sink(super::Sink::Nodes(_)) => "keep for the client to fetch".into(),
        Kind::Union => "union".into(),
        Kind::Store => "store".into(),
        Kind::Inherit { store } => format!("inherit #{store} of the plan before"),
        Kind::Choose { stores } => {
            format!("choose the rest by the sizes of {}", list(stores.iter().map(|op| format!("#{op}"))))
        }
        Kind::Replay { store } => format!("replay #{store}"),
        Kind::Restore(segments) => format!("restore {} segments of committed rows", segments.len()),
        Kind::Recursion { is_distinct, .. } => format!("recursive union{}", if *is_distinct { "" } else { " all" }),
    }
}

fn scan_filters(op: &Operator) -> Vec<String> {
    let Kind::Scan(scan) = &op.kind else { return Vec::new() };
    let by_keys =
        |(build, keys): &(OpId, Vec<usize>)| format!("filter {} by the keys of #{build}", names(&op.made, keys));
    let by_bound = |(top, key)| format!("filter {} by the bound of #{top}", names(&op.made, &[key]));
    scan.runtime_filters.iter().map(by_keys).chain(scan.top_n.map(by_bound)).collect()
}

fn order(shape: &Shape, order: &Order) -> String {
    let direction = |descending| if descending { " desc" } else { "" };
    let (partition, within) = order.keys.split_at(order.partition_keys);
    let [partition, within] = [partition, within]
        .map(|keys| list(keys.iter().map(|key| names(shape, &[key.column]) + direction(key.descending))));
    match (partition.is_empty(), within.is_empty()) {
        (true, true) => "in any order".into(),
        (true, false) => format!("by {within}"),
        (false, true) => format!("for each {partition}"),
        (false, false) => format!("by {within} for each {partition}"),
    }
}

fn condition(join: &Join, probe: &Shape, build: &Shape) -> String {
    let equals = if join.build_keys.nulls_match { "<=>" } else { "=" };
    let keys = join.probe_keys.columns.iter().zip(&join.build_keys.columns);
    let keys = keys.map(|(p, b)| format!("{} {equals} {}", names(probe, &[*p]), names(build, &[*b])));
    let terms: Vec<String> = keys.chain(join.residual.iter().map(|residual| readable(&residual.predicate))).collect();
    format!("{} on {}", kind(join.kind), if terms.is_empty() { "true".into() } else { terms.join(" and ") })
}

fn kind(kind: JoinKind) -> String {
    let (name, side) = match kind {
        JoinKind::Inner => return "inner join".into(),
        JoinKind::Full => return "full join".into(),
        JoinKind::Outer(side) => ("outer", side),
        JoinKind::Semi(side) => ("semi", side),
        JoinKind::Anti(side) => ("anti", side),
        JoinKind::Mark(side) => ("mark", side),
    };
    format!("{name} join keeping {} rows", if side == Side::Probe { "probe" } else { "build" })
}

fn stage(stage: &Stage) -> Option<String> {
    match stage {
        Stage::Filter { predicate, .. } => Some(format!("filter {}", readable(predicate))),
        Stage::Project { exprs, .. } => {
            let computed = list(exprs.iter().filter(|expr| !matches!(expr.0, Expr::Column(_))).map(|e| readable(e)));
            (!computed.is_empty()).then(|| format!("compute {computed}"))
        }
        Stage::Limit { skip: 0, fetch: Some(fetch) } => Some(format!("limit {fetch}")),
        Stage::Limit { skip, fetch: Some(fetch) } => Some(format!("limit {fetch} offset {skip}")),
        Stage::Limit { skip, fetch: None } => Some(format!("offset {skip}")),
    }
}

/// The binder and the planner make column names unique with suffixes such as `#7`, which a reader has no use for.
fn plain(name: &str) -> String {
    let mut pieces = name.split('#');
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(first, |plain, piece| match piece.trim_start_matches(|letter: char| letter.is_ascii_digit()) {
        rest if rest.len() < piece.len() => plain + rest,
        rest => plain + "#" + rest,
    })
}

/// An expression with plain names, and with operators in place of the functions that check them.
fn readable(expr: &Expr) -> String {
    let as_written = |expr: &Expr| {
        let binary = |(operator, checked): &(_, Internal)| match checked.arguments(expr)? {
            [left, right] => Some(binary_expr(left.clone(), *operator, right.clone())),
            _ => None,
        };
        let column = expr.try_as_col().map(|column| ident(plain(&column.name)));
        column
            .or_else(|| arithmetic::OPERATORS.iter().find_map(binary))
            .or_else(|| Some(-arithmetic::NEGATE.arguments(expr)?[0].clone()))
            .or_else(|| Some(COMPARABLE.arguments(expr)?[0].clone()))
    };
    let written = expr.clone().transform(|expr| Ok(as_written(&expr).map_or(Transformed::no(expr), Transformed::yes)));
    written.map_or_else(|_| expr.to_string(), |written| written.data.to_string())
}

fn names(shape: &Shape, columns: &[usize]) -> String {
    list(columns.iter().map(|column| plain(shape.field(*column).name())))
}

fn list(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(", ")
}
