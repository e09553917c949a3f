//! Running a COPY that the cluster writes.
//!
//! The nodes write a folder's files into a hidden one. Those of the run that succeeded are then moved up, so a query that is
//! run again doubles no rows.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Field, Schema, SchemaRef};
use bytes::Bytes;
use evenkeel_common::expr::folded;
use evenkeel_common::limits::OnDrop;
use evenkeel_common::plan::{Shape, Sink, Write, WriteFormat, WriteOptions};
use evenkeel_common::{Error, Result};
use evenkeel_storage::formats::write::FileEncoder;
use evenkeel_storage::io::Storage;
use evenkeel_storage::listing::is_passed_over;
use futures::{Stream, TryStreamExt, stream};

use super::answer::portable;
use super::{Answer, Call, Session};
use crate::catalog::Catalog;
use crate::sql::copy::{CopyTo, IfNotEmpty};
use crate::sql::request::Purpose;

const WRITE_BYTES_MIN: usize = 4 << 20;

impl Session {
    pub(super) async fn copy(
        &self,
        call: &Call<'_>,
        query: &Arc<sqlparser::ast::Query>,
        copy: CopyTo,
    ) -> Result<Answer> {
        if copy.is_for_client() {
            return Err(Error::invalid(
                "only evenkeel's own client writes a single file; end the path with a slash for the cluster to write a folder",
            ));
        }
        let (env, writable) = (self.coordinator.env(), &self.catalog.storage.writable);
        let target = writable.admit_for_writing(copy.path.trim_end_matches('/').as_ref())?;
        let (storage, mark) = (writable.storage.clone(), self.catalog.new_mark());
        if !copy.is_folder {
            return self.copy_to_object(self.start_query(call, query, Purpose::Rows).await?, target, &copy).await;
        }
        let (listed, folder) = (storage.clone(), target.clone());
        let old = env.plan(move || old_files(&listed, &folder, copy.if_not_empty)).await?;
        let (staging, options) = (target.join(format!("_{mark}")), copy.options);
        let (cleared, unfinished) = (storage.clone(), staging.clone());
        let _clear = OnDrop(|| {
            let (storage, staging) = (cleared.clone(), unfinished.clone());
            env.executor.run_job(Box::new(move || _ = storage.clear(&staging, |_| true)));
        });

        let folder = staging.clone();
        let sink = move |columns: &Schema, _: &mut datafusion_expr::LogicalPlan| {
            let partition_by = positions(columns, &copy.partition_by)?;
            // Parquet is encoded straight from views.
            let shape = if options.format == WriteFormat::Parquet { nullable(columns) } else { portable(columns) };
            let (folder, mark, required) = (folder.clone(), mark.clone(), Vec::new());
            Ok(Sink::Files(Box::new(Write { folder, mark, shape: Shape(shape), partition_by, required, options })))
        };
        let answer = self.start_query(call, query, Purpose::Sink(Box::new(sink))).await?;
        let Some(Sink::Files(spec)) = answer.sink().cloned() else { unreachable!("it was given that sink") };
        let (written, outcome) = answer.written().await?;
        let rows = written.iter().map(|file| file.rows).sum();
        let moves = Vec::from_iter(written.iter().map(|file| (staging.join(&file.name), target.join(&file.name))));
        let commit = move || {
            storage.rename_all(&moves).map_err(|cause| {
                Error::invalid(format!(
                    "{cause}; the coordinator and the nodes must all see the folder that is written"
                ))
            })?;
            if moves.is_empty() && spec.partition_by.is_empty() {
                // Without a file, the folder would not tell its columns.
                let path = target.join(format!("part-{}.{}", spec.mark, options.suffix()));
                let bytes = FileEncoder::new(&path, &spec.shape, &options, None)?.finish()?.0;
                storage.writable(&path).create_once(&path, bytes).map_err(|cause| Error::file(&path, cause))?;
            }
            storage.remove_all(&old)?;
            old.iter().filter_map(|file| file.parent()).filter(|folder| *folder != target).for_each(|folder| {
                storage.writable(folder).remove_empty_folders(folder);
            });
            storage.clear(&staging, |_| true)
        };
        env.plan(commit).await?;
        Answer::count(rows, outcome)
    }

    /// One object has its rows in order, so the coordinator writes it.
    async fn copy_to_object(&self, mut answer: Answer, url: PathBuf, copy: &CopyTo) -> Result<Answer> {
        let schema = answer.schema().clone();
        let batches =
            stream::try_unfold(&mut answer, |answer| async { Ok(answer.next().await?.map(|batch| (batch, answer))) });
        let rows = self.write_file(url, &schema, &copy.options, batches).await?;
        Answer::count(rows, answer.finish().await?)
    }

