//! Laying out a scan: ruling row groups out by their statistics, and dealing the rest to the nodes.

use std::hash::{DefaultHasher, Hash, Hasher};

use datafusion_expr::Expr;
use evenkeel_common::plan::{Kind, Operator, Part, Scan, ScanFile, Series};
use evenkeel_common::settings::{Placement, Strategy};
use evenkeel_common::{Error, NodeId, Result};
use evenkeel_storage::table::Pieces;

use super::{Flow, PlanBuilder};
use crate::planner::relation::{Relation, RelationOp};
use crate::sql::columns::{Col, ColSet};

const SERIES_PART_BATCHES: u64 = 16;
const SERIES_PARTS_MAX: u64 = 4096;

impl PlanBuilder<'_> {
    pub(super) fn series(&mut self, series: Series, columns: Vec<Col>) -> Flow {
        let parts =
            series.rows.div_ceil(SERIES_PART_BATCHES * self.settings.batch_rows as u64).clamp(1, SERIES_PARTS_MAX);
        let home = self.best(self.scan_width(series.rows as f64).min(parts as usize));
        self.add(Kind::Series(Series { parts: parts as u32, ..series }), home, columns, series.rows as f64)
    }

    /// People expect a series that goes straight to them or to a limit to be in order, so it gets one part.
    pub(super) fn keep_series_in_order(&mut self, flow: &Flow) {
        if let [only] = flow.producers[..]
            && let Operator { kind: Kind::Series(series), home, .. } = self.operator(only)
        {
            series.parts = 1;
            home.truncate(1);
        }
    }

    /// Gives each part to the node that read it before, whose page cache and footers have it. That is the first with room in
    /// an order that depends only on the part and the nodes' names: rendezvous hashing, with bounded loads.
    fn deal(&self, Scan { parts, files, .. }: &mut Scan, home: &[NodeId]) {
        let hash = |it: &dyn Fn(&mut DefaultHasher)| {
            let mut hasher = DefaultHasher::new();
            it(&mut hasher);
            hasher.finish()
        };
        let speed: f64 = home.iter().map(|node| self.plan.speed(*node)).sum();
        let mut nodes = Vec::from_iter(home.iter().map(|node| {
            let room = (parts.len() as f64 * self.plan.speed(*node) / speed).ceil() as usize;
            (*node, hash(&|hasher| self.nodes[node.index()].name.hash(hasher)), room)
        }));
        for part in parts {
            let key =
                if home.len() == 1 { 0 } else { hash(&|hasher| (&files[part.file].path, &part.piece).hash(hasher)) };
            let rank =
                |name: u64| (key ^ name).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(32).wrapping_mul(name | 1);
            let best = nodes.iter_mut().max_by_key(|(_, name, room)| (*room > 0, rank(*name)));
            let (node, _, room) = best.expect("a scan has a home");
            (part.node, *room) = (*node, room.saturating_sub(1));
        }
    }

    pub(super) fn scan(&mut self, relation: &Relation, needed: &ColSet, predicate: Option<&Expr>) -> Result<Flow> {
        let RelationOp::Scan { name, table, fields } = &*relation.node else {
            unreachable!("only a scan is laid out as one")
        };
        let read = relation.columns.iter().copied().zip(fields.iter().copied());
        let (columns, fields): (Vec<Col>, Vec<usize>) = read.filter(|(column, _)| needed.contains(column)).unzip();

        let field_of = |read: Col| Some(fields[columns.iter().position(|column| *column == read)?]);

        let movable =
            self.settings.placement == Placement::Shared && table.files.iter().all(|file| file.owner.is_none());
        let positions = |keys: &[Col]| {
            keys.iter().map(|key| columns.iter().position(|column| column == key)).collect::<Option<_>>()
        };
        self.runtime_filters.sort_by(|a, b| a.share.total_cmp(&b.share));
        let targets = self.runtime_filters.iter().flat_map(|it| it.targets.iter().map(|keys| (it.build, keys)));
        let runtime_filters = Vec::from_iter(targets.filter_map(|(build, keys)| Some((build, positions(keys)?))));
        let after = runtime_filters.iter().map(|(build, _)| *build).collect();
        let mut scan = Scan {
            table: name.clone(),
            files: Vec::new(),
            parts: Vec::new(),
            pruned: 0,
            movable,
            runtime_filters,
            top_n: None,
        };
        let (mut rows, mut readers) = (0.0, Vec::new());
        for (number, file) in table.files.iter().enumerate() {
            let owner = file.owner.as_ref().map(|owner| {
                let absent = || match self.settings.strategy {
                    Strategy::Sp => {
                        Error::invalid(format!("the strategy sp uses one node, and {owner} has a part of table {name}"))
                    }
                    _ => Error::cluster(format!("{owner}'s part of table {name} is out of reach")),
                };
                self.nodes.iter().position(|node| node.name == *owner).ok_or_else(absent)
            });
            let reader = owner.transpose()?.unwrap_or(number);
            let ruled_out = predicate.and_then(|predicate| {
                let rows = &Vec::from_iter(file.pieces.iter().map(|(_, rows)| *rows));
                Pieces { rows, bounds: &|column| table.bounds(file, field_of(Col::named(column)?)?) }
                    .ruled_out(predicate)
            });
            for (at, (piece, piece_rows)) in file.pieces.iter().enumerate() {
                if ruled_out.as_ref().is_some_and(|ruled_out| ruled_out.value(at)) {
                    scan.pruned += 1;
                    continue;
                }
                let node = NodeId::at(reader % self.nodes.len());
                rows += *piece_rows as f64;
                readers.extend((!movable).then_some(node));
                scan.parts.push(Part {
                    file: scan.files.len(),
                    piece: piece.clone(),
                    node,
                    deleted: file.deleted.get(&at).cloned(),
                });
            }
            if scan.parts.last().is_some_and(|part| part.file == scan.files.len()) {
                let mut columns: Vec<_> = fields.iter().map(|field| table.position_in(file, *field)).collect();
                let constants: Vec<_> =
                    (0..columns.len()).filter_map(|at| Some((at, file.constant(columns[at]?)?))).collect();
                let position = |own: usize| columns.iter().position(|at| *at == Some(own));
                let renamed =
                    file.renamed.iter().filter_map(|(own, shape)| Some((position(*own)?, shape.clone()))).collect();
                constants.iter().for_each(|(at, _)| columns[*at] = None);
                scan.files.push(ScanFile {
                    path: file.path.clone(),
                    version: file.version,
                    listed: file.owner.is_none().then_some(table.listed),
                    format: file.format.clone(),
                    columns,
                    constants,
                    renamed,
                });
            }
        }
        let width = self.scan_width(rows);
        let mut home = if width > 1 || readers.is_empty() { self.best(width) } else { Vec::new() };
        if movable {
            self.deal(&mut scan, &home);
        }
        home.extend(readers);
        home.sort();
        home.dedup();
        let flow = self.add(Kind::Scan(scan), home, columns, self.rows_left(relation));
        self.operator(flow.producers[0]).after = after;
        self.rows_read.push((flow.producers[0], rows));
        self.watch(flow.producers[0], rows);
        Ok(flow)
    }
}
