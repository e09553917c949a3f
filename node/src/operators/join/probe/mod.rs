//! The probe operator. It looks a batch up, and then works through the batch's pairs one bounded slice at a time.

mod matches;
pub mod overflow;
mod pairs;
mod stealing;

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch, UInt32Array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::filter_record_batch;
use arrow::datatypes::{DataType, SchemaRef};
use arrow::util::display::array_value_to_string;
use datafusion_physical_expr::PhysicalExpr;
use evenkeel_common::env::Work;
use evenkeel_common::expr::{batch_of, conform, evaluate};
use evenkeel_common::plan::{JoinColumn, Side};
use evenkeel_common::settings::Sharing;
use evenkeel_common::size::widest_row;
use evenkeel_common::{OpId, Result};

pub use self::matches::Matches;
use self::matches::{MatchGoal, ProbeSlice};
use self::overflow::{MatchBitmap, Overflow};
use self::pairs::Pairs;
use self::stealing::Rate;
use super::ranges::Bounds;
use super::run::{MatchRun, RowProgress};
use super::table::HashTable;
use super::{Build, JoinState};
use crate::kernels::batches::{compact, rows_that_fit, take_rows};
use crate::kernels::expression::compile;
use crate::kernels::hash::{self, Hashed};
use crate::kernels::partition::Partition;
use crate::metrics::QueryMetrics;
use crate::operators::OperatorSetup;
use crate::task::{Activation, Context, Operator, block_steps};

/// The batches of pairs that one activation looks at.
const PIECE_BATCHES: usize = 4;
const KEY_CHARACTERS_MAX: usize = 60;

/// What a batch is probed against.
#[derive(Clone)]
pub struct Pass {
    pub table: Arc<HashTable>,
    /// Set if the table was built from spilled rows at the end. Such work cannot be stolen.
    pub overflow: Option<Arc<Probe>>,
    /// Set if the table has only some of a key's rows. Matches are recorded here, and the rows that depend on them are
    /// emitted after the last pass.
    pub match_bitmap: Option<Arc<MatchBitmap>>,
}

pub struct Probe {
    pub(super) join: Arc<JoinState>,
    pub made: SchemaRef,
    residual: Option<Arc<dyn PhysicalExpr>>,
    bounds: Bounds,
    goal: MatchGoal,
    pub per_row: Rate,
    pub per_pair: Rate,
    overflow: Arc<Overflow>,
    /// Whether rows may still come after its input has ended: stolen ones, or those of the next iteration.
    keeps_table: bool,
    /// Set once rows may have been put off until a partition is back from disk.
    pub has_deferred: AtomicBool,
    metrics: Arc<QueryMetrics>,
}

impl Probe {
    pub fn new(setup: &OperatorSetup, id: OpId, build: &Build) -> Result<Self> {
        let (op, spec) = (&setup.plan[id], &build.join.spec);
        let goal = match spec.residual {
            Some(_) if spec.kind.tracks_matches_of(Side::Probe) && spec.kind.emits_pairs() => {
                MatchGoal::PairsAndAnyMatch
            }
            Some(_) if spec.kind.tracks_matches_of(Side::Probe) => MatchGoal::AnyMatch,
            _ => MatchGoal::Pairs,
        };
        Ok(Self {
            join: build.join.clone(),
            made: op.made.0.clone(),
            residual: spec
                .residual
                .as_ref()
                .map(|residual| compile(&residual.predicate, &residual.shape))
                .transpose()?,
            bounds: Bounds::of_probe(&spec.inequalities, &op.input)?,
            goal,
            per_row: Rate::default(),
            per_pair: Rate::default(),
            overflow: Overflow::new(setup.spill(id), spec.memory_coefficient),
            has_deferred: AtomicBool::new(false),
            keeps_table: op.repeated_by.is_some() || (op.home.len() > 1 && setup.settings.sharing != Sharing::Off),
            metrics: setup.memory_pool.metrics.clone(),
        })
    }

    /// Whether the table is empty and the join returns nothing for unmatched probe rows. It is valid once the build has
    /// ended.
    pub fn needs_no_input(&self) -> bool {
        !self.join.spec.kind.emits_alone(Side::Probe, false) && self.join.table().is_empty()
    }