    /// Keeps a client's rows in a Parquet file.
    pub(crate) async fn upload(
        &self,
        schema: &SchemaRef,
        batches: impl Stream<Item = Result<RecordBatch>>,
    ) -> Result<Upload> {
        let path = self.catalog.temporary_folder(&self.catalog.new_mark())?.join("rows.parquet");
        let upload = Upload { path: path.clone(), catalog: self.catalog.clone() };
        self.write_file(path, schema, &WriteOptions::new(WriteFormat::Parquet), batches).await.map(|_| upload)
    }

    /// Returns the number of rows.
    async fn write_file(
        &self,
        path: PathBuf,
        schema: &SchemaRef,
        options: &WriteOptions,
        batches: impl Stream<Item = Result<RecordBatch>>,
    ) -> Result<u64> {
        let (env, path, mut batches) = (self.coordinator.env(), Arc::new(path), std::pin::pin!(batches));
        let mut next = batches.try_next().await?;
        let mut encoder = FileEncoder::new(&path, schema, options, next.as_ref())?;
        let fault = move |path: &Path, cause| Error::file(path, cause);
        let file = self.catalog.storage.writable.storage.writable(&path).create(&path);
        let (mut file, mut rows) = (file.map_err(|cause| fault(&path, cause))?, 0);
        while let Some(batch) = next {
            let path = path.clone();
            rows += batch.num_rows() as u64;
            let write = move || {
                encoder.write(&batch)?;
                let ready: Option<Bytes> = encoder.take(WRITE_BYTES_MIN);
                ready.map_or(Ok(()), |bytes| file.write(bytes)).map_err(|cause| fault(&path, cause))?;
                Ok((encoder, file))
            };
            (encoder, file) = env.plan(write).await?;
            next = batches.try_next().await?;
        }
        let finish =
            move || file.write(encoder.finish()?.0).and_then(|()| file.finish()).map_err(|cause| fault(&path, cause));
        env.plan(finish).await.map(|()| rows)
    }
}

/// A file in a temporary folder of its own, which goes when this is dropped.
pub struct Upload {
    pub path: PathBuf,
    catalog: Arc<Catalog>,
}

impl Drop for Upload {
    fn drop(&mut self) {
        self.path.pop();
        self.catalog.discard(std::mem::take(&mut self.path));
    }
}

pub(super) fn nullable(columns: &Schema) -> Arc<Schema> {
    let field = |field: &Arc<Field>| Field::new(field.name(), field.data_type().clone(), true);
    Arc::new(Schema::new(Vec::from_iter(columns.fields().iter().map(field))))
}

/// The positions of the partition columns.
pub(super) fn positions(columns: &Schema, names: &[String]) -> Result<Vec<usize>> {
    let mut positions = Vec::new();
    for name in names {
        match columns.fields().iter().position(|field| folded(field.name()) == folded(name)) {
            Some(at) if positions.contains(&at) || columns.field(at).data_type().is_nested() => {
                return Err(Error::invalid(format!("'{name}' cannot partition: it is named twice, or is nested")));
            }
            Some(at) => positions.push(at),
            None => return Err(Error::invalid(format!("there is no column '{name}' to partition by"))),
        }
    }
    match positions.len() < columns.fields().len() {
        true => Ok(positions),
        false => Err(Error::invalid("a column must be left beside those that partition")),
    }
}

/// The files that a COPY to `folder` replaces.
fn old_files(storage: &Storage, folder: &Path, if_not_empty: IfNotEmpty) -> Result<Vec<PathBuf>> {
    let mut files = Vec::from_iter(storage.files_under(folder)?.into_iter().map(|(path, _)| path));
    let below = |path: &Path| path.strip_prefix(folder).unwrap_or(path).to_owned();
    if files
        .iter()
        .any(|path| path.iter().any(|part| part == "_delta_log") || path.to_string_lossy().ends_with(".metadata.json"))
    {
        return Err(Error::file(folder, "it holds a lake table, which COPY does not write to"));
    }
    files.retain(|path| !below(path).iter().any(is_passed_over));
    match if_not_empty {
        _ if files.iter().any(|path| path == folder) => Err(Error::file(folder, "it is a file, and not a folder")),
        IfNotEmpty::Fail if !files.is_empty() => Err(Error::file(folder, "it is not empty; add OVERWRITE or APPEND")),
        IfNotEmpty::Overwrite => Ok(files),
        _ => Ok(Vec::new()),
    }
}
