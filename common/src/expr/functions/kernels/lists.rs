//! Functions of a list.

use arrow::array::{Array, AsArray, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::DataType;
use arrow::row::{RowConverter, SortField};
use datafusion_common::plan_err;

use super::super::map;
use super::Internal;

/// The commonest item of a list without NULLs. Of several, it is the least.
pub static KERNELS: &[Internal] = &[Internal::new("list mode", |call| {
    map(&call.args[0], |lists| {
        let lists = lists.as_list::<i32>();
        let converter = RowConverter::new(vec![SortField::new(lists.value_type())])?;
        let keys = converter.convert_columns(std::slice::from_ref(lists.values()))?;
        let commonest = |(row, ends): (usize, &[i32])| {
            let mut items = Vec::from_iter((ends[0]..ends[1]).map(|at| at as u32).filter(|_| lists.is_valid(row)));
            items.sort_unstable_by_key(|at| keys.row(*at as usize));
            let runs = items.chunk_by(|a, b| keys.row(*a as usize) == keys.row(*b as usize));
            runs.rev().max_by_key(|run| run.len()).map(|run| run[0])
        };
        let picked = UInt32Array::from_iter(lists.offsets().windows(2).enumerate().map(commonest));
        Ok(take(lists.values(), &picked, None)?)
    })
})
.returning(|types| match &types[0] {
    DataType::List(item) => Ok(item.data_type().clone()),
    other => plan_err!("{other} is not a list"),
})];
