//! The probe operator: look a batch up, then work through its pairs a bounded piece at a time.

use std::sync::Arc;
use std::time::Instant;

use arrow::array::{Array, AsArray, RecordBatch, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::SchemaRef;
use datafusion::physical_expr::PhysicalExpr;
use evenkeel_common::Result;
use evenkeel_common::dialect::{batch_of, compile, evaluate};
use evenkeel_common::plan::{self, Side, Source};

use super::lend::Rate;
use super::matches::{Matches, Piece, Progress, Quest, Run};
use super::table::Table;
use super::{Build, Join};
use crate::activation::Activation;
use crate::kernels::batches::take_rows;
use crate::kernels::gather::Place;
use crate::kernels::hash;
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

/// Probe rows and the build rows beside them.
struct Pairs {
    rows: Vec<u32>,
    places: Vec<Place>,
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
        let keys = hash::keys(batch, &self.join.spec.probe_keys.columns);
        let hashes = hash::hashes(&keys, batch.num_rows())?;
        let valid = hash::without_nulls(&keys).filter(|_| !self.join.spec.probe_keys.nulls_match);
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
        for pairs in expand(&piece.runs, cx.batch_rows()) {
            visited += pairs.rows.len();
            let pairs = self.passing(pairs, &table, &batch)?;
            if self.quest != Quest::Pairs {
                pairs.rows.iter().for_each(|row| matched[*row as usize] = true);
            }
            if self.join.spec.kind.judges(Side::Build) {
                pairs.places.iter().for_each(|place| table.buckets[place.part as usize].mark(place.row));
            }
            if self.join.spec.kind.emits_pairs() && !pairs.rows.is_empty() {
                cx.emit(self.gather(&pairs, &self.join.spec.output, &self.made, &table, &batch)?)?;
            }
        }
        if self.quest != Quest::Pairs {
            self.judge(piece, &matched, batch, cx)?;
        }
        self.per_pair.add(began, visited);
        Ok(())
    }

    fn passing(&self, pairs: Pairs, table: &Table, batch: &RecordBatch) -> Result<Pairs> {
        let (Some(predicate), Some(residual)) = (&self.residual, &self.join.spec.residual) else { return Ok(pairs) };
        let passes = evaluate(&**predicate, &self.gather(&pairs, &residual.sources, &residual.shape, table, batch)?)?;
        let passes = passes.as_boolean();
        let passes = passes.nulls().map_or_else(|| passes.values().clone(), |valid| passes.values() & valid.inner());
        let (rows, places) = passes.set_indices().map(|at| (pairs.rows[at], pairs.places[at])).unzip();
        Ok(Pairs { rows, places })
    }

    fn gather(
        &self,
        pairs: &Pairs,
        sources: &[Source],
        schema: &SchemaRef,
        table: &Table,
        batch: &RecordBatch,
    ) -> Result<RecordBatch> {
        // Where every row has one match, as on a foreign key, the probe columns go on untouched.
        let is_each_row_once = pairs.rows.iter().copied().eq(0..batch.num_rows() as u32);
        let rows = (!is_each_row_once).then(|| UInt32Array::from(pairs.rows.clone()));
        let columns = sources.iter().map(|source| match (source, &rows) {
            (Source::Probe(column), None) => Ok(batch.column(*column).clone()),
            (Source::Probe(column), Some(rows)) => Ok(take(batch.column(*column), rows, None)?),
            (Source::Build(column), _) => table.columns[self.join.stored_at(*column)].gather(&pairs.places),
            (Source::Mark, _) => unreachable!("a mark join emits no pairs"),
        });
        batch_of(schema, columns.collect::<Result<_>>()?, pairs.rows.len())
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

/// The pairs of `runs`, at most `pairs_max` at a time.
fn expand(runs: &[Run], pairs_max: usize) -> impl Iterator<Item = Pairs> {
    let mut left: usize = runs.iter().map(|run| run.len as usize).sum();
    let is_one_each = left == runs.len();
    let (mut next, mut done) = (0, 0);
    std::iter::from_fn(move || {
        let count = Some(left.min(pairs_max)).filter(|count| *count > 0)?;
        left -= count;
        if is_one_each {
            let runs = &runs[next..next + count];
            next += count;
            return Some(Pairs {
                rows: runs.iter().map(|run| run.row).collect(),
                places: runs.iter().map(Run::first).collect(),
            });
        }
        let mut pairs = Pairs { rows: Vec::with_capacity(count), places: Vec::with_capacity(count) };
        while pairs.rows.len() < count {
            let run = runs[next];
            let end = run.len.min(done + (count - pairs.rows.len()) as u32);
            pairs.rows.extend((done..end).map(|_| run.row));
            pairs.places.extend((run.start + done..run.start + end).map(|row| Place { row, ..run.first() }));
            (next, done) = if end == run.len { (next + 1, 0) } else { (next, end) };
        }
        Some(pairs)
    })
}
