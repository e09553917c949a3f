//! `sum`, which is exact or reports an overflow. DataFusion's own wraps around, and is kept only for floats.
//!
//! Integers are added in 128 bits, so only the final result has to fit, whatever order the rows come in.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, ArrowNativeTypeOp, AsArray, BooleanArray, Decimal128Array, PrimitiveArray};
use arrow::datatypes::{
    ArrowNativeType, ArrowPrimitiveType, DataType, Decimal128Type, Decimal256Type, Field, FieldRef, Int64Type,
    IntervalMonthDayNanoType, IntervalUnit, UInt64Type,
};
use datafusion_common::Result;
use datafusion_common::ScalarValue;
use datafusion_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion_expr::utils::AggregateOrderSensitivity;
use datafusion_expr::{Accumulator, AggregateUDFImpl, EmitTo, GroupsAccumulator, Signature};
use datafusion_functions_aggregate::sum::Sum as Wrapping;
use datafusion_physical_expr::NullState;

use super::arithmetic::within_precision;
use crate::Error;
use crate::expr::conform;

const FEW_GROUPS: usize = 64;

#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub struct Sum(Wrapping);

/// The type that a sum's values are added in, or none for floats.
fn total_type(result: &DataType) -> Option<DataType> {
    match *result {
        DataType::Int64 | DataType::UInt64 | DataType::Duration(_) => Some(DataType::Decimal128(38, 0)),
        DataType::Decimal32(_, scale) | DataType::Decimal64(_, scale) | DataType::Decimal128(_, scale) => {
            Some(DataType::Decimal128(38, scale))
        }
        DataType::Decimal256(_, scale) => Some(DataType::Decimal256(76, scale)),
        DataType::Interval(_) => Some(DataType::Interval(IntervalUnit::MonthDayNano)),
        _ => None,
    }
}

fn exact(result: &DataType) -> Option<Box<dyn Exact>> {
    let total = total_type(result)?;
    Some(match (result, &total) {
        (DataType::Int64 | DataType::Duration(_), _) => Totals::<Int64Type, Decimal128Type>::boxed(total, result),
        (DataType::UInt64, _) => Totals::<UInt64Type, Decimal128Type>::boxed(total, result),
        (_, DataType::Decimal128(..)) => Totals::<Decimal128Type, Decimal128Type>::boxed(total, result),
        (_, DataType::Decimal256(..)) => Totals::<Decimal256Type, Decimal256Type>::boxed(total, result),
        _ => Totals::<IntervalMonthDayNanoType, IntervalMonthDayNanoType>::boxed(total, result),
    })
}

impl AggregateUDFImpl for Sum {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        self.0.return_type(types)
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }

    fn state_fields(&self, call: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        match total_type(call.return_type()) {
            Some(total) if !call.is_distinct => Ok(vec![Field::new(call.name, total, true).into()]),
            _ => self.0.state_fields(call),
        }
    }

    fn accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(match exact(call.return_type()) {
            None => self.0.accumulator(call)?,
            Some(_) if call.is_distinct => {
                Box::new(DistinctSum { result: call.return_type().clone(), values: self.0.accumulator(call)? })
            }
            Some(total) => total,
        })
    }

    fn groups_accumulator_supported(&self, call: AccumulatorArgs) -> bool {
        !call.is_distinct
    }

    fn create_groups_accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        match exact(call.return_type()) {
            Some(totals) => Ok(totals),
            None => self.0.create_groups_accumulator(call),
        }
    }
}

/// The groups that occur among a few, and the sum of each. None unless all values are whole numbers small enough to be added in 64 bits.
///
/// Neighbouring rows are added in separate lanes, since an addition would wait for the last one to the same group.
fn subtotals<V: ArrowPrimitiveType>(values: &PrimitiveArray<V>, groups: &[usize]) -> Option<(Vec<usize>, ArrayRef)> {
    const LANES: usize = 4;
    if values.null_count() > 0 || values.len() < LANES * FEW_GROUPS {
        return None;
    }
    let (mut lanes, mut present, mut magnitudes) = ([[0i64; FEW_GROUPS]; LANES], 0u64, 0);
    let mut add = |values: &[V::Native], groups: &[usize]| {
        for ((lane, value), group) in lanes.iter_mut().zip(values).zip(groups) {
            let (value, group) = (value.to_i64()?, group % FEW_GROUPS);
            lane[group] = lane[group].wrapping_add(value);
            present |= 1 << group;
            magnitudes |= value ^ (value >> 63);
        }
        Some(())
    };
    let ((whole, rest), (their_groups, last_groups)) =
        (values.values().as_chunks::<LANES>(), groups.as_chunks::<LANES>());
    whole.iter().zip(their_groups).try_for_each(|(values, groups)| add(values, groups))?;
    add(rest, last_groups)?;
    magnitudes.checked_add(1)?.checked_mul(values.len() as i64)?;
    let present = Vec::from_iter((0..FEW_GROUPS).filter(|group| present >> group & 1 == 1));
    let sums = present.iter().map(|group| lanes.iter().map(|lane| i128::from(lane[*group])).sum());
    let sums = Arc::new(Decimal128Array::from_iter_values(sums));
    Some((present, sums))
}

