//! Applying a scan's predicates and runtime filters while it decodes. Each test sees only the rows that passed those
//! before it, and only its own columns. The tests that drop most rows for their cost go first. The other columns are decoded
//! last, for the rows that are left.

mod history;
mod test;

use std::sync::Arc;

use arrow::array::{Array, RecordBatch, UInt32Array};
use arrow::datatypes::{DataType, SchemaRef};
use datafusion_expr::Expr;
use datafusion_expr::utils::split_conjunction;
use evenkeel_common::expr::batch_of;
use evenkeel_common::plan::{self, Stage};
use evenkeel_common::{Error, Result};
use roaring::RoaringBitmap;

use self::history::{Counts, History};
pub use self::test::Span;
use self::test::{Check, Test};
use super::lazy_column::{ColumnReader, Constant, LazyColumn};
use crate::kernels::selection;
use crate::operators::OperatorSetup;
use crate::task::Stream;

/// A runtime filter that passes more than this share is not worth its time, and is skipped for the rest of that part.
const PASSING_SHARE_MAX: f64 = 0.75;
const JUDGED_ROWS_MIN: usize = 256;

/// A scan's tests: its first filter, and the runtime filters of the joins and the top-N that it feeds.
pub struct ScanFilter {
    tests: Vec<Test>,
    keep: Vec<usize>,
    read: SchemaRef,
    kept: SchemaRef,
    history: History,
}

impl ScanFilter {
    pub fn new(setup: &OperatorSetup, op: &plan::Operator, scan: &plan::Scan) -> Result<Arc<Self>> {
        let read = op.made.0.clone();
        let (terms, keep) = match op.stages.first() {
            Some(Stage::Filter { predicate, keep }) => (split_conjunction(predicate), keep.clone()),
            _ => (Vec::new(), (0..read.fields().len()).collect()),
        };
        let columns_of = |term: &Expr| -> Vec<usize> {
            let read_by_term = term.column_refs();
            (0..read.fields().len())
                .filter(|at| read_by_term.contains(&datafusion_common::Column::from_name(read.field(*at).name())))
                .collect()
        };
        let mut tests = Vec::new();
        for terms in terms.chunk_by(|a, b| columns_of(a) == columns_of(b)) {
            let predicate = terms[1..].iter().fold(terms[0].clone(), |all, term| all.and((*term).clone()));
            tests.push(Test::of_predicate(&read, columns_of(&predicate), predicate)?);
        }
        if let Some((top, column)) = scan.top_n {
            tests.push(Test::new(&read, vec![column], Check::Bound(setup.runtime_filters.top_bounds[&top].clone()))?);
        }
        for (build, columns) in &scan.runtime_filters {
            tests.push(Test::new(&read, columns.clone(), Check::Keys(setup.runtime_filters.keys[build].clone()))?);
        }
        let history = History::new(tests.len(), op.rows_estimate < 2.0 * scan.parts.len() as f64);
        Ok(Arc::new(Self { tests, kept: Arc::new(read.project(&keep)?), keep, read, history }))
    }
}

#[derive(Default)]
struct TestState {
    /// The test's results on the column's dictionary. None until that has been tried.
    results: Option<Option<Vec<bool>>>,
    counts: Counts,
    /// The counts of an earlier part, until it has its own.
    earlier: Counts,
    is_dropped: bool,
}

impl TestState {
    /// The cost of dropping a row by this test. One that has seen no row yet gets its chance first.
    fn rank(&self, test: &Test) -> f64 {
        let Counts { seen, passed } = if self.counts.seen > 0 { self.counts } else { self.earlier };
        let cost = if matches!(self.results, Some(Some(_))) { 1.0 } else { test.cost() };
        cost * (seen as f64 + 1.0) / ((seen - passed) as f64 + 1.0)
    }
}

/// A scan's filter, with its state for one part.
pub struct PartFilter {
    filter: Arc<ScanFilter>,
    /// One for each test.
    states: Vec<TestState>,
    constants: Vec<(usize, plan::Rows)>,
    renamed: Vec<(usize, plan::Shape)>,
    /// The part's deleted rows, and the number of all its rows.
    deleted: Option<(RoaringBitmap, usize)>,
    filled_surplus: isize,
}

type Columns<'a> = &'a mut dyn FnMut(usize) -> Result<Box<dyn LazyColumn>>;

/// One batch, on its way through the tests.
struct Candidates<'a> {
    rows: usize,
    /// None for all.
    passed: Option<UInt32Array>,
    columns: Vec<Option<Box<dyn LazyColumn>>>,
    read: Columns<'a>,
}