    /// Whether the work on a row grows with its matches. If not, the lookup is all there is.
    pub fn visits_pairs(&self) -> bool {
        self.residual.is_some() || self.join.spec.kind.emits_pairs()
    }

    /// The runs of the rows that have their key in the table, in the order of the rows.
    pub fn look_up(&self, table: &HashTable, batch: &RecordBatch, hashed: &Hashed) -> Result<Vec<MatchRun>> {
        let mut runs = table.find(&hashed.hashes, hashed.valid.as_ref());
        table.verify(&mut runs, &hashed.keys, &self.join.stored_keys)?;
        self.bounds.narrow(&mut runs, batch, &table.buckets);
        Ok(runs)
    }

    pub fn hash(&self, batch: &RecordBatch) -> Result<Hashed> {
        Hashed::new(batch, &self.join.spec.probe_keys)
    }

    /// Spills the rows whose buckets are on disk, and returns the others.
    fn defer(&self, batch: &RecordBatch, table: &HashTable) -> Result<RecordBatch> {
        let Hashed { hashes, valid, .. } = self.hash(batch)?;
        let (bits, here) = (self.join.spec.build_keys.bucket_bits, self.join.map.end());
        let partition_of = |(row, hash): (usize, &u64)| {
            let bucket = hash::bucket_of(*hash, bits);
            let waits = table.on_disk[bucket.index()] && valid.as_ref().is_none_or(|valid| valid.is_valid(row));
            (if waits { self.join.map.partition_of(bucket) } else { here }) as u16
        };
        let partitions = Partition::new(&hashes.iter().enumerate().map(partition_of).collect::<Vec<_>>(), here + 1);
        let mut slices = partitions.cut(&compact(batch)?)?;
        let staying = slices.pop_if(|(partition, _)| *partition == here);
        self.join.deferred.deal(slices)?;
        Ok(staying.map_or_else(|| batch.slice(0, 0), |(_, rows)| rows))
    }

    pub fn probe(&self, batch: RecordBatch, pass: Pass, cx: &Context) -> Result<()> {
        let began_ns = cx.now_ns();
        cx.charge(Work::Lookup(&batch));
        let hashed = self.hash(&batch)?;
        let runs = self.look_up(&pass.table, &batch, &hashed)?;
        if self.metrics.recorder.is_some() {
            let matches = |run: &MatchRun| (run.row as usize, if self.visits_pairs() { run.len.into() } else { 1 });
            self.metrics[cx.op]
                .hot_keys
                .sample(runs.iter().map(matches), &hashed.hashes, |row| key_text(&hashed.keys, row));
        }
        let found = || runs.iter().map(|run| run.row as usize);
        let mut rest = found().peekable();
        self.verdict(&pass, &batch, (0..batch.num_rows()).filter(|row| rest.next_if_eq(row).is_none()), false, cx)?;
        if self.residual.is_none() {
            self.verdict(&pass, &batch, found(), true, cx)?;
        }
        if !self.visits_pairs() && self.join.spec.kind.tracks_matches_of(Side::Build) {
            for run in &runs {
                let bucket = &pass.table.buckets[run.bucket.index()];
                // A key's rows are marked together, so if the first is marked, all are.
                if !bucket.is_marked(run.start) {
                    run.rows().for_each(|row| bucket.mark(row));
                }
            }
        }
        self.per_row.add(cx.now_ns() - began_ns, batch.num_rows());
        if self.visits_pairs() { self.visit_pairs(Matches { batch, runs: runs.into(), pass }, cx) } else { Ok(()) }
    }

