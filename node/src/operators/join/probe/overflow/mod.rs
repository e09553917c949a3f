//! Joining the partitions that are still on disk when the probe's input has ended.
//!
//! Each round reads as many partitions as fit, builds them, probes them and emits their unmatched rows, each step on
//! all workers. A partition that does not fit is repartitioned by another hash. One that is mostly one key cannot be,
//! and is joined in several passes over its probe rows.

mod repartition;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, Weak};

use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use evenkeel_common::expr::batch_of;
use evenkeel_common::plan::{Keys, Side};
use evenkeel_common::{BucketId, Result};
use parking_lot::Mutex;

use self::repartition::Repartition;
use super::Pass;
use crate::kernels::batches::footprint;
use crate::kernels::hash;
use crate::memory::{MemoryGrant, MemoryUse, Reservation};
use crate::operators::join::bucket::Bucket;
use crate::operators::join::chunk::{BuildInput, Chunk, hashes_of, origins_of};
use crate::operators::join::partitions::BuildSize;
use crate::operators::join::ranges::Bounds;
use crate::operators::join::table::HashTable;
use crate::operators::join::{JoinState, Probe};
use crate::spill::{Spill, SpillBlock};
use crate::task::{Activation, Context, block_steps, steps};

const DEPTH_MAX: u32 = 6;

/// Which rows of a block have matched in some pass.
pub struct MatchBitmap {
    words: Vec<AtomicU64>,
    _memory: Reservation,
}

impl MatchBitmap {
    pub fn set(&self, row: usize) {
        self.words[row / 64].fetch_or(1 << (row % 64), Relaxed);
    }

    fn get(&self, row: usize) -> bool {
        self.words[row / 64].load(Relaxed) >> (row % 64) & 1 == 1
    }
}

type Probed = Vec<(SpillBlock, Option<Arc<MatchBitmap>>)>;

/// Build rows, and all the probe rows that could match them.
struct SpilledPair {
    build: Vec<SpillBlock>,
    probe: Probed,
    /// How often it has been repartitioned, or none if that cannot help.
    depth: Option<u32>,
}

/// What the activations that have just been run were doing.
#[derive(Default)]
enum OverflowStep {
    #[default]
    Idle,
    Repartitioning(Arc<Repartition>),
    Reading(Arc<OverflowRound>, Probed),
    Building(Arc<OverflowRound>, Probed),
    Probing(Arc<HashTable>),
}

pub struct Overflow {
    spill: Spill,
    memory_grant: MemoryGrant,
    pairs: Mutex<Vec<SpilledPair>>,
    step: Mutex<OverflowStep>,
    /// By bucket, the marks that it had when it was evicted.
    marks_only: OnceLock<Vec<Bucket>>,
    /// For EXPLAIN ANALYZE: the tables that were built, and the partitions that were repartitioned.
    counts: Mutex<[usize; 2]>,
}

struct OverflowRound {
    overflow: Weak<Overflow>,
    keys: Keys,
    compared: Vec<usize>,
    bounds: Bounds,
    /// The stored columns, and whether the row had matched before it was evicted.
    schema: SchemaRef,
    chunks: Mutex<Vec<Chunk>>,
    built: Mutex<Vec<(BucketId, Bucket)>>,
}

impl Overflow {
    pub fn new(spill: Spill, coefficient: f64) -> Arc<Self> {
        // A round cannot spill, so the grant has no operator to adjust. The next round fits itself to the grant.
        let memory_grant =
            MemoryGrant::new(&spill.memory_pool, (spill.op, "memory"), coefficient, Weak::<JoinState>::new());
        let (pairs, step, marks_only, counts) = Default::default();
        Arc::new(Self { spill, memory_grant, pairs, step, marks_only, counts })
    }

    pub fn remember_marks(&self, table: &HashTable) {
        self.marks_only
            .get_or_init(|| table.buckets.iter().take(table.on_disk.len()).map(Bucket::marks_only).collect());
    }

    /// Takes on partitions, each as its build rows and its probe rows.
    pub fn add(&self, partitions: impl IntoIterator<Item = (Vec<SpillBlock>, Vec<SpillBlock>)>) {
        self.pairs.lock().extend(partitions.into_iter().map(|(build, probe)| spilled_pair(build, probe, Some(0))));
    }

