//! Ruling rows out by a column's page index and its Bloom filter, which lie apart from the footer. One that cannot be
//! read rules nothing out.

use std::any::Any;
use std::ops::Range;
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion_common::ScalarValue;
use datafusion_expr::expr::InList;
use datafusion_expr::{BinaryExpr, Expr, Operator};
use evenkeel_storage::table::{Bounds, Pieces};
use parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use parquet::basic::Type;
use parquet::bloom_filter::Sbbf;
use parquet::file::metadata::page_index::PageIndexProvider;
use parquet::file::page_index::column_index::ColumnIndexMetaData;
use parquet::file::page_index::index_reader::{decode_column_index, decode_offset_index};
use parquet::file::page_index::offset_index::{OffsetIndexMetaData, PageLocation};

use super::chunks::{Column, Fetched};

impl Column {
    pub fn offset_index(&self) -> Option<Range<u64>> {
        self.flat()?.offset_index_range()
    }

    pub fn column_index(&self) -> Option<Range<u64>> {
        self.offset_index().and(self.flat()?.column_index_range())
    }

    /// Where its Bloom filter is, if that could show that `predicate` holds of no row.
    pub fn bloom_filter(&self, predicate: &Expr) -> Option<Range<u64>> {
        let chunk = self.flat().filter(|_| needs_any(predicate, &|value| self.as_stored(value).is_some()))?;
        let start = u64::try_from(chunk.bloom_filter_offset()?).ok()?;
        Some(start..start + u64::try_from(chunk.bloom_filter_length()?).ok()?)
    }

    /// The bytes that a Bloom filter of this column has hashed for a value.
    fn as_stored(&self, value: &ScalarValue) -> Option<Vec<u8>> {
        match (self.flat()?.column_type(), value) {
            _ if value.data_type() != *self.data_type() => None,
            (Type::INT32, ScalarValue::Int32(value) | ScalarValue::Date32(value)) => {
                Some((*value)?.to_le_bytes().into())
            }
            (Type::INT64, ScalarValue::Int64(value)) => Some((*value)?.to_le_bytes().into()),
            (Type::BYTE_ARRAY, ScalarValue::Utf8View(text)) => text.clone().map(String::into_bytes),
            _ => None,
        }
    }

    pub fn is_ruled_out_by_bloom_filter(&self, predicate: &Expr, fetched: &Fetched) -> bool {
        let filter = self.bloom_filter(predicate).and_then(|range| Sbbf::from_bytes(&fetched.get(&range)?).ok());
        filter.filter(|filter| filter.num_blocks() > 0).is_some_and(|filter| {
            needs_any(predicate, &|value| self.as_stored(value).is_some_and(|bytes| !filter.check(&bytes[..])))
        })
    }

    /// Takes in its offset index, if that has been fetched.
    pub fn locate_pages(&mut self, fetched: &Fetched) {
        let index = self.offset_index().and_then(|range| decode_offset_index(&fetched.get(&range)?).ok());
        let is_sound = |pages: &Vec<PageLocation>| {
            let rows = pages.iter().map(|page| page.first_row_index).chain([self.rows() as i64]);
            let starts = pages.iter().map(|page| page.offset as u64);
            let inside = |chunk: Range<u64>| starts.clone().all(|start| chunk.contains(&start));
            rows.clone().next() == Some(0) && rows.is_sorted_by(|a, b| a < b) && self.whole().all(inside)
        };
        self.locations = index.map(|index| index.page_locations().clone()).filter(is_sound);
    }

    /// The rows of the pages in which `predicate`, which takes the column as `data_type`, holds of none.
    pub fn pages_ruled_out(
        &self,
        predicate: &Expr,
        data_type: &DataType,
        fetched: &Fetched,
    ) -> Option<Vec<Range<usize>>> {
        let index = decode_column_index(&fetched.get(&self.column_index()?)?, self.flat()?.column_type()).ok()?;
        let rows = Vec::from_iter(self.page_rows().map(|rows| rows.len() as u64));
        if index.num_pages() != rows.len() as u64 || data_type != self.data_type() {
            return None;
        }
        let (schema, index) = (self.footer.schema(), OneIndex(index));
        let converter =
            StatisticsConverter::try_new(schema.field(self.root).name(), schema, self.footer.parquet_schema());
        let (converter, group) = (converter.ok()?, [&self.group]);
        let bounds = Bounds {
            min: converter.data_page_mins(&index, group).ok()?,
            max: converter.data_page_maxes(&index, group).ok()?,
            nulls: Arc::new(converter.data_page_null_counts(&index, group).ok()?),
        };
        let ruled_out = Pieces { rows: &rows, bounds: &|_| Some(&bounds) }.ruled_out(predicate)?;
        Some(self.page_rows().zip(&ruled_out).filter(|(_, is_out)| *is_out).map(|(rows, _)| rows).collect())
    }
}

/// Whether a predicate of one column holds only where that equals one of some constants, all of which are `such`.
fn needs_any(predicate: &Expr, such: &dyn Fn(&ScalarValue) -> bool) -> bool {
    let is_such = |column: &Expr, value: &Expr| column.try_as_col().is_some() && value.as_literal().is_some_and(such);
    match predicate {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
            Operator::And => needs_any(left, such) || needs_any(right, such),
            Operator::Or => needs_any(left, such) && needs_any(right, such),
            Operator::Eq => is_such(left, right) || is_such(right, left),
            _ => false,
        },
        Expr::InList(InList { expr, list, negated: false }) => list.iter().all(|item| is_such(expr, item)),
        _ => false,
    }
}

/// The index of the one chunk that is asked about.
#[derive(Debug)]
struct OneIndex(ColumnIndexMetaData);

impl PageIndexProvider for OneIndex {
    fn has_offset_indexes(&self) -> bool {
        false
    }

    fn has_column_indexes(&self) -> bool {
        true
    }

    fn column_index(&self, _: usize, _: usize) -> Option<&ColumnIndexMetaData> {
        Some(&self.0)
    }

    fn offset_index(&self, _: usize, _: usize) -> Option<&OffsetIndexMetaData> {
        None
    }

    fn num_data_pages(&self, _: usize, _: usize) -> Option<usize> {
        Some(self.0.num_pages() as usize)
    }

    fn as_any(&self) -> &dyn Any {
        self
    }
}