    /// Works on one slice of the pairs. The rest is queued first, so that other workers and other nodes can take it
    /// meanwhile.
    fn visit_pairs(&self, mut matches: Matches, cx: &Context) -> Result<()> {
        let began_ns = cx.now_ns();
        let probe_bytes: usize = matches.batch.columns().iter().map(|column| widest_row(column)).sum();
        let build_bytes: usize = matches.pass.table.columns.iter().map(|column| column.widest_row).sum();
        let batch_pairs = rows_that_fit(probe_bytes + build_bytes, cx.batch_rows());
        let piece = matches.take(PIECE_BATCHES * batch_pairs, self.goal);
        let (batch, pass) = (matches.batch.clone(), matches.pass.clone());
        if !matches.runs.is_empty() {
            suspend(matches, cx);
        }

        let table = &*pass.table;
        let mut matched = vec![false; if self.goal == MatchGoal::Pairs { 0 } else { batch.num_rows() }];
        let mut visited = 0;
        for pairs in Pairs::of(&piece.runs, batch_pairs) {
            visited += pairs.count;
            let pairs = self.passing(pairs, table, &batch)?;
            if self.goal != MatchGoal::Pairs {
                pairs.runs.iter().for_each(|run| matched[run.row as usize] = true);
            }
            if self.join.spec.kind.tracks_matches_of(Side::Build) {
                pairs
                    .runs
                    .iter()
                    .for_each(|run| run.rows().for_each(|row| table.buckets[run.bucket.index()].mark(row)));
            }
            if self.join.spec.kind.emits_pairs() && pairs.count > 0 {
                cx.emit(self.gather(&pairs, &self.join.spec.output, &self.made, table, &batch)?)?;
            }
        }
        if self.goal != MatchGoal::Pairs {
            self.finish_rows(piece, &matched, batch, pass, cx)?;
        }
        self.per_pair.add(cx.now_ns() - began_ns, visited);
        Ok(())
    }

    fn passing<'a>(&self, pairs: Pairs<'a>, table: &HashTable, batch: &RecordBatch) -> Result<Pairs<'a>> {
        let (Some(predicate), Some(residual)) = (&self.residual, &self.join.spec.residual) else { return Ok(pairs) };
        let passes = evaluate(&**predicate, &self.gather(&pairs, &residual.sources, &residual.shape, table, batch)?)?;
        Ok(pairs.filter(conform(passes, &DataType::Boolean)?.as_boolean()))
    }

    fn gather(
        &self,
        pairs: &Pairs,
        sources: &[JoinColumn],
        schema: &SchemaRef,
        table: &HashTable,
        batch: &RecordBatch,
    ) -> Result<RecordBatch> {
        let columns = sources.iter().map(|source| match source {
            JoinColumn::Probe(column) => pairs.of_probe(batch.column(*column)),
            JoinColumn::Build(column) => pairs.of_build(&table.columns[self.join.stored_at(*column)]),
            JoinColumn::Mark => unreachable!("a mark join emits no pairs"),
        });
        batch_of(schema, columns.collect::<Result<_>>()?, pairs.count)
    }

    /// Emits the probe rows that a slice has shown to be matched or unmatched, and queues the rests of the runs that it
    /// cut.
    fn finish_rows(
        &self,
        ProbeSlice { runs, mut tails }: ProbeSlice,
        matched: &[bool],
        batch: RecordBatch,
        pass: Pass,
        cx: &Context,
    ) -> Result<()> {
        let mut has_tail = vec![false; matched.len()];
        tails.iter().for_each(|tail| has_tail[tail.row as usize] = true);
        let open = || runs.iter().filter(|run| run.progress != RowProgress::Settled).map(|run| run.row as usize);
        self.verdict(&pass, &batch, open().filter(|row| matched[*row]), true, cx)?;
        self.verdict(&pass, &batch, open().filter(|row| !matched[*row] && !has_tail[*row]), false, cx)?;

        tails
            .iter_mut()
            .filter(|tail| matched[tail.row as usize])
            .for_each(|tail| tail.progress = RowProgress::Settled);
        tails.retain(|tail| tail.progress != RowProgress::Settled || self.goal == MatchGoal::PairsAndAnyMatch);
        if !tails.is_empty() {
            suspend(Matches { batch, runs: tails.into(), pass }, cx);
        }
        Ok(())
    }

    fn verdict(
        &self,
        pass: &Pass,
        batch: &RecordBatch,
        rows: impl Iterator<Item = usize>,
        matched: bool,
        cx: &Context,
    ) -> Result<()> {
        match &pass.match_bitmap {
            None => return self.emit_alone(batch, rows, matched, cx),
            Some(match_bitmap) if matched => rows.for_each(|row| match_bitmap.set(row)),
            Some(_) => {}
        }
        Ok(())
    }

    /// Emits the build rows that the join returns without a partner.
    pub fn emit_build_rows(self: Arc<Self>, (rows, marks): (RecordBatch, BooleanBuffer), cx: &Context) -> Result<()> {
        let (kind, count, batch_rows) = (self.join.spec.kind, rows.num_rows(), cx.batch_rows());
        let verdicts = [true, false].into_iter().filter(move |matched| kind.emits_alone(Side::Build, *matched));
        let pieces = verdicts.flat_map(move |matched| (0..count).step_by(batch_rows).map(move |at| (matched, at)));
        cx.stream(Box::new(pieces.map(move |(matched, start)| {
            let length = batch_rows.min(count - start);
            let chosen = if matched { marks.slice(start, length) } else { !&marks.slice(start, length) };
            let rows = filter_record_batch(&rows.slice(start, length), &BooleanArray::new(chosen, None))?;
            self.join.alone(Side::Build, &rows, matched, &self.made)
        })))
    }

    pub fn emit_alone(
        &self,
        batch: &RecordBatch,
        rows: impl Iterator<Item = usize>,
        matched: bool,
        cx: &Context,
    ) -> Result<()> {
        if !self.join.spec.kind.emits_alone(Side::Probe, matched) {
            return Ok(());
        }
        let rows = UInt32Array::from(rows.map(|row| row as u32).collect::<Vec<_>>());
        let rows = if rows.len() == batch.num_rows() { batch.clone() } else { take_rows(batch, &rows)? };
        cx.emit(self.join.alone(Side::Probe, &rows, matched, &self.made)?)
    }
}

