//! A file's statistics, as the JSON text that a Delta log has.

use arrow::array::Array;
use arrow::datatypes::{DataType, Field, Schema};
use datafusion_common::ScalarValue;
use parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use parquet::file::metadata::ParquetMetaData;
use serde_json::{Map, Value, json};

use crate::lake::Summary;
use crate::lake::mapping::physical_names;
use crate::lake::values::parsed;

/// Other writers describe this many columns too.
const COLUMNS_MAX: usize = 32;
/// Readers take numbers through a float, which keeps this many digits.
const EXACT_DIGITS: u8 = 15;

pub(super) fn rows(statistics: Option<&str>) -> Option<u64> {
    #[derive(serde::Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Count {
        num_records: u64,
    }
    Some(serde_json::from_str::<Count>(statistics?).ok()?.num_records)
}

pub(in crate::lake) fn summary(statistics: Option<&str>, field: &Field, data_type: &DataType) -> Summary {
    let all: Value = statistics.and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default();
    let of = |kind: &str| &all[kind][physical_names(field).next().unwrap_or_default()];
    let end = |kind: &str| match (of(kind), data_type) {
        (_, DataType::Decimal128(precision, _)) if *precision > EXACT_DIGITS => None,
        (Value::String(text), _) if !data_type.is_binary() => parsed(Some(text), data_type).ok(),
        (Value::Number(number), _) if data_type.is_numeric() => parsed(Some(&number.to_string()), data_type).ok(),
        _ => None,
    };
    // Writers cut text short, and times to the millisecond.
    let widened = |end: ScalarValue, is_greatest: bool| match end {
        ScalarValue::Utf8View(Some(text)) if is_greatest => ScalarValue::Utf8View(Some(format!("{text}{}", char::MAX))),
        ScalarValue::TimestampMicrosecond(Some(time), zone) => {
            ScalarValue::TimestampMicrosecond(Some(time.saturating_add(if is_greatest { 1000 } else { -1000 })), zone)
        }
        other => other,
    };
    let ends =
        [("minValues", false), ("maxValues", true)].map(|(kind, is_greatest)| Some(widened(end(kind)?, is_greatest)));
    Summary { ends, nulls: of("nullCount").as_u64() }
}

/// The statistics of a file that has just been written.
pub fn delta_statistics(schema: &Schema, footer: &ParquetMetaData) -> String {
    let ([mut least, mut greatest, mut nulls], groups) = ([(); 3].map(|()| Map::new()), footer.row_groups());
    for field in schema.fields().iter().take(COLUMNS_MAX).filter(|field| !field.data_type().is_nested()) {
        let mut describe = || {
            let column =
                StatisticsConverter::try_new(field.name(), schema, footer.file_metadata().schema_descr()).ok()?;
            let counts = column.row_group_null_counts(groups).ok()?;
            nulls.insert(field.name().clone(), counts.iter().sum::<Option<u64>>()?.into());
            let has_values = |at: &usize| counts.value(*at) < groups[*at].num_rows() as u64;
            let ends = |all: &dyn Array| {
                let end = |at| ScalarValue::try_from_array(all, at).ok().filter(|_| all.is_valid(at));
                (0..groups.len()).filter(has_values).map(end).collect::<Option<Vec<_>>>()
            };
            let min =
                ends(&column.row_group_mins(groups).ok()?)?.into_iter().reduce(|a, b| if b < a { b } else { a })?;
            let max =
                ends(&column.row_group_maxes(groups).ok()?)?.into_iter().reduce(|a, b| if b > a { b } else { a })?;
            let (min, max) = (as_json(&min, 0)?, as_json(&max, 999)?);
            least.insert(field.name().clone(), min);
            greatest.insert(field.name().clone(), max)
        };
        describe();
    }
    let rows = footer.file_metadata().num_rows();
    json!({"numRecords": rows, "minValues": least, "maxValues": greatest, "nullCount": nulls}).to_string()
}

/// A time is rounded down to the millisecond, after `round_up_us` is added. Parquet leaves NaN out, so floats get no bounds.
fn as_json(value: &ScalarValue, round_up_us: i64) -> Option<Value> {
    let is_usual_year = |text: &String| text.as_bytes().get(4) == Some(&b'-') && !text.starts_with(['-', '+']);
    match value {
        ScalarValue::TimestampMicrosecond(Some(time), zone) => {
            let time = chrono::DateTime::from_timestamp_millis(time.checked_add(round_up_us)?.div_euclid(1000))?;
            let text = format!("{}{}", time.format("%Y-%m-%dT%H:%M:%S%.3f"), if zone.is_some() { "Z" } else { "" });
            Some(text).filter(is_usual_year).map(Value::from)
        }
        ScalarValue::Date32(Some(days)) => {
            let day = chrono::DateTime::from_timestamp(i64::from(*days) * 86_400, 0)?.date_naive();
            Some(day.to_string()).filter(is_usual_year).map(Value::from)
        }
        ScalarValue::Decimal128(Some(digits), ..=EXACT_DIGITS, scale) => {
            Some((*digits as f64 / 10f64.powi((*scale).into())).into())
        }
        _ if value.data_type().is_integer() => value.to_string().parse::<i64>().ok().map(Value::from),
        _ => value.try_as_str()?.map(Value::from),
    }
}
