//! One column of the rows that a scan is looking at, decoded no further than it has to be.

use arrow::array::{Array, ArrayRef, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::DataType;
use evenkeel_common::Result;
use evenkeel_common::expr::{conform, relabel};

/// The code of a NULL.
pub const NO_CODE: u32 = u32::MAX;

/// A batch of a column. Its methods take some of the rows, in rising order, or none for all.
pub trait LazyColumn {
    /// The rows' values, as type `to`.
    fn select(&self, rows: Option<&UInt32Array>, to: &DataType) -> Result<ArrayRef>;

    /// The column as codes, if it is stored so. All the batches of a part have the same dictionary.
    fn coded(&self) -> Option<&dyn CodedColumn> {
        None
    }
}

pub trait CodedColumn {
    fn dictionary_len(&self) -> usize;
    fn dictionary(&self, to: &DataType) -> Result<ArrayRef>;
    /// Each row's position in the dictionary, or [`NO_CODE`].
    fn codes(&self, rows: Option<&UInt32Array>) -> Result<Vec<u32>>;
}

impl LazyColumn for ArrayRef {
    fn select(&self, rows: Option<&UInt32Array>, to: &DataType) -> Result<ArrayRef> {
        conform(rows.map_or_else(|| Ok(self.clone()), |rows| take(self, rows, None))?, to)
    }
}

/// So many rows with one value.
pub struct Constant(pub ArrayRef, pub usize);

impl LazyColumn for Constant {
    fn select(&self, rows: Option<&UInt32Array>, to: &DataType) -> Result<ArrayRef> {
        Ok(take(&self.dictionary(to)?, &UInt32Array::from(self.codes(rows)?), None)?)
    }

    fn coded(&self) -> Option<&dyn CodedColumn> {
        Some(self)
    }
}

impl CodedColumn for Constant {
    fn dictionary_len(&self) -> usize {
        1
    }

    fn dictionary(&self, to: &DataType) -> Result<ArrayRef> {
        conform(self.0.clone(), to)
    }

    fn codes(&self, rows: Option<&UInt32Array>) -> Result<Vec<u32>> {
        Ok(vec![0; rows.map_or(self.1, Array::len)])
    }
}

/// A column of one part of a file.
pub trait ColumnReader: Send {
    /// Skips some rows, and gives the next. The skipped ones may never be decoded.
    fn read(&mut self, skip: usize, rows: usize) -> Result<Box<dyn LazyColumn>>;
}

/// A nested column or its reader, with the type under whose names the file has its fields.
pub struct Renamed<T>(pub T, pub DataType);

impl ColumnReader for Renamed<Box<dyn ColumnReader>> {
    fn read(&mut self, skip: usize, rows: usize) -> Result<Box<dyn LazyColumn>> {
        Ok(Box::new(Renamed(self.0.read(skip, rows)?, self.1.clone())))
    }
}

impl LazyColumn for Renamed<Box<dyn LazyColumn>> {
    fn select(&self, rows: Option<&UInt32Array>, to: &DataType) -> Result<ArrayRef> {
        relabel(&self.0.select(rows, &self.1)?, to)
    }
}

/// A column that a file lacks.
pub struct Absent;

impl ColumnReader for Absent {
    fn read(&mut self, _: usize, rows: usize) -> Result<Box<dyn LazyColumn>> {
        Ok(Box::new(arrow::array::new_null_array(&DataType::Null, rows)))
    }
}
