//! One column of the rows that a scan is looking at, decoded no further than it has to be.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use arrow::buffer::Buffer;
use arrow::compute::{concat, take};
use arrow::datatypes::{DataType, Int32Type, Int64Type};
use evenkeel_common::Result;
use evenkeel_common::expr::conform;

use crate::kernels::gather::fixed_width;

#[derive(Clone)]
pub struct LazyColumn {
    /// Each row's value, or a dictionary. Decimals are still the integers that the file has.
    values: ArrayRef,
    /// With a dictionary, each row's position in it.
    pub codes: Option<UInt32Array>,
    /// The column's type in its file.
    data_type: DataType,
}

impl From<ArrayRef> for LazyColumn {
    fn from(values: ArrayRef) -> Self {
        Self { data_type: values.data_type().clone(), values, codes: None }
    }
}

impl LazyColumn {
    /// Every code must be inside `values`.
    pub fn new(values: ArrayRef, codes: Option<UInt32Array>, data_type: &DataType) -> Self {
        Self { values, codes, data_type: data_type.clone() }
    }

    pub fn len(&self) -> usize {
        self.codes.as_ref().map_or(self.values.len(), Array::len)
    }

    pub fn slice(&self, start: usize, rows: usize) -> Self {
        match &self.codes {
            Some(codes) => Self { codes: Some(codes.slice(start, rows)), ..self.clone() },
            None => Self { values: self.values.slice(start, rows), ..self.clone() },
        }
    }

    /// Joins the columns of neighbouring pages of one column chunk, which has one dictionary at most.
    pub fn concat(mut parts: Vec<Self>) -> Result<Self> {
        if parts.len() == 1 {
            return Ok(parts.remove(0));
        }
        if let Some(codes) =
            parts.iter().map(|part| Some(part.codes.as_ref()? as &dyn Array)).collect::<Option<Vec<_>>>()
        {
            return Ok(Self { codes: Some(concat(&codes)?.as_primitive().clone()), ..parts[0].clone() });
        }
        let arrays = parts.iter().map(|part| part.select(None, &part.data_type)).collect::<Result<Vec<_>>>()?;
        Ok(concat(&arrays.iter().map(AsRef::as_ref).collect::<Vec<_>>())?.into())
    }

    /// Its dictionary, as a column of its own.
    pub fn dictionary(&self) -> Option<Self> {
        self.codes.is_some().then(|| Self { codes: None, ..self.clone() })
    }

    /// The values of some rows, or of all, as type `to`.
    pub fn select(&self, rows: Option<&UInt32Array>, to: &DataType) -> Result<ArrayRef> {
        let values = match (&self.codes, rows) {
            (Some(codes), Some(rows)) => take(&self.values, &take(codes, rows, None)?, None)?,
            (Some(at), None) | (None, Some(at)) => take(&self.values, at, None)?,
            (None, None) => self.values.clone(),
        };
        let wide: Vec<i128> = match (values.data_type(), &self.data_type) {
            (DataType::Int32, DataType::Decimal128(..)) => {
                values.as_primitive::<Int32Type>().values().iter().map(|v| i128::from(*v)).collect()
            }
            (DataType::Int64, DataType::Decimal128(..)) => {
                values.as_primitive::<Int64Type>().values().iter().map(|v| i128::from(*v)).collect()
            }
            _ => return conform(values, to),
        };
        conform(fixed_width(&self.data_type, Buffer::from_vec(wide), values.len(), values.nulls().cloned())?, to)
    }
}

/// A column of one part of a file.
pub trait ColumnReader: Send {
    /// Skips some rows, and gives the next. The skipped ones may never be decoded.
    fn read(&mut self, skip: usize, rows: usize) -> Result<LazyColumn>;
}

/// A column that a file lacks.
pub struct Absent;

impl ColumnReader for Absent {
    fn read(&mut self, _: usize, rows: usize) -> Result<LazyColumn> {
        Ok((Arc::new(arrow::array::NullArray::new(rows)) as ArrayRef).into())
    }
}
