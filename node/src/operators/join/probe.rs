//! The probe operator: look a batch up, then work through its pairs a bounded piece at a time.

use std::any::Any;
use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch, UInt32Array};
use arrow::datatypes::{DataType, SchemaRef};
use datafusion::physical_expr::PhysicalExpr;
use evenkeel_common::expr::{batch_of, conform, evaluate};
use evenkeel_common::plan::{Side, Source};
use evenkeel_common::settings::Sharing;
use evenkeel_common::{OpId, Result};

use super::lend::Rate;
use super::matches::{Matches, Piece, Progress, Quest, Run};
use super::overflow::{Overflow, Tally};
use super::pairs::Pairs;
use super::table::Table;
use super::{Build, Join};
use crate::kernels::batches::{compact, take_rows};
use crate::kernels::expression::compile;
use crate::kernels::hash::{self, Hashed};
use crate::kernels::partition::Partition;
use crate::operators::Setup;
use crate::task::{Activation, Context, Operator, block_steps};

/// The batches of pairs that one activation looks at.
const PIECE_BATCHES: usize = 4;

/// What a batch is probed against.
#[derive(Clone)]
pub struct Pass {
    pub table: Arc<Table>,
    /// Given where the table is of rows that have come from disk at the end. Such work cannot be lent.
    pub overflow: Option<Arc<Probe>>,
    /// Given where the table has only some of a key's rows. Verdicts are noted here, and given after the last pass.
    pub tally: Option<Arc<Tally>>,
}

pub struct Probe {
    pub(super) join: Arc<Join>,
    pub(super) made: SchemaRef,
    residual: Option<Arc<dyn PhysicalExpr>>,
    quest: Quest,
    pub(super) per_row: Rate,
    pub(super) per_pair: Rate,
    overflow: Arc<Overflow>,
    may_borrow: bool,
}

impl Probe {
    pub fn new(setup: &Setup, id: OpId, build: &Build) -> Result<Self> {
        let (op, spec) = (&setup.plan[id], &build.join.spec);
        let quest = match spec.residual {
            Some(_) if spec.kind.judges(Side::Probe) && spec.kind.emits_pairs() => Quest::PairsAndVerdict,
            Some(_) if spec.kind.judges(Side::Probe) => Quest::Verdict,
            _ => Quest::Pairs,
        };
        Ok(Self {
            join: build.join.clone(),
            made: op.made.0.clone(),
            residual: spec
                .residual
                .as_ref()
                .map(|residual| compile(&residual.predicate, &residual.shape))
                .transpose()?,
            quest,
            per_row: Rate::default(),
            per_pair: Rate::default(),
            overflow: Overflow::new(setup.spill(id), spec.memory_coefficient),
            may_borrow: op.home.len() > 1 && setup.settings.sharing != Sharing::Off,
        })
    }

    /// Whether no probe row can make a difference here. Only known once the build has ended.
    pub fn is_futile(&self) -> bool {
        !self.join.spec.kind.emits_alone(Side::Probe, false) && self.join.table().is_empty()
    }

    /// Whether the work on a row grows with its matches. If not, the lookup is all there is.
    pub(super) fn visits_pairs(&self) -> bool {
        self.residual.is_some() || self.join.spec.kind.emits_pairs()
    }

    /// The runs of the rows that have their key in the table, in the order of the rows.
    pub(super) fn look_up(&self, table: &Table, Hashed { keys, hashes, valid }: &Hashed) -> Result<Vec<Run>> {
        let mut runs = table.find(hashes, valid.as_ref());
        table.verify(&mut runs, keys, &self.join.stored_keys)?;
        Ok(runs)
    }

    pub(super) fn hash(&self, batch: &RecordBatch) -> Result<Hashed> {
        Hashed::new(batch, &self.join.spec.probe_keys)
    }

    /// Puts the rows whose buckets are on disk aside, and returns the others.
    fn defer(&self, batch: &RecordBatch, table: &Table) -> Result<RecordBatch> {
        let Hashed { hashes, valid, .. } = self.hash(batch)?;
        let (bits, here) = (self.join.spec.build_keys.bucket_bits, self.join.partitions());
        let pile_of = |(row, hash): (usize, &u64)| {
            let bucket = hash::bucket_of(*hash, bits).index();
            let waits = table.on_disk[bucket] && valid.as_ref().is_none_or(|valid| valid.is_valid(row));
            (if waits { bucket >> self.join.partition_shift() } else { here }) as u16
        };
        let piles = Partition::new(&hashes.iter().enumerate().map(pile_of).collect::<Vec<_>>(), here + 1);
        let staying = piles.range(here);
        let deferred = compact(&take_rows(batch, &piles.order.slice(0, staying.start))?)?;
        let slivers = (0..here).map(|pile| (pile, piles.range(pile))).filter(|(_, rows)| !rows.is_empty());
        self.join.probe_piles.add(slivers.map(|(pile, rows)| (pile, deferred.slice(rows.start, rows.len()))));
        take_rows(batch, &piles.order.slice(staying.start, staying.len()))
    }

