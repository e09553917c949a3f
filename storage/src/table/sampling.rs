//! Drawing a column's sample from a few of a table's pieces, when it is first needed.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use arrow::compute::{concat, take};
use evenkeel_common::catch_panic;
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;

use super::data_file::{Bounds, DataFile, Description};
use super::sample::{RUN_ROWS, SAMPLE_ROWS, Sample, is_sampled};
use super::statistics::as_number;
use crate::formats::{Contents, pull};
use crate::io::Object;

/// One in so many pieces is read, so that a first query pays little for it.
const PIECES_PER_SAMPLED: usize = 24;
const SAMPLED_PIECES_MAX: usize = 8;
/// The runs come from the first so many rows of a piece: of a table's only one, and of any other.
const SPANNED_ROWS: [usize; 2] = [128 << 10, 16 << 10];
/// The sampled values of a table with more columns are not sent to the coordinator.
const DESCRIBED_COLUMNS_MAX: usize = 32;

impl DataFile {
    /// Describes a table's files. The planner uses only the samples of the largest.
    pub fn describe(files: &[Arc<Self>]) -> Vec<Description> {
        let largest = files.iter().max_by_key(|file| file.rows()).map(|file| &file.path);
        let describe = |file: &Arc<Self>| {
            file.description(|at| {
                let sample = (Some(&file.path) == largest).then(|| file.sample(files, at))??;
                Some(if file.schema.fields().len() > DESCRIBED_COLUMNS_MAX { sample.summary() } else { sample.clone() })
            })
        };
        files.iter().map(describe).collect()
    }

    /// A sample of one of its columns, over all the `files` of its table. If they cannot be read, the scan will say why.
    pub fn sample(&self, files: &[Arc<Self>], column: usize) -> Option<&Sample> {
        self.samples[column].get_or_init(|| catch_panic(|| Ok(self.draw(files, column))).ok()?).as_ref()
    }

    fn draw(&self, files: &[Arc<Self>], column: usize) -> Option<Sample> {
        let alike = files.iter().filter(|file| file.schema == self.schema);
        let pieces = Vec::from_iter(alike.flat_map(|file| (0..file.pieces.len()).map(move |at| (file, at))));
        let is_small = pieces.len() <= SAMPLED_PIECES_MAX
            && pieces.iter().map(|(file, at)| file.pieces[*at].1).sum::<u64>() <= SAMPLE_ROWS as u64;
        let count =
            if is_small { pieces.len() } else { (pieces.len() / PIECES_PER_SAMPLED).clamp(1, SAMPLED_PIECES_MAX) };
        let (mut runs, mut pieces_span) = (Vec::new(), None::<f64>);
        for (file, at) in (0..count.min(pieces.len())).map(|nth| pieces[(2 * nth + 1) * pieces.len() / (2 * count)]) {
            let rows = SPANNED_ROWS[usize::from(pieces.len() > 1)].min(file.pieces[at].1 as usize);
            let (wanted, mut first) = (if is_small { rows } else { SAMPLE_ROWS / count }.max(1), 0);
            let stride = (RUN_ROWS * rows).div_ceil(wanted).max(RUN_ROWS);
            pieces_span = pieces_span.into_iter().chain(file.span(at, column)).reduce(f64::max);
            let mut batches = file.first_values(at, column)?;
            while first < rows {
                let values = batches.next()??;
                let chosen = (first..rows.min(first + values.len())).filter(|row| is_sampled(*row, stride));
                let chosen =
                    take(&values, &UInt32Array::from_iter_values(chosen.map(|row| (row - first) as u32)), None).ok()?;
                runs.push(chosen.as_string_view_opt().map_or(chosen.clone(), |strings| Arc::new(strings.gc())));
                first += values.len();
            }
        }
        let mut sample = Sample::of(concat(&Vec::from_iter(runs.iter().map(AsRef::as_ref))).ok()?)?;
        sample.pieces_span = pieces_span;
        Some(sample)
    }

    fn span(&self, piece: usize, column: usize) -> Option<f64> {
        let Bounds { min, max, .. } = self.bounds(column)?;
        Some(as_number(&max.slice(piece, 1))?.first()? - as_number(&min.slice(piece, 1))?.first()?)
    }

    /// A column of one piece, batch by batch.
    fn first_values(&self, piece: usize, column: usize) -> Option<Box<dyn Iterator<Item = Option<ArrayRef>>>> {
        if let Some(constant) = self.constant(column) {
            let values = take(constant.column(0), &UInt32Array::from(vec![0; SAMPLE_ROWS]), None).ok();
            return Some(Box::new(std::iter::repeat(values)));
        }
        let metadata = self.metadata.as_ref()?;
        let file = Object::open(&metadata.storage, &self.path, self.version).ok()?;
        let Contents::Parquet(footer) = &metadata.contents else {
            let pulled = pull(&file, &self.format, &self.pieces[piece].0, vec![column], SAMPLE_ROWS).ok()?;
            return Some(Box::new(
                pulled.map_while(Result::ok).flatten().map(move |block| block.ok()?.column(column).ok()),
            ));
        };
        let reader = ParquetRecordBatchReaderBuilder::new_with_metadata(file, footer.clone());
        let only = ProjectionMask::roots(reader.parquet_schema(), [column]);
        let reader =
            reader.with_projection(only).with_row_groups(vec![piece]).with_batch_size(SAMPLE_ROWS).build().ok()?;
        Some(Box::new(reader.map(|batch| Some(batch.ok()?.column(0).clone()))))
    }
}
