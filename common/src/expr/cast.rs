//! Giving a column the type that a plan expects of it.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayData, ArrayRef, AsArray, GenericListArray, MapArray, OffsetSizeTrait, StringViewBuilder, StructArray,
    make_array, new_null_array,
};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, FieldRef, Fields};

use crate::Result;

/// Casts `array` if it is not of type `to`. A value that does not fit is an error, never a NULL.
///
/// A struct's fields match by name, and those that it lacks are NULL. Sixteen bytes become text as a UUID.
pub fn conform(array: ArrayRef, to: &DataType) -> Result<ArrayRef> {
    match (array.data_type(), to) {
        (from, _) if from == to => Ok(array),
        (DataType::Struct(from), DataType::Struct(to)) => {
            let array = array.as_struct();
            let column = |field: &FieldRef| match field_named(from, field.name(), to) {
                Some(at) => conform(array.column(at).clone(), field.data_type()),
                None => Ok(new_null_array(field.data_type(), array.len())),
            };
            let columns = to.iter().map(column).collect::<Result<_>>()?;
            Ok(Arc::new(StructArray::try_new_with_length(to.clone(), columns, array.nulls().cloned(), array.len())?))
        }
        (DataType::List(_), DataType::List(item) | DataType::LargeList(item)) => list::<i32>(&array, item, to),
        (DataType::LargeList(_), DataType::List(item) | DataType::LargeList(item)) => list::<i64>(&array, item, to),
        (DataType::Map(..), DataType::Map(entry, is_sorted)) => {
            let (map, DataType::Struct(fields)) = (array.as_map(), entry.data_type()) else {
                return strict(&array, to);
            };
            let columns = map.entries().columns().iter().zip(fields);
            let columns = columns.map(|(column, field)| conform(column.clone(), field.data_type()));
            let entries = StructArray::try_new(fields.clone(), columns.collect::<Result<_>>()?, None)?;
            let (offsets, nulls) = (map.offsets().clone(), map.nulls().cloned());
            Ok(Arc::new(MapArray::try_new(entry.clone(), offsets, entries, nulls, *is_sorted)?))
        }
        (DataType::FixedSizeBinary(16), _) if to.is_string() => conform(uuid_texts(&array), to),
        _ => strict(&array, to),
    }
}

/// The same values as type `to`, which differs only in the names of its fields.
pub fn relabel(array: &dyn Array, to: &DataType) -> Result<ArrayRef> {
    fn relabelled(data: ArrayData, to: &DataType) -> Result<ArrayData> {
        let fields = match to {
            DataType::Struct(fields) => &fields[..],
            DataType::List(item) | DataType::Map(item, _) => std::slice::from_ref(item),
            _ => return Ok(data),
        };
        let children =
            data.child_data().iter().zip(fields).map(|(child, it)| relabelled(child.clone(), it.data_type()));
        let children = children.collect::<Result<_>>()?;
        Ok(data.into_builder().data_type(to.clone()).child_data(children).build()?)
    }
    relabelled(array.to_data(), to).map(make_array)
}

fn strict(array: &dyn Array, to: &DataType) -> Result<ArrayRef> {
    Ok(cast_with_options(array, to, &CastOptions { safe: false, ..CastOptions::default() })?)
}

/// The position in `fields` of what stands for `name`, which is one of `wanted`. A name in another case does, unless
/// it is wanted itself.
pub fn field_named(fields: &Fields, name: &str, wanted: &Fields) -> Option<usize> {
    let is_like =
        |field: &FieldRef| field.name().to_lowercase() == name.to_lowercase() && wanted.find(field.name()).is_none();
    fields.find(name).map(|(at, _)| at).or_else(|| fields.iter().position(is_like))
}

fn list<O: OffsetSizeTrait>(array: &ArrayRef, item: &FieldRef, to: &DataType) -> Result<ArrayRef> {
    if !item.data_type().is_nested() && !item.data_type().is_string() {
        return strict(array, to);
    }
    let (_, offsets, values, nulls) = array.as_list::<O>().clone().into_parts();
    strict(&GenericListArray::try_new(item.clone(), offsets, conform(values, item.data_type())?, nulls)?, to)
}

fn uuid_texts(array: &ArrayRef) -> ArrayRef {
    /// Where each byte's two digits are in the text.
    const PLACES: [usize; 16] = [0, 2, 4, 6, 9, 11, 14, 16, 19, 21, 24, 26, 28, 30, 32, 34];
    let (mut texts, mut text) = (StringViewBuilder::with_capacity(array.len()), [b'-'; 36]);
    for uuid in array.as_fixed_size_binary() {
        for (byte, at) in uuid.unwrap_or_default().iter().zip(PLACES) {
            [text[at], text[at + 1]] = [byte >> 4, byte & 15].map(|digit| b"0123456789abcdef"[usize::from(digit)]);
        }
        texts.append_option(uuid.and(str::from_utf8(&text).ok()));
    }
    Arc::new(texts.finish())
}
