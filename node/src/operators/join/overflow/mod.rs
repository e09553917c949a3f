//! Joining the partitions that are still on disk when the probe's input has ended.
//!
//! As many as fit are read, built, probed and swept, each of those by all workers. One that does not fit is cut again,
//! by another hash. One that cannot be cut, because it is mostly one key, is joined in several passes over its probe
//! rows.

mod cut;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, Weak};

use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use evenkeel_common::expr::batch_of;
use evenkeel_common::plan::{Keys, Side};
use evenkeel_common::{BucketId, Result};
use parking_lot::Mutex;

use self::cut::Cut;
use super::bucket::Bucket;
use super::chunk::{Chunk, Input, hashes_of, origins_of};
use super::probe::Pass;
use super::residence::Size;
use super::table::Table;
use super::{Join, Probe};
use crate::kernels::hash;
use crate::memory::{Claim, Reservation, Use};
use crate::spill::{Block, Spill};
use crate::task::{Activation, Context, block_steps, steps};

const DEPTH_MAX: u32 = 6;

/// Which rows of a block have matched in some pass.
pub struct Tally {
    words: Vec<AtomicU64>,
    _memory: Reservation,
}

impl Tally {
    pub fn set(&self, row: usize) {
        self.words[row / 64].fetch_or(1 << (row % 64), Relaxed);
    }

    fn get(&self, row: usize) -> bool {
        self.words[row / 64].load(Relaxed) >> (row % 64) & 1 == 1
    }
}

type Probed = Vec<(Block, Option<Arc<Tally>>)>;

/// Build rows, and all the probe rows that could match them.
struct Job {
    build: Vec<Block>,
    probe: Probed,
    /// The times that it has been cut, or none if it cannot be.
    depth: Option<u32>,
}

fn size_of(blocks: &[Block]) -> Size {
    blocks
        .iter()
        .fold(Size::default(), |sum, block| Size { rows: sum.rows + block.rows, bytes: sum.bytes + block.bytes })
}

/// What the steps that have just been run were doing.
#[derive(Default)]
enum Stage {
    #[default]
    Resting,
    Cutting(Arc<Cut>),
    Reading(Arc<Round>, Probed),
    Building(Arc<Round>, Probed),
    Probing(Arc<Table>),
}

pub struct Overflow {
    spill: Spill,
    claim: Claim,
    jobs: Mutex<Vec<Job>>,
    stage: Mutex<Stage>,
    /// By bucket, what was left of it when it was evicted.
    hollow: OnceLock<Vec<Bucket>>,
    /// Tables built, and jobs cut.
    counts: Mutex<[usize; 2]>,
}

struct Round {
    overflow: Weak<Overflow>,
    keys: Keys,
    compared: Vec<usize>,
    /// The stored columns, and whether the row had matched before it was evicted.
    schema: SchemaRef,
    chunks: Mutex<Vec<Arc<Chunk>>>,
    built: Mutex<Vec<(BucketId, Bucket)>>,
}

impl Overflow {
    pub fn new(spill: Spill, coefficient: f64) -> Arc<Self> {
        // A round cannot give memory back; the next one fits itself to the grant.
        let claim = Claim::new(&spill.account, spill.op, coefficient, Weak::<Join>::new());
        let (jobs, stage, hollow, counts) = Default::default();
        Arc::new(Self { spill, claim, jobs, stage, hollow, counts })
    }

    pub fn remember_marks(&self, table: &Table) {
        self.hollow.get_or_init(|| table.buckets.iter().take(table.on_disk.len()).map(Bucket::hollow).collect());
    }

    /// Takes on partitions, each as its build rows and its probe rows.
    pub fn add(&self, partitions: impl IntoIterator<Item = (Vec<Block>, Vec<Block>)>) {
        self.jobs.lock().extend(partitions.into_iter().map(|(build, probe)| job(build, probe, Some(0))));
    }

    /// The next steps, once the last have been run. There are none when all is done.
    pub fn next(self: &Arc<Self>, probe: &Arc<Probe>) -> Result<Vec<Activation>> {
        let mut stage = self.stage.lock();
        loop {
            let (next, steps) = match std::mem::take(&mut *stage) {
                Stage::Resting => match self.begin(probe) {
                    Some(begun) => begun,
                    None => return Ok(Vec::new()),
                },
                Stage::Cutting(cut) => {
                    self.jobs.lock().extend(cut.pieces());
                    (Stage::Resting, Vec::new())
                }
                Stage::Reading(round, probed) => {
                    let input = Arc::new(Input::new(std::mem::take(&mut *round.chunks.lock())));
                    let builds =
                        steps(&round, input.groups().into_iter().map(|ids| (input.clone(), ids)), Round::build);
                    (Stage::Building(round, probed), builds)
                }
                Stage::Building(round, probed) => {
                    let empty = Table::empty(&probe.join.spec.build_keys, &round.schema);
                    let table = Arc::new(empty.with(std::mem::take(&mut *round.built.lock()), false));
                    self.claim.held.resize(table.own_bytes(|_| true));
                    let probes = probed.into_iter().map(|(block, tally)| (block, tally, table.clone()));
                    let probes = steps(probe, probes, |probe, (block, tally, table), cx| {
                        let pass = Pass { table, overflow: Some(probe.clone()), tally };
                        cx.fetch(block, move |rows, cx| probe.probe(rows, pass, cx))
                    });
                    (Stage::Probing(table), probes)
                }
                Stage::Probing(table) => {
                    let is_judged = |bucket: &&Bucket| probe.join.spec.kind.judges(Side::Build) && !bucket.is_empty();
                    (Stage::Resting, steps(probe, table.buckets.iter().filter(is_judged).cloned(), sweep))
                }
            };
            *stage = next;
            if !steps.is_empty() {
                return Ok(steps);
            }
        }
    }

