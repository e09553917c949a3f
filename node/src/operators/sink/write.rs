//! Writing a result as files.
//!
//! A worker adds its batch to any file that no other is using, so there are as many files as were needed at once. With
//! partitions, the rows first wait in a bucket for each, so that a partition gets few files whatever the order of the rows.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use arrow::array::{Array, RecordBatch, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::SchemaRef;
use arrow::row::{RowConverter, SortField};
use evenkeel_common::expr::batch_of;
use evenkeel_common::plan::{self, Written};
use evenkeel_common::{Error, OpId, Result};
use evenkeel_storage::formats::write::FileEncoder;
use evenkeel_storage::io::Storage;
use evenkeel_storage::lake::partition_values;
use evenkeel_storage::listing::partition_path;
use parking_lot::Mutex;

use super::file::OpenFile;
use crate::kernels::batches::{compact, footprint, joined, take_rows};
use crate::kernels::partition::sort_by_group;
use crate::operators::OperatorSetup;
use crate::spill::{Bucket, Buckets, SpillBlock};
use crate::task::{Activation, Context, Operator, steps};

const FILE_BYTES_MAX: u64 = 256 << 20;
/// A partition's bucket becomes a file when it has this much, which is less once it is encoded.
const BUCKET_BYTES_MAX: usize = 256 << 20;
const PARTITIONS_MAX: usize = 100_000;

type Values = Vec<Option<String>>;

pub struct Write(Arc<Writer>);

struct Writer {
    spec: plan::Write,
    /// The columns that are in the files, and their names and types.
    stored: Vec<usize>,
    schema: SchemaRef,
    storage: Storage,
    workers: usize,
    files_begun: AtomicUsize,
    idle: Mutex<Vec<OpenFile>>,
    partitions: Mutex<Partitions>,
    buckets: Arc<Buckets>,
}

#[derive(Default)]
struct Partitions {
    ids: BTreeMap<Values, usize>,
    /// By id, the values and the bytes in the bucket.
    waiting: Vec<(Values, usize)>,
}

impl Write {
    pub fn new(setup: &OperatorSetup, id: OpId, spec: &plan::Write) -> Result<Self> {
        let stored = Vec::from_iter((0..spec.shape.fields().len()).filter(|at| !spec.partition_by.contains(at)));
        Ok(Self(Arc::new(Writer {
            spec: spec.clone(),
            schema: Arc::new(spec.shape.project(&stored)?),
            stored,
            storage: setup.storage.clone(),
            workers: setup.workers,
            files_begun: AtomicUsize::new(0),
            idle: Mutex::default(),
            partitions: Mutex::default(),
            buckets: Buckets::new(setup.spill(id)),
        })))
    }
}

impl Writer {
    fn begin_file(&self, partition: Values, first: &RecordBatch) -> Result<OpenFile> {
        let (plan::Write { folder, mark, shape, partition_by, options, .. }, memory_pool) =
            (&self.spec, &self.buckets.spill.memory_pool);
        let keys = partition_by.iter().map(|at| shape.field(*at).name().as_str());
        let name = format!(
            "{}part-{mark}-{}-{}-{}.{}",
            partition_path(keys.zip(partition.iter().map(Option::as_deref))),
            memory_pool.uplink.query,
            memory_pool.uplink.me,
            self.files_begun.fetch_add(1, Relaxed),
            options.suffix()
        );
        let path = folder.join(&name);
        let encoder = FileEncoder::new(&path, &self.schema, options, Some(first))?;
        let written = Written { name, partition, ..Written::default() };
        Ok(OpenFile::new((&self.storage, path), (encoder, self.schema.clone()), written, memory_pool))
    }

    /// Adds rows to a file, or to a new one. Returns the file unless it is full.
    fn add(
        &self,
        file: Option<OpenFile>,
        values: &Values,
        rows: &RecordBatch,
        cx: &Context,
    ) -> Result<Option<OpenFile>> {
        let mut file = file.map_or_else(|| self.begin_file(values.clone(), rows), Ok)?;
        file.write(rows, self.workers, cx)?;
        if file.written.bytes < FILE_BYTES_MAX { Ok(Some(file)) } else { file.finish(cx).map(|()| None) }
    }