/// One row's key as a trace shows it.
fn key_text(keys: &[ArrayRef], row: usize) -> String {
    let part = |key: &ArrayRef| match array_value_to_string(key, row) {
        Ok(text) if key.is_valid(row) => text.chars().take(KEY_CHARACTERS_MAX).collect(),
        _ => "NULL".to_owned(),
    };
    Vec::from_iter(keys.iter().map(part)).join(", ")
}

fn suspend(matches: Matches, cx: &Context) {
    cx.suspend(match matches.pass.overflow.clone() {
        Some(probe) => Activation::step(move |cx| probe.visit_pairs(matches, cx)),
        None => Activation::Remainder(Box::new(matches)),
    });
}

impl Operator for Probe {
    fn resume(&self, remainder: Box<dyn Any + Send>, cx: &Context) -> Result<()> {
        self.visit_pairs(*remainder.downcast().expect("a probe suspends only matches"), cx)
    }

    fn consume(&self, mut batch: RecordBatch, cx: &Context) -> Result<()> {
        let table = self.join.table();
        self.join.memory_grant.vary_if_forced();
        if !table.on_disk.is_empty() {
            self.has_deferred.store(true, Relaxed);
            batch = self.defer(&batch, &table)?;
        }
        self.probe(batch, Pass { table, overflow: None, match_bitmap: None }, cx)
    }

    fn closing(self: Arc<Self>, _: u32) -> Result<Vec<Activation>> {
        let waited = self.join.stop_probing();
        // If build rows are preserved, the unmatched-rows scan joins the spilled partitions, since only it knows the
        // marks from all copies.
        if !waited.is_empty() || self.join.spec.kind.tracks_matches_of(Side::Build) {
            return Ok(block_steps(&self, waited, |probe, rows, cx| probe.consume(rows, cx)));
        }
        if !self.keeps_table {
            self.join.release();
        }
        // Late stolen rows can make a partition due again. The last round must end first, or a table would get its
        // build rows twice.
        let steps = self.overflow.next(&self)?;
        if !steps.is_empty() {
            return Ok(steps);
        }
        self.overflow.add(self.join.spilled().into_iter().filter(|(_, probe)| !probe.is_empty()));
        self.overflow.next(&self)
    }
}
