//! Ruling out the pieces of a file in which, by their statistics, a predicate is true of no row.

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Datum, Scalar};
use arrow::buffer::BooleanBuffer;
use arrow::compute::cast;
use arrow::compute::kernels::cmp::{eq, gt, gt_eq, lt, lt_eq};
use arrow::datatypes::{DataType, UInt64Type};
use arrow::error::ArrowError;
use datafusion_common::{Column, ScalarValue};
use datafusion_expr::expr::InList;
use datafusion_expr::{BinaryExpr, Cast, Expr, Like, Operator, TryCast};
use evenkeel_common::expr::functions::comparable::canonical;

use super::data_file::Bounds;

/// A bit for each piece. None rules nothing out.
type RuledOut = Option<BooleanBuffer>;

/// What is known of the row groups of a file, or of the pages of a column.
pub struct Pieces<'a> {
    /// The rows in each.
    pub rows: &'a [u64],
    /// A column's statistics, in the type that predicates take it as.
    pub bounds: &'a dyn Fn(&Column) -> Option<&'a Bounds>,
}

impl Pieces<'_> {
    /// The pieces in which `predicate` is true of no row.
    pub fn ruled_out(&self, predicate: &Expr) -> RuledOut {
        match predicate {
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::And, right }) => {
                either(self.ruled_out(left), self.ruled_out(right))
            }
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) => {
                Some(&self.ruled_out(left)? & &self.ruled_out(right)?)
            }
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => match left.as_literal() {
                Some(value) => self.by_comparison(right, op.swap()?, value),
                None => self.by_comparison(left, *op, right.as_literal()?),
            },
            Expr::InList(InList { expr, list, negated: false }) => {
                let mut items = list.iter().map(|item| self.by_comparison(expr, Operator::Eq, item.as_literal()?));
                let first = items.next()??;
                items.try_fold(first, |all, one| Some(&all & &one?).filter(|all| all.count_set_bits() > 0))
            }
            Expr::InList(InList { expr, list, negated: true }) => {
                list.iter().map(|item| self.by_comparison(expr, Operator::NotEq, item.as_literal()?)).reduce(either)?
            }
            Expr::Like(Like { negated: false, expr, pattern, escape_char: None, case_insensitive: false }) => {
                self.by_prefix(expr, pattern.as_literal()?.try_as_str()??.split(['%', '_', '\\']).next()?)
            }
            Expr::IsNull(operand) => self.by_nulls(operand, |nulls, _| nulls == 0),
            Expr::IsNotNull(operand) => self.by_nulls(operand, |nulls, rows| nulls == rows),
            Expr::Column(_) => self.by_comparison(predicate, Operator::Eq, &true.into()),
            Expr::Not(operand) => self.by_comparison(operand, Operator::Eq, &false.into()),
            _ => None,
        }
    }

    fn by_nulls(&self, column: &Expr, rules_out: fn(u64, u64) -> bool) -> RuledOut {
        let nulls = (self.bounds)(column.try_as_col()?)?.nulls.as_primitive_opt::<UInt64Type>()?;
        Some(nulls.iter().zip(self.rows).map(|(nulls, rows)| nulls.is_some_and(|it| rules_out(it, *rows))).collect())
    }

    fn by_comparison(&self, operand: &Expr, operator: Operator, literal: &ScalarValue) -> RuledOut {
        let ([min, max], value) = (self.ends(operand)?, literal.to_array().ok().filter(|_| !literal.is_null())?);
        let value = Scalar::new(canonical(&value));
        let holds = |test: fn(&dyn Datum, &dyn Datum) -> Result<BooleanArray, ArrowError>, end: &ArrayRef| {
            let result = test(end, &value).ok()?;
            Some(result.nulls().map_or(result.values().clone(), |known| known.inner() & result.values()))
        };
        let by_values = match operator {
            Operator::Eq | Operator::IsNotDistinctFrom => either(holds(gt, &min), holds(lt, &max)),
            Operator::NotEq => Some(&holds(eq, &min)? & &holds(eq, &max)?),
            Operator::IsDistinctFrom => {
                return Some(
                    &self.by_comparison(operand, Operator::NotEq, literal)?
                        & &self.by_nulls(operand, |nulls, _| nulls == 0)?,
                );
            }
            Operator::Lt => holds(gt_eq, &min),
            Operator::LtEq => holds(gt, &min),
            Operator::Gt => holds(lt_eq, &max),
            Operator::GtEq => holds(lt, &max),
            _ => return None,
        };
        either(by_values, self.by_nulls(operand, |nulls, rows| nulls == rows))
    }

    fn by_prefix(&self, operand: &Expr, prefix: &str) -> RuledOut {
        let [min, max] = self.ends(operand)?.map(|ends| cast(&ends, &DataType::Utf8View).ok());
        let (min, max) = (min?, max?);
        let pieces = min.as_string_view().iter().zip(max.as_string_view()).map(|(min, max)| {
            min.is_some_and(|min| min > prefix && !min.starts_with(prefix)) || max.is_some_and(|max| max < prefix)
        });
        Some(pieces.collect())
    }

    /// The least and the greatest value of `expr` in each piece, where they are known.
    fn ends(&self, expr: &Expr) -> Option<[ArrayRef; 2]> {
        match expr {
            Expr::Cast(Cast { expr, field }) | Expr::TryCast(TryCast { expr, field }) => {
                let ends = self.ends(expr).filter(|[min, _]| keeps_order(min.data_type(), field.data_type()))?;
                let [min, max] = ends.map(|ends| cast(&ends, field.data_type()).ok());
                Some([min?, max?])
            }
            _ => {
                // Parquet leaves NaN out of its bounds, though in SQL it is the greatest number.
                let bounds =
                    (self.bounds)(expr.try_as_col()?).filter(|bounds| !bounds.min.data_type().is_floating())?;
                Some([bounds.min.clone(), bounds.max.clone()])
            }
        }
    }
}

