//! The build operator. Each batch is sorted by bucket as it comes, and kept by partition. At the end, a partition is work that
//! any node can take, and whoever takes it becomes the owner of its buckets. Each bucket is built on its own, in cache.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use arrow::array::{Array, BooleanArray, RecordBatch};
use arrow::buffer::NullBuffer;
use arrow::compute::filter_record_batch;
use evenkeel_common::plan::{self, Side};
use evenkeel_common::{BucketId, Error, NodeId, OpId, Result};
use evenkeel_protocol::messages::NodeEvent;
use parking_lot::Mutex;

use super::bucket::Bucket;
use super::chunk::{BuildInput, Chunk, by_bucket, with_hashes};
use super::index::Index;
use super::{JoinState, RuntimeFilter, pieces};
use crate::kernels::batches::{compact, take_rows};
use crate::kernels::hash::Hashed;
use crate::memory::{MemoryUse, Reservation};
use crate::operators::OperatorSetup;
use crate::spill;
use crate::task::{Activation, Context, Operator, steps};

/// A bucket is hot if it has this many times the rows of an average one, and of a piece.
const HOT_FACTOR: usize = 4;
const PIECE_BATCHES: usize = 4;
/// One activation reads this much of a partition.
const READ_BYTES: usize = 8 << 20;

pub struct Build {
    pub(super) join: Arc<JoinState>,
    rows: AtomicUsize,
    built: Mutex<Vec<(BucketId, Bucket)>>,
    /// The rows in a piece of a hot bucket. None if there is no other worker to share it with.
    piece_rows: Option<usize>,
    pieces: Mutex<BTreeMap<BucketId, Vec<Bucket>>>,
    /// The runtime filter that it fills, if any scan applies one.
    filter: Option<Arc<RuntimeFilter>>,
}

/// A partition's rows, which are counted until its last bucket is built.
type Input = Arc<(BuildInput, Reservation)>;

impl Build {
    pub fn new(setup: &OperatorSetup, id: OpId, spec: &plan::Join) -> Result<Self> {
        Ok(Self {
            join: JoinState::new(setup, id, spec)?,
            rows: AtomicUsize::new(0),
            built: Mutex::default(),
            piece_rows: (setup.workers > 1).then_some(PIECE_BATCHES * setup.settings.batch_rows),
            pieces: Mutex::default(),
            filter: setup.runtime_filters.keys.get(&id).cloned(),
        })
    }

    /// Notes that another node has built these buckets.
    pub fn set_owner(&self, owner: NodeId, buckets: &[BucketId]) {
        let mut owners = self.join.owners.write();
        buckets.iter().for_each(|id| owners[id.index()] = owner);
    }

    fn filter_empty(&self, buckets: impl Iterator<Item = BucketId>) {
        if let Some(filter) = &self.filter {
            let index = Index::empty();
            buckets.for_each(|id| filter.add(id, &index));
        }
    }

    /// The activations that build a partition.
    fn builds(self: &Arc<Self>, partition: usize, input: &Input) -> Vec<Activation> {
        self.filter_empty(self.join.map.buckets_of(partition).filter(|id| input.0.rows_in(*id) == 0));
        let (mut groups, mut pieces) = (input.0.groups(), Vec::new());
        if let Some(piece_rows) = self.piece_rows {
            let average = self.rows.load(Relaxed) / self.join.map.own_buckets().count().max(1);
            let is_hot = |id: &mut BucketId| input.0.rows_in(*id) > HOT_FACTOR * average.max(piece_rows);
            for id in groups.iter_mut().flat_map(|ids| ids.extract_if(.., is_hot)) {
                pieces.extend(input.0.pieces(id, piece_rows).into_iter().map(|runs| (input.clone(), id, runs)));
            }
        }
        let mut builds = steps(self, groups.into_iter().map(|ids| (input.clone(), ids)), Self::build);
        builds.extend(steps(self, pieces, Self::build_piece));
        builds
    }

    fn build(self: Arc<Self>, (input, ids): (Input, Vec<BucketId>), _: &Context) -> Result<()> {
        let JoinState { spec, stored_keys, .. } = &*self.join;
        ids.into_iter().try_for_each(|id| self.keep(id, input.0.build(id, &spec.build_keys, stored_keys)?))
    }

