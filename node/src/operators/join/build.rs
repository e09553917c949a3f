//! The build operator. Each batch is sorted by bucket as it comes; at the end, each bucket is built on its own, in cache.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, BooleanArray, RecordBatch};
use arrow::buffer::NullBuffer;
use arrow::compute::filter_record_batch;
use evenkeel_common::plan::{self, Side};
use evenkeel_common::{BucketId, Error, OpId, Result};
use parking_lot::Mutex;

use super::bucket::Bucket;
use super::chunk::{BuildInput, Chunk};
use super::{JoinState, RuntimeFilter, pieces};
use crate::kernels::batches::compact;
use crate::kernels::hash::Hashed;
use crate::operators::OperatorSetup;
use crate::task::{Activation, Context, Operator, block_steps, steps};

/// A bucket is hot if it has this many times the rows of an average one, and of a piece.
const HOT_FACTOR: usize = 4;
const PIECE_BATCHES: usize = 4;

pub struct Build {
    pub(super) join: Arc<JoinState>,
    built: Mutex<Vec<(BucketId, Bucket)>>,
    /// The rows in a piece of a hot bucket. None if there is no other worker to share it with.
    piece_rows: Option<usize>,
    pieces: Mutex<BTreeMap<BucketId, Vec<Bucket>>>,
    /// The runtime filter that it fills, if any scan applies one.
    filter: Option<Arc<RuntimeFilter>>,
}

impl Build {
    pub fn new(setup: &OperatorSetup, id: OpId, spec: &plan::Join) -> Result<Self> {
        let filter = setup.runtime_filters.keys.get(&id).cloned();
        let piece_rows = (setup.workers > 1).then_some(PIECE_BATCHES * setup.settings.batch_rows);
        Ok(Self {
            join: JoinState::new(setup, id, spec)?,
            built: Mutex::default(),
            piece_rows,
            pieces: Mutex::default(),
            filter,
        })
    }

    fn builds(self: &Arc<Self>, input: &Arc<BuildInput>) -> Vec<Activation> {
        let (sizes, mut groups, mut pieces) = (input.sizes(), input.groups(), Vec::new());
        if let Some(piece_rows) = self.piece_rows {
            let average =
                sizes.iter().sum::<usize>() / self.join.is_own.iter().filter(|is_own| **is_own).count().max(1);
            let is_hot = |id: &mut BucketId| sizes[id.index()] > HOT_FACTOR * average.max(piece_rows);
            for id in groups.iter_mut().flat_map(|ids| ids.extract_if(.., is_hot)) {
                pieces.extend(input.pieces(id, piece_rows).into_iter().map(|chunks| (input.clone(), id, chunks)));
            }
        }
        let mut builds = steps(self, pieces, Self::build_piece);
        builds.extend(steps(self, groups.into_iter().map(|ids| (input.clone(), ids)), Self::build));
        builds
    }

    fn build(self: Arc<Self>, (input, ids): (Arc<BuildInput>, Vec<BucketId>), _: &Context) -> Result<()> {
        let JoinState { spec, stored_keys, .. } = &*self.join;
        ids.into_iter().try_for_each(|id| self.keep(id, input.build(id, &spec.build_keys, stored_keys)?))
    }

    /// A piece is not counted, since the chunks still are when it has replaced them.
    fn build_piece(
        self: Arc<Self>,
        (input, id, chunks): (Arc<BuildInput>, BucketId, Range<usize>),
        _: &Context,
    ) -> Result<()> {
        let piece =
            input.build_piece(id, chunks, &pieces::piece_keys(&self.join.spec.build_keys), &self.join.stored_keys)?;
        self.pieces.lock().entry(id).or_default().push(piece);
        Ok(())
    }

    fn merge(self: Arc<Self>, (id, pieces): (BucketId, Vec<Bucket>), _: &Context) -> Result<()> {
        self.join.spill.decide("hot", format!("bucket {} was built in {} pieces", id.0, pieces.len()));
        self.keep(id, pieces::merge(&pieces, &self.join.spec.build_keys, &self.join.stored_keys)?)
    }

    fn keep(&self, id: BucketId, bucket: Bucket) -> Result<()> {
        let bucket = self.join.bounds.index(bucket)?;
        self.join.memory_grant.held.grow(bucket.bytes);
        self.filter.iter().for_each(|filter| filter.add(id, &bucket.index));
        self.built.lock().push((id, bucket));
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
        self.filter.iter().for_each(|filter| filter.note(&keys));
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
        let mut builds = steps(&self, std::mem::take(&mut *self.pieces.lock()), Self::merge);
        builds.extend(self.builds(&Arc::new(BuildInput::new(join.take_chunks()))));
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
