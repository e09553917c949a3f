//! The build operator. Each batch is sorted by bucket as it comes; at the end, each bucket is built on its own, in cache.

use std::sync::Arc;

use arrow::array::{Array, BooleanArray, RecordBatch};
use arrow::buffer::NullBuffer;
use arrow::compute::filter_record_batch;
use evenkeel_common::dialect::batch_of;
use evenkeel_common::plan::{self, Distribution, Side, owner};
use evenkeel_common::{BucketId, Error, OpId, Result};
use parking_lot::{Mutex, RwLock};

use super::bucket::Bucket;
use super::{Join, KeyFilter};
use crate::kernels::batches::{compact, footprint, take_rows};
use crate::kernels::gather::{Parts, Place};
use crate::kernels::hash::{self, Hashed};
use crate::kernels::partition::Partition;
use crate::memory::Reservation;
use crate::operators::{Context, Operator, Setup};

/// Small buckets share a trigger, up to about this many rows.
const TRIGGER_ROWS: usize = 16_384;

/// A batch, sorted by bucket.
struct Chunk {
    hashes: Vec<u64>,
    rows: RecordBatch,
    starts: Vec<u32>,
}

/// The whole input, while buckets are built from it.
#[derive(Default)]
struct Input {
    chunks: Vec<Chunk>,
    columns: Vec<Parts>,
    /// The buckets of each trigger.
    triggers: Vec<Vec<BucketId>>,
}

pub struct Build {
    pub(super) join: Arc<Join>,
    chunks: Mutex<Vec<Chunk>>,
    input: RwLock<Input>,
    built: Mutex<Vec<(BucketId, Bucket)>>,
    input_memory: Reservation,
    /// Its filter for scans, if any wants one, and the buckets whose pieces of it are made here.
    filter: Option<(Arc<KeyFilter>, Vec<BucketId>)>,
}

impl Build {
    pub fn new(setup: &Setup, id: OpId, spec: &plan::Join) -> Self {
        let op = &setup.plan[id];
        let is_mine =
            |bucket: &BucketId| spec.distribution == Distribution::Replicated || owner(*bucket, &op.home) == setup.me;
        let mine = || (0..1 << spec.build_keys.bucket_bits).map(BucketId::at).filter(is_mine).collect();
        Self {
            filter: setup.key_filters.get(&id).map(|filter| (filter.clone(), mine())),
            join: Arc::new(Join::new(spec, &op.input, setup.account)),
            chunks: Mutex::default(),
            input: RwLock::default(),
            built: Mutex::default(),
            input_memory: setup.account.reserve("a join's hash table"),
        }
    }

    fn close_input(&self) -> Input {
        let chunks = std::mem::take(&mut *self.chunks.lock());
        let Some(first) = chunks.first() else { return Input::default() };
        let mut rows_in = vec![0; first.starts.len() - 1];
        for chunk in &chunks {
            rows_in.iter_mut().zip(chunk.starts.windows(2)).for_each(|(rows, at)| *rows += (at[1] - at[0]) as usize);
        }
        let (mut triggers, mut trigger_rows) = (Vec::<Vec<BucketId>>::new(), TRIGGER_ROWS);
        for (bucket, rows) in rows_in.into_iter().enumerate().filter(|(_, rows)| *rows > 0) {
            match triggers.last_mut() {
                Some(trigger) if trigger_rows < TRIGGER_ROWS => trigger.push(BucketId::at(bucket)),
                _ => (_, trigger_rows) = (triggers.push(vec![BucketId::at(bucket)]), 0),
            }
            trigger_rows += rows;
        }
        let column = |at| Parts::new(chunks.iter().map(|chunk| chunk.rows.column(at).clone()).collect());
        Input { columns: (0..self.join.stored.len()).map(column).collect(), chunks, triggers }
    }
}

impl Operator for Build {
    fn consume(&self, batch: RecordBatch, _: &Context) -> Result<()> {
        let Join { spec, stored, strays, memory, .. } = &*self.join;
        let Hashed { keys, hashes, valid } = Hashed::new(&batch, &spec.build_keys)?;
        if spec.build_keys.range.is_some() && valid.as_ref().map_or(0, NullBuffer::null_count) > keys[0].null_count() {
            return Err(Error::invalid(
                "a file has a join key outside the range that its own statistics give; it is damaged",
            ));
        }
        let rows = compact(&batch.project(stored)?)?;
        let buckets = 1 << spec.build_keys.bucket_bits;
        let mut bucket_of_row: Vec<u16> =
            hashes.iter().map(|h| hash::bucket_of(*h, spec.build_keys.bucket_bits).0).collect();

        if let Some(valid) = valid {
            let is_stray = !valid.inner();
            is_stray.set_indices().for_each(|row| bucket_of_row[row] = buckets as u16);
            if spec.kind.emits_alone(Side::Build, false) {
                let rows = filter_record_batch(&rows, &BooleanArray::new(is_stray, None))?;
                memory.grow(footprint(&rows))?;
                strays.lock().push(rows);
            }
        }
        let partition = Partition::new(&bucket_of_row, buckets + 1);
        let starts: Vec<u32> = (0..=buckets).map(|bucket| partition.range(bucket).start as u32).collect();
        let order = partition.order.slice(0, starts[buckets] as usize);
        let hashes = order.values().iter().map(|row| hashes[*row as usize]).collect();
        let chunk = Chunk { hashes, rows: take_rows(&rows, &order)?, starts };
        self.input_memory.grow(8 * chunk.hashes.len() + 4 * chunk.starts.len() + footprint(&chunk.rows))?;
        self.chunks.lock().push(chunk);
        Ok(())
    }

    fn triggers(&self, round: u32) -> Result<Vec<u32>> {
        let mut input = self.input.write();
        if round == 0 {
            *input = self.close_input();
        } else {
            *input = Input::default();
            self.input_memory.resize(0)?;
        }
        if input.triggers.is_empty() {
            let table = self.join.table().with(std::mem::take(&mut *self.built.lock()), false);
            if let Some((filter, mine)) = &self.filter {
                let empty = mine.iter().filter(|id| table.buckets[id.index()].is_empty());
                empty.for_each(|id| filter.add(*id, &table.buckets[id.index()].index));
            }
            *self.join.table.write() = Arc::new(table);
        }
        Ok((0..input.triggers.len() as u32).collect())
    }

    fn trigger(self: Arc<Self>, trigger: u32, _: &Context) -> Result<()> {
        let (join, input) = (&self.join, self.input.read());
        let mut entries = Vec::new();
        for id in &input.triggers[trigger as usize] {
            entries.clear();
            for (chunk, part) in input.chunks.iter().zip(0..) {
                let rows = chunk.starts[id.index()]..chunk.starts[id.index() + 1];
                let hashes = &chunk.hashes[rows.start as usize..rows.end as usize];
                entries.extend(hashes.iter().zip(rows).map(|(hash, row)| (*hash, Place { part, row })));
            }
            let bucket = Bucket::build(&entries, &join.spec.build_keys, &join.stored_keys, |places| {
                let columns =
                    input.columns.iter().map(|column| column.gather(places.iter().copied())).collect::<Result<_>>()?;
                compact(&batch_of(&join.stored_schema, columns, places.len())?)
            })?;
            join.memory.grow(bucket.bytes)?;
            self.filter.iter().for_each(|(filter, _)| filter.add(*id, &bucket.index));
            self.built.lock().push((*id, bucket));
        }
        Ok(())
    }
}