    fn build_piece(self: Arc<Self>, (input, id, runs): (Input, BucketId, Range<usize>), _: &Context) -> Result<()> {
        let keys = pieces::piece_keys(&self.join.spec.build_keys);
        let piece = input.0.build_piece(id, runs, &keys, &self.join.stored_keys)?;
        self.join.memory_grant.held.grow(piece.bytes);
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

    fn partitions(self: &Arc<Self>) -> Vec<Activation> {
        let (map, mut partitions) = (&self.join.map, self.join.unbuilt.take(..));
        let has_rows = |id: &BucketId| partitions.iter().any(|it| it.id == map.partition_of(*id) as u64);
        self.filter_empty(map.own_buckets().filter(|id| !has_rows(id)));
        // One cannot be stolen, since this node's bounds on the keys reach the others with its pieces of the filter.
        let mut activations = steps(self, partitions.pop(), Self::finish);
        activations.extend(partitions.into_iter().map(Activation::Bucket));
        activations
    }
}

impl Operator for Build {
    fn consume(&self, batch: RecordBatch, _: &Context) -> Result<()> {
        let JoinState { spec, stored, null_key_rows, map, .. } = &*self.join;
        let Hashed { keys, hashes, valid } = Hashed::new(&batch, &spec.build_keys)?;
        if spec.build_keys.range.is_some() && valid.as_ref().map_or(0, NullBuffer::null_count) > keys[0].null_count() {
            return Err(Error::invalid(
                "a file has a join key outside the range that its own statistics give; it is damaged",
            ));
        }
        self.filter.iter().for_each(|filter| filter.note(&keys));
        self.rows.fetch_add(hashes.len(), Relaxed);
        let rows = compact(&batch.project(stored)?)?;
        if let Some(valid) = valid.as_ref().filter(|_| spec.kind.emits_alone(Side::Build, false)) {
            null_key_rows.add(0, compact(&filter_record_batch(&rows, &BooleanArray::new(!valid.inner(), None))?)?);
        }
        let sorted = by_bucket(&hashes, valid.as_ref(), spec.build_keys.bucket_bits);
        let hashes = sorted.order.values().iter().map(|row| hashes[*row as usize]).collect();
        let rows = with_hashes(&self.join.hashed_schema, &take_rows(&rows, &sorted.order)?, hashes, false)?;
        let slices = map.own_partitions().map(|(partition, buckets)| {
            (partition, sorted.range(buckets.start).start..sorted.range(buckets.end).start)
        });
        let slices = slices.filter(|(_, own)| !own.is_empty());
        self.join.unbuilt.deal(slices.map(|(partition, own)| (partition, rows.slice(own.start, own.len()))))
    }

    fn finish(self: Arc<Self>, rows: spill::Bucket, cx: &Context) -> Result<()> {
        let (join, partition) = (&self.join, rows.id as usize);
        if !join.map.is_own(partition) {
            let buckets = join.map.buckets_of(partition).collect();
            join.spill.memory_pool.uplink.send(NodeEvent::Adopted { build: cx.op, buckets })?;
        }
        let Some(rows) = join.admit(rows) else { return Ok(()) };
        let read = Arc::new((Mutex::new(Vec::new()), join.spill.memory_pool.reserve(MemoryUse::Granted, 0)));
        let reads =
            Vec::from_iter(rows.chunks(usize::MAX, READ_BYTES).into_iter().map(|it| (partition, it, read.clone())));
        drop(read);
        let reads = steps(&self, reads, |this, (partition, blocks, read), cx| {
            read.1.grow(blocks.iter().map(|block| block.bytes).sum());
            cx.fetch_all(blocks, move |batches, cx| {
                let (stored, bits) = (&this.join.stored_schema, this.join.spec.build_keys.bucket_bits);
                let chunks = batches.iter().map(|rows| Chunk::of_hashed(rows, stored, bits));
                let chunks = chunks.collect::<Result<Vec<_>>>()?;
                read.0.lock().extend(chunks);
                // The last of the reads goes on.
                if let Some((chunks, memory)) = Arc::into_inner(read) {
                    let input = Arc::new((BuildInput::new(chunks.into_inner(), bits), memory));
                    return cx.share(this.builds(partition, &input));
                }
                Ok(())
            })
        });
        cx.share(reads)
    }

    fn closing(self: Arc<Self>, round: u32) -> Result<Vec<Activation>> {
        let activations = match round {
            0 => self.partitions(),
            _ => steps(&self, std::mem::take(&mut *self.pieces.lock()), Self::merge),
        };
        if activations.is_empty() {
            self.join.start_probing(std::mem::take(&mut *self.built.lock()));
        }
        Ok(activations)
    }
}
