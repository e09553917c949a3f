//! Statistics of a list without NULLs. The aggregates of the same names gather their values into one.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Float64Array, Int64Array, ListArray, MapArray, StructArray, UInt32Array};
use arrow::buffer::OffsetBuffer;
use arrow::compute::take;
use arrow::datatypes::{DataType, Field, FieldRef, Fields, Float64Type};
use arrow::row::{RowConverter, SortField};
use datafusion_common::{Result, plan_err};

use super::super::map;
use super::{FLOAT, INTEGER, Internal};

pub static KERNELS: &[Internal] = &[
    // Of several commonest items, it gives the least.
    Internal::new("list mode", |call| {
        map(&call.args[0], |lists| {
            let commonest = |tally: &Tally| tally.iter().rev().max_by_key(|(_, count)| count).map(|(at, _)| *at);
            let picked = UInt32Array::from_iter(tallies(lists.as_list())?.iter().map(commonest));
            Ok(take(lists.as_list::<i32>().values(), &picked, None)?)
        })
    })
    .returning(|types| item_type(&types[0])),
    Internal::new("list histogram", |call| map(&call.args[0], |lists| histograms(lists.as_list())))
        .returning(|types| Ok(DataType::Map(entries(item_type(&types[0])?).0, false))),
    Internal::new("list entropy", |call| {
        map(&call.args[0], |lists| {
            let entropy = |tally: &Tally| {
                let all = tally.iter().map(|(_, count)| *count as f64).sum::<f64>();
                tally.iter().fold(0.0, |bits, (_, count)| bits + *count as f64 / all * (all / *count as f64).log2())
            };
            Ok(Arc::new(Float64Array::from_iter_values(tallies(lists.as_list())?.iter().map(entropy))))
        })
    })
    .returning(|_| Ok(FLOAT)),
    Internal::new("list kurtosis", |call| map(&call.args[0], |lists| Ok(of_floats(lists.as_list(), kurtosis))))
        .returning(|_| Ok(FLOAT)),
    Internal::new("list mad", |call| map(&call.args[0], |lists| Ok(of_floats(lists.as_list(), median_deviation))))
        .returning(|_| Ok(FLOAT)),
];

fn item_type(list: &DataType) -> Result<DataType> {
    match list {
        DataType::List(item) => Ok(item.data_type().clone()),
        other => plan_err!("{other} is not a list"),
    }
}

/// A list's different items in ascending order: where each is among all the lists' items, and how often the list has it.
type Tally = Vec<(u32, i64)>;

fn tallies(lists: &ListArray) -> Result<Vec<Tally>> {
    let converter = RowConverter::new(vec![SortField::new(lists.value_type())])?;
    let keys = converter.convert_columns(std::slice::from_ref(lists.values()))?;
    let tally = |(row, ends): (usize, &[i32])| {
        let mut items = Vec::from_iter((ends[0]..ends[1]).map(|at| at as u32).filter(|_| lists.is_valid(row)));
        items.sort_unstable_by_key(|at| keys.row(*at as usize));
        let runs = items.chunk_by(|a, b| keys.row(*a as usize) == keys.row(*b as usize));
        Tally::from_iter(runs.map(|run| (run[0], run.len() as i64)))
    };
    Ok(lists.offsets().windows(2).enumerate().map(tally).collect())
}

/// The field of a histogram's entries, and its two fields.
fn entries(key: DataType) -> (FieldRef, Fields) {
    let fields = Fields::from(vec![Field::new("key", key, false), Field::new("value", INTEGER, true)]);
    (Field::new_struct("entries", fields.clone(), false).into(), fields)
}

fn histograms(lists: &ListArray) -> Result<ArrayRef> {
    let (tallies, (field, fields)) = (tallies(lists)?, entries(lists.value_type()));
    let (places, counts): (Vec<u32>, Vec<i64>) = tallies.iter().flatten().copied().unzip();
    let columns = vec![take(lists.values(), &UInt32Array::from(places), None)?, Arc::new(Int64Array::from(counts))];
    let (offsets, entries) =
        (OffsetBuffer::from_lengths(tallies.iter().map(Vec::len)), StructArray::try_new(fields, columns, None)?);
    Ok(Arc::new(MapArray::try_new(field, offsets, entries, lists.nulls().cloned(), false)?))
}

fn of_floats(lists: &ListArray, statistic: fn(&[f64]) -> Option<f64>) -> ArrayRef {
    Arc::new(Float64Array::from_iter(lists.iter().map(|list| statistic(list?.as_primitive::<Float64Type>().values()))))
}

/// The excess kurtosis, corrected for the size of the sample.
fn kurtosis(values: &[f64]) -> Option<f64> {
    let count = values.len() as f64;
    let mean = values.iter().sum::<f64>() / count;
    let [second, fourth] = [2, 4].map(|power| values.iter().map(|it| (it - mean).powi(power)).sum::<f64>() / count);
    let excess = (count + 1.0) * fourth / second.powi(2) - 3.0 * (count - 1.0);
    let is_defined = count > 3.0 && values.iter().any(|it| *it != values[0]);
    is_defined.then(|| (count - 1.0) * excess / ((count - 2.0) * (count - 3.0)))
}

/// The median of the distances from the median.
fn median_deviation(values: &[f64]) -> Option<f64> {
    let median = |mut values: Vec<f64>| {
        values.sort_unstable_by(|a, b| a.partial_cmp(b).unwrap_or(a.is_nan().cmp(&b.is_nan())));
        Some(values.get(values.len() / 2)?.midpoint(values[(values.len() - 1) / 2]))
    };
    let middle = median(values.to_vec())?;
    median(values.iter().map(|it| (it - middle).abs()).collect())
}
