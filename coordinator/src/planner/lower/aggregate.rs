//! Lowering aggregations. Grouping sets become one ordinary aggregation over a copy of each row for each set.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch, UInt64Array, new_null_array};
use arrow::datatypes::DataType;
use datafusion::logical_expr::utils::{conjunction, grouping_set_to_exprlist, powerset};
use datafusion::logical_expr::{self as logical, Expr, GroupingSet, lit, when};
use evenkeel_common::dialect::batch_of;
use evenkeel_common::plan::JoinKind;
use evenkeel_common::{Error, Result};

use super::{Lowering, Open, Scope};
use crate::planner::columns::{Col, ColSet, Origin};
use crate::planner::relation::{Join, Node, Relation};

impl Lowering<'_> {
    pub(super) fn aggregate(&mut self, plan: &logical::Aggregate) -> Result<Open> {
        let Open { mut graph, positions } = self.open(&plan.input)?;
        let scope = Scope(plan.input.schema(), &positions);
        let calls = plan.aggr_expr.iter().map(|call| self.bind(call, &[scope], &mut graph));
        let mut calls: Vec<Expr> = calls.collect::<Result<_>>()?;
        let key_exprs = grouping_set_to_exprlist(&plan.group_expr)?;
        let (graph, mut keys) = self.compute(graph, scope, key_exprs.iter().copied())?;
        let mut input = graph.order(&mut self.columns)?;

        if let [Expr::GroupingSet(sets)] = plan.group_expr.as_slice() {
            let sets = spelt_out(sets, &key_exprs)?;
            let id_type = plan.schema.field(keys.len()).data_type();
            (input, keys) = self.repeat_for_sets(input, &keys, &sets, id_type, &mut calls)?;
        }
        let named = plan.aggr_expr.iter().zip(calls);
        let calls = named.map(|(name, call)| Ok((self.columns.computed(&name.qualified_name().1, &call)?, call)));
        let calls: Vec<(Col, Expr)> = calls.collect::<Result<_>>()?;
        let positions = keys.iter().chain(calls.iter().map(|(column, _)| column)).copied().collect();
        Ok(Open::new(input.aggregate(keys, calls, &self.columns), positions))
    }

    /// Returns the copies, and their keys: each NULL where its set lacks it, and then the set's id.
    fn repeat_for_sets(
        &mut self,
        input: Relation,
        keys: &[Col],
        sets: &[Vec<bool>],
        id_type: &DataType,
        calls: &mut [Expr],
    ) -> Result<(Relation, Vec<Col>)> {
        // DataFusion's GROUPING() reads this id: a bit for each absent key, under a count of equal sets before it.
        let id = |(at, set): (usize, &Vec<bool>)| {
            let repeats = sets[..at].iter().filter(|other| *other == set).count() as u64;
            set.iter().fold(repeats, |id, has_key| id << 1 | u64::from(!has_key))
        };
        if keys.len() > 56 {
            return Err(Error::invalid("grouping sets may have at most 56 columns"));
        }
        let ids: Vec<u64> = sets.iter().enumerate().map(id).collect();
        let mut table: Vec<(&str, ArrayRef)> = vec![("", Arc::new(UInt64Array::from(ids.clone())))];
        table.extend(
            (0..keys.len()).map(|key| ("", Arc::new(sets.iter().map(|set| set[key]).collect::<BooleanArray>()) as _)),
        );
        let id_column = self.columns.add("grouping_set", id_type, Origin::Unknown);
        let has_keys: Vec<Col> =
            keys.iter().map(|_| self.columns.add("in_set", &DataType::Boolean, Origin::Unknown)).collect();
        let table = self.constant(&RecordBatch::try_from_iter(table)?, [&[id_column], &has_keys[..]].concat())?;

        let copies = input.join(table, Join::new(JoinKind::Inner, vec![], None), &self.columns);
        let masked = keys.iter().zip(&has_keys).map(|(key, has_key)| {
            Ok(("key".to_owned(), when(self.columns.expr(*has_key), self.columns.expr(*key)).end()?))
        });
        let (copies, mut keys) = copies.with(masked.collect::<Result<_>>()?, &mut self.columns)?;
        keys.push(id_column);
        let totals: Vec<u64> =
            ids.into_iter().zip(sets).filter(|(_, set)| !set.contains(&true)).map(|(id, _)| id).collect();
        if totals.is_empty() {
            return Ok((copies, keys));
        }

        // The empty set has a result row even for no input. A row that every function ignores sees to that.
        let (copies, is_real) = copies.with_one("is_real", lit(true), &mut self.columns)?;
        let mut kept: ColSet = calls.iter().flat_map(Col::read_by).chain(keys.iter().copied()).collect();
        kept.insert(is_real);
        let kept = Vec::from_iter(kept);
        let stand_ins = kept.iter().map(|column| match *column == id_column {
            true => Arc::new(UInt64Array::from(totals.clone())),
            false => new_null_array(self.columns.data_type(*column), totals.len()),
        });
        let stand_ins = batch_of(&self.columns.shape(&kept), stand_ins.collect(), totals.len())?;
        for call in calls {
            if let Expr::AggregateFunction(function) = call {
                let own = function.params.filter.take().map(|filter| *filter);
                function.params.filter = conjunction([self.columns.expr(is_real)].into_iter().chain(own)).map(Box::new);
            }
        }
        let rows = copies.rows;
        let inputs = vec![(copies, kept.clone()), (self.constant(&stand_ins, kept.clone())?, kept.clone())];
        Ok((Relation::new(Node::Union(inputs), kept, rows), keys))
    }
}

/// For each set, whether it has each of `keys`.
fn spelt_out(sets: &GroupingSet, keys: &[&Expr]) -> Result<Vec<Vec<bool>>> {
    let sets: Vec<Vec<&Expr>> = match sets {
        GroupingSet::GroupingSets(sets) => sets.iter().map(|set| set.iter().collect()).collect(),
        GroupingSet::Rollup(all) => (0..=all.len()).map(|count| all[..count].iter().collect()).collect(),
        GroupingSet::Cube(all) if all.len() > 12 => return Err(Error::invalid("CUBE may have at most 12 columns")),
        GroupingSet::Cube(all) => powerset(all)?,
    };
    Ok(sets.iter().map(|set| keys.iter().map(|key| set.contains(key)).collect()).collect())
}