    pub(super) fn probe(&self, batch: RecordBatch, pass: Pass, cx: &Context) -> Result<()> {
        let began_ns = cx.now_ns();
        let runs = self.look_up(&pass.table, &self.hash(&batch)?)?;
        let found = || runs.iter().map(|run| run.row as usize);
        let mut rest = found().peekable();
        self.verdict(&pass, &batch, (0..batch.num_rows()).filter(|row| rest.next_if_eq(row).is_none()), false, cx)?;
        if self.residual.is_none() {
            self.verdict(&pass, &batch, found(), true, cx)?;
        }
        if !self.visits_pairs() && self.join.spec.kind.judges(Side::Build) {
            for run in &runs {
                let bucket = &pass.table.buckets[run.bucket.index()];
                // A key's rows are marked together, so the first tells of all.
                if !bucket.is_marked(run.start) {
                    run.rows().for_each(|row| bucket.mark(row));
                }
            }
        }
        self.per_row.add(cx.now_ns() - began_ns, batch.num_rows());
        if self.visits_pairs() { self.visit_pairs(Matches { batch, runs: runs.into(), pass }, cx) } else { Ok(()) }
    }

    /// Works on one piece. The rest is queued first, so that other workers and other nodes can take it meanwhile.
    fn visit_pairs(&self, mut matches: Matches, cx: &Context) -> Result<()> {
        let began_ns = cx.now_ns();
        let piece = matches.take(PIECE_BATCHES * cx.batch_rows(), self.quest);
        let (batch, pass) = (matches.batch.clone(), matches.pass.clone());
        if !matches.runs.is_empty() {
            suspend(matches, cx);
        }

        let table = &*pass.table;
        let mut matched = vec![false; if self.quest == Quest::Pairs { 0 } else { batch.num_rows() }];
        let mut visited = 0;
        for pairs in Pairs::of(&piece.runs, cx.batch_rows()) {
            visited += pairs.count;
            let pairs = self.passing(pairs, table, &batch)?;
            if self.quest != Quest::Pairs {
                pairs.runs.iter().for_each(|run| matched[run.row as usize] = true);
            }
            if self.join.spec.kind.judges(Side::Build) {
                pairs
                    .runs
                    .iter()
                    .for_each(|run| run.rows().for_each(|row| table.buckets[run.bucket.index()].mark(row)));
            }
            if self.join.spec.kind.emits_pairs() && pairs.count > 0 {
                cx.emit(self.gather(&pairs, &self.join.spec.output, &self.made, table, &batch)?)?;
            }
        }
        if self.quest != Quest::Pairs {
            self.judge(piece, &matched, batch, pass, cx)?;
        }
        self.per_pair.add(cx.now_ns() - began_ns, visited);
        Ok(())
    }

    fn passing<'a>(&self, pairs: Pairs<'a>, table: &Table, batch: &RecordBatch) -> Result<Pairs<'a>> {
        let (Some(predicate), Some(residual)) = (&self.residual, &self.join.spec.residual) else { return Ok(pairs) };
        let passes = evaluate(&**predicate, &self.gather(&pairs, &residual.sources, &residual.shape, table, batch)?)?;
        Ok(pairs.filter(conform(passes, &DataType::Boolean)?.as_boolean()))
    }

    fn gather(
        &self,
        pairs: &Pairs,
        sources: &[Source],
        schema: &SchemaRef,
        table: &Table,
        batch: &RecordBatch,
    ) -> Result<RecordBatch> {
        let columns = sources.iter().map(|source| match source {
            Source::Probe(column) => pairs.of_probe(batch.column(*column)),
            Source::Build(column) => pairs.of_build(&table.columns[self.join.stored_at(*column)]),
            Source::Mark => unreachable!("a mark join emits no pairs"),
        });
        batch_of(schema, columns.collect::<Result<_>>()?, pairs.count)
    }

    /// Gives the verdicts that a piece has settled, and queues what waited for them.
    fn judge(
        &self,
        Piece { runs, mut tails }: Piece,
        matched: &[bool],
        batch: RecordBatch,
        pass: Pass,
        cx: &Context,
    ) -> Result<()> {
        let mut has_tail = vec![false; matched.len()];
        tails.iter().for_each(|tail| has_tail[tail.row as usize] = true);
        let open = || runs.iter().filter(|run| run.progress != Progress::Settled).map(|run| run.row as usize);
        self.verdict(&pass, &batch, open().filter(|row| matched[*row]), true, cx)?;
        self.verdict(&pass, &batch, open().filter(|row| !matched[*row] && !has_tail[*row]), false, cx)?;

        tails.iter_mut().filter(|tail| matched[tail.row as usize]).for_each(|tail| tail.progress = Progress::Settled);
        tails.retain(|tail| tail.progress != Progress::Settled || self.quest == Quest::PairsAndVerdict);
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
        match &pass.tally {
            None => return self.emit_alone(batch, rows, matched, cx),
            Some(tally) if matched => rows.for_each(|row| tally.set(row)),
            Some(_) => {}
        }
        Ok(())
    }

    pub(super) fn emit_alone(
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
        self.join.claim.stir();
        if !table.on_disk.is_empty() {
            batch = self.defer(&batch, &table)?;
        }
        self.probe(batch, Pass { table, overflow: None, tally: None }, cx)
    }

    fn closing(self: Arc<Self>, _: u32) -> Result<Vec<Activation>> {
        let waited = self.join.stop_probing();
        // Where build rows are preserved, the rest is the sweep's: only then are the marks in all copies known.
        if !waited.is_empty() || self.join.spec.kind.judges(Side::Build) {
            return Ok(block_steps(&self, waited, |probe, rows, cx| probe.consume(rows, cx)));
        }
        // A loan may be on its way, and must find every bucket somewhere.
        if !self.may_borrow {
            self.join.release();
        }
        // A late loan brings a partition again, and no table may have its build rows twice.
        let steps = self.overflow.next(&self)?;
        if !steps.is_empty() {
            return Ok(steps);
        }
        self.overflow.add(self.join.spilled().into_iter().filter(|(_, probe)| !probe.is_empty()));
        self.overflow.next(&self)
    }
}
