//! The build operator. Each batch is sorted by bucket as it comes; at the end, each bucket is built on its own, in cache.

use std::sync::Arc;

use arrow::array::{Array, BooleanArray, RecordBatch};
use arrow::buffer::NullBuffer;
use arrow::compute::filter_record_batch;
use evenkeel_common::plan::{self, Side};
use evenkeel_common::{BucketId, Error, OpId, Result};
use parking_lot::Mutex;

use super::bucket::Bucket;
use super::chunk::{BuildInput, Chunk};
use super::{JoinState, RuntimeFilter};
use crate::kernels::batches::compact;
use crate::kernels::hash::Hashed;
use crate::operators::OperatorSetup;
use crate::task::{Activation, Context, Operator, block_steps, steps};

pub struct Build {
    pub(super) join: Arc<JoinState>,
    built: Mutex<Vec<(BucketId, Bucket)>>,
    /// The runtime filter that it fills, if any scan applies one.
    filter: Option<Arc<RuntimeFilter>>,
}

impl Build {
    pub fn new(setup: &OperatorSetup, id: OpId, spec: &plan::Join) -> Result<Self> {
        let filter = setup.runtime_filters.keys.get(&id).cloned();
        Ok(Self { join: JoinState::new(setup, id, spec)?, built: Mutex::default(), filter })
    }

    fn build(self: Arc<Self>, (input, ids): (Arc<BuildInput>, Vec<BucketId>), _: &Context) -> Result<()> {
        for id in ids {
            let bucket =
                self.join.bounds.index(input.build(id, &self.join.spec.build_keys, &self.join.stored_keys)?)?;
            self.join.memory_grant.held.grow(bucket.bytes);
            self.filter.iter().for_each(|filter| filter.add(id, &bucket.index));
            self.built.lock().push((id, bucket));
        }
        Ok(())
    }
}

impl Operator for Build {
    fn consume(&self, batch: RecordBatch, _: &Context) -> Result<()> {
        let JoinState { spec, stored, null_key_rows, .. } = &*self.join;
        let Hashed { keys, hashes, valid } = Hashed::new(&batch, &spec.build_keys)?;
        if spec.build_keys.range.is_some() && valid.as_ref().map_or(0, NullBuffer::null_count) > keys[0].null_count() {
            return Err(Error::invalid(
                "a file has a join key outside the range that its own statistics give; it is damaged",
            ));
        }
        let rows = compact(&batch.project(stored)?)?;
        if let Some(valid) = valid.as_ref().filter(|_| spec.kind.emits_alone(Side::Build, false)) {
            null_key_rows.add(0, compact(&filter_record_batch(&rows, &BooleanArray::new(!valid.inner(), None))?)?);
        }
        self.join.add(Chunk::new(&rows, &hashes, valid.as_ref(), spec.build_keys.bucket_bits)?)
    }

    fn closing(self: Arc<Self>, _: u32) -> Result<Vec<Activation>> {
        let (join, (misplaced, returning)) = (&self.join, self.join.stop_filling());
        if !misplaced.is_empty() || !returning.is_empty() {
            let mut moves = steps(join, misplaced, |join, chunk, _| join.settle(chunk));
            moves.extend(block_steps(join, returning, |join, spilled, _| {
                join.settle(Arc::new(Chunk::of_spilled(&spilled, join.spec.build_keys.bucket_bits)?))
            }));
            return Ok(moves);
        }
        let input = Arc::new(BuildInput::new(join.take_chunks()));
        let builds = steps(&self, input.groups().into_iter().map(|ids| (input.clone(), ids)), Self::build);
        if builds.is_empty() {
            let table = join.start_probing(std::mem::take(&mut *self.built.lock()));
            let is_empty = |id: &usize| join.is_own[*id] && table.buckets[*id].is_empty() && !table.is_on_disk(*id);
            for (filter, id) in self.filter.iter().cycle().zip((0..table.buckets.len()).filter(is_empty)) {
                filter.add(BucketId::at(id), &table.buckets[id].index);
            }
        }
        Ok(builds)
    }
}
