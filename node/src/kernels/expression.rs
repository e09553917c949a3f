//! DataFusion's expressions, with quicker ways for two common cases that its kernels are slow on.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Decimal128Array, RecordBatch};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::datatypes::{DataType, Decimal128Type, FieldRef, Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result as DataFusionResult;
use datafusion::logical_expr::{ColumnarValue, Expr, Operator};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::{BinaryExpr, Column, LikeExpr, Literal};
use evenkeel_common::{Result, dialect};
use memchr::memmem::Finder;

type Physical = Arc<dyn PhysicalExpr>;

pub fn compile(expr: &Expr, schema: &SchemaRef) -> Result<Physical> {
    quicken(dialect::compile(expr, schema)?, schema)
}

pub fn quicken(expr: Physical, schema: &Schema) -> Result<Physical> {
    let quickened = expr.transform_up(|general| {
        Ok(match Way::of(&general, schema) {
            Some(way) => Transformed::yes(Arc::new(Shortcut { general, way }) as Physical),
            None => Transformed::no(general),
        })
    });
    Ok(quickened?.data)
}

#[derive(Clone, Debug)]
enum Way {
    /// Arithmetic on decimals that fit in 64 bits cannot overflow 128, so it needs no checks. `factors` bring the
    /// operands of a sum to one scale.
    Decimal { op: Operator, factors: [i64; 2], result: DataType },
    /// `LIKE '%a%b%'` is a search for each piece in turn, where Arrow uses a regular expression.
    Pieces { pieces: Vec<Finder<'static>>, negated: bool },
}

impl Way {
    fn of(expr: &Physical, schema: &Schema) -> Option<Self> {
        if let Some(like) = expr.downcast_ref::<LikeExpr>().filter(|like| !like.case_insensitive()) {
            let pattern = like.pattern().downcast_ref::<Literal>()?.value().try_as_str()??;
            let inner = pattern
                .strip_prefix('%')?
                .strip_suffix('%')
                .filter(|inner| inner.contains('%') && !inner.contains(['_', '\\']))?;
            return Some(Self::Pieces {
                pieces: inner.split('%').map(|piece| Finder::new(piece).into_owned()).collect(),
                negated: like.negated(),
            });
        }
        let binary = expr
            .downcast_ref::<BinaryExpr>()
            .filter(|it| matches!(it.op(), Operator::Plus | Operator::Minus | Operator::Multiply))?;
        let scale = |expr: &Physical| {
            if let Ok(DataType::Decimal128(_, scale)) = expr.data_type(schema) { Some(i32::from(scale)) } else { None }
        };
        let (left, right, result) = (scale(binary.left())?, scale(binary.right())?, scale(expr)?);
        let factor = |scale: i32| 10i64.checked_pow(u32::try_from(result - scale).ok()?);
        let factors = match binary.op() {
            Operator::Multiply => (left + right == result).then_some([1, 1])?,
            _ => [factor(left)?, factor(right)?],
        };
        Some(Self::Decimal { op: *binary.op(), factors, result: expr.data_type(schema).ok()? })
    }

    /// None if the operands are not of the kind that it is for.
    fn evaluate(&self, operands: &[ColumnarValue]) -> Option<ArrayRef> {
        match (self, operands) {
            (Self::Pieces { pieces, negated }, [ColumnarValue::Array(texts), _]) => {
                let texts = texts.as_string_view_opt()?;
                let has_all = |text: &[u8]| {
                    pieces
                        .iter()
                        .try_fold(text, |rest, piece| Some(&rest[piece.find(rest)? + piece.needle().len()..]))
                        .is_some()
                };
                let truths: BooleanBuffer = texts.bytes_iter().map(|text| has_all(text) != *negated).collect();
                Some(Arc::new(BooleanArray::new(truths, texts.nulls().cloned())))
            }
            (Self::Decimal { op, factors: [f, g], result }, [left, right]) => {
                let times = |a: i64, b: i64| i128::from(a) * i128::from(b);
                let values = match op {
                    Operator::Plus => narrow(left, right, |a, b| times(a, *f) + times(b, *g)),
                    Operator::Minus => narrow(left, right, |a, b| times(a, *f) - times(b, *g)),
                    _ => narrow(left, right, times),
                };
                Some(Arc::new(values?.with_data_type(result.clone())))
            }
            _ => None,
        }
    }
}

fn narrow(left: &ColumnarValue, right: &ColumnarValue, op: impl Fn(i64, i64) -> i128) -> Option<Decimal128Array> {
    let mut excess = 0;
    let mut narrow = |value: i128| {
        excess |= (value >> 64) as i64 ^ (value as i64 >> 63);
        value as i64
    };
    let constant = |value: &datafusion::scalar::ScalarValue| match value {
        datafusion::scalar::ScalarValue::Decimal128(value, ..) => i64::try_from((*value)?).ok(),
        _ => None,
    };
    fn decimals(array: &ArrayRef) -> Option<&[i128]> {
        Some(array.as_primitive_opt::<Decimal128Type>()?.values())
    }
    let (values, nulls): (Vec<i128>, _) = match (left, right) {
        (ColumnarValue::Array(a), ColumnarValue::Array(b)) => {
            let values = decimals(a)?.iter().zip(decimals(b)?).map(|(a, b)| op(narrow(*a), narrow(*b)));
            (values.collect(), NullBuffer::union(a.nulls(), b.nulls()))
        }
        (ColumnarValue::Array(a), ColumnarValue::Scalar(b)) => {
            let b = constant(b)?;
            (decimals(a)?.iter().map(|a| op(narrow(*a), b)).collect(), a.nulls().cloned())
        }
        (ColumnarValue::Scalar(a), ColumnarValue::Array(b)) => {
            let a = constant(a)?;
            (decimals(b)?.iter().map(|b| op(a, narrow(*b))).collect(), b.nulls().cloned())
        }
        _ => return None,
    };
    (excess == 0).then(|| Decimal128Array::new(values.into(), nulls))
}

/// Means the same as `general`, which takes over where `way` does not apply.
#[derive(Debug)]
struct Shortcut {
    general: Physical,
    way: Way,
}

impl PhysicalExpr for Shortcut {
    fn return_field(&self, schema: &Schema) -> DataFusionResult<FieldRef> {
        self.general.return_field(schema)
    }

