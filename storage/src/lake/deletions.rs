//! The rows of a data file that have been deleted since it was written, as positions in it.

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, new_null_array};
use arrow::datatypes::{DataType, FieldRef, Fields, Int64Type};
use arrow::row::{RowConverter, SortField};
use datafusion_common::ScalarValue;
use evenkeel_common::expr::conform;
use evenkeel_common::expr::functions::comparable::canonical;
use evenkeel_common::plan::FileVersion;
use evenkeel_common::{Error, Result, limits};
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use roaring::RoaringTreemap;

use super::mapping::{FileMapping, id_of, logical_schema, mapped};
use super::{LakeFile, damaged, read_whole, version_of};
use crate::formats::read_footer;
use crate::io::{FileCache, Object};
use crate::listing::Roots;

const VECTOR_MAGIC: [u8; 4] = [0xd1, 0xd3, 0x39, 0x64];
/// The keys of one file of equality deletes are held in memory.
const KEYS_MAX: usize = 20_000_000;

#[derive(Clone, Debug, PartialEq)]
pub enum Deletion {
    /// A deletion vector that is in the log itself.
    Inline(Vec<u8>),
    /// One at an offset in a file, between its length and its checksum.
    Vector { path: PathBuf, offset: u64 },
    /// The rows of a Parquet file of paths and positions that have the path `of`.
    Positions { path: PathBuf, bytes: u64, of: Arc<str> },
    /// The rows that are equal in some `columns` to one in a Parquet file.
    Equal { path: PathBuf, bytes: u64, columns: Fields },
}

/// The keys of deleted rows, with what has encoded them.
type Keys = Arc<(RowConverter, HashSet<Box<[u8]>>)>;

/// Reads deletions. A delete file serves many data files, so it is kept for as long as this is.
pub struct DeletionReader<'a> {
    roots: &'a Roots,
    vectors: FileCache<bytes::Bytes>,
    positions: FileCache<Arc<BTreeMap<String, RoaringTreemap>>>,
    keys: FileCache<Keys>,
}

impl<'a> DeletionReader<'a> {
    pub fn new(roots: &'a Roots) -> Self {
        Self { roots, vectors: FileCache::default(), positions: FileCache::default(), keys: FileCache::default() }
    }

    /// `mapped` are the table's columns.
    pub fn deleted_rows(&self, file: &LakeFile, mapped: &Fields) -> Result<RoaringTreemap> {
        let constants = Vec::from_iter(file.partition.iter().map(|(at, value)| (id_of(&mapped[*at]), value)));
        let mut deleted = RoaringTreemap::new();
        for deletion in &file.deletions {
            match deletion {
                Deletion::Inline(bytes) => deleted |= bitmap(bytes).map_err(|cause| damaged(&file.path, cause))?,
                Deletion::Vector { path, offset } => deleted |= self.vector(path, *offset)?,
                Deletion::Positions { path, bytes, of } => {
                    let all =
                        self.positions.get(path, FileVersion::of_length(*bytes), || self.positions(path, *bytes))?;
                    all.get(&**of).into_iter().for_each(|own| deleted |= own);
                }
                Deletion::Equal { path, bytes, columns } => {
                    let keys =
                        self.keys.get(path, FileVersion::of_length(*bytes), || self.keys(path, *bytes, columns))?;
                    let ((converter, keys), mut first) = (&*keys, 0);
                    self.scan((&file.path, file.bytes), columns, &constants, |values| {
                        let rows = converter.convert_columns(&values)?;
                        deleted.extend(
                            (first..).zip(&rows).filter(|(_, key)| keys.contains(key.data())).map(|(at, _)| at),
                        );
                        first += rows.num_rows() as u64;
                        Ok(())
                    })?;
                }
            }
        }
        Ok(deleted)
    }

