//! What is known about one file of a table, without reading it again.

use std::fs::File;
use std::io::{Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use crate::files::{self, Stamp};
use crate::plan::{Format, Piece, Rows, Shape};
use crate::{Error, Result};
use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::SchemaRef;
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ParquetRecordBatchReaderBuilder};
use serde::{Deserialize, Serialize};

use super::csv;
use super::source::{FileKind, Source};
use super::statistics::{SAMPLE_ROWS, Sample};

/// One file of a table.
#[derive(Debug)]
pub struct DataFile {
    /// The node on whose own disk it is. Without one, every node can read it.
    pub owner: Option<String>,
    /// Where it is.
    pub path: PathBuf,
    /// The version that these facts are of.
    pub stamp: Stamp,
    /// Its own columns.
    pub schema: SchemaRef,
    /// How to read it.
    pub format: Format,
    /// Each with its number of rows.
    pub pieces: Vec<(Piece, u64)>,
    footer: Option<ArrowReaderMetadata>,
    /// By column, found when first needed.
    bounds: Vec<OnceLock<Option<Bounds>>>,
    samples: Vec<OnceLock<Option<Sample>>>,
}

/// A column's statistics, with a value for each piece. NULL is "not known".
#[derive(Debug)]
pub struct Bounds {
    /// The least values.
    pub min: ArrayRef,
    /// The greatest.
    pub max: ArrayRef,
    /// The numbers of NULLs.
    pub nulls: ArrayRef,
}

/// All that is known of a file, for a process that cannot read it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Description {
    path: PathBuf,
    stamp: Stamp,
    shape: Shape,
    format: Format,
    pieces: Vec<(Piece, u64)>,
    columns: Vec<(Option<Rows>, Option<Sample>)>,
}

impl DataFile {
    /// Describes a table's files. The planner uses only the samples of the largest.
    pub fn describe(files: &[Arc<Self>]) -> Vec<Description> {
        let largest = files.iter().max_by_key(|file| file.rows()).map(|file| &file.path);
        let describe = |file: &Arc<Self>| {
            let column = |at| {
                let bounds = file.bounds(at).and_then(|Bounds { min, max, nulls }| {
                    RecordBatch::try_from_iter([min, max, nulls].map(|column| ("", column.clone()))).ok()
                });
                (bounds.map(Rows), (Some(&file.path) == largest).then(|| file.sample(at).cloned()).flatten())
            };
            Description {
                path: file.path.clone(),
                stamp: file.stamp,
                shape: Shape(file.schema.clone()),
                format: file.format.clone(),
                pieces: file.pieces.clone(),
                columns: (0..file.schema.fields().len()).map(column).collect(),
            }
        };
        files.iter().map(describe).collect()
    }

    /// The file that `owner` has described.
    pub fn described(owner: &str, Description { path, stamp, shape, format, pieces, columns }: Description) -> Self {
        let bounds = |rows: Rows| match rows.columns() {
            [min, max, nulls] => Some(Bounds { min: min.clone(), max: max.clone(), nulls: nulls.clone() }),
            _ => None,
        };
        let known =
            columns.into_iter().map(|(rows, sample)| (OnceLock::from(rows.and_then(bounds)), OnceLock::from(sample)));
        let (bounds, samples) = known.unzip();
        Self {
            owner: Some(owner.to_owned()),
            path,
            stamp,
            schema: shape.0,
            format,
            pieces,
            footer: None,
            bounds,
            samples,
        }
    }

    pub(super) fn inspect(source: &Source, path: &Path, file: &File, stamp: Stamp) -> Result<Self> {
        let (schema, format, pieces, footer) = match source.kind_of(path, file)? {
            FileKind::Parquet => {
                let footer = files::read_footer(path, file)?;
                let groups = footer.metadata().row_groups().iter().enumerate();
                let pieces = groups.map(|(at, group)| (Piece::RowGroup(at), group.num_rows().max(0) as u64)).collect();
                (footer.schema().clone(), Format::Parquet, pieces, Some(footer))
            }
            FileKind::Csv { delimiter, has_header } => {
                let inspected = csv::inspect(file, delimiter, has_header, source.schema.as_ref());
                let (layout, pieces) = inspected.map_err(|cause| Error::file(path, cause))?;
                (layout.shape.0.clone(), Format::Csv(layout), pieces, None)
            }
        };
        Ok(Self {
            owner: None,
            path: path.to_owned(),
            stamp,
            bounds: schema.fields().iter().map(|_| OnceLock::new()).collect(),
            samples: schema.fields().iter().map(|_| OnceLock::new()).collect(),
            schema,
            format,
            pieces,
            footer,
        })
    }

    /// Its number of rows.
    pub fn rows(&self) -> u64 {
        self.pieces.iter().map(|(_, rows)| rows).sum()
    }

    /// A column's statistics, if the file has any.
    pub fn bounds(&self, column: usize) -> Option<&Bounds> {
        let read = || {
            let footer = self.footer.as_ref()?;
            let converter =
                StatisticsConverter::try_new(self.schema.field(column).name(), &self.schema, footer.parquet_schema());
            let converter = converter.ok()?.with_missing_null_counts_as_zero(false);
            let groups = footer.metadata().row_groups();
            Some(Bounds {
                min: converter.row_group_mins(groups).ok()?,
                max: converter.row_group_maxes(groups).ok()?,
                nulls: Arc::new(converter.row_group_null_counts(groups).ok()?),
            })
        };
        self.bounds[column].get_or_init(read).as_ref()
    }

    /// A summary of a column's first values. If they cannot be read, the scan will say why.
    pub fn sample(&self, column: usize) -> Option<&Sample> {
        self.samples[column].get_or_init(|| Sample::of(self.first_rows(column)?.column(0))).as_ref()
    }

    fn first_rows(&self, column: usize) -> Option<RecordBatch> {
        let mut file = File::open(&self.path).ok()?;
        if let (Format::Csv(layout), (Piece::Records { bytes, .. }, _)) = (&self.format, self.pieces.first()?) {
            file.seek(SeekFrom::Start(bytes.start)).ok()?;
            let reader = layout.reader(vec![column], SAMPLE_ROWS);
            return reader.build(file).ok()?.next()?.ok();
        }
        let reader = ParquetRecordBatchReaderBuilder::new_with_metadata(file, self.footer.clone()?);
        let only = ProjectionMask::roots(reader.parquet_schema(), [column]);
        reader.with_projection(only).with_batch_size(SAMPLE_ROWS).build().ok()?.next()?.ok()
    }
}
