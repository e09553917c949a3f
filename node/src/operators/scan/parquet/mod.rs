//! Reading a Parquet row group, in up to three steps. The first two narrow the batches that are wanted.
//!
//! 1. The page indexes and Bloom filters of the predicates' columns.
//! 2. The columns that are tested, if those are the narrow ones and most batches have had no row that passes.
//! 3. The pages of the other columns that have wanted rows.

mod chunks;
mod indexes;
mod pages;
mod rle;
mod slices;
mod snappy;
mod strings;

use std::ops::Range;

use evenkeel_common::{Error, Result};
use evenkeel_storage::io::Object;
use parquet::arrow::arrow_reader::ArrowReaderMetadata;
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::reader::ChunkReader;

use self::chunks::{Column, Fetched};
use super::filter::{Batches, PartFilter};
use super::lazy_column::{Absent, ColumnReader, Renamed};
use super::part::Step;
use crate::kernels::batches::rows_that_fit;

/// Saving less than this is not worth another request.
const LATE_BYTES_MIN: u64 = 256 << 10;
/// A store sends this much in the time that it takes to begin a response.
const REQUEST_WORTH_BYTES: u64 = 2 << 20;
/// The batches that one activation tests in the second step.
const TESTED_BATCHES: usize = 16;

/// The chunks of a row group that a scan reads. There are none if a runtime filter that `is_complete` rules it out, or if so few
/// rows pass that reading it in steps saves more time than the further requests take.
pub fn ranges_to_read_ahead(
    (footer, group): (&ArrowReaderMetadata, usize),
    columns: &[Option<usize>],
    filter: &PartFilter,
    is_complete: bool,
) -> Vec<Range<u64>> {
    let Some(about) = footer.metadata().row_groups().get(group) else { return Vec::new() };
    let columns = Vec::from_iter(columns.iter().map(|root| Some(Column::new(footer, group, (*root)?))));
    let ranges = Vec::from_iter(columns.iter().flatten().flat_map(Column::whole));
    let bytes = ranges.iter().map(|range| range.end - range.start).fold(0, u64::saturating_add);
    let is_ruled_out = is_complete && filter.rules_out(about.num_rows() as usize, |at| columns[at].as_ref()?.span());
    if is_ruled_out || (bytes > REQUEST_WORTH_BYTES && filter.history().are_most_batches_empty()) {
        Vec::new()
    } else {
        ranges
    }
}

pub struct GroupRead {
    file: Object,
    /// None where the file lacks one.
    columns: Vec<Option<Column>>,
    filter: PartFilter,
    rows: usize,
    batch_rows: usize,
    /// The chunks are read at once if they have at most this many bytes, and otherwise page by page.
    read_bytes_max: u64,
    /// For each batch, whether it may have a row that passes.
    wanted: Vec<bool>,
    fetched: Fetched,
}

impl GroupRead {
    pub fn begin(
        file: &Object,
        (footer, group): (&ArrowReaderMetadata, usize),
        (columns, deleted): (&[Option<usize>], Option<&[u8]>),
        mut filter: PartFilter,
        batch_rows: usize,
        read_bytes_max: usize,
    ) -> Result<Step> {
        let about =
            footer.metadata().row_groups().get(group).ok_or_else(|| Error::invalid("a row group is missing"))?;
        let rows = usize::try_from(about.num_rows()).map_err(Error::invalid)?;
        deleted.map_or(Ok(()), |deleted| filter.exclude(deleted, rows))?;
        let columns = Vec::from_iter(columns.iter().map(|root| Some(Column::new(footer, group, (*root)?))));
        if filter.rules_out(rows, |at| columns[at].as_ref()?.span()) {
            return Ok(Step::nothing());
        }
        // An encoded value can be far smaller than a decoded one.
        let decoded = |chunk: &ColumnChunkMetaData| chunk.uncompressed_size().max(chunk.num_values().saturating_mul(8));
        let chunks = columns.iter().flatten().flat_map(Column::chunks);
        let decoded_bytes = chunks.map(|chunk| decoded(chunk) as usize).fold(0, usize::saturating_add);
        let batch_rows = rows_that_fit(decoded_bytes / rows.max(1), batch_rows);
        let (file, read_bytes_max, wanted, fetched) =
            (file.clone(), read_bytes_max as u64, Vec::new(), Fetched::default());
        Self { file, columns, filter, rows, batch_rows, read_bytes_max, wanted, fetched }.read_indexes()
    }

