//! The probe operator: look a batch up, then work through its pairs a bounded piece at a time.

use std::sync::Arc;
use std::time::Instant;

use arrow::array::{AsArray, RecordBatch, UInt32Array};
use arrow::datatypes::{DataType, SchemaRef};
use datafusion::physical_expr::PhysicalExpr;
use evenkeel_common::Result;
use evenkeel_common::dialect::{batch_of, conform, evaluate};
use evenkeel_common::plan::{self, Side, Source};

use super::lend::Rate;
use super::matches::{Matches, Piece, Progress, Quest, Run};
use super::pairs::Pairs;
use super::table::Table;
use super::{Build, Join};
use crate::activation::Activation;
use crate::kernels::batches::take_rows;
use crate::kernels::expression::compile;
use crate::kernels::hash::Hashed;
use crate::operators::{Context, Operator};

/// The batches of pairs that one activation looks at.
const PIECE_BATCHES: usize = 4;

pub struct Probe {
    pub(super) join: Arc<Join>,
    made: SchemaRef,
    residual: Option<Arc<dyn PhysicalExpr>>,
    quest: Quest,
    pub(super) per_row: Rate,
    pub(super) per_pair: Rate,
}

impl Probe {
    pub fn new(op: &plan::Operator, build: &Build) -> Result<Self> {
        let spec = &build.join.spec;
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

    /// Each row's hash, and the runs of the rows that have their key in the table, in the order of the rows.
    pub(super) fn look_up(&self, table: &Table, batch: &RecordBatch) -> Result<(Vec<u64>, Vec<Run>)> {
        let Hashed { keys, hashes, valid } = Hashed::new(batch, &self.join.spec.probe_keys)?;
        let mut runs = table.find(&hashes, valid.as_ref());
        table.verify(&mut runs, &keys, &self.join.stored_keys)?;
        Ok((hashes, runs))
    }

    /// Works on one piece. The rest is queued first, so that other workers and other nodes can take it meanwhile.
    pub fn resume(&self, mut matches: Matches, cx: &Context) -> Result<()> {
        let began = Instant::now();
        let piece = matches.take(PIECE_BATCHES * cx.batch_rows(), self.quest);
        let batch = matches.batch.clone();
        if !matches.runs.is_empty() {
            cx.suspend(Activation::Matches(matches));
        }

        let table = self.join.table();
        let mut matched = vec![false; if self.quest == Quest::Pairs { 0 } else { batch.num_rows() }];
        let mut visited = 0;
        for pairs in Pairs::of(&piece.runs, cx.batch_rows()) {
            visited += pairs.count;
            let pairs = self.passing(pairs, &table, &batch)?;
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
                cx.emit(self.gather(&pairs, &self.join.spec.output, &self.made, &table, &batch)?)?;
            }
        }
        if self.quest != Quest::Pairs {
            self.judge(piece, &matched, batch, cx)?;
        }
        self.per_pair.add(began, visited);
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
        cx: &Context,
    ) -> Result<()> {
        let mut has_tail = vec![false; matched.len()];
        tails.iter().for_each(|tail| has_tail[tail.row as usize] = true);
        let open = || runs.iter().filter(|run| run.progress != Progress::Settled).map(|run| run.row as usize);
        self.emit_alone(&batch, open().filter(|row| matched[*row]), true, cx)?;
        self.emit_alone(&batch, open().filter(|row| !matched[*row] && !has_tail[*row]), false, cx)?;

        tails.iter_mut().filter(|tail| matched[tail.row as usize]).for_each(|tail| tail.progress = Progress::Settled);
        tails.retain(|tail| tail.progress != Progress::Settled || self.quest == Quest::PairsAndVerdict);
        if !tails.is_empty() {
            cx.suspend(Activation::Matches(Matches { batch, runs: tails.into() }));
        }
        Ok(())
    }

    fn emit_alone(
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

impl Operator for Probe {
    fn consume(&self, batch: RecordBatch, cx: &Context) -> Result<()> {
        let (began, table) = (Instant::now(), self.join.table());
        let (_, runs) = self.look_up(&table, &batch)?;
        let found = || runs.iter().map(|run| run.row as usize);
        let mut rest = found().peekable();
        self.emit_alone(&batch, (0..batch.num_rows()).filter(|row| rest.next_if_eq(row).is_none()), false, cx)?;

        if !self.visits_pairs() {
            self.emit_alone(&batch, found(), true, cx)?;
            for run in runs.iter().filter(|_| self.join.spec.kind.judges(Side::Build)) {
                let bucket = &table.buckets[run.bucket.index()];
                // A key's rows are marked together, so the first tells of all.
                if !bucket.is_marked(run.start) {
                    run.rows().for_each(|row| bucket.mark(row));
                }
            }
        }
        self.per_row.add(began, batch.num_rows());
        if self.visits_pairs() { self.resume(Matches { batch, runs: runs.into() }, cx) } else { Ok(()) }
    }
}