trait Exact: Accumulator + GroupsAccumulator {}

/// Sums of values of type `V`, kept as type `T`: for many groups, or for one.
struct Totals<V, T: ArrowPrimitiveType> {
    totals: Vec<T::Native>,
    /// Which of many groups have had a value. For one group, that is whether there is a total.
    seen: NullState,
    total: DataType,
    result: DataType,
    values: PhantomData<fn(V)>,
}

impl<V, T> Exact for Totals<V, T>
where
    V: ArrowPrimitiveType + Send,
    T: ArrowPrimitiveType<Native: From<V::Native>> + Send,
{
}

impl<V, T> Totals<V, T>
where
    V: ArrowPrimitiveType + Send,
    T: ArrowPrimitiveType<Native: From<V::Native>> + Send,
{
    fn boxed(total: DataType, result: &DataType) -> Box<dyn Exact> {
        let (totals, result) = (Vec::new(), result.clone());
        Box::new(Self { totals, seen: NullState::new(), total, result, values: PhantomData })
    }

    /// Values as type `V`. Durations and the narrow kinds of decimal and interval come as other types.
    fn typed(&self, values: &ArrayRef) -> Result<PrimitiveArray<V>> {
        let wanted = if V::DATA_TYPE.is_integer() { &V::DATA_TYPE } else { &self.total };
        Ok(match values.as_primitive_opt::<V>() {
            Some(values) => values.clone(),
            None => conform(values.clone(), wanted)?.as_primitive().clone(),
        })
    }

    fn add_to_groups<A: ArrowPrimitiveType + Send>(
        &mut self,
        values: &PrimitiveArray<A>,
        (groups, count): (&[usize], usize),
        kept: Option<&BooleanArray>,
        widen: impl Fn(A::Native) -> T::Native + Send,
    ) -> Result<()> {
        self.totals.resize(count, T::Native::ZERO);
        let (totals, mut fits) = (&mut self.totals[..], true);
        let all_fit = &mut fits;
        self.seen.accumulate(groups, values, kept, count, move |group, value| {
            match totals[group].add_checked(widen(value)) {
                Ok(total) => totals[group] = total,
                Err(_) => *all_fit = false,
            }
        });
        if fits { Ok(()) } else { Err(self.overflow().into()) }
    }

    fn add_to_one<A: ArrowPrimitiveType>(
        &mut self,
        values: &PrimitiveArray<A>,
        widen: impl Fn(A::Native) -> T::Native,
    ) -> Result<()> {
        if values.null_count() == values.len() {
            return Ok(());
        }
        let (before, add) =
            (self.totals.pop().unwrap_or_default(), |sum: T::Native, value| sum.add_checked(widen(value)));
        let total = match values.null_count() {
            0 => values.values().iter().copied().try_fold(before, add),
            _ => values.iter().flatten().try_fold(before, add),
        };
        self.totals.push(total.map_err(|_| self.overflow())?);
        Ok(())
    }

    fn one_total(&self) -> ArrayRef {
        Arc::new(PrimitiveArray::<T>::from_iter([self.totals.first().copied()]).with_data_type(self.total.clone()))
    }

    fn results(&self, totals: ArrayRef) -> Result<ArrayRef> {
        let narrowed = match self.result {
            DataType::Duration(_) => conform(totals, &DataType::Int64),
            // Only the number of digits differs, which a cast would check far more slowly.
            DataType::Decimal128(..) => {
                let totals = totals.as_primitive::<Decimal128Type>().clone().with_data_type(self.result.clone());
                within_precision(Arc::new(totals)).map_err(Error::from)
            }
            _ => within_precision(totals).map_err(Error::from),
        };
        Ok(narrowed.and_then(|totals| conform(totals, &self.result)).map_err(|_| self.overflow())?)
    }

    fn overflow(&self) -> Error {
        Error::invalid(format!("overflow: a sum does not fit in {}; cast its values to a wider type", self.result))
    }
}