    fn vector(&self, path: &Path, offset: u64) -> Result<RoaringTreemap> {
        let (storage, any) = (&self.roots.storage, FileVersion::of_length(0));
        let file = self.vectors.get(path, any, || {
            let path = self.roots.admit(path)?;
            read_whole(storage, &path, version_of(storage, &path)?)
        })?;
        let checked = || {
            let (length, rest) = file.get(offset as usize..)?.split_first_chunk()?;
            let (vector, rest) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)?;
            (crc32fast::hash(vector) == u32::from_be_bytes(*rest.first_chunk()?)).then_some(vector)
        };
        checked().ok_or("a deletion vector fails its checksum".into()).and_then(bitmap).map_err(|it| damaged(path, it))
    }

    fn positions(&self, path: &Path, bytes: u64) -> Result<Arc<BTreeMap<String, RoaringTreemap>>> {
        let columns = [("file_path", DataType::Utf8), ("pos", DataType::Int64)];
        let columns = Fields::from_iter(columns.map(|(name, data_type)| mapped(name, data_type, None, &[name])));
        let mut by_file = BTreeMap::<String, RoaringTreemap>::new();
        self.scan((path, bytes), &columns, &[], |values| {
            for pair in values[0].as_string_view().iter().zip(values[1].as_primitive::<Int64Type>()) {
                let (Some(file), Some(position @ 0..)) = pair else {
                    return Err(damaged(path, "a position is missing"));
                };
                if !by_file.contains_key(file) {
                    by_file.insert(file.to_owned(), RoaringTreemap::new());
                }
                by_file.get_mut(file).expect("it is there").insert(position as u64);
            }
            Ok(())
        })?;
        Ok(Arc::new(by_file))
    }

    fn keys(&self, path: &Path, bytes: u64, columns: &Fields) -> Result<Keys> {
        let types = logical_schema(columns).fields().iter().map(|it| SortField::new(it.data_type().clone())).collect();
        let (converter, mut keys) = (RowConverter::new(types)?, HashSet::new());
        self.scan((path, bytes), columns, &[], |values| {
            keys.extend(converter.convert_columns(&values)?.iter().map(|key| key.data().into()));
            if keys.len() <= KEYS_MAX { Ok(()) } else { Err(Error::invalid("it has too many keys; compact the table")) }
        })?;
        Ok(Arc::new((converter, keys)))
    }

    /// Gives `each` some columns of a Parquet file, batch by batch. One that the file lacks is a constant, or else NULL.
    fn scan(
        &self,
        (path, bytes): (&Path, u64),
        columns: &Fields,
        constants: &[(Option<i64>, &ScalarValue)],
        mut each: impl FnMut(Vec<ArrayRef>) -> Result<()>,
    ) -> Result<()> {
        let file = Object::open(&self.roots.storage, &self.roots.admit(path)?, FileVersion::of_length(bytes))?;
        let mut read = || {
            let (footer, schema) = (read_footer(&file)?, logical_schema(columns));
            let names = FileMapping::new(columns, &footer)?.names;
            let roots = Vec::from_iter((0..names.len()).filter(|at| schema.fields().find(&names[*at]).is_some()));
            let reader = ParquetRecordBatchReaderBuilder::new_with_metadata(file.clone(), footer);
            let projection = ProjectionMask::roots(reader.parquet_schema(), roots.iter().copied());
            for batch in reader.with_projection(projection).with_batch_size(8192).build().map_err(Error::invalid)? {
                let batch = limits::check().and(batch.map_err(Error::from))?;
                let column = |(field, mapped): (&FieldRef, &FieldRef)| {
                    let constant = constants.iter().find(|(id, _)| *id == id_of(mapped));
                    let values = match (roots.iter().position(|at| names[*at] == *field.name()), constant) {
                        (Some(at), _) => batch.column(at).clone(),
                        (None, Some((_, value))) => value.to_array_of_size(batch.num_rows())?,
                        (None, None) => new_null_array(field.data_type(), batch.num_rows()),
                    };
                    Ok(canonical(&conform(values, field.data_type())?))
                };
                each(schema.fields().iter().zip(columns).map(column).collect::<Result<_>>()?)?;
            }
            Ok(())
        };
        read().map_err(|cause| file.fault(cause))
    }
}

fn bitmap(vector: &[u8]) -> std::result::Result<RoaringTreemap, String> {
    let bitmaps = vector.strip_prefix(&VECTOR_MAGIC).ok_or("a deletion vector is not in the portable format")?;
    RoaringTreemap::deserialize_from(bitmaps).map_err(|cause| cause.to_string())
}
