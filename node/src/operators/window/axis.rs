//! The line on which a frame's offsets are measured. Its coordinates rise with the order, whatever the type of the key.

use arrow::array::timezone::Tz;
use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{
    DataType, Decimal128Type, Float64Type, Int64Type, IntervalMonthDayNano, TimeUnit, TimestampMicrosecondType,
    TimestampMillisecondType, TimestampNanosecondType, TimestampSecondType,
};
use evenkeel_common::Result;
use evenkeel_common::expr::conform;
use evenkeel_common::plan::SortKey;
use evenkeel_common::plan::window::Offset;

use crate::kernels::words::of_float;

/// NULL is at one end of the line, where no offset reaches it or leads away from it.
const NULLS: [i128; 2] = [i128::MIN, i128::MAX];
const DAY_NS: i128 = 86_400_000_000_000;

pub struct Axis {
    data_type: DataType,
    /// Negative if the values fall along it.
    sign: i128,
    zone: Tz,
}

impl Axis {
    /// The axis of rows or of peer groups.
    pub fn of_counts() -> Self {
        Self { data_type: DataType::Int64, sign: 1, zone: "+00:00".parse().expect("that is a zone") }
    }

    /// The axis of a key's values, and the coordinates of those in `column`.
    pub fn of_values(column: &ArrayRef, key: &SortKey) -> Result<(Self, Vec<i128>)> {
        let (data_type, sign) = (column.data_type().clone(), if key.descending { -1 } else { 1 });
        let decimals = |scale| {
            Ok(conform(column.clone(), &DataType::Decimal128(38, scale))?
                .as_primitive::<Decimal128Type>()
                .values()
                .to_vec())
        };
        let values: Result<Vec<i128>> = match data_type {
            DataType::Decimal32(_, scale)
            | DataType::Decimal64(_, scale)
            | DataType::Decimal128(_, scale)
            | DataType::Decimal256(_, scale) => decimals(scale),
            DataType::UInt64 => decimals(0),
            _ if data_type.is_floating() => {
                let floats = conform(column.clone(), &DataType::Float64)?;
                Ok(floats
                    .as_primitive::<Float64Type>()
                    .values()
                    .iter()
                    .map(|it| of_float(it.to_bits()).into())
                    .collect())
            }
            _ => Ok(conform(column.clone(), &DataType::Int64)?
                .as_primitive::<Int64Type>()
                .values()
                .iter()
                .map(|it| (*it).into())
                .collect()),
        };
        let mut coordinates = Vec::from_iter(values?.into_iter().map(|value| value.wrapping_mul(sign)));
        for row in column.logical_nulls().iter().flat_map(|valid| (0..valid.len()).filter(|row| valid.is_null(*row))) {
            coordinates[row] = NULLS[usize::from(!key.nulls_first)];
        }
        let zone =
            if let DataType::Timestamp(_, Some(zone)) = &data_type { zone.parse()? } else { Self::of_counts().zone };
        Ok((Self { data_type, sign, zone }, coordinates))
    }

    /// The coordinate that is `offset` further along.
    #[inline]
    pub fn shifted(&self, coordinate: i128, offset: Offset) -> i128 {
        if NULLS.contains(&coordinate) {
            return coordinate;
        }
        let moved = match offset {
            Offset::Whole(distance) => coordinate.saturating_add(distance),
            Offset::Float(distance) => self.sign * self.plus_float(self.sign * coordinate, self.sign as f64 * distance),
            Offset::Interval { months, days, nanoseconds } => {
                let sign = self.sign as i32;
                let span = IntervalMonthDayNano::new(sign * months, sign * days, i64::from(sign) * nanoseconds);
                self.sign * self.plus_interval((self.sign * coordinate) as i64, span)
            }
        };
        moved.clamp(NULLS[0] + 1, NULLS[1] - 1)
    }

    /// How far the shift of a coordinate can lie outside the shifts of two around it. Months differ in length, so a
    /// later time can move to an earlier one.
    pub fn slack(&self, offset: Offset) -> i128 {
        if self.needs_calendar(offset) { 2 * DAY_NS / self.unit_ns() } else { 0 }
    }

    fn needs_calendar(&self, offset: Offset) -> bool {
        let has_zone = matches!(self.data_type, DataType::Timestamp(_, Some(_)));
        matches!(offset, Offset::Interval { months, days, .. } if months != 0 || (has_zone && days != 0))
    }

    fn unit_ns(&self) -> i128 {
        match self.data_type {
            DataType::Timestamp(TimeUnit::Second, _) => 1_000_000_000,
            DataType::Timestamp(TimeUnit::Millisecond, _) => 1_000_000,
            DataType::Timestamp(TimeUnit::Microsecond, _) => 1_000,
            _ => 1,
        }
    }

    fn plus_float(&self, word: i128, distance: f64) -> i128 {
        let word = word as u64;
        let value = f64::from_bits(if word >> 63 == 1 { word ^ 1 << 63 } else { !word });
        let sum =
            if self.data_type == DataType::Float32 { f64::from((value + distance) as f32) } else { value + distance };
        match sum {
            _ if value.is_nan() => word.into(),
            _ if sum.is_nan() => of_float(distance.to_bits()).into(),
            _ => of_float((sum + 0.0).to_bits()).into(),
        }
    }

    fn plus_interval(&self, time: i64, span: IntervalMonthDayNano) -> i128 {
        let IntervalMonthDayNano { months, days, nanoseconds } = span;
        let length = ((30 * i128::from(months) + i128::from(days)) * DAY_NS + i128::from(nanoseconds)) / self.unit_ns();
        let by_calendar = match self.data_type {
            _ if !self.needs_calendar(Offset::Interval { months, days, nanoseconds }) => None,
            DataType::Timestamp(TimeUnit::Second, _) => TimestampSecondType::add_month_day_nano(time, span, self.zone),
            DataType::Timestamp(TimeUnit::Millisecond, _) => {
                TimestampMillisecondType::add_month_day_nano(time, span, self.zone)
            }
            DataType::Timestamp(TimeUnit::Microsecond, _) => {
                TimestampMicrosecondType::add_month_day_nano(time, span, self.zone)
            }
            _ => TimestampNanosecondType::add_month_day_nano(time, span, self.zone),
        };
        by_calendar.map_or(i128::from(time) + length, i128::from)
    }
}