fn either(a: RuledOut, b: RuledOut) -> RuledOut {
    a.into_iter().chain(b).reduce(|a, b| &a | &b)
}

/// Whether a cast never turns the lesser of two values into the greater.
fn keeps_order(from: &DataType, to: &DataType) -> bool {
    let is_exact = |it: &DataType| it.is_integer() || it.is_decimal();
    // In a zone with daylight saving, the clock is sometimes set back.
    let is_steady_time = |it: &DataType| match it {
        DataType::Timestamp(_, Some(zone)) => &**zone == "UTC" || zone.starts_with(['+', '-']),
        _ => matches!(it, DataType::Timestamp(..) | DataType::Date32 | DataType::Date64),
    };
    match (from, to) {
        (DataType::Timestamp(_, Some(_)), DataType::Timestamp(_, Some(_))) => true,
        (DataType::Date32, DataType::Timestamp(..)) => true,
        _ if is_steady_time(from) => is_steady_time(to),
        _ => is_exact(from) && (is_exact(to) || to.is_floating()) || from.is_string() && to.is_string(),
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{Int32Array, RecordBatch, StringViewArray, UInt64Array};
    use arrow::compute::kernels::aggregate::{max, max_string_view, min, min_string_view};
    use arrow::datatypes::{Field, Schema};
    use datafusion_expr::{binary_expr, cast, col, lit};
    use evenkeel_common::expr::{compile, evaluate};

    use super::*;

    #[test]
    fn a_piece_is_ruled_out_only_if_no_row_matches() {
        let pieces = [[Some(1), Some(3)], [Some(2), Some(2)], [None, Some(11)], [None, None], [Some(-4), Some(12)]];
        let numbers = pieces.map(Int32Array::from_iter);
        let texts = pieces.map(|piece| StringViewArray::from_iter(piece.map(|it| it.map(|it| it.to_string()))));
        let nulls: ArrayRef = Arc::new(UInt64Array::from_iter_values(numbers.iter().map(|it| it.null_count() as u64)));
        let of_numbers = Bounds {
            min: Arc::new(Int32Array::from_iter(numbers.iter().map(min))),
            max: Arc::new(Int32Array::from_iter(numbers.iter().map(max))),
            nulls: nulls.clone(),
        };
        let of_texts = Bounds {
            min: Arc::new(StringViewArray::from_iter(texts.iter().map(min_string_view))),
            max: Arc::new(StringViewArray::from_iter(texts.iter().map(max_string_view))),
            nulls,
        };
        let fields = [("n", DataType::Int32), ("t", DataType::Utf8View)].map(|(name, of)| Field::new(name, of, true));
        let (number, text, schema) = (col("n"), col("t"), Arc::new(Schema::new(fields.to_vec())));
        let file = Pieces { rows: &[2; 5], bounds: &|it| Some(if it.name == "n" { &of_numbers } else { &of_texts }) };
        let view = |text: &str| lit(ScalarValue::Utf8View(Some(text.into())));

        let mut cases = vec![
            (number.clone().is_null(), 3),
            (number.clone().is_not_null(), 1),
            (number.clone().in_list(vec![lit(0), lit(11)], false), 3),
            (number.clone().in_list(vec![lit(2), lit(11)], true), 3),
            (number.clone().lt(lit(2)).or(number.clone().gt(lit(11))), 3),
            (lit(2).lt(number.clone()).and(text.clone().like(view("1%"))), 2),
            (text.clone().like(view("2_")), 2),
            (cast(number.clone(), DataType::Int64).gt(lit(3_i64)), 2),
            (cast(number.clone(), DataType::Utf8View).lt(view("2")), 0),
            (cast(number.clone(), DataType::Float64).gt(lit(2.5)), 1),
            (!number.clone().eq(lit(2)), 0),
        ];
        use Operator::*;
        let by_operator = [(Eq, 2), (NotEq, 2), (Lt, 3), (LtEq, 2), (Gt, 2), (GtEq, 1), (IsDistinctFrom, 1)];
        cases.extend(by_operator.map(|(operator, count)| (binary_expr(number.clone(), operator, lit(2)), count)));
        for (predicate, count) in cases {
            let ruled_out = file.ruled_out(&predicate).unwrap_or(BooleanBuffer::new_unset(5));
            assert_eq!(ruled_out.count_set_bits(), count, "{predicate}");
            for at in ruled_out.set_indices() {
                let rows = RecordBatch::try_new(
                    schema.clone(),
                    vec![Arc::new(numbers[at].clone()), Arc::new(texts[at].clone())],
                );
                let matches = evaluate(&*compile(&predicate, &schema).unwrap(), &rows.unwrap()).unwrap();
                assert_eq!(matches.as_boolean().true_count(), 0, "{predicate} in piece {at}");
            }
        }
    }
}