    fn chosen(&self, is_chosen: impl Fn(usize) -> bool) -> impl Iterator<Item = &Column> {
        self.columns.iter().enumerate().filter(move |(at, _)| is_chosen(*at)).flat_map(|(_, column)| column)
    }

    /// The size of the chunks of some columns.
    fn bytes(&self, is_chosen: impl Fn(usize) -> bool) -> u64 {
        self.chosen(is_chosen).flat_map(Column::whole).map(|range| range.end - range.start).fold(0, u64::saturating_add)
    }

    fn fetch(mut self, mut ranges: Vec<Range<u64>>, then: fn(Self) -> Result<Step>) -> Step {
        ranges.retain(|range| self.fetched.get(range).is_none());
        Step::read(ranges.clone(), move |bytes| {
            self.fetched.add(&ranges, bytes);
            self.columns
                .iter_mut()
                .flatten()
                .filter(|it| it.locations.is_none())
                .for_each(|it| it.locate_pages(&self.fetched));
            then(self)
        })
    }

    /// Those of some indexes that are in the file, and are small beside what they can save.
    fn affordable(&self, ranges: impl Iterator<Item = Range<u64>>) -> Vec<Range<u64>> {
        let bytes_max = (self.bytes(|_| true) / 4).min(self.read_bytes_max);
        ranges.filter(|range| range.end <= self.file.version.bytes && range.end - range.start <= bytes_max).collect()
    }

    fn offset_indexes(&self) -> Vec<Range<u64>> {
        self.affordable(self.columns.iter().flatten().filter_map(Column::offset_index))
    }

    /// The batches that have some of `rows`.
    fn batches_of(&self, rows: Range<usize>) -> Range<usize> {
        rows.start / self.batch_rows..rows.end.div_ceil(self.batch_rows)
    }

    fn is_wanted(&self, batch: usize) -> bool {
        self.wanted.get(batch) != Some(&false)
    }

    fn rule_out(&mut self, batches: Range<usize>) {
        self.wanted.resize(self.wanted.len().max(batches.end), true);
        batches.for_each(|batch| self.wanted[batch] = false);
    }

    fn wanted_ranges(&self, is_chosen: impl Fn(usize) -> bool) -> Vec<Range<u64>> {
        self.chosen(is_chosen)
            .flat_map(|column| column.ranges(|rows| self.batches_of(rows).any(|batch| self.is_wanted(batch))))
            .collect()
    }

    fn read_indexes(self) -> Result<Step> {
        if self.file.has_read_ahead() {
            return self.read_the_rest();
        }
        let of_predicate = |(at, predicate, _)| {
            let column: &Column = Option::as_ref(&self.columns[at])?;
            Some([column.bloom_filter(predicate), column.column_index().filter(|_| self.rows > self.batch_rows)])
        };
        let ranges = self.affordable(self.filter.predicates().filter_map(of_predicate).flatten().flatten());
        if ranges.is_empty() || !self.filter.history().may_try_indexes() {
            return self.read_tested_columns();
        }
        let ranges = [ranges, self.offset_indexes()].concat();
        Ok(self.fetch(ranges, Self::apply_indexes))
    }

