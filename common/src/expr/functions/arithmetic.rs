//! Arithmetic on integers and decimals that reports an overflow, where DataFusion's operators wrap around.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Datum, Decimal128Array, PrimitiveArray};
use arrow::buffer::NullBuffer;
use arrow::compute::kernels::numeric;
use arrow::compute::{cast, try_binary};
use arrow::datatypes::{ArrowPrimitiveType, DataType, Decimal128Type, Decimal256Type, Int32Type, Int64Type};
use arrow::error::ArrowError;
use datafusion_common::Result;
use datafusion_common::ScalarValue;
use datafusion_expr::binary::BinaryTypeCoercer;
use datafusion_expr::{ColumnarValue, Operator, ScalarFunctionArgs};
use datafusion_physical_expr_common::datum::apply;

use super::{Internal, map};
use crate::expr::conform;

macro_rules! checked {
    ($name:literal, $operator:ident) => {
        (
            Operator::$operator,
            Internal::new($name, |call| evaluate(Operator::$operator, call)).returning(|types| {
                BinaryTypeCoercer::new(&types[0], &Operator::$operator, &types[1]).get_result_type()
            }),
        )
    };
}

/// Each operator that can overflow, with the function that stands for it on integers and decimals.
pub static OPERATORS: [(Operator, Internal); 6] = [
    checked!("checked +", Plus),
    checked!("checked -", Minus),
    checked!("checked *", Multiply),
    checked!("checked /", Divide),
    checked!("checked <<", BitwiseShiftLeft),
    checked!("checked >>", BitwiseShiftRight),
];

/// Stands for a minus sign before a value.
pub static NEGATE: Internal =
    Internal::new("checked negation", |call| map(&call.args[0], |values| Ok(numeric::neg(values)?)));

fn evaluate(operator: Operator, call: &ScalarFunctionArgs) -> Result<ColumnarValue> {
    let (left, right, result) = (&call.args[0], &call.args[1], call.return_type());
    if let Some(values) = without_branches(operator, left, right, result) {
        return Ok(ColumnarValue::Array(values));
    }
    let kernel = match operator {
        Operator::Plus => numeric::add,
        Operator::Minus => numeric::sub,
        Operator::Multiply => numeric::mul,
        Operator::Divide => numeric::div,
        _ => return shift(operator, &ColumnarValue::values_to_arrays(&call.args)?).map(ColumnarValue::Array),
    };
    apply(left, right, |left: &dyn Datum, right: &dyn Datum| kernel(left, right).and_then(within_precision))
}

/// Arrow checks that a decimal fits its machine word, which holds somewhat more than its type's digits.
pub(super) fn within_precision(values: ArrayRef) -> Result<ArrayRef, ArrowError> {
    let checked = match *values.data_type() {
        DataType::Decimal128(digits, _) => values.as_primitive::<Decimal128Type>().validate_decimal_precision(digits),
        DataType::Decimal256(digits, _) => values.as_primitive::<Decimal256Type>().validate_decimal_precision(digits),
        _ => Ok(()),
    };
    let overflow = |_| ArrowError::ArithmeticOverflow(format!("a result does not fit in {}", values.data_type()));
    checked.map_err(overflow).map(|()| values)
}

/// The common types in one pass that only notes whether anything overflowed. If so, the result is none, and Arrow's
/// kernels find out whether that was in a row that is not NULL.
fn without_branches(
    operator: Operator,
    left: &ColumnarValue,
    right: &ColumnarValue,
    result: &DataType,
) -> Option<ArrayRef> {
    macro_rules! integers {
        ($type:ty) => {
            Arc::new(match operator {
                Operator::Plus => zip::<$type>(left, right, |a, b| a.overflowing_add(b)),
                Operator::Minus => zip::<$type>(left, right, |a, b| a.overflowing_sub(b)),
                Operator::Multiply => zip::<$type>(left, right, |a, b| a.overflowing_mul(b)),
                _ => None,
            }?)
        };
    }
    Some(match (left.data_type(), right.data_type(), result) {
        (DataType::Int32, DataType::Int32, _) => integers!(Int32Type),
        (DataType::Int64, DataType::Int64, _) => integers!(Int64Type),
        (DataType::Decimal128(_, l), DataType::Decimal128(_, r), DataType::Decimal128(_, scale)) => Arc::new(
            narrow_decimals(operator, left, right, [l, r, *scale].map(i32::from))?.with_data_type(result.clone()),
        ),
        _ => return None,
    })
}

/// Decimals that fit in 64 bits give at most 38 digits, so only the operands need checking.
fn narrow_decimals(
    operator: Operator,
    left: &ColumnarValue,
    right: &ColumnarValue,
    [left_scale, right_scale, scale]: [i32; 3],
) -> Option<Decimal128Array> {
    let excess = |value: i128| (value >> 64) as i64 ^ (value as i64 >> 63);
    let are_wide = |a: i128, b: i128| excess(a) | excess(b) != 0;
    let times = |a: i128, b: i64| i128::from(a as i64) * i128::from(b);
    if operator == Operator::Multiply && left_scale + right_scale == scale {
        return zip(left, right, |a, b| (times(a, b as i64), are_wide(a, b)));
    }
    let factor = |own: i32| 10i64.checked_pow(u32::try_from(scale - own).ok()?);
    let (f, g) = (factor(left_scale)?, factor(right_scale)?);
    match operator {
        Operator::Plus => zip(left, right, |a, b| (times(a, f) + times(b, g), are_wide(a, b))),
        Operator::Minus => zip(left, right, |a, b| (times(a, f) - times(b, g), are_wide(a, b))),
        _ => None,
    }
}

