//! What is known about one file of a table, without reading it again.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use arrow::array::{ArrayRef, Int64Array, RecordBatch, UInt32Array, new_null_array};
use arrow::compute::take;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use bytes::Bytes;
use evenkeel_common::expr::{conform, folded};
use evenkeel_common::plan::text::TextLayout;
use evenkeel_common::plan::{FileVersion, Format, Piece, Rows, Shape};
use parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use serde::{Deserialize, Serialize};

use super::sample::Sample;
use crate::formats::types::with_uuids_as_text;
use crate::formats::{Contents, FileMetadata};

/// One file of a table.
#[derive(Debug)]
pub struct DataFile {
    /// The node on whose own disk it is. Without one, every node can read it.
    pub owner: Option<String>,
    /// Where it is.
    pub path: PathBuf,
    /// The version that these facts are of.
    pub version: FileVersion,
    /// Its own columns, and then those that its folders give it.
    pub schema: SchemaRef,
    /// How to read it.
    pub format: Format,
    /// Its pieces, each with its number of rows.
    pub pieces: Vec<(Piece, u64)>,
    /// By piece, the rows that a lake table has deleted, as a Roaring bitmap. A piece without any has no entry.
    pub deleted: BTreeMap<usize, Bytes>,
    /// The nested columns whose fields the table has renamed, each with the table's type under the file's names.
    pub renamed: Vec<(usize, Shape)>,
    /// One row, with the values of those last columns.
    constants: Option<Rows>,
    pub(super) metadata: Option<Arc<FileMetadata>>,
    /// By column, found when first needed.
    bounds: Vec<OnceLock<Option<Bounds>>>,
    pub(super) samples: Vec<OnceLock<Option<Sample>>>,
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
    version: FileVersion,
    shape: Shape,
    format: Format,
    pieces: Vec<(Piece, u64)>,
    constants: Option<Rows>,
    deleted: BTreeMap<usize, Bytes>,
    renamed: Vec<(usize, Shape)>,
    columns: Vec<(Option<Rows>, Option<Sample>)>,
}

impl DataFile {
    pub(super) fn description(&self, sample: impl Fn(usize) -> Option<Sample>) -> Description {
        let column = |at| {
            let bounds = self.bounds(at).and_then(|Bounds { min, max, nulls }| {
                RecordBatch::try_from_iter([min, max, nulls].map(|column| ("", column.clone()))).ok()
            });
            (bounds.map(Rows), sample(at))
        };
        Description {
            path: self.path.clone(),
            version: self.version,
            shape: Shape(self.schema.clone()),
            format: self.format.clone(),
            pieces: self.pieces.clone(),
            constants: self.constants.clone(),
            deleted: self.deleted.clone(),
            renamed: self.renamed.clone(),
            columns: (0..self.schema.fields().len()).map(column).collect(),
        }
    }