impl Candidates<'_> {
    fn count(&self) -> usize {
        self.passed.as_ref().map_or(self.rows, Array::len)
    }

    fn column(&mut self, at: usize) -> Result<(&dyn LazyColumn, Option<&UInt32Array>)> {
        let column = match &mut self.columns[at] {
            Some(column) => column,
            unread => unread.insert((self.read)(at)?),
        };
        Ok((&**column, self.passed.as_ref()))
    }

    fn select(&mut self, columns: &[usize], schema: &SchemaRef) -> Result<RecordBatch> {
        let values = columns
            .iter()
            .zip(schema.fields())
            .map(|(at, field)| self.column(*at).and_then(|(column, passed)| column.select(passed, field.data_type())));
        batch_of(schema, values.collect::<Result<_>>()?, self.count())
    }

    /// The positions among the candidates of those that pass. The part has `rows_left`, this batch included.
    fn passing(&mut self, test: &Test, state: &mut TestState, rows_left: usize) -> Result<Vec<u32>> {
        let rows_to_test = rows_left.saturating_mul(self.count()) / self.rows;
        if let [only] = test.columns[..]
            && let (column, passed) = self.column(only)?
            && let Some(column) = column.coded()
            && (state.results.is_some() || 2 * column.dictionary_len() <= rows_to_test)
            && let Some(results) = state.results.get_or_insert_with(|| test.on_dictionary(column))
        {
            return Ok(selection::by_code(&column.codes(passed)?, results));
        }
        test.passing(&self.select(&test.columns, &test.schema)?)
    }
}

impl PartFilter {
    pub fn new(filter: Arc<ScanFilter>, file: &plan::ScanFile) -> Self {
        let state = |earlier: &Counts| TestState { earlier: *earlier, ..TestState::default() };
        let states = filter.history.tests.lock().iter().map(state).collect();
        Self {
            states,
            filter,
            constants: file.constants.clone(),
            renamed: file.renamed.clone(),
            deleted: None,
            filled_surplus: 0,
        }
    }

    /// Lets none of the `deleted` among a part's `rows` pass.
    pub fn exclude(&mut self, deleted: &[u8], rows: usize) -> Result<()> {
        self.deleted = Some((RoaringBitmap::deserialize_from(deleted).map_err(Error::internal)?, rows));
        Ok(())
    }

    /// The rows of a batch that are not deleted. None for all.
    fn undeleted(&self, rows: usize, rows_left: usize) -> Option<UInt32Array> {
        let (deleted, all) = self.deleted.as_ref()?;
        let first = (all - rows_left) as u32;
        let mut deleted = deleted.range(first..first + rows as u32).peekable();
        deleted.peek()?;
        Some(UInt32Array::from_iter_values((0..rows as u32).filter(|row| deleted.next_if_eq(&(first + row)).is_none())))
    }

    /// How the file has a column, if that is not as the table has it.
    pub fn stored_type(&self, column: usize) -> Option<DataType> {
        self.renamed.iter().find(|(at, _)| *at == column).map(|(_, shape)| shape.field(0).data_type().clone())
    }

    pub fn history(&self) -> &History {
        &self.filter.history
    }

    /// Whether some test reads a column.
    pub fn tests(&self, column: usize) -> bool {
        self.filter.tests.iter().any(|test| test.columns.contains(&column))
    }

    /// Whether there are tests, and a row that fails them would fail them again.
    pub fn is_repeatable(&self) -> bool {
        !self.filter.tests.is_empty() && self.filter.tests.iter().all(|test| !test.is_volatile)
    }

    /// The predicates of one column, each with that column and its type.
    pub fn predicates(&self) -> impl Iterator<Item = (usize, &Expr, &DataType)> {
        self.filter.tests.iter().filter_map(|test| match (&test.check, &test.columns[..]) {
            (Check::Predicate(predicate, _), [only]) => Some((*only, &**predicate, test.schema.field(0).data_type())),
            _ => None,
        })
    }

