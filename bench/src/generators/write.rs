//! Writing generated tables, on all cores. A table appears whole or not at all.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use evenkeel_common::{Error, Result};
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;

/// A row group is what one worker scans, so even a small table should have several.
const ROW_GROUP_ROWS: usize = 1 << 17;

const QUERIES: &str = "_queries";

/// Each batch has a generator of its own, so that the rows do not depend on the number of files.
pub(crate) fn batch_generator(seed: u64, table: &str, batch: u64) -> rand::rngs::StdRng {
    let table_seed = table.bytes().fold(seed, |seed, byte| seed.wrapping_mul(257).wrapping_add(byte.into()));
    rand::SeedableRng::seed_from_u64(table_seed.rotate_left(32) ^ batch)
}

/// The kinds of file that can be generated.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FileFormat {
    /// With Snappy compression.
    Parquet,
    /// With a header.
    Csv,
}

/// Where and how tables are written. Each is a folder of files.
pub struct Destination<'a> {
    /// The folder that the tables go in.
    pub folder: &'a Path,
    /// The kind of file.
    pub format: FileFormat,
    /// The files of each table that is not tiny.
    pub files: usize,
    /// `(k, n)` writes only every `n`th file, from the one numbered `k` on: one node's part of each table.
    pub part: (usize, usize),
    /// Told of each batch's table and number of rows.
    pub progress: &'a (dyn Fn(&str, usize) + Sync),
}

impl<'a> Destination<'a> {
    /// Whole tables of four Parquet files.
    pub fn new(folder: &'a Path) -> Self {
        Self { folder, format: FileFormat::Parquet, files: 4, part: (0, 1), progress: &|_, _| () }
    }

    /// Refuses to mix new tables with old ones.
    pub(crate) fn prepare(&self, tables: &[&str]) -> Result<()> {
        fs::create_dir_all(self.folder).map_err(|cause| Error::file(self.folder, cause))?;
        let taken: Option<PathBuf> = tables.iter().map(|table| self.folder.join(table)).find(|path| path.exists());
        taken.map_or(Ok(()), |path| Err(Error::file(&path, "it is there already; remove it or choose another folder")))
    }

    /// Writes a table of `files` files, the batches of each from `batches_of`.
    pub(crate) fn write<B: Iterator<Item = Result<RecordBatch>>>(
        &self,
        table: &str,
        schema: &SchemaRef,
        files: usize,
        batches_of: impl Fn(usize) -> B + Sync,
    ) -> Result<()> {
        let (path, next) = (self.folder.join(table), AtomicUsize::new(self.part.0));
        let hidden = self.folder.join(format!(".{table}.partial"));
        fs::remove_dir_all(&hidden).ok();
        fs::create_dir(&hidden).map_err(|cause| Error::file(&hidden, cause))?;
        let write_some = || {
            let numbers =
                std::iter::repeat_with(|| next.fetch_add(self.part.1, Relaxed)).take_while(|number| *number < files);
            numbers.into_iter().try_for_each(|number| {
                let batches =
                    batches_of(number).inspect(|batch| batch.iter().for_each(|b| (self.progress)(table, b.num_rows())));
                self.write_file(&hidden.join(format!("{number:04}")), schema, batches)
                    .map_err(|cause| Error::file(&path, cause))
            })
        };
        let written = std::thread::scope(|scope| {
            let threads = std::thread::available_parallelism().map_or(1, usize::from).min(files);
            let threads: Vec<_> = (0..threads).map(|_| scope.spawn(write_some)).collect();
            threads
                .into_iter()
                .try_for_each(|thread| thread.join().map_err(|_| Error::internal("a generator failed"))?)
        });
        let placed = written.and_then(|()| fs::rename(&hidden, &path).map_err(|cause| Error::file(&path, cause)));
        fs::remove_dir_all(&hidden).ok();
        placed
    }

    /// Writes queries to go with the tables, in a folder that is not taken for one.
    pub(crate) fn write_queries<'q>(&self, mut queries: impl Iterator<Item = (String, &'q str)>) -> Result<()> {
        let folder = self.folder.join(QUERIES);
        let write = |(name, sql): (String, &str)| fs::write(folder.join(name + ".sql"), format!("{}\n", sql.trim()));
        fs::create_dir_all(&folder)
            .and_then(|()| queries.try_for_each(write))
            .map_err(|cause| Error::file(&folder, cause))
    }

    /// Whether a generator has run to its end here: the one that writes `query`, or else any. The queries are written last.
    pub fn is_filled(&self, query: Option<&str>) -> bool {
        self.folder.join(QUERIES).join(query.map(|name| format!("{name}.sql")).unwrap_or_default()).exists()
    }

    fn write_file(
        &self,
        stem: &Path,
        schema: &SchemaRef,
        batches: impl Iterator<Item = Result<RecordBatch>>,
    ) -> Result<(), Box<dyn std::error::Error>> {
        if self.format == FileFormat::Csv {
            let mut writer = arrow::csv::Writer::new(File::create(stem.with_extension("csv"))?);
            for batch in std::iter::once(Ok(RecordBatch::new_empty(schema.clone()))).chain(batches) {
                writer.write(&batch?)?;
            }
            return Ok(());
        }
        let properties = WriterProperties::builder().set_compression(Compression::SNAPPY);
        let properties = properties.set_max_row_group_row_count(Some(ROW_GROUP_ROWS)).build();
        let mut writer =
            ArrowWriter::try_new(File::create(stem.with_extension("parquet"))?, schema.clone(), Some(properties))?;
        for batch in batches {
            writer.write(&batch?)?;
        }
        writer.close()?;
        Ok(())
    }
}
