//! Unnest: a row for each item of some lists. A batch's items leave in bounded batches, however long one list is.

use std::ops::Range;

use arrow::array::{Array, ArrayRef, AsArray, LargeListArray, RecordBatch, UInt64Array};
use arrow::compute::{cast, take};
use arrow::datatypes::{DataType, Field, SchemaRef};
use evenkeel_common::Result;
use evenkeel_common::expr::batch_of;
use evenkeel_common::size::widest_row;

use crate::kernels::batches::rows_that_fit;
use crate::task::{Context, Operator};

pub struct Unnest {
    pub lists: Vec<usize>,
    pub keeps_empty: bool,
    pub made: SchemaRef,
}

/// Where a row's items are among those of the whole column.
fn items_of(lists: &LargeListArray, row: usize) -> Range<usize> {
    let offsets = lists.value_offsets();
    if lists.is_valid(row) { offsets[row] as usize..offsets[row + 1] as usize } else { 0..0 }
}

impl Operator for Unnest {
    fn consume(&self, batch: RecordBatch, cx: &Context) -> Result<()> {
        let as_lists = |at: usize| {
            let item = Field::new_list_field(self.made.field(at).data_type().clone(), true);
            Ok(cast(batch.column(at), &DataType::LargeList(item.into()))?.as_list::<i64>().clone())
        };
        let lists = (0..batch.num_columns()).map(|at| self.lists.contains(&at).then(|| as_lists(at)).transpose());
        let lists: Vec<Option<LargeListArray>> = lists.collect::<Result<_>>()?;
        let length = |row| {
            let lengths = lists.iter().flatten().map(|lists| items_of(lists, row).len());
            lengths.fold(usize::from(self.keeps_empty), usize::max)
        };
        let lengths = Vec::from_iter((0..batch.num_rows()).map(length));
        let mut places = lengths.into_iter().enumerate().flat_map(|(row, length)| (0..length).map(move |at| (row, at)));

        let repeated = batch.columns().iter().zip(&lists).filter(|(_, lists)| lists.is_none());
        let rows_max = rows_that_fit(repeated.map(|(column, _)| widest_row(column)).sum(), cx.batch_rows());
        let made = self.made.clone();
        cx.stream(Box::new(std::iter::from_fn(move || {
            let places = Vec::from_iter(places.by_ref().take(rows_max));
            (!places.is_empty()).then(|| gather(&batch, &lists, &places, &made))
        })))
    }
}

/// The output for `places`, each of which is a row and a position in its lists.
fn gather(
    batch: &RecordBatch,
    lists: &[Option<LargeListArray>],
    places: &[(usize, usize)],
    made: &SchemaRef,
) -> Result<RecordBatch> {
    let rows = UInt64Array::from_iter_values(places.iter().map(|(row, _)| *row as u64));
    let column = |(column, lists): (&ArrayRef, &Option<LargeListArray>)| match lists {
        Some(lists) => {
            let items = places.iter().map(|(row, at)| items_of(lists, *row).nth(*at).map(|item| item as u64));
            take(lists.values(), &items.collect::<UInt64Array>(), None)
        }
        None => take(column, &rows, None),
    };
    batch_of(made, batch.columns().iter().zip(lists).map(column).collect::<Result<_, _>>()?, places.len())
}