    /// The file that `owner` has described.
    pub fn described(
        owner: &str,
        Description { path, version, shape, format, pieces, constants, deleted, renamed, columns }: Description,
    ) -> Self {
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
            version,
            schema: shape.0,
            format,
            pieces,
            constants,
            deleted,
            renamed,
            metadata: None,
            bounds,
            samples,
        }
    }

    /// `layout` is given for a text file. A column that the file has itself is not taken from its `partitions`.
    pub(super) fn new(
        metadata: Arc<FileMetadata>,
        layout: Option<TextLayout>,
        partitions: Vec<(String, ArrayRef)>,
    ) -> Self {
        let (own, format) = match (&metadata.contents, layout) {
            (Contents::Parquet(footer), _) => (with_uuids_as_text(footer.schema()), Format::Parquet),
            (Contents::Arrow(schema), _) => (with_uuids_as_text(schema), Format::Arrow),
            (_, layout) => layout
                .map(|layout| (layout.shape.0.clone(), Format::Text(Arc::new(layout))))
                .expect("text has a layout"),
        };
        Self::with_columns(metadata, &own, format, partitions)
    }

    /// A Parquet file of a lake table, which calls its columns by these `names`.
    pub(super) fn in_lake(metadata: Arc<FileMetadata>, names: &[String], partitions: Vec<(String, ArrayRef)>) -> Self {
        let stored = with_uuids_as_text(metadata.schema().expect("a Parquet file has one"));
        let own = stored.fields().iter().zip(names).map(|(field, name)| field.as_ref().clone().with_name(name));
        let version = FileVersion::of_length(metadata.version.bytes);
        Self { version, ..Self::with_columns(metadata, &Schema::new(Vec::from_iter(own)), Format::Parquet, partitions) }
    }

    fn with_columns(
        metadata: Arc<FileMetadata>,
        own: &Schema,
        format: Format,
        mut partitions: Vec<(String, ArrayRef)>,
    ) -> Self {
        partitions.retain(|(key, _)| own.fields().iter().all(|field| folded(field.name()) != folded(key)));
        let keys = partitions.iter().map(|(key, value)| Arc::new(Field::new(key, value.data_type().clone(), true)));
        let schema = Arc::new(Schema::new(own.fields().iter().cloned().chain(keys).collect::<Vec<_>>()));
        Self {
            owner: None,
            path: metadata.path.clone(),
            version: metadata.version,
            bounds: schema.fields().iter().map(|_| OnceLock::new()).collect(),
            samples: schema.fields().iter().map(|_| OnceLock::new()).collect(),
            schema,
            format,
            pieces: metadata.pieces.clone(),
            deleted: BTreeMap::new(),
            renamed: Vec::new(),
            constants: RecordBatch::try_from_iter_with_nullable(
                partitions.into_iter().map(|(key, value)| (key, value, true)),
            )
            .ok()
            .map(Rows),
            metadata: Some(metadata),
        }
    }

    /// Whether its types and pieces are presumed from its ends. They hold only once a scan has read all of it, and only for
    /// the columns that the scan has read.
    pub fn is_presumed(&self) -> bool {
        self.format.is_presumed()
    }

    /// If a column looks as if it was meant to be numbers, the cell that made it text.
    pub fn odd_cell(&self, column: usize) -> Option<&str> {
        self.metadata.as_ref()?.sniffed()?.columns.get(column)?.guess.odd_one()
    }

    /// The one value of a column that is from the name of a folder.
    pub fn constant(&self, column: usize) -> Option<Rows> {
        let constants = self.constants.as_ref()?;
        constants.project(&[(column + constants.num_columns()).checked_sub(self.schema.fields().len())?]).ok().map(Rows)
    }

    /// Its number of rows.
    pub fn rows(&self) -> u64 {
        self.pieces.iter().map(|(_, rows)| rows).sum()
    }

    /// A column's statistics, if the file has any.
    pub fn bounds(&self, column: usize) -> Option<&Bounds> {
        let read = || {
            let (data_type, count) = (self.schema.field(column).data_type(), self.pieces.len());
            let between = |min, max| Some(Bounds { min, max, nulls: new_null_array(&DataType::UInt64, count) });
            if let Some(constant) = self.constant(column) {
                let values = take(constant.column(0), &UInt32Array::from(vec![0; count]), None).ok()?;
                return between(values.clone(), values);
            }
            let footer = match &self.metadata.as_ref()?.contents {
                Contents::Parquet(footer) => footer,
                Contents::Text(sniffed) => {
                    let (least, greatest): (Vec<i64>, Vec<i64>) =
                        sniffed.ranges(column, data_type)?.into_iter().unzip();
                    let [min, max] =
                        [least, greatest].map(|ends| conform(Arc::new(Int64Array::from(ends)), data_type).ok());
                    return between(min?, max?);
                }
                _ => return None,
            };
            let converter = StatisticsConverter::try_new(
                footer.schema().field(column).name(),
                footer.schema(),
                footer.parquet_schema(),
            );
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
}