impl<V, T> GroupsAccumulator for Totals<V, T>
where
    V: ArrowPrimitiveType + Send,
    T: ArrowPrimitiveType<Native: From<V::Native>> + Send,
{
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        kept: Option<&BooleanArray>,
        count: usize,
    ) -> Result<()> {
        let values = self.typed(&values[0])?;
        if count <= FEW_GROUPS
            && kept.is_none()
            && let Some((present, subtotals)) = subtotals(&values, groups)
            && let Some(subtotals) = subtotals.as_primitive_opt::<T>()
        {
            return self.add_to_groups(subtotals, (&present, count), None, |subtotal| subtotal);
        }
        self.add_to_groups(&values, (groups, count), kept, Into::into)
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], count: usize) -> Result<()> {
        self.add_to_groups(states[0].as_primitive::<T>(), (groups, count), None, |total| total)
    }

    fn state(&mut self, emit: EmitTo) -> Result<Vec<ArrayRef>> {
        let totals = PrimitiveArray::<T>::new(emit.take_needed(&mut self.totals).into(), self.seen.build(emit));
        Ok(vec![Arc::new(totals.with_data_type(self.total.clone()))])
    }

    fn evaluate(&mut self, emit: EmitTo) -> Result<ArrayRef> {
        let totals = GroupsAccumulator::state(self, emit)?.remove(0);
        self.results(totals)
    }

    fn convert_to_state(&self, values: &[ArrayRef], kept: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        let totals = self.typed(&values[0])?.unary::<_, T>(Into::into).with_data_type(self.total.clone());
        let Some(kept) = kept else { return Ok(vec![Arc::new(totals)]) };
        let dropped = BooleanArray::from_iter(kept.iter().map(|is_kept| Some(is_kept != Some(true))));
        Ok(vec![arrow::compute::nullif(&totals, &dropped)?])
    }

    fn size(&self) -> usize {
        self.totals.capacity() * size_of::<T::Native>() + self.seen.size()
    }
}

impl<V, T> Accumulator for Totals<V, T>
where
    V: ArrowPrimitiveType + Send,
    T: ArrowPrimitiveType<Native: From<V::Native>> + Send,
{
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.add_to_one(&self.typed(&values[0])?, Into::into)
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.add_to_one(states[0].as_primitive::<T>(), |total| total)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![ScalarValue::try_from_array(&self.one_total(), 0)?])
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        // A running window asks for every row, so the common types make no array.
        let total = ScalarValue::new_primitive::<T>(self.totals.first().copied(), &self.total)?;
        match (total, &self.result) {
            (ScalarValue::Decimal128(total, ..), DataType::Int64) => {
                Ok(total.map(i64::try_from).transpose().map_err(|_| self.overflow())?.into())
            }
            (ScalarValue::Decimal128(Some(total), ..), &DataType::Decimal128(digits, scale))
                if total.unsigned_abs() < 10u128.pow(digits.into()) =>
            {
                Ok(ScalarValue::Decimal128(Some(total), digits, scale))
            }
            _ => ScalarValue::try_from_array(&self.results(self.one_total())?, 0),
        }
    }

    fn size(&self) -> usize {
        size_of_val(self)
    }
}

impl<V, T: ArrowPrimitiveType> fmt::Debug for Totals<V, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.totals.fmt(f)
    }
}

/// DataFusion's accumulator collects the different values, which are its state. They are added here.
#[derive(Debug)]
struct DistinctSum {
    values: Box<dyn Accumulator>,
    result: DataType,
}

impl Accumulator for DistinctSum {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.values.update_batch(values)
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.values.merge_batch(states)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        self.values.state()
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let mut total: Box<dyn Accumulator> = exact(&self.result).expect("floats are left to DataFusion");
        total.update_batch(&[self.state()?[0].to_array()?.as_list::<i32>().value(0)])?;
        total.evaluate()
    }

    fn size(&self) -> usize {
        self.values.size()
    }
}
