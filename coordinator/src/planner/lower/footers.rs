//! `count`, `min` and `max` of a whole table, from its Parquet footers where those tell them exactly.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::UInt64Type;
use datafusion_common::ScalarValue;
use datafusion_expr::Expr;
use datafusion_expr::expr::AggregateFunction;
use evenkeel_common::expr::batch_of;
use evenkeel_common::plan::Format;
use evenkeel_storage::table::Bounds;

use super::Lowering;
use crate::catalog::Table;
use crate::planner::relation::{Relation, RelationOp};
use crate::sql::columns::Col;

impl Lowering {
    /// The one row of an aggregation without keys.
    pub(super) fn read_from_footers(&self, input: &Relation, calls: &[(Col, Expr)]) -> Option<Relation> {
        let RelationOp::Scan { table, fields, .. } = &*input.node else { return None };
        if !table
            .files
            .iter()
            .all(|file| matches!(file.format, Format::Parquet) && file.owner.is_none() && file.deleted.is_empty())
        {
            return None;
        }
        let value = |(_, call): &(Col, Expr)| {
            let Expr::AggregateFunction(AggregateFunction { func, params }) = call else { return None };
            let ([argument], None, false) = (&params.args[..], &params.filter, params.distinct) else { return None };
            let field = || Some(fields[input.columns.iter().position(|column| Some(*column) == Col::of(argument))?]);
            let count = |rows: u64| Some(ScalarValue::Int64(Some(rows.try_into().ok()?)));
            let rows = || table.files.iter().try_fold(0, |sum: u64, file| sum.checked_add(file.rows()));
            let value = match func.name() {
                "count" if argument.as_literal().is_some_and(|constant| !constant.is_null()) => count(rows()?)?,
                "count" => count(rows()?.checked_sub(nulls(table, field()?)?)?)?,
                "min" => {
                    ends(table, field()?, |bounds| &bounds.min)?.into_iter().reduce(|a, b| if b < a { b } else { a })?
                }
                "max" => {
                    ends(table, field()?, |bounds| &bounds.max)?.into_iter().reduce(|a, b| if b > a { b } else { a })?
                }
                _ => return None,
            };
            value.to_array().ok()
        };
        let columns = Vec::from_iter(calls.iter().map(|(column, _)| *column));
        let row = batch_of(&self.columns.shape(&columns), calls.iter().map(value).collect::<Option<_>>()?, 1).ok()?;
        self.constant(&row, columns).ok()
    }
}

fn nulls(table: &Table, field: usize) -> Option<u64> {
    let of_file = |file| table.bounds(file, field)?.nulls.as_primitive_opt::<UInt64Type>()?.iter().sum::<Option<u64>>();
    (!table.schema.field(field).data_type().is_nested()).then(|| table.files.iter().map(|file| of_file(file)).sum())?
}

/// One end of each row group that has a value. The bounds of text may be cut short, and those of floats leave NaN out.
fn ends(table: &Table, field: usize, end: fn(&Bounds) -> &ArrayRef) -> Option<Vec<ScalarValue>> {
    let (data_type, mut ends) = (table.schema.field(field).data_type(), Vec::new());
    let is_exact = data_type.is_integer() || data_type.is_decimal() || data_type.is_temporal();
    for file in table.files.iter() {
        let bounds = table.bounds(file, field).filter(|_| is_exact)?;
        let nulls = bounds.nulls.as_primitive_opt::<UInt64Type>()?.iter();
        for (at, ((_, rows), nulls)) in file.pieces.iter().zip(nulls).enumerate() {
            if *rows > 0 && nulls != Some(*rows) {
                ends.push(ScalarValue::try_from_array(end(bounds), at).ok().filter(|_| end(bounds).is_valid(at))?);
            }
        }
    }
    Some(ends)
}