    fn evaluate(&self, batch: &RecordBatch) -> DataFusionResult<ColumnarValue> {
        let operands =
            self.children().into_iter().map(|child| child.evaluate(batch)).collect::<DataFusionResult<Vec<_>>>()?;
        if let Some(values) = self.way.evaluate(&operands) {
            return Ok(ColumnarValue::Array(values));
        }
        // On the operands' values: evaluating them again at every level would take exponential time.
        let arrays =
            operands.into_iter().map(|operand| operand.into_array(batch.num_rows()).map(|array| ("operand", array)));
        let operands = RecordBatch::try_from_iter(arrays.collect::<DataFusionResult<Vec<_>>>()?)?;
        let columns = (0..operands.num_columns()).map(|at| Arc::new(Column::new("operand", at)) as Physical);
        self.general.clone().with_new_children(columns.collect())?.evaluate(&operands)
    }

    fn children(&self) -> Vec<&Physical> {
        self.general.children()
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Physical>) -> DataFusionResult<Physical> {
        Ok(Arc::new(Self { general: self.general.clone().with_new_children(children)?, way: self.way.clone() }))
    }

    fn fmt_sql(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.general.fmt_sql(f)
    }
}

impl fmt::Display for Shortcut {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.general, f)
    }
}

impl PartialEq for Shortcut {
    fn eq(&self, other: &Self) -> bool {
        self.general.eq(&other.general)
    }
}

impl Eq for Shortcut {}

impl Hash for Shortcut {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.general.hash(state);
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::StringViewArray;
    use datafusion::common::ScalarValue;
    use datafusion::logical_expr::{col, lit};

    use super::*;

    fn assert_agrees(expr: Expr, batch: &RecordBatch) {
        let [quick, general] = [compile, dialect::compile].map(|compile| compile(&expr, batch.schema_ref()).unwrap());
        assert!(quick.downcast_ref::<Shortcut>().is_some(), "{expr}");
        assert_eq!(dialect::evaluate(&*quick, batch).ok(), dialect::evaluate(&*general, batch).ok(), "{expr}");
    }

    #[test]
    fn decimals_agree_with_arrow_up_to_and_past_overflow() {
        for large in [7, i128::from(i64::MIN), i128::from(i64::MAX) + 1, 10i128.pow(37)] {
            let column =
                |scale| Decimal128Array::from(vec![Some(-5), None, Some(large)]).with_precision_and_scale(38, scale);
            let batch = RecordBatch::try_from_iter(
                [("a", 2), ("b", 4)].map(|(name, scale)| (name, Arc::new(column(scale).unwrap()) as _)),
            );
            let one = || lit(ScalarValue::Decimal128(Some(1), 20, 0));
            for expr in [col("a") + col("b"), col("a") - one(), one() - col("b"), col("a") * (one() + col("b"))] {
                assert_agrees(expr, batch.as_ref().unwrap());
            }
        }
    }

    #[test]
    fn pieces_must_come_in_order_and_not_overlap() {
        let texts =
            StringViewArray::from(vec![Some("aba"), Some("abba"), Some("ba ab"), None, Some("x\nab李 and then ba")]);
        let batch = RecordBatch::try_from_iter([("t", Arc::new(texts) as _)]).unwrap();
        let pattern = || lit(ScalarValue::Utf8View(Some("%ab%%ba%".into())));
        assert_agrees(col("t").like(pattern()), &batch);
        assert_agrees(col("t").not_like(pattern()), &batch);
    }
}
