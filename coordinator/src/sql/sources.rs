//! What a logical plan scans besides tables: series, and the work table of a recursion.

use std::sync::Arc;

use arrow::array::timezone::Tz;
use arrow::array::{RecordBatch, TimestampNanosecondArray};
use arrow::datatypes::{DataType, Field, IntervalMonthDayNano, Schema, SchemaRef, TimeUnit, TimestampNanosecondType};
use chrono::{Offset, TimeZone};
use datafusion_common::{Result, ScalarValue, plan_datafusion_err, plan_err};
use datafusion_expr::{Expr, TableSource};
use evenkeel_common::plan::Series;

const UTC: &str = "+00:00";
const DAY_NS: i64 = 86_400_000_000_000;

/// The rows of a recursion's last iteration.
pub struct WorkTable(pub SchemaRef);

/// A series whose steps are all of one length, which the nodes can make in parts.
pub struct EvenSeries(SchemaRef, pub Series);

/// A series by months, or by the days of a time zone. Timestamps span six centuries, so it is short.
pub struct CalendarSeries(pub RecordBatch);

impl TableSource for WorkTable {
    fn schema(&self) -> SchemaRef {
        self.0.clone()
    }
}

impl TableSource for EvenSeries {
    fn schema(&self) -> SchemaRef {
        self.0.clone()
    }
}

impl TableSource for CalendarSeries {
    fn schema(&self) -> SchemaRef {
        self.0.schema()
    }
}

/// The table of `generate_series`, which includes its end, or of `range`, which does not. A NULL argument leaves it empty.
pub fn series(name: &str, arguments: &[Expr]) -> Result<Arc<dyn TableSource>> {
    let values = arguments.iter().map(Expr::as_literal).collect::<Option<Vec<_>>>();
    let values = values.ok_or_else(|| plan_datafusion_err!("the arguments of {name} must be constants"))?;
    let data_type = match values.first().map(|first| first.data_type()) {
        Some(DataType::Timestamp(_, zone)) => DataType::Timestamp(TimeUnit::Nanosecond, zone),
        Some(DataType::Date32) => DataType::Timestamp(TimeUnit::Nanosecond, None),
        _ => DataType::Int64,
    };
    let (schema, includes_end) =
        (Arc::new(Schema::new(vec![Field::new("value", data_type.clone(), false)])), name != "range");
    let even = |start: i64, end: i64, step: i128| -> Result<Arc<dyn TableSource>> {
        if step == 0 {
            return plan_err!("the step of a series cannot be zero");
        }
        let length = (i128::from(end) - i128::from(start)) * step.signum() + i128::from(includes_end);
        let rows = u64::try_from((length.max(0) as u128).div_ceil(step.unsigned_abs())).unwrap_or(u64::MAX);
        Ok(Arc::new(EvenSeries(schema.clone(), Series { start, step: step as i64, rows, parts: 1 })))
    };
    let integers = values.iter().map(|value| if let ScalarValue::Int64(value) = value { *value } else { None });
    match (integers.collect::<Option<Vec<_>>>().as_deref(), &values[..]) {
        (Some(&[end]), _) => even(0, end, 1),
        (Some(&[start, end]), _) => even(start, end, 1),
        (Some(&[start, end, step]), _) => even(start, end, step.into()),
        _ if values.len() <= 3 && values.iter().any(|value| value.is_null()) => even(1, 0, 1),
        (_, [start, end, ScalarValue::IntervalMonthDayNano(Some(step))]) => {
            let (start, end) = (nanoseconds(start)?, nanoseconds(end)?);
            let signs = [step.months.into(), step.days.into(), step.nanoseconds].map(i64::signum);
            if signs.contains(&1) && signs.contains(&-1) {
                return plan_err!("the step of a series cannot go both forward and back");
            }
            let zone = if let DataType::Timestamp(_, zone) = data_type { zone } else { None };
            if step.months == 0 && (step.days == 0 || zone.is_none()) {
                return even(start, end, i128::from(step.days) * i128::from(DAY_NS) + i128::from(step.nanoseconds));
            }
            let is_inside = |time: &i64| if *time == end { includes_end } else { (*time < end) == signs.contains(&1) };
            let times =
                by_calendar(start, *step, zone.as_deref().unwrap_or(UTC).parse()?, UTC.parse()?).take_while(is_inside);
            let times = TimestampNanosecondArray::from_iter_values(times).with_timezone_opt(zone);
            Ok(Arc::new(CalendarSeries(RecordBatch::try_new(schema, vec![Arc::new(times)])?)))
        }
        _ => plan_err!("{name} takes one to three integers, or two dates or timestamps and an interval"),
    }
}

fn nanoseconds(time: &ScalarValue) -> Result<i64> {
    match time {
        ScalarValue::TimestampNanosecond(Some(time), _) => Ok(*time),
        ScalarValue::Date32(Some(day)) => i64::from(*day).checked_mul(DAY_NS).ok_or_else(|| {
            plan_datafusion_err!("a series must stay between the years 1678 and 2261, and {time} does not")
        }),
        other => plan_err!("a series by an interval needs dates or timestamps, not {}", other.data_type()),
    }
}

/// A step to a local time that the zone skips or repeats is taken as if the clock had not changed.
fn by_calendar(start: i64, step: IntervalMonthDayNano, zone: Tz, utc: Tz) -> impl Iterator<Item = i64> {
    let add = move |time, zone| TimestampNanosecondType::add_month_day_nano(time, step, zone);
    std::iter::successors(Some(start), move |time| {
        let offset_ns = i64::from(zone.timestamp_nanos(*time).offset().fix().local_minus_utc()) * 1_000_000_000;
        add(*time, zone).or_else(|| add(time.checked_add(offset_ns)?, utc)?.checked_sub(offset_ns))
    })
}