    /// Whether a runtime filter passes none of the keys that a part can have, so that the part need not be read.
    pub fn rules_out<'a>(&self, rows: usize, span: impl Fn(usize) -> Option<Span<'a>>) -> bool {
        self.filter.tests.iter().any(|test| match (&test.check, &test.columns[..]) {
            (Check::Keys(_) | Check::Bound(_), [only]) => span(*only).is_some_and(|span| test.rules_out(rows, span)),
            _ => false,
        })
    }

    fn order(&self) -> Vec<usize> {
        let mut latest_predicate = 0.0;
        let rank = |(test, state): (&Test, &TestState)| {
            let rank = state.rank(test).max(if test.may_fail { latest_predicate } else { 0.0 });
            if matches!(test.check, Check::Predicate(..)) {
                latest_predicate = rank.max(latest_predicate);
            }
            rank
        };
        let ranks = Vec::from_iter(self.filter.tests.iter().zip(&self.states).map(rank));
        let mut order = Vec::from_iter((0..ranks.len()).filter(|at| !self.states[*at].is_dropped));
        order.sort_by(|a, b| ranks[*a].total_cmp(&ranks[*b]));
        order
    }

    /// Tests a batch of `rows` rows. None if no row passes. `read` is called at most once for each column.
    fn test<'a>(&mut self, rows: usize, rows_left: usize, read: Columns<'a>) -> Result<Option<Candidates<'a>>> {
        let mut batch = Candidates { rows, passed: self.undeleted(rows, rows_left), columns: Vec::new(), read };
        if batch.count() == 0 {
            return Ok(None);
        }
        batch.columns.resize_with(self.filter.read.fields().len(), || None);
        for (at, value) in &self.constants {
            batch.columns[*at] = Some(Box::new(Constant(value.column(0).clone(), rows)));
        }
        for at in self.order() {
            let (test, state) = (&self.filter.tests[at], &mut self.states[at]);
            let mut left = batch.passing(test, state, rows_left)?;
            let Counts { seen, passed } = &mut state.counts;
            (*seen, *passed) = (*seen + batch.count(), *passed + left.len());
            state.is_dropped = matches!(test.check, Check::Keys(_))
                && *seen >= JUDGED_ROWS_MIN
                && *passed as f64 > *seen as f64 * PASSING_SHARE_MAX;
            if left.is_empty() {
                self.filled_surplus -= 1;
                return Ok(None);
            }
            if left.len() < batch.count() {
                batch.passed.inspect(|earlier| left.iter_mut().for_each(|row| *row = earlier.values()[*row as usize]));
                batch.passed = Some(left.into());
            }
        }
        self.filled_surplus += 1;
        Ok(Some(batch))
    }

    /// Returns the rows that pass, of `rows` rows. The part has `rows_left`, these included.
    pub fn apply(
        &mut self,
        rows: usize,
        rows_left: usize,
        mut read: impl FnMut(usize) -> Result<Box<dyn LazyColumn>>,
    ) -> Result<RecordBatch> {
        match if rows == 0 { None } else { self.test(rows, rows_left, &mut read)? } {
            Some(mut batch) => batch.select(&self.filter.keep, &self.filter.kept),
            None => Ok(RecordBatch::new_empty(self.filter.kept.clone())),
        }
    }
}

impl Drop for PartFilter {
    fn drop(&mut self) {
        self.filter.history.note_batches(self.filled_surplus);
        let mut shared = self.filter.history.tests.lock();
        let tried = shared.iter_mut().zip(&self.states).filter(|(_, state)| state.counts.seen > 0);
        tried.for_each(|(shared, state)| *shared = state.counts);
    }
}

/// A part whose columns can each be read on their own, batch by batch in rising order.
pub struct Batches {
    /// Each column, with the first row that it has not given yet.
    columns: Vec<(Box<dyn ColumnReader>, usize)>,
    rows: usize,
    batch_rows: usize,
}

impl Batches {
    pub fn new(columns: Vec<Box<dyn ColumnReader>>, rows: usize, batch_rows: usize) -> Self {
        Self { columns: columns.into_iter().map(|column| (column, 0)).collect(), rows, batch_rows }
    }

    /// A batch's rows, those from it to the end, and a reader of its columns.
    fn open(&mut self, batch: usize) -> (usize, usize, impl FnMut(usize) -> Result<Box<dyn LazyColumn>>) {
        let start = batch * self.batch_rows;
        let (rows, columns) = (self.batch_rows.min(self.rows - start), &mut self.columns);
        let read = move |at: usize| {
            let (column, next) = &mut columns[at];
            column.read(start - std::mem::replace(next, start + rows), rows)
        };
        (rows, self.rows - start, read)
    }

    pub fn has_rows(&mut self, batch: usize, filter: &mut PartFilter) -> Result<bool> {
        let (rows, rows_left, mut read) = self.open(batch);
        Ok(filter.test(rows, rows_left, &mut read)?.is_some())
    }

    /// The rows that pass. The batches that are not `wanted` are skipped, and those after its end are wanted.
    pub fn stream(mut self, wanted: Vec<bool>, mut filter: PartFilter) -> Stream {
        let batches = (0..self.rows.div_ceil(self.batch_rows)).filter(move |batch| wanted.get(*batch) != Some(&false));
        Box::new(batches.map(move |batch| {
            let (rows, rows_left, read) = self.open(batch);
            filter.apply(rows, rows_left, read)
        }))
    }
}