    /// The next activations, once the last have been run. There are none when all is done.
    pub fn next(self: &Arc<Self>, probe: &Arc<Probe>) -> Result<Vec<Activation>> {
        let mut step = self.step.lock();
        loop {
            let (next, steps) = match std::mem::take(&mut *step) {
                OverflowStep::Idle => match self.begin(probe) {
                    Some(begun) => begun,
                    None => return Ok(Vec::new()),
                },
                OverflowStep::Repartitioning(cut) => {
                    self.pairs.lock().extend(cut.pieces());
                    (OverflowStep::Idle, Vec::new())
                }
                OverflowStep::Reading(round, probed) => {
                    let input =
                        Arc::new(BuildInput::new(std::mem::take(&mut *round.chunks.lock()), round.keys.bucket_bits));
                    let builds =
                        steps(&round, input.groups().into_iter().map(|ids| (input.clone(), ids)), OverflowRound::build);
                    (OverflowStep::Building(round, probed), builds)
                }
                OverflowStep::Building(round, probed) => {
                    let empty = HashTable::empty(&probe.join.spec.build_keys, &round.schema);
                    let table = Arc::new(empty.with(std::mem::take(&mut *round.built.lock()), false));
                    self.memory_grant.held.resize(table.own_bytes());
                    let probes = probed.into_iter().map(|(block, match_bitmap)| (block, match_bitmap, table.clone()));
                    let probes = steps(probe, probes, |probe, (block, match_bitmap, table), cx| {
                        let pass = Pass { table, overflow: Some(probe.clone()), match_bitmap };
                        cx.fetch(block, move |rows, cx| probe.probe(rows, pass, cx))
                    });
                    (OverflowStep::Probing(table), probes)
                }
                OverflowStep::Probing(table) => {
                    let is_judged =
                        |bucket: &&Bucket| probe.join.spec.kind.tracks_matches_of(Side::Build) && !bucket.is_empty();
                    (OverflowStep::Idle, steps(probe, table.buckets.iter().filter(is_judged).cloned(), emit_build_rows))
                }
            };
            *step = next;
            if !steps.is_empty() {
                return Ok(steps);
            }
        }
    }

    fn begin(self: &Arc<Self>, probe: &Arc<Probe>) -> Option<(OverflowStep, Vec<Activation>)> {
        let (join, mut pairs) = (&probe.join, self.pairs.lock());
        self.memory_grant.held.resize(0);
        self.memory_grant.vary_if_forced();
        let bytes = |blocks: &[SpillBlock]| join.building_bytes([BuildSize::of(blocks)].into_iter(), 1);
        let room = self.memory_grant.room(pairs.iter().map(|spilled_pair| bytes(&spilled_pair.build)).sum());
        let SpilledPair { mut build, probe: mut probed, depth } = pairs.pop()?;
        if build.is_empty() && probed.iter().any(|(_, match_bitmap)| match_bitmap.is_some()) {
            return Some((OverflowStep::Idle, steps(probe, probed, emit_after_last_pass)));
        }
        let mut used = bytes(&build);
        let is_too_large = used > room && build.len() > 1;
        if let Some(depth) =
            depth.filter(|depth| is_too_large && *depth < DEPTH_MAX && join.spec.build_keys.bucket_bits > 0)
        {
            self.count(1);
            let parts = (2 * used).div_ceil(room.max(1));
            let cut =
                Repartition::new(&self.spill, &join.spec.probe_keys, BuildSize::of(&build).rows, depth + 1, parts);
            return Some((OverflowStep::Repartitioning(cut.clone()), cut.steps(build, probed)));
        }
        if is_too_large || probed.iter().any(|(_, match_bitmap)| match_bitmap.is_some()) {
            // This is one pass of several. After the last, a pair with match bitmaps and no build rows is left, to emit
            // the probe rows.
            let fitting = (build.len() as f64 * room as f64 / used as f64) as usize;
            let rest = build.split_off(fitting.clamp(1, build.len()));
            for (block, match_bitmap) in probed.iter_mut().filter(|_| join.spec.kind.tracks_matches_of(Side::Probe)) {
                match_bitmap.get_or_insert_with(|| self.match_bitmap(block.rows));
            }
            let is_needed = !rest.is_empty() || probed.iter().any(|(_, match_bitmap)| match_bitmap.is_some());
            pairs.extend(is_needed.then(|| SpilledPair { build: rest, probe: probed.clone(), depth: None }));
        } else {
            while let Some(more) =
                pairs.pop_if(|spilled_pair| spilled_pair.depth.is_some() && used + bytes(&spilled_pair.build) <= room)
            {
                used += bytes(&more.build);
                build.extend(more.build);
                probed.extend(more.probe);
            }
        }
        self.count(0);
        let had_matched = Arc::new(Field::new("had matched", DataType::Boolean, true));
        let schema = Arc::new(Schema::new([&join.stored_schema.fields()[..], &[had_matched]].concat()));
        let (overflow, (chunks, built)) = (Arc::downgrade(self), Default::default());
        let round = Arc::new(OverflowRound {
            overflow,
            keys: join.spec.build_keys.clone(),
            compared: join.stored_keys.clone(),
            bounds: join.bounds.clone(),
            schema,
            chunks,
            built,
        });
        Some((OverflowStep::Reading(round.clone(), probed), block_steps(&round, build, OverflowRound::read)))
    }

