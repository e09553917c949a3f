//! Laying out a recursive query, and finding the operators that must run again in each iteration.

use std::collections::BTreeSet;

use evenkeel_common::plan::{Keys, Kind, Route, Side, Target};
use evenkeel_common::{OpId, Result};

use super::{Flow, PlanBuilder};
use crate::planner::relation::{Relation, RelationOp};
use crate::sql::columns::Col;

fn most_rows(relation: &Relation) -> f64 {
    relation.inputs().into_iter().map(most_rows).fold(relation.rows, f64::max)
}

impl PlanBuilder<'_> {
    pub(super) fn recursion(
        &mut self,
        relation: &Relation,
        name: &str,
        [first, step]: &[(Relation, Vec<Col>); 2],
        is_distinct: bool,
    ) -> Result<Flow> {
        let pairs = |sources: &[Col]| sources.iter().copied().zip(relation.columns.iter().copied()).collect();
        let first = self.renamed(&first.0, pairs(&first.1))?;
        let home = self.best(self.scan_width(most_rows(relation)));
        let store = self.add(Kind::Store, home.clone(), Vec::new(), relation.rows).producers[0];
        self.work_tables.push((name.to_owned(), store));
        let step = self.renamed(&step.0, pairs(&step.1))?;
        self.work_tables.pop();

        // Equal rows meet, and each iteration's rows are spread for the next.
        let columns = (0..relation.columns.len()).collect();
        let route = Route::Hash(Keys {
            columns,
            nulls_match: true,
            bucket_bits: self.bucket_bits(None, home.len()),
            range: None,
        });
        let flow = self.add(Kind::Recursion { store, is_distinct }, home, relation.columns.clone(), relation.rows);
        let union = flow.producers[0];
        [&first, &step].into_iter().for_each(|term| self.connect(term, union, &route));
        self.mark_step(union, store, step.producers);
        Ok(Flow { starters: [first.starters, vec![union]].concat(), ..flow })
    }

    /// Whether a relation's rows differ between iterations of the innermost recursion around it.
    pub(super) fn varies(&self, relation: &Relation) -> bool {
        match (&*relation.node, self.work_tables.last()) {
            (_, None) => false,
            (RelationOp::WorkTable(name), Some((innermost, _))) => name == innermost,
            (RelationOp::Replay(store), _) => self.varies(&self.stores[*store].relation),
            _ => relation.inputs().into_iter().any(|input| self.varies(input)),
        }
    }

    /// Marks `last` and all that they get rows from. A store or a hash table that does not depend on the work table is
    /// left out, and so is filled once, unless its join marks the table's rows.
    fn mark_step(&mut self, union: OpId, work_table: OpId, mut last: Vec<OpId>) {
        let sources = |op: OpId| self.plan.producers(Target::Operator(op)).chain(self.plan.partner(op));
        let mut varies = Vec::new();
        for (op, _) in self.plan.iter() {
            varies.push(op == work_table || sources(op).any(|source| varies[source.index()]));
        }
        let is_kept = |op: &OpId| match &self.plan[*op].kind {
            Kind::Store => *op == work_table || !varies[op.index()],
            Kind::Build(join) => !varies[op.index()] && !join.kind.tracks_matches_of(Side::Build),
            _ => false,
        };
        let mut step = BTreeSet::new();
        while let Some(op) = last.pop() {
            if step.insert(op) {
                last.extend(sources(op).filter(|source| !is_kept(source)));
            }
        }
        for op in step {
            self.operator(op).repeated_by.get_or_insert(union);
        }
    }
}