/// Applies `operation`, which also says whether its result is of no use. None if it ever did.
fn zip<T: ArrowPrimitiveType>(
    left: &ColumnarValue,
    right: &ColumnarValue,
    operation: impl Fn(T::Native, T::Native) -> (T::Native, bool),
) -> Option<PrimitiveArray<T>> {
    let mut has_failed = false;
    let mut apply = |a, b| {
        let (result, failed) = operation(a, b);
        has_failed |= failed;
        result
    };
    let constant = |value: &ScalarValue| value.to_array().ok()?.as_primitive::<T>().iter().next()?;
    let (values, nulls): (Vec<T::Native>, _) = match (left, right) {
        (ColumnarValue::Array(a), ColumnarValue::Array(b)) => {
            let pairs = a.as_primitive::<T>().values().iter().zip(b.as_primitive::<T>().values());
            (pairs.map(|(a, b)| apply(*a, *b)).collect(), NullBuffer::union(a.nulls(), b.nulls()))
        }
        (ColumnarValue::Array(a), ColumnarValue::Scalar(b)) => {
            let b = constant(b)?;
            (a.as_primitive::<T>().values().iter().map(|a| apply(*a, b)).collect(), a.nulls().cloned())
        }
        (ColumnarValue::Scalar(a), ColumnarValue::Array(b)) => {
            let a = constant(a)?;
            (b.as_primitive::<T>().values().iter().map(|b| apply(a, *b)).collect(), b.nulls().cloned())
        }
        _ => return None,
    };
    (!has_failed).then(|| PrimitiveArray::new(values.into(), nulls))
}

/// Shifts in 128 bits, so that the cast back to the operands' type finds an overflow.
fn shift(operator: Operator, operands: &[ArrayRef]) -> Result<ArrayRef> {
    let wide = DataType::Decimal128(38, 0);
    let (values, distances) = (cast(&operands[0], &wide)?, cast(&operands[1], &wide)?);
    let shifted = |value: i128, distance: i128| {
        let bits = u32::try_from(distance.min(127)).ok();
        let result = bits.and_then(|bits| match operator {
            Operator::BitwiseShiftRight => Some(value >> bits),
            _ => Some(value << bits).filter(|result| result >> bits == value),
        });
        result.ok_or_else(|| ArrowError::ArithmeticOverflow(format!("{value} {operator} {distance}")))
    };
    let [values, distances] = [&values, &distances].map(|array| array.as_primitive::<Decimal128Type>());
    let results: Decimal128Array = try_binary(values, distances, shifted)?;
    Ok(conform(Arc::new(results.with_data_type(wide)), operands[0].data_type())?)
}

#[cfg(test)]
mod tests {
    use arrow::array::{Int64Array, RecordBatch};
    use datafusion_expr::{binary_expr, col, lit};

    use super::*;
    use crate::expr::{compile, evaluate};

    #[test]
    fn decimals_agree_with_arrow_as_far_as_their_digits_go() {
        for large in [7, i128::from(i64::MIN), i128::from(i64::MAX) + 1, 10i128.pow(37)] {
            let column =
                |scale| Decimal128Array::from(vec![Some(-5), None, Some(large)]).with_precision_and_scale(38, scale);
            let columns = [("a", 2), ("b", 4)].map(|(name, scale)| (name, Arc::new(column(scale).unwrap()) as _));
            let batch = RecordBatch::try_from_iter(columns).unwrap();
            let run = |expr| evaluate(&*compile(&expr, batch.schema_ref()).unwrap(), &batch).ok();
            let one = || lit(ScalarValue::Decimal128(Some(1), 20, 0));
            for (operator, checked) in &OPERATORS[..3] {
                for [left, right] in [[col("a"), col("b")], [col("a"), one()], [one(), col("b")]] {
                    let expected = run(binary_expr(left.clone(), *operator, right.clone()));
                    assert_eq!(run(checked.call([left, right])), expected.and_then(|it| within_precision(it).ok()));
                }
            }
        }
    }

    #[test]
    fn what_lies_under_a_null_cannot_overflow() {
        let values = Int64Array::new(vec![1, i64::MAX].into(), Some(vec![true, false].into()));
        let batch = RecordBatch::try_from_iter([("a", Arc::new(values) as _)]).unwrap();
        let sum = compile(&OPERATORS[0].1.call([col("a"), lit(1i64)]), batch.schema_ref()).unwrap();
        assert_eq!(*evaluate(&*sum, &batch).unwrap().as_primitive(), Int64Array::from(vec![Some(2), None]));
    }
}