    fn apply_indexes(mut self) -> Result<Step> {
        let mut ruled_out = Vec::new();
        for (at, predicate, data_type) in self.filter.predicates() {
            let Some(column) = &self.columns[at] else { continue };
            ruled_out.extend(column.is_ruled_out_by_bloom_filter(predicate, &self.fetched).then_some(0..self.rows));
            ruled_out.extend(column.pages_ruled_out(predicate, data_type, &self.fetched).unwrap_or_default());
        }
        ruled_out.sort_by_key(|rows| rows.start);
        ruled_out.dedup_by(|next, run| (next.start <= run.end).then(|| run.end = run.end.max(next.end)).is_some());
        for rows in ruled_out {
            let end =
                if rows.end == self.rows { rows.end.div_ceil(self.batch_rows) } else { rows.end / self.batch_rows };
            self.rule_out(rows.start.div_ceil(self.batch_rows)..end);
        }
        self.filter.history().note_indexes(self.wanted.contains(&false));
        self.read_tested_columns()
    }

    fn read_tested_columns(self) -> Result<Step> {
        let is_tested = |at| self.filter.tests(at);
        let (tested, others) = (self.bytes(is_tested), self.bytes(|at| !is_tested(at)));
        let pays = others >= LATE_BYTES_MIN.max(2 * tested) && self.filter.history().are_most_batches_empty();
        if !pays || tested > self.read_bytes_max || !self.filter.is_repeatable() || self.is_done() {
            return self.read_the_rest();
        }
        let ranges = [self.wanted_ranges(is_tested), self.offset_indexes()].concat();
        Ok(self.fetch(ranges, |this| {
            let batches = this.batches(&this.fetched, |at| this.filter.tests(at))?;
            this.test(batches, 0)
        }))
    }

    /// Finds the batches without a row that passes, from the `first` on. Those that have one are tested again later.
    fn test(mut self, mut batches: Batches, first: usize) -> Result<Step> {
        let (count, mut with_rows) = (self.batches_of(0..self.rows).end, 0);
        let end = count.min(first + TESTED_BATCHES);
        for batch in first..end {
            if self.is_wanted(batch) && batches.has_rows(batch, &mut self.filter)? {
                with_rows += 1;
            } else {
                self.rule_out(batch..batch + 1);
            }
        }
        if end == count || 2 * with_rows > TESTED_BATCHES {
            return self.read_the_rest();
        }
        Ok(Step::Pause(Box::new(move || self.test(batches, end))))
    }

    fn is_done(&self) -> bool {
        !self.batches_of(0..self.rows).any(|batch| self.is_wanted(batch))
    }

    fn read_the_rest(self) -> Result<Step> {
        if self.is_done() {
            return Ok(Step::nothing());
        }
        let ranges = self.wanted_ranges(|_| true);
        if ranges.iter().map(|range| range.end.saturating_sub(range.start)).fold(0, u64::saturating_add)
            > self.read_bytes_max
        {
            let batches = self.batches(&self.file, |_| true)?;
            return Ok(Step::DecodeInBackground(batches.stream(self.wanted, self.filter)));
        }
        Ok(self.fetch(ranges, |this| {
            Ok(Step::Decode(this.batches(&this.fetched, |_| true)?.stream(this.wanted, this.filter)))
        }))
    }

    fn batches(
        &self,
        file: &(impl ChunkReader + Clone + 'static),
        is_chosen: impl Fn(usize) -> bool,
    ) -> Result<Batches> {
        let reader = |(at, column): (usize, &Option<Column>)| match column {
            Some(column) if is_chosen(at) => {
                let reader = column.reader(file.clone(), self.batch_rows).map_err(Error::invalid)?;
                Ok(self
                    .filter
                    .stored_type(at)
                    .into_iter()
                    .fold(reader, |reader, stored| Box::new(Renamed(reader, stored))))
            }
            _ => Ok(Box::new(Absent) as Box<dyn ColumnReader>),
        };
        Ok(Batches::new(
            self.columns.iter().enumerate().map(reader).collect::<Result<_>>()?,
            self.rows,
            self.batch_rows,
        ))
    }
}