    fn begin(self: &Arc<Self>, probe: &Arc<Probe>) -> Option<(Stage, Vec<Activation>)> {
        let (join, mut jobs) = (&probe.join, self.jobs.lock());
        self.claim.held.resize(0);
        self.claim.stir();
        let bytes = |blocks: &[Block]| join.building_bytes([size_of(blocks)].into_iter());
        let room = self.claim.room(jobs.iter().map(|job| bytes(&job.build)).sum());
        let Job { mut build, probe: mut probed, depth } = jobs.pop()?;
        if build.is_empty() && probed.iter().any(|(_, tally)| tally.is_some()) {
            return Some((Stage::Resting, steps(probe, probed, give_verdicts)));
        }
        let mut used = bytes(&build);
        let is_too_large = used > room && build.len() > 1;
        if let Some(depth) = depth.filter(|depth| is_too_large && *depth < DEPTH_MAX && join.is_own.len() > 1) {
            self.count(1);
            let parts = (2 * used).div_ceil(room.max(1));
            let cut = Cut::new(&self.spill, &join.spec.probe_keys, size_of(&build).rows, depth + 1, parts);
            return Some((Stage::Cutting(cut.clone()), cut.steps(build, probed)));
        }
        if is_too_large || probed.iter().any(|(_, tally)| tally.is_some()) {
            // One pass of several. A job with tallies and no build rows is left to give the verdicts.
            let fitting = (build.len() as f64 * room as f64 / used as f64) as usize;
            let rest = build.split_off(fitting.clamp(1, build.len()));
            for (block, tally) in probed.iter_mut().filter(|_| join.spec.kind.judges(Side::Probe)) {
                tally.get_or_insert_with(|| self.tally(block.rows));
            }
            let is_needed = !rest.is_empty() || probed.iter().any(|(_, tally)| tally.is_some());
            jobs.extend(is_needed.then(|| Job { build: rest, probe: probed.clone(), depth: None }));
        } else {
            while let Some(more) = jobs.pop_if(|job| job.depth.is_some() && used + bytes(&job.build) <= room) {
                used += bytes(&more.build);
                build.extend(more.build);
                probed.extend(more.probe);
            }
        }
        self.count(0);
        let had_matched = Arc::new(Field::new("had matched", DataType::Boolean, true));
        let schema = Arc::new(Schema::new([&join.stored_schema.fields()[..], &[had_matched]].concat()));
        let (overflow, (chunks, built)) = (Arc::downgrade(self), Default::default());
        let round = Arc::new(Round {
            overflow,
            keys: join.spec.build_keys.clone(),
            compared: join.stored_keys.clone(),
            schema,
            chunks,
            built,
        });
        Some((Stage::Reading(round.clone(), probed), block_steps(&round, build, Round::read)))
    }

    fn tally(&self, rows: usize) -> Arc<Tally> {
        let words = (0..rows.div_ceil(64)).map(|_| AtomicU64::new(0)).collect();
        Arc::new(Tally { words, _memory: self.spill.account.reserve(Use::Rigid, rows / 8) })
    }

    fn count(&self, which: usize) {
        let mut counts = self.counts.lock();
        counts[which] += 1;
        self.spill
            .decide("overflow", format!("{} tables built from disk, {} partitions cut again", counts[0], counts[1]));
    }
}

fn job(build: Vec<Block>, probe: Vec<Block>, depth: Option<u32>) -> Job {
    Job { build, probe: probe.into_iter().map(|block| (block, None)).collect(), depth }
}

impl Round {
    fn read(self: Arc<Self>, spilled: RecordBatch, _: &Context) -> Result<()> {
        let Some(overflow) = self.overflow.upgrade() else { return Ok(()) };
        let (hashes, bits) = (hashes_of(&spilled), self.keys.bucket_bits);
        let hollow = overflow.hollow.get().map_or(&[][..], Vec::as_slice);
        let had_matched = hashes
            .iter()
            .zip(origins_of(&spilled))
            .map(|(hash, origin)| *origin > 0 && hollow[hash::bucket_of(*hash, bits).index()].is_marked(origin - 1));
        let mut columns = spilled.columns()[..spilled.num_columns() - 2].to_vec();
        columns.push(Arc::new(BooleanArray::new(had_matched.collect(), None)));
        let chunk = Chunk::new(&batch_of(&self.schema, columns, hashes.len())?, hashes, None, bits)?;
        overflow.claim.held.grow(chunk.bytes);
        self.chunks.lock().push(Arc::new(chunk));
        Ok(())
    }

    fn build(self: Arc<Self>, (input, ids): (Arc<Input>, Vec<BucketId>), _: &Context) -> Result<()> {
        for id in ids {
            let bucket = input.build(id, &self.keys, &self.compared)?;
            self.overflow.upgrade().inspect(|overflow| overflow.claim.held.grow(bucket.bytes));
            self.built.lock().push((id, bucket));
        }
        Ok(())
    }
}

fn sweep(probe: Arc<Probe>, bucket: Bucket, cx: &Context) -> Result<()> {
    let marks = &bucket.marks() | bucket.rows.column(bucket.rows.num_columns() - 1).as_boolean().values();
    probe.sweep((bucket.rows, marks), cx)
}

fn give_verdicts(probe: Arc<Probe>, (block, tally): (Block, Option<Arc<Tally>>), cx: &Context) -> Result<()> {
    cx.fetch(block, move |rows, cx| {
        let has_matched = |row: usize| tally.as_ref().is_some_and(|tally| tally.get(row));
        [true, false].into_iter().try_for_each(|matched| {
            probe.emit_alone(&rows, (0..rows.num_rows()).filter(|row| has_matched(*row) == matched), matched, cx)
        })
    })
}