    fn deal(self: &Arc<Self>, batch: &RecordBatch, cx: &Context) -> Result<()> {
        let keys = Vec::from_iter(self.spec.partition_by.iter().map(|at| batch.column(*at).clone()));
        let fields = keys.iter().map(|key| SortField::new(key.data_type().clone())).collect();
        let (encoded, mut groups, mut first_rows) =
            (RowConverter::new(fields)?.convert_columns(&keys)?, BTreeMap::new(), Vec::new());
        let group_of_row = Vec::from_iter(encoded.iter().zip(0u32..).map(|(key, row)| {
            *groups.entry(key).or_insert_with(|| {
                first_rows.push(row);
                first_rows.len() - 1
            })
        }));
        let (order, starts) = sort_by_group(group_of_row.into_iter().zip(0u32..), first_rows.len());
        let sorted = compact(&take_rows(&batch.project(&self.stored)?, &order.into())?)?;
        let first_rows = UInt32Array::from(first_rows);
        let texts = keys.iter().map(|key| partition_values(&take(key, &first_rows, None)?));
        let (texts, row_bytes) = (texts.collect::<Result<Vec<_>>>()?, footprint(&sorted) / sorted.num_rows());

        let (mut partitions, mut slices, mut full) = (self.partitions.lock(), Vec::new(), Vec::new());
        for (group, ends) in starts.windows(2).enumerate() {
            let values = Values::from_iter(texts.iter().map(|column| column[group].clone()));
            let Partitions { ids, waiting } = &mut *partitions;
            let id = *ids.entry(values).or_insert_with_key(|values| {
                waiting.push((values.clone(), 0));
                waiting.len() - 1
            });
            let rows = sorted.slice(ends[0] as usize, (ends[1] - ends[0]) as usize);
            waiting[id].1 += rows.num_rows() * row_bytes;
            if waiting[id].1 >= BUCKET_BYTES_MAX.min(self.buckets.spill.memory_pool.portion(4)) {
                waiting[id].1 = 0;
                full.push(id as u64);
            }
            slices.push((id, rows));
        }
        if partitions.waiting.len() > PARTITIONS_MAX {
            return Err(Error::invalid(format!("a statement may write {PARTITIONS_MAX} partitions on each node")));
        }
        drop(partitions);
        self.buckets.deal(slices)?;
        let full = full.into_iter().flat_map(|id| self.buckets.take(id..=id));
        steps(self, full, Self::write_bucket).into_iter().for_each(|step| cx.suspend(step));
        Ok(())
    }

    fn write_bucket(self: Arc<Self>, bucket: Bucket, cx: &Context) -> Result<()> {
        let values = self.partitions.lock().waiting[bucket.id as usize].0.clone();
        let chunks = bucket.chunks(cx.batch_rows(), self.buckets.spill.block_bytes());
        self.write_chunks(None, values, chunks.into_iter(), cx)
    }

    /// Writes one chunk in each activation.
    fn write_chunks(
        self: Arc<Self>,
        file: Option<OpenFile>,
        values: Values,
        mut chunks: std::vec::IntoIter<Vec<SpillBlock>>,
        cx: &Context,
    ) -> Result<()> {
        let Some(chunk) = chunks.next() else { return file.map_or(Ok(()), |file| file.finish(cx)) };
        cx.fetch_all(chunk, move |batches, cx| {
            let file = self.add(file, &values, &joined(&batches)?, cx)?;
            cx.suspend(Activation::step(move |cx| self.write_chunks(file, values, chunks, cx)));
            Ok(())
        })
    }
}

impl Operator for Write {
    fn consume(&self, batch: RecordBatch, cx: &Context) -> Result<()> {
        let Writer { spec, idle, .. } = &*self.0;
        let batch = batch_of(&spec.shape, batch.columns().to_vec(), batch.num_rows())?;
        if let Some(at) = spec.required.iter().find(|at| batch.column(**at).logical_null_count() > 0) {
            return Err(Error::invalid(format!("column '{}' may not be NULL", spec.shape.field(*at).name())));
        }
        if !spec.partition_by.is_empty() {
            return self.0.deal(&batch, cx);
        }
        let file = idle.lock().pop();
        let file = self.0.add(file, &Vec::new(), &batch, cx)?;
        idle.lock().extend(file);
        Ok(())
    }

    fn closing(self: Arc<Self>, _: u32) -> Result<Vec<Activation>> {
        let mut last = steps(&self.0, self.0.buckets.take(..), Writer::write_bucket);
        last.extend(steps(&self.0, std::mem::take(&mut *self.0.idle.lock()), |_, file, cx| file.finish(cx)));
        Ok(last)
    }
}