    fn match_bitmap(&self, rows: usize) -> Arc<MatchBitmap> {
        let words = (0..rows.div_ceil(64)).map(|_| AtomicU64::new(0)).collect();
        Arc::new(MatchBitmap { words, _memory: self.spill.memory_pool.reserve(MemoryUse::Unspillable, rows / 8) })
    }

    fn count(&self, which: usize) {
        let mut counts = self.counts.lock();
        counts[which] += 1;
        self.spill
            .decide("overflow", format!("{} tables built from disk, {} partitions cut again", counts[0], counts[1]));
    }
}

fn spilled_pair(build: Vec<SpillBlock>, probe: Vec<SpillBlock>, depth: Option<u32>) -> SpilledPair {
    SpilledPair { build, probe: probe.into_iter().map(|block| (block, None)).collect(), depth }
}

impl OverflowRound {
    fn read(self: Arc<Self>, spilled: RecordBatch, _: &Context) -> Result<()> {
        let Some(overflow) = self.overflow.upgrade() else { return Ok(()) };
        let (hashes, bits) = (hashes_of(&spilled), self.keys.bucket_bits);
        let mut columns = spilled.columns()[..self.schema.fields().len() - 1].to_vec();
        let had_matched = match overflow.marks_only.get() {
            None => BooleanBuffer::new_unset(hashes.len()),
            Some(buckets) => BooleanBuffer::from_iter(hashes.iter().zip(origins_of(&spilled)).map(|(hash, origin)| {
                *origin > 0 && buckets[hash::bucket_of(*hash, bits).index()].is_marked(origin - 1)
            })),
        };
        columns.push(Arc::new(BooleanArray::new(had_matched, None)));
        overflow.memory_grant.held.grow(footprint(&spilled));
        let chunk = Chunk::new(batch_of(&self.schema, columns, hashes.len())?, hashes.clone(), bits);
        self.chunks.lock().push(chunk);
        Ok(())
    }

    fn build(self: Arc<Self>, (input, ids): (Arc<BuildInput>, Vec<BucketId>), _: &Context) -> Result<()> {
        for id in ids {
            let bucket = self.bounds.index(input.build(id, &self.keys, &self.compared)?)?;
            self.overflow.upgrade().inspect(|overflow| overflow.memory_grant.held.grow(bucket.bytes));
            self.built.lock().push((id, bucket));
        }
        Ok(())
    }
}

fn emit_build_rows(probe: Arc<Probe>, bucket: Bucket, cx: &Context) -> Result<()> {
    let marks = &bucket.marks() | bucket.rows.column(bucket.rows.num_columns() - 1).as_boolean().values();
    probe.emit_build_rows((bucket.rows, marks), cx)
}

fn emit_after_last_pass(
    probe: Arc<Probe>,
    (block, match_bitmap): (SpillBlock, Option<Arc<MatchBitmap>>),
    cx: &Context,
) -> Result<()> {
    cx.fetch(block, move |rows, cx| {
        let has_matched = |row: usize| match_bitmap.as_ref().is_some_and(|match_bitmap| match_bitmap.get(row));
        [true, false].into_iter().try_for_each(|matched| {
            probe.emit_alone(&rows, (0..rows.num_rows()).filter(|row| has_matched(*row) == matched), matched, cx)
        })
    })
}
